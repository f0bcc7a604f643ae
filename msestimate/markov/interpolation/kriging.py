"""Kriging: a costly function of several variables, interpolated between a few well-chosen points.

The function is taken for a Gaussian process (Rasmussen and Williams, 2006). Its covariance has a smooth part,
a rough part for kinks, and noise. Their sizes and a length for each variable are those of the greatest
likelihood, so a variable with little effect costs few points. Points are added until leaving each one out
shows that the others predict it well enough.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist

from msestimate.core.arrays import Floats, Ints

_LENGTHS, _ROUGH, _NOISE = (0.03, 3000.0), (1e-12, 10.0), (1e-12, 1.0)  # the bounds of the parameters
_CANDIDATES, _OUTLIERS = 500, 100  # among which the next points are chosen
_GROWTH = 1.4  # of the number of points, from round to round
_ENOUGH_TO_LEARN = 280  # points, beyond which the covariance is left as it is
_MOSTLY = 0.85  # the share of the points whose errors must be within the tolerance
_ROOT_3 = math.sqrt(3)


class Effort(NamedTuple):
    """The error to aim at, and the numbers of points to start from and to stop at."""

    tolerance: float
    fewest: int
    most: int

    @classmethod
    def fixed(cls, points: float, at_least: int) -> "Effort":
        count = max(round(points), at_least)
        return cls(0.0, count, count)

    def takes_all(self, points: int) -> bool:
        """Whether so few points are all evaluated, and none is interpolated."""
        return points <= self.fewest * _GROWTH


@dataclass(frozen=True)
class _Covariance:
    lengths: Floats
    rough: float = 1e-3
    noise: float = 1e-6

    @classmethod
    def of(cls, logs: Floats) -> "_Covariance":
        return cls(np.exp(logs[:-2]), *np.exp(logs[-2:]))

    def parts(self, first: Floats, second: Floats) -> tuple[Floats, Floats, Floats]:
        """The squared exponential, Matérn's covariance of order 3/2, and the exponential within that."""
        squares = cdist(first / self.lengths, second / self.lengths, "sqeuclidean")
        distances = _ROOT_3 * np.sqrt(squares)
        decay = np.exp(-distances)
        return np.exp(-squares / 2), (1 + distances) * decay, decay

    def between(self, first: Floats, second: Floats) -> Floats:
        smooth, rough, _ = self.parts(first, second)
        return smooth + self.rough * rough

    def factor(self, points: Floats) -> tuple[Floats, bool]:
        """Cholesky's factor of the covariance of the values at these points, with their noise."""
        matrix = self.between(points, points) + self.noise * (1 + self.rough) * np.eye(len(points))
        return linalg.cholesky(matrix, lower=True), True


@dataclass(frozen=True)
class Interpolant:
    """A function on the rows of `points`, from its `values` on the `chosen` ones."""

    points: Floats  # by row and variable, each from 0 to 1
    chosen: Ints
    values: Floats  # by chosen row and output
    covariance: _Covariance

    @property
    def is_exact(self) -> bool:
        return len(self.chosen) == len(self.points)

    def weights(self, rows: Ints) -> Floats:
        """The weight of each chosen row's value, by row. They add up to one, and a chosen row has its own."""
        weights, own = np.zeros((len(rows), len(self.chosen))), self._place[rows]
        if (own < 0).any():
            known = self.points[self.chosen]
            weights = linalg.cho_solve(self._factor, self.covariance.between(known, self.points[rows])).T
            weights += np.outer(1 - weights.sum(axis=1), self._of_the_mean)
            weights[own >= 0] = 0.0
        weights[own >= 0, own[own >= 0]] = 1.0
        return weights

    def at(self, rows: Ints) -> Floats:
        """`weights(rows) @ values`, which is quicker this way if the outputs are few."""
        own = self._place[rows]
        found = self.values[own]
        if (own < 0).any():
            nearness = self.covariance.between(self.points[rows[own < 0]], self.points[self.chosen])
            found[own < 0] = self._of_the_mean @ self.values + nearness @ self._coefficients
        return found

    def error(self, level: float = 0.5) -> float:
        """A quantile of the errors in predicting each chosen row from the others (Dubrule, 1983).

        The largest are those of the outermost rows, which the others can only extrapolate to.
        """
        if self.is_exact:
            return 0.0
        inverse = linalg.cho_solve(self._factor, np.eye(len(self.chosen)))
        precisions = inverse.diagonal() - inverse.sum(axis=1) * self._of_the_mean
        errors = np.sqrt(np.mean((self._coefficients / precisions[:, None]) ** 2, axis=1))
        return float(np.quantile(errors, level))

    @cached_property
    def _place(self) -> Ints:
        place = np.full(len(self.points), -1)
        place[self.chosen] = np.arange(len(self.chosen))
        return place

    @cached_property
    def _factor(self) -> tuple[Floats, bool]:
        return self.covariance.factor(self.points[self.chosen])

    @cached_property
    def _of_the_mean(self) -> Floats:
        """The weights that estimate the level of the process."""
        weights = linalg.cho_solve(self._factor, np.ones(len(self.chosen)))
        return np.asarray(weights / weights.sum())

    @cached_property
    def _coefficients(self) -> Floats:
        return np.asarray(linalg.cho_solve(self._factor, self.values - self._of_the_mean @ self.values))


def interpolated(points: Floats, values_at: Callable[[Ints], Floats], effort: Effort) -> Interpolant:
    """`points` are distinct, by row and variable. `values_at` gives finite values, by row and output.

    It is asked about all the rows chosen so far, so it should keep its answers. Outputs are on one scale.
    """
    spans = np.ptp(points, axis=0)
    points = (points - points.min(axis=0))[:, spans > 0] / spans[spans > 0]
    covariance, rng = _Covariance(np.full(points.shape[1], 1.5)), np.random.default_rng(0)
    chosen, wanted = np.empty(0, dtype=np.int64), effort.fewest
    outliers = _far_apart(points[: 200 * _OUTLIERS], _OUTLIERS) if len(points) > _CANDIDATES else chosen
    while len(points) > wanted * _GROWTH:
        sample = rng.choice(len(points), min(len(points), _CANDIDATES + len(chosen)), replace=False)
        ends = [*points.argmin(axis=0), *points.argmax(axis=0)]
        candidates = np.setdiff1d(np.concatenate([sample, outliers, ends]), chosen)
        chosen = _extended(chosen, candidates, wanted, points, covariance)
        values = values_at(chosen)
        if len(chosen) <= _ENOUGH_TO_LEARN:
            covariance = _likeliest(points[chosen], values, covariance)
        found = Interpolant(points, chosen, values, covariance)
        if wanted >= effort.most or found.error(_MOSTLY) <= effort.tolerance:
            return found
        wanted = min(math.ceil(wanted * _GROWTH), effort.most)
    everything = np.arange(len(points))
    return Interpolant(points, everything, values_at(everything), covariance)


def _far_apart(points: Floats, count: int) -> Ints:
    """Rows of which each is the farthest from those before, so that rare kinds of row are among them."""
    rows, distances = [0], np.full(len(points), np.inf)
    while len(rows) < count:
        distances = np.minimum(distances, cdist(points[rows[-1:]], points, "sqeuclidean")[0])
        rows.append(int(distances.argmax()))
    return np.array(rows)


def _extended(chosen: Ints, candidates: Ints, wanted: int, points: Floats, covariance: _Covariance) -> Ints:
    """Each further row is the one that most reduces the sum of the variances at the candidates."""
    left = covariance.between(points[candidates], points[candidates])
    if len(chosen):
        crossed = covariance.between(points[chosen], points[candidates])
        explained = linalg.solve_triangular(covariance.factor(points[chosen])[0], crossed, lower=True)
        left -= explained.T @ explained
    added: list[int] = []
    for _ in range(wanted - len(chosen)):
        variances = np.maximum(left.diagonal(), 0.0) + covariance.noise
        gains = np.einsum("ij,ij->i", left, left) / variances
        gains[added] = -1.0
        added.append(best := int(gains.argmax()))
        left -= np.outer(left[best], left[best] / variances[best])
    return np.append(chosen, candidates[added])


def _likeliest(points: Floats, values: Floats, earlier: _Covariance) -> _Covariance:
    centred = values - values.mean(axis=0)
    if np.abs(centred).max(initial=0.0) < 1e-9:
        return earlier
    scatter, count = centred @ centred.T, len(points)
    gaps = (points[:, None] - points).reshape(count**2, -1) ** 2

    def deviance(logs: Floats) -> tuple[float, Floats]:
        """Minus twice the log-likelihood of one output, with the variance at its best, and the gradient."""
        trial = _Covariance.of(logs)
        smooth, rough, decay = trial.parts(points, points)
        factor = trial.factor(points)
        inverse = linalg.cho_solve(factor, np.eye(count))
        spread = inverse @ scatter
        slopes = inverse - count / spread.trace() * spread @ inverse
        by_length = (slopes * (smooth + 3 * trial.rough * decay)).ravel() @ gaps / trial.lengths**2
        by_noise = trial.noise * slopes.trace()
        others = [trial.rough * (np.vdot(slopes, rough) + by_noise), (1 + trial.rough) * by_noise]
        value = count * math.log(spread.trace()) + 2 * np.log(factor[0].diagonal()).sum()
        return value / count, np.append(by_length, others) / count

    # A variable that few points showed to be idle must have the chance to come back.
    starts = [[*np.minimum(earlier.lengths, 30.0), max(earlier.rough, 1e-7), max(earlier.noise, 1e-9)]]
    if earlier.rough > 1e-5:
        # A smooth function with short lengths can pass for a rough one with long lengths.
        starts.append([*np.minimum(earlier.lengths, 30.0) / 2.5, 1e-9, 1e-9])
    bounds = np.log([*[_LENGTHS] * points.shape[1], _ROUGH, _NOISE])
    options = {"maxfun": 30, "ftol": 1e-4}
    found = [
        optimize.minimize(deviance, np.log(one), jac=True, bounds=bounds, options=options) for one in starts
    ]
    return _Covariance.of(min(found, key=lambda one: one.fun).x)
