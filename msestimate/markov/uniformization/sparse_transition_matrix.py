"""Sparse matrices of transition probabilities, which hold only the pairs of states that a step can join.

In a long chain a year's transitions reach only a few states ahead. Each row is then found on that
neighbourhood alone, so the work grows with the number of states and not with its square.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.sparse.csgraph import shortest_path
from scipy.special import pdtrc

from msestimate.core.arrays import Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.uniformization.occupancy import march

_SMALL = 24  # states, for which all rows are best marched at once
_NEGLECTED = 1e-15  # the probability of leaving a neighbourhood


@dataclass(frozen=True)
class TransitionMatrix:
    """The probability of ending a step in each state, given its start: by pair of states and column."""

    origin: Ints
    destination: Ints
    probabilities: Floats

    def propagate(self, mass: Floats) -> Floats:
        """Rows by column and state, a step later. Zero times infinity is zero."""
        before = np.array(mass.T, dtype=float, order="C")
        after = np.zeros_like(before)
        _propagate(self.origin, self.destination, self.probabilities, before, after)
        return after.T

    def off_diagonal(self) -> tuple[Ints, Ints, Floats]:
        """The pairs of different states, and their probabilities."""
        kept = self.origin != self.destination
        return self.origin[kept], self.destination[kept], self.probabilities[kept]

    def dense(self, columns: Ints | slice = slice(None)) -> Floats:
        """By column, origin and destination."""
        probabilities, states = self.probabilities[:, columns].T, self.origin.max() + 1
        matrices = np.zeros((len(probabilities), states, states))
        matrices[:, self.origin, self.destination] = probabilities
        return matrices


def transition_matrix(graph: Graph, rates: Floats, lengths: Floats) -> TransitionMatrix:
    """The matrix over consecutive pieces with these lengths, from rates by piece, transition and column."""
    states, columns, distances = len(graph.states), rates.shape[-1], _distances(graph)
    no_interest, spans = np.zeros((len(lengths), 1, 1)), lengths[:, None]
    if states <= _SMALL:
        origin, destination = np.nonzero(graph.reachable)
        starts = np.eye(states).repeat(columns, axis=1)
        ends = march(graph.origin, graph.destination, np.tile(rates, states), no_interest, spans, starts)[0][
            -1
        ]
        ends = ends.reshape(states, states, columns)
        return TransitionMatrix(
            origin.copy(), destination.copy(), (ends / ends.sum(axis=0))[destination, origin]
        )
    near, rows = distances <= _most_transitions(graph, rates, lengths), []
    for state, within in enumerate(near):
        place, kept = np.cumsum(within) - 1, within[graph.origin] & within[graph.destination]
        start = np.zeros((place[-1] + 1, columns))
        start[place[state]] = 1.0
        links = place[graph.origin[kept]], place[graph.destination[kept]]
        ends = march(*links, rates[:, kept], no_interest, spans, start)[0][-1]
        rows.append(ends / ends.sum(axis=0))
    origin, destination = np.nonzero(near)
    return TransitionMatrix(origin.copy(), destination.copy(), np.concatenate(rows))


def _most_transitions(graph: Graph, rates: Floats, lengths: Floats) -> int:
    """Transitions between live states are no more frequent than the events of a Poisson process."""
    onward = graph.exit_rates(rates * graph.live[graph.destination, None])
    mean = (lengths @ onward.max(axis=1)).max()
    return 1 + int(np.count_nonzero(pdtrc(np.arange(len(graph.states)), mean) > _NEGLECTED))


@lru_cache(maxsize=16)
def _distances(graph: Graph) -> Floats:
    """The fewest transitions from each state to each other."""
    return np.asarray(shortest_path(graph.adjacent, unweighted=True))


@kernel
def _propagate(origin: Ints, destination: Ints, probabilities: Floats, before: Floats, after: Floats) -> None:
    for pair in range(len(origin)):
        source, target, probability = before[origin[pair]], after[destination[pair]], probabilities[pair]
        for column in range(len(source)):
            flow = source[column] * probability[column]
            target[column] += flow if flow == flow else 0.0
