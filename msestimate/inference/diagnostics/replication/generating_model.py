"""Any fit as a law that data can be drawn from: its rates on given stretches of time, in any draw."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError, choices
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, POISSON, QUASI
from msestimate.inference.fit.base import Fit
from msestimate.markov.phase_type.coxian import walk
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.mortality_data import read_mortality
from msestimate.models.formula.variables import Values, level_names
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.hidden_probabilities import Chances
from msestimate.models.multistate.design.structure import Structure
from msestimate.models.multistate.likelihood.evaluation_points import locate
from msestimate.models.multistate.likelihood.model_data import ModelData, read_model_data
from msestimate.models.multistate.model import MultiState
from msestimate.models.multistate.prediction.fit import Fitted
from msestimate.models.published.known_rates import KnownFit
from msestimate.models.published.table_fit import PublishedFit, TableFit
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.exposures import Exposures

Column: TypeAlias = int | None  # a draw, or None for the optimum or the posterior mean
ByColumn: TypeAlias = Callable[[Column], Floats]

_LONGEST_STEP = 1.0  # years, over which a smooth rate is taken as constant
_FEWEST_STEPS = 40  # across the data's range of a clock
_HALF_YEARS = np.arange(0, 200, 0.5)
_INFANCY = 2.0 ** np.arange(-7, 1, 0.5)


class Law(ABC):
    structure: Structure
    design: Design | None = None
    step = math.inf  # the longest piece

    @property
    @abstractmethod
    def draws(self) -> int:
        """How many there are: none, if the rates are certain."""

    def read(self, source: Any) -> ModelData:
        return read_model_data(self.structure, source, self.design)

    def breaks(self) -> dict[str, Floats]:
        """By clock, the readings at which a piece must end."""
        return {}

    @abstractmethod
    def rates(self, values: Values, length: Floats) -> ByColumn:
        """By stretch and transition. `values` have the clocks at the middle of each."""

    def chances(self, column: Column) -> tuple[Chances, Floats]:
        """Of wrong records and of first states, with their log odds."""
        return Chances(self.structure.hidden, self.structure.phases, (), ()), np.zeros(0)

    def variance(self, means: Floats, kinds: tuple[str, ...], kind: Any) -> Floats:
        """Of the events in cells. `kind` is each one's position in `kinds`."""
        return means


class FittedLaw(Law):
    design: Design

    def __init__(self, fit: Fitted) -> None:
        self._fit, self.design, self.structure = fit, fit._design, fit._design.structure
        seen = [self.design.variables[clock] for clock in self.design.smooth_clocks]
        self.step = min(
            (min(_LONGEST_STEP, (s.high - s.low) / _FEWEST_STEPS) for s in seen), default=math.inf
        )

    @property
    def draws(self) -> int:
        return self._fit._draws.ensemble.draws

    def coefficients(self, column: Column) -> Floats:
        fit = self._fit
        if column is None:
            return fit._centre
        own = fit._draws.coefficients[column + fit._draws.has_optimum]
        return np.append(own, fit._group_draws.effects[column]) if self.design.groups.size else own

    def breaks(self) -> dict[str, Floats]:
        return {clock: np.array(self.design.breaks(clock)) for clock in self.design.clocks}

    def rates(self, values: Values, length: Floats) -> ByColumn:
        points, position = locate(self.design, values, np.arange(len(length)))
        predictor, fold = points.predictor(self.design), self.design.fold
        return lambda column: (predictor.parts(self.coefficients(column)) @ fold)[position]

    def chances(self, column: Column) -> tuple[Chances, Floats]:
        return self.design.chances, self.coefficients(column)[self.design.odds]

    def variance(self, means: Floats, kinds: tuple[str, ...], kind: Any) -> Floats:
        alpha, dispersion = self.scatter(kinds)
        return np.asarray(means * (dispersion[kind] + alpha[kind] * means))

    def scatter(self, kinds: tuple[str, ...]) -> tuple[Floats, Floats]:
        """By kind of cell, α and φ in the variance φμ + αμ²."""
        family, cells = self._fit.family, self._fit._record.cells
        if family != POISSON and (unseen := [kind for kind in kinds if kind not in cells]):
            raise ModelError(f"The fit has no dispersion for {unseen[0]!r}. Leave those cells out.")
        alpha = [cells[kind]["alpha"] if family == NEGATIVE_BINOMIAL else 0.0 for kind in kinds]
        dispersion = [max(cells[kind]["dispersion"], 1.0) if family == QUASI else 1.0 for kind in kinds]
        return np.array(alpha), np.array(dispersion)


class GivenLaw(Law):
    """Known rates, tables and calibrations, which depend on age at most."""

    def __init__(self, fit: Fit) -> None:
        self._given = fit._rates(None, {})
        self._by_age = bool(self._given.clocks)
        self.structure = MultiState(
            fit.model.transitions, formula="~ age" if self._by_age else "~ 1"
        )._structure
        self._bands = fit._steps.starts if isinstance(fit, TableFit) else np.zeros(0)

    @property
    def draws(self) -> int:
        return 0 if self._given.ensemble.certain else self._given.ensemble.draws

    def breaks(self) -> dict[str, Floats]:
        return {"age": np.union1d(_HALF_YEARS, self._bands)} if self._by_age else {}

    def rates(self, values: Values, length: Floats) -> ByColumn:
        ages, position = np.unique(values.get("age", 0 * length), return_inverse=True)
        every = np.ones(len(self.structure.graph.pairs), dtype=bool)
        future = self._given.from_start({"age": float(ages[0]), "time": 0.0}, every)

        def at(column: Column) -> Floats:
            chosen = np.array([0 if column is None else column + future.ensemble.has_optimum])
            return future.at(ages - ages[0], chosen)[position, :, 0]

        return at


class AgingLaw(Law):
    """The force of mortality of an aging model, between the two states that the data name."""

    def __init__(self, fit: AgingFit, source: Any) -> None:
        self._fit, group = fit, fit.model.group
        read_mortality(source, group, None)  # for its refusals
        move = "alive -> dead"
        if isinstance(source, Exposures):
            (move,) = source.transitions
        elif isinstance(source, Panel):
            earlier, later = source._records.steps()
            step = np.argmax(earlier.code != later.code)
            move = " -> ".join(source._coding.codes[side.code[step]] for side in (earlier, later))
        self.structure = MultiState({move: f"~ age + C(`{group}`)" if group else "~ age"})._structure

    @property
    def draws(self) -> int:
        return 0 if self._fit._ensemble.certain else self._fit._ensemble.draws

    def breaks(self) -> dict[str, Floats]:
        return {"age": np.union1d(_HALF_YEARS, _INFANCY)}

    def rates(self, values: Values, length: Floats) -> ByColumn:
        fit, half = self._fit, np.maximum(length, 1e-6) / 2
        ends = np.maximum(values["age"][:, None] + np.column_stack([-half, half]), 0).round(9)
        knots = np.unique(ends)
        if len(knots) > len(_HALF_YEARS):  # single lives, whose log survival is interpolated
            knots = self.breaks()["age"]
            knots = knots[: np.searchsorted(knots, ends.max()) + 1]
        members = self._members(values, len(length))

        def at(column: Column) -> Floats:
            chosen = fit._best if column is None else fit._parameters[column + fit._ensemble.has_optimum]
            logs, rates = walk(*fit.model._law.rates(chosen), knots, False)[0], np.zeros(len(length))
            for level, own in members.items():
                rates[own] = -np.diff(np.interp(ends[own], knots, logs[level]))[:, 0]
            return np.asarray(np.maximum(rates, 0)[:, None] / np.diff(ends))

        return at

    def _members(self, values: Values, n: int) -> dict[int, Any]:
        group, levels = self._fit.model.group, self._fit._record.levels
        names = level_names(values[group]) if group else np.full(n, "")
        for name in np.unique(names).tolist():
            if name not in levels:
                raise DataError(f"The fit saw no group {name!r}. {choices(name, levels)}")
        return {place: names == level for place, level in enumerate(levels)}

    def variance(self, means: Floats, kinds: tuple[str, ...], kind: Any) -> Floats:
        return means * self._fit._record.dispersion


def law_of(fit: Any, source: Any) -> Law:
    if isinstance(fit, Fitted):
        return FittedLaw(fit)
    if isinstance(fit, AgingFit):
        return AgingLaw(fit, source)
    if isinstance(fit, KnownFit | PublishedFit):
        return GivenLaw(fit)
    raise ModelError("This fit has no one model to simulate data from. Check each of its models by itself.")
