"""The time grid: a life's future, cut into pieces with constant rates and a constant force of interest."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.process.intensities import Intensities, capped, years_of
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError
from msestimate.markov.uniformization import magnus
from msestimate.markov.uniformization.occupancy import march

_FASTEST = 1e100  # a year: instantaneous for any purpose, and far from overflow
_BLOCK = 2**20  # rates held in memory at once


@dataclass(frozen=True)
class Mesh:
    """Steps between increasing `times`. Where rates change smoothly, a step is two pieces (see `magnus`)."""

    intensities: Intensities
    discounting: Discounting
    times: Floats
    endless: bool = False  # whether the future goes on after the last time, with the rates held

    @cached_property
    def edges(self) -> Floats:
        """The times between pieces."""
        return self.halved().times if self.intensities.smooth else self.times

    @cached_property
    def lengths(self) -> Floats:
        return np.diff(self.edges)

    @cached_property
    def forces(self) -> Floats:
        return self.discounting.force(self.edges[:-1])

    @property
    def last_force(self) -> float:
        return float(self.discounting.force(self.times[-1:])[0])

    def halved(self) -> "Mesh":
        return replace(self, times=magnus.subdivide(self.times, np.full(len(self.times) - 1, 2)))

    def split(self, parts: Floats) -> Self:
        """With step i cut into `parts[i]` equal steps, as far as floating point can tell them apart."""
        return replace(self, times=np.unique(magnus.subdivide(self.times, parts)))

    def rates(self, columns: Ints) -> Floats:
        """By piece, transition and column."""
        if self.intensities.smooth:
            at_nodes = rates_at(self.intensities, magnus.nodes(self.times), columns)
            return magnus.scaled_halves(at_nodes, np.ones(len(at_nodes)))
        return rates_at(self.intensities, self.times[:-1] + self.lengths / 2, columns)

    def last_rates(self, columns: Ints) -> Floats:
        """The rates after the last time, by transition and column."""
        # A year later, so that rounding in age + time cannot land before a jump at the last time.
        return rates_at(self.intensities, self.times[-1:] + 1, columns)[0]

    def march(self, rates: Floats, start: Floats) -> tuple[Floats, Floats]:
        """Discounted probabilities at each edge, and discounted years in each piece, by state and column."""
        graph = self.intensities.graph
        start = np.broadcast_to(start.reshape(len(start), -1), (len(start), rates.shape[-1]))
        forces, lengths = self.forces[:, None, None], self.lengths[:, None]
        ends, years = march(graph.origin, graph.destination, rates, forces, lengths, start)
        return np.concatenate([start[None], ends]), years

    def blocks(self) -> Iterator[Ints]:
        """All the columns, a few at a time."""
        columns = self.intensities.ensemble.columns
        width = 32 * max(1, _BLOCK // (32 * len(self.edges) * len(self.intensities.graph.pairs)))
        return (np.arange(first, min(first + width, columns)) for first in range(0, columns, width))


def rates_at(intensities: Intensities, times: Floats, columns: Ints) -> Floats:
    """By time, transition and column. If the rates have durations, the times are points."""
    if not len(times):
        return np.empty((0, len(intensities.graph.pairs), len(columns)))
    if times.ndim > 1 and not intensities.durations:
        times = years_of(times)
    rates = intensities.at(capped(times, intensities.constant_from + 1), columns)
    if not rates.min() >= 0:
        time, transition, column = np.argwhere(~(rates >= 0))[0]
        raise ModelError(
            f"A rate must be a number that is not negative, but {intensities.graph.transitions[transition]} "
            f"is {rates[time, transition, column]:g} after {years_of(times)[time]:g} years. Define it for "
            "every age that can be reached, or set a horizon or a term."
        )
    return np.minimum(rates, _FASTEST) if rates.max() > _FASTEST else rates


def probes_of(ensemble: Ensemble, most: int) -> Ints:
    """The pilot sample for planning the work: at most so many columns, then one for each averaged model."""
    samples = spread_over(np.arange(ensemble.columns), most)
    return np.append(samples, np.array(ensemble.delegates, dtype=np.int64))


def spread_over(columns: Ints, most: int) -> Ints:
    """At most so many of the columns, evenly spaced from the first."""
    return columns[np.linspace(0, len(columns) - 1, min(most, len(columns))).astype(np.int64)]
