"""A few points that stand for many, so that a smooth function need be found only at those.

The points are chosen one by one where the error of interpolation with a Gaussian kernel is greatest, which is
Cholesky's factorisation with pivoting (De Marchi, Schaback and Wendland, 2005).
"""

import numpy as np
from scipy.linalg import solve_triangular

from msestimate.core.arrays import Floats, Ints


def representatives(points: Floats, first: int, tolerance: float) -> tuple[Ints, Floats]:
    """The chosen rows of `points`, from `first` on, and weights by chosen row and row that add up to 1.

    `tolerance` is the error allowed for a function of size 1 that changes over distances of about 1.
    """
    chosen, factor, left = [first], np.empty((0, len(points))), np.ones(len(points))
    while True:
        pivot = chosen[-1]
        kernel = np.exp(-((points - points[pivot]) ** 2).sum(axis=1) / 2)
        factor = np.vstack([factor, (kernel - factor[:, pivot] @ factor) / np.sqrt(left[pivot])])
        left = left - factor[-1] ** 2
        if left.max() <= tolerance**2:
            weights = solve_triangular(factor[:, chosen], factor)
            return np.array(chosen), weights / weights.sum(axis=0)
        chosen.append(int(left.argmax()))
