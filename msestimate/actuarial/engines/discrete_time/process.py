"""The process in discrete time: a Markov chain whose states may be split by phase and by duration."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError
from msestimate.core.phases import Phases
from msestimate.core.state_graph import Graph
from msestimate.markov.uniformization.sparse_transition_matrix import TransitionMatrix


@dataclass(frozen=True, eq=False)
class Nodes:
    """The states of the chain: a node for each phase of each state, and for each duration that matters there.

    Durations count steps from 0. The last one of a phase stands for all that follow it.
    """

    graph: Graph  # the visible states, and the transitions that one step can show
    phases: Phases
    durations: Ints  # by phase: how many there are

    def __len__(self) -> int:
        return len(self.phase)

    @cached_property
    def phase(self) -> Ints:
        return np.repeat(np.arange(len(self.durations)), self.durations)

    @cached_property
    def state(self) -> Ints:
        return self.phases.state[self.phase]

    @cached_property
    def first(self) -> Ints:
        """By phase, the node at which it is entered."""
        return np.cumsum(self.durations) - self.durations

    @cached_property
    def duration(self) -> Ints:
        return np.arange(len(self)) - self.first[self.phase]

    @cached_property
    def transition(self) -> Ints:
        """By origin and destination state: the position of the transition in `graph`, or −1."""
        return self.graph.matrix(np.arange(len(self.graph.pairs)) + 1.0).astype(np.int64) - 1

    def at(self, duration: int) -> Ints:
        """By phase, the node for that duration."""
        return self.first + np.minimum(duration, self.durations - 1)

    def leading_to(self, marked: Flags) -> Flags:
        """The nodes from which one of the marked visible states can be reached."""
        reachable = self.phases.hidden.reachable[:, self.phases.in_states(marked)]
        return np.asarray(reachable.any(axis=1))[self.phase]

    def by_state(self, values: Floats) -> Floats:
        """Sum values by node and column into visible states."""
        return self.phases.by_state(np.add.reduceat(values, self.first))

    def matrix(self, origin: Ints, destination: Ints, probabilities: Floats) -> TransitionMatrix:
        """From probabilities by pair of phases, duration and column, whose last duration holds."""
        counts = self.durations[origin]
        pair = np.repeat(np.arange(len(origin)), counts)
        duration = np.arange(len(pair)) - (np.cumsum(counts) - counts)[pair]
        following = np.minimum(duration + 1, counts[pair] - 1) * (origin == destination)[pair]
        return TransitionMatrix(
            self.first[origin[pair]] + duration,
            self.first[destination[pair]] + following,
            probabilities[pair, np.minimum(duration, probabilities.shape[1] - 1)],
        )


@dataclass(frozen=True)
class DiscreteProcess:
    """The future of one risk class, seen at the ends of equal steps."""

    nodes: Nodes
    per_year: float
    # From columns to the transition matrix of each step in turn, without end. A matrix that does not change
    # is given again as the same object. One column may stand for all.
    matrices: Callable[[Ints], Iterator[TransitionMatrix]]
    ensemble: Ensemble
    size: float  # about how many entries the different matrices have in all, in one column
    age: float | None = None  # at the start
    sex: str | None = None
    steady_from: float = math.inf  # the step from which the matrix is known to stay the same
    observed: tuple[float, float] | None = None  # the steps from the first to the last lie within the data
    notes: tuple[str, ...] = ()
    squares_converge: bool = True  # false if the second moments are already known to be infinite
    # If a probability may be unknown (NaN): the error for reaching it, from the step and the node.
    unknown: Callable[[int, int], ModelError] | None = None

    def walk(self, start: Floats, columns: Ints) -> Iterator[tuple[Floats, TransitionMatrix]]:
        """For each step in turn, the mass at its start, by node and column, and its transition matrix."""
        mass = np.broadcast_to(start, (len(self.nodes), len(columns)))
        given, gaps = None, np.zeros(0, dtype=np.int64)
        for step, latest in enumerate(self.matrices(columns)):
            if latest is not given:
                given, probabilities = latest, latest.probabilities
                if self.unknown:
                    gaps = latest.origin[np.isnan(probabilities).any(axis=1)]
                    probabilities = np.nan_to_num(probabilities) if len(gaps) else probabilities
                whole = np.broadcast_to(probabilities, (len(probabilities), len(columns)))
                matrix = TransitionMatrix(
                    latest.origin, latest.destination, np.require(whole, requirements=["C", "W"])
                )
            if self.unknown and len(gaps) and (reached := mass[gaps].any(axis=1)).any():
                raise self.unknown(step, int(gaps[reached][0]))
            yield mass, matrix
            mass = matrix.propagate(mass.T).T

    def masses(self, start: Floats) -> Iterator[Floats]:
        """The mass at the start and after each step, by node and column, in all the columns at once."""
        columns = np.arange(self.ensemble.columns)
        yield np.broadcast_to(start, (len(self.nodes), len(columns)))
        for mass, matrix in self.walk(start, columns):
            yield matrix.propagate(mass.T).T
