"""Pareto-smoothed importance weights (Vehtari et al. 2024), and resampling by them.

ArviZ replaces the largest weights by the quantiles of a generalised Pareto distribution fitted to them. Its
shape k says how heavy their tail is. This module judges whether the weights can be used.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from msestimate.core.arrays import Floats, Ints
from msestimate.inference.bayes.arviz_versions import smoothed_log_weights

_FEWEST_DRAWS = 25  # of which a fifth are the tail
_EVEN, _FEWEST = 0.7, 0.05  # effective sizes, as shares of the draws


def largest_reliable_k(draws: int) -> float:
    """Above this Pareto k, importance sampling with so many draws cannot be relied on."""
    return min(0.7, 1 - 1 / math.log10(draws))


@dataclass(frozen=True)
class Weights:
    """Importance weights, one for each draw."""

    shares: Floats  # they add up to one
    pareto_k: float  # infinite if the tail is too short or too steep to fit
    even: bool  # whether they differed so little that the shape of their tail is of no account

    @classmethod
    def smoothed(cls, log_ratios: Floats) -> "Weights":
        """From the logs of a target's density over a proposal's, up to a constant. NaN counts as −∞."""
        n, possible = len(log_ratios), np.isfinite(log_ratios)
        if not possible.any():
            return cls(np.full(n, 1 / n), math.inf, False)
        logs = np.where(possible, log_ratios, -np.inf)
        raw = softmax(logs)
        even = bool(1 / (raw @ raw) >= _EVEN * n)
        if not _has_tail(raw):
            return cls(raw, math.inf, even)
        smoothed, k = smoothed_log_weights(logs[None])
        return cls(softmax(np.where(possible, smoothed[0], -np.inf)), float(k[0]), even)

    @property
    def effective_size(self) -> float:
        return float(1 / (self.shares @ self.shares))

    @property
    def largest_k(self) -> float:
        return largest_reliable_k(len(self.shares))

    @property
    def usable(self) -> bool:
        """The shape ignores the size of the tail, so a small one can seem heavy, and a large one light."""
        enough = self.effective_size >= _FEWEST * len(self.shares)
        return self.even or (self.pareto_k <= self.largest_k and enough)

    def resample(self, rng: np.random.Generator) -> Ints:
        """As many positions again, in random order. Systematic resampling adds the least noise."""
        n = len(self.shares)
        total = self.shares.cumsum()
        return rng.permutation(np.searchsorted(total, (np.arange(n) + rng.random()) / n * total[-1]))


def _has_tail(weights: Floats) -> bool:
    """Whether a distribution can be fitted to the largest weights: they must be many, and must differ."""
    n = len(weights)
    if n < _FEWEST_DRAWS:
        return False
    tail = np.sort(weights)[-int(min(n / 5, 3 * math.sqrt(n))) :]
    return bool(tail[-1] > tail[0] > 0)
