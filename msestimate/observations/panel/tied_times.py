"""Tied times: rows of one subject at the same time."""

import numpy as np

from msestimate.core.arrays import Flags, Ints, opens_run
from msestimate.core.errors import counted
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.panel.sorted_rows import Records
from msestimate.observations.panel.state_codes import Coding

RULES = ("error", "visit_first", "drop_visit")


def _tied(records: Records) -> Flags:
    """Whether each row shares its subject and time with the one before."""
    return ~(opens_run(records.subject) | opens_run(records.time))


def merge_repeats(records: Records) -> tuple[Records, Ints]:
    """Keep one of the rows that agree in subject, time and state. Also return the pairs merged."""
    repeat = _tied(records) & ~opens_run(records.code)
    later = np.flatnonzero(repeat)
    return records[~repeat], records.row[np.column_stack([later - 1, later])]


def settle_ties(
    records: Records, entered: Flags, rule: str, coding: Coding, where: RowNames
) -> tuple[Records, list[str]]:
    """Refuse two states at one time, unless `rule` settles a visit that ties with an exact entry."""
    later = np.flatnonzero(_tied(records) & records.has_state)
    settled = entered[later] & ~entered[later - 1] & (rule != "error")
    bad = later[~settled]
    if len(bad):
        raise where.error(
            "A subject cannot be in two states at one time.",
            records.row[np.column_stack([bad - 1, bad])],
            "Correct the times. For a death on the day of a visit, list the state in `exact_entry` and pass "
            "ties='visit_first' (both rows count) or ties='drop_visit' (only the death does).",
            lambda n: " and ".join(repr(coding.codes[records.code[bad[n] - back]]) for back in (1, 0)),
        )
    if not len(later):
        return records, []
    visits = f"{counted(len(later), 'visit')} at the time of an exact entry"
    if rule == "visit_first":
        return records, [f"Put {visits} just before that entry."]
    return records[np.delete(np.arange(len(records)), later - 1)], [f"Dropped {visits}."]
