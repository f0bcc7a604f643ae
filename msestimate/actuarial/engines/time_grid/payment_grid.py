"""The time grid for payments: the steps that the rates need, cut wherever the contract acts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.payment_streams import ClaimPeriods, Payments
from msestimate.actuarial.engines.time_grid.grid import rates_at, spread_over
from msestimate.actuarial.engines.time_grid.grid_planning import plan
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Floats
from msestimate.markov.uniformization.magnus import subdivide

_FIRST_STEP = 2.0  # years, at first, where an amount is a function
_BRIEF = 0.05  # years: over such steps, a rate that grows 10% a year is taken to within 1e-6
FEW_COLUMNS = 16  # so many are cheap enough for the greatest accuracy
_HUGE = 1e200
_FASTEST = 500.0  # a year: a claim that ends sooner leaves no trace that needs steps of its own


@dataclass(frozen=True)
class Timeline:
    """Steps between increasing `times`, for one or two streams of payments on the same rates.

    If `period` is above zero, that many last years repeat for ever.
    """

    streams: tuple[Payments, ...]
    times: Floats
    period: float
    breaks: Floats  # where a rate, an amount or the force may jump
    rate_times: Floats  # the steps that the rates alone need

    @property
    def intensities(self) -> Intensities:
        return self.streams[0].intensities

    @property
    def claim_periods(self) -> ClaimPeriods | None:
        """Only the first stream may have them."""
        return self.streams[0].claim_periods

    @property
    def has_entries(self) -> bool:
        """Whether a claim can begin after the start."""
        graph, claim_periods = self.intensities.graph, self.claim_periods
        return claim_periods is not None and bool(
            (claim_periods.states[graph.destination] > claim_periods.states[graph.origin]).any()
        )

    @property
    def smooth(self) -> bool:
        """Whether a rate or an amount changes within a step."""
        return self.intensities.smooth or any(stream.smooth for stream in self.streams)

    @property
    def has_instalments_for_ever(self) -> bool:
        return bool(_endless_frequencies(self.streams))

    def is_brief(self, times: Floats) -> bool:
        """Whether many draws may take the rates at the middle of these steps, which halves the work."""
        changing = times[: np.searchsorted(times, self.times[-1]) + 1]
        return self.intensities.ensemble.columns > FEW_COLUMNS and bool(np.all(np.diff(changing) <= _BRIEF))

    def split(self, parts: Floats) -> "Timeline":
        return replace(self, times=joined(subdivide(self.times, parts)))

    def extended(self, years: float) -> Floats:
        """The times, and if they repeat for ever, whole periods that cover so many more years."""
        if not self.period or not years:
            return self.times
        if not self.has_instalments_for_ever:
            return joined(self.times, self.times[-1:] + years)
        shifts = np.arange(1, math.ceil(years / self.period) + 1) * self.period
        end = round(self.times[-1] / self.period) * self.period + shifts[-1]
        dates = [stream.dates(end) for stream in self.streams]
        last = self.times[(self.times > self.times[-1] - self.period) & (self.times < self.times[-1])]
        return joined(self.times, np.add.outer(shifts, last).ravel(), *dates, [end])


def joined(*times: Floats | Sequence[float]) -> Floats:
    """Times in order, rounded so that each date is there once."""
    return np.unique(np.concatenate(times).round(DIGITS))


def timeline_of(
    streams: Sequence[Payments], start: Floats, *, product: bool, stops: Floats, restart: float = 0.0
) -> Timeline:
    """A timeline for the streams' means and, with `product`, for that of the first times the last."""
    end = max(stream.term for stream in streams)
    lasting = [stream for stream in streams if stream.term == end]
    marks = np.array([*stops, *(year for stream in streams for year in stream.breaks)])
    mesh = plan(
        streams[0].intensities,
        start,
        end=end,
        discounting=slowest(lasting, product=product),
        counted=np.any([stream.paying for stream in lasting], axis=0),
        stops=marks,
        amounts=partial(_sizes, streams[0], product) if streams[0].smooth else None,
        restart=max([restart, *(stream.term for stream in streams if stream.term < end)]),
    )
    period, held = 0.0, math.inf
    if mesh.endless:
        often = _endless_frequencies(streams)
        period = 1 / (math.gcd(*map(int, often)) if len(often) > 1 else max(often, default=1))
        # A whole period on, so that an instalment on the last date is that of every later one.
        held = mesh.times[-1]
        end = (math.ceil(held / period) + 1) * period
    rates = mesh.intensities
    held_rates = rates.constant_from if rates.smooth else 0.0
    streams = tuple(replace(stream, intensities=rates, held_from=held) for stream in streams)
    breaks = _within(end, marks[len(stops) :], rates.breaks, rates.observed or (), [0.0, rates.constant_from])
    dates = [stream.dates(end) for stream in streams]
    times = _within(end, mesh.times, breaks, stops, *dates, [end - period, end])
    timeline = Timeline(streams, times, period, breaks, mesh.times)
    if timeline.has_entries:
        timeline = _cut_for_claims(timeline, end)
    if any(stream.smooth for stream in streams):
        # Once the rates are held, nothing else has cut the steps.
        later = _FIRST_STEP * np.append(np.arange(1, 16), 16 * 1.15 ** np.arange(200))
        timeline = replace(
            timeline, times=_within(end, timeline.times, later[(later > held_rates) & (later < end - period)])
        )
    return timeline


def graded(timeline: Timeline, times: Floats, marks: Floats, side: int) -> Floats:
    """Times that close in on each mark from one side, as finely as the intensities there require.

    Without them, a long step could hold a brief change beside a mark that none of its nodes would see.
    """
    rates = timeline.intensities
    marks = marks[(marks > times[0]) if side < 0 else (marks < times[-1])]
    gaps = np.abs(times[np.searchsorted(times, marks) + side] - marks)
    probes, speeds = spread_over(np.arange(rates.ensemble.columns), 5), np.zeros(len(marks))
    for lag in [0.0, *(timeline.claim_periods.lags if timeline.claim_periods else ())]:
        near = np.clip(marks + side * (gaps / 100 - lag), 1e-9, times[-1] - 1e-9)
        exits = rates.graph.exit_rates(rates_at(rates, near, probes))
        speeds = np.maximum(speeds, np.median(exits.max(axis=1), axis=1))
    offsets = np.outer(1 / np.clip(speeds, 0.1, _FASTEST), 3.0 ** np.arange(12))
    return joined(times, (marks[:, None] + side * offsets)[offsets < gaps[:, None] / 2])


def _cut_for_claims(timeline: Timeline, end: float) -> Timeline:
    """Cut where a claim that begins then would start or stop paying just as something else happens."""
    lags = timeline.claim_periods.lags if timeline.claim_periods else []
    events = np.concatenate(
        [timeline.breaks, *(stream.dates(end + max(lags) + 1) for stream in timeline.streams)]
    )
    marks = _within(end, *(events - lag for lag in (0.0, *lags)))
    return replace(timeline, times=graded(timeline, joined(timeline.times, marks), marks, -1))


def _within(end: float, *times: Floats | Sequence[float]) -> Floats:
    ordered = joined(*times)
    return ordered[(ordered >= 0) & (ordered <= np.round(end, DIGITS))]


def _endless_frequencies(streams: Sequence[Payments]) -> set[float]:
    return {s.frequency for s in streams if s.frequency and math.isinf(s.term) and len(s.paid_states)}


def slowest(streams: Sequence[Payments], *, product: bool) -> Discounting:
    """The discounting under which the far future counts for most."""
    least = reduce(lambda a, b: a.combined(b, np.minimum), (stream.discounting for stream in streams))
    return least.for_squares() if product else least


def _sizes(stream: Payments, squared: bool, times: Floats) -> Floats:
    """The positive and the negative part of each function of age, and perhaps its square, by time."""
    profiles = np.array([term.profile(times) for term in stream.terms if term.shape]).T
    sizes = np.maximum(np.hstack([profiles, -profiles]), 0.0)
    if not squared:
        return sizes
    # A square is discounted twice, and `slowest` has allowed for that only where the force is negative.
    again = stream.discounting.combined(Discounting(), np.maximum).factor(times)[:, None]
    with np.errstate(over="ignore"):
        return np.hstack([sizes, np.minimum(profiles * again * profiles, _HUGE)])
