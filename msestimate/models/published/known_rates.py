"""Rates that are given, not estimated."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.actuarial.process.intensities import Duration, Intensities, readings_at
from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import CLOCKS, Clock, read_clocks
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, quoted
from msestimate.core.estimate import tail_of
from msestimate.inference.diagnostics.protocols import GeneratingModel
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.description import FitDescription
from msestimate.inference.fit.protocols import Clocks, Rates
from msestimate.inference.fit.saving import Datasets, Description
from msestimate.models.formula.variables import profile
from msestimate.models.multistate.model import MultiState
from msestimate.models.published.rate_functions import RateFunction, constant_rate
from msestimate.models.published.replication import GivenGeneratingModel
from msestimate.models.published.scoring import score_given
from msestimate.observations.data_type import Data
from msestimate.observations.experience.cells.grids import CURVE, Needs
from msestimate.observations.tables.exposures import Exposures

Rate: TypeAlias = float | Callable[..., Any]


def known(rates: Mapping[str, Rate], *, clocks: Mapping[str, Any] | None = None) -> "KnownFit":
    """A fit with one draw, from ``{"a -> b": rate a year}``. A rate is a number or a function of age.

    A function is called with one age at a time. It may jump, and is followed as it is at every age.

    `clocks` declares further clocks, as in `MultiState`. The arguments of a function are then named after
    "age", "time" and those clocks, as in ``lambda age, duration: ...``, and it is given arrays.
    """
    if not isinstance(rates, Mapping):
        raise ModelError("`rates` must be a dict such as {'alive -> dead': 0.1}.")
    return KnownFit(rates, clocks)


class KnownFit(Fit):
    """Given rates. There were no data, so `loglik` and `aic` are NaN; `score` takes any."""

    method = "known"
    model: MultiState

    def __init__(self, rates: Mapping[str, Rate], clocks: object = None) -> None:
        self.model = MultiState(list(rates))
        self.loglik, self.converged, self.seed, self.notes, self.warnings = math.nan, True, None, (), ()
        self._declared = read_clocks(clocks, self.model.states)
        self._given: dict[str, float | RateFunction] = {
            name: RateFunction(rate, name, self._declared) if callable(rate) else constant_rate(rate, name)
            for name, rate in zip(self.model.transitions, rates.values(), strict=True)
        }
        self._functions = {name: rate for name, rate in self._given.items() if isinstance(rate, RateFunction)}
        self._check_sets()

    @property
    def _clocks(self) -> Mapping[str, Clock]:
        return {name: clock for name, clock in self._declared.items() if name not in CLOCKS}

    def _affects(self, clock: str) -> Flags:
        """By transition, whether its rate is a function of the clock."""
        return np.array(
            [name in self._functions and clock in self._functions[name].clocks for name in self._given]
        )

    def _check_sets(self) -> None:
        graph = self.model._graph
        for name, clock in self._clocks.items():
            for outside in np.flatnonzero(self._affects(name) & ~clock.runs_in(graph)[graph.origin])[:1]:
                raise ModelError(
                    f"The rate of {graph.transitions[outside]!r} depends on {name!r}, which runs only in "
                    f"{quoted(clock.kind)}. Add the state to that clock, or take the clock out of the rate."
                )

    @property
    def aic(self) -> float:
        return math.nan

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        return {}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each log rate, as for a fitted model. A function shows as NaN."""
        tail_of(level)
        logs = [
            math.nan if isinstance(rate, RateFunction) else math.log(rate) if rate else -math.inf
            for rate in self._given.values()
        ]
        index = pd.Index([f"{name}: Intercept" for name in self._given], name="parameter")
        return pd.DataFrame({"estimate": logs, "sd": 0.0, "lower": logs, "upper": logs}, index=index)

    def score(self, data: Data) -> float:
        rates = self._of_age_alone("scored")
        return score_given(self.model.transitions, rates.at_ages, data, by_age=bool(rates.clocks))

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        profile(covariates, {})
        given = {clock: hold for clock, hold in holds.items() if hold is not None}
        if given and not self._declared:
            raise ModelError(
                "Known rates are never held. Write the rule into the function, with min(age, 120)."
            )
        return _GivenRates(self, {c: finite_number(hold, f"The hold of {c!r}") for c, hold in given.items()})

    def _generating_model(self, source: Any) -> GeneratingModel:
        return GivenGeneratingModel(self.model._structure.graph, self._of_age_alone("checked"))

    def _cell_rates(self, cells: Exposures) -> Floats:
        names = np.strings.add(np.strings.add(cells._origin, " -> "), cells._destination)
        rates = np.full(len(names), np.nan)
        for name, rate in self._given.items():
            rows = np.flatnonzero(names == name)
            if isinstance(rate, RateFunction) and len(rows):
                middles = {clock: cells._clock(clock)[rows] for clock in rate.clocks}
                rates[rows] = rate.at({"time": np.zeros(len(rows)), **middles})
            elif len(rows):
                rates[rows] = rate
        return rates

    def _needs(self) -> dict[str, Needs]:
        return {
            name: Needs(dict.fromkeys(rate.clocks if isinstance(rate, RateFunction) else (), CURVE))
            for name, rate in self._given.items()
        }

    def _of_age_alone(self, verb: str) -> "_GivenRates":
        rates = _GivenRates(self, {})
        if others := [clock for clock in rates.clocks if clock != "age"]:
            raise ModelError(
                f"Known rates can be {verb} against data only if they depend on age alone, but these depend "
                f"on {quoted(others)}. Tabulate them, and fit MultiState(..., base=) with '~ 0'."
            )
        return rates

    def _description(self) -> FitDescription:
        return replace(super()._description(), row_name="")

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        if self._functions:
            raise ModelError(
                f"A saved fit holds no code, but the rate of {quoted(self._functions)} is a function. Keep "
                "the script that calls `known` instead."
            )
        clocks = {name: clock.plain() for name, clock in self._declared.items()}
        return {"rates": self._given} | ({"clocks": clocks} if clocks else {}), {}

    def __repr__(self) -> str:
        return "\n".join(
            ["Known rates, a year", *(f"  {name}: {_shown(rate)}" for name, rate in self._given.items())]
        )


def _shown(rate: float | RateFunction) -> str:
    return (
        f"a function of {', '.join(rate.clocks) or 'no clock'}"
        if isinstance(rate, RateFunction)
        else f"{rate:g}"
    )


class _GivenRates:
    ensemble = Ensemble("known", 1, certain=True)

    def __init__(self, fit: KnownFit, holds: Mapping[str, float]) -> None:
        self._fit, self._graph = fit, fit.model._structure.graph
        self.clocks = tuple(dict.fromkeys(clock for rate in fit._functions.values() for clock in rate.clocks))
        self._holds = {clock: hold for clock, hold in holds.items() if clock in self.clocks}
        self._notes = tuple(f"The effect of {c} is held from {c} {at:g}." for c, at in self._holds.items())

    def at_ages(self, ages: Floats) -> Floats:
        return self._at({"age": ages, "time": ages})[:, :, 0]

    def table(self, clocks: Clocks) -> tuple[Floats, tuple[str, ...]]:
        return self._at(clocks), self._notes

    def from_start(self, start: Mapping[str, float], needed: Flags) -> Intensities:
        durations = tuple(
            Duration(
                name,
                clock.restarts_on(self._graph),
                self._fit._affects(name),
                start[name],
                smooth=True,
                constant_from=self._holds.get(name, math.inf),
            )
            for name, clock in self._fit._clocks.items()
            if clock.is_duration and name in self.clocks
        )

        def at(points: Floats, columns: Ints | None) -> Floats:
            rates = self._at(readings_at(points, start, durations))
            return rates if columns is None else rates[:, :, columns]

        # A function that cannot work fails here, not in some later result.
        at(np.array([[0.0, *(one.start or 1e-3 for one in durations)]]) if durations else np.zeros(1), None)
        if not self.clocks:
            return Intensities(self._graph, self.ensemble, at)
        running = set(self.clocks) - {one.name for one in durations}
        return Intensities(
            self._graph,
            self.ensemble,
            at,
            breaks=tuple(
                sorted(
                    {self._holds[c] - start[c] for c in running if self._holds.get(c, -math.inf) > start[c]}
                )
            ),
            smooth=bool(running),
            constant_from=math.inf if running else 0.0,
            breaks_known=False,
            notes=self._notes,
            durations=durations,
        )

    def _at(self, clocks: Clocks) -> Floats:
        held = {
            name: np.minimum(readings, self._holds.get(name, math.inf)) for name, readings in clocks.items()
        }
        rates = np.empty((len(clocks["time"]), len(self._graph.pairs), 1))
        for transition, rate in enumerate(self._fit._given.values()):
            rates[:, transition, 0] = rate.at(held) if isinstance(rate, RateFunction) else rate
        return rates
