"""A fitted aging model: its mortality curve, its health distribution and its lives."""

import hashlib
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict, replace
from functools import cached_property
from typing import Any, NoReturn, TypeAlias

import numpy as np
import pandas as pd

from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.lives import Lives
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arguments import numbers, starting_mix
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import DataError, ModelError, choices
from msestimate.core.estimate import Estimate
from msestimate.inference.comparison.protocols import EstimatedFit, Nesting, Relation, UnitTerms
from msestimate.inference.comparison.validation_units import Partition
from msestimate.inference.diagnostics.protocols import GeneratingModel
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL
from msestimate.inference.fit.clock_arguments import clock_reading, read_holds, with_clocks
from msestimate.inference.fit.covariate_profiles import Table, has_states
from msestimate.inference.fit.description import FitDescription
from msestimate.inference.fit.estimated_fit import ParametricFit
from msestimate.inference.fit.protocols import Rates
from msestimate.inference.fit.saving import Datasets, Description, dataset_of
from msestimate.inference.intervals.bootstrap_record import Resamples
from msestimate.inference.intervals.likelihood_surface import check_own_data
from msestimate.inference.parameter_table import summarised
from msestimate.markov.phase_type.coxian import remaining_years, walk
from msestimate.models.aging.description import describe_fit
from msestimate.models.aging.fitting_record import AgingRecord
from msestimate.models.aging.group_choice import chosen_group, group_notes
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood, Noise
from msestimate.models.aging.mortality_data import AgingData, needs_of, read_mortality
from msestimate.models.aging.nesting import nesting
from msestimate.models.aging.pointwise import AgingDraws, AgingTerms
from msestimate.models.aging.refits import AgingRefits
from msestimate.models.aging.replication import AgingGeneratingModel
from msestimate.models.aging.specification import AgingSpecification
from msestimate.models.multistate.prediction.group_rates import NEW, POPULATION
from msestimate.observations.experience.cells.grids import Needs

Ages: TypeAlias = float | Sequence[float]
Covariates: TypeAlias = Mapping[str, Any] | None
Groups: TypeAlias = str | Mapping[str, str] | None
Chain: TypeAlias = tuple[Floats, Floats]  # the onward and death rates by column and state

ALIVE = "alive"  # as a starting state, the health distribution at the starting age
_OLDEST = 1000.0
_SHOWN_AGES = (0, 20, 40, 65, 80)
_SHOWN_GROUPS = 6


class AgingFit(ParametricFit):
    """From `PhaseTypeAging.fit`, `.sample` or `.given`.

    With groups, every method takes the group as ``covariates={"cohort": 1911}``, ``groups="new"`` for one
    that was not seen, or ``groups="population"`` for a person whose group is drawn at random.
    """

    model: AgingSpecification
    _record: AgingRecord
    _has_latent_states = True
    _posterior_draws: AgingDraws | None = None

    def __init__(
        self, model: AgingSpecification, record: AgingRecord, parameters: Floats, best: Floats
    ) -> None:
        """`parameters` are by column, group (a new one last) and name. `best` is the maximum, by group."""
        super().__init__(model, record)
        self._parameters, self._best = parameters, best
        self.method, self.notes = record.method, (*record.notes, *record.caveats)

    @property
    def _estimated(self) -> float:
        return math.nan if self.model.group else self._record.estimated

    @property
    def observed(self) -> dict[str, tuple[float, float]]:
        return {} if self._record.ages is None else {"age": self._record.ages}

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter, under the name that `given` takes.

        The `status` is "ok", "held", or "unidentified" if the data alone leave the parameter open by a
        factor of two or more. Its interval then rests on the prior, or after `fit` is too narrow, and
        `trades_with` names the parameters that can make up for it. The curve is well determined even so.
        """
        return self._with_status(
            summarised(self._parameters[:, 0], self._ensemble, self.model.parameters, level)
        )

    def score(self, data: AgingData, *, size: float | None = None) -> float:  # type: ignore[override]
        """The log-likelihood of any data, at the parameters of `loglik`. A life table needs `size`."""
        read, record, total = read_mortality(data, self.model.group, size), self._record, 0.0
        if not read.sized:
            raise ModelError("A bare life table has no likelihood. State its `size`.")
        noise = Noise(record.dispersion, True) if self.family == NEGATIVE_BINOMIAL else Noise()
        for level, deaths in read.groups.items():
            if level not in record.levels:
                raise DataError(f"The fit saw no group {level!r}. {choices(level, record.levels)}")
            rates = np.array(self.model._law.rates(self._best[record.levels.index(level)]))
            with np.errstate(all="ignore"):
                reading = AgingLikelihood(deaths).read(rates, noise)
            if reading is None:
                raise DataError(
                    "These data cannot be scored, since the model gives some ages no survivors or no "
                    "deaths, or has rates too fast to follow. Check the ages and the parameters."
                )
            total += reading.value
        return float(total)

    def rates(
        self,
        *,
        age: Ages | None = None,
        time: float | Sequence[float] = 0,
        covariates: Covariates = None,
        groups: Groups = None,
        duration: float | Sequence[float] | None = None,
        clocks: Mapping[str, Any] | None = None,
        hold: Mapping[str, float | str] | None = None,
        hold_age_from: float | str | None = None,
        hold_time_from: float | str | None = None,
    ) -> Estimate:
        """The force of mortality f(x)/S(x) at these exact ages, as the transition "alive -> dead"."""
        with_clocks(None, clocks, ())  # it refuses any
        _refuse_holds(read_holds(hold, hold_age_from, hold_time_from, ()))
        _refuse_duration(duration)
        clock_reading("time", time)
        if age is None:
            raise ModelError("Mortality depends on age, so give one, as in age=65. Or see `state_rates`.")
        ages = _ages(age)
        hazards = self._mean(lambda chain: _walked(chain, ages)[1], covariates, groups)
        return self._by_age("rates", hazards, ages, groups, transition=["alive -> dead"])

    def survival(
        self, ages: Ages, *, from_age: float = 0, covariates: Covariates = None, groups: Groups = None
    ) -> Estimate:
        """The probability S(x)/S(from_age) of living to each age x."""
        ages_, start = _ages(ages), _ages(clock_reading("age", from_age))
        if ages_.min() < start:
            raise ModelError(f"Survival from age {start:g} cannot be to the earlier age {ages_.min():g}.")

        def survival(chain: Chain) -> Floats:
            logs = _walked(chain, np.append(start, ages_))[0]
            return np.asarray(np.exp(logs[:, 1:] - logs[:, :1]))

        return self._by_age("survival", self._mean(survival, covariates, groups), ages_, groups, float(start))

    def expectancy(self, ages: Ages, *, covariates: Covariates = None, groups: Groups = None) -> Estimate:
        """The complete expectation of life at each age."""
        ages_ = _ages(ages)

        def years(chain: Chain) -> Floats:
            return np.asarray(np.einsum("cas,cs->ca", _health(chain, ages_), remaining_years(*chain)))

        return self._by_age(
            "expectancy", self._mean(years, covariates, groups), ages_, groups, until=math.inf
        )

    def health_distribution(
        self, age: Ages, *, covariates: Covariates = None, groups: Groups = None
    ) -> Estimate:
        """The probability of each physiological state among those alive at an age, or at each of a list."""
        ages = _ages(age)
        mixes = self._mean(lambda chain: _health(chain, ages), covariates, groups)
        return self._by_age("health distribution", mixes, ages, groups, state=self.model.live_states)

    def state_rates(self, *, covariates: Covariates = None, groups: Groups = None) -> Estimate:
        """Each state's rates a year, "onward" and "death". Aging out of the last state counts as death."""
        values = self._mean(lambda chain: np.stack(chain, axis=-1), covariates, groups)
        coords = {"state": self.model.live_states, "rate": ["onward", "death"]}
        return Estimate(
            values, self._ensemble, name="rates by state", coords=coords, notes=self._notes_for(groups)
        )

    def life(self, *, state: Any = None, **start: Any) -> Any:
        """As `Fit.life`, but without a `state` it starts from the health distribution at `age`.

        The future depends on the state alone. Beside a state, an age only sets the clock.
        """
        stated = state is not None or has_states(start.get("covariates"))
        return super().life(state=state if stated else ALIVE, **start)

    def lives(self, profiles: Table, *, state: Any = None, **shared: Any) -> Lives:
        """A life for each row, as `Fit.lives`. A row needs an age or a state."""
        stated = state is not None or has_states(profiles)
        return super().lives(profiles, state=state if stated else ALIVE, **shared)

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
        _refuse_holds(holds)
        _refuse_duration(duration)
        years = None if age is None else clock_reading("age", age)
        risk_classes = []
        for weight, chain in self._chains(covariates, groups):
            intensities = Intensities(
                self.model._graph,
                self._ensemble,
                _constant_rates(chain),
                notes=self._notes_for(groups, *(() if years is None else (years, math.inf))),
                age=years,
                time=clock_reading("time", time),
                covariates=() if covariates is None else tuple((str(k), v) for k, v in covariates.items()),
            )
            risk_classes.append(RiskClass(intensities, self._start(chain, state, years), weight))
        return Life._of(risk_classes)

    def _start(self, chain: Chain, state: object, age: float | None) -> Floats:
        if not (isinstance(state, str) and state == ALIVE):
            return starting_mix(self.model._graph, state)
        if age is None:
            raise ModelError("Give an age, as in age=40, or a physiological state, as in state='90'.")
        return np.pad(_health(chain, _ages(age))[:, 0], ((0, 0), (0, 1)))

    def _rates(self, covariates: object, holds: Mapping[str, object]) -> Rates:
        raise ModelError(
            "This needs rates between a few named states, which an aging model does not have. Use its lives, "
            "or make a `rate_table` from its `rates`."
        )

    def _chains(self, covariates: object, groups: object) -> Iterator[tuple[float, Chain]]:
        """The weight and the rates of each kind of person. Only a population has several."""
        choice = chosen_group(self.model.group, self._record.levels, covariates, groups)
        if choice == POPULATION:
            members = self._population
        else:
            members = [(1.0, self._parameters[:, -1 if choice == NEW else int(choice)])]
        return ((weight, self.model._law.rates(parameters)) for weight, parameters in members)

    def _mean(self, result: Callable[[Chain], Floats], covariates: object, groups: object) -> Floats:
        return np.asarray(sum(weight * result(chain) for weight, chain in self._chains(covariates, groups)))

    @cached_property
    def _population(self) -> list[tuple[float, Floats]]:
        """Weights and parameters of the mixture of groups. Before a posterior, all groups are alike."""
        return [(1.0, self._parameters[:, -1])]

    @cached_property
    def _ensemble(self) -> Ensemble:
        columns, mle = len(self._parameters), self.method == "mle"
        if columns == 1:
            return Ensemble("known", 1, certain=True)
        return Ensemble(hashlib.sha256(self._parameters.tobytes()).hexdigest(), columns - mle, mle)

    def _notes_for(self, groups: object, youngest: float = math.inf, oldest: float = 0) -> tuple[str, ...]:
        """The notes beside a result that rests on these ages."""
        notes, seen = [*self._record.caveats, *self.warnings], self._record.ages
        notes += group_notes(self.model.group, self._record.levels, groups)
        if seen and (youngest < seen[0] or oldest > seen[1]):
            notes.append(
                f"The data cover ages {seen[0]:.4g} to {seen[1]:.4g}. Beyond them the model alone speaks."
            )
        return tuple(notes)

    def _by_age(
        self,
        name: str,
        values: Floats,
        ages: Floats,
        groups: object,
        since: float = math.inf,
        until: float = 0,
        **more: Sequence[str],
    ) -> Estimate:
        coords = ({"age": ages.tolist()} if ages.ndim else {}) | more
        notes = self._notes_for(groups, min(since, ages.min()), max(until, ages.max()))
        shaped = values.reshape(len(values), *map(len, coords.values()))
        return Estimate(shaped, self._ensemble, name=name, coords=coords, notes=notes)

    def _with_status(self, table: pd.DataFrame) -> pd.DataFrame:
        usual = ["ok" if self._record.data else "held"]
        found = [self._record.statuses.get(label, usual) for label in table.index]
        return table.assign(
            status=[one[0] for one in found], trades_with=[", ".join(one[1:]) for one in found]
        )

    def _surface(self, data: AgingData) -> NoReturn:
        raise ModelError(
            "An aging model's parameters make up for one another, so their profiles are flat. Use "
            "`bootstrap` or `sample`."
        )

    def _refitter(self, data: AgingData) -> AgingRefits:
        check_own_data(self.loglik, self.score(data))
        return AgingRefits.of(self.model, self.family, data)

    def _with_refits(
        self, refits: AgingRefits, points: Floats, resamples: Resamples, warnings: list[str]
    ) -> "AgingFit":
        parameters = np.concatenate([self._best[None], refits.search.coordinates.parameters(points)[:, None]])
        notes = (*self._record.notes, *resamples.notes())
        record = replace(self._record, notes=notes, warnings=(*self.warnings, *warnings))
        return AgingFit(self.model, record, parameters, self._best)

    def _needs(self) -> Mapping[str, Needs]:
        return needs_of(self.model.group)

    def _generating_model(self, source: Any) -> GeneratingModel:
        ensemble = self._ensemble
        return AgingGeneratingModel(
            source,
            self.model._law.rates,
            self._best,
            self._parameters[:0] if ensemble.certain else self._parameters[int(ensemble.has_mle) :],
            group=self.model.group,
            levels=self._record.levels,
            dispersion=self._record.dispersion,
        )

    def _unit_terms(self, partition: Partition, relation: Relation) -> UnitTerms:
        record, model = self._record, self.model
        dispersion = record.dispersion if self.family == NEGATIVE_BINOMIAL else None
        return AgingTerms(
            model._law.rates,
            model.group,
            record.levels,
            self._best,
            dispersion,
            partition,
            self._posterior_draws,
        )

    def _nesting(self, smaller: EstimatedFit) -> Nesting | None:
        if not isinstance(smaller, AgingFit):
            return None
        return nesting(
            smaller.model, self.model, {name: one[0] for name, one in self._record.statuses.items()}
        )

    def _description(self) -> FitDescription:
        return describe_fit(
            super()._description(), self.model._description(), self.model.group, self._record.levels
        )

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        names = list(self.model.parameters)
        description = {"model": self.model._arguments(), "parameters": names, "record": asdict(self._record)}
        return {"aging": description}, {"arrays": dataset_of(parameters=self._parameters, best=self._best)}

    def __repr__(self) -> str:
        record, certain = self._record, self._ensemble.certain
        title = "Posterior" if self.method == "bayes" else "Maximum likelihood"
        lines = [
            repr(self.model),
            *self._heading(title, deviance=self.deviance if record.cells else math.nan),
        ]
        for level in record.levels[:_SHOWN_GROUPS]:
            whose = f" of {self.model.group} {level}" if level else ""
            lines += [f"The curve{whose}{'' if certain else ', with 95% intervals'}:", self._curve(level)]
        table = self.summary().drop(columns=["sd", "lower", "upper"] if certain else ["sd"])
        if record.data is None:
            table = table[["estimate"]]
        text = table.to_string(float_format="{:.5g}".format, na_rep="", index_names=False, max_rows=60)
        return self._with_remarks(*lines, "Parameters:", text)

    def _curve(self, level: str) -> str:
        first, last = self._record.ages or (0, math.inf)
        ages = [round(first, 2), *(age for age in _SHOWN_AGES if first + 1 < age < last)]
        who = dict.fromkeys(self.model.groups, level)
        results = {
            f"survival from {ages[0]:g}": self.survival(ages, from_age=ages[0], covariates=who),
            "force of mortality": self.rates(age=ages, covariates=who)["alive -> dead"],
            "life expectancy": self.expectancy(ages, covariates=who),
        }
        form = "{:.4g}" if self._ensemble.certain else "{:.4g} ({:.4g} to {:.4g})"
        cells = {name: list(map(form.format, one.point, *one.interval())) for name, one in results.items()}
        return pd.DataFrame(cells, [f"age {age:g}" for age in ages]).to_string()


def _ages(given: object) -> Floats:
    ages = numbers(given, "Ages are in years")
    if not np.all((ages >= 0) & (ages <= _OLDEST)):
        raise ModelError(f"Ages are in years, from 0 to {_OLDEST:,.0f}, not {given!r}.")
    return ages


def _walked(chain: Chain, ages: Floats, *, mixes: bool = False) -> list[Floats]:
    """As `walk`, at ages in any order."""
    distinct, position = np.unique(ages.ravel(), return_inverse=True)
    return [part[:, position] for part in walk(*chain, distinct, mixes)]


def _health(chain: Chain, ages: Floats) -> Floats:
    """The probability of each state among the living, by column, age and state."""
    return _walked(chain, ages, mixes=True)[2]


def _constant_rates(chain: Chain) -> Callable[[Floats, Ints | None], Floats]:
    """The `at` of a chain's `Intensities`."""
    onward, death = chain
    rates = np.ascontiguousarray(np.hstack([onward[:, :-1], death]).T)

    def at(times: Floats, columns: Ints | None) -> Floats:
        return np.repeat((rates if columns is None else rates[:, columns])[None], len(times), axis=0)

    return at


def _refuse_duration(duration: object) -> None:
    if duration is not None:
        raise ModelError("An aging model's rates depend on the state alone. Leave `duration` out.")


def _refuse_holds(holds: Mapping[str, object]) -> None:
    for clock, hold in holds.items():
        if hold is not None:
            raise ModelError(
                f"An aging model's rates depend on the state alone. Leave `hold_{clock}_from` out."
            )
