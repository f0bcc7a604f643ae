"""The order of a posterior's blocks, and the log-likelihood as a quadratic in them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from msestimate.core.arrays import Floats
from msestimate.core.size_limits import check_limit
from msestimate.inference.mle.optimiser import Objective
from msestimate.models.multistate.priors.covariance_kernels import covariance_root
from msestimate.models.multistate.priors.random_effect_priors import Hierarchy

_MANY_LEVELS = 60
_DIFFERENCE = 1e-6  # in prior standard deviations


class Layout:
    """Blocks with few levels come first, since their sds are the least sure, and then the fixed block.

    The grouping with the most levels comes last if they are many. Its levels hardly interact, so its blocks
    need no dense matrix.
    """

    def __init__(self, hierarchy: Hierarchy, n_fixed: int) -> None:
        blocks = hierarchy.blocks
        by_size = sorted(range(len(blocks)), key=lambda b: len(blocks[b].indices))
        crowded = [
            blocks[b].grouping
            for b in by_size
            if blocks[b].grouping and len(blocks[b].indices) > _MANY_LEVELS
        ]
        large = [b for b in by_size if crowded and blocks[b].grouping == crowded[-1]]
        # The fixed block is numbered after the hierarchy's own.
        self.order = [*(b for b in by_size if b not in large), len(blocks), *large]
        self.first_large = len(self.order) - len(large)
        sizes = [*(len(block.indices) for block in blocks), n_fixed]
        bounds = np.cumsum([0, *(sizes[b] for b in self.order)]).tolist()
        self.slices = [slice(bounds[b], bounds[b + 1]) for b in range(len(self.order))]
        self.size, self.fixed = bounds[-1], self.slices[self.first_large - 1]
        check_limit("dense_effects", self.fixed.stop, "Remove or merge the groups of a crossed term.")
        self.bounds, self.position = np.array(bounds), np.argsort(self.order)[:-1]
        self.pairs = self.position[hierarchy.pair_table]

    def root(self, free: Floats) -> Floats:
        """The Cholesky factor of the blocks' covariance in this order, from the hierarchy's free values."""
        if not len(self.position):
            return np.eye(1)
        return covariance_root(free, self.position, self.pairs, len(self.order))


@dataclass(frozen=True)
class Quadratic:
    """slope · y − y · information · y / 2."""

    information: Any  # a sparse matrix
    slope: Floats


def expand_at(objective: Objective, point: Floats, layout: Layout, sds: Floats) -> Quadratic:
    """The objective to second order, from differences of its gradient. `sds` are by block."""
    gradient, n = objective(point)[1], layout.fixed.stop
    steps = _DIFFERENCE * np.repeat(sds, [own.stop - own.start for own in layout.slices])

    def response(moved: int | slice) -> Floats:
        nudged = point.copy()
        nudged[moved] += steps[moved]
        return np.asarray((gradient - objective(nudged)[1]) / np.mean(steps[moved]))

    rows = sparse.vstack([sparse.csr_array(response(i)[None]) for i in range(n)], format="csr")
    large = layout.slices[layout.first_large :]
    information = rows
    if large:
        # All levels can move at once, since each responds only to its own effects.
        within = [[sparse.diags_array(found[own]) for own in large] for found in map(response, large)]
        information = sparse.vstack([rows, sparse.hstack([rows[:, n:].T, sparse.block_array(within)])])
    information = sparse.csr_array((information + information.T) / 2)
    return Quadratic(information, gradient + information @ point)
