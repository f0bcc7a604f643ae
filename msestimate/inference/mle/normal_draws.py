"""Quasi-random draws from the asymptotic normal distribution of a maximum-likelihood estimate."""

import math

import numpy as np
from scipy.special import ndtri

from msestimate.core.arrays import Floats


def sobol_points(n: int, dimensions: int, seed: int) -> Floats:
    """Scrambled Sobol points inside the unit cube. Their quantiles err far less than random ones."""
    from scipy.stats import qmc  # slow to load, and a fit that is only summarised needs no draws

    points = qmc.Sobol(dimensions, bits=30, rng=seed).random_base2(math.ceil(math.log2(n)))
    return np.asarray(points[:n] + 2.0**-31)


def normal_deviations(uniform: Floats, root: Floats) -> Floats:
    """From uniform points to rows with mean zero and the covariance root · rootᵀ."""
    return np.asarray(_moment_matched(ndtri(uniform), root) @ root.T)


def _moment_matched(normal: Floats, root: Floats) -> Floats:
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
