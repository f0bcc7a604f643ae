"""The predictive distribution of a present value: an equal mixture of its distributions in all draws."""

from collections.abc import Callable

import numpy as np

from msestimate.actuarial.engines.distributions.base import Distribution
from msestimate.core.arrays import Floats
from msestimate.core.estimate import POOLED


class PredictiveDistribution:
    """An equal mixture of the draws. The MLE of a likelihood fit is not one of them."""

    ensemble = POOLED

    def __init__(self, by_draw: Distribution) -> None:
        self.by_draw, self.notes, self.reason = by_draw, by_draw.notes, by_draw.reason
        self._draws = slice(int(by_draw.ensemble.has_mle), None)
        self.mean = self._average(by_draw.mean)

    @property
    def beyond_data(self) -> Floats | None:
        return self.by_draw.beyond_data

    @property
    def variance(self) -> Floats:
        return self.variance_by_risk().sum(keepdims=True)

    def variance_by_risk(self) -> Floats:
        """Process risk, the mean of the draws' variances, and parameter risk, the variance of their means."""
        means = self.by_draw.mean
        with np.errstate(invalid="ignore", over="ignore"):
            # Centring on one draw first makes the variance of equal draws exactly zero.
            gaps = means - means[-1]
            parameter_risk = self._average((gaps - self._average(gaps)) ** 2)
        both = np.concatenate([self._average(self.by_draw.variance), parameter_risk])
        return np.where(np.isnan(both), np.inf, both)

    def cdf(self, x: float) -> tuple[Floats, Floats]:
        # The draws share their paths, so their errors do not average away.
        below, error = map(self._average, self.by_draw.cdf(x))
        return below, error

    def quantile(self, p: Floats | float) -> Floats:
        level = np.clip(p, 1e-13, 1 - 1e-13).item()
        each = self.by_draw.quantile(level)[self._draws]
        return np.array([_least(lambda x: self.cdf(x)[0][0] >= level - 1e-14, each.min(), each.max())])

    def error_at(self, p: float) -> Floats:
        return self.cdf(self.quantile(p).item())[1]

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        excess, error = map(self._average, self.by_draw.excess(x))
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
