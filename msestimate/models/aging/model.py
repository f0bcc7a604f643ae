"""Aging as a walk through physiological states, whose lifetime is phase-type."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

import pandas as pd

from msestimate.core.arguments import finite_number
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError, choices
from msestimate.core.notebook import repr_html
from msestimate.core.state_graph import Graph
from msestimate.models.aging.likelihood.coordinates import EXCESS, Axis, Coordinates, coordinates_of
from msestimate.models.aging.parameters import WINDOW, Law, LinLiu, Reduced

if TYPE_CHECKING:
    from msestimate.models.aging.fit import AgingFit
    from msestimate.models.aging.posterior import AgingPosterior
    from msestimate.models.published.table_fit import TableFit
    from msestimate.observations.panel.panel import Panel
    from msestimate.observations.tables.exposures import Exposures
    from msestimate.observations.tables.lifetimes import Lifetimes

Source: TypeAlias = "Exposures | Lifetimes | Panel | TableFit"
AgingData: TypeAlias = "Source | Sequence[Source]"

DEAD = "dead"
_LAWS = {"lin-liu": LinLiu, "reduced": Reduced}
_FIXABLE = {"lin-liu": ("aging_rate", "exponent", *WINDOW), "reduced": ("lifespan",)}
_LAST_STATES = ("dies", "stays")
_MOST_STATES = 2000
_DEVELOPMENTAL = 4


class PhaseTypeAging:
    """Everyone is born in state "1", and leaves state i for i + 1 at the rate λᵢ or for death at qᵢ.

    Parameters
    ----------
    kind
        "lin-liu" has developmental states with rates of their own, and then λᵢ = λ and
        qᵢ = b + a·1[i₁ < i ≤ i₂] + q·iᵖ (Lin and Liu, 2007). "reduced" has λᵢ = m/ψ for m states and a
        lifespan ψ, and qᵢˢ on a straight line (Cheng, Jones, Liu and Ren). It suits adults and small cohorts.
    states
        The number of live states.
    last_state
        "dies" if aging out of the last state is death. "stays" if that state is left only at its own death
        rate, as in Govorun et al. (2015), which lets too many grow very old.
    developmental
        The number of such states in "lin-liu". The default is 4, or none for data that start after childhood.
    group
        A column, such as "cohort". Each of its groups has its own parameters, which `sample` pools.
    fixed
        Parameters to hold instead of estimating: "aging_rate", "exponent", "window_after" and
        "window_until", or "lifespan" in the reduced model.
    priors
        95% ranges that replace defaults of `sample`, as ``{"lifespan": [100, 120]}``. The method `priors`
        lists them.
    """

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
        """Every move on, then every death."""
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

    def given(self, parameters: Mapping[str, float] | Literal["sweden-1911"]) -> "AgingFit":
        """A fit with one draw, from a value for each of `parameters`.

        "sweden-1911" stands for values taken to be Lin and Liu's for Swedish men born in 1911. They have not
        been compared with that article. With last_state="stays" they reproduce Govorun et al.'s figures.
        """
        from msestimate.models.aging.given_parameters import given

        return given(self, parameters)

    def check(self, data: AgingData, *, size: float | None = None) -> None:
        """Raise the error that fitting would raise over these data, without fitting."""
        from msestimate.models.aging.problem import Task

        Task.of(self, data, size)

    def fit(
        self,
        data: AgingData,
        *,
        seed: int | None = None,
        draws: int | None = None,
        family: str = "quasi-poisson",
        size: float | None = None,
    ) -> "AgingFit":
        """Fit by maximum likelihood. Each of the 1,000 `draws` is a refit to the curve with noise added.

        `family` is the law of the deaths in `Exposures`. "quasi-poisson" keeps Poisson's optimum and scales
        the noise by the dispersion, "poisson" does not, and "negative-binomial" has a variance proportional
        to its mean. A life table gives bands only with `size`, the number of people at its first age.
        """
        from msestimate.models.aging.maximum_likelihood import maximise

        return maximise(self, data, seed=seed, draws=draws, family=family, size=size)

    def sample(
        self,
        data: AgingData,
        *,
        seed: int | None = None,
        draws: int | None = None,
        tune: int | None = None,
        chains: int | None = None,
        target_accept: float | None = None,
        family: str = "negative-binomial",
        size: float | None = None,
        progress: bool = True,
    ) -> "AgingPosterior":
        """Sample the posterior with NUTS: 4 `chains` of 1,000 `draws`, which are thinned from a longer run.

        If no setting is given and the run has not converged, it is repeated once, longer and with care.
        `family` is "negative-binomial", with a variance proportional to its mean, or "poisson". The ends of
        the window are held at their best values. A life table needs its `size`.
        """
        from msestimate.models.aging.sampling import sample

        effort = {
            "seed": seed,
            "draws": draws,
            "tune": tune,
            "chains": chains,
            "target_accept": target_accept,
        }
        return sample(self, data, family, size, progress, effort)

    def priors(self, data: "AgingData | None" = None, *, size: float | None = None) -> pd.DataFrame:
        """The priors of `sample`, as 95% ranges. They are independent, and each is normal on its `scale`.

        They do not depend on the data, which only decide whether there are developmental states. Beyond
        these, a last state whose death rate is above λ + 2 a year is made unlikely.
        """
        from msestimate.models.aging.problem import Task

        axes = (self if data is None else Task.of(self, data, size).model)._prior_axes()
        rows = {axis.name: (axis.lower, axis.upper, axis.scale, axis.meaning) for axis in axes}
        table = pd.DataFrame.from_dict(rows, orient="index", columns=["lower", "upper", "scale", "meaning"])
        return table.rename_axis("quantity")

    @property
    def _coordinates(self) -> Coordinates:
        return coordinates_of(self._law, self._ranges)

    def _sampled_axes(self) -> tuple[list[Axis], list[Axis], Axis]:
        """The axes that `sample` leaves free, their spreads between any groups, and the dispersion's."""
        coordinates = self._coordinates
        held = coordinates.holding(self._fixed)
        free = [axis for i, axis in enumerate(coordinates.axes) if i not in held and axis.name not in WINDOW]
        spreads = [axis.between_groups().stated(self._ranges) for axis in free if self.group]
        return free, spreads, EXCESS.stated(self._ranges)

    def _prior_axes(self) -> list[Axis]:
        free, spreads, excess = self._sampled_axes()
        return [*free, *spreads, excess]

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

    _repr_html_ = repr_html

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
