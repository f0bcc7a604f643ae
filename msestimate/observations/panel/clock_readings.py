"""The reading of a declared clock on every row of a panel, and columns that look like undeclared clocks."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, latest, opens_run, soonest
from msestimate.core.clocks import STATE, Clock
from msestimate.core.errors import DataError, counted, quoted
from msestimate.observations.files import columns
from msestimate.observations.files.columns import DAYS_PER_YEAR, MISSING, Covariate
from msestimate.observations.panel.ages import AGE_TOLERANCE
from msestimate.observations.panel.layouts.reshaping import TIME
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import SNAPSHOT, Records

_TOLERANCE = 0.11  # years, for readings that were rounded to a month or to one decimal
_NEARLY_ALL = 0.9


def running_readings(panel: Panel, name: str) -> Covariate:
    """By position in the table. A reading that is missing follows from the subject's other rows."""
    records, given = panel._records, _given(panel, name)
    if given is None:
        if name != "year" or not panel._dated:
            raise DataError(
                f"The running clock {name!r} needs a column with its reading in years, at least on each "
                f"subject's first row. {panel._table.suggest_column(name)}"
            )
        given = calendar_years(panel._table.frame[panel._time_column], panel)[records.row]
    known = ~np.isnan(given)
    _check_advances(panel, name, records[known], given[known])
    nearest = np.where(records.after(known), latest(known), np.minimum(soonest(known), len(known) - 1))
    readings = given[nearest] + (records.time - records.time[nearest])
    return _by_row(panel, np.where(records.subject[nearest] == records.subject, readings, np.nan))


def duration_readings(panel: Panel, clock: Clock, needed: Collection[str]) -> tuple[Covariate, list[str]]:
    """By position in the table, the years since the last restart that the history shows, and any notes.

    A column of the clock's name gives the years already run on each subject's first row. `needed` are the
    states in which the reading matters.
    """
    records, coding, given = panel._records, panel._coding, _given(panel, clock.name)
    first = opens_run(records.subject)
    shown = _without_censoring(panel)
    restarts = restarting_rows(shown, clock, coding.codes)
    state = np.where(shown.has_state, shown.code, shown.previous_code())
    matters, opening = coding.among(needed, state), shown.has_state & (shown.previous_code() == MISSING)
    if given is None:
        begun = opening & matters
        note = (
            f"For the {counted(int(begun.sum()), 'subject')} first seen in "
            f"{quoted(coding.codes[code] for code in np.unique(state[begun]))}, {clock.name!r} is taken to "
            f"start then. If it had already run, give the years in a column {clock.name!r} on the first row."
        )
        readings = since_restart(records, restarts | opening, np.zeros(len(records)))
        return _by_row(panel, readings), [note] if begun.any() else []
    if (given < 0).any():
        rule = f"Column {clock.name!r} is a duration, so it cannot be negative."
        raise panel._where.error(rule, records.row[given < 0], "Correct these rows.")
    already = np.where(opening & matters, given, 0.0)
    readings = since_restart(records, restarts | opening, already)
    _check_durations(panel, clock.name, np.where(matters & ~first, given, np.nan), readings, restarts)
    return _by_row(panel, np.where(matters, readings, np.nan_to_num(readings))), []


def follows_unseen_entry(panel: Panel, clock: Clock) -> Flags:
    """By position in the table, whether the duration last restarted somewhere between two visits."""
    restarts = restarting_rows(_without_censoring(panel), clock, panel._coding.codes)
    return np.asarray(_by_row(panel, 1.0 * _after_unseen(panel._records, restarts)).values == 1)


def _after_unseen(records: Records, restarts: Flags) -> Flags:
    unseen = restarts & (records.kind == SNAPSHOT)
    return np.asarray(unseen[latest(restarts | opens_run(records.subject))])


def _without_censoring(panel: Panel) -> Records:
    records, coding = panel._records, panel._coding
    return replace(records, code=np.where(coding.among(coding.censored, records.code), MISSING, records.code))


def restarting_rows(records: Records, clock: Clock, codes: Collection[str]) -> Flags:
    """The rows whose state, after the one before it, shows that a duration has restarted."""
    before = records.previous_code()
    changed = records.has_state & (before != MISSING) & (records.code != before)
    if clock.kind == STATE:
        return np.asarray(changed)
    inside = np.array([code in clock.kind for code in codes])
    return np.asarray(changed & inside[records.code] & ~inside[before])


def since_restart(records: Records, restarts: Flags, readings: Floats) -> Floats:
    """A duration on every row, from its `readings` on the rows that restart it or open a subject."""
    last = latest(restarts | opens_run(records.subject))
    return np.asarray(readings[last] + (records.time - records.time[last]))


def calendar_years(column: pd.Series, panel: Panel) -> Floats:
    """Dates as years, so that 2024.5 is the middle of 2024."""
    dates = columns.as_dates(column, panel._where).dt.tz_localize(None)
    days = dates.dt.day_of_year - 1 + (dates - dates.dt.normalize()) / pd.Timedelta(days=1)
    years = dates.dt.year + days / np.where(dates.dt.is_leap_year, 366, 365)
    return np.asarray(years.to_numpy(float, na_value=np.nan))


def moves_with_time(panel: Panel, column: Covariate) -> bool:
    """Whether a column gains what the time does, in years, months or days, between any restarts."""
    if column.levels is not None:
        return False
    records = panel._records
    values, later = column.values[records.row], np.flatnonzero(~opens_run(records.subject))
    gained, elapsed = values[later] - values[later - 1], records.time[later] - records.time[later - 1]
    usable = ~np.isnan(gained) & (elapsed > 0)
    stayed = ~records.has_state[later] | (records.code == records.previous_code())[later]
    if len(np.unique(values[~np.isnan(values)])) < 3:
        return False
    rounded = _is_whole(values)
    return any(
        _keeps_pace(gained[rows], elapsed[rows] * per_year, rounded)
        for rows in (usable, usable & stayed)
        for per_year in (1.0, 12.0, DAYS_PER_YEAR)
        if rows.any()
    )


def _keeps_pace(gained: Floats, elapsed: Floats, rounded: bool) -> bool:
    close = (gained >= 0) & (np.abs(gained - elapsed) <= (AGE_TOLERANCE if rounded else _TOLERANCE))
    return bool(close.mean() >= _NEARLY_ALL and 0.8 < gained[close].sum() / elapsed[close].sum() < 1.25)


def _given(panel: Panel, name: str) -> Floats | None:
    """By record, the user's own readings, if there is a column of them."""
    found, records = panel._table.find(name), panel._records
    if found is None:
        return None
    column = panel._table.frame[found]
    if columns.holds_dates(column):
        values = calendar_years(column, panel)
    else:
        values = columns.as_numbers(column, panel._where)
        values = values / panel._stated.per_year if found == panel._time_column else values
    panel._check_merged(name, values)
    given = values[records.row]
    if panel._time_column == TIME:  # a layout copies the value at a spell's start to its later rows
        copied = ~opens_run(records.subject) & (given == np.roll(given, 1))
        return np.where(copied, np.nan, given)
    return np.asarray(given)


def _check_advances(panel: Panel, name: str, records: Records, given: Floats) -> None:
    first = latest(opens_run(records.subject))
    gained, elapsed = given - given[first], records.time - records.time[first]
    bad = np.flatnonzero(np.abs(gained - elapsed) > AGE_TOLERANCE)
    if len(bad):
        raise panel._where.error(
            f"Column {name!r} is a running clock, so it must advance with time, to within a year.",
            records.row[np.column_stack([first[bad], bad])],
            "Give it in years. If it holds the reading at each subject's first row, leave later rows empty.",
            lambda n: f"{gained[bad[n]]:.4g} more after {elapsed[bad[n]]:.4g} years",
        )


def _check_durations(panel: Panel, name: str, given: Floats, readings: Floats, restarts: Flags) -> None:
    """Later rows must agree with the history. One that restarts may show the duration that it ends."""
    records, tolerance = panel._records, AGE_TOLERANCE if _is_whole(given) else _TOLERANCE
    checked = ~restarts & ~_after_unseen(records, restarts)
    bad = np.flatnonzero(checked & (np.abs(given - readings) > tolerance))
    if len(bad):
        raise panel._where.error(
            f"Column {name!r} is a duration, so it must agree with the years since its clock last started.",
            records.row[bad],
            "Give it in years, or only on each subject's first row. If the column holds something else, such "
            "as the length of a whole stay, rename it.",
            lambda n: f"{given[bad[n]]:.4g} where the history gives {readings[bad[n]]:.4g}",
        )


def _is_whole(values: Floats) -> bool:
    return bool((values[~np.isnan(values)] % 1 == 0).all())


def _by_row(panel: Panel, values: Floats) -> Covariate:
    by_row = np.full(len(panel._table.frame), np.nan)
    by_row[panel._records.row] = values
    return Covariate(by_row)
