"""Clocks: the time scales that advance between visits and in every prediction, unlike other columns.

A running clock, such as age or the calendar year, gains one each year for ever. A duration does too, but some
transitions restart it from zero.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Flags
from msestimate.core.errors import ModelError, choices
from msestimate.core.state_graph import Graph
from msestimate.core.state_names import name_of

CLOCKS = ("age", "time")  # the running clocks that need no declaring
RUNNING, STATE = "running", "state"


@dataclass(frozen=True)
class Clock:
    """`kind` is "running", "state" for the years in the present state, or the states of a set."""

    name: str
    kind: str | tuple[str, ...] = RUNNING

    @property
    def is_duration(self) -> bool:
        return self.kind != RUNNING

    @property
    def meaning(self) -> str:
        if isinstance(self.kind, str):
            return "the years in the present state" if self.is_duration else "advances by one each year"
        return f"the years since entering {' or '.join(self.kind)} from another state"

    def runs_in(self, graph: Graph) -> Flags:
        """By state, whether the clock has a value there."""
        return np.array([isinstance(self.kind, str) or state in self.kind for state in graph.states])

    def restarts_on(self, graph: Graph) -> Flags:
        """By transition, whether it sets the clock to zero. A transfer inside a set does not."""
        if isinstance(self.kind, str):
            return np.full(len(graph.pairs), self.kind == STATE)
        inside = self.runs_in(graph)
        return inside[graph.destination] & ~inside[graph.origin]

    def plain(self) -> str | list[str]:
        """Its value in `clocks=`."""
        return self.kind if isinstance(self.kind, str) else list(self.kind)


def read_clocks(declared: object, states: Sequence[str]) -> dict[str, Clock]:
    """The clocks of an argument `clocks=`, by name."""
    if declared is None:
        return {}
    if not isinstance(declared, Mapping):
        raise ModelError("`clocks` is a dict such as {'year': 'running', 'duration': 'state'}.")
    return {str(name): _read_clock(str(name), kind, states) for name, kind in declared.items()}


def _read_clock(name: str, kind: object, states: Sequence[str]) -> Clock:
    if name in CLOCKS and kind != RUNNING:
        raise ModelError(f"{name!r} is always a running clock. Give the duration another name.")
    if isinstance(kind, str) and kind in (RUNNING, STATE):
        return Clock(name, kind)
    if not isinstance(kind, list | tuple) or not kind:
        raise ModelError(f"The clock {name!r} is 'running', 'state' or a list of states, not {kind!r}.")
    members = tuple(dict.fromkeys(name_of(state) for state in kind))
    for state in members:
        if state not in states:
            raise ModelError(
                f"The clock {name!r} names {state!r}, which is no state. {choices(state, states)}"
            )
    return Clock(name, members)
