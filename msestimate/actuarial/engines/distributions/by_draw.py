"""The distribution of a present value as arrays by column: one for each draw, or one for all pooled.

A numerical figure comes with its standard error.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from msestimate.actuarial.engines.distributions.importance_sampling import tabulate, tabulate_by_anchors
from msestimate.actuarial.engines.distributions.interpolated_draws import Known, needs_anchors
from msestimate.actuarial.engines.distributions.quasi_monte_carlo import Sampler
from msestimate.actuarial.engines.moments.present_values import Valuation, reason_for
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.estimate import POOLED, readable
from msestimate.markov.distributions.histograms import Histograms


class Law(Protocol):
    """What `NPVDistribution` needs to know about an amount Y. Arrays are by column of the ensemble."""

    @property
    def ensemble(self) -> Ensemble: ...

    @property
    def notes(self) -> tuple[str, ...]:
        """What should be said beside every figure."""

    @property
    def beyond_data(self) -> Floats | None:
        """The share of the mean that accrues beyond the data, as one number, if that is known."""

    @property
    def reason(self) -> str:
        """Why a figure would be infinite, and the remedy: the end of a sentence."""

    @property
    def mean(self) -> Floats: ...

    @property
    def variance(self) -> Floats:
        """Refused with a `ModelError` if it is infinite in more than a few draws."""

    def cdf(self, x: float) -> tuple[Floats, Floats]:
        """P(Y ≤ x), and its standard error."""

    def quantile(self, p: Floats | float) -> Floats:
        """The least x with P(Y ≤ x) ≥ p. A level may be given for each column, and may stray past 0 or 1."""

    def error_at(self, p: float) -> Floats:
        """The standard error of the cdf where it passes p."""

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        """E[max(Y − x, 0)], and its standard error. An x may be given for each column."""


class PerDraw:
    """Chance within one life, with the rates of each draw taken as true."""

    def __init__(self, benefits: Valuation, premiums: Valuation | None = None, premium: float = 0.0) -> None:
        """The value of the benefits, less that of `premium` times the `premiums` if there are any."""
        self._benefits, self._premiums, self._premium = benefits, premiums, premium
        self.ensemble, self.notes, self.reason = benefits.ensemble, benefits.notes, benefits.reason
        self.mean = benefits.mean
        if premiums:
            self.notes += (charged(premium),)
            with np.errstate(invalid="ignore"):
                self.mean = np.where(np.isinf(self.mean), np.inf, self.mean - premium * premiums.mean)

    @property
    def beyond_data(self) -> Floats | None:
        return self._benefits.beyond_data

    @cached_property
    def variance(self) -> Floats:
        reason = reason_for(self._benefits.payments[0], squared=True)
        return np.maximum(
            finite(self._variance, self.ensemble, "The variance of the present value", reason), 0.0
        )

    @cached_property
    def _variance(self) -> Floats:
        benefits, premiums, premium = self._benefits, self._premiums, self._premium
        variance = benefits.covariance(benefits)
        if premiums:
            with np.errstate(invalid="ignore", over="ignore"):
                variance += premium * (
                    premium * premiums.covariance(premiums) - 2 * benefits.covariance(premiums)
                )
        return variance

    @cached_property
    def _histograms(self) -> Histograms:
        return self._tabulated(Sampler(self._benefits, self._premiums, self._premium))

    def _tabulated(self, sampler: Sampler) -> Histograms:
        payments = self._benefits.payments
        if not needs_anchors(self._benefits.risk_classes, self.ensemble):
            return tabulate(sampler, self.mean)

        def amounts(position: int, times: Floats, columns: Ints) -> list[Floats]:
            return [payments[position].annuities(times, columns)]

        pairs = zip(self._benefits.risk_classes, payments, strict=True)
        risk_classes = [replace(risk_class, intensities=own.intensities) for risk_class, own in pairs]
        return tabulate_by_anchors(
            sampler, Known(self.mean, self._variance, risk_classes, payments[0].term, amounts)
        )

    def cdf(self, x: float) -> tuple[Floats, Floats]:
        return self._histograms.cdf(x)

    def quantile(self, p: Floats | float) -> Floats:
        return self._histograms.quantile(p)

    def error_at(self, p: float) -> Floats:
        """The standard error of the cdf where it passes p."""
        return self._histograms.error_at(p)

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        """E[max(Y − x, 0)]."""
        return self._histograms.excess(x)


class BreakEven(PerDraw):
    """The level premium that would have just paid for one life's benefits. Only its quantiles are used."""

    def __init__(self, benefits: Valuation, premiums: Valuation, net_premium: Floats) -> None:
        super().__init__(benefits)
        self._premiums, self.mean = premiums, net_premium

    @cached_property
    def _histograms(self) -> Histograms:
        return self._tabulated(Sampler(self._benefits, self._premiums, None))


def charged(premium: float) -> str:
    return f"The premium is {readable(premium)} a year in every draw."


class Pooled:
    """An equal mixture of the draws. The optimum of a likelihood fit is not one of them."""

    ensemble = POOLED

    def __init__(self, parts: Law) -> None:
        self.parts, self.notes, self.reason = parts, parts.notes, parts.reason
        self._draws = slice(int(parts.ensemble.has_optimum), None)
        self.mean = self._average(parts.mean)

    @property
    def beyond_data(self) -> Floats | None:
        return self.parts.beyond_data

    @property
    def variance(self) -> Floats:
        return self.split().sum(keepdims=True)

    def split(self) -> Floats:
        """The mean of the draws' variances, and the variance of their means."""
        means = self.parts.mean
        with np.errstate(invalid="ignore", over="ignore"):
            # Centring on one draw first makes the spread of equal draws exactly zero.
            gaps = means - means[-1]
            doubt = self._average((gaps - self._average(gaps)) ** 2)
        both = np.concatenate([self._average(self.parts.variance), doubt])
        return np.where(np.isnan(both), np.inf, both)

    def cdf(self, x: float) -> tuple[Floats, Floats]:
        # The draws share their paths, so their errors do not average away.
        below, error = map(self._average, self.parts.cdf(x))
        return below, error

    def quantile(self, p: Floats | float) -> Floats:
        level = np.clip(p, 1e-13, 1 - 1e-13).item()
        each = self.parts.quantile(level)[self._draws]
        return np.array([_least(lambda x: self.cdf(x)[0][0] >= level - 1e-14, each.min(), each.max())])

    def error_at(self, p: float) -> Floats:
        return self.cdf(self.quantile(p).item())[1]

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        excess, error = map(self._average, self.parts.excess(x))
        return excess, error

    def _average(self, values: Floats) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            return values[self._draws].mean(keepdims=True)


def _least(holds: Callable[[float], bool], low: float, high: float) -> float:
    """The least float from low to high at which `holds` is true.

    Floats are bisected by their rank among all floats, so the search lands exactly on an atom.
    """

    def rank(x: float) -> int:
        return int(np.float64(abs(x)).view(np.int64)) * (-1 if x < 0 else 1)

    def number(rank: int) -> float:
        return float(np.int64(abs(rank)).view(np.float64)) * (-1 if rank < 0 else 1)

    first, last = rank(low), rank(high)
    while first < last:
        middle = (first + last) // 2
        first, last = (first, middle) if holds(number(middle)) else (middle + 1, last)
    return number(first)
