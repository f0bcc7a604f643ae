"""The asymptotic law of a likelihood fit, and draws from it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from msestimate.arrays import Floats
from msestimate.inference.flatness import DROP, Flatness

DEFAULT_DRAWS = 4096


@dataclass(frozen=True)
class AsymptoticLaw:
    """coefficients = optimum + root · z, where z is standard normal. Flat directions are left out."""

    optimum: Floats
    root: Floats
    flatness: Flatness | None
    draws: int
    seed: int

    def sample(self) -> tuple[Floats, Floats]:
        """Coefficients by draw and parameter, and stand-ins for zero rates by draw and transition.

        A stand-in is zero in half of the draws, and its 97.5% quantile is the rate's one-sided bound. The
        usual equal-tailed interval of the rate then runs from zero to that bound.
        """
        n = len(self.optimum)
        bounds = np.zeros(0) if self.flatness is None else np.nan_to_num(self.flatness.bounds)
        uniform = _even_points(self.draws, n + len(bounds), self.seed)
        stand_ins = np.maximum(-np.log(uniform[:, n:]) - math.log(2), 0) * bounds / DROP
        return self.optimum + _balanced(ndtri(uniform[:, :n]), self.root) @ self.root.T, stand_ins


def _even_points(n: int, dimensions: int, seed: int) -> Floats:
    """Scrambled Sobol points inside the unit cube. Their quantiles err far less than random ones."""
    from scipy.stats import qmc  # slow to load, and a fit that is only summarised needs no draws

    points = qmc.Sobol(dimensions, bits=30, rng=seed).random_base2(math.ceil(math.log2(n)))
    return np.asarray(points[:n] + 2.0**-31)


def _balanced(normal: Floats, root: Floats) -> Floats:
    """Nudge standard normal points so that each coefficient has nearly exact quantiles, and exact moments."""
    n = len(normal)
    if n < 10 * normal.shape[1]:
        return normal
    quantiles, lengths = ndtri((np.arange(n) + 0.5) / n), np.linalg.norm(root, axis=1)
    for _ in range(3):
        for axis in root[lengths > 0] / lengths[lengths > 0, None]:
            along = normal @ axis
            normal = normal + np.outer(quantiles[along.argsort().argsort()] - along, axis)
        centred = normal - normal.mean(axis=0)
        variances, axes = np.linalg.eigh(centred.T @ centred / (n - 1))
        normal = centred @ (axes / np.sqrt(variances)) @ axes.T
    return normal
