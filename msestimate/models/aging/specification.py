"""What an aging model assumes: its kind, its number of states, what is held, and its priors."""

from collections.abc import Mapping
from functools import cached_property
from numbers import Integral
from typing import Any, Literal, Self

from msestimate.core.arguments import finite_number
from msestimate.core.errors import ModelError, choices
from msestimate.core.state_graph import Graph
from msestimate.inference.fit.description import ModelDescription
from msestimate.models.aging.description import describe_model
from msestimate.models.aging.likelihood.coordinates import EXCESS, Axis, Coordinates, coordinates_of
from msestimate.models.aging.parameters import WINDOW, Law, LinLiu, Reduced
from msestimate.models.aging.pooling import read_pooling
from msestimate.models.aging.priors import Prior, read_priors

DEAD = "dead"
_LAWS = {"lin-liu": LinLiu, "reduced": Reduced}
_FIXABLE = {"lin-liu": ("aging_rate", "exponent", *WINDOW), "reduced": ("lifespan",)}
_LAST_STATES = ("dies", "stays")
_MOST_STATES = 2000
_DEVELOPMENTAL = 4


class AgingSpecification:
    """`PhaseTypeAging` without its ways of being fitted, which is all that its fits need of it."""

    def __init__(
        self,
        kind: Literal["lin-liu", "reduced"],
        *,
        states: int = 200,
        last_state: Literal["dies", "stays"] = "dies",
        developmental: int | None = None,
        formula: str | Mapping[str, str] | None = None,
        group: str | None = None,
        fixed: Mapping[str, float] | None = None,
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        for name, value, valid in (("kind", kind, _LAWS), ("last_state", last_state, _LAST_STATES)):
            if not isinstance(value, str) or value not in valid:
                raise ModelError(f"`{name}` cannot be {value!r}. {choices(value, valid)}")
        if kind == "reduced" and developmental:
            raise ModelError("The reduced model has no developmental states. Leave `developmental` out.")
        self.kind, self.last_state, self._developmental = kind, last_state, developmental
        n = _count(states, "states", 2, _MOST_STATES)
        usual = min(_DEVELOPMENTAL, n - 2) if kind == "lin-liu" else 0
        early = usual if developmental is None else _count(developmental, "developmental", 0, n - 2)
        self._law: Law = _LAWS[kind](n, last_state == "dies", early)
        self._fixed = {
            name: finite_number(value, f"`fixed` {name!r}")
            for name, value in _named(fixed, "fixed", _FIXABLE[kind]).items()
        }
        self._law.check(self._fixed)
        free = self._free_axes()
        self._pooling = read_pooling(formula, group, [axis.name for axis in free])
        self.group = self._pooling.column
        self._formula = dict(formula) if isinstance(formula, Mapping) else formula
        sds = [axis.between_groups() for axis in free if axis.name in self._pooling.quantities]
        self._priors = read_priors(priors, [*free, *sds, EXCESS], n)

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names that `given` takes."""
        return self._law.names

    @property
    def states(self) -> tuple[str, ...]:
        """The live states "1", "2", …, and then "dead"."""
        return self._graph.states

    @property
    def live_states(self) -> tuple[str, ...]:
        """The states that can be left."""
        return self.states[:-1]

    @property
    def transitions(self) -> tuple[str, ...]:
        """Every transition to the next state, then every death."""
        return self._graph.transitions

    @cached_property
    def _graph(self) -> Graph:
        n = self._law.states
        pairs = [*((i, i + 1) for i in range(n - 1)), *((i, n) for i in range(n))]
        return Graph((*map(str, range(1, n + 1)), DEAD), tuple(pairs))

    @property
    def groups(self) -> tuple[str, ...]:
        """The column of groups, if there is one."""
        return () if self.group is None else (self.group,)

    @property
    def covariates(self) -> tuple[str, ...]:
        """An aging model has none but its `groups`."""
        return ()

    @property
    def _coordinates(self) -> Coordinates:
        return coordinates_of(self._law, {name: prior.axis for name, prior in self._priors.items()})

    @property
    def _stated_priors(self) -> list[Prior]:
        return [prior for prior in self._priors.values() if prior.stated is not None]

    @property
    def _sd_priors(self) -> list[Prior]:
        """Those of the standard deviations between groups, in the order of the quantities that vary."""
        return [self._priors[f"sd({name})"] for name in self._pooling.quantities]

    @property
    def _shares_window(self) -> bool:
        """Groups have one window of extra mortality, unless they differ in its rate."""
        return self.group is not None and "extra" in self._priors and "extra" not in self._pooling.quantities

    def _free_axes(self) -> list[Axis]:
        """Those that `sample` does not hold."""
        coordinates = coordinates_of(self._law, {})
        held = coordinates.holding(self._fixed)
        return [axis for i, axis in enumerate(coordinates.axes) if i not in held and axis.name not in WINDOW]

    def _description(self) -> ModelDescription:
        return describe_model(self._arguments(), self.live_states)

    def _arguments(self) -> dict[str, Any]:
        """The arguments of an equal model, as plain JSON."""
        return {
            "kind": self.kind,
            "states": self._law.states,
            "last_state": self.last_state,
            "developmental": self._law.developmental,
            "formula": self._formula,
            "group": self.group,
            "fixed": self._fixed,
            "priors": {prior.name: prior.plain() for prior in self._stated_priors},
        }

    def _without_childhood(self) -> Self:
        """The same model with no developmental states."""
        priors = {prior.name: prior.as_given() for prior in self._stated_priors}
        arguments: dict[str, Any] = self._arguments() | {"developmental": 0, "priors": priors}
        return type(self)(**arguments)

    def __repr__(self) -> str:
        law = self._law
        early = f", {law.developmental} of them developmental" if law.developmental else ""
        last = "aging out of the last is death" if law.dies else "the last is left only at its own death rate"
        lines = [f"PhaseTypeAging {self.kind!r} with {law.states} states{early}; {last}"]
        if self.group:
            varying = self._pooling.quantities
            which = "parameters" if len(varying) == len(self._free_axes()) else ", ".join(varying)
            lines.append(f"  {which} {'are' if len(varying) > 1 else 'is'} pooled across {self.group}")
        lines += [f"  {name} is held at {value:g}" for name, value in self._fixed.items()]
        lines += [f"  prior of {prior.name}: {prior}" for prior in self._stated_priors]
        return "\n".join(lines)


def _named(given: object, argument: str, valid: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"`{argument}` must be a dict by name, not {given!r}.")
    for name in given or {}:
        if name not in valid:
            raise ModelError(f"`{argument}` cannot name {name!r}. {choices(name, valid)}")
    return given or {}


def _count(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ModelError(f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)
