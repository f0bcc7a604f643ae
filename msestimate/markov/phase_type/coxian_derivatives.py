"""Survival and density of a Coxian distribution at many ages, with their derivatives by its rates.

With vₖ = e₁Pᵏ as in `coxian` and sₖ the sum of vₖ,

    S(t) = Σₖ Poisson(k; Λt)·sₖ        f(t) = Σₖ Poisson(k; Λt)·Λ(sₖ − sₖ₊₁).

So one recursion serves every age, and one sweep back through it gives the gradient by every rate. Λ is
rounded up to a power of 2^(1/4), so that its Poisson weights can be cached. The result does not depend on Λ.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.markov.phase_type.coxian import next_row

_TINY = 1e-200  # smaller probabilities become zero, since arithmetic on subnormal numbers is slow
_PER_DOUBLING = 4  # values of Λ
_MOST_STEPS = 20_000


@kernel
def follow(
    onward: Floats, death: Floats, uniform_rate: float, weights: Floats
) -> tuple[Floats, Floats, Floats, Floats, Floats]:
    """The diagonal of P and the one above it, each vₖ, each sₖ, and S at the ages of the `weights`."""
    n, steps = len(onward), weights.shape[1] + 1
    stay, advance, ones, rows = np.empty(n), np.empty(n), np.empty(n), np.empty((steps, n))
    for i in range(n):
        stay[i], advance[i] = 1.0 - (onward[i] + death[i]) / uniform_rate, onward[i] / uniform_rate
        ones[i], rows[0, i] = 1.0, 0.0
    rows[0, 0] = 1.0
    for k in range(1, steps):
        next_row(rows[k - 1], stay, advance, _TINY, rows[k])
    alive = np.dot(rows, ones)
    return stay, advance, rows, alive, np.dot(weights, alive[:-1])


@helper
def swept_back(rows: Floats, stay: Floats, advance: Floats, weights: Floats, uniform_rate: float) -> Floats:
    """The gradient of Σₖ weightₖ·sₖ by the onward rates, followed by that by the death rates."""
    n = len(stay)
    gradient, values = np.zeros(2 * n), np.zeros((2, n + 1))
    by_advance, by_stay = gradient[:n], gradient[n:]
    for k in range(len(rows) - 1, -1, -1):
        row, weight, now = rows[k], weights[k], values[k % 2]
        later, ahead = values[1 - k % 2], values[1 - k % 2, 1:]
        for i in range(min(n, k + 1)):
            by_stay[i] += row[i] * later[i]
            by_advance[i] += row[i] * ahead[i]
        for i in range(min(n, k + 1)):
            now[i] = weight + stay[i] * later[i] + advance[i] * ahead[i]
    for i in range(n):
        gradient[i], gradient[n + i] = (by_advance[i] - by_stay[i]) / uniform_rate, -by_stay[i] / uniform_rate
    return gradient


@kernel
def _forward_derivatives(
    rows: Floats, stay: Floats, advance: Floats, d_stay: Floats, d_advance: Floats
) -> Floats:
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
            kept, advanced, here, behind = stay[i], advance[i - 1], row[i], row[i - 1]
            for j in range(directions):
                slope = before[i, j] * kept + before[i - 1, j] * advanced
                slope += here * d_stay[i, j] + behind * d_advance[i - 1, j]
                slope = slope if abs(slope) > _TINY else 0.0
                after[i, j] = slope
                total[j] += slope
        slopes[k] = total
        before, after = after, before
    return slopes


class Curve(NamedTuple):
    """The survival curve of one chain at the ages of a `Series`, with the terms of its series."""

    uniform_rate: float  # Λ
    weights: Floats  # by age and step
    stay: Floats
    advance: Floats
    rows: Floats
    alive: Floats  # sₖ
    survival: Floats

    def survival_slopes(self, d_onward: Floats, d_death: Floats) -> Floats:
        """The slopes of S by age and direction, from those of the rates by direction and state."""
        d_stay, d_advance = (
            np.ascontiguousarray(d.T) / self.uniform_rate for d in (-d_onward - d_death, d_onward)
        )
        return np.asarray(
            self.weights @ _forward_derivatives(self.rows, self.stay, self.advance, d_stay, d_advance)[:-1]
        )


class Series:
    """The uniformization series at fixed ages, at which many chains are to be evaluated."""

    def __init__(self, ages: Floats) -> None:
        self.ages, self._oldest = ages, float(ages.max())
        self._weights: dict[int, Floats] = {}

    def curve(self, onward: Floats, death: Floats) -> Curve | None:
        """None if a rate is too fast for the series. The last onward rate must be zero."""
        rung = self.rung(onward, death)
        return None if rung is None else Curve(*rung, *follow(onward, death, *rung))

    def rung(self, onward: Floats, death: Floats) -> tuple[float, Floats] | None:
        """A Λ for these rates with its Poisson weights, unless one of them is too fast for the series."""
        fastest = float((onward + death).max())
        if not 0 < fastest * self._oldest < _MOST_STEPS:
            return None
        power = math.ceil(_PER_DOUBLING * math.log2(fastest))
        uniform_rate = 2.0 ** (power / _PER_DOUBLING)
        if power not in self._weights:
            self._weights[power] = _poisson_weights(uniform_rate * self.ages)
        return uniform_rate, self._weights[power]


def _poisson_weights(means: Floats) -> Floats:
    """Only the right tail is cut. Far out in age, S comes from the few steps of the left one."""
    k = np.arange(math.ceil(means.max() + 7 * math.sqrt(means.max()) + 15))
    weights = np.exp(np.maximum(xlogy(k, means[:, None]) - means[:, None] - gammaln(k + 1), -300.0))
    weights[weights < 1e-100] = 0.0
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))
