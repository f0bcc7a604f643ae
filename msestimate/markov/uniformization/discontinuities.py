"""Find the discontinuities of rates that are given only as a function to evaluate."""

from collections.abc import Callable

import numpy as np

from msestimate.core.arrays import Floats, Ints

_SMALLEST = 1e-7  # a jump below this share of the rate is left to the step control
_BISECTIONS = 36
_CELLS_A_STEP = 4
_DEGREE, _SMOOTH = 8, 1e-9  # of a polynomial, and the relative misfit at which it follows a rate
_CORNER = 2e-4  # years: a rate that no polynomial follows for so long has a corner
_PARTS, _MOST_CELLS = 4, 50_000


def find_breaks(rates_at: Callable[[Floats], Floats], begin: float, end: float, cells: int) -> Floats:
    """Times from `begin` to `end` at which a step should end. `rates_at` gives an array by time and rate.

    They are the jumps, and close points wherever a rate bends so sharply that a long step could miss the
    bend. Both show as a cell whose change is out of line with its neighbours'. A pulse that fits
    inside one cell can be missed.
    """
    even = np.linspace(begin, end, cells + 1)
    # The rates need not exist at the very ends, such as the first age that a table lacks.
    grid = np.clip(even, begin + 1e-9 * (end - begin), end - 1e-9 * (end - begin))
    rates = rates_at(grid)
    change = np.diff(rates, axis=0)
    irregular = np.abs(np.diff(change, 2, axis=0)) > 2 * _SMALLEST * np.maximum(rates[1:-2], rates[2:-1])
    # An end cell has one neighbour, and shows its jump only by putting that neighbour out of line.
    cell, which = np.nonzero(np.pad(irregular, ((1, 1), (0, 0)), mode="edge") & (change != 0))
    if not len(cell):
        return np.empty(0)
    around = np.concatenate([change[2:3], change, change[-3:-2]])
    trend = np.median([around[cell + offset, which] for offset in range(3)], axis=0)
    jumps = _bisected(rates_at, which, grid[[cell, cell + 1]], rates[[cell, cell + 1], which], trend)
    group = cell // _CELLS_A_STEP * _CELLS_A_STEP
    return np.union1d(jumps, even[np.append(group, np.minimum(group + _CELLS_A_STEP, cells))])


def jumps_at(rates_at: Callable[[Floats], Floats], time: float) -> bool:
    before, after = rates_at(time * np.array([1 - 2e-9, 1 + 2e-9]))
    return bool(np.any(np.abs(after - before) > _SMALLEST * np.maximum(before, after)))


def _bisected(
    rates_at: Callable[[Floats], Floats], which: Ints, times: Floats, rates: Floats, trend: Floats
) -> Floats:
    """The jumps within cells, given the times and rates at both ends and the change a smooth rate would make.

    A jump keeps its size as its cell shrinks, and a bend does not.
    """
    (low, high), (before, after) = times, rates
    for _ in range(_BISECTIONS):
        middle, trend = (low + high) / 2, trend / 2
        distinct, place = np.unique(middle, return_inverse=True)
        between = rates_at(distinct)[place, which]
        early = np.abs(between - before - trend) > np.abs(after - between - trend)
        low, before = np.where(early, low, middle), np.where(early, before, between)
        high, after = np.where(early, middle, high), np.where(early, between, after)
    return high[np.abs(after - before) > _SMALLEST * np.maximum(before, after)]


def find_corners(rates_at: Callable[[Floats], Floats], edges: Floats) -> Floats:
    """The jumps and kinks, and no other points, within the cells between `edges`.

    A cell is divided until a polynomial follows the rates in it, which at a corner takes a very short cell.
    """
    nodes = np.cos(np.linspace(0, np.pi, _DEGREE + 1))
    highest_terms = np.linalg.inv(np.polynomial.chebyshev.chebvander(nodes, _DEGREE))[-2:]
    low, high, found = edges[:-1], edges[1:], [np.empty(0)]
    while 0 < len(low) <= _MOST_CELLS:
        middle, half = (low + high) / 2, (high - low) / 2
        # Neighbours share their very ends, so that no jump can hide between them.
        times = np.outer(low, (1 - nodes) / 2) + np.outer(high, (1 + nodes) / 2)
        rates = rates_at(times.ravel()).reshape(*times.shape, -1)
        misfit = np.abs(highest_terms @ rates).max(axis=1)
        rough = (misfit > _SMOOTH * np.abs(rates).max(axis=1) + 1e-200).any(axis=1)
        found.append(middle[rough & (half < _CORNER * np.minimum(high, 1))])
        rough &= half > 1e-12 * np.maximum(high, 1)
        parts = np.linspace(low[rough], high[rough], _PARTS + 1)
        low, high = parts[:-1].ravel(), parts[1:].ravel()
    # Of the points that close in on one corner, the last is the nearest.
    points = np.concatenate(found[::-1])
    order = np.argsort(points)
    gaps = np.diff(points[order], prepend=-np.inf)
    firsts = np.flatnonzero(gaps > 4 * _CORNER * np.minimum(points[order], 1))
    return np.asarray(points[np.minimum.reduceat(order, firsts)].round(10))
