"""Tabulate the distribution of a present value in discrete time, for one draw."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.distributions.discounted_sum import accumulate
from msestimate.markov.distributions.histograms import SAME, Histogram, histogram_of

_REACH = 1e7  # the grid ends at no more than so many means, past which lies at most 1 in so many


@dataclass(frozen=True)
class Resolution:
    cells: int  # of the grid
    lightest: float  # the mass of an atom that is followed exactly
    atoms: int  # kept in the end
    negligible: float  # the share of the mean that is left when the steps stop


class PaidChain(NamedTuple):
    """One risk class under one draw: the arguments of `accumulate` for a chain and its payments."""

    start: Floats
    at_start: Floats
    factors: Floats
    matrix_of: Ints
    rows: Ints
    destination: Ints
    probabilities: Floats
    lumps: Floats
    table_of: Ints
    amounts: Floats
    shares: Floats
    settled: Flags

    @property
    def most(self) -> float:
        """A bound on the present value."""
        return float(self.at_start.max() + self.factors.sum() * (self.amounts.max() + self.lumps.max()))


def lumped(chain: PaidChain, active: Floats) -> PaidChain:
    """If all states pay the same, only survival matters, and two states will do. That keeps atoms whole.

    `active` is the mass that is not settled at the start of each step.
    """
    amounts, shares = chain.amounts[:, ~chain.settled], chain.shares[:, ~chain.settled]
    differ = (amounts != amounts[:, :1]).any() or (shares != shares[:, :1]).any()
    if amounts.shape[1] < 2 or differ or chain.lumps.any() or chain.at_start.any():
        return chain
    steps, staying = len(active), np.minimum(np.append(active[1:], 0.0) / np.maximum(active, 1e-300), 1.0)
    return chain._replace(
        start=np.array([chain.start[~chain.settled].sum(), chain.start[chain.settled].sum()]),
        at_start=np.zeros(2),
        matrix_of=np.arange(steps),
        rows=3 * np.arange(steps)[:, None] + np.array([0, 2, 3]),
        destination=np.tile([0, 1, 1], steps),
        probabilities=np.column_stack([staying, 1 - staying, np.ones(steps)]).ravel(),
        lumps=np.zeros(3 * steps),
        amounts=np.stack([amounts[:, 0], 0 * amounts[:, 0]], axis=1),
        shares=np.stack([shares[:, 0], shares[:, 0]], axis=1),
        settled=np.array([False, True]),
    )


def tabulated(
    chains: Sequence[PaidChain], mean: float, nothing: float, resolution: Resolution
) -> tuple[Histogram, float]:
    """The distribution, and the part of the mean that it reaches. Its error is judged on half the grid.

    `nothing` is the probability that nothing is ever paid.
    """
    most, span = max(chain.most for chain in chains), _span(chains)
    if most <= 8 * resolution.cells * span:
        # Every sum falls on a point of the grid, so the grid is exact.
        grid = span * np.arange(round(most / span) + 2)
        gridded, _, masses, _ = _accumulated(chains, grid, nothing, replace(resolution, lightest=2.0))
        gridded[0] += masses[0]
        empty, used = np.zeros(2), gridded > 1e-15
        return histogram_of(grid[:2], empty, empty, grid[used], gridded[used]), float(gridded @ grid)
    scale = mean / max(1 - nothing, 1e-12)
    # Points are evenly spaced below the mean of those who pay, and by equal ratios far above it.
    grid = scale * np.expm1(np.linspace(0, math.log1p(min(most / scale, _REACH)), resolution.cells + 1))
    gridded, values, masses, merged = _accumulated(chains, grid, nothing, resolution)
    coarse = _accumulated(chains, grid[::2].copy(), nothing, resolution)[0]
    edges, below = _cells(grid, gridded)
    gap = np.abs(below - np.interp(edges, *_cells(grid[::2], coarse)))
    # The gap passes through zero here and there, and cannot show the steps of the atoms that were merged.
    gap = np.maximum(gap, np.maximum(np.roll(gap, 2), np.roll(gap, -2)))
    cdf = below + np.cumsum(masses)[np.searchsorted(values, edges, side="right") - 1]
    # Half the points give four times the error.
    error = gap / 3 + np.minimum(np.append(gridded, 0.0), merged) * np.abs(cdf * (1 - cdf))
    return histogram_of(edges, below, error, values, masses), gridded @ grid + values @ masses


def _span(chains: Sequence[PaidChain]) -> float:
    """An amount of which every undiscounted payment is a multiple, or else zero."""
    if any((chain.factors != 1).any() for chain in chains):
        return 0.0
    units = 1e4 * np.concatenate(
        [part.ravel() for one in chains for part in (one.amounts, one.lumps, one.at_start)]
    )
    whole = np.rint(units)
    if units.max() > 1e15 or not np.allclose(units, whole, 1e-13, 0):
        return 0.0
    return float(np.gcd.reduce(whole.astype(np.int64)) / 1e4)


def _accumulated(
    chains: Sequence[PaidChain], grid: Floats, nothing: float, resolution: Resolution
) -> tuple[Floats, Floats, Floats, float]:
    """The mass on the grid, the atoms, and the mass of the heaviest atom that may have gone onto the grid."""
    found = [accumulate(*chain, grid, resolution.lightest) for chain in chains]
    gridded = np.sum([part[0] for part in found], axis=0)
    values, masses = (np.concatenate([part[i] for part in found]) for i in (1, 2))
    order = np.argsort(values)
    values, masses = values[order], masses[order]
    opens = np.flatnonzero(np.diff(values, prepend=-1.0) > SAME / 10 * values)
    values, masses = values[opens], np.add.reduceat(masses, opens)
    # The first atom is at zero. Those who are first paid after the steps followed get next to nothing.
    gridded[0], masses[0] = gridded[0] + max(masses[0] - nothing, 0.0), min(masses[0], nothing)
    light = 1 + np.argsort(masses[1:])[: -resolution.atoms]
    low = np.minimum(np.searchsorted(grid, values[light], side="right"), len(grid) - 1) - 1
    upper = masses[light] * np.minimum((values[light] - grid[low]) / (grid[low + 1] - grid[low]), 1.0)
    gridded += np.bincount(np.append(low, low + 1), np.append(masses[light] - upper, upper), len(grid))
    merged = masses[light].max(initial=resolution.lightest)
    return gridded, np.delete(values, light), np.delete(masses, light), merged


def _cells(grid: Floats, gridded: Floats) -> tuple[Floats, Floats]:
    """Edges halfway between the points, and the mass below each."""
    return np.concatenate([[0.0], (grid[1:] + grid[:-1]) / 2, grid[-1:]]), np.append(0.0, np.cumsum(gridded))
