"""The time scales along which a panel's follow-up can be split."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, latest, opens_run
from msestimate.core.errors import DataError
from msestimate.observations.files import columns
from msestimate.observations.files.columns import DAYS_PER_YEAR
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.records import Records
from msestimate.observations.tables.lexis_splitting import Cuts, edges_of


@dataclass(frozen=True)
class Scale:
    starts: Floats  # by segment, in years
    edges: Floats  # of the bands, on the scale of `starts`
    bounds: Floats  # the same edges as the user knows them


def plain_scale(starts: Floats, lengths: Floats, cuts: Cuts, argument: str) -> Scale:
    edges = edges_of(cuts, starts.min(), (starts + lengths).max(), argument)
    return Scale(starts, edges, edges)


def period_scale(panel: Panel, begin: Records, lengths: Floats, cuts: Cuts, entry: str | None) -> Scale:
    """Calendar time: from dates, from a column of its value at entry, or else the panel's own time."""
    if entry is not None:
        since_entry = _since(panel._records, opens_run(panel._records.subject))
        starts = _by_row(panel, panel._records, _at_entry(panel, entry, "entry_period") + since_entry)
        return plain_scale(starts[begin.row], lengths, cuts, "period")
    if not panel._dated:
        return plain_scale(begin.time, lengths, cuts, "period")
    times = panel._table.frame[panel._time_column]
    dates = columns.as_dates(times, panel._where).dt.tz_localize(None).iloc[begin.row]
    starts = ((dates - pd.Timestamp(0)) / pd.Timedelta(days=DAYS_PER_YEAR)).to_numpy(float)
    # Calendar years differ in length, so their cuts are not evenly spaced in years of 365.25 days.
    years = np.arange(dates.dt.year.min() - 1, dates.dt.year.max() + np.ceil(lengths.max()) + 3).astype(int)
    new_years = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float) / DAYS_PER_YEAR
    low, high = np.interp([starts.min(), (starts + lengths).max()], new_years, years)
    bounds = edges_of(cuts, low, high, "period")
    return Scale(starts, np.interp(bounds, years, new_years), bounds)


def duration_scale(panel: Panel, begin: Records, lengths: Floats, cuts: Cuts, entry: str | None) -> Scale:
    """Years since the current state was entered. The first state counts from the value in `entry`, or 0."""
    records = panel._records
    before = records.previous_code()
    entered = records.has_state & (records.code != before)
    durations = _since(records, entered)
    if entry is not None:
        already = _at_entry(panel, entry, "entry_duration")
        if (already < 0).any():
            rule = f"Column {entry!r} is the `entry_duration`, so it cannot be negative."
            raise panel._where.error(rule, records.row[entered & (already < 0)], "Correct these rows.")
        durations += np.where(before[latest(entered)] == columns.MISSING, already, 0)
    return plain_scale(_by_row(panel, records, durations)[begin.row], lengths, cuts, "duration")


def _since(records: Records, marked: Flags) -> Floats:
    return records.time - records.time[latest(marked)]


def _at_entry(panel: Panel, name: str, argument: str) -> Floats:
    """For each record, a column's value on its subject's first row."""
    records, first = panel._records, opens_run(panel._records.subject)
    if not isinstance(name, str):
        raise DataError(f"`{argument}` must be the name of a column of years, not {name!r}.")
    values = columns.as_numbers(panel._table.column(name, argument), panel._where)
    panel._check_merged(name, values)
    lacking = records.row[first & np.isnan(values[records.row])]
    if len(lacking):
        rule = f"Column {name!r} is the `{argument}`, so each subject's first row needs a value."
        raise panel._where.error(rule, lacking, "Fill them in, in years.")
    return values[records.row][latest(first)]


def _by_row(panel: Panel, records: Records, values: Floats) -> Floats:
    """Values of records, by position in the user's table."""
    spread = np.full(len(panel._table.frame), np.nan)
    spread[records.row] = values
    return spread
