"""Spell (counting-process) data: a row for each stay in a state, from its start to its stop."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, opens_run
from msestimate.core.errors import DataError
from msestimate.core.state_names import key_of
from msestimate.observations.files import columns
from msestimate.observations.files.columns import MISSING
from msestimate.observations.files.reading_options import check_rule
from msestimate.observations.panel.layouts.reshaping import EXACT, STATE, LongTable, SourceTable

Names = NDArray[np.object_]

_GAPS = ("error", "unobserved")
_TOUCHING = 1e-9  # times that differ by less are equal


@dataclass(frozen=True)
class SpellColumns:
    start: str
    stop: str
    state: str
    destination: str | None
    event: str | None
    end: object
    age: str | None
    from_entry: bool  # whether ages come from `entry_age`


def from_spells(data: SourceTable, named: SpellColumns, gaps: str, missing: str) -> LongTable:
    """A row at each start, and one at each stop that no spell follows at once."""
    check_rule(gaps, _GAPS, "gaps")
    start, stop = data.times(named.start, "start"), data.times(named.stop, "stop")
    state, entered = _states(data, named)
    lacking = (data.subjects == MISSING) | np.isnan(start) | (state == "")
    if missing != "drop" and (hint := data.table.missing_hint([named.state])):
        data.refuse(state == "", "Every spell needs a state.", f"Fill them in.{hint}")
    kept = data.complete_rows(lacking, "a subject, a start and a state", missing)
    stop = _filled_stops(data, named, (start, stop), state, entered, kept)
    data.refuse(kept & (stop < start), "A spell cannot stop before it starts.", "Correct these rows.")
    row = np.lexsort((entered == "", stop, start, data.subjects))
    row = row[kept[row]]
    if named.event is not None:
        row = _one_row_a_spell(data, row, (start, stop), state, entered)
    followed = _followed(data, row, (start, stop), gaps)
    _check_destinations(data, row[followed], row[np.roll(followed, 1)], state, entered)
    last = row[~followed & ((stop > start) | (entered != ""))[row]]
    rows, times = np.append(row, last), np.append(start[row], stop[last])
    own = {
        STATE: np.append(state[row], np.where(entered == "", state, entered)[last]),
        EXACT: np.append(np.roll(followed, 1), np.ones(len(last), dtype=bool)),
    }
    age = data.table.find(named.age or "age")
    if age and data.table.frame[age].dtype.kind in "iuf" and not named.from_entry:
        at_start = columns.as_numbers(data.table.frame[age], data.where)
        own[age] = at_start[rows] + (times - start[rows]) / data.per_year
    return data.to_long(rows, times, own, exact=EXACT)


def _states(data: SourceTable, named: SpellColumns) -> tuple[Names, Names]:
    """By row, the state of the spell and the one entered at its stop. Either may be empty."""

    def names(name: str, argument: str) -> Names:
        codes, found = columns.as_names(data.table.column(name, argument))
        return np.asarray(np.array([*found, ""], dtype=object)[codes])

    state, destination = names(named.state, "state"), named.destination or data.table.find("to")
    if destination is None or data.table.find(destination) == data.table.find(named.stop):
        if named.event is not None:
            raise DataError("`event` says whether the `destination` was entered, so name that column too.")
        return state, np.full(len(data), "", dtype=object)
    entered, event = names(destination, "destination"), named.event
    if event is not None:
        happened = data.flags(event, "event")
        data.refuse(
            happened & (entered == ""), "A spell that ends in an event needs a destination.", "Fill it in."
        )
        entered = np.where(happened, entered, "")
    return state, entered


def _filled_stops(
    data: SourceTable,
    named: SpellColumns,
    times: tuple[Floats, Floats],
    state: Names,
    entered: Names,
    kept: Flags,
) -> Floats:
    """The stops, with those of spells that are still open filled in."""
    start, stop = times
    is_open = kept & np.isnan(stop)
    data.refuse(
        is_open & (entered != "") & (entered != state),
        "A transition needs the stop of its spell.",
        "Fill it in.",
    )
    if named.end is not None:
        stop = np.where(is_open, data.times(named.end, "end"), stop)
        data.note(is_open & ~np.isnan(stop), "Closed {} without a stop at `end`.", "spell")
    lasting = pd.Series(state).isin(set(state[kept & (times[1] > start)])).to_numpy()
    data.refuse(
        kept & np.isnan(stop) & lasting,
        "These spells have no stop, so the time spent in them would be lost and the rates too high.",
        "Pass `end`: the time at which follow-up ended, as a number, a date or a column.",
    )
    data.note(kept & np.isnan(stop), "Took {} without a stop as entry into a final state.", "spell")
    return np.where(np.isnan(stop), start, stop)


def _one_row_a_spell(
    data: SourceTable, row: Ints, times: tuple[Floats, Floats], state: Names, entered: Names
) -> Ints:
    """R's mstate repeats a spell for each transition at risk. Any row with the event is sorted first."""
    new = np.any([opens_run(key[row]) for key in (data.subjects, *times, state)], axis=0)
    merged = ~new & (entered[row] == "")
    data.note(merged, "Merged {} repeating a spell for another destination.")
    return row[~merged]


def _followed(data: SourceTable, row: Ints, times: tuple[Floats, Floats], gaps: str) -> Flags:
    """For the spells in order, whether the subject's next one starts at its stop."""
    start, stop = times
    later = ~closes_run(data.subjects[row])
    between, pairs = np.roll(start[row], -1) - stop[row], np.column_stack([row, np.roll(row, -1)])
    if (overlap := later & (between < -_TOUCHING)).any():
        remedy = "Correct the times. If each spell has a row for every possible transition, pass `event`."
        raise data.where.error("A subject's spells cannot overlap.", pairs[overlap], remedy)
    next_day = later & data.dated & (np.abs(between - 1) < 1e-6)
    data.note(next_day, "Joined {} to one that starts on the next day.", "spell")
    gap = later & (between > _TOUCHING) & ~next_day
    if gap.any() and gaps == "error":
        raise data.where.error(
            "Each of a subject's spells must start when the last one stops.",
            pairs[gap],
            "Add the spells between, or pass gaps='unobserved' if any path may have been taken there.",
        )
    data.note(gap, "Allowed any path in {} between spells.", "gap")
    return np.asarray(later & ~gap)


def _check_destinations(data: SourceTable, earlier: Ints, later: Ints, state: Names, entered: Names) -> None:
    differing = np.flatnonzero((entered[earlier] != "") & (entered[earlier] != state[later]))
    bad = [i for i in differing if key_of(entered[earlier[i]]) != key_of(state[later[i]])]
    if bad:
        raise data.where.error(
            "A spell's destination must be the state of the next spell.",
            np.column_stack([earlier[bad], later[bad]]),
            "Correct these rows, and leave the destination empty where a spell ends without a transition.",
            lambda n: f"{entered[earlier[bad[n]]]!r}, then {state[later[bad[n]]]!r}",
        )
