"""The exact mean and variance of a sum of discounted yearly costs.

With P(t) the matrix of year t, p(t) the chance of each state, v(t) the discount factor, c₁ and c₂ the first
two moments of a year's cost, and z(t) = E[the sum before year t; state]:

    E[S] = Σ v p·c₁        E[S²] = Σ (v² p·c₂ + 2v z·c₁)        z(t + 1) = (z + v p c₁) P

Once P and the yearly factor v stop changing, the rest is summed by (I − vP)⁻¹ and (I − v²P)⁻¹.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.discrete_time.transition_matrices import StepMatrices
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.uniformization.resolvent import product, years_for_ever
from msestimate.markov.uniformization.sparse_transition_matrix import Step

_BLOCK = 2**23  # entries of matrices held in memory at once


@dataclass(frozen=True)
class CostTable:
    """A year in a state costs one of some amounts. By column, kind and amount; one column may serve all."""

    amounts: Floats
    chances: Floats
    kind: Ints  # by state. States with the same costs share a kind

    @cached_property
    def paying(self) -> Flags:
        return np.asarray(np.any((self.amounts > 0).any(axis=0) & (self.chances > 0).any(axis=0), axis=1))[
            self.kind
        ]

    def of(self, columns: Ints) -> tuple[Floats, Floats]:
        """By column, state and amount."""
        amounts, chances = self._by_kind(columns)
        return amounts[:, self.kind], chances[:, self.kind]

    def moment(self, order: int, columns: Ints) -> Floats:
        """By column and state."""
        amounts, chances = self._by_kind(columns)
        return (chances * amounts**order).sum(axis=2)[:, self.kind]

    def _by_kind(self, columns: Ints) -> tuple[Floats, Floats]:
        return self.amounts[columns % len(self.amounts)], self.chances[columns % len(self.chances)]


@dataclass(frozen=True)
class Sums:
    """For a block of columns, which come first."""

    years: Floats  # discounted years begun, by part (within the data, then beyond) and state
    square: Floats  # E[S²]


class Years:
    """One kind of person, seen at the start of each year. Raises `NeverEndsError` as `plan` does."""

    def __init__(
        self, risk_class: RiskClass, table: CostTable, discounting: Discounting, term: float
    ) -> None:
        self.risk_class, self.table, self.discounting, self.term = risk_class, table, discounting, term
        self._graph, self._squares_end = risk_class.intensities.graph, True
        try:
            self._steps = StepMatrices(
                risk_class, 1, end=term, discounting=discounting.for_squares(), counted=table.paying
            )
        except NeverEndsError:
            self._squares_end = False
            self._steps = StepMatrices(risk_class, 1, end=term, discounting=discounting, counted=table.paying)
        self._count = int(min(self._steps.steady_from + 1, term))

    @property
    def block(self) -> int:
        """How many columns to take at once."""
        return max(1, _BLOCK // (min(self._count, self._steps.distinct) * int(self._graph.reachable.sum())))

    def matrices(self, columns: Ints) -> list[Step]:
        """By year. The last holds from then on."""
        return self._steps.each(range(self._count), columns)

    def start(self, columns: Ints) -> Floats:
        """By column and state."""
        return start_in(self.risk_class.start, columns).T

    def chances(self, matrices: Sequence[Step], columns: Ints) -> Iterator[Floats]:
        """For each year of the term, by column and state."""
        mass, year = self.start(columns), 0
        while year < self.term:
            yield mass
            mass, year = moved(mass, matrices, year), year + 1

    def sums(self, matrices: Sequence[Step], columns: Ints) -> Sums:
        first, second = self.table.moment(1, columns), self.table.moment(2, columns)
        begin, end = self.risk_class.intensities.observed or (0.0, math.inf)
        changes = [self._steps.steady_from, self.discounting.starts[-1], begin, end if end < math.inf else 0]
        followed = math.ceil(max(changes) if math.isinf(self.term) else self.term)
        factors = self.discounting.factor(np.arange(followed + 1.0))
        mass, carried = self.start(columns), np.zeros(first.shape)
        years, square = np.zeros((len(columns), 2, first.shape[1])), np.zeros(len(columns))
        with np.errstate(over="ignore", invalid="ignore"):
            for year, factor in enumerate(factors[:-1]):
                worth = product(mass, factor)
                years[:, int(not begin <= year <= end)] += worth
                square += product(product(worth, second) + 2 * product(carried, first), factor).sum(axis=1)
                carried, mass = (
                    moved(carried + product(worth, first), matrices, year),
                    moved(mass, matrices, year),
                )
            if math.isinf(self.term):
                rest, more = self._for_ever(matrices[-1], product(mass, factors[-1]), carried, first, second)
                years[:, int(end < math.inf)] += rest
                square += product(more, factors[-1])
        return Sums(years, square if self._squares_end else np.full(len(columns), np.inf))

    def _for_ever(
        self, matrix: Step, worth: Floats, carried: Floats, first: Floats, second: Floats
    ) -> tuple[Floats, Floats]:
        """The discounted years to come, and their part of E[S²] over the present discount factor."""
        v, (origin, destination, moves) = math.exp(-self.discounting.forces[-1]), matrix.moves()
        graph = Graph(self._graph.states, tuple(zip(origin.tolist(), destination.tolist(), strict=True)))

        def summed(start: Floats, factor: float) -> Floats:
            # I − uP is u(δI − Q), for the generator Q = P − I and the force δ = 1/u − 1.
            return years_for_ever(graph, moves, 1 / factor - 1, start.T).T / factor

        twice = summed(worth, v * v)
        later = summed(carried + v * matrix.moved(product(twice, first)), v)
        return summed(worth, v), (product(twice, second) + 2 * product(later, first)).sum(axis=1)


def moved(mass: Floats, matrices: Sequence[Step], year: int) -> Floats:
    """Rows by column, a year later."""
    return matrices[min(year, len(matrices) - 1)].moved(mass)
