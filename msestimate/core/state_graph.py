"""States and the transitions between them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints


@dataclass(frozen=True)
class Graph:
    """Named states, live ones first, and transitions as pairs of positions in `states`."""

    states: tuple[str, ...]
    pairs: tuple[tuple[int, int], ...]

    @classmethod
    def of(cls, transitions: Sequence[tuple[str, str]]) -> "Graph":
        """The graph of (origin, destination) names, which keeps their order."""
        states = tuple(dict.fromkeys([origin for origin, _ in transitions] + [end for _, end in transitions]))
        return cls(states, tuple((states.index(origin), states.index(end)) for origin, end in transitions))

    @cached_property
    def transitions(self) -> tuple[str, ...]:
        return tuple(f"{self.states[origin]} -> {self.states[end]}" for origin, end in self.pairs)

    @cached_property
    def origin(self) -> Ints:
        return np.array([origin for origin, _ in self.pairs], dtype=np.int64)

    @cached_property
    def destination(self) -> Ints:
        return np.array([end for _, end in self.pairs], dtype=np.int64)

    @cached_property
    def adjacent(self) -> Flags:
        """Whether state j is one jump from state i."""
        return self.matrix(np.ones(len(self.pairs))) > 0

    @cached_property
    def reachable(self) -> Flags:
        """Whether state j is any number of jumps from state i, none included."""
        return closure(self.adjacent)

    @cached_property
    def live(self) -> Flags:
        """Whether each state can be left. The others are absorbing."""
        return np.asarray(self.adjacent.any(axis=1))

    def matrix(self, rates: Floats) -> Floats:
        """Spread a last axis of transitions over two axes, origin and destination."""
        square = np.zeros((*rates.shape[:-1], len(self.states), len(self.states)))
        square[..., self.origin, self.destination] = rates
        return square

    def exit_rates(self, rates: Floats) -> Floats:
        """Sum rates of shape (..., transition, draw) by origin, into (..., state, draw)."""
        exits = np.zeros((*rates.shape[:-2], len(self.states), rates.shape[-1]))
        for transition, origin in enumerate(self.origin):
            exits[..., origin, :] += rates[..., transition, :]
        return exits


def closure(adjacent: Flags) -> Flags:
    """Reachability in any number of jumps, for a stack of adjacency matrices."""
    n = adjacent.shape[-1]
    reachable = adjacent | np.eye(n, dtype=bool)
    for via in range(n):
        reachable |= reachable[..., :, via, None] & reachable[..., None, via, :]
    return reachable
