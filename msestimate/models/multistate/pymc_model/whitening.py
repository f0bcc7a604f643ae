"""Coordinates in which a posterior is nearly standard normal, whatever the sds of its random effects.

Effects that the data pin down sample well as they are, and others only when divided by their sd. Here
nobody has to choose. Near the mode the log-likelihood is a quadratic, which makes each variable normal given
the sds and the variables before it. A variable is its prior mean plus τ·ε. Along an axis with curvature d and
slope p, the sampler moves the z of

    ε = τ·p / (1 + τ²d) + z / √(1 + τ²d),

where p falls linearly with the earlier variables and with the prior mean. The change of variables is exact
for any quadratic, so a poor one costs time and never accuracy.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from msestimate.core.arrays import Floats
from msestimate.models.multistate.pymc_model.layout import Layout, Part
from msestimate.models.multistate.pymc_model.quadratic_expansion import Quadratic


class Whitening(NamedTuple):
    """Of one part of a layout. The fields of the model's own are tensors."""

    curvature: Floats  # by axis
    slope: Floats
    turn: Floats  # the axes, as columns. A large part has none, since its levels are its axes.
    fall: Floats  # of the slope, by axis and value of the earlier parts that are not large
    fall_by_level: Floats  # by earlier large part and level
    sds: Floats  # by value: roughly its posterior standard deviation


def whitenings(layout: Layout, quadratic: Quadratic, sds: Floats) -> list[Whitening]:
    """Each part takes its share of the quadratic, with later ones integrated out at their prior `sds`."""
    matrix, slope, found = quadratic.information, quadratic.slope, []
    for part, sd in zip(layout.parts[::-1], sds[::-1], strict=True):
        own, before = part.place, slice(0, part.start)
        if part.is_large:
            curvature, turn = matrix.diagonal()[own], np.zeros((0, 0))
            coupling, pull = matrix[own, before], slope[own]
        else:
            matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
            curvature, turn = np.linalg.eigh(matrix[own, own])
            coupling, pull = turn.T @ matrix[own, before], slope[own] @ turn
        # Where the likelihood curves upwards it is ignored, which leaves the prior's own shape.
        usable = sparse.diags_array(1.0 * (curvature > 0))
        curvature, coupling, pull = usable @ curvature, usable @ coupling, usable @ pull
        variances = 1 / (curvature + sd**-2)
        by_value = variances if part.is_large else turn**2 @ variances
        found.append(Whitening(curvature, pull, turn, *_falls(layout, part, coupling), np.sqrt(by_value)))
        matrix = matrix[before, before] - coupling.T @ (sparse.diags_array(variances) @ coupling)
        slope = slope[before] - coupling.T @ (variances * pull)
    return found[::-1]


def _falls(layout: Layout, part: Part, coupling: Floats) -> tuple[Floats, Floats]:
    earlier, matrix = layout.earlier(part), sparse.csr_array(coupling)
    dense = [matrix[:, other.place].toarray() for other in earlier if not other.is_large]
    by_level = [matrix[:, other.place].diagonal() for other in earlier if other.is_large]
    return np.hstack([np.zeros((part.size, 0)), *dense]), np.reshape(by_level, (-1, part.size))
