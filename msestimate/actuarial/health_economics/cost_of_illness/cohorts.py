"""Who a cost of illness is for: one person, new cases, or a population."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.schedule_tables import Cells
from msestimate.actuarial.contracts.schedules import Rule
from msestimate.actuarial.health_economics.cost_of_illness.cost_moments import Costing, People, flows
from msestimate.actuarial.health_economics.cost_of_illness.from_counts import COUNT
from msestimate.actuarial.health_economics.cost_of_illness.transition_probabilities import (
    Course,
    Steps,
    whose,
)
from msestimate.core.arguments import starting_mix, state_position
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import DataError, ModelError, choices, quoted
from msestimate.observations.files.table import Source


@dataclass(frozen=True)
class Cohort:
    """People of one age and sex, who may just have made one of the moves `onset`."""

    courses: Sequence[Course]
    sex: str | None
    people: Sequence[People]
    onset: Ints | None = None


def one_person(
    steps: Steps,
    years: float,
    durations: int,
    state: Any,
    duration: object,
    age: float | None,
    sex: str | None,
) -> Cohort:
    if isinstance(duration, bool) or not isinstance(duration, Integral) or duration < 1:
        raise ModelError(f"`duration` is 1 for the first step in a state, 2 for the next, not {duration!r}.")
    graph = steps.outcomes.graph
    mix = None if state is None else starting_mix(graph, state)
    courses = steps.courses(age, sex, years, np.zeros(len(graph.states), bool) if mix is None else mix > 0)
    starts = []
    for course in courses:
        if mix is None and course.start is None:
            raise ModelError(f"Give the state at the start, as in state={graph.states[0]!r}.")
        start = np.zeros((len(graph.states), durations, 1))
        start[:, min(int(duration), durations) - 1, 0] = course.start if mix is None else mix
        starts.append(course.weight * start)
    return Cohort(courses, sex, [People(1.0, starts)])


def new_cases(
    costing: Costing, healthy: Any, into: Any, age: float | None, sex: str | None, number: float
) -> Cohort:
    """People who have just left `healthy` for one of the states `into`, in the chain's own proportions."""
    outcomes = costing.steps.outcomes
    graph, origin = outcomes.graph, _origin(costing.steps, healthy)
    ill = graph.live.copy()
    if into is not None:
        named = into if isinstance(into, list | tuple) else [into]
        ill = np.isin(np.arange(len(ill)), [state_position(graph, state, "into") for state in named])
    ill[origin] = False
    onset = np.flatnonzero((outcomes.origin == origin) & ill[outcomes.destination])
    courses = costing.steps.courses(age, sex, costing.years, _only(origin, costing.steps))
    starts = []
    for course in courses:
        chances = (course.onset() if course.onset else course.chances(0))[onset, 0]
        start = np.zeros((len(ill), costing.durations, chances.shape[-1]))
        start[outcomes.destination[onset], 0] = course.weight * chances
        starts.append(start)
    problem = (
        f"Nobody moves from {graph.states[origin]!r} into a state of illness{whose(age, sex)}. Name the "
        "states with `healthy` and `into`, or call cost() with the mix of states at diagnosis."
    )
    return Cohort(courses, sex, [People(number, _normalised(starts, problem))], onset)


def numbers_of(source: Source, argument: str, costing: Costing) -> tuple[pd.DataFrame, list[str]]:
    """People by sex, age, state and duration, and notes. A band of ages is spread over its years."""
    cells = Cells(source, argument)
    width = np.nan_to_num(cells.numbers("width", Rule("A width", 1, 150), optional=True), nan=1.0)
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
    if (cells.sex != "").any() and not costing.by_sex:
        notes.append("Neither the chain nor the costs depend on sex.")
    return frame[frame["n"] > 0].groupby(keys, dropna=False).sum().reset_index(), notes


def by_age_and_sex(frame: pd.DataFrame) -> Iterator[tuple[tuple[float | None, str | None], pd.DataFrame]]:
    """In order of age within each sex."""
    for (sex, age), rows in frame.groupby(["sex", "age"], dropna=False):
        yield (None if math.isnan(age) else float(age), sex or None), rows


def cohorts_of(
    costing: Costing, frame: pd.DataFrame, healthy: Any, from_age: float | None
) -> Iterator[Cohort]:
    steps, graph = costing.steps, costing.steps.outcomes.graph
    for state in set(frame["state"]) - {"", *graph.states}:
        raise DataError(f"`population` names {state!r}, which is not a state. {choices(state, graph.states)}")
    survivors = _Survivors(costing, _origin(steps, healthy), from_age, frame["age"].max())
    for (age, sex), rows in by_age_and_sex(frame):
        needed = np.isin(graph.states, rows["state"].tolist()) | (
            (rows["state"] == "").any() & survivors.reached
        )
        courses = steps.courses(age, sex, costing.years, needed)
        people = []
        for state, duration, number in zip(rows["state"], rows["duration"], rows["n"], strict=True):
            allowed = np.zeros((len(graph.states), costing.durations, 1))
            allowed[graph.states.index(state) if state else graph.live] = 1.0
            if not math.isnan(duration) or (state and state not in costing.timed):
                allowed[:, np.arange(costing.durations) != np.fmin(duration, costing.durations) - 1] = 0.0
            if allowed.sum() == 1:
                people.append(People(number, [course.weight * allowed for course in courses]))
            else:
                problem = f"Nobody who starts at age {from_age} is {f'in {state!r}' if state else 'alive'}"
                starts = [allowed * mass for mass in survivors.at(age, sex)]
                people.append(
                    People(number, _normalised(starts, f"{problem}{whose(age, sex)}. Check from_age."))
                )
        yield Cohort(courses, sex, people)


class _Survivors:
    """Where people are at each age, if all were in one state at `from_age`. Ages are asked in order."""

    def __init__(self, costing: Costing, origin: int, from_age: float | None, oldest: float) -> None:
        self._steps, self._durations = costing.steps, costing.durations
        self._origin, self._from_age, self._oldest = origin, from_age, oldest
        self.reached = costing.steps.outcomes.graph.reachable[origin]
        self._walks: dict[str | None, tuple[int, list[Floats], list[Iterator[tuple[Floats, Floats]]]]] = {}

    def at(self, age: float | None, sex: str | None) -> list[Floats]:
        if self._from_age is None or age is None or age < self._from_age:
            raise ModelError(
                f"The population does not give everyone's state and duration{whose(age, sex)}. Add the "
                "columns 'state' and 'duration', or give ages and a `from_age` no higher than any of them, "
                "from which the chain works them out."
            )
        if sex not in self._walks:
            self._walks[sex] = self._begin(self._from_age, sex)
        done, masses, walks = self._walks[sex]
        step = round((age - self._from_age) * self._steps.per_year)
        if step > done:
            masses = [next(islice(walk, step - done - 1, None))[1] for walk in walks]
            self._walks[sex] = step, masses, walks
        return masses

    def _begin(
        self, age: float, sex: str | None
    ) -> tuple[int, list[Floats], list[Iterator[tuple[Floats, Floats]]]]:
        steps, years = self._steps, self._oldest - age + 1 / self._steps.per_year
        courses = steps.courses(age, sex, years, _only(self._origin, steps))
        start = np.zeros((len(self.reached), self._durations, 1))
        start[self._origin, 0] = 1.0
        masses = [course.weight * start for course in courses]
        return (
            0,
            masses,
            [flows(steps, course, mass, sex) for course, mass in zip(courses, masses, strict=True)],
        )


def _origin(steps: Steps, healthy: Any) -> int:
    if isinstance(healthy, Mapping):
        raise ModelError(f"`healthy` is the name of one state, not {healthy!r}.")
    return 0 if healthy is None else state_position(steps.outcomes.graph, healthy, "healthy")


def _only(state: int, steps: Steps) -> Flags:
    return np.arange(len(steps.outcomes.graph.states)) == state


def _normalised(starts: Sequence[Floats], problem: str) -> list[Floats]:
    total = sum(start.sum(axis=(0, 1)) for start in starts)
    if not np.all(total > 0):
        raise ModelError(problem)
    return [start / total for start in starts]
