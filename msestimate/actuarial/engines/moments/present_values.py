"""The exact means, variances and covariances of present values."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import TypeAlias

import numpy as np

from msestimate.actuarial.engines.moments.present_value_error import converged
from msestimate.actuarial.engines.moments.thiele import in_blocks, moments
from msestimate.actuarial.engines.occupancy.expected_years import share_beyond
from msestimate.actuarial.engines.occupancy.infinite_results import finite, why_endless
from msestimate.actuarial.engines.payment_streams import Payments, notes_of
from msestimate.actuarial.engines.semi_markov import payments as semi_markov
from msestimate.actuarial.engines.time_grid.grid import spread_over
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.engines.time_grid.payment_grid import Timeline, timeline_of
from msestimate.actuarial.process.initial_distribution import mean_start, start_in
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import NoValueError
from msestimate.core.estimate import Estimate
from msestimate.markov.uniformization.resolvent import product

_AT_START = np.zeros(1)
_FOR_A_MEDIAN = 101  # draws


class Valuation:
    """One stream of payments, laid out for each risk class of a life. Refused if its mean is infinite."""

    def __init__(
        self, payments: Sequence[Payments], risk_classes: Sequence[RiskClass], what: str = "The present value"
    ) -> None:
        self.payments, self.risk_classes = payments, risk_classes
        self.ensemble, self.reason = payments[0].intensities.ensemble, reason_for(payments[0])
        self.notes = notes_of(payments)
        self.by_risk_class = self._solved([(one,) for one in payments], False, f"{what} is infinite")
        self.mean = finite(self._mixed(self.by_risk_class)[0], self.ensemble, what, self.reason)

    @cached_property
    def beyond_data(self) -> Floats | None:
        """The share of the mean that is paid outside the years observed."""
        seen = [one.intensities for one in self.payments if one.intensities.rests_on_data]
        if not seen:
            return None
        columns = columns_for_a_share(self.ensemble)
        with np.errstate(invalid="ignore"):
            parts = sum(
                risk_class.weight * own.split(columns)
                for own, risk_class in zip(self.by_risk_class, self.risk_classes, strict=True)
            )
        return share_beyond(np.asarray(parts), seen[0])

    @property
    def timelines(self) -> list[Timeline]:
        """The steps on which each risk class's mean was found, for paths of a Markov process."""
        solutions = [one for one in self.by_risk_class if isinstance(one, ByThiele)]
        if len(solutions) < len(self.by_risk_class):
            raise NoValueError(
                "These paths cannot follow a duration. Use mean() and std(), or simulate the life."
            )
        return [one.timeline for one in solutions]

    def estimate(self, values: Floats, name: str) -> Estimate:
        """A result by column that rests on these payments, with their notes."""
        return Estimate(values, self.ensemble, name=name, notes=self.notes, beyond_data=self.beyond_data)

    def covariance(self, other: "Valuation") -> Floats:
        """By column, and not finite where it does not exist. `other` is this, or has only plain annuities."""
        pairs = zip(self.payments, other.payments, strict=True)
        streams = [(mine,) if other is self else (mine, theirs) for mine, theirs in pairs]
        # The means come from the same steps as the product, so that their errors cancel in the difference.
        *means, both = self._mixed(
            self._solved(streams, True, "The variance of the present value is infinite")
        )
        with np.errstate(invalid="ignore", over="ignore"):
            return both - means[0] * means[-1]

    def _solved(self, streams: Sequence[Sequence[Payments]], squared: bool, refusal: str) -> list["Solution"]:
        try:
            return [
                (ByRenewal if some[0].has_durations else ByThiele)(some, risk_class.start, squared)
                for some, risk_class in zip(streams, self.risk_classes, strict=True)
            ]
        except NeverEndsError:
            raise NoValueError(f"{refusal}: {reason_for(self.payments[0], squared=squared)}") from None

    def _mixed(self, solutions: Sequence["Solution"]) -> Floats:
        weights = [risk_class.weight for risk_class in self.risk_classes]
        with np.errstate(invalid="ignore", over="ignore"):
            return np.tensordot(weights, [one.moments for one in solutions], axes=1)


class ByThiele:
    """The moments at the start under a Markov process, by layer and column."""

    def __init__(self, streams: Sequence[Payments], start: Floats, squared: bool) -> None:
        self.timeline, self._start = from_the_start(streams, start, product=squared), start
        find = partial(_from_start, self.timeline, start, squared=squared)
        self.moments = in_blocks(find, self.timeline, product=squared)

    def split(self, columns: Ints) -> Floats:
        """The first stream's mean in some columns, as its parts within the data and beyond."""

        def value_until(end: float) -> Floats:
            cut = replace(self.timeline, streams=(self.timeline.streams[0].until(end),))
            return _from_start(cut, self._start, columns, False)[0]

        return within_data(self.timeline, self.moments[0, columns], value_until)


class ByRenewal:
    """The same, where rates depend on durations."""

    def __init__(self, streams: Sequence[Payments], start: Floats, squared: bool) -> None:
        if squared:
            starts = semi_markov.life_starts(streams[0], start)
            found = semi_markov.moments(streams, starts, [(0, len(streams) - 1)])
            shares = start_in(start, np.arange(found.shape[-1]))[starts.states, None]
            self.moments = product(shares, found).sum(axis=0)
        else:
            self._parts = semi_markov.flows(streams[0], start, _AT_START)
            self.moments = self._parts.sum(axis=0)

    def split(self, columns: Ints) -> Floats:
        return self._parts[:, 0, columns]


Solution: TypeAlias = ByThiele | ByRenewal


def columns_for_a_share(ensemble: Ensemble) -> Ints:
    """The maximum-likelihood estimate, or enough draws for a median."""
    return spread_over(np.arange(ensemble.columns), 1 if ensemble.has_mle else _FOR_A_MEDIAN)


def within_data(timeline: Timeline, whole: Floats, value_until: Callable[[float], Floats]) -> Floats:
    """A value as two parts: what is paid within the years observed, and what is paid outside them."""
    first, last = timeline.intensities.observed or (0.0, np.inf)
    with np.errstate(invalid="ignore"):
        early, late = (
            np.zeros_like(whole)
            if end <= 0
            else whole
            if end >= timeline.streams[0].term
            else value_until(end)
            for end in (first, max(first, last))
        )
        within = late - early
        return np.stack(
            [within, np.where(np.abs(whole - within) <= 1e-12 * np.abs(within), 0.0, whole - within)]
        )


def reason_for(payments: Payments, *, squared: bool = False) -> str:
    """Why the payments, or their squares, have no finite value."""
    reason = why_endless(payments.discounting, indexed=payments.growth.forces[-1] > 0)
    if payments.smooth and payments.discounting.forces[-1] > 0:
        return (
            "an amount grows with age at least as fast as discounting and the end of claims take it away. "
            "Give the contract a term, or cap the amount."
        )
    return f"in their squares, {reason}" if squared and payments.discounting.forces[-1] < 0 else reason


def from_the_start(
    streams: Sequence[Payments], start: Floats, *, product: bool, stops: Floats = _AT_START
) -> Timeline:
    """A timeline that is fine enough for the values at the start."""
    timeline = timeline_of(streams, start, product=product, stops=stops)
    # The mesh was itself chosen for level payments that flow continuously.
    level = not any(s.frequency or s.claim_periods or s.smooth or s.steps for s in streams)
    if timeline.has_entries or (timeline.smooth and not level):
        return converged(timeline, _AT_START, mean_start(start) > 0, product=product)
    return timeline


def _from_start(timeline: Timeline, start: Floats, columns: Ints, squared: bool) -> Floats:
    """By layer and column."""
    with np.errstate(invalid="ignore", over="ignore"):
        return product(
            start_in(start, columns), moments(timeline, columns, _AT_START, product=squared).asked[0]
        ).sum(axis=1)
