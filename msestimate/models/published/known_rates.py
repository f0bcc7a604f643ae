"""Rates that are given, not estimated."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, quoted
from msestimate.core.estimate import tail_of
from msestimate.inference.diagnostics.protocols import GeneratingModel
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.description import FitDescription
from msestimate.inference.fit.protocols import Clocks, Rates
from msestimate.inference.fit.saving import Datasets, Description
from msestimate.markov.likelihood.rate_cap import LARGEST_LOG_RATE
from msestimate.models.formula.variables import profile
from msestimate.models.multistate.model import MultiState
from msestimate.models.published.replication import GivenGeneratingModel
from msestimate.models.published.scoring import score_given
from msestimate.observations.data_type import Data

Rate: TypeAlias = float | Callable[[float], float]
_LARGEST_RATE = math.exp(LARGEST_LOG_RATE)


def known(rates: Mapping[str, Rate]) -> "KnownFit":
    """A fit with one draw, from ``{"a -> b": rate a year}``. A rate is a number or a function of age.

    A function is called with one age at a time. It may jump, and is followed as it is at every age.
    """
    if not isinstance(rates, Mapping):
        raise ModelError("`rates` must be a dict such as {'alive -> dead': 0.1}.")
    return KnownFit(rates)


class KnownFit(Fit):
    """Given rates. There were no data, so `loglik` and `aic` are NaN; `score` takes any."""

    method = "known"
    model: MultiState

    def __init__(self, rates: Mapping[str, Rate]) -> None:
        self.model = MultiState(list(rates))
        self.loglik, self.converged, self.seed, self.notes, self.warnings = math.nan, True, None, (), ()
        named = zip(self.model.transitions, rates.values(), strict=True)
        self._given = {name: rate if callable(rate) else _checked(rate, name, None) for name, rate in named}

    @property
    def aic(self) -> float:
        return math.nan

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        return {}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each log rate, as for a fitted model. A function of age shows as NaN."""
        tail_of(level)
        logs = [math.nan if callable(r) else math.log(r) if r else -math.inf for r in self._given.values()]
        index = pd.Index([f"{name}: Intercept" for name in self._given], name="parameter")
        return pd.DataFrame({"estimate": logs, "sd": 0.0, "lower": logs, "upper": logs}, index=index)

    def score(self, data: Data) -> float:
        rates = _GivenRates(self)
        return score_given(self.model.transitions, rates.at_ages, data, by_age=bool(rates.clocks))

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        profile(covariates, {})
        if any(hold is not None for hold in holds.values()):
            raise ModelError(
                "Known rates are never held. Write the rule into the function, with min(age, 120)."
            )
        return _GivenRates(self)

    def _generating_model(self, source: Any) -> GeneratingModel:
        return GivenGeneratingModel(self.model._structure.graph, self._rates(None, {}))

    def _description(self) -> FitDescription:
        return replace(super()._description(), row_name="")

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        if functions := [name for name, rate in self._given.items() if callable(rate)]:
            raise ModelError(
                f"A saved fit holds no code, but the rate of {quoted(functions)} is a function. Keep the "
                "script that calls `known` instead."
            )
        return {"rates": self._given}, {}

    def __repr__(self) -> str:
        shown = {
            name: "a function of age" if callable(rate) else f"{rate:g}" for name, rate in self._given.items()
        }
        return "\n".join(["Known rates, a year", *(f"  {name}: {rate}" for name, rate in shown.items())])


class _GivenRates:
    ensemble = Ensemble("known", 1, certain=True)

    def __init__(self, fit: KnownFit) -> None:
        self._given, self._graph = fit._given, fit.model._structure.graph
        self.clocks: tuple[str, ...] = ("age",) if any(map(callable, fit._given.values())) else ()

    def at_ages(self, ages: Floats) -> Floats:
        rates = np.empty((len(ages), len(self._given)))
        for t, (name, rate) in enumerate(self._given.items()):
            rates[:, t] = [_call(rate, name, age) for age in ages.tolist()] if callable(rate) else rate
        return rates

    def table(self, clocks: Clocks) -> tuple[Floats, tuple[str, ...]]:
        return self.at_ages(clocks.get("age", clocks["time"]))[:, :, None], ()

    def from_start(self, start: Mapping[str, float], needed: Flags) -> Intensities:
        def at(years: Floats, columns: Ints | None) -> Floats:
            rates = self.at_ages(start.get("age", 0.0) + np.asarray(years, dtype=float))[:, :, None]
            return rates if columns is None else rates[:, :, columns]

        at(np.zeros(1), None)  # a function that cannot work fails here, not in some later result
        if not self.clocks:
            return Intensities(self._graph, self.ensemble, at)
        return Intensities(
            self._graph, self.ensemble, at, smooth=True, constant_from=math.inf, breaks_known=False
        )


def _call(function: Callable[[float], Any], name: str, age: float) -> float:
    """A law of mortality may overflow at ages that nobody reaches, which only means that it is huge."""
    try:
        with np.errstate(over="ignore"):
            rate = function(age)
    except OverflowError:
        return _LARGEST_RATE
    return _checked(rate.item() if isinstance(rate, np.ndarray) and rate.size == 1 else rate, name, age)


def _checked(rate: object, name: str, age: float | None) -> float:
    if isinstance(rate, Real) and not isinstance(rate, bool):
        number = float(rate)
        if number >= 0 and (age is not None or math.isfinite(number)):
            return min(number, _LARGEST_RATE)
    if age is None:
        raise ModelError(
            f"The rate of {name!r} must be a finite number from 0, or a function of age, not {rate!r}."
        )
    raise ModelError(
        f"The rate of {name!r} must be a number from 0 at every age, but at {age:g} it is {rate!r}."
    )
