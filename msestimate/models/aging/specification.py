"""What an aging model assumes: its kind, its number of states, what is held, and its priors."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any, Literal

import pandas as pd

from msestimate.core.arguments import finite_number
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError, choices
from msestimate.core.state_graph import Graph
from msestimate.inference.fit.description import ModelDescription
from msestimate.models.aging.description import describe_model
from msestimate.models.aging.likelihood.coordinates import EXCESS, Axis, Coordinates, coordinates_of
from msestimate.models.aging.parameters import WINDOW, Law, LinLiu, Reduced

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
        group: str | None = None,
        fixed: Mapping[str, float] | None = None,
        priors: Mapping[str, Sequence[float]] | None = None,
    ) -> None:
        for name, value, valid in (("kind", kind, _LAWS), ("last_state", last_state, _LAST_STATES)):
            if not isinstance(value, str) or value not in valid:
                raise ModelError(f"`{name}` cannot be {value!r}. {choices(value, valid)}")
        if group is not None and (not isinstance(group, str) or not group or group in (*CLOCKS, "state")):
            raise ModelError(f"`group` must name one column of the data, such as 'cohort', not {group!r}.")
        if kind == "reduced" and developmental:
            raise ModelError("The reduced model has no developmental states. Leave `developmental` out.")
        self.kind, self.last_state, self.group, self._developmental = kind, last_state, group, developmental
        n = _count(states, "states", 2, _MOST_STATES)
        usual = min(_DEVELOPMENTAL, n - 2) if kind == "lin-liu" else 0
        early = usual if developmental is None else _count(developmental, "developmental", 0, n - 2)
        self._law: Law = _LAWS[kind](n, last_state == "dies", early)
        self._fixed = {
            name: finite_number(value, f"`fixed` {name!r}")
            for name, value in _named(fixed, "fixed", _FIXABLE[kind]).items()
        }
        self._law.check(self._fixed)
        self._ranges: dict[str, tuple[float, float]] = {}
        axes = {axis.name: axis for axis in self._prior_axes()}
        self._ranges = {
            name: _range(axes[name], ends) for name, ends in _named(priors, "priors", axes).items()
        }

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
        return coordinates_of(self._law, self._ranges)

    def _sampled_axes(self) -> tuple[list[Axis], list[Axis], Axis]:
        """The axes that `sample` leaves free, their sds between any groups, and the dispersion's."""
        coordinates = self._coordinates
        held = coordinates.holding(self._fixed)
        free = [axis for i, axis in enumerate(coordinates.axes) if i not in held and axis.name not in WINDOW]
        sds = [axis.between_groups().stated(self._ranges) for axis in free if self.group]
        return free, sds, EXCESS.stated(self._ranges)

    def _prior_axes(self) -> list[Axis]:
        free, sds, excess = self._sampled_axes()
        return [*free, *sds, excess]

    def _prior_table(self) -> pd.DataFrame:
        rows = {axis.name: (axis.lower, axis.upper, axis.scale, axis.meaning) for axis in self._prior_axes()}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper", "scale", "meaning"])
        return table.rename_axis("quantity")

    def _description(self) -> ModelDescription:
        return describe_model(self._arguments(), self.live_states)

    def _arguments(self) -> dict[str, Any]:
        """The arguments of an equal model, as plain JSON."""
        return {
            "kind": self.kind,
            "states": self._law.states,
            "last_state": self.last_state,
            "developmental": self._law.developmental,
            "group": self.group,
            "fixed": self._fixed,
            "priors": {name: list(ends) for name, ends in self._ranges.items()},
        }

    def __repr__(self) -> str:
        law = self._law
        early = f", {law.developmental} of them developmental" if law.developmental else ""
        last = "aging out of the last is death" if law.dies else "the last is left only at its own death rate"
        lines = [f"PhaseTypeAging {self.kind!r} with {law.states} states{early}; {last}"]
        lines += [f"  parameters are pooled across {group}" for group in self.groups]
        lines += [f"  {name} is held at {value:g}" for name, value in self._fixed.items()]
        lines += [f"  prior of {name}: {low:g} to {high:g}" for name, (low, high) in self._ranges.items()]
        return "\n".join(lines)


def _named(given: object, argument: str, valid: Any) -> Mapping[str, Any]:
    if not isinstance(given, Mapping | None):
        raise ModelError(f"`{argument}` must be a dict by name, not {given!r}.")
    for name in given or {}:
        if name not in valid:
            raise ModelError(f"`{argument}` cannot name {name!r}. {choices(name, valid)}")
    return given or {}


def _range(axis: Axis, ends: Any) -> tuple[float, float]:
    least, most = {"log": (0, math.inf), "logit": (0, 1), "plain": (-math.inf, math.inf)}[axis.scale]
    if isinstance(ends, list | tuple) and len(ends) == 2:
        lower, upper = (finite_number(end, f"Each end of the prior of {axis.name!r}") for end in ends)
        if least < lower < upper < most:
            return lower, upper
    raise ModelError(
        f"The prior of {axis.name!r} is a 95% range such as [{axis.lower:g}, {axis.upper:g}], rising and "
        f"strictly between {least:g} and {most:g}, not {ends!r}."
    )


def _count(value: Any, name: str, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or not least <= int(value) <= most:
        raise ModelError(f"`{name}` must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(value)
