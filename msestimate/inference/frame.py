"""Coordinates in which a posterior is nearly standard normal, whatever its spreads turn out to be.

Effects that the data pin down sample well as they are, and others only when divided by their spread. Here
nobody has to choose. Near the mode the log-likelihood is a quadratic, which makes each block of coefficients
normal given the spreads and the blocks before it. The sampler moves the standardised residuals z of those
laws. If a block is τ·ε, and the quadratic has curvature d and slope p along one of its axes, then

    ε = τ·p / (1 + τ²d) + z / √(1 + τ²d).

The change of variables is exact for any d and p, so a poor quadratic costs time and never accuracy.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from msestimate.arrays import Floats
from msestimate.inference.information import Layout, Quadratic


@dataclass(frozen=True)
class _Axes:
    """One block's part of the quadratic, with the later blocks integrated out."""

    turn: Floats | None  # its axes, as columns, unless they are its own coordinates
    curvature: Floats
    slope: Floats  # where the earlier blocks are zero...
    coupling: Any  # ...and how it falls with them
    transposed: Any

    def along(self, vector: Floats) -> Floats:
        return vector if self.turn is None else vector @ self.turn

    def back(self, vector: Floats) -> Floats:
        return vector if self.turn is None else self.turn @ vector


class _Step(NamedTuple):
    """What the reverse sweep needs of one block."""

    slope: Floats
    precision: Floats
    turned: Floats  # ε along the axes
    standard: Floats  # ε


class Placed(NamedTuple):
    values: Floats  # of all blocks, in the layout's order
    log_density: float  # their prior's, with the Jacobian, up to a constant
    z: Floats
    root: Floats
    steps: list[_Step]


class Frame:
    """A `root` is the Cholesky factor of the blocks' covariance, in the layout's order."""

    def __init__(self, layout: Layout, quadratic: Quadratic, spreads: Floats) -> None:
        """Later blocks are integrated out at these `spreads`."""
        self._layout = layout
        self._axes: list[_Axes] = []
        matrix, slope = quadratic.information, quadratic.slope
        for b, own in reversed(list(enumerate(layout.slices))):
            before = slice(0, own.start)
            if b >= layout.first_large:
                turn, curvature, coupling, pull = (
                    None,
                    matrix.diagonal()[own],
                    matrix[own, before],
                    slope[own],
                )
            else:
                matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
                curvature, turn = np.linalg.eigh(matrix[own, own])
                coupling, pull = turn.T @ matrix[own, before], slope[own] @ turn
            # Where the likelihood curves upwards it is ignored, which leaves the prior's own shape.
            usable = sparse.diags_array(1.0 * (curvature > 0))
            curvature, coupling, pull = usable @ curvature, usable @ coupling, usable @ pull
            self._axes.insert(0, _Axes(turn, curvature, pull, coupling, coupling.T))
            variance = sparse.diags_array(1 / (curvature + spreads[b] ** -2))
            matrix = matrix[before, before] - coupling.T @ (variance @ coupling)
            slope = slope[before] - coupling.T @ (variance @ pull)

    def place(self, z: Floats, root: Floats) -> Placed:
        values, log_density = np.empty_like(z), 0.0
        steps: list[_Step] = []
        for b, (own, axes) in enumerate(zip(self._layout.slices, self._axes, strict=True)):
            mean, slope, precision = self._law(b, values, [step.standard for step in steps], root)
            turned = root[b, b] * slope / precision + z[own] / np.sqrt(precision)
            steps.append(_Step(slope, precision, turned, axes.back(turned)))
            values[own] = mean + root[b, b] * steps[b].standard
            log_density -= (turned @ turned + np.log(precision).sum()) / 2
        return Placed(values, log_density, z, root, steps)

    def residuals(self, values: Floats, root: Floats) -> Floats:
        """The z that `place` turns into these values."""
        z = np.empty_like(values)
        standards: list[Floats] = []
        for b, (own, axes) in enumerate(zip(self._layout.slices, self._axes, strict=True)):
            mean, slope, precision = self._law(b, values, standards, root)
            standards.append((values[own] - mean) / root[b, b])
            z[own] = (axes.along(standards[b]) - root[b, b] * slope / precision) * np.sqrt(precision)
        return z

    def pull_back(self, placed: Placed, by_value: Floats) -> tuple[Floats, Floats]:
        """The gradients by z and by the root of f(values) + `placed.log_density`, from that of f."""
        by_value, by_z, by_root = by_value.copy(), np.empty_like(placed.z), np.zeros_like(placed.root)
        by_standard: list[Any] = [0.0] * len(placed.steps)
        for b in reversed(range(len(placed.steps))):
            own, axes, spread = self._layout.slices[b], self._axes[b], placed.root[b, b]
            slope, precision, turned, standard = placed.steps[b]
            by_turned = axes.along(spread * by_value[own] + by_standard[b]) - turned
            by_z[own] = by_turned / np.sqrt(precision)
            by_slope, shrinking = spread * by_turned / precision, spread * axes.curvature / precision
            by_root[b, b] = (
                by_value[own] @ standard
                + by_turned @ (slope * (2 - precision) / precision**2)
                - shrinking @ (by_z[own] * placed.z[own] + 1)
            )
            if own.start:
                by_value[: own.start] -= axes.transposed @ by_slope
            if self._layout.correlated_with[b]:
                by_mean = by_value[own] - axes.back(axes.curvature * by_slope)
                for a in self._layout.correlated_with[b]:
                    by_root[b, a] = by_mean @ placed.steps[a].standard
                    by_standard[a] = by_standard[a] + placed.root[b, a] * by_mean
        return by_z, by_root

    def _law(
        self, b: int, values: Floats, standards: list[Floats], root: Floats
    ) -> tuple[Any, Floats, Floats]:
        """Given the earlier blocks: a block's prior mean, the slope there, and the precision of its ε."""
        axes, start = self._axes[b], self._layout.slices[b].start
        mean: Any = 0.0
        slope = axes.slope - axes.coupling @ values[:start] if start else axes.slope
        if self._layout.correlated_with[b]:
            mean = sum(root[b, a] * standards[a] for a in self._layout.correlated_with[b])
            slope = slope - axes.curvature * axes.along(mean)
        return mean, slope, 1 + root[b, b] ** 2 * axes.curvature
