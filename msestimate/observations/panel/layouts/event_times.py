"""Survival and illness–death data: a row for each person, with times of entry, onset, death and censoring."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import DataError
from msestimate.core.state_names import name_of
from msestimate.observations.panel.ages import OLDEST
from msestimate.observations.panel.layouts.reshaping import EXACT, STATE, TIME, LongTable, SourceTable

_CENSORED = "alive, state unknown"


@dataclass(frozen=True)
class EventColumns:
    entry: object
    end: object
    onset: str | None
    last_healthy: str | None
    death: str | None
    fell_ill: str | None
    died: str | None


def from_event_times(
    data: SourceTable, named: EventColumns, states: Sequence[str] | None, may_be_ages: bool, missing: str
) -> LongTable:
    """Up to four rows for each person: entry, the last healthy visit, onset and the end."""
    healthy, sick, dead = _states(named, states)
    data.refuse_repeated_subjects()
    entry, (exit_time, died) = data.times(named.entry, "entry"), _exit(data, named)
    onset, ill = _event(data, named.onset, named.fell_ill, ("onset", "fell_ill"))
    seen_well = data.times(named.last_healthy, "last_healthy")
    lacking = np.isnan(entry) | np.isnan(exit_time) | (ill & np.isnan(onset))
    kept = data.complete_rows(lacking, "an entry, an end or a death, and the time of any onset", missing)
    prevalent = kept & (onset <= entry)
    for bad, rule in (
        (exit_time < entry, "Follow-up cannot end before the entry."),
        (onset > exit_time, "An onset cannot come after death or the end of follow-up."),
        (
            seen_well > np.fmin(onset, exit_time),
            "The last healthy visit cannot come after the onset or the end.",
        ),
    ):
        data.refuse(kept & bad, rule, "Correct these rows.")
    data.note(prevalent, f"Started {{}} in {sick!r}, since the onset was not after the entry.", "subject")
    exact_onset = named.last_healthy is None  # an onset would have been seen at once
    seen_well = np.fmax(seen_well, entry)
    censored = kept & ~ill & ~died & (exit_time > seen_well) & (not exact_onset)
    data.note(censored, "Allowed for an unseen onset in {} alive after the last healthy visit.", "subject")
    final = np.select([died, ill, censored], [dead, sick, _CENSORED], healthy)
    later_onset = kept & ill & ~prevalent
    visit = kept & ~prevalent & (seen_well > entry) & (seen_well != onset)
    parts: list[tuple[Any, ...]] = [  # who has the row, its time, its state, and whether it is exact
        (kept, entry, np.where(prevalent, sick, healthy), False),
        (visit, seen_well, healthy, False),
        (later_onset, onset, sick, exact_onset | (seen_well == onset)),
        (kept & (died | (exit_time > np.fmax(seen_well, onset))), exit_time, final, exact_onset),
    ]
    rows = np.concatenate([np.flatnonzero(part[0]) for part in parts])
    times, state, exact = (
        np.concatenate([np.broadcast_to(part[i], len(data))[part[0]] for part in parts]) for i in (1, 2, 3)
    )
    are_ages = may_be_ages and not data.dated and np.nanmax(entry) > 0 and np.nanmax(exit_time) <= OLDEST
    if are_ages:
        data.table = data.table.with_notes(
            "The times were taken as ages. If they are not, pass `entry_age` or `birth`."
        )
    return data.to_long(
        rows,
        times,
        {STATE: state, EXACT: exact},
        exact=EXACT,
        exact_entry=[dead] if died.any() else None,
        censored={_CENSORED: [healthy, sick]} if censored.any() else None,
        labels={name: name for name in (healthy, sick, dead) if name},
        age=TIME if are_ages else None,
    )


def _states(named: EventColumns, states: Sequence[str] | None) -> tuple[str, str, str]:
    """The names of the healthy, sick and dead states. Without an onset, the second is empty."""
    if named.onset is None and (named.last_healthy or named.fell_ill):
        raise DataError("`last_healthy` and `fell_ill` go with `onset`. Name that column too.")
    if named.onset is None and named.death is None and named.died is None:
        raise DataError("Nothing happens in these data. Name the column of `onset`, `death` or `died`.")
    usual = ("alive", "dead") if named.onset is None else ("healthy", "sick", "dead")
    names = (
        usual if states is None else tuple(map(name_of, states)) if isinstance(states, list | tuple) else ()
    )
    if len(set(names) - {""}) != len(usual) or len(names) != len(usual):
        raise DataError(f"`states` must be {len(usual)} names, in place of {list(usual)}.")
    return names[0], names[1] if len(names) == 3 else "", names[-1]


def _event(
    data: SourceTable, time: str | None, flag: str | None, arguments: tuple[str, str]
) -> tuple[Floats, Flags]:
    """The time of an event, and who had it: those that a flag marks, or else those with a time."""
    times = data.times(time, arguments[0])
    if flag is None:
        if time is not None and len(times) > 20 and not np.isnan(times).any():
            data.table = data.table.with_notes(
                f"Everyone has a time in {time!r}. If only some had it, mark them with `{arguments[1]}`."
            )
        return times, ~np.isnan(times)
    happened = data.flags(flag, arguments[1])
    return np.where(happened, times, np.nan), happened


def _exit(data: SourceTable, named: EventColumns) -> tuple[Floats, Flags]:
    """When follow-up ends, and whether it ends in death."""
    if named.end is None and (named.death is None or named.died is not None):
        raise DataError("Give `end`: the time of death or of last contact, as a column, a number or a date.")
    end = data.times(named.end, "end")
    death, died = _event(data, named.death, named.died, ("death", "died"))
    if named.end is None:
        remedy = "Pass `end`: the time of their last contact, as a column, a number or a date."
        data.refuse(~died, "Those who have not died need an end of follow-up.", remedy)
    data.refuse(
        death > end,
        "A death cannot come after the `end` of follow-up.",
        "Let `end` be the time up to which every death is known, and leave later deaths empty.",
    )
    return np.where(died & (named.death is not None), death, end), died
