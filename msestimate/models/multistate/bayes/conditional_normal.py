"""Blocks of effects from standardised residuals z, each block being normal given those before it.

A block is its prior mean plus τ·ε. Along an axis with curvature d and slope p,

    ε = τ·p / (1 + τ²d) + z / √(1 + τ²d),

where p falls linearly with the earlier blocks and with the prior mean. A point is z, then the unconstrained
hyperparameters. Block b lies between bounds[b] and bounds[b + 1]. The first values each have a row of `head`,
which holds how the slope falls with the earlier blocks, and then the axis within its own block. The others
are their own axes, and the fall of their slopes is the sparse matrix of `starts`, `columns` and `entries`.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.models.multistate.priors.covariance_kernels import covariance_root, log_prior, through_root

_SLOPE, _PRECISION, _TURNED, _STANDARD = range(4)  # the rows of a tape: p, 1 + τ²d, ε along the axes, and ε


@helper
def _add(total: Floats, factor: float, vector: Floats) -> None:
    for i in range(len(total)):
        total[i] += factor * vector[i]


@kernel
def place(
    point: Floats, position: Ints, pairs: Ints, bounds: Ints, head: Floats, starts: Ints, columns: Ints,
    entries: Floats, curvature: Floats, slope: Floats,
) -> tuple[Floats, float, Floats, Floats]:  # fmt: skip
    """The values, their prior's log density with the Jacobian, and the root and tape for `pull_back`."""
    n = bounds[-1]
    root = covariance_root(point[n:], position, pairs, len(bounds) - 1)
    values, tape, log_density = np.zeros(n), np.zeros((4, n)), 0.0
    for b in range(len(root)):
        start, stop, sd = bounds[b], bounds[b + 1], root[b, b]
        own, standard = values[start:stop], tape[_STANDARD, start:stop]
        for p in range(len(pairs)):
            if pairs[p, 1] == b:
                a = pairs[p, 0]
                _add(own, root[b, a], tape[_STANDARD, bounds[a] : bounds[a + 1]])
        for i in range(start, stop):
            if i < len(head):
                fall = np.dot(head[i, :start], values[:start]) + curvature[i] * np.dot(
                    head[i, start:stop], own
                )
            else:
                fall = curvature[i] * values[i]
                for e in range(starts[i - len(head)], starts[i - len(head) + 1]):
                    fall += entries[e] * values[columns[e]]
            precision = 1 + sd * sd * curvature[i]
            turned = sd * (slope[i] - fall) / precision + point[i] / math.sqrt(precision)
            tape[_SLOPE, i], tape[_PRECISION, i], tape[_TURNED, i] = slope[i] - fall, precision, turned
            log_density -= (turned * turned + math.log(precision)) / 2
            if i < len(head):
                _add(standard, turned, head[i, start:stop])
            else:
                standard[i - start] = turned
        _add(own, sd, standard)
    return values, log_density, root, tape


@kernel
def pull_back(
    by_value: Floats, root: Floats, tape: Floats, scale: Floats, log_sd: Floats, shapes: Floats,
    point: Floats, position: Ints, pairs: Ints, bounds: Ints, head: Floats, starts: Ints, columns: Ints,
    entries: Floats, curvature: Floats,
) -> tuple[float, Floats]:  # fmt: skip
    """The free values' log prior, and the gradient of that plus `place`'s density plus f(values).

    `by_value` is the gradient of f. It is overwritten.
    """
    n = bounds[-1]
    by_point, by_standard, by_root = np.zeros(len(point)), np.zeros(n), np.zeros((len(root), len(root)))
    for b in range(len(root) - 1, -1, -1):
        start, stop, sd = bounds[b], bounds[b + 1], root[b, b]
        by_mean, by_own = by_value[start:stop], by_standard[start:stop]
        by_sd = np.dot(by_mean, tape[_STANDARD, start:stop])
        _add(by_own, sd, by_mean)
        for i in range(start, stop):
            precision = tape[_PRECISION, i]
            by_turned = np.dot(head[i, start:stop], by_own) if i < len(head) else by_standard[i]
            by_turned -= tape[_TURNED, i]
            by_point[i], by_slope = by_turned / math.sqrt(precision), sd * by_turned / precision
            by_sd += by_turned * tape[_SLOPE, i] * (2 - precision) / (precision * precision)
            by_sd -= sd * curvature[i] / precision * (by_point[i] * point[i] + 1)
            if i < len(head):
                _add(by_value[:start], -by_slope, head[i, :start])
                _add(by_mean, -by_slope * curvature[i], head[i, start:stop])
            else:
                by_value[i] -= by_slope * curvature[i]
                for e in range(starts[i - len(head)], starts[i - len(head) + 1]):
                    by_value[columns[e]] -= by_slope * entries[e]
        by_root[b, b] = by_sd
        for p in range(len(pairs)):
            if pairs[p, 1] == b:
                a = pairs[p, 0]
                by_root[b, a] = np.dot(by_mean, tape[_STANDARD, bounds[a] : bounds[a + 1]])
                _add(by_standard[bounds[a] : bounds[a + 1]], root[b, a], by_mean)
    through_root(point[n:], position, pairs, root, by_root, by_point[n:])
    return log_prior(point[n:], scale, log_sd, shapes, by_point[n:]), by_point
