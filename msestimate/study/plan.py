"""What a study file asks for, once it has been read."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from msestimate.actuarial.contract import Contract
from msestimate.actuarial.life import Life
from msestimate.actuarial.lives import PROFILE, Lives
from msestimate.errors import ModelError
from msestimate.inference.fit import Fit
from msestimate.models.aging import PhaseTypeAging
from msestimate.study.calls import Ask, Inputs
from msestimate.study.models import Model
from msestimate.study.sources import Source

CALIBRATED = "costs_by_state"  # a section, and the key by which amounts name one of its tables


def is_calibrated(amounts: Any) -> bool:
    return isinstance(amounts, dict) and isinstance(amounts.get(CALIBRATED), str)


def has_phases(model: Any) -> bool:
    return not isinstance(model, PhaseTypeAging) and bool(model._structure.phases.any_hidden)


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
        values = [*self.start.values(), *self.start.get("covariates", {}).values()]
        return any(isinstance(value, list | pd.DataFrame) for value in values)

    def start_for(self, model: Any) -> dict[str, Any]:
        """The arguments with only the covariates, groups and duration that this model uses."""
        unused = [name for name in self.covariates if name not in (*model.covariates, *model.groups)]
        given = self.start.get("covariates", {})
        start = {**self.start, "covariates": {name: given[name] for name in given if name not in unused}}
        if isinstance(start.get("profiles"), pd.DataFrame):
            start["profiles"] = start["profiles"].drop(columns=unused, errors="ignore")
        if not has_phases(model):
            start.pop("duration", None)
        groups = start.pop("groups", None)
        if isinstance(groups, Mapping):
            groups = {name: rule for name, rule in groups.items() if name in model.groups}
        return {**start, "groups": groups} if groups and model.groups else start

    def life(self, fit: Fit) -> Life | Lives:
        start = self.start_for(fit.model)
        if not ({"state", "profiles"} & set(start) or isinstance(fit.model, PhaseTypeAging)):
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
    sources: list[Source] = field(default_factory=list)
    models: dict[str, Model] = field(default_factory=dict)
    lives: dict[str, Person] = field(default_factory=dict)
    costs_by_state: dict[str, Entry] = field(default_factory=dict)
    contracts: dict[str, Cover] = field(default_factory=dict)
    yearly_costs: dict[str, Entry] = field(default_factory=dict)
    scenarios: dict[str, Entry] = field(default_factory=dict)
    cost_effectiveness: dict[str, Entry] = field(default_factory=dict)
    portfolios: dict[str, Entry] = field(default_factory=dict)
    chains: dict[str, Entry] = field(default_factory=dict)
    warnings: list[tuple[str, str]] = field(default_factory=list)  # from reading, each with its place
