"""Find where rates jump, when all that can be done with them is to evaluate them."""

from collections.abc import Callable

import numpy as np

from msestimate.arrays import Floats

_SMALLEST = 1e-7  # a jump below this share of the rate is left to the step control
_BISECTIONS = 36


def find_jumps(rates_at: Callable[[Floats], Floats], begin: float, end: float, cells: int) -> Floats:
    """The times of the jumps between `begin` and `end`. `rates_at` gives an array by time and rate.

    A cell whose change is out of line with its neighbours' is bisected. A jump keeps its size as the
    cell shrinks, and a bend does not. A pulse that fits inside one cell can be missed.
    """
    grid = np.linspace(begin, end, cells + 1)
    # The rates need not exist at the very ends, such as the first age that a table lacks.
    grid[[0, -1]] += np.array([1e-9, -1e-9]) * (end - begin)
    rates = rates_at(grid)
    change = np.diff(rates, axis=0)
    around = np.pad(change, ((1, 1), (0, 0)), mode="reflect", reflect_type="odd")
    odd = np.abs(change - (around[:-2] + around[2:]) / 2) > _SMALLEST * np.maximum(rates[:-1], rates[1:])
    # An end cell has one neighbour, and shows its jump only by putting that neighbour out of line.
    odd[[0, -1]] |= odd[[1, -2]]
    cell, which = np.nonzero(odd & (change != 0))
    if not len(cell):
        return np.empty(0)
    around = np.pad(change, ((1, 1), (0, 0)), mode="reflect")
    around[[0, -1]] = change[[2, -3]]
    trend = np.median([around[cell + offset, which] for offset in range(3)], axis=0)
    low, high, before, after = grid[cell], grid[cell + 1], rates[cell, which], rates[cell + 1, which]
    for _ in range(_BISECTIONS):
        middle, trend = (low + high) / 2, trend / 2
        times, place = np.unique(middle, return_inverse=True)
        between = rates_at(times)[place, which]
        early = np.abs(between - before - trend) > np.abs(after - between - trend)
        low, before = np.where(early, low, middle), np.where(early, before, between)
        high, after = np.where(early, middle, high), np.where(early, between, after)
    return np.unique(high[np.abs(after - before) > _SMALLEST * np.maximum(before, after)])
