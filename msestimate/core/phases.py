"""The visible states of a graph whose states may be hidden phases.

Rates, starts and every numerical method work on the phases. Names from the user are read on the visible
graph and spread to the phases, and results are summed back. Passing between phases of one state is no
visible transition.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, opens_run
from msestimate.core.state_graph import Graph


@dataclass(frozen=True, eq=False)
class Phases:
    hidden: Graph
    visible: Graph
    state: Ints  # by phase: its visible state
    visible_transition: Ints  # by transition between phases: its visible transition, or −1 within a state

    @property
    def any_hidden(self) -> bool:
        return len(self.hidden.states) > len(self.visible.states)

    def in_states(self, marked: Flags) -> Flags:
        """The phases of the marked visible states."""
        return marked[self.state]

    def on_transitions(self, marked: Flags) -> Flags:
        """The transitions between phases that are one of the marked visible transitions."""
        return np.append(marked, False)[self.visible_transition]

    def by_state(self, values: Floats) -> Floats:
        """Sum values of shape (..., phase, column) by visible state."""
        return _summed(values, self.state) if self.any_hidden else values

    def by_live_state(self, values: Floats) -> Floats:
        """The same, for values that leave out the absorbing states."""
        return _summed(values, self.state[self.hidden.live]) if self.any_hidden else values

    def by_transition(self, values: Floats) -> Floats:
        """Sum values of shape (..., transition between phases, column) by visible transition."""
        return _summed(values, self.visible_transition) if self.any_hidden else values

    def within_states(self, masses: Floats, otherwise: Floats) -> Floats:
        """Each phase's share of its state's mass, or `otherwise` where that state has none."""
        totals = self.by_state(masses)[..., self.state, :]
        return np.where(totals > 0, masses / np.where(totals > 0, totals, 1.0), otherwise)

    def on_entry(self, rates: Floats) -> Floats:
        """The share of each phase among those who enter its state, from rates by (..., transition, column).

        A state that no rate leads to begins in its first phase.
        """
        inflow = np.zeros((*rates.shape[:-2], len(self.state), rates.shape[-1]))
        for transition in np.flatnonzero(self.visible_transition >= 0):
            inflow[..., self.hidden.destination[transition], :] += rates[..., transition, :]
        first = np.isin(np.arange(len(self.state)), np.unique(self.state, return_index=True)[1])
        return self.within_states(inflow, first[:, None])


@lru_cache(maxsize=64)
def phases_of(graph: Graph, names: tuple[str, ...] | None) -> Phases:
    """From the visible name of each state of `graph`. States and transitions keep their first order."""
    if names is None:
        return Phases(graph, graph, np.arange(len(graph.states)), np.arange(len(graph.pairs)))
    if len(names) != len(graph.states):
        raise ValueError(f"There are {len(names)} visible names for {len(graph.states)} states.")
    states = tuple(dict.fromkeys(names))
    state = [states.index(name) for name in names]
    ends = [(state[origin], state[destination]) for origin, destination in graph.pairs]
    pairs = tuple(dict.fromkeys(pair for pair in ends if pair[0] != pair[1]))
    visible_transition = [pairs.index(pair) if pair in pairs else -1 for pair in ends]
    return Phases(graph, Graph(states, pairs), np.array(state), np.array(visible_transition))


def _summed(values: Floats, keys: Ints) -> Floats:
    """Add up the last axis but one by key, leaving out negative keys."""
    order = np.argsort(keys, kind="stable")[np.count_nonzero(keys < 0) :]
    with np.errstate(over="ignore"):
        return np.add.reduceat(values[..., order, :], np.flatnonzero(opens_run(keys[order])), axis=-2)
