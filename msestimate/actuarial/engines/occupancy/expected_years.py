"""Occupancy times (the expected years in each state) and expected numbers of transitions, for every draw."""

from dataclasses import dataclass

import numpy as np

from msestimate.actuarial.engines.time_grid.grid import Mesh
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats
from msestimate.markov.uniformization.resolvent import product, years_for_ever


@dataclass(frozen=True)
class Accrual:
    """Discounted expectations. The first axis has what accrues within the data, then what does beyond."""

    years: Floats  # by part, state and column
    transitions: Floats  # by part, transition and column


def accrue(grid: Mesh, start: Floats) -> Accrual:
    graph, beyond = grid.intensities.graph, _beyond_data(grid)
    parts = []
    for columns in grid.blocks():
        rates = grid.rates(columns)
        masses, years = grid.march(rates, start_in(start, columns))
        if grid.endless:
            last = grid.last_rates(columns)
            rest = years_for_ever(graph, last, grid.last_force, masses[-1])
            rates, years = np.concatenate([rates, last[None]]), np.concatenate([years, rest[None]])
        both = np.concatenate([years, product(years[:, graph.origin], rates)], axis=1)
        with np.errstate(over="ignore"):
            parts.append([both[~beyond].sum(axis=0), both[beyond].sum(axis=0)])
    return Accrual(*np.split(np.concatenate(parts, axis=-1), [len(graph.states)], axis=1))


def share_beyond(parts: Floats, intensities: Intensities) -> Floats | None:
    """The share that accrues beyond the data, at the MLE or else in the median draw."""
    if not intensities.rests_on_data:
        return None
    with np.errstate(invalid="ignore"):
        shares = np.abs(parts[1]) / np.abs(parts).sum(axis=0)
    shares = np.where(np.isfinite(shares), shares, parts[1] != 0)
    return shares[..., 0] if intensities.ensemble.has_mle else np.median(shares, axis=-1)


def _beyond_data(grid: Mesh) -> Flags:
    """Which pieces, and then whether the time after the last, lie outside the years observed."""
    begins = grid.edges if grid.endless else grid.edges[:-1]
    first, last = grid.intensities.observed or (0.0, np.inf)
    return (begins < first) | (begins >= last)
