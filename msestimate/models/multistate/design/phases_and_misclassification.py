"""The hidden states of a model: phases within a state, and states that may be misclassified."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Flags
from msestimate.core.errors import ModelError, choices
from msestimate.core.phases import Phases, phases_of
from msestimate.core.state_graph import Graph
from msestimate.core.state_names import name_of, parse_transition

ESTIMATED, OBSERVED, ENTRY = "estimated", "observed", "entry"
_MAX_PHASES = 5
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Hidden:
    """The options of `MultiState` that hide states, checked. State names are those of the visible graph."""

    graph: Graph
    counts: dict[str, int]  # of the phases of each state that has several
    first_phase: str
    errors: dict[tuple[str, str], float | None]  # by true and recorded state: the probability, if given
    first_state: str | dict[str, float]

    @classmethod
    def read(
        cls,
        graph: Graph,
        phases: Any = None,
        first_phase: Any = ENTRY,
        misclassified: Any = None,
        first_state: Any = None,
    ) -> "Hidden":
        counts, errors = _counts(graph, phases), _errors(graph, misclassified)
        if first_phase not in (ENTRY, ESTIMATED):
            raise ModelError(
                f"`first_phase` cannot be {first_phase!r}. {choices(first_phase, (ENTRY, ESTIMATED))}"
            )
        if (first_phase != ENTRY and not counts) or (first_state is not None and not errors):
            raise ModelError(
                "`first_phase` goes with `phases`, and `first_state` with `misclassified`. Remove it."
            )
        return cls(
            graph, counts, first_phase, errors, _first_state(graph, first_state) if errors else OBSERVED
        )

    def __bool__(self) -> bool:
        return bool(self.counts or self.errors)

    def phase_names(self, state: str) -> list[str]:
        count = self.counts.get(state, 1)
        return [state] if count == 1 else [f"{state} [{phase + 1}]" for phase in range(count)]

    def expanded(self) -> Phases:
        """The Coxian graph: a stay passes through the phases in order, and each has all the state's exits."""
        graph = self.graph
        if not self.counts:
            return phases_of(graph, None)
        names = [name for state in graph.states for name in self.phase_names(state)]
        if len(set(names)) < len(names):
            raise ModelError("A state has the name of another's phase, such as 'sick [1]'. Rename it.")
        own = [[names.index(name) for name in self.phase_names(state)] for state in graph.states]
        pairs = [(phase, own[end][0]) for origin, end in graph.pairs for phase in own[origin]]
        pairs += [(phase, phase + 1) for phases in own for phase in phases[:-1]]
        visible = tuple(state for state, phases in zip(graph.states, own, strict=True) for _ in phases)
        return phases_of(Graph(tuple(names), tuple(pairs)), visible)

    @property
    def can_give(self) -> Flags:
        """By recorded state and true state, whether the one can be a record of the other."""
        table, states = np.eye(len(self.graph.states), dtype=bool), self.graph.states
        for true, recorded in self.errors:
            table[states.index(recorded), states.index(true)] = True
        return table

    def arguments(self) -> dict[str, Any]:
        """As `MultiState` takes them, in plain JSON."""
        errors = {
            " -> ".join(pair): ESTIMATED if probability is None else probability
            for pair, probability in self.errors.items()
        }
        phases = {"phases": self.counts, "first_phase": self.first_phase} if self.counts else {}
        return phases | ({"misclassified": errors, "first_state": self.first_state} if errors else {})


def _live(graph: Graph, given: object, argument: str) -> str:
    live = [state for state, alive in zip(graph.states, graph.live, strict=True) if alive]
    if name_of(given) not in live:
        raise ModelError(
            f"`{argument}` takes states that can be left, not {name_of(given)!r}. {choices(given, live)}"
        )
    return name_of(given)


def _counts(graph: Graph, phases: Any) -> dict[str, int]:
    if phases is not None and not isinstance(phases, Mapping):
        raise ModelError("`phases` must be a dict such as {'sick': 2}.")
    counts = {_live(graph, state, "phases"): count for state, count in (phases or {}).items()}
    for state, count in counts.items():
        if isinstance(count, bool) or not isinstance(count, Integral) or not 1 <= int(count) <= _MAX_PHASES:
            raise ModelError(
                f"A state has from 1 to {_MAX_PHASES} phases, but `phases` gives {state!r} {count!r}."
            )
    return {state: int(count) for state, count in counts.items() if count > 1}


def _errors(graph: Graph, given: Any) -> dict[tuple[str, str], float | None]:
    if given is not None and not isinstance(given, Mapping | list | tuple):
        raise ModelError("`misclassified` must be a list such as ['mild -> well'], for 'true -> recorded'.")
    errors: dict[tuple[str, str], float | None] = {}
    for text, probability in (
        given if isinstance(given, Mapping) else dict.fromkeys(given or (), ESTIMATED)
    ).items():
        true, recorded = (_live(graph, state, "misclassified") for state in parse_transition(text))
        what = f"The probability of {text!r}, unless it is 'estimated',"
        errors[true, recorded] = None if probability == ESTIMATED else finite_number(probability, what)
    for state in graph.states:
        probabilities = [
            probability
            for (true, _), probability in errors.items()
            if true == state and probability is not None
        ]
        if probabilities and (min(probabilities) <= 0 or sum(probabilities) >= 1):
            raise ModelError(
                f"The probabilities of errors in {state!r} must be above 0 and add up to less than 1."
            )
    return errors


def _first_state(graph: Graph, given: Any) -> str | dict[str, float]:
    if given is None or given in (ESTIMATED, OBSERVED):
        return str(given or ESTIMATED)
    if not isinstance(given, Mapping):
        raise ModelError(f"`first_state` is 'estimated', 'observed' or a dict of shares, not {given!r}.")
    shares = {
        _live(graph, state, "first_state"): finite_number(share, "A share") for state, share in given.items()
    }
    if min(shares.values(), default=0) < 0 or abs(sum(shares.values()) - 1) > _ROUNDING:
        raise ModelError("The shares in `first_state` cannot be negative, and must add up to 1.")
    return shares
