"""Survival and density of a bidiagonal chain at many ages, with their derivatives by its rates.

With vₖ = e₁Pᵏ as in `bidiagonal` and sₖ the sum of vₖ,

    S(t) = Σₖ Poisson(k; Λt)·sₖ        f(t) = Σₖ Poisson(k; Λt)·Λ(sₖ − sₖ₊₁).

So one recursion serves every age, and one sweep back through it gives the gradient by every rate. Λ is
rounded up to a rung of a ladder, on which the Poisson weights are kept. The result does not depend on Λ.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, kernel

_TINY = 1e-200  # smaller chances become zero, since arithmetic on subnormal numbers is slow
_RUNGS = 4  # of the ladder, for each doubling of Λ
_MOST_STEPS = 20_000


@kernel
def follow(
    onward: Floats, death: Floats, pace: float, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The diagonal of P and the one above it, each vₖ, each sₖ, and S at the ages of the `weights`."""
    n, steps = len(onward), weights.shape[1] + 1
    stay, move, ones, rows = np.empty(n), np.empty(n), np.empty(n), np.empty((steps, n))
    for i in range(n):
        stay[i], move[i], ones[i], rows[0, i] = (
            1.0 - (onward[i] + death[i]) / pace,
            onward[i] / pace,
            1.0,
            0.0,
        )
    rows[0, 0] = 1.0
    for k in range(1, steps):
        row, following = rows[k - 1], rows[k]
        following[0] = row[0] * stay[0] if row[0] > _TINY else 0.0
        for i in range(n - 1):
            chance = row[i + 1] * stay[i + 1] + row[i] * move[i]
            following[i + 1] = chance if chance > _TINY else 0.0
    alive = np.dot(rows, ones)
    return stay, move, rows, alive, np.dot(weights, alive[:-1])


@helper
def swept_back(rows: Floats, stay: Floats, move: Floats, weights: Floats, pace: float) -> Floats:
    """The gradient of Σₖ weightₖ·sₖ by the onward rates, followed by that by the death rates."""
    n = len(stay)
    gradient, values = np.zeros(2 * n), np.zeros((2, n + 1))
    by_move, by_stay = gradient[:n], gradient[n:]
    for k in range(len(rows) - 1, -1, -1):
        row, weight, now = rows[k], weights[k], values[k % 2]
        later, ahead = values[1 - k % 2], values[1 - k % 2, 1:]
        for i in range(min(n, k + 1)):
            by_stay[i] += row[i] * later[i]
            by_move[i] += row[i] * ahead[i]
        for i in range(min(n, k + 1)):
            now[i] = weight + stay[i] * later[i] + move[i] * ahead[i]
    for i in range(n):
        gradient[i], gradient[n + i] = (by_move[i] - by_stay[i]) / pace, -by_stay[i] / pace
    return gradient


@kernel
def _swept_forward(rows: Floats, stay: Floats, move: Floats, d_stay: Floats, d_move: Floats) -> Floats:
    """The slope of each sₖ in several directions, which lie side by side so that the loop vectorises."""
    n, directions = d_stay.shape
    slopes, before = np.zeros((len(rows), directions)), np.zeros((n, directions))
    after, total = np.zeros((n, directions)), np.zeros(directions)
    for k in range(1, len(rows)):
        row = rows[k - 1]
        for j in range(directions):
            slope = before[0, j] * stay[0] + row[0] * d_stay[0, j]
            after[0, j] = total[j] = slope if abs(slope) > _TINY else 0.0
        for i in range(1, min(n, k + 1)):
            kept, moved, here, behind = stay[i], move[i - 1], row[i], row[i - 1]
            for j in range(directions):
                slope = before[i, j] * kept + before[i - 1, j] * moved
                slope += here * d_stay[i, j] + behind * d_move[i - 1, j]
                slope = slope if abs(slope) > _TINY else 0.0
                after[i, j] = slope
                total[j] += slope
        slopes[k] = total
        before, after = after, before
    return slopes


class Curve(NamedTuple):
    """One chain at the ages of a `Series`."""

    pace: float
    weights: Floats  # by age and step
    stay: Floats
    move: Floats
    rows: Floats
    alive: Floats  # sₖ
    survival: Floats

    def survival_slopes(self, d_onward: Floats, d_death: Floats) -> Floats:
        """The slopes of S by age and direction, from those of the rates by direction and state."""
        d_stay, d_move = (np.ascontiguousarray(d.T) / self.pace for d in (-d_onward - d_death, d_onward))
        return np.asarray(self.weights @ _swept_forward(self.rows, self.stay, self.move, d_stay, d_move)[:-1])


class Series:
    """Fixed ages, at which many chains are to be read."""

    def __init__(self, ages: Floats) -> None:
        self.ages, self._oldest = ages, float(ages.max())
        self._ladder: dict[int, Floats] = {}

    def curve(self, onward: Floats, death: Floats) -> Curve | None:
        """None if a rate is too fast to follow. The last onward rate must be zero."""
        rung = self.rung(onward, death)
        return None if rung is None else Curve(*rung, *follow(onward, death, *rung))

    def rung(self, onward: Floats, death: Floats) -> tuple[float, Floats] | None:
        """A Λ for these rates with its Poisson weights, unless one of them is too fast to follow."""
        fastest = float((onward + death).max())
        if not 0 < fastest * self._oldest < _MOST_STEPS:
            return None
        rung = math.ceil(_RUNGS * math.log2(fastest))
        pace = 2.0 ** (rung / _RUNGS)
        if rung not in self._ladder:
            self._ladder[rung] = _poisson_weights(pace * self.ages)
        return pace, self._ladder[rung]


def _poisson_weights(means: Floats) -> Floats:
    """Only the right tail is cut. Far out in age, S comes from the few steps of the left one."""
    k = np.arange(math.ceil(means.max() + 7 * math.sqrt(means.max()) + 15))
    weights = np.exp(np.maximum(xlogy(k, means[:, None]) - means[:, None] - gammaln(k + 1), -300.0))
    weights[weights < 1e-100] = 0.0
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
