"""What every fit can do, however its rates were found."""

import os
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property, partial
from typing import Any, ClassVar, overload

import numpy as np
import pandas as pd
import xarray as xr

from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.lives import Lives
from msestimate.actuarial.process.recorded_claims import after_elimination
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arguments import starting_mix
from msestimate.core.arrays import Floats
from msestimate.core.clocks import Clock
from msestimate.core.display.state_diagram import StateDiagram
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.core.phases import Phases, phases_of
from msestimate.inference.comparison.loo import LeftOut, loo
from msestimate.inference.comparison.pointwise import pointwise
from msestimate.inference.fit.check_methods import Checking
from msestimate.inference.fit.clock_arguments import (
    clock_reading,
    completed,
    read_holds,
    split_clocks,
    with_clocks,
)
from msestimate.inference.fit.covariate_profiles import Table, is_list, is_table, many_lives
from msestimate.inference.fit.description import FitDescription, ModelDescription, fit_card
from msestimate.inference.fit.interval_methods import Intervals
from msestimate.inference.fit.phase_durations import by_duration, duration_notes, phase_shares, read_duration
from msestimate.inference.fit.protocols import Model, Rates
from msestimate.inference.fit.saving import Datasets, Description, write
from msestimate.inference.refitting import Origin
from msestimate.observations.data_type import Data
from msestimate.observations.experience.cells.grids import CLAIM_DURATION, CURVE, Needs
from msestimate.observations.tables.exposures import Exposures


class Fit(Checking, Intervals, ABC):
    """Rates with their draws: from a model's `fit` or `sample`, from published figures, or from `load`."""

    method: str  # such as "mle", "bayes" or "known"
    model: Model
    loglik: float  # at the MLE, or at the posterior mean of the coefficients
    converged: bool
    seed: int | None
    notes: tuple[str, ...]  # what was dropped or assumed
    warnings: tuple[str, ...]  # every `FitWarning` that fitting gave
    _origin: Origin | None = None
    _left_out: tuple[LeftOut, ...] = ()  # the last LOO, which comparing and averaging both ask for
    _can_refit = True  # false for draws from a user's own PyMC model
    _holds_clocks: ClassVar[bool] = False  # whether predictions take `hold_age_from` and `hold_time_from`
    _has_latent_states: ClassVar[bool] = (
        False  # only life and death are seen, and `rates` is the force of mortality
    )

    @property
    @abstractmethod
    def aic(self) -> float:
        """−2·loglik + 2·(number of coefficients)."""

    @property
    @abstractmethod
    def observed(self) -> dict[str, tuple[float, float]]:
        """The range of the data on each clock that the model uses."""

    @abstractmethod
    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient of the log rates, in the units of the data."""

    @abstractmethod
    def score(self, data: Data) -> float:
        """The log-likelihood of any data, at the coefficients of `loglik`."""

    @abstractmethod
    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        """One person's rates."""

    @property
    def _clocks(self) -> Mapping[str, Clock]:
        """The declared clocks, by name. "age" and "time" need no declaring."""
        return {}

    @property
    def _elimination_periods(self) -> tuple[float, ...]:
        """The shortest and longest that the claims in the data had outlasted, if they were recorded so."""
        return ()

    @property
    def _phases(self) -> Phases:
        """The states that results speak of, and any hidden phases behind them."""
        return phases_of(self.model._graph, None)

    @property
    def _phase_counts(self) -> dict[str, int]:
        """Of the states that have several phases."""
        counts = zip(self._phases.visible.states, np.bincount(self._phases.state).tolist(), strict=True)
        return {state: count for state, count in counts if count > 1}

    @cached_property
    def _ensemble(self) -> Ensemble:
        return self._rates(None, {}).ensemble

    def _members(
        self, covariates: object, holds: Mapping[str, object], groups: object
    ) -> list[tuple[float, Rates]]:
        """The rates of each kind of person that a prediction mixes, with its weight."""
        if groups is not None:
            raise ModelError("The model has no group term such as (1 | county), so leave `groups` out.")
        return [(1.0, self._rates(covariates, holds))]

    def rates(
        self,
        *,
        age: float | Sequence[float] | None = None,
        time: float | Sequence[float] = 0,
        covariates: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
        duration: float | Sequence[float] | None = None,
        clocks: Mapping[str, Any] | None = None,
        hold: Mapping[str, float | str] | None = None,
        hold_age_from: float | str | None = None,
        hold_time_from: float | str | None = None,
    ) -> Estimate:
        """Rates a year, by transition. A list of values of any clock adds a dimension.

        A model with phases gives each phase's rates, or with `duration`, the rates of those who have been
        that long in the state. The rest is as in `life`.
        """
        covariates, duration = self._with_clocks(covariates, clocks, duration)
        covariates, named = split_clocks(covariates, self._clocks)
        holds = read_holds(hold, hold_age_from, hold_time_from, self._clocks)
        members = self._members(covariates, holds, groups)
        rates = members[0][1]
        given = completed({"age": age, "time": time, **named}, rates.clocks, self._clocks)
        readings = {clock: self._readings(clock, value) for clock, value in given.items()}
        grid = dict(
            zip(
                readings,
                (axis.ravel() for axis in np.meshgrid(*readings.values(), indexing="ij")),
                strict=True,
            )
        )
        coords = {clock: readings[clock].tolist() for clock in given if np.ndim(given[clock])}
        phases, tables = self._phases, [member.table(grid) for _, member in members]
        each, notes = [table for table, _ in tables], tables[0][1]
        notes += tuple(
            f"These are the rates just as {clock} restarts. For later ones, pass clocks={{{clock!r}: ...}}."
            for clock in rates.clocks
            if clock in self._clocks and clock not in named
        )
        if duration is not None:
            durations = [
                read_duration(years, phases, min(readings.get("age", [None]))) for years in np.ravel(duration)
            ]
            each = [
                by_duration(member, phases, grid, table, durations)
                for (_, member), table in zip(members, each, strict=True)
            ]
            coords |= {"duration": durations} if np.ndim(duration) else {}
        values = np.tensordot([weight for weight, _ in members], each, axes=1)
        coords["transition"] = list((phases.hidden if duration is None else phases.visible).transitions)
        shaped = np.moveaxis(values, -1, 0).reshape(-1, *map(len, coords.values()))
        return Estimate(shaped, rates.ensemble, name="rates", coords=coords, notes=notes)

    @overload
    def life(  # type: ignore[overload-overlap]  # a name is a sequence too
        self,
        *,
        state: str | int | Mapping[Any, float],
        age: float | None = None,
        time: float = 0,
        covariates: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
        duration: float | None = None,
        clocks: Mapping[str, Any] | None = None,
        hold: Mapping[str, float | str] | None = None,
        hold_age_from: float | str | None = None,
        hold_time_from: float | str | None = None,
    ) -> Life: ...

    @overload
    def life(
        self,
        *,
        state: str | int | Mapping[Any, float] | Sequence[str | int],
        age: float | Sequence[float] | None = None,
        time: float | Sequence[float] = 0,
        covariates: Mapping[str, Any] | Table | None = None,
        groups: str | Mapping[str, str] | None = None,
        duration: float | None = None,
        clocks: Mapping[str, Any] | None = None,
        hold: Mapping[str, float | str] | None = None,
        hold_age_from: float | str | None = None,
        hold_time_from: float | str | None = None,
    ) -> Lives: ...

    def life(
        self,
        *,
        state: str | int | Mapping[Any, float] | Sequence[str | int],
        age: float | Sequence[float] | None = None,
        time: float | Sequence[float] = 0,
        covariates: Mapping[str, Any] | Table | None = None,
        groups: str | Mapping[str, str] | None = None,
        duration: float | None = None,
        clocks: Mapping[str, Any] | None = None,
        hold: Mapping[str, float | str] | None = None,
        hold_age_from: float | str | None = None,
        hold_time_from: float | str | None = None,
    ) -> Life | Lives:
        """One person's future, for every draw. Lists give `Lives`, with an axis for each list.

        Parameters
        ----------
        state
            The state at the start, or ``{state: probability}``.
        age, time
            The clocks at the start, in years. `age` is needed only if a rate depends on it.
        covariates
            A value for each column that the formulas use. They stay as they are for life. A DataFrame or a
            list of dicts is a table of profiles, as in `lives`.
        groups
            For a group that `covariates` does not name: "new" for one not seen before, or "population" for
            a person from a group drawn at random. A dict such as ``{"county": "new"}`` gives each its own.
        duration
            In a model with phases, the years already spent in the starting state. The default is none.
        clocks
            The values at the start of the model's declared clocks. A running clock needs one, and a duration
            is 0 unless given. They may also stand among the covariates.
        hold
            For any clock, the reading from which its effect stands still, as in ``{"year": 2040}``.
        hold_age_from, hold_time_from
            Beyond the data a clock's effect goes on as a straight line in the log rate, and stands still
            from this reading: a number, or "data" for the last one observed. The defaults are 120 and "data".
        """
        covariates, duration = self._with_clocks(covariates, clocks, duration)
        holds = read_holds(hold, hold_age_from, hold_time_from, self._clocks)
        life_of = partial(self._life, groups, duration, holds)
        # The default time must leave room for a column of times.
        start = {"state": state, "age": age, "time": time if is_list(time) or time != 0 else None}
        if is_table(covariates):
            return many_lives(life_of, start, None, covariates)
        values = covariates.values() if isinstance(covariates, Mapping) else ()
        if any(map(is_list, (state, age, time, *values))):
            return many_lives(life_of, start, covariates)
        return life_of(state, age, time, covariates)

    def lives(
        self,
        profiles: Table,
        *,
        weight: str | None = None,
        state: str | int | Mapping[Any, float] | Sequence[str | int] | None = None,
        age: float | Sequence[float] | None = None,
        time: float | Sequence[float] | None = None,
        covariates: Mapping[str, Any] | None = None,
        groups: str | Mapping[str, str] | None = None,
        duration: float | None = None,
        clocks: Mapping[str, Any] | None = None,
        hold: Mapping[str, float | str] | None = None,
        hold_age_from: float | str | None = None,
        hold_time_from: float | str | None = None,
    ) -> Lives:
        """A life for each row of a DataFrame or a list of dicts.

        Its columns are "state", "age", "time", clocks and covariates, and what all rows share may be an
        argument instead, as in `life`. A column "profile" names the rows. `weight` names a column of counts
        or shares, for `Lives.average`. Any other column is an error.
        """
        covariates, duration = self._with_clocks(covariates, clocks, duration)
        holds = read_holds(hold, hold_age_from, hold_time_from, self._clocks)
        life_of = partial(self._life, groups, duration, holds)
        table = () if profiles is None else profiles
        return many_lives(life_of, {"state": state, "age": age, "time": time}, covariates, table, weight)

    def _life(
        self,
        groups: object,
        duration: object,
        holds: Mapping[str, object],
        state: object,
        age: object,
        time: object,
        covariates: Any,
    ) -> Life:
        covariates, named = split_clocks(covariates, self._clocks)
        members = self._members(covariates, holds, groups)
        given = completed({"age": age, "time": time, **named}, members[0][1].clocks, self._clocks)
        start = {clock: self._reading(clock, value) for clock, value in given.items()}
        clocks = tuple((clock, start[name]) for name, clock in self._clocks.items() if name in start)
        phases = self._phases
        probabilities, graph = starting_mix(phases.visible, state), phases.hidden
        needed = ((probabilities > 0)[phases.state] @ graph.reachable)[graph.origin]
        known = () if covariates is None else tuple((str(name), value) for name, value in covariates.items())
        spent = 0.0 if duration is None else read_duration(duration, phases, start.get("age"))
        risk_classes = []
        for weight, member in members:
            future = member.from_start(start, needed)
            if any(self._elimination_periods) and CLAIM_DURATION in self._clocks:
                clock, lasted = self._clocks[CLAIM_DURATION], start.get(CLAIM_DURATION, 0.0)
                future = after_elimination(future, clock, self._elimination_periods, lasted, needed)
            future = replace(
                future, age=start.get("age"), time=start["time"], covariates=known, clocks=clocks
            )
            if not phases.any_hidden:
                risk_classes.append(RiskClass(future, probabilities, weight))
                continue
            shares = phase_shares(member, phases, start, spent, probabilities > 0)
            future = replace(future, notes=(*future.notes, *duration_notes(phases, probabilities > 0, spent)))
            risk_classes.append(RiskClass(future, shares * probabilities[phases.state], weight))
        return Life._of(risk_classes)

    def _with_clocks(self, covariates: Any, clocks: object, duration: Any) -> tuple[Any, Any]:
        """The covariates with the clocks' values, and `duration` unless it is the value of such a clock."""
        covariates = with_clocks(covariates, clocks, self._clocks)
        if duration is None or "duration" not in self._clocks or self._phase_counts:
            return covariates, duration
        return with_clocks(covariates, {"duration": duration}, self._clocks), None

    def _reading(self, clock: str, value: object) -> float:
        return clock_reading(clock, value, duration=clock in self._clocks and self._clocks[clock].is_duration)

    def _readings(self, clock: str, given: Any) -> Any:
        values = list(given) if np.ndim(given) else [given]
        if not values:
            raise ModelError(f"`{clock}` is an empty list. Give at least one number.")
        return np.array([self._reading(clock, value) for value in values])

    def pointwise(self, data: Any = None, *, by: str | None = None) -> xr.DataArray:
        """The log-likelihood of each subject or cell, or of each group `by` a column, along the axis "unit".

        A posterior's is by chain and draw, with a unit's own effects integrated out. `data` are the fit's
        own, which a loaded fit does not hold.
        """
        return pointwise(self, data, by)

    def loo(self, data: Any = None, *, by: str | None = None) -> pd.DataFrame:
        """A posterior's PSIS-LOO for each unit of `pointwise`. They add up to the figures of `compare`."""
        return loo(self, data, by)

    def save(self, path: str | os.PathLike[str], *, records: bool = False) -> None:
        """Write the fit to a netCDF file that `load` opens.

        The only individual records in a fit are the subjects' names and frailties. They need `records`.
        """
        write(path, *self._contents(records))

    def _needs(self) -> Mapping[str, Needs]:
        """By transition, how an experience study must be cut for its rate."""
        return dict.fromkeys(
            self.model.transitions, Needs(dict.fromkeys(self._rates(None, {}).clocks, CURVE))
        )

    def _cell_rates(self, cells: Exposures) -> Floats:
        """The mean rate in each cell of exposures, at the estimate. It is NaN in any that the model omits."""
        from msestimate.inference.diagnostics.replication.cell_rates import cell_rates

        return cell_rates(self, cells)

    def _contents(self, records: bool) -> tuple[Description, Datasets]:
        """All that a saved file holds of this fit."""
        description, groups = self._stored(records)
        resamples = {"resamples": asdict(self.resamples)} if self.resamples else {}
        return {"method": self.method, **description, **resamples}, groups

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        """What the family needs to make this fit again."""
        raise ModelError("A fit of this family cannot be saved.")

    def _without_trend_risk(self) -> "Fit | None":
        """The same draws, each going on along its own drift. None unless the rates follow a random walk."""
        return None

    def _description(self) -> FitDescription:
        """What a notebook and a report show of this fit. A family replaces the fields that it can improve."""
        variables = (*self.observed, *self.model.covariates)
        return FitDescription(ModelDescription(StateDiagram.of_graph(self.model._graph), variables))

    def _repr_html_(self) -> str:
        return fit_card(self)

    def _with_remarks(self, *lines: str) -> str:
        """These lines of the fit's text, and then its notes and warnings."""
        remarks = [*(f"Note: {n}" for n in self.notes), *(f"Warning: {w}" for w in self.warnings)]
        return "\n".join([*lines, *remarks])
