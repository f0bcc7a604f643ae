"""Cash flows: what a stream of payments is expected to pay in each year."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.moments.claim_continuance import ClaimContinuance
from msestimate.actuarial.engines.moments.present_values import from_the_start
from msestimate.actuarial.engines.moments.thiele import in_blocks
from msestimate.actuarial.engines.moments.thiele_coefficients import Network, Pieces
from msestimate.actuarial.engines.payment_streams import ClaimPeriods, Payments
from msestimate.actuarial.engines.semi_markov import payments as semi_markov
from msestimate.actuarial.engines.time_grid.grid import spread_over
from msestimate.actuarial.engines.time_grid.payment_grid import Timeline, graded, joined
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.uniformization.occupancy import march

_NEGLIGIBLE = 1e-6  # of the largest yearly flow
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)


def years_that_matter(
    streams: Sequence[Sequence[Payments]], risk_classes: Sequence[RiskClass], most: int
) -> int:
    """The last year, up to `most`, in which some stream pays a noticeable amount in a typical draw."""
    probes, last = spread_over(np.arange(streams[0][0].intensities.ensemble.columns), 5), 0
    for own, risk_class in zip(streams, risk_classes, strict=True):
        for stream in own:
            sizes = np.median(np.abs(flows_by_year(stream, risk_class.start, most, False, probes)), axis=1)
            last = int(np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max()).max(initial=last))
    return last + 1


def flows_by_year(
    payments: Payments, start: Floats, years: int, discounted: bool, only: Ints | None = None
) -> Floats:
    """By year and column. An instalment belongs to the year that it opens or, in arrears, closes."""
    discounting = payments.discounting if discounted else Discounting().combined(payments.growth, np.subtract)
    payments, edges = replace(payments.until(years), discounting=discounting), np.arange(years + 1.0)
    if payments.has_durations:
        return np.asarray(semi_markov.flows(payments, start, edges[:-1], only).sum(axis=0))
    timeline = from_the_start([payments], start, product=False, stops=edges)

    def flows(columns: Ints) -> Floats:
        pieces = Pieces(timeline.streams, timeline.times, columns, smooth=timeline.smooth)
        # Overflow belongs to a result that is infinite, which is reported where it is read.
        with np.errstate(over="ignore", invalid="ignore"):
            paid = np.diff(_forward(pieces, start)[pieces.after(edges), 0].sum(axis=1), axis=0)
            return (
                paid + _claims(timeline, payments.claim_periods, start, columns, years)
                if payments.claim_periods
                else paid
            )

    return in_blocks(flows, timeline, product=False) if only is None else flows(only)


def _forward(pieces: Pieces, start: Floats) -> Floats:
    """What has been paid outside claims, then discounted probabilities: by piece, layer, state and column.

    Run forward, the entries of Thiele's equations add each payment to the layer of ones.
    """
    graph, claim_periods = pieces.streams[0].intensities.graph, pieces.streams[0].claim_periods
    start = start_in(start, pieces.columns)
    system = pieces.system(
        Network.of(graph, claim_periods.states if claim_periods else start[:, 0] < 0), product=False
    )
    first = np.vstack([np.zeros_like(start), start])
    lengths = np.ones((len(system.decay), 1))
    ends, _ = march(
        system.origin,
        system.destination,
        system.entries,
        system.decay[..., None],
        lengths,
        first,
        rows=system.rows,
    )
    return np.concatenate([first[None], ends]).reshape(len(ends) + 1, 2, len(start), -1)


def _claims(
    timeline: Timeline, claim_periods: ClaimPeriods, start: Floats, columns: Ints, years: int
) -> Floats:
    """What claims pay, by year and column.

    At t, those who have been in a claim for x years or more are p(t − x), carried through the claim states
    from t − x to t. Payments go to those past the elimination period, less those past the benefit period.
    """
    stream, (times, weights) = timeline.streams[0], _payment_times(timeline, claim_periods)
    begins = [(times - lag).round(DIGITS) for lag in claim_periods.lags]
    grid = joined(timeline.times, times, *(np.maximum(begin, 0) for begin in begins))
    smooth = timeline.intensities.smooth and not timeline.is_brief(grid)
    pieces = Pieces(timeline.streams, grid, columns, smooth=smooth)
    probabilities = _forward(pieces, start)[:, 1, claim_periods.states]
    continuance = ClaimContinuance(pieces, claim_periods.states, product=False, paying=False)
    amounts = stream.annuities(times.round(DIGITS), columns)[:, None, claim_periods.states] * np.ones(
        len(columns)
    )
    paid = np.zeros((len(times), len(columns)))
    for sign, begin in zip((1, -1), begins, strict=False):
        due = begin > 0 if stream.arrears else begin >= 0
        firsts = pieces.after(begin[due])
        values = continuance.back(firsts, pieces.after(times[due]), amounts[due])[:, 0]
        paid[due] += sign * (probabilities[firsts] * values).sum(axis=1)
    year = np.ceil(times.round(DIGITS)) - 1 if stream.arrears else np.floor(times.round(DIGITS))
    flows = np.zeros((years, len(columns)))
    np.add.at(flows, np.minimum(year.astype(np.int64), years - 1), weights[:, None] * paid)
    return flows


def _payment_times(timeline: Timeline, claim_periods: ClaimPeriods) -> tuple[Floats, Floats]:
    """The dates of the instalments, or nodes for the integral of a continuous annuity, and their weights."""
    stream, end = timeline.streams[0], timeline.times[-1]
    if stream.frequency:
        dates = stream.dates(end)
        return dates, np.full(len(dates), 1 / stream.frequency)
    marks = joined(*(np.minimum(timeline.breaks + lag, end) for lag in (0.0, *claim_periods.lags)))
    edges = graded(timeline, joined(timeline.times, marks), marks, 1)
    halves = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + halves * (1 + _NODES)).ravel(), (halves * _WEIGHTS).ravel()
