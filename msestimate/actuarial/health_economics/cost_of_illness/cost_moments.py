"""The exact mean and variance of costs along a chain whose states are split by duration.

With pᵢⱼ(t) the chance of going from i to j in step t, bᵢⱼ(t) its discounted cost, and m and s² the mean
and variance of all that is still to come,

    mᵢ(t) = Σⱼ pᵢⱼ(t) (bᵢⱼ(t) + mⱼ(t + 1))
    sᵢ²(t) = Σⱼ pᵢⱼ(t) ((bᵢⱼ(t) + mⱼ(t + 1) − mᵢ(t))² + sⱼ²(t + 1))

The mean equals equation 9 of Zmyślona, which is summed forward to split it by item. Arrays are by state
or outcome, then duration, then column.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import count
from typing import Any

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.schedules import CERTAIN, Rule, stretched
from msestimate.actuarial.health_economics.cost_of_illness.transition_probabilities import (
    Course,
    Steps,
    label_of,
    labelled_schedules,
    never_ends,
    timed_states,
    whose,
)
from msestimate.actuarial.life.results import in_draws
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, NoValueError, choices
from msestimate.core.estimate import paired

_NEGLIGIBLE = 1e-13  # the share of people, discounted, at which a whole life is over
_LONGEST = 5_000  # years


@dataclass(frozen=True)
class People:
    """So many independent people. Their chances of each state and duration have a part for each course."""

    number: float
    starts: Sequence[Floats]


@dataclass(frozen=True)
class Moments:
    """By column, after an axis of items for the means."""

    items: Floats
    beyond: Floats  # the part of the mean that accrues beyond the ages observed
    variance: Floats

    def __add__(self, other: "Moments") -> "Moments":
        return Moments(self.items + other.items, self.beyond + other.beyond, self.variance + other.variance)


def flows(steps: Steps, course: Course, start: Floats, sex: str | None) -> Iterator[tuple[Floats, Floats]]:
    """For each step in turn, the mass on each outcome and then the mass in each state at its end."""
    outcomes, mass, states = steps.outcomes, start, len(steps.outcomes.graph.states)
    for step in count():
        flow = mass[outcomes.origin] * stretched(course.chances(step), mass.shape[1])
        if np.isnan(flow).any():
            for outcome, duration, _ in np.argwhere(np.isnan(flow) & (mass[outcomes.origin] > 0))[:1]:
                age = None if course.age is None else course.age + step / steps.per_year
                raise ModelError(
                    f"Nobody was counted in {outcomes.graph.states[outcomes.origin[outcome]]!r}"
                    f"{whose(age, sex, duration if steps.durations > 1 else None)}, so the chain does not "
                    "know what happens there. Merge that cell with its neighbours, or fit a model."
                )
            flow = np.nan_to_num(flow)
        mass = np.zeros((states, *flow.shape[1:]))
        mass[:, 1:] = flow[:states, :-1]
        mass[:, -1] += flow[:states, -1]
        np.add.at(mass[:, 0], outcomes.destination[states:], flow[states:].sum(axis=1))
        yield flow, mass


class Costing:
    """Costs on the outcomes of a chain, over `length` steps or a whole life."""

    def __init__(
        self, steps: Steps, costs: Any, length: int | None, discounting: Discounting, timing: str
    ) -> None:
        if timing not in ("advance", "arrears"):
            raise ModelError(f"{timing!r} is not a `timing`. {choices(timing, ['advance', 'arrears'])}")
        self.steps, self._length, self._discounting = steps, length, discounting
        self._delay = int(timing == "arrears")
        given = labelled_schedules(costs, "costs", "cost", Rule("A cost", -math.inf))
        self.labels = [label_of(pair) for pair in given]
        self._items = [(self._outcomes_of(pair), schedule) for pair, schedule in given.items()]
        self.durations = max(steps.durations, *(one.durations for one in given.values()))
        self.timed = steps.timed | timed_states(given)
        self.by_sex = steps.by_sex or any(one.by_sex for one in given.values())
        self._ensemble = reduce(paired, (one.ensemble for one in given.values()), CERTAIN)
        self.years = math.inf if length is None else length / steps.per_year

    def ensemble(self, courses: Sequence[Course]) -> Ensemble:
        return reduce(paired, (course.ensemble for course in courses), self._ensemble)

    def moments(
        self, courses: Sequence[Course], sex: str | None, people: Sequence[People], onset: Ints | None = None
    ) -> Moments:
        """Of the total for people of one age and sex, who may just have made one of the moves `onset`."""
        columns = self.ensemble(courses).columns
        items, beyond, futures = np.zeros((len(self._items), columns)), np.zeros(columns), []
        for part, course in enumerate(courses):
            start = reduce(np.add, (some.number * some.starts[part] for some in people))
            length = self._forward(course, sex, start, items, beyond)
            mean, variance = self._backward(course, sex, length, columns)
            for item, state, amount in self._on_entry(course, sex, onset):
                items[item] += start[state].sum(axis=0) * amount
                mean[state] += amount
            futures.append((mean, variance))
        return Moments(items, beyond, reduce(np.add, (_spread(some, futures) for some in people)))

    def _forward(self, course: Course, sex: str | None, start: Floats, items: Floats, beyond: Floats) -> int:
        """Add to the means, and return the number of steps that matter."""
        graph, per_year = self.steps.outcomes.graph, self.steps.per_year
        paying = self.steps.outcomes.origin[np.concatenate([outcomes for outcomes, _ in self._items])]
        matters = np.asarray(graph.reachable[:, paying].any(axis=1))
        ending = _Ending(matters, start, per_year, self._discounting, self.ensemble([course]))
        first, last = course.observed or (0.0, math.inf)
        for step, (flow, mass) in enumerate(flows(self.steps, course, start, sex), start=1):
            for item, (outcomes, amounts) in enumerate(self._amounts(course, sex, step - 1)):
                paid = (flow[outcomes].sum(axis=0) * amounts).sum(axis=0)
                items[item] += paid
                beyond += paid * (not first <= (step - 0.5) / per_year < last)
            if step == self._length or (self._length is None and ending.reached(step, mass)):
                break
        return step

    def _backward(self, course: Course, sex: str | None, length: int, columns: int) -> tuple[Floats, Floats]:
        outcomes = self.steps.outcomes
        mean, variance = np.zeros((2, len(outcomes.graph.states), self.durations, columns))
        for step in reversed(range(length)):
            # The forward pass has shown that nobody meets an unknown chance.
            chances = stretched(np.nan_to_num(course.chances(step)), self.durations)
            value = self._following(mean)
            for paid_on, amounts in self._amounts(course, sex, step):
                value[paid_on] += amounts
            mean = outcomes.by_origin(chances * value)
            spread = (value - mean[outcomes.origin]) ** 2 + self._following(variance)
            variance = outcomes.by_origin(chances * spread)
        return mean, variance

    def _following(self, values: Floats) -> Floats:
        """The value of the state and duration that each outcome leads to."""
        later = np.minimum(np.arange(self.durations) + 1, self.durations - 1)
        entered = values[self.steps.outcomes.graph.destination, :1].repeat(self.durations, axis=1)
        return np.concatenate([values[:, later], entered])

    def _amounts(self, course: Course, sex: str | None, step: int) -> Iterator[tuple[Ints, Floats]]:
        age = None if course.age is None else course.age + step / self.steps.per_year
        factor = self._discounting.factor(np.array((step + self._delay) / self.steps.per_year))
        for outcomes, schedule in self._items:
            yield outcomes, factor * stretched(schedule.at(age, sex), self.durations)

    def _on_entry(
        self, course: Course, sex: str | None, onset: Ints | None
    ) -> Iterator[tuple[int, int, Floats]]:
        """Each item that is due on a move of diagnosis, with the state entered and the amount."""
        for item, ((outcomes, schedule), label) in enumerate(zip(self._items, self.labels, strict=True)):
            if onset is not None and "->" in label and outcomes[0] in onset:
                yield item, self.steps.outcomes.destination[outcomes[0]], schedule.at(course.age, sex)[0]

    def _outcomes_of(self, pair: tuple[str, str]) -> Ints:
        outcomes, label = self.steps.outcomes, label_of(pair)
        if label in outcomes.graph.states:
            return np.flatnonzero(outcomes.origin == outcomes.graph.states.index(label))
        if label in outcomes.labels:
            return np.array([outcomes.labels.index(label)])
        valid = [*outcomes.graph.states, *outcomes.graph.transitions]
        raise ModelError(
            f"`costs` names {label!r}, which is not a state or a move of the chain. {choices(label, valid)}"
        )


class _Ending:
    """Watches a whole life until those who may still cost anything are too few to matter."""

    def __init__(
        self, matters: Flags, start: Floats, per_year: float, discounting: Discounting, ensemble: Ensemble
    ) -> None:
        self._matters, self._per_year, self._discounting = matters, per_year, discounting
        self._ensemble, self._few = ensemble, _NEGLIGIBLE * start.sum(axis=(0, 1)).max()
        self._century, self._before = math.ceil(100 * per_year), np.zeros(1)

    def reached(self, step: int, mass: Floats) -> bool:
        """Refuses as soon as the last century's decline shows that the end is too far off."""
        years = step / self._per_year
        factor = min(float(self._discounting.factor(np.array(years))), 1e100)
        left = mass[self._matters].sum(axis=(0, 1)) * max(factor, factor**2)
        if years < self._discounting.starts[-1]:
            return False
        if step % self._century == 0:
            with np.errstate(all="ignore"):
                at_last = left * (left / self._before) ** (max(_LONGEST - years, 0) / 100)
            slow = (self._before > 0) & (left > self._few) & (at_last > self._few)
            if slow.any():
                raise NoValueError(
                    never_ends(in_draws(np.broadcast_to(slow, self._ensemble.columns), self._ensemble))
                )
            self._before = left
        return bool(left.max() <= self._few)


def _spread(people: People, futures: Sequence[tuple[Floats, Floats]]) -> Floats:
    """The variance of their total: the variance given the start, plus that of the mean given the start."""
    parts = list(zip(people.starts, futures, strict=True))
    overall = sum((start * mean).sum(axis=(0, 1)) for start, (mean, _) in parts)
    each = [
        (start * (variance + (mean - overall) ** 2)).sum(axis=(0, 1)) for start, (mean, variance) in parts
    ]
    return people.number * reduce(np.add, each)
