"""Who a cost of illness is for: one person, new cases, or a population."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.schedule_tables import Cells
from msestimate.actuarial.contracts.values_by_age_and_duration import ValueRange
from msestimate.actuarial.engines.discrete_time.moments import People
from msestimate.actuarial.engines.discrete_time.process import Nodes
from msestimate.actuarial.health_economics.cost_of_illness.probabilities_from_counts import COUNT
from msestimate.actuarial.health_economics.cost_of_illness.transition_probabilities import (
    ChainClass,
    TransitionProbabilities,
    cell_of,
    no_starting_state,
)
from msestimate.core.arguments import starting_mix, state_position
from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import DataError, ModelError, choices, quoted
from msestimate.core.phases import phases_of
from msestimate.observations.files.table import Source


@dataclass(frozen=True)
class Cohort:
    """People of one age and sex. New cases have just left the node `arrived_from`."""

    classes: Sequence[ChainClass]
    people: Sequence[People]
    arrived_from: int | None = None


@dataclass(frozen=True)
class FollowUp:
    """A chain that is followed for some years, with its states split by duration as far as is needed."""

    chain: TransitionProbabilities
    years: float
    nodes: Nodes

    @classmethod
    def of(cls, chain: TransitionProbabilities, years: float, durations: Mapping[str, int]) -> "FollowUp":
        """`durations` has those that matter by state, besides the chain's own."""
        graph = chain.graph
        counts = [max(chain.durations.get(state, 1), durations.get(state, 1)) for state in graph.states]
        return cls(chain, years, Nodes(graph, phases_of(graph, None), np.array(counts)))

    def classes(self, age: float | None, sex: str | None, needed: Flags) -> list[ChainClass]:
        return self.chain.classes(self.nodes, age, sex, self.years, needed)

    def from_entry(self, state: int, age: float | None, sex: str | None) -> list[Iterator[Floats]]:
        """For each risk class of those who enter a state, its mass then and after each step."""
        start = (np.arange(len(self.nodes)) == self.nodes.first[state])[:, None]
        classes = self.classes(age, sex, _only(state, self.chain))
        return [one.process.masses(one.weight * start) for one in classes]


def one_person(
    follow_up: FollowUp, state: Any, duration: object, age: float | None, sex: str | None
) -> Cohort:
    if isinstance(duration, bool) or not isinstance(duration, Integral) or duration < 1:
        raise ModelError(f"`duration` is 1 for the first step in a state, 2 for the next, not {duration!r}.")
    nodes, graph = follow_up.nodes, follow_up.chain.graph
    mix = None if state is None else starting_mix(graph, state)
    classes = follow_up.classes(age, sex, np.zeros(len(graph.states), bool) if mix is None else mix > 0)
    starts = []
    for one in classes:
        if mix is None and one.start is None:
            raise no_starting_state(graph)
        start = np.zeros((len(nodes), 1))
        start[nodes.at(min(int(duration), len(nodes)) - 1), 0] = one.start if mix is None else mix
        starts.append(one.weight * start)
    return Cohort(classes, [People(1.0, starts)])


def new_cases(
    follow_up: FollowUp, healthy: Any, into: Any, age: float | None, sex: str | None, number: float
) -> Cohort:
    """People who have just left `healthy` for one of the states `into`, in the chain's own proportions."""
    chain, nodes = follow_up.chain, follow_up.nodes
    graph, origin = chain.graph, _origin(chain, healthy)
    ill = graph.live.copy()
    if into is not None:
        named = into if isinstance(into, list | tuple) else [into]
        ill = np.isin(np.arange(len(ill)), [state_position(graph, state, "into") for state in named])
    ill[origin] = False
    classes = diagnosed = follow_up.classes(age, sex, _only(origin, chain))
    if chain.at_diagnosis is not chain:
        diagnosed = replace(follow_up, chain=chain.at_diagnosis).classes(age, sex, _only(origin, chain))
    starts = []
    for one in diagnosed:
        first_step = next(one.process.matrices(np.arange(one.process.ensemble.columns)))
        onset = (first_step.origin == nodes.first[origin]) & ill[nodes.state[first_step.destination]]
        start = np.zeros((len(nodes), first_step.probabilities.shape[1]))
        start[first_step.destination[onset]] = one.weight * first_step.probabilities[onset]
        starts.append(start)
    problem = (
        f"Nobody goes from {graph.states[origin]!r} into a state of illness{cell_of(age, sex)}. Name the "
        "states with `healthy` and `into`, or call cost() with the mix of states at diagnosis."
    )
    return Cohort(classes, [People(number, _normalised(starts, problem))], int(nodes.first[origin]))


def numbers_of(source: Source, argument: str, by_sex: bool) -> tuple[pd.DataFrame, list[str]]:
    """People by sex, age, state and duration, and notes. A band of ages is shared evenly among its years."""
    cells = Cells(source, argument)
    width = np.nan_to_num(cells.numbers("width", ValueRange("A width", 1, 150), optional=True), nan=1.0)
    cells.where.refuse_values(width % 1 > 0, width, "A width is a whole number of years.", "Round it.")
    frame = pd.DataFrame({"sex": cells.sex, "age": cells.age, "state": cells.names("state", optional=True)})
    frame = frame.assign(duration=cells.duration, n=cells.numbers("count", COUNT) / width)
    frame = frame.loc[frame.index.repeat(width.astype(int))]
    frame["age"] += frame.groupby(level=0).cumcount()
    if not frame["n"].any():
        raise DataError(f"Every count in `{argument}` is zero. Give the number of people in each cell.")
    keys = ["sex", "age", "state", "duration"]
    unused = [column for column in cells.columns if column not in (*keys, "count", "width")]
    notes = [f"These columns of `{argument}` were not used: {quoted(unused)}."] if unused else []
    if (cells.sex != "").any() and not by_sex:
        notes.append("Neither the chain nor the costs depend on sex.")
    return frame[frame["n"] > 0].groupby(keys, dropna=False).sum().reset_index(), notes


def by_age_and_sex(frame: pd.DataFrame) -> Iterator[tuple[tuple[float | None, str | None], pd.DataFrame]]:
    """In order of age within each sex."""
    for (sex, age), rows in frame.groupby(["sex", "age"], dropna=False):
        yield (None if math.isnan(age) else float(age), sex or None), rows


def cohorts_of(
    follow_up: FollowUp, frame: pd.DataFrame, healthy: Any, from_age: float | None
) -> Iterator[Cohort]:
    nodes, graph = follow_up.nodes, follow_up.chain.graph
    for state in set(frame["state"]) - {"", *graph.states}:
        raise DataError(f"`population` names {state!r}, which is not a state. {choices(state, graph.states)}")
    origin = _origin(follow_up.chain, healthy)
    survivors = _Survivors(follow_up, origin, from_age, frame["age"].max())
    for (age, sex), rows in by_age_and_sex(frame):
        needed = np.isin(graph.states, rows["state"].tolist())
        classes = follow_up.classes(
            age, sex, needed | ((rows["state"] == "").any() & graph.reachable[origin])
        )
        people = []
        for state, duration, number in zip(rows["state"], rows["duration"], rows["n"], strict=True):
            allowed = nodes.state == graph.states.index(state) if state else graph.live[nodes.state]
            if not math.isnan(duration):
                allowed &= np.isin(np.arange(len(nodes)), nodes.at(int(duration) - 1))
            if allowed.sum() == 1:
                people.append(People(number, [one.weight * allowed[:, None] for one in classes]))
            else:
                problem = f"Nobody who starts at age {from_age} is {f'in {state!r}' if state else 'alive'}"
                starts = [allowed[:, None] * mass for mass in survivors.at(age, sex)]
                people.append(
                    People(number, _normalised(starts, f"{problem}{cell_of(age, sex)}. Check from_age."))
                )
        yield Cohort(classes, people)


class _Survivors:
    """Where people are at each age, if all were in one state at `from_age`. Ages are asked in order."""

    def __init__(self, follow_up: FollowUp, origin: int, from_age: float | None, oldest: float) -> None:
        self._per_year, self._origin, self._from_age = follow_up.chain.per_year, origin, from_age
        self._follow_up = replace(follow_up, years=oldest - (from_age or 0.0) + 1 / self._per_year)
        # By sex: the steps taken, and for each risk class the mass then and those that follow.
        self._progress: dict[str | None, tuple[int, list[Floats], list[Iterator[Floats]]]] = {}

    def at(self, age: float | None, sex: str | None) -> list[Floats]:
        if self._from_age is None or age is None or age < self._from_age:
            raise ModelError(
                f"The population does not give everyone's state and duration{cell_of(age, sex)}. Add the "
                "columns 'state' and 'duration', or give ages and a `from_age` no higher than any of them, "
                "from which the chain works them out."
            )
        if sex not in self._progress:
            self._progress[sex] = -1, [], self._follow_up.from_entry(self._origin, self._from_age, sex)
        done, masses, later = self._progress[sex]
        step = round((age - self._from_age) * self._per_year)
        if step > done:
            masses = [next(islice(one, step - done - 1, None)) for one in later]
            self._progress[sex] = step, masses, later
        return masses


def _origin(chain: TransitionProbabilities, healthy: Any) -> int:
    if isinstance(healthy, Mapping):
        raise ModelError(f"`healthy` is the name of one state, not {healthy!r}.")
    return 0 if healthy is None else state_position(chain.graph, healthy, "healthy")


def _only(state: int, chain: TransitionProbabilities) -> Flags:
    return np.arange(len(chain.graph.states)) == state


def _normalised(starts: Sequence[Floats], problem: str) -> list[Floats]:
    total = sum(start.sum(axis=0) for start in starts)
    if not np.all(total > 0):
        raise ModelError(problem)
    return [start / total for start in starts]
