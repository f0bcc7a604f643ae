"""Laplace's approximation to a posterior, in the sampler's coordinates.

Given the random effects' sds, whitening has already made the coefficients about standard normal.
What is left is to move their centre from the mode toward the mean, and to find the distribution of the sds,
and of any coefficients with a distribution of the user's, with the coefficients averaged out. That
distribution is skewed, so each of its axes has a scale for either side.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.mle.optimiser import Objective, quasi_newton

if TYPE_CHECKING:
    from msestimate.models.multistate.pymc_model.posterior_density import Density

_PAIRS = 8  # of opposite points, over which the coefficients are averaged
_DIFFERENCE = 1e-4
_LEVEL = 0.01  # a slope that counts as none
_ROUNDS = 6
_HYPERPARAMETER_DF = 6.0


@dataclass(frozen=True)
class Laplace:
    centre: Floats
    axes: Floats  # of the free values, as columns
    scales: Floats  # by axis: below the centre, and above it

    @classmethod
    def of(cls, density: "Density") -> "Laplace":
        averaged, n = density.averaged(density.sides(_PAIRS)), density.n_whitened
        centre = quasi_newton(averaged, density.mode, penalty=0.0, most_steps=30, level=_LEVEL)
        height, gradient = averaged(centre)
        units = np.eye(len(centre) - n, len(centre), n)
        rows = [(gradient - averaged(centre + _DIFFERENCE * unit)[1])[n:] / _DIFFERENCE for unit in units]
        matrix = np.reshape(rows, (len(units), len(units)))
        curvatures, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        scales = [
            [
                _scale(averaged, centre, height, side * axis @ units, max(curvature, 0.25) ** -0.5)
                for side in (-1, 1)
            ]
            for curvature, axis in zip(curvatures, axes.T, strict=True)
        ]
        return cls(centre, axes, np.reshape(scales, (-1, 2)))

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        normal = rng.standard_normal((count, len(self.centre)))
        return self._placed(normal, rng)

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Points with Student's tails, as importance sampling needs, and their log densities."""
        n = len(self.centre) - len(self.axes)
        df = 2 * n + 8  # in any dimension, this wastes about a twentieth of the draws on a normal posterior
        z = rng.standard_normal((count, n)) * np.sqrt(df / rng.chisquare(df, (count, 1)))
        free = rng.standard_t(_HYPERPARAMETER_DF, (count, len(self.axes)))
        logs = -(df + n) / 2 * np.log1p(np.einsum("ij,ij->i", z, z) / df)
        logs -= (_HYPERPARAMETER_DF + 1) / 2 * np.log1p(free**2 / _HYPERPARAMETER_DF).sum(axis=1)
        return self._placed(np.hstack([z, free]), rng), logs

    def _placed(self, standard: Floats, rng: np.random.Generator) -> Floats:
        """In place. A side is chosen in proportion to its scale, so the density has no step at the centre."""
        free, (below, above) = standard[:, len(self.centre) - len(self.axes) :], self.scales.T
        scales = np.where(rng.random(free.shape) < above / (below + above), above, -below)
        free[:] = scales * np.abs(free) @ self.axes.T
        standard += self.centre
        return standard


def _scale(objective: Objective, centre: Floats, height: float, direction: Floats, guess: float) -> float:
    """Half the distance at which the objective has fallen by two, as a normal density's has at two sd."""
    for _ in range(_ROUNDS):
        fall = height - objective(centre + 2 * guess * direction)[0]
        change = float(np.sqrt(2 / np.clip(np.nan_to_num(fall, nan=np.inf), 0.5, 8.0)))
        guess *= change
        if abs(change - 1) < 0.02:
            break
    return guess
