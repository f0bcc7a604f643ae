"""Polynomial interpolation in one variable."""

import numpy as np

from msestimate.core.arrays import Floats


def lagrange(nodes: Floats, points: Floats) -> Floats:
    """The Lagrange weight of each node's value, by point and node."""
    weights = np.empty((len(points), len(nodes)))
    for position, node in enumerate(nodes):
        others = np.delete(nodes, position)
        weights[:, position] = ((points[:, None] - others) / (node - others)).prod(axis=1)
    return weights
