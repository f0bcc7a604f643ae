"""Reading a smooth curve of age at any number of ages, from its values at a few hundred nodes."""

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from msestimate.core.arrays import Floats, Ints

_POINTS = 9  # Chebyshev's, in each piece
_WIDEST = 4.0  # years. Pieces halve toward birth, where mortality changes fastest.
_BLOCK = 100_000


class Nodes:
    """The ages themselves if they are few, and otherwise the nodes of piecewise polynomials."""

    def __init__(self, wanted: Floats) -> None:
        distinct = np.unique(wanted)
        edges = np.r_[
            0, _WIDEST * 2.0 ** np.arange(-7, 0), np.arange(_WIDEST, distinct[-1] + _WIDEST, _WIDEST)
        ]
        self._edges = edges[np.searchsorted(edges, distinct[0], side="right") - 1 :]
        unit = chebyshev.chebpts1(_POINTS)
        nodes = (self._edges[:-1, None] + np.diff(self._edges)[:, None] * (unit + 1) / 2).ravel()
        self._exact = len(distinct) <= len(nodes)
        self.ages = distinct if self._exact else nodes
        self._fitting = np.linalg.inv(chebyshev.chebvander(unit, _POINTS - 1))

    def at(self, ages: Floats) -> sparse.csr_array:
        """The matrix from the values at the nodes to those at some of the wanted ages."""
        places, weights = self._weights(ages)
        starts = np.arange(len(ages) + 1) * places.shape[1]
        return sparse.csr_array((weights.ravel(), places.ravel(), starts), shape=(len(ages), len(self.ages)))

    def total(self, ages: Floats, weights: Floats) -> Floats:
        """The row from the values at the nodes to a weighted sum of those at `ages`."""
        blocks = [slice(start, start + _BLOCK) for start in range(0, len(ages), _BLOCK)]
        return sum((weights[block] @ self.at(ages[block]) for block in blocks), np.zeros(len(self.ages)))

    def _weights(self, ages: Floats) -> tuple[Ints, Floats]:
        if self._exact:
            return np.searchsorted(self.ages, ages)[:, None], np.ones((len(ages), 1))
        piece = np.minimum(np.searchsorted(self._edges, ages, side="right"), len(self._edges) - 1) - 1
        unit = 2 * (ages - self._edges[piece]) / np.diff(self._edges)[piece] - 1
        return piece[:, None] * _POINTS + np.arange(_POINTS), chebyshev.chebvander(
            unit, _POINTS - 1
        ) @ self._fitting
