"""The distribution of a present value as arrays by column: one for each draw, or one for all pooled.

A numerical figure comes with its standard error.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from msestimate.actuarial.estimate import POOLED
from msestimate.actuarial.tabulation import tabulate
from msestimate.actuarial.valuation import Valuation
from msestimate.arrays import Floats
from msestimate.markov.histograms import Histograms


class PerDraw:
    """Chance within one life, with the rates of each draw taken as true."""

    def __init__(self, valuation: Valuation) -> None:
        self.valuation, self.ensemble, self.mean = valuation, valuation.ensemble, valuation.mean

    @cached_property
    def variance(self) -> Floats:
        return self.valuation.variance()

    @cached_property
    def _histograms(self) -> Histograms:
        return tabulate(self.valuation)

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


class Pooled:
    """An equal mixture of the draws. The optimum of a likelihood fit is not one of them."""

    ensemble = POOLED

    def __init__(self, parts: PerDraw) -> None:
        self.parts, self.valuation = parts, parts.valuation
        self._draws = slice(int(parts.ensemble.has_optimum), None)
        self.mean = self._average(parts.mean)

    @property
    def variance(self) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            variance = self._average(self.parts.variance + (self.parts.mean - self.mean) ** 2)
        return np.where(np.isnan(variance), np.inf, variance)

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
