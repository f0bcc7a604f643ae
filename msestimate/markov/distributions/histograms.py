"""Many distributions as fine histograms, in which an atom is a bin of no width.

A bin runs from the least to the greatest value that fell in it, so a gap in the support stays a gap.
Within a bin the mass is spread evenly.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.compiler.jit import kernel

SAME = 1e-10  # values this close, relative to their size, differ only by rounding
_MOST_ATOMS, _MOST_GAPS = 768, 32
_WIDEST = 0.02  # of a bin, relative to its values
_UNEVEN = 1e-3  # the error that a bin may add to the cdf F, over √(F(1 − F))
_LEVELS = np.union1d(np.linspace(0, 1, 257), 1 / (1 + np.exp(np.linspace(-12, 12, 193))))


def bin_edges(ordered: Floats, weights: Floats) -> Ints:
    """Where bins begin among increasing values, followed by the number of values."""
    with np.errstate(invalid="ignore"):
        gaps = np.diff(ordered) / np.maximum(np.abs(ordered[1:]), np.abs(ordered[:-1]))
    differs = (ordered[1:] != ordered[:-1]) & ~(gaps <= SAME)
    runs = np.concatenate([[0], np.flatnonzero(differs) + 1, [len(ordered)]])
    below = np.append(0.0, np.cumsum(weights))[runs]
    values = ordered[runs[:-1]]
    repeated = np.flatnonzero(np.diff(runs) > 1)
    atoms = repeated[_largest(np.diff(below)[repeated], _MOST_ATOMS)]
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    geometric = size * (1 - _WIDEST) ** np.arange(256)
    cuts: list[Any] = [
        [0, len(values), np.searchsorted(values, -np.inf, side="right"), np.searchsorted(values, np.inf)],
        atoms,
        atoms + 1,
        _largest(np.nan_to_num(gaps[runs[1:-1] - 1]), _MOST_GAPS) + 1,
        np.searchsorted(below, _LEVELS[:-1] * below[-1]),
        np.searchsorted(values, np.append(geometric, -geometric)),
    ]
    begins = np.zeros(len(values) + 1, dtype=bool)
    begins[np.concatenate(cuts)] = True
    _split_uneven(values, below / below[-1], runs, begins)
    return runs[begins]


@kernel
def _split_uneven(values: Floats, below: Floats, runs: Ints, begins: Flags) -> None:
    """Mark where more bins begin, until the mass within each is spread evenly but for noise.

    Instalments leave clusters of values, which a bin that is chosen by its mass alone would smear.
    """
    first = 0
    while first < len(values):
        end = first + 1
        while not begins[end]:
            end += 1
        mass, width, middle = (
            below[end] - below[first],
            values[end - 1] - values[first],
            below[first] / 2 + below[end] / 2,
        )
        noise = 2 * mass / math.sqrt(runs[end] - runs[first])
        worst, cut = max(noise, _UNEVEN * math.sqrt(middle * (1 - middle))), first
        for i in range(first + 1, end):
            # Between two neighbouring values the cdf is flat, while that of a uniform bin rises.
            for value in (values[i - 1], values[i]):
                gap = abs(below[i] - below[first] - mass * (value - values[first]) / width)
                if gap > worst:
                    worst, cut = gap, i
        begins[cut] = True
        first = end if cut == first else first


def _largest(values: Floats, most: int) -> Ints:
    return np.arange(len(values)) if len(values) <= most else np.argpartition(values, -most)[-most:]


@dataclass(frozen=True)
class Histogram:
    """One distribution. `below` is the mass under each bin and then 1; `error` is its standard error.

    The values are `scale` times those in `lower` and `upper`, so that many histograms can share their bins.
    """

    lower: Floats
    upper: Floats
    below: Floats
    error: Floats
    scale: float = 1.0

    @classmethod
    def at(cls, value: float) -> "Histogram":
        """All the mass at one value."""
        return cls(np.array([value]), np.array([value]), np.array([0.0, 1.0]), np.zeros(2))


def histogram_of(edges: Floats, below: Floats, error: Floats, values: Floats, masses: Floats) -> Histogram:
    """From the continuous mass below each edge and its error, and atoms at increasing values."""
    changes = np.flatnonzero(np.diff(below) > 1e-15)
    used = slice(changes[0], changes[-1] + 2) if len(changes) else slice(0)
    points = np.sort(np.concatenate([edges[used], values, values]))
    jumps = np.zeros(len(points))
    jumps[np.searchsorted(points, values, side="right") - 1] = masses
    cdf = np.interp(points, edges, below) + np.cumsum(jumps)
    cdf = (cdf - cdf[0]) / (cdf[-1] - cdf[0])
    return Histogram(points[:-1], points[1:], cdf, np.interp(points, edges, error).astype(np.float32))


class Histograms:
    """A histogram for each column, all read at once."""

    def __init__(self, histograms: Sequence[Histogram]) -> None:
        # Columns that were read off the same paths have the same bins, which are stored once.
        shared = {id(one.lower): one for one in histograms}
        rows = {key: row for row, key in enumerate(shared)}
        bins = max(len(one.lower) for one in shared.values())
        self._grid = np.array([rows[id(one.lower)] for one in histograms])
        self._lower = _padded([np.append(one.lower, one.upper[-1]) for one in shared.values()], bins + 1)
        self._upper = _padded([one.upper for one in shared.values()], bins + 1)
        self._below = _padded([one.below for one in histograms], bins + 2)
        self._error = _padded([one.error for one in histograms], bins + 2)
        self._columns, self._scale = np.arange(len(histograms)), np.array([one.scale for one in histograms])

    def cdf(self, x: Floats | float) -> tuple[Floats, Floats]:
        """The mass at or below x, and its standard error, by column."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            x = x / self._scale
            at = np.maximum(_count(self._lower, self._grid, x) - 1, 0)
            lower, upper = self._lower[self._grid, at], self._upper[self._grid, at]
            part = np.where(x >= upper, 1.0, np.where(x <= lower, 0.0, (x - lower) / (upper - lower)))
        below, error = (
            (1 - part) * table[self._columns, at] + part * table[self._columns, at + 1]
            for table in (self._below, self._error)
        )
        return below, error

    def quantile(self, p: Floats | float) -> Floats:
        """The least value with at least the mass p at or below it, by column."""
        p = np.clip(p, 1e-13, 1 - 1e-13)
        at = _count(self._below, self._columns, p - 1e-14) - 1
        begin, end = self._below[self._columns, at], self._below[self._columns, at + 1]
        lower, upper = self._lower[self._grid, at], self._upper[self._grid, at]
        with np.errstate(invalid="ignore"):
            inside = lower + np.minimum((p - begin) / (end - begin), 1) * (upper - lower)
        return np.where(_is_atom(lower, upper), upper, inside) * self._scale

    def error_at(self, p: float) -> Floats:
        """The standard error of the cdf where it passes p, by column."""
        at = _count(self._below, self._columns, p) - 1
        return np.maximum(self._error[self._columns, at], self._error[self._columns, at + 1])

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        """E[max(Y − x, 0)], and a bound on its standard error, by column."""
        x, results = x / self._scale, np.empty((2, len(self._columns)))
        for rows in np.array_split(self._columns, len(self._columns) // 256 + 1):
            lower, upper = self._lower[self._grid[rows]], self._upper[self._grid[rows]]
            mass, least = np.diff(self._below[rows]), x[rows, None]
            with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
                low, high = np.maximum(lower - least, 0), np.maximum(upper - least, 0)
                share = np.where(upper > lower, (high - low) / (upper - lower), 1.0)
                results[0, rows] = np.where(mass > 0, mass * share * (low + high) / 2, 0).sum(axis=1)
                # The excess is the area above the cdf, so its error is at most the area of the cdf's.
                results[1, rows] = (np.diff(high, prepend=0) * self._error[rows, :-1]).sum(axis=1)
        excess, error = np.where(np.isnan(results), np.inf, results) * self._scale
        return excess, error


def _is_atom(lower: Floats, upper: Floats) -> Floats:
    return np.isclose(lower, upper, rtol=SAME, atol=0)


def _padded(rows: Sequence[Floats], width: int) -> Floats:
    """The rows as one table, each filled up with its last entry."""
    table = np.empty((len(rows), width), dtype=rows[0].dtype)
    for target, row in zip(table, rows, strict=True):
        target[: len(row)], target[len(row) :] = row, row[-1]
    return table


def _count(table: Floats, rows: Ints, x: Floats | float) -> Ints:
    """How many entries of each of the increasing rows are at most x."""
    count, width = np.zeros(len(rows), dtype=np.int64), table.shape[1]
    for power in reversed(range(width.bit_length())):
        further = np.minimum(count + 2**power, width)
        count = np.where(table[rows, further - 1] <= x, further, count)
    return count
