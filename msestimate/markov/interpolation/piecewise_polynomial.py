"""Piecewise-polynomial interpolation in one variable, on Chebyshev nodes."""

from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Floats, Ints, opens_run

# The fewest nodes of a piece, by the years that it spans.
_SPANS, _SIZES = np.array([0.1, 1.0, 4.0]), (3, 3, 5, 7)


@dataclass(frozen=True)
class Piece:
    """The points that share one polynomial."""

    members: Ints
    rows: slice  # of the nodes
    weights: Floats  # by member and node of the piece


@dataclass(frozen=True)
class PiecewisePolynomial:
    """The nodes from which many points are interpolated. A piece with few points has those as nodes."""

    nodes: Floats
    owners: Ints  # by node: a point of its piece
    pieces: list[Piece]

    @classmethod
    def of(cls, points: Floats, labels: Ints, extra: Ints) -> "PiecewisePolynomial":
        """Points with the same label share a piece, and agree in the `extra` nodes that it gets."""
        order = np.argsort(labels, kind="stable")
        nodes, owners, pieces, first = [], [], [], 0
        for members in np.split(order, np.flatnonzero(opens_run(labels[order]))[1:]):
            own = _nodes(np.unique(points[members]), extra[members[0]])
            pieces.append(Piece(members, slice(first, first + len(own)), lagrange(own, points[members])))
            nodes.append(own)
            owners.append(np.full(len(own), members[0]))
            first += len(own)
        return cls(np.concatenate(nodes), np.concatenate(owners), pieces)


def lagrange(nodes: Floats, points: Floats) -> Floats:
    """The Lagrange weight of each node's value, by point and node."""
    weights = np.empty((len(points), len(nodes)))
    for position, node in enumerate(nodes):
        others = np.delete(nodes, position)
        weights[:, position] = ((points[:, None] - others) / (node - others)).prod(axis=1)
    return weights


def _nodes(distinct: Floats, extra: int) -> Floats:
    """Chebyshev's points from the first to the last, unless the points themselves are no more."""
    span = distinct[-1] - distinct[0]
    size = _SIZES[np.searchsorted(_SPANS, span)] + extra
    if len(distinct) <= size:
        return distinct
    inner = distinct[0] + span * np.sin(np.linspace(0, np.pi / 2, size)[1:-1]) ** 2
    # Nodes become times of a timeline, which must not change them by rounding.
    return np.unique(np.concatenate([distinct[[0, -1]], inner.round(10).clip(distinct[0], distinct[-1])]))
