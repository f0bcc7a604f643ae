"""Coordinates in which a posterior is nearly standard normal, whatever the sds of its random effects.

Effects that the data pin down sample well as they are, and others only when divided by their sd. Here
nobody has to choose. Near the mode the log-likelihood is a quadratic, which makes each block of coefficients
normal given the sds and the blocks before it. The sampler moves the standardised residuals z of those
distributions, as `conditional_normal.py` describes. The change of variables is exact for any quadratic, so a
poor one costs time and never accuracy.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from msestimate.core.arrays import Floats
from msestimate.models.multistate.bayes import conditional_normal
from msestimate.models.multistate.bayes.quadratic_expansion import Layout, Quadratic
from msestimate.models.multistate.priors.random_effect_priors import SdPrior


class Placed(NamedTuple):
    values: Floats  # of all blocks, in the layout's order
    log_density: float  # their prior's, with the Jacobian, up to a constant
    root: Floats
    tape: Floats


class Reparameterisation:
    """A point is z and then the hierarchy's free values. A `root` is as `Layout.root` gives it."""

    def __init__(self, layout: Layout, quadratic: Quadratic, sds: Floats) -> None:
        """Each block takes its part of the quadratic, with later ones integrated out at these `sds`."""
        self._layout, n = layout, layout.fixed.stop
        self._head, self._curvature, self._slope = np.zeros((n, n)), *np.zeros((2, layout.size))
        matrix, slope, tails = quadratic.information, quadratic.slope, []
        for b, own in reversed(list(enumerate(layout.slices))):
            before, large = slice(0, own.start), b >= layout.first_large
            if large:
                curvature, coupling, pull = matrix.diagonal()[own], matrix[own, before], slope[own]
            else:
                matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
                curvature, turn = np.linalg.eigh(matrix[own, own])
                coupling, pull = turn.T @ matrix[own, before], slope[own] @ turn
            # Where the likelihood curves upwards it is ignored, which leaves the prior's own shape.
            usable = sparse.diags_array(1.0 * (curvature > 0))
            curvature, coupling, pull = usable @ curvature, usable @ coupling, usable @ pull
            self._curvature[own], self._slope[own] = curvature, pull
            if large:
                tails.append(sparse.csr_array(coupling, copy=True))
                tails[-1].resize((len(pull), layout.size))
            else:
                self._head[own, before], self._head[own, own] = coupling, turn.T
            variance = sparse.diags_array(1 / (curvature + sds[b] ** -2))
            matrix = matrix[before, before] - coupling.T @ (variance @ coupling)
            slope = slope[before] - coupling.T @ (variance @ pull)
        self._tail = tail = sparse.vstack([sparse.csr_array((0, layout.size)), *tails[::-1]], format="csr")
        compressed = tail.indptr.astype(np.int64), tail.indices.astype(np.int64), tail.data
        self._arrays = layout.position, layout.pairs, layout.bounds, self._head, *compressed, self._curvature

    def place(self, point: Floats) -> Placed:
        return Placed(*conditional_normal.place(point, *self._arrays, self._slope))

    def pull_back(
        self, point: Floats, placed: Placed, by_value: Floats, prior: SdPrior, shapes: Floats
    ) -> tuple[float, Floats]:
        """The free values' log prior, and the gradient of that plus `placed.log_density` plus f(values)."""
        return conditional_normal.pull_back(
            by_value, placed.root, placed.tape, prior.scale, prior.log_sd, shapes, point, *self._arrays
        )

    def linear(self) -> tuple[Floats, Floats]:
        """Without pooled blocks, the values are the first of these plus the second times z."""
        precision = 1 + self._curvature
        return self._slope / precision @ self._head, self._head.T / np.sqrt(precision)

    def residuals(self, values: Floats, root: Floats) -> Floats:
        """The z that `place` turns into these values."""
        layout, n = self._layout, len(self._head)
        z, standard, falls = np.empty_like(values), np.empty_like(values), self._tail @ values
        for b, own in enumerate(layout.slices):
            mean = np.zeros(own.stop - own.start)
            for a in layout.pairs[layout.pairs[:, 1] == b, 0]:
                mean += root[b, a] * standard[layout.slices[a]]
            standard[own] = turned = (values[own] - mean) / root[b, b]
            if b < layout.first_large:
                fall = self._head[own, : own.start] @ values[: own.start]
                mean, turned = self._head[own, own] @ mean, self._head[own, own] @ turned
            else:
                fall = falls[own.start - n : own.stop - n]
            slope = self._slope[own] - fall - self._curvature[own] * mean
            precision = 1 + root[b, b] ** 2 * self._curvature[own]
            z[own] = (turned - root[b, b] * slope / precision) * np.sqrt(precision)
        return z
