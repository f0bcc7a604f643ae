"""Adaptive sparse-grid interpolation in several variables, from few values of a costly function.

Along each axis the nodes are Leja points among the values that occur, so one can be added at a time and an
axis with few values is soon exact. The degrees grow where the last change was largest (Chkifa, Cohen and
Schwab, 2014), so a variable with little effect costs few nodes.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Floats, Ints

_HIGHEST_DEGREE = 22
_MOST_NODES = 400


class NotSmoothError(Exception):
    """The function is not smooth enough along an axis."""

    def __init__(self, axis: int) -> None:
        self.axis = axis


@dataclass(frozen=True)
class SparseGrid:
    axes: list[Floats]  # the Leja points of each
    degrees: Ints  # by node and axis. With any row, it has all the rows below.

    @property
    def nodes(self) -> Floats:
        return np.column_stack([axis[own] for axis, own in zip(self.axes, self.degrees.T, strict=True)])

    def basis(self, points: Floats) -> Floats:
        """Newton's polynomials, by point and node."""
        basis = np.ones((len(points), len(self.degrees)))
        for axis, values, degrees in zip(self.axes, points.T, self.degrees.T, strict=True):
            for degree in np.unique(degrees[degrees > 0]):
                factors = (values[:, None] - axis[:degree]) / (axis[degree] - axis[:degree])
                basis[:, degrees == degree] *= factors.prod(axis=1)[:, None]
        return basis

    def weights(self, points: Floats) -> Floats:
        """The weight of each node's value, by point and node."""
        return np.asarray(self.basis(points) @ np.linalg.inv(self.basis(self.nodes)))


def fitted_grid(
    points: Floats,
    test_points: Ints,
    values_at: Callable[[Floats], Floats],
    error_of: Callable[[Floats, Floats], float],
    tolerance: float,
) -> SparseGrid:
    """A grid for `points`, which are by point and axis. Raises `NotSmoothError` if none is good enough.

    The error is estimated at the `test_points` among them. Each has a function of its own, and `values_at`
    gives them all at one node, by test point and two more axes. `error_of` measures absolute changes against
    the values that they are changes to.
    """
    axes = [_leja(values) for values in points.T]
    surpluses: dict[tuple[int, ...], Floats] = {}
    changes: dict[tuple[int, ...], Floats] = {}  # at the test points, from the nodes not yet taken
    taken: list[tuple[int, ...]] = []

    def add(degrees: tuple[int, ...]) -> Floats:
        grid = SparseGrid(axes, np.array([*surpluses, degrees]))
        known = grid.basis(grid.nodes[-1:])[0]
        before = sum(share * one for share, one in zip(known, surpluses.values(), strict=False) if share)
        surpluses[degrees] = values_at(grid.nodes[-1]) - before
        own = SparseGrid(axes, np.array([degrees])).basis(points[test_points])
        changes[degrees] = surpluses[degrees] * own[..., None]
        return changes[degrees]

    with np.errstate(invalid="ignore", over="ignore"):
        values = add((0,) * len(axes))
        while changes and (
            not taken or error_of(np.abs([*changes.values()]).sum(axis=0), values) > tolerance
        ):
            chosen = max(changes, key=lambda degrees: error_of(np.abs(changes[degrees]), values))
            taken.append(chosen)
            del changes[chosen]
            if max(chosen) >= _HIGHEST_DEGREE or len(surpluses) > _MOST_NODES:
                raise NotSmoothError(int(np.max(taken, axis=0).argmax()))
            for degrees in _above(chosen, taken, axes):
                values = values + add(degrees)
    return SparseGrid(axes, np.array(taken))


def _above(
    chosen: tuple[int, ...], taken: list[tuple[int, ...]], axes: list[Floats]
) -> list[tuple[int, ...]]:
    """The degrees one higher than `chosen`, of which all that are one lower have been taken."""
    steps = np.eye(len(axes), dtype=np.int64)
    return [
        tuple(higher.tolist())
        for higher, axis, degree in zip(chosen + steps, axes, chosen, strict=True)
        if degree + 1 < len(axis)
        and all(tuple(low.tolist()) in taken for low in (higher - steps)[higher > 0])
    ]


def _leja(values: Floats) -> Floats:
    """From the middle, each next value is the one with the largest product of distances to those before."""
    values = np.unique(values)
    chosen = [values[np.abs(values - (values[0] + values[-1]) / 2).argmin()]]
    distances = np.ones(len(values))
    while len(chosen) < min(len(values), _HIGHEST_DEGREE + 2):
        distances *= np.abs(values - chosen[-1]) / distances.max()
        chosen.append(values[distances.argmax()])
    return np.array(chosen)
