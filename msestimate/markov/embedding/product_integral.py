"""Transition probabilities over whole intervals under rates that change with age, with their derivatives.

Each step is two exponentials, whose generators mix the rates at the step's two Gauss points. That is the
commutator-free Magnus method, of fourth order, and exact where the rates are constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.embedding.generator import exponentials
from msestimate.markov.uniformization.magnus import FAR, NEAR, nodes, subdivide

_MIX = np.array([[NEAR, FAR], [FAR, NEAR]]) / 2


@dataclass(frozen=True)
class Course:
    """A grid of ages: whole intervals, divided into Magnus steps."""

    interval_ends: Floats
    edges: Floats  # of the steps

    @classmethod
    def of(cls, interval_ends: Floats, breaks: Sequence[float], longest: float) -> "Course":
        cuts = np.union1d(
            interval_ends, [age for age in breaks if interval_ends[0] < age < interval_ends[-1]]
        )
        return cls(interval_ends, subdivide(cuts, np.ceil(np.diff(cuts) / longest - 1e-9).clip(1)))

    def halved(self) -> "Course":
        return Course(self.interval_ends, np.union1d(self.edges, (self.edges[1:] + self.edges[:-1]) / 2))

    @cached_property
    def ages(self) -> Floats:
        """Where the rates are read: two ages in each step."""
        return nodes(self.edges)

    @cached_property
    def first_factors(self) -> Ints:
        """The number of exponentials before each of `interval_ends`."""
        return 2 * np.searchsorted(self.edges, self.interval_ends - 1e-9)

    def mixed(self, values: Floats) -> Floats:
        """From values by problem and age to their weighted sums by problem and exponential."""
        pairs = values.reshape(len(values), len(self.edges) - 1, 2, -1)
        return (np.diff(self.edges)[:, None, None] * _MIX @ pairs).reshape(values.shape)


def probabilities(
    graph: Graph, course: Course, rates: Floats, slopes: Floats, runs: Sequence[range]
) -> tuple[Floats, Floats]:
    """The live rows of P after each interval of each run of intervals, flattened, and their derivatives.

    `rates` is by problem, age and transition, and `slopes` by problem, age, parameter and transition. The
    derivatives are by problem, parameter and probability.
    """
    (problems, factors, parameters, _), n, live = slopes.shape, len(graph.states), int(graph.live.sum())
    # Only a rate that changes tenfold within a step is mixed to below zero.
    values, by_rate = exponentials(graph, np.maximum(course.mixed(rates), 0).reshape(problems * factors, -1))
    values = values.reshape(problems, factors, n, n)
    by_rate = by_rate.reshape(problems, factors, -1, n * n)
    changes = (course.mixed(slopes) @ by_rate).reshape(problems, factors, parameters, n, n)
    found, derivatives = [], []
    for run in runs:
        rows, by_parameter = (
            np.tile(np.eye(live, n), (problems, 1, 1)),
            np.zeros((problems, parameters * live, n)),
        )
        for k in run:
            for f in range(*course.first_factors[k : k + 2]):
                by_parameter = by_parameter @ values[:, f] + (rows[:, None] @ changes[:, f]).reshape(
                    by_parameter.shape
                )
                rows = rows @ values[:, f]
            found.append(rows.reshape(problems, live * n))
            derivatives.append(by_parameter.reshape(problems, parameters, live * n))
    return np.concatenate(found, axis=1), np.concatenate(derivatives, axis=2)


def products(graph: Graph, matrices: Floats, runs: Sequence[range]) -> Floats:
    """The same probabilities from matrices by problem and interval: their powers, if they are all equal."""
    found = []
    for run in runs:
        rows = np.eye(len(graph.states))[graph.live]
        for k in run:
            rows = rows @ matrices[:, k]
            found.append(rows)
    return np.stack(found, axis=1).reshape(len(matrices), -1)
