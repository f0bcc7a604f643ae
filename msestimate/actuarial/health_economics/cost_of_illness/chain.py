"""The cost of an illness along a chain in discrete steps (Zmyślona)."""

import math
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import Any, TypeAlias

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.values_by_age_and_duration import ValueRange, Varying
from msestimate.actuarial.health_economics.cost_of_illness.cohorts import (
    FollowUp,
    by_age_and_sex,
    cohorts_of,
    new_cases,
    numbers_of,
    one_person,
)
from msestimate.actuarial.health_economics.cost_of_illness.cost_rules import IllnessRules
from msestimate.actuarial.health_economics.cost_of_illness.illness_cost import IllnessCost
from msestimate.actuarial.health_economics.cost_of_illness.probabilities_from_counts import (
    CountDraws,
    counted_probabilities,
    registry_probabilities,
)
from msestimate.actuarial.health_economics.cost_of_illness.transition_probabilities import (
    FitProbabilities,
    FittedRates,
    LifeProbabilities,
    ScheduledProbabilities,
    TransitionProbabilities,
    labelled_schedules,
)
from msestimate.actuarial.life.life import Life
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arguments import is_number, numbers
from msestimate.core.errors import DataError, ModelError, quoted
from msestimate.core.estimate import Estimate
from msestimate.core.state_names import name_of
from msestimate.observations.files.table import Source
from msestimate.observations.tables.counts import Counts

Figures: TypeAlias = Mapping[Any, Varying] | Source
Interest: TypeAlias = float | Mapping[float | str, float]
State: TypeAlias = str | int | Mapping[Any, float]


class Chain:
    """A Markov chain in steps of a month, whose probabilities may depend on age, sex and duration.

    `probabilities` gives the probability of each transition in one step, as {"a -> b": probability} or as a
    table with the columns `from`, `to`, `probability` and any of `sex`, `age` and `duration`. Everyone else
    stays.

    A probability or a cost is a number or an `Estimate`; a list by duration, which is 1 for the first step in
    a state; {age: value} by the age at which each band begins; {sex: value}; a function of age; or a table.
    Dicts may be nested. The last duration and the last band of ages hold from then on. Age advances with
    each step, and is read at its start.

    `costs` has the same forms, with the column `cost`. The key "a" is charged for each step begun in a,
    "a -> a" for each step begun and ended there, and "a -> b" for each such transition. They add up.
    """

    def __init__(self, probabilities: Figures, *, steps_per_year: float = 12) -> None:
        rule = ValueRange("A probability", 0, 1, "Give it for one step, and write 25% as 0.25.")
        given = labelled_schedules(probabilities, "probabilities", "probability", rule)
        for state in (origin for origin, destination in given if not destination):
            raise ModelError(
                f"A probability belongs to a transition, but {state!r} has no destination. Write 'a -> b'."
            )
        self._source: TransitionProbabilities = ScheduledProbabilities(given, _per_year(steps_per_year))

    @classmethod
    def from_counts(
        cls,
        counts: Counts | Source,
        *,
        steps_per_year: float | None = None,
        prior: float | None = None,
        draws: int = 1000,
        seed: int | None = None,
    ) -> "Chain":
        """From people seen one step apart: `from`, `to`, `count`, and any of `sex`, `age` and `duration`.

        The estimate is each cell's observed shares. Draws are Dirichlet(counts + prior), over the
        transitions that the table lists for that origin. By default `prior` shares one person among them.
        """
        per_year = None if steps_per_year is None else _per_year(steps_per_year)
        return cls._of(counted_probabilities(counts, per_year, prior, CountDraws(draws, seed)))

    @classmethod
    def from_registry(
        cls,
        *,
        incidence: Varying,
        mortality: Varying,
        metastatic_share: Varying,
        progression: Varying,
        fatality: Varying,
        draws: int = 1000,
        seed: int | None = None,
    ) -> "Chain":
        """The monthly chain "healthy", "mild", "critical", "dead_other" and "dead_illness".

        With the yearly rates i of `incidence` and m of `mortality` from other causes, the healthy leave in a
        month with the probability 1 − exp(−(i + m)/12), shared as i to m. Of those diagnosed,
        `metastatic_share` are critical. The mild die with q = 1 − exp(−m/12), and become critical with
        (1 − q)·`progression`. The critical die with the probability `fatality`. The last two are usually
        lists by month since entry.

        A table of rates has the column `rate` or `rate_per_100k`, and one of probabilities has
        `probability`. Counts give draws: `cases` or `deaths` with `population`, and `events` with `at_risk`.
        """
        figures = {
            "incidence": incidence,
            "mortality": mortality,
            "metastatic_share": metastatic_share,
            "progression": progression,
            "fatality": fatality,
        }
        return cls._of(registry_probabilities(figures, CountDraws(draws, seed)))

    @classmethod
    def from_fit(
        cls,
        fit: FittedRates,
        *,
        steps_per_year: float = 12,
        covariates: Mapping[str, Any] | None = None,
        sex: str | None = None,
        time: float = 0,
        groups: str | Mapping[str, str] | None = None,
        clocks: Mapping[str, float] | None = None,
        hold: Mapping[str, float | str] | None = None,
        hold_age_from: float | str | None = None,
        hold_time_from: float | str | None = None,
    ) -> "Chain":
        """A fit's rates, observed at the end of each step, with its draws.

        `sex` names the covariate that a question's sex fills in. The rest is as in `fit.life`.
        """
        if not hasattr(fit, "life"):
            raise ModelError(f"Expected a fit, not {type(fit).__name__}. For a life, use Chain.from_life.")
        if sex in (covariates or {}):
            raise ModelError(f"{sex!r} is filled in by each question's sex, so take it out of `covariates`.")
        holds = {"hold": hold, "hold_age_from": hold_age_from, "hold_time_from": hold_time_from}
        options = {"covariates": covariates, "time": time, "clocks": clocks, "groups": groups, **holds}
        return cls._of(FitProbabilities(fit, _per_year(steps_per_year), sex, options))

    @classmethod
    def from_life(cls, life: Life, *, steps_per_year: float = 12) -> "Chain":
        """One life, observed at the end of each step, with its draws, its age and its starting state."""
        if not isinstance(life, RiskMixture):
            raise ModelError(f"Expected one life, not {type(life).__name__}. For a fit, use Chain.from_fit.")
        return cls._of(LifeProbabilities(life, _per_year(steps_per_year)))

    @classmethod
    def _of(cls, source: TransitionProbabilities) -> "Chain":
        chain = cls.__new__(cls)
        chain._source = source
        return chain

    @property
    def states(self) -> tuple[str, ...]:
        """Those that can be left come first."""
        return self._source.graph.states

    @property
    def steps_per_year(self) -> float:
        """The number of steps in a year, such as 12 for months."""
        return self._source.per_year

    def probabilities(
        self,
        times: float | Sequence[float],
        *,
        state: State | None = None,
        duration: int = 1,
        age: float | None = None,
        sex: str | int | None = None,
    ) -> Estimate:
        """The probability of each state after `times`, which are in years and fall on the ends of steps."""
        asked, source = numbers(times, "Times are years since the start"), self._source
        lengths = [self._length(time, "A time", least=0) for time in asked.ravel().tolist()]
        follow_up = FollowUp.of(source, max(*lengths, 1) / source.per_year, {})
        person = one_person(follow_up, state, duration, _age(age), _sex(sex, source.by_sex))
        processes = [one.process for one in person.classes]
        ensemble = max((process.ensemble for process in processes), key=lambda one: one.columns)
        values = np.zeros((max(lengths) + 1, len(self.states), ensemble.columns))
        for process, start in zip(processes, person.people[0].starts, strict=True):
            for step, mass in enumerate(islice(process.masses(start), max(lengths) + 1)):
                values[step] += follow_up.nodes.by_state(mass)
        coords = {"time": asked.tolist()} if asked.ndim else {}
        return Estimate(
            np.moveaxis(values[np.reshape(lengths, asked.shape)], -1, 0),
            ensemble,
            name="probabilities",
            coords={**coords, "state": self.states},
            notes=[note for process in processes for note in process.notes],
        )

    def cost(
        self,
        costs: Figures,
        *,
        state: State | None = None,
        duration: int = 1,
        age: float | Sequence[float] | None = None,
        sex: str | int | None = None,
        years: float = 1,
        interest: Interest = 0,
        timing: str = "arrears",
    ) -> IllnessCost:
        """One person's cost over `years`, which may be infinite, from `state` at that `duration`.

        A step's costs are discounted from its end, or with timing="advance" from its start.
        """
        rules, follow_up, by_sex = self._costing(costs, years, interest, timing)
        ages, labels, level = *_ages(age), _sex(sex, by_sex)
        totals = [[one_person(follow_up, state, duration, one, level)] for one in ages]
        return IllnessCost(rules, follow_up.nodes, totals, labels)

    def incidence_cost(
        self,
        costs: Figures,
        *,
        age: float | Sequence[float] | None = None,
        sex: str | int | None = None,
        cases: Source | None = None,
        healthy: str | int | None = None,
        into: Sequence[str | int] | None = None,
        years: float = 1,
        interest: Interest = 0,
        timing: str = "arrears",
    ) -> IllnessCost:
        """The cost of a new case: that of the diagnosis, paid at once, and of the `years` after it.

        A diagnosis is a transition from `healthy`, by default the first state, to one of `into`, by default
        any state that can be left. `cases` is a table of `count` by `sex` and `age`, whose total is then
        costed. The rest is as in `cost`.
        """
        rules, follow_up, by_sex = self._costing(costs, years, interest, timing)
        if cases is None:
            ages, labels, level = *_ages(age), _sex(sex, by_sex)
            totals = [[new_cases(follow_up, healthy, into, one, level, 1.0)] for one in ages]
            return IllnessCost(rules, follow_up.nodes, totals, labels)
        if age is not None or sex is not None:
            raise ModelError("`cases` gives the ages and sexes in its columns, so leave `age` and `sex` out.")
        frame, notes = numbers_of(cases, "cases", by_sex)
        if (frame["state"] != "").any() or frame["duration"].notna().any():
            raise DataError(
                "The chain decides the state at diagnosis. For known states, use prevalence_cost."
            )
        cohorts = (
            new_cases(follow_up, healthy, into, *who, rows["n"].sum()) for who, rows in by_age_and_sex(frame)
        )
        return IllnessCost(rules, follow_up.nodes, [cohorts], notes=notes)

    def prevalence_cost(
        self,
        costs: Figures,
        *,
        population: Source,
        from_age: float | None = None,
        healthy: str | int | None = None,
        years: float = 1,
        interest: Interest = 0,
        timing: str = "arrears",
    ) -> IllnessCost:
        """The total cost of a population over `years`: of those already ill, and of those who fall ill.

        `population` is a table of `count` by `sex`, `age`, `state` and `duration`. Where the state or the
        duration is not given, each person is like a survivor of those who were `healthy` at `from_age`.
        People are independent, given the chain. The rest is as in `cost`.
        """
        rules, follow_up, by_sex = self._costing(costs, years, interest, timing)
        frame, notes = numbers_of(population, "population", by_sex)
        if ((frame["state"] == "") & frame["duration"].notna()).any():
            # A duration without a state tells the survivors apart in every state.
            everywhere = dict.fromkeys(self.states, int(follow_up.nodes.durations.max()))
            follow_up = FollowUp.of(self._source, follow_up.years, everywhere)
        if from_age is not None:
            notes.append(
                f"States and durations that were not given come from the chain, run from age {from_age}."
            )
        cohorts = cohorts_of(follow_up, frame, healthy, _age(from_age))
        return IllnessCost(rules, follow_up.nodes, [cohorts], notes=notes)

    def __repr__(self) -> str:
        source = self._source
        lines = [f"Chain with {source.per_year:g} steps a year", f"  states: {quoted(self.states)}"]
        lines.append(f"  transitions: {quoted(source.graph.transitions)}")
        if source.durations:
            split = [state for state in self.states if state in source.durations]
            lines.append(
                f"  split by duration, up to {max(source.durations.values())} steps: {quoted(split)}"
            )
        return "\n".join(lines)

    def _costing(
        self, costs: Figures, years: float, interest: Interest, timing: str
    ) -> tuple[IllnessRules, FollowUp, bool]:
        """The rules, the chain as they need it, and whether either depends on sex."""
        source = self._source
        if years != math.inf:
            years = self._length(years, "`years`", least=1) / source.per_year
        rules = IllnessRules(costs, source.per_year, years, Discounting.of("interest", interest), timing)
        rules.rules.placed(source.graph)  # which refuses a misspelt name before any other work
        return rules, FollowUp.of(source, years, rules.durations), source.by_sex or rules.by_sex

    def _length(self, years: float, what: str, *, least: int) -> int:
        steps = years * self._source.per_year if is_number(years) else math.nan
        if not (math.isfinite(steps) and abs(steps - round(steps)) < 1e-3 and round(steps) >= least):
            raise ModelError(
                f"{what} must be a number of years that holds a whole number of steps, each of "
                f"{1 / self._source.per_year:.5g} years, not {years!r}."
            )
        return round(steps)


def _per_year(given: float) -> float:
    if not (is_number(given) and 0 < given < math.inf):
        raise ModelError(f"`steps_per_year` is a number above 0, such as 12 for months, not {given!r}.")
    return given


def _age(given: Any) -> float | None:
    if given is not None and not (is_number(given) and 0 <= given < math.inf):
        raise ModelError(f"An age is a number of years, 0 or more, not {given!r}.")
    return None if given is None else float(given)


def _ages(given: Any) -> tuple[list[float | None], list[float] | None]:
    """The ages to be valued, and their labels if a list was given."""
    if not np.ndim(given):
        return [_age(given)], None
    ages = numbers(given, "Ages are in years").tolist()
    return [_age(age) for age in ages], ages


def _sex(given: object, matters: bool) -> str | None:
    if given is not None and not matters:
        raise ModelError(
            "Nothing here depends on sex, so leave it out. In a dict, keys that are numbers are ages. "
            "A chain from a fit needs the covariate's name, as in Chain.from_fit(fit, sex='sex')."
        )
    return None if given is None else name_of(given)
