"""Aging as a walk through physiological states, whose lifetime is phase-type."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal

from msestimate.errors import ModelError, choices
from msestimate.markov.graph import Graph
from msestimate.models.aging_laws import Law, LinLiu, Reduced

if TYPE_CHECKING:
    from msestimate.inference.aging_fit import AgingFit

DEAD = "dead"
_LAWS = {"lin-liu": LinLiu, "reduced": Reduced}
_LAST_STATES = ("dies", "stays")
_MOST_STATES = 2000
_DEVELOPMENTAL = 4


class PhaseTypeAging:
    """Everyone is born in state "1", and from state i either moves on to i + 1 or dies."""

    def __init__(
        self,
        kind: Literal["lin-liu", "reduced"],
        *,
        states: int = 200,
        last_state: Literal["dies", "stays"] = "dies",
        developmental: int | None = None,
    ) -> None:
        for name, value, valid in (("kind", kind, _LAWS), ("last_state", last_state, _LAST_STATES)):
            if not isinstance(value, str) or value not in valid:
                raise ModelError(f"`{name}` cannot be {value!r}. {choices(value, valid)}")
        self.kind, self.last_state = kind, last_state
        n = _count(states, "states", 2, _MOST_STATES)
        usual = _DEVELOPMENTAL if kind == "lin-liu" else 0
        early = usual if developmental is None else _count(developmental, "developmental", 0, n - 2)
        self._law: Law = _LAWS[kind](n, last_state == "dies", early)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that `given` takes."""
        return self._law.names

    @property
    def states(self) -> tuple[str, ...]:
        return self._graph.states

    @property
    def live_states(self) -> tuple[str, ...]:
        return self.states[:-1]

    @property
    def transitions(self) -> tuple[str, ...]:
        """Every move on, then every death."""
        return self._graph.transitions

    @cached_property
    def _graph(self) -> Graph:
        n = self._law.states
        pairs = [*((i, i + 1) for i in range(n - 1)), *((i, n) for i in range(n))]
        return Graph((*map(str, range(1, n + 1)), DEAD), tuple(pairs))

    def given(self, parameters: Mapping[str, float] | Literal["sweden-1911"]) -> "AgingFit":
        """A fit with one draw, from a value for each of `parameters`."""
        from msestimate.inference.aging_given import given

        return given(self, parameters)


def _count(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ModelError(f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)
