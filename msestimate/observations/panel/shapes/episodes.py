"""Spells: a row for each stay in a state, from its start to its stop."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, opens_run
from msestimate.core.errors import DataError, choices
from msestimate.core.names import key_of
from msestimate.observations.files import columns
from msestimate.observations.files.columns import MISSING
from msestimate.observations.panel.shapes.reshaping import EXACT, STATE, Reshaped, Timeline

Names = NDArray[np.object_]

_GAPS = ("error", "unobserved")
_TOUCHING = 1e-9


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


def from_spells(line: Timeline, named: SpellColumns, gaps: str, missing: str) -> Reshaped:
    """A row at each start, and one at each stop that no spell follows at once."""
    if gaps not in _GAPS:
        raise DataError(f"{gaps!r} is not a rule for `gaps`. {choices(gaps, _GAPS)}")
    start, stop = line.times(named.start, "start"), line.times(named.stop, "stop")
    state, entered = _states(line, named)
    lacking = (line.subjects == MISSING) | np.isnan(start) | (state == "")
    if missing != "drop" and (doubt := line.table.missing_doubt([named.state])):
        line.refuse(state == "", "Every spell needs a state.", f"Fill them in.{doubt}")
    kept = line.without(lacking, "a subject, a start and a state", missing)
    stop = _closed(line, named, (start, stop), state, entered, kept)
    line.refuse(kept & (stop < start), "A spell cannot stop before it starts.", "Correct these rows.")
    row = np.lexsort((entered == "", stop, start, line.subjects))
    row = row[kept[row]]
    if named.event is not None:
        row = _one_row_a_spell(line, row, (start, stop), state, entered)
    followed = _followed(line, row, (start, stop), gaps)
    _check_destinations(line, row[followed], row[np.roll(followed, 1)], state, entered)
    last = row[~followed & ((stop > start) | (entered != ""))[row]]
    rows, times = np.append(row, last), np.append(start[row], stop[last])
    own = {
        STATE: np.append(state[row], np.where(entered == "", state, entered)[last]),
        EXACT: np.append(np.roll(followed, 1), np.ones(len(last), dtype=bool)),
    }
    age = line.table.find(named.age or "age")
    if age and line.table.frame[age].dtype.kind in "iuf" and not named.from_entry:
        at_start = columns.as_numbers(line.table.frame[age], line.where)
        own[age] = at_start[rows] + (times - start[rows]) / line.per_year
    return line.reshaped(rows, times, own, exact=EXACT)


def _states(line: Timeline, named: SpellColumns) -> tuple[Names, Names]:
    """By row, the state of the spell and the one entered at its stop. Either may be empty."""

    def names(name: str, argument: str) -> Names:
        codes, found = columns.as_names(line.table.column(name, argument))
        return np.asarray(np.array([*found, ""], dtype=object)[codes])

    state, destination = names(named.state, "state"), named.destination or line.table.find("to")
    if destination is None or line.table.find(destination) == line.table.find(named.stop):
        if named.event is not None:
            raise DataError("`event` says whether the `destination` was entered, so name that column too.")
        return state, np.full(len(line), "", dtype=object)
    entered, event = names(destination, "destination"), named.event
    if event is not None:
        moved = line.flags(event, "event")
        line.refuse(
            moved & (entered == ""), "A spell that ends in an event needs a destination.", "Fill it in."
        )
        entered = np.where(moved, entered, "")
    return state, entered


def _closed(
    line: Timeline,
    named: SpellColumns,
    times: tuple[Floats, Floats],
    state: Names,
    entered: Names,
    kept: Flags,
) -> Floats:
    """The stops, with those of spells that are still open filled in."""
    start, stop = times
    is_open = kept & np.isnan(stop)
    line.refuse(
        is_open & (entered != "") & (entered != state), "A move needs the stop of its spell.", "Fill it in."
    )
    if named.end is not None:
        stop = np.where(is_open, line.times(named.end, "end"), stop)
        line.note(is_open & ~np.isnan(stop), "Closed {} without a stop at `end`.", "spell")
    lasting = pd.Series(state).isin(set(state[kept & (times[1] > start)])).to_numpy()
    line.refuse(
        kept & np.isnan(stop) & lasting,
        "These spells have no stop, so the time spent in them would be lost and the rates too high.",
        "Pass `end`: the time at which follow-up ended, as a number, a date or a column.",
    )
    line.note(kept & np.isnan(stop), "Took {} without a stop as entry into a final state.", "spell")
    return np.where(np.isnan(stop), start, stop)


def _one_row_a_spell(
    line: Timeline, row: Ints, times: tuple[Floats, Floats], state: Names, entered: Names
) -> Ints:
    """R's mstate repeats a spell for each move at risk. The row with the event, if any, is sorted first."""
    new = np.any([opens_run(key[row]) for key in (line.subjects, *times, state)], axis=0)
    merged = ~new & (entered[row] == "")
    line.note(merged, "Merged {} repeating a spell for another destination.")
    return row[~merged]


def _followed(line: Timeline, row: Ints, times: tuple[Floats, Floats], gaps: str) -> Flags:
    """For the spells in order, whether the subject's next one starts at its stop."""
    start, stop = times
    later = ~closes_run(line.subjects[row])
    slack, pairs = np.roll(start[row], -1) - stop[row], np.column_stack([row, np.roll(row, -1)])
    if (overlap := later & (slack < -_TOUCHING)).any():
        remedy = "Correct the times. If each spell has a row for every possible move, pass `event`."
        raise line.where.error("A subject's spells cannot overlap.", pairs[overlap], remedy)
    next_day = later & line.dated & (np.abs(slack - 1) < 1e-6)
    line.note(next_day, "Joined {} to one that starts on the next day.", "spell")
    gap = later & (slack > _TOUCHING) & ~next_day
    if gap.any() and gaps == "error":
        raise line.where.error(
            "Each of a subject's spells must start when the last one stops.",
            pairs[gap],
            "Add the spells between, or pass gaps='unobserved' if any path may have been taken there.",
        )
    line.note(gap, "Allowed any path in {} between spells.", "gap")
    return np.asarray(later & ~gap)


def _check_destinations(line: Timeline, earlier: Ints, later: Ints, state: Names, entered: Names) -> None:
    doubted = np.flatnonzero((entered[earlier] != "") & (entered[earlier] != state[later]))
    bad = [i for i in doubted if key_of(entered[earlier[i]]) != key_of(state[later[i]])]
    if bad:
        raise line.where.error(
            "A spell's destination must be the state of the next spell.",
            np.column_stack([earlier[bad], later[bad]]),
            "Correct these rows, and leave the destination empty where a spell ends without a move.",
            lambda n: f"{entered[earlier[bad[n]]]!r}, then {state[later[bad[n]]]!r}",
        )
