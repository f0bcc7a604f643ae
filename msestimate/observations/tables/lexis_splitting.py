"""Lexis expansion: splitting follow-up into bands of age, time, calendar period and duration."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints, expand, latest, opens_run
from msestimate.core.errors import DataError
from msestimate.observations.files import columns
from msestimate.observations.files.columns import DAYS_PER_YEAR
from msestimate.observations.panel.follow_up import FollowUp
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import Records

Cuts: TypeAlias = float | Sequence[float]

# Years, about 30 ms. An age worked out as 59.1 + 0.9 must count as being on the cut at 60.
TOLERANCE = 1e-9
_MOST_BANDS = 100_000


def edges_of(cuts: Cuts, low: float, high: float, argument: str) -> Floats:
    """The edges of bands that cover `low` to `high`, from a step or from a list of cuts.

    A step cuts at its multiples. A list is extended to the whole numbers just outside the range.
    """
    given = np.asarray(cuts, dtype=object)
    numeric = all(isinstance(cut, Real) and not isinstance(cut, bool) for cut in given.ravel())
    if not numeric or given.ndim > 1 or not given.size or np.isnan(values := given.astype(float)).any():
        raise DataError(f"`{argument}` must be a step such as 1, or cuts such as [60, 70], not {cuts!r}.")
    low, high = low + TOLERANCE, high - TOLERANCE
    if given.ndim == 0:
        step = float(values)
        if not 0 < step < np.inf or (high - low) / step > _MOST_BANDS:
            raise DataError(f"`{argument}` is a step in years, which cannot be {cuts!r}. Try 1.")
        first = np.floor(low / step)
        return (np.arange(first, max(np.ceil(high / step), first + 1) + 1) * step).round(12)
    values = values[np.isfinite(values)]
    if not len(values) or (np.diff(values) <= 0).any():
        raise DataError(f"The cuts in `{argument}` must rise, but they are {cuts!r}. Sort them.")
    below = [np.floor(low)] if low < values[0] else []
    above = [np.ceil(high)] if high > values[-1] else []
    return np.concatenate([below, values, above])


@dataclass(frozen=True)
class Pieces:
    """Parts of segments of follow-up, in order. Times are years since the start of the segment."""

    segment: Ints
    begin: Floats
    end: Floats
    bands: dict[str, Ints] = field(default_factory=dict)  # by scale, the band that each piece lies in

    @classmethod
    def whole(cls, lengths: Floats) -> "Pieces":
        return cls(np.arange(len(lengths)), np.zeros(len(lengths)), lengths)

    def split(self, scale: str, starts: Floats, edges: Floats) -> "Pieces":
        """Cut at the `edges` of a scale that reads `starts` at the start of each segment.

        A piece that ends on an edge lies in the band that ends there.
        """
        start, highest = starts[self.segment], len(edges) - 2
        last = np.clip(np.searchsorted(edges, start + self.end - TOLERANCE) - 1, 0, highest)
        first = np.clip(np.searchsorted(edges, start + self.begin + TOLERANCE) - 1, 0, last)
        piece, part = expand(last - first + 1)
        band = first[piece] + part
        return Pieces(
            self.segment[piece],
            np.where(part == 0, self.begin[piece], edges[band] - start[piece]),
            np.where(band == last[piece], self.end[piece], edges[band + 1] - start[piece]),
            {name: bands[piece] for name, bands in self.bands.items()} | {scale: band},
        )


@dataclass(frozen=True)
class TimeScale:
    """Age, time, period or duration: its value at the start of each segment, and where it is cut."""

    starts: Floats  # by segment, in years
    edges: Floats  # of the bands, on the scale of `starts`
    bounds: Floats  # the same edges as the user knows them


def time_scales(
    panel: Panel, used: FollowUp, cuts: Mapping[str, Cuts], entries: Mapping[str, str | None]
) -> dict[str, TimeScale]:
    """A scale for each of `cuts`. `entries` has any columns of the period and the duration at entry."""
    begin, lengths = used.begin, used.end.time - used.begin.time
    derived = {"period": _period_scale, "duration": _duration_scale}
    return {
        name: derived[name](panel, begin, lengths, given, entries[name])
        if name in derived
        else _plain_scale(getattr(begin, name), lengths, given, name)
        for name, given in cuts.items()
    }


def _plain_scale(starts: Floats, lengths: Floats, cuts: Cuts, argument: str) -> TimeScale:
    edges = edges_of(cuts, starts.min(), (starts + lengths).max(), argument)
    return TimeScale(starts, edges, edges)


def _period_scale(panel: Panel, begin: Records, lengths: Floats, cuts: Cuts, entry: str | None) -> TimeScale:
    """Calendar time: from dates, from a column of its value at entry, or else the panel's own time."""
    if entry is not None:
        since_entry = _since(panel._records, opens_run(panel._records.subject))
        starts = _by_row(panel, panel._records, _at_entry(panel, entry, "entry_period") + since_entry)
        return _plain_scale(starts[begin.row], lengths, cuts, "period")
    if not panel._dated:
        return _plain_scale(begin.time, lengths, cuts, "period")
    times = panel._table.frame[panel._time_column]
    dates = columns.as_dates(times, panel._where).dt.tz_localize(None).iloc[begin.row]
    starts = ((dates - pd.Timestamp(0)) / pd.Timedelta(days=DAYS_PER_YEAR)).to_numpy(float)
    # Calendar years differ in length, so their cuts are not evenly spaced in years of 365.25 days.
    years = np.arange(dates.dt.year.min() - 1, dates.dt.year.max() + np.ceil(lengths.max()) + 3).astype(int)
    new_years = (years - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(float) / DAYS_PER_YEAR
    low, high = np.interp([starts.min(), (starts + lengths).max()], new_years, years)
    bounds = edges_of(cuts, low, high, "period")
    return TimeScale(starts, np.interp(bounds, years, new_years), bounds)


def _duration_scale(
    panel: Panel, begin: Records, lengths: Floats, cuts: Cuts, entry: str | None
) -> TimeScale:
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
    return _plain_scale(_by_row(panel, records, durations)[begin.row], lengths, cuts, "duration")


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
    by_row = np.full(len(panel._table.frame), np.nan)
    by_row[records.row] = values
    return by_row
