"""Pareto-smoothed importance weights (Vehtari et al. 2024), and resampling by them.

The largest weights are replaced by the quantiles of a generalised Pareto law fitted to them. Its shape k says
how heavy their tail is.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import exprel, softmax

from msestimate.core.arrays import Floats, Ints

_SHORTEST_TAIL = 5
_EVEN, _FEWEST = 0.7, 0.05  # effective sizes, as shares of the draws
_PRIOR_SHAPE, _PRIOR_WEIGHT = 0.5, 10


def largest_reliable_k(draws: int) -> float:
    """Above this Pareto k, importance sampling with so many draws cannot be relied on."""
    return min(0.7, 1 - 1 / math.log10(draws))


@dataclass(frozen=True)
class Weights:
    shares: Floats  # they add up to one
    pareto_k: float  # infinite if the tail is too short or too steep to fit
    even: bool  # whether they differed so little that the shape of their tail is of no account

    @classmethod
    def smoothed(cls, log_ratios: Floats) -> "Weights":
        """From the logs of a target's density over a proposal's, up to a constant. NaN counts as −∞."""
        n, possible = len(log_ratios), np.isfinite(log_ratios)
        if not possible.any():
            return cls(np.full(n, 1 / n), math.inf, False)
        weights = np.where(possible, np.exp(log_ratios - log_ratios[possible].max()), 0.0)
        even = bool(weights.sum() ** 2 >= _EVEN * n * (weights @ weights))
        order, length = np.argsort(weights), math.ceil(min(n / 5, 3 * math.sqrt(n)))
        tail, cutoff, k = order[-length:], weights[order[-length - 1]], math.inf
        excess = weights[tail] - cutoff
        if length >= _SHORTEST_TAIL and _quartile(excess) > 1e-300:
            k, scale = _pareto(excess)
            depths = -np.log1p(-(np.arange(length) + 0.5) / length)
            weights[tail] = np.minimum(cutoff + scale * depths * exprel(k * depths), 1.0)
        return cls(weights / weights.sum(), k, even)

    @property
    def effective_size(self) -> float:
        return float(1 / (self.shares @ self.shares))

    @property
    def largest_k(self) -> float:
        return largest_reliable_k(len(self.shares))

    @property
    def usable(self) -> bool:
        """The shape ignores the size of the tail, so a slight one can seem heavy, and a vast one light."""
        enough = self.effective_size >= _FEWEST * len(self.shares)
        return self.even or (self.pareto_k <= self.largest_k and enough)

    def resample(self, rng: np.random.Generator) -> Ints:
        """As many positions again, in random order. An even comb adds less noise than independent picks."""
        n = len(self.shares)
        total = self.shares.cumsum()
        return rng.permutation(np.searchsorted(total, (np.arange(n) + rng.random()) / n * total[-1]))


def _quartile(rising: Floats) -> float:
    return float(rising[int(len(rising) / 4 + 0.5) - 1])


def _pareto(excess: Floats) -> tuple[float, float]:
    """The shape and scale of rising values, by Zhang and Stephens (2009), with a weak prior on the shape."""
    n, points = len(excess), 30 + int(math.sqrt(len(excess)))
    rates = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * _quartile(excess))
    shapes = np.log1p(-np.outer(rates, excess)).mean(axis=1)
    rate = softmax(n * (np.log(-rates / shapes) - shapes - 1)) @ rates
    shape = float(np.log1p(-rate * excess).mean())
    return (n * shape + _PRIOR_WEIGHT * _PRIOR_SHAPE) / (n + _PRIOR_WEIGHT), float(-shape / rate)
