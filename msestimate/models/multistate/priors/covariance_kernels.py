"""The Cholesky factor of the random effects' covariance, from the sampler's unconstrained values.

Those `free` values are the log of each standard deviation, and then the inverse tanh of the partial
correlation of each pair of blocks. Block b has the row `position[b]` of the factor, which is called the root.
`pairs` holds two such rows each, the earlier first, in order.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel


@kernel
def covariance_root(free: Floats, position: Ints, pairs: Ints, size: int) -> Floats:
    """The lower Cholesky factor of the covariance. A row of no block has unit variance."""
    root = np.zeros((size, size))
    for row in range(size):
        root[row, row] = 1.0
    for b in range(len(position)):
        root[position[b], position[b]] = math.exp(free[b])
    for p in range(len(pairs)):
        earlier, later, angle = pairs[p, 0], pairs[p, 1], free[len(free) - len(pairs) + p]
        root[later, earlier] = root[later, later] * math.tanh(angle)
        root[later, later] /= math.cosh(angle)
    return root


@helper
def through_root(
    free: Floats, position: Ints, pairs: Ints, root: Floats, by_root: Floats, by_free: Floats
) -> None:
    """Apply the chain rule to a gradient by the root, and add the result to `by_free`."""
    by_length, left = np.zeros(len(root)), np.zeros(len(root))  # of the part of each row not yet passed
    for row in range(len(root)):
        by_length[row], left[row] = by_root[row, row] * root[row, row], root[row, row]
    for p in range(len(pairs) - 1, -1, -1):
        earlier, later, place = pairs[p, 0], pairs[p, 1], len(free) - len(pairs) + p
        cosh = math.cosh(free[place])
        by_free[place] += by_root[later, earlier] * left[later] / cosh
        by_free[place] -= math.tanh(free[place]) * by_length[later]
        by_length[later] += by_root[later, earlier] * root[later, earlier]
        left[later] *= cosh
    for b in range(len(position)):
        by_free[b] += by_length[position[b]]


@helper
def log_prior(free: Floats, scale: Floats, log_sd: Floats, shapes: Floats, by_free: Floats) -> float:
    """The log density of the free values up to a constant. Its gradient is added to `by_free`.

    A standard deviation is half-normal with its `scale`, or lognormal with that median if its `log_sd` is
    positive. A partial correlation has a symmetric beta distribution with its shape.
    """
    value = 0.0
    for s in range(len(scale)):
        excess = free[s] - math.log(scale[s])
        if log_sd[s] == 0.0:
            square = math.exp(2 * excess)
            value += excess - square / 2
            by_free[s] += 1 - square
        else:
            standard = excess / log_sd[s]
            value -= standard * standard / 2
            by_free[s] -= standard / log_sd[s]
    for p in range(len(shapes)):
        angle = free[len(scale) + p]
        value -= 2 * shapes[p] * math.log(math.cosh(angle))
        by_free[len(scale) + p] -= 2 * shapes[p] * math.tanh(angle)
    return value
