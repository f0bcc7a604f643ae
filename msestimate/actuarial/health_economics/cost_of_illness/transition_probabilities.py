"""Where a chain's chances come from: schedules, or the rates of a fit or a life."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.schedule_tables import Cells
from msestimate.actuarial.contracts.schedules import CERTAIN, Rule, Schedule, is_table, schedule_of, stretched
from msestimate.actuarial.engines.discrete_time.transition_matrices import StepMatrices, watched
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.process.risk_classes import RiskClass, RiskMixture
from msestimate.core.arguments import PUBLISHED_ROUNDING
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import DataError, ModelError, NoValueError
from msestimate.core.names import name_of, parse_transition
from msestimate.core.state_graph import Graph

if TYPE_CHECKING:
    from msestimate.inference.fit.base import Fit

UNSEEN_MOVES = "The chain sees only the state at the end of each step, so two moves in a step count as one."


@dataclass(frozen=True)
class Outcomes:
    """What can happen in a step: first a stay in each state, then each transition of the graph."""

    graph: Graph

    @cached_property
    def origin(self) -> Ints:
        return np.append(np.arange(len(self.graph.states)), self.graph.origin)

    @cached_property
    def destination(self) -> Ints:
        return np.append(np.arange(len(self.graph.states)), self.graph.destination)

    @cached_property
    def labels(self) -> tuple[str, ...]:
        return (*(f"{state} -> {state}" for state in self.graph.states), *self.graph.transitions)

    def by_origin(self, values: Floats) -> Floats:
        """Sum a first axis of outcomes into one of states."""
        return np.tensordot(self._leaves, values, axes=1)

    @cached_property
    def _leaves(self) -> Floats:
        return np.equal.outer(np.arange(len(self.graph.states)), self.origin).astype(float)


@dataclass(frozen=True)
class Course:
    """The future of one kind of person. Chances are by outcome, duration and column, NaN where unknown."""

    chances: Callable[[int], Floats]  # in each step
    age: float | None
    weight: float = 1.0
    start: Floats | None = None  # a life's own starting mix
    onset: Callable[[], Floats] | None = None  # chances that share out diagnoses even where there are none
    observed: tuple[float, float] | None = None
    notes: tuple[str, ...] = ()
    ensemble: Ensemble = CERTAIN


class Steps(Protocol):
    outcomes: Outcomes
    per_year: float
    durations: int
    timed: frozenset[str]  # the states whose chances depend on duration
    by_sex: bool

    def courses(self, age: float | None, sex: str | None, years: float, needed: Flags) -> list[Course]:
        """The kinds of person in a mix, who may start in the `needed` states and are followed for `years`."""


class ScheduledSteps:
    """Chances that are looked up. A stay that is not given is what the moves leave over."""

    def __init__(
        self,
        given: Mapping[tuple[str, str], Schedule],
        per_year: float,
        *,
        ensemble: Ensemble | None = None,
        notes: Sequence[str] = (),
        onset: "ScheduledSteps | None" = None,
    ) -> None:
        moves = [pair for pair in given if pair[0] != pair[1]]
        if not moves:
            raise ModelError("A chain needs at least one move, such as {'healthy -> sick': 0.01}.")
        graph = Graph.of(moves)
        apart = tuple(state for state, _ in given if state not in graph.states)
        self.outcomes, self.per_year = Outcomes(replace(graph, states=graph.states + apart)), per_year
        self._given = {self.outcomes.labels.index(" -> ".join(pair)): one for pair, one in given.items()}
        joined = Schedule.joining(list(given.values()), self._at)
        self.durations, self.by_sex, self.ensemble = (
            joined.durations,
            joined.by_sex,
            ensemble or joined.ensemble,
        )
        self.timed = timed_states(given)
        self._notes, self._onset = tuple(notes), onset

    def courses(self, age: float | None, sex: str | None, years: float, needed: Flags) -> list[Course]:
        ageless = self._at(None, sex) if age is None else None

        def chances(step: int) -> Floats:
            return self._at((age or 0.0) + step / self.per_year, sex) if ageless is None else ageless

        onset = (self._onset or self)._at
        return [
            Course(chances, age, onset=lambda: onset(age, sex), notes=self._notes, ensemble=self.ensemble)
        ]

    def _at(self, age: float | None, sex: str | None) -> Floats:
        states = self.outcomes.graph.states
        found = {outcome: one.at(age, sex) for outcome, one in self._given.items()}
        columns = max(values.shape[1] for values in found.values())
        chances = np.zeros((len(self.outcomes.labels), self.durations, columns))
        for outcome, values in found.items():
            chances[outcome] = stretched(values, self.durations)
        implied = [state for state in range(len(states)) if state not in found]
        chances[implied] = np.maximum(1 - self.outcomes.by_origin(np.nan_to_num(chances))[implied], 0.0)
        totals = self.outcomes.by_origin(np.nan_to_num(chances))
        known = self.outcomes.by_origin(np.isnan(chances[..., :1]).astype(float)) == 0
        for state, duration, column in np.argwhere(known & (np.abs(totals - 1) > PUBLISHED_ROUNDING + 1e-12))[
            :1
        ]:
            raise ModelError(
                f"The chances of a step from {states[state]!r} add up to {totals[state, duration, column]:g}"
                f"{whose(age, sex, duration if self.durations > 1 else None)}. They must add up to 1 if the "
                "stay is given, and to at most 1 if not. A move's chance holds until its next row, so write "
                "0 where it stops."
            )
        return chances / np.where(known, totals, 1.0)[self.outcomes.origin]


class LifeSteps:
    """The rates of a life, watched at the end of each step. Its age and its start are the life's own."""

    durations, timed, by_sex = 1, frozenset[str](), False

    def __init__(self, life: RiskMixture, per_year: float) -> None:
        _check_plain(life)
        self._life, self.per_year, self.outcomes = life, per_year, Outcomes(watched(life._graph))

    def courses(self, age: float | None, sex: str | None, years: float, needed: Flags) -> list[Course]:
        if age is not None:
            raise ModelError(
                "A chain from a life has that life's age. For other ages or a population, use Chain.from_fit."
            )
        risk_classes = self._life._risk_classes
        if (
            needed & ~(sum(risk_class.start for risk_class in risk_classes) @ self._life._graph.reachable > 0)
        ).any():
            raise ModelError("The life behind this chain never reaches that state. Use Chain.from_fit.")
        return [_course(risk_class, self, years, needed) for risk_class in risk_classes]


class FitSteps:
    """The rates of a fit, watched at the end of each step, for any age and sex."""

    durations, timed = 1, frozenset[str]()

    def __init__(self, fit: "Fit", per_year: float, sex: str | None, options: Mapping[str, Any]) -> None:
        self._fit, self.per_year, self._sex, self._options = fit, per_year, sex, options
        self.outcomes, self.by_sex = Outcomes(watched(fit.model._graph)), sex is not None

    def courses(self, age: float | None, sex: str | None, years: float, needed: Flags) -> list[Course]:
        options = dict(self._options)
        if self._sex is not None:
            if sex is None:
                raise ModelError(f"The rates depend on sex, so give a value of {self._sex!r}, as in sex=1.")
            level = int(sex) if sex.isdigit() else sex
            options["covariates"] = {**(options["covariates"] or {}), self._sex: level}
        mix = {self.outcomes.graph.states[state]: 1 / needed.sum() for state in np.flatnonzero(needed)}
        life = self._fit.life(state=mix, age=age, **options)
        _check_plain(life)
        return [
            replace(_course(risk_class, self, years, needed), start=None) for risk_class in life._risk_classes
        ]


def _check_plain(life: RiskMixture) -> None:
    if life._phases.any_hidden or any(risk_class.start.ndim > 1 for risk_class in life._risk_classes):
        raise ModelError(
            "A chain needs states without hidden phases, and one start for all draws. Value this life with "
            "YearlyCosts or a Contract instead."
        )


def _course(risk_class: RiskClass, steps: Steps, years: float, needed: Flags) -> Course:
    rates, outcomes = risk_class.intensities, steps.outcomes
    everyone = replace(risk_class, start=(risk_class.start + needed) / (1 + needed.sum()))
    try:
        matrices = StepMatrices(
            everyone, steps.per_year, end=years, discounting=Discounting(), counted=rates.graph.live
        )
    except NeverEndsError:
        raise NoValueError(never_ends()) from None

    @lru_cache(maxsize=max(1, 2**23 // (len(outcomes.labels) * rates.ensemble.columns)))
    def chances(step: int) -> Floats:
        found = matrices.at(step, np.arange(rates.ensemble.columns))
        return found[:, outcomes.origin, outcomes.destination].T[:, None]

    return Course(
        lambda step: chances(min(step, matrices.steady_from)),
        rates.age,
        risk_class.weight,
        risk_class.start,
        observed=rates.observed,
        notes=(*rates.notes, UNSEEN_MOVES),
        ensemble=rates.ensemble,
    )


def labelled_schedules(given: Any, argument: str, column: str, rule: Rule) -> dict[tuple[str, str], Schedule]:
    """By origin and destination, from a dict or a table. A lone state has an empty destination."""

    def named(pair: tuple[str, str]) -> Rule:
        return replace(rule, name=f"The {column} of {label_of(pair)!r}")

    if is_table(given):
        cells = Cells(given, argument)
        origins, ends = cells.names("from"), cells.names("to", optional=True)
        values = cells.numbers(column, rule)[:, None]
        if not cells.has("to") and set(cells.columns) - {"from", "sex", "age", "duration", column}:
            raise DataError(f"`{argument}` needs the column 'to', which is blank for the cost of a state.")
        return {
            pair: cells.schedule(
                values, named(pair), np.flatnonzero((origins == pair[0]) & (ends == pair[1]))
            )
            for pair in dict.fromkeys(zip(origins, ends, strict=True))
        }
    if not isinstance(given, Mapping) or not given:
        raise ModelError(
            f"`{argument}` is a dict such as {{'healthy -> sick': 0.01}}, or a table with the columns "
            f"'from', 'to' and {column!r}, not {given!r}."
        )
    found: dict[tuple[str, str], Schedule] = {}
    for key, value in given.items():
        if (pair := _pair(key)) in found:
            raise ModelError(f"`{argument}` names {label_of(pair)!r} twice. Keep one of the two.")
        if is_table(value):
            cells = Cells(value, f"{argument}[{key!r}]")
            found[pair] = cells.schedule(cells.numbers(column, rule)[:, None], named(pair))
        else:
            found[pair] = schedule_of(value, named(pair))
    return found


def timed_states(given: Mapping[tuple[str, str], Schedule]) -> frozenset[str]:
    return frozenset(origin for (origin, _), schedule in given.items() if schedule.durations > 1)


def never_ends(where: str = "") -> str:
    return (
        f"The cost over a whole life is not finite, or takes thousands of years to settle{where}. "
        "Give `years` a number."
    )


def label_of(pair: tuple[str, str]) -> str:
    return " -> ".join(filter(None, pair))


def _pair(key: object) -> tuple[str, str]:
    ends = [name_of(part) for part in name_of(key).replace("→", "->").split("->")]
    if len(ends) == 1:
        return ends[0], ""
    return (ends[0], ends[1]) if len(ends) == 2 and ends[0] == ends[1] else parse_transition(key)


def whose(age: float | None, sex: str | None, duration: int | None = None) -> str:
    """The end of a sentence that names a cell. Durations count from 0 here, and from 1 for the reader."""
    parts = [
        *([] if sex is None else [f"sex {sex!r}"]),
        *([] if age is None else [f"age {age:.4g}"]),
        *([] if duration is None else [f"duration {duration + 1}"]),
    ]
    return f" for {', '.join(parts)}" if parts else ""
