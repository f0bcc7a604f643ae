"""What a study file asks for, once it has been read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.lives import PROFILE, Lives
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError
from msestimate.inference.fit.base import Fit
from msestimate.study.file.models import Model
from msestimate.study.file.python_arguments import Ask, Inputs
from msestimate.study.file.sources import Source

CALIBRATED = "costs_by_state"  # a section, and the key by which amounts name one of its tables


def is_calibrated(amounts: Any) -> bool:
    return isinstance(amounts, dict) and isinstance(amounts.get(CALIBRATED), str)


def with_own_clocks(arguments: dict[str, Any], fit: Fit) -> dict[str, Any]:
    """The arguments without the clocks and holds that are meant for another model."""
    own = (*CLOCKS, *fit._clocks)
    kept = {
        key: {name: value for name, value in arguments.get(key, {}).items() if name in own}
        for key in ("clocks", "hold")
    }
    return {key: kept.get(key, value) for key, value in arguments.items() if kept.get(key, True)}


@dataclass(frozen=True)
class Person:
    """A table of `lives`."""

    start: dict[str, Any]  # the arguments of `Fit.life` or `Fit.lives`, for every model at once
    horizon: float | None
    average: Any  # True, False or the weights
    asks: tuple[Ask, ...]

    @property
    def covariates(self) -> list[str]:
        """Those that are given as arguments, and those that are columns of the profiles."""
        own = ("state", "age", "time", PROFILE, self.start.get("weight"))
        columns = [str(name) for name in self.start.get("profiles", ()) if name not in own]
        return [*self.start.get("covariates", {}), *columns]

    @property
    def is_many(self) -> bool:
        named = {**self.start.get("covariates", {}), **self.start.get("clocks", {})}
        values = [*self.start.values(), *named.values()]
        return any(isinstance(value, list | pd.DataFrame) for value in values)

    def start_for(self, fit: Fit) -> dict[str, Any]:
        """The arguments with only the covariates, clocks, groups and duration that this fit uses."""
        model = fit.model
        unused = [
            name for name in self.covariates if name not in (*model.covariates, *model.groups, *fit._clocks)
        ]
        given = self.start.get("covariates", {})
        start = {**self.start, "covariates": {name: given[name] for name in given if name not in unused}}
        if isinstance(start.get("profiles"), pd.DataFrame):
            start["profiles"] = start["profiles"].drop(columns=unused, errors="ignore")
        start = with_own_clocks(start, fit)
        if not (fit._description().model.phased_states or "duration" in fit._clocks):
            start.pop("duration", None)
        groups = start.pop("groups", None)
        if isinstance(groups, Mapping):
            groups = {name: rule for name, rule in groups.items() if name in model.groups}
        return {**start, "groups": groups} if groups and model.groups else start

    def life(self, fit: Fit) -> Life | Lives:
        start = self.start_for(fit)
        if not ({"state", "profiles"} & set(start) or fit._description().model.latent_states):
            raise ModelError(
                "The key 'state' is missing, and only an aging model needs none. Add it: under an aging "
                'model, state = "alive" is the health distribution at that age.'
            )
        life: Life | Lives = fit.lives(**start) if "profiles" in start else fit.life(**start)
        if isinstance(life, Lives) and self.average is not False:
            return life.average(None if self.average is True else self.average)
        return life


@dataclass(frozen=True)
class Cover:
    """A table of `contracts`."""

    contract: Contract
    terms: dict[str, Any]  # its arguments
    asks: tuple[Ask, ...]
    with_npv: bool
    usual_reserves: bool  # the study says nothing of them


@dataclass(frozen=True)
class Entry:
    """A table of any other section."""

    arguments: dict[str, Any]
    asks: tuple[Ask, ...]
    written: dict[str, Any]  # the arguments as the study spells them
    make: Callable[..., Any]


@dataclass(frozen=True)
class Study:
    path: Path
    text: str
    title: str
    description: str
    inputs: Inputs
    scheduler: str | None = None  # the address of Dask's
    compare: dict[str, Any] | None = None  # its arguments; None if the models are not compared
    cross_validate: dict[str, Any] | None = None  # the same
    sources: list[Source] = field(default_factory=list)
    models: dict[str, Model] = field(default_factory=dict)
    lives: dict[str, Person] = field(default_factory=dict)
    costs_by_state: dict[str, Entry] = field(default_factory=dict)
    contracts: dict[str, Cover] = field(default_factory=dict)
    yearly_costs: dict[str, Entry] = field(default_factory=dict)
    scenarios: dict[str, Entry] = field(default_factory=dict)
    cost_effectiveness: dict[str, Entry] = field(default_factory=dict)
    portfolios: dict[str, Entry] = field(default_factory=dict)
    policies: dict[str, Entry] = field(default_factory=dict)
    chains: dict[str, Entry] = field(default_factory=dict)
    warnings: list[tuple[str, str]] = field(default_factory=list)  # from reading, each with its place

    @property
    def comparable_models(self) -> list[list[str]]:
        """The sets of models that one table can rank."""
        groups: dict[object, list[str]] = {}
        for name, model in self.models.items():
            if model.is_estimated:
                key = tuple(source.name for source in model.sources), model.method == "mle"
                groups.setdefault(key, []).append(name)
        return [names for names in groups.values() if len(names) > 1]
