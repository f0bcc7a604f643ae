"""Where a chain's transition probabilities come from: schedules, or the rates of a fit or a life."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, Protocol, Self

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.schedule_tables import Cells
from msestimate.actuarial.contracts.values_by_age_and_duration import (
    Schedule,
    ValueRange,
    band_of,
    in_columns,
    is_table,
    schedule_of,
    to_durations,
)
from msestimate.actuarial.engines.discrete_time.process import DiscreteProcess, Nodes
from msestimate.actuarial.engines.discrete_time.transition_matrices import between_steps, discretised
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.process.risk_classes import RiskClass, RiskMixture
from msestimate.core.arguments import PUBLISHED_ROUNDING
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import DataError, ModelError, NoValueError
from msestimate.core.state_graph import Graph
from msestimate.core.state_names import name_of, parse_transition
from msestimate.markov.uniformization.sparse_transition_matrix import TransitionMatrix

_ENDS_OF_STEPS = (
    "The chain sees only the state at the end of each step, so two transitions in a step count as one."
)
_LIFETIME = 100  # years, as a guess at how long a whole life is followed


class _Model(Protocol):
    @property
    def _graph(self) -> Graph: ...


class FittedRates(Protocol):
    """What a chain needs of a fit: its states and transitions, and a life for any start, age and sex."""

    @property
    def model(self) -> _Model: ...

    def life(self, *, state: Mapping[Any, float], age: float | None) -> RiskMixture:
        """It also takes the options of `Chain.from_fit`."""


@dataclass(frozen=True)
class ChainClass:
    """One risk class of a mix."""

    process: DiscreteProcess
    weight: float = 1.0
    start: Floats | None = None  # by state, if it is a life with a start of its own


class TransitionProbabilities(Protocol):
    graph: Graph
    per_year: float
    durations: Mapping[str, int]  # how many matter, for the states whose probabilities depend on duration
    by_sex: bool

    @property
    def at_diagnosis(self) -> "TransitionProbabilities":
        """The probabilities whose first step shares out new cases, even at an age that has none."""

    def classes(
        self, nodes: Nodes, age: float | None, sex: str | None, years: float, needed: Flags
    ) -> list[ChainClass]:
        """The risk classes of people who may start in the `needed` states and are followed for `years`."""


class ScheduledProbabilities:
    """Probabilities that are looked up. A stay that is not given is what the transitions leave over."""

    def __init__(
        self,
        given: Mapping[tuple[str, str], Schedule],
        per_year: float,
        *,
        ensemble: Ensemble | None = None,
        notes: Sequence[str] = (),
        at_diagnosis: "ScheduledProbabilities | None" = None,
    ) -> None:
        transitions = [pair for pair in given if pair[0] != pair[1]]
        if not transitions:
            raise ModelError("A chain needs at least one transition, such as {'healthy -> sick': 0.01}.")
        graph = Graph.of(transitions)
        apart = tuple(state for state, _ in given if state not in graph.states)
        self.graph, self.per_year = replace(graph, states=graph.states + apart), per_year
        # The outcomes of a step are a stay in each state, and then each transition.
        stays = np.arange(len(self.graph.states))
        self._origin, self._destination = np.append(stays, graph.origin), np.append(stays, graph.destination)
        outcomes = [*((state, state) for state in self.graph.states), *transitions]
        self._given = {outcomes.index(pair): schedule for pair, schedule in given.items()}
        self._all = Schedule.joining(list(given.values()), self._at)
        self.durations: Mapping[str, int] = durations_by_state(given)
        self.by_sex, self._ensemble = self._all.by_sex, ensemble or self._all.ensemble
        self._notes, self.at_diagnosis = tuple(notes), at_diagnosis or self

    def classes(
        self, nodes: Nodes, age: float | None, sex: str | None, years: float, needed: Flags
    ) -> list[ChainClass]:
        def unknown(step: int, node: int) -> ModelError:
            state, now = self.graph.states[nodes.state[node]], self._age(age, step)
            return ModelError(
                f"Nobody was counted in {state!r}"
                f"{cell_of(now, sex, nodes.duration[node] if state in self.durations else None)}, so the "
                "chain does not know what happens there. Merge that cell with its neighbours, or fit a model."
            )

        changes = _LIFETIME * self.per_year if self._all.smooth else len(self._all.ages) + 1
        process = DiscreteProcess(
            nodes,
            self.per_year,
            partial(self._matrices, nodes, age, sex),
            self._ensemble,
            size=min(changes, years * self.per_year) * float(nodes.durations[self._origin].sum()),
            age=age,
            sex=sex,
            notes=self._notes,
            unknown=unknown,
        )
        return [ChainClass(process)]

    def _age(self, start: float | None, step: int) -> float | None:
        return None if start is None else start + step / self.per_year

    def _matrices(
        self, nodes: Nodes, start: float | None, sex: str | None, columns: Ints
    ) -> Iterator[TransitionMatrix]:
        """Steps within one band of ages share their matrix."""
        before = None
        for step in count():
            age = self._age(start, step)
            band = step if self._all.smooth else band_of(age or 0.0, self._all.ages)
            if band != before:
                matrix, before = (
                    nodes.matrix(self._origin, self._destination, self._at(age, sex, columns)),
                    band,
                )
            yield matrix

    def _at(self, age: float | None, sex: str | None, columns: Ints | None = None) -> Floats:
        """By outcome, duration and column, and NaN where nobody was counted."""
        states, durations = self.graph.states, self._all.durations
        found = {outcome: schedule.at(age, sex) for outcome, schedule in self._given.items()}
        if columns is not None:
            found = {
                outcome: in_columns(values, columns, self._ensemble) for outcome, values in found.items()
            }
        probabilities = np.zeros((len(self._origin), durations, max(one.shape[1] for one in found.values())))
        for outcome, values in found.items():
            probabilities[outcome] = to_durations(values, durations)
        by_origin = partial(np.tensordot, np.equal.outer(np.arange(len(states)), self._origin) * 1.0, axes=1)
        implied = [state for state in range(len(states)) if state not in found]
        probabilities[implied] = np.maximum(1 - by_origin(np.nan_to_num(probabilities))[implied], 0.0)
        totals = by_origin(np.nan_to_num(probabilities))
        known = by_origin(np.isnan(probabilities[..., :1]).astype(float)) == 0
        wrong = known & (np.abs(totals - 1) > PUBLISHED_ROUNDING + 1e-12)
        for state, duration, column in np.argwhere(wrong)[:1]:
            total, cell = (
                totals[state, duration, column],
                cell_of(age, sex, duration if durations > 1 else None),
            )
            raise ModelError(
                f"The probabilities of a step from {states[state]!r} add up to {total:g}{cell}. They must "
                "add up to 1 if the stay is given, and to at most 1 if not. A transition's probability holds "
                "until its next row, so write 0 where it stops."
            )
        return probabilities / np.where(known, totals, 1.0)[self._origin]


class _FromRates:
    """Transition intensities, observed at the end of each step."""

    def __init__(self, graph: Graph, per_year: float, *, by_sex: bool) -> None:
        self.graph, self.per_year, self.by_sex = between_steps(graph), per_year, by_sex
        self.durations: Mapping[str, int] = {}

    @property
    def at_diagnosis(self) -> Self:
        return self

    def _process(
        self, risk_class: RiskClass, nodes: Nodes, sex: str | None, years: float, needed: Flags
    ) -> DiscreteProcess:
        everyone = replace(risk_class, start=(risk_class.start + needed) / (1 + needed.sum()))
        try:
            process = discretised(
                everyone, nodes, self.per_year, end=years, discounting=Discounting(), counted=self.graph.live
            )
        except NeverEndsError:
            raise NoValueError(never_ends()) from None
        # A step counts as observed if its middle is. A whole life is followed step by step, as in any chain,
        # because states that are split by duration can be too many for a linear solve.
        observed = process.observed and (process.observed[0] - 0.5, process.observed[1] - 0.5 - 1e-9)
        notes = (*process.notes, _ENDS_OF_STEPS)
        return replace(process, sex=sex, observed=observed, steady_from=math.inf, notes=notes)


class LifeProbabilities(_FromRates):
    """From the rates of a life. Its age and its start are the life's own."""

    def __init__(self, life: RiskMixture, per_year: float) -> None:
        _check_plain(life)
        super().__init__(life._graph, per_year, by_sex=False)
        self._life = life

    def classes(
        self, nodes: Nodes, age: float | None, sex: str | None, years: float, needed: Flags
    ) -> list[ChainClass]:
        if age is not None:
            raise ModelError(
                "A chain from a life has that life's age. For other ages or a population, use Chain.from_fit."
            )
        risk_classes = self._life._risk_classes
        reached = sum(one.start for one in risk_classes) @ self._life._graph.reachable > 0
        if (needed & ~reached).any():
            raise ModelError("The life behind this chain never reaches that state. Use Chain.from_fit.")
        return [
            ChainClass(self._process(one, nodes, sex, years, needed), one.weight, one.start)
            for one in risk_classes
        ]


class FitProbabilities(_FromRates):
    """From the rates of a fit, for any age and sex."""

    def __init__(
        self, fit: FittedRates, per_year: float, sex: str | None, options: Mapping[str, Any]
    ) -> None:
        super().__init__(fit.model._graph, per_year, by_sex=sex is not None)
        self._fit, self._sex, self._options = fit, sex, options

    def classes(
        self, nodes: Nodes, age: float | None, sex: str | None, years: float, needed: Flags
    ) -> list[ChainClass]:
        if not needed.any():
            raise no_starting_state(self.graph)
        options = dict(self._options)
        if self._sex is not None:
            if sex is None:
                raise ModelError(f"The rates depend on sex, so give a value of {self._sex!r}, as in sex=1.")
            level = int(sex) if sex.isdigit() else sex
            options["covariates"] = {**(options["covariates"] or {}), self._sex: level}
        mix = {self.graph.states[state]: 1 / needed.sum() for state in np.flatnonzero(needed)}
        life = self._fit.life(state=mix, age=age, **options)
        _check_plain(life)
        return [
            ChainClass(self._process(one, nodes, sex, years, needed), one.weight)
            for one in life._risk_classes
        ]


def _check_plain(life: RiskMixture) -> None:
    if any(risk_class.intensities.durations for risk_class in life._risk_classes):
        raise ModelError(
            "A chain forgets when within a step a state was entered, so it cannot follow rates that depend "
            "on a duration. Value this life with YearlyCosts or a Contract instead."
        )
    if life._phases.any_hidden or any(risk_class.start.ndim > 1 for risk_class in life._risk_classes):
        raise ModelError(
            "A chain needs states without hidden phases, and one start for all draws. Value this life with "
            "YearlyCosts or a Contract instead."
        )


def labelled_schedules(
    given: Any, argument: str, column: str, allowed: ValueRange
) -> dict[tuple[str, str], Schedule]:
    """By origin and destination, from a dict or a table. A lone state has an empty destination."""

    def named(pair: tuple[str, str]) -> ValueRange:
        return replace(allowed, name=f"The {column} of {label_of(pair)!r}")

    if is_table(given):
        cells = Cells(given, argument)
        origins, ends = cells.names("from"), cells.names("to", optional=True)
        values = cells.numbers(column, allowed)[:, None]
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
            found[pair] = cells.schedule(cells.numbers(column, allowed)[:, None], named(pair))
        else:
            found[pair] = schedule_of(value, named(pair))
    return found


def durations_by_state(given: Mapping[tuple[str, str], Schedule]) -> dict[str, int]:
    """How many durations matter, for the origins whose schedules depend on duration."""
    ordered = sorted(given.items(), key=lambda entry: entry[1].durations)
    return {origin: schedule.durations for (origin, _), schedule in ordered if schedule.durations > 1}


def no_starting_state(graph: Graph) -> ModelError:
    return ModelError(f"Give the state at the start, as in state={graph.states[0]!r}.")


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


def cell_of(age: float | None, sex: str | None, duration: int | None = None) -> str:
    """The end of a sentence that names a cell. Durations count from 0 here, and from 1 for the reader."""
    parts = [
        *([] if sex is None else [f"sex {sex!r}"]),
        *([] if age is None else [f"age {age:.4g}"]),
        *([] if duration is None else [f"duration {duration + 1}"]),
    ]
    return f" for {', '.join(parts)}" if parts else ""
