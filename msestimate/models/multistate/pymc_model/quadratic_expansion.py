"""The log-likelihood as a quadratic in the values of a `Layout`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from msestimate.core.arrays import Floats
from msestimate.inference.mle.optimiser import Objective
from msestimate.models.multistate.pymc_model.layout import Layout

_DIFFERENCE = 1e-6  # in prior standard deviations


@dataclass(frozen=True)
class Quadratic:
    """slope · y − y · information · y / 2."""

    information: Any  # a sparse matrix
    slope: Floats

    @classmethod
    def flat(cls, size: int) -> "Quadratic":
        return cls(sparse.csr_array((size, size)), np.zeros(size))

    @classmethod
    def mean_of(cls, several: list["Quadratic"]) -> "Quadratic":
        information = sum(each.information for each in several) / len(several)
        return cls(information, np.mean([each.slope for each in several], axis=0))


def expand_at(objective: Objective, point: Floats, layout: Layout, sds: Floats) -> Quadratic:
    """The objective to second order, from differences of its gradient. `sds` are by part."""
    gradient, n = objective(point)[1], layout.head_size
    steps = _DIFFERENCE * np.repeat(sds, [part.size for part in layout.parts])

    def response(moved: int | slice) -> Floats:
        nudged = point.copy()
        nudged[moved] += steps[moved]
        return np.asarray((gradient - objective(nudged)[1]) / np.mean(steps[moved]))

    each = (sparse.csr_array(response(i)[None]) for i in range(n))
    information = rows = sparse.vstack([sparse.csr_array((0, layout.size)), *each], format="csr")
    large = [part.place for part in layout.parts if part.is_large]
    if large:
        # All levels can move at once, since each responds only to its own effects.
        within = [[sparse.diags_array(found[own]) for own in large] for found in map(response, large)]
        information = sparse.vstack([rows, sparse.hstack([rows[:, n:].T, sparse.block_array(within)])])
    information = sparse.csr_array((information + information.T) / 2)
    return Quadratic(information, gradient + information @ point)
