"""The exact mean and variance of a present value in discrete time.

Let pᵢⱼ be a step's transition probabilities, v its discount factor, aᵢ and wᵢ the mean and variance of what
is paid for beginning it in node i, and bᵢⱼ what is paid for going from i to j. The mean m and variance s² of
all that is still to come follow from those a step later, M and S², by the recursions of Thiele and
Hattendorff:

    mᵢ = aᵢ + Σⱼ pᵢⱼ (bᵢⱼ + v Mⱼ)
    sᵢ² = wᵢ + Σⱼ pᵢⱼ ((aᵢ + bᵢⱼ + v Mⱼ − mᵢ)² + v² Sⱼ²)

Once nothing changes any more, their fixed points are found with (I − vP)⁻¹ and (I − v²P)⁻¹. A whole life for
which that is never known is followed until the rest is negligible. The mean is also summed forward, as in
equation 9 of Zmyślona, which splits it by rule and into the parts within and beyond the data.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from typing import NamedTuple

import numpy as np

from msestimate.actuarial.contracts.values_by_age_and_duration import in_columns
from msestimate.actuarial.engines.discrete_time.payments import DiscretePayments, StepPayments
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.estimate import paired
from msestimate.core.state_graph import Graph
from msestimate.markov.distributions.discounted_sum import step_back
from msestimate.markov.uniformization.resolvent import product, values_for_ever, years_for_ever
from msestimate.markov.uniformization.sparse_transition_matrix import TransitionMatrix

_NEGLIGIBLE = 1e-13  # the share of people, discounted, at which a whole life is over
_LONGEST = 5_000  # years


class UnsettledError(Exception):
    """A whole life is still far from over after thousands of years, in the marked `columns`."""

    def __init__(self, columns: Flags, ensemble: Ensemble) -> None:
        super().__init__(columns, ensemble)
        self.columns, self.ensemble = columns, ensemble


@dataclass(frozen=True)
class People:
    """So many independent people, with their starting probabilities by risk class, node and column."""

    number: float
    starts: Sequence[
        Floats
    ]  # they add up to one over the risk classes and nodes. One column may stand for all


@dataclass(frozen=True)
class Stage:
    """One step of a life, for a block of columns."""

    mass: Floats  # at its start, by node and column
    matrix: TransitionMatrix
    amounts: StepPayments
    factor: float  # what 1 paid in this step is worth at the start of the life


class _Discounted(NamedTuple):
    step: int
    stage: Stage
    mass: Floats  # discounted, by node and column
    for_ever: bool  # whether the mass includes that of all the later steps


def stages(payments: DiscretePayments, start: Floats, columns: Ints) -> Iterator[Stage]:
    """Each step in turn, without end. `start` is by node and column, for these columns alone."""
    steps = zip(
        payments.process.walk(start, columns), payments.amounts(columns), payments.factors(), strict=True
    )
    return (Stage(mass, matrix, amounts, factor) for (mass, matrix), amounts, factor in steps)


class DiscreteMoments:
    """The moments of the present values of some groups of people, with `payments` for each risk class.

    A figure that does not exist is not finite. Raises `UnsettledError`.
    """

    def __init__(self, payments: Sequence[DiscretePayments], people: Sequence[People]) -> None:
        self.payments, self.people = payments, people
        self.ensemble = reduce(paired, (one.ensemble for one in payments))
        rules, columns = payments[0].rules, self.ensemble.columns
        # Of all the people together: the mean by part (within the data, then beyond), rule and column,
        # and the discounted number of steps begun, by node and column.
        self.by_rule = np.zeros((2, len(rules.placed), columns))
        self.occupancy = np.zeros((len(rules.nodes), columns))
        # Of one person: the mean by group, risk class and column, and the variance by group and column.
        self.means = np.zeros((len(people), len(payments), columns))
        self.variances = np.zeros((len(people), columns))
        self.any_negative = False  # whether an amount is, in any step that matters
        unsettled = np.zeros(columns, dtype=bool)
        for block in self.blocks():
            try:
                with np.errstate(over="ignore", invalid="ignore"):
                    self._add(block)
            except UnsettledError as error:
                unsettled[block] = error.columns
        if unsettled.any():
            raise UnsettledError(unsettled, self.ensemble)

    @property
    def variance(self) -> Floats:
        """Of the total, by column."""
        return np.array([group.number for group in self.people]) @ self.variances

    def blocks(self, only: Ints | None = None) -> list[Ints]:
        """The columns, a few at a time."""
        width = min(one.block for one in self.payments)
        columns = np.arange(self.ensemble.columns) if only is None else only
        return np.split(columns, range(width, len(columns), width))

    def start(self, group: int, risk_class: int, columns: Ints) -> Floats:
        """By node and column."""
        start = in_columns(self.people[group].starts[risk_class], columns, self.ensemble)
        return np.broadcast_to(start, (len(start), len(columns)))

    def _add(self, columns: Ints) -> None:
        groups, futures = range(len(self.people)), []
        for position, payments in enumerate(self.payments):
            start = reduce(np.add, (self.people[g].number * self.start(g, position, columns) for g in groups))
            mean, variance = _backward(payments, self._forward(payments, start, columns))
            if (at_once := payments.at_start(columns)) is not None:
                self.by_rule[0][:, columns] += (start * at_once).sum(axis=1)
                mean += at_once.sum(axis=0)
            futures.append((mean, variance))
        for group in groups:
            parts = [(self.start(group, position, columns), *one) for position, one in enumerate(futures)]
            means = np.array([product(start, mean).sum(axis=0) for start, mean, _ in parts])
            self.means[group][:, columns] = means
            # The variance given the start, plus the variance of the mean given the start.
            for start, mean, variance in parts:
                around = variance + (mean - means.sum(axis=0)) ** 2
                self.variances[group, columns] += product(start, around).sum(axis=0)

    def _forward(
        self, payments: DiscretePayments, start: Floats, columns: Ints
    ) -> list[tuple[TransitionMatrix, StepPayments]]:
        """Add to the means, and return the steps that matter. Any steady state is the last of them."""
        first, last = payments.process.observed or (-math.inf, math.inf)
        followed: list[tuple[TransitionMatrix, StepPayments]] = []

        def conditions(entry: _Discounted) -> tuple[int, int, bool]:
            step, stage, _, for_ever = entry
            followed.append((stage.matrix, stage.amounts))
            return (
                id(stage.matrix),
                id(stage.amounts),
                last < math.inf if for_ever else not first <= step <= last,
            )

        # Steps under the same conditions are added up first, and priced once.
        for (*_, beyond), run in groupby(_discounted_masses(payments, start, columns), conditions):
            stage, mass = _added_up(run)
            self.by_rule[int(beyond)][:, columns] += stage.amounts.by_rule(mass, stage.matrix)
            self.occupancy[:, columns] += mass
            self.any_negative |= stage.amounts.any_negative
        return followed


def _added_up(run: Iterator[_Discounted]) -> tuple[Stage, Floats]:
    """The first of some steps, and the discounted mass of them all."""
    first = next(run)
    return first.stage, reduce(np.add, (later.mass for later in run), first.mass)


def _steady_step(payments: DiscretePayments) -> float:
    """The step from which a whole life is summed in closed form, or infinity if it is not."""
    if math.isfinite(payments.steps) or math.isinf(payments.steady_from):
        return math.inf
    return math.ceil(max([payments.steady_from, *filter(math.isfinite, payments.process.observed or ())]))


def _steady_factor(payments: DiscretePayments) -> float:
    """The discount factor over one of the last steps."""
    return math.exp(-payments.rules.discounting.forces[-1] / payments.process.per_year)


def _discounted_masses(payments: DiscretePayments, start: Floats, columns: Ints) -> Iterator[_Discounted]:
    """Each step that matters."""
    steady = _steady_step(payments)
    ending = _Ending(payments, start) if math.isinf(min(steady, payments.steps)) else None
    for step, stage in enumerate(stages(payments, start, columns)):
        mass = (
            stage.mass * stage.factor if stage.factor < math.inf else product(stage.mass, np.array(math.inf))
        )
        if step == steady:
            origin, destination, probabilities = stage.matrix.off_diagonal()
            pairs = tuple(zip(origin.tolist(), destination.tolist(), strict=True))
            graph, v = Graph(tuple(map(str, range(len(mass)))), pairs), _steady_factor(payments)
            # I − vP is v(δI − Q), for the generator Q = P − I and the force δ = 1/v − 1.
            yield _Discounted(step, stage, years_for_ever(graph, probabilities, 1 / v - 1, mass) / v, True)
            return
        yield _Discounted(step, stage, mass, False)
        if step + 1 == payments.steps or (ending and ending.reached(step, stage)):
            return


def _backward(
    payments: DiscretePayments, steps: list[tuple[TransitionMatrix, StepPayments]]
) -> tuple[Floats, Floats]:
    """The mean and variance of the present value, by starting node and column."""
    mean, variance = np.zeros((2, *steps[0][1].in_nodes[0].shape))
    if math.isfinite(_steady_step(payments)):
        mean, variance = _fixed_point(*steps.pop(), _steady_factor(payments))
    integrals = payments.rules.discounting.integral(payments.times(np.arange(len(steps) + 1.0)))
    before = None
    for (matrix, amounts), v in zip(reversed(steps), np.exp(-np.diff(integrals))[::-1], strict=True):
        if before != (id(matrix), id(amounts)):
            before, on_pairs = (id(matrix), id(amounts)), amounts.on_pairs(matrix)
        mean, variance = step_back(
            matrix.origin,
            matrix.destination,
            matrix.probabilities,
            *amounts.in_nodes,
            on_pairs,
            v,
            mean,
            variance,
        )
    if not payments.process.squares_converge:
        variance[:] = np.inf
    return mean * math.exp(-integrals[0]), variance * math.exp(-2 * integrals[0])


def _fixed_point(matrix: TransitionMatrix, amounts: StepPayments, v: float) -> tuple[Floats, Floats]:
    """The mean and variance by node and column, if every step is like this one."""
    step = (
        matrix.origin,
        matrix.destination,
        matrix.probabilities,
        *amounts.in_nodes,
        amounts.on_pairs(matrix),
        v,
    )
    nothing, transitions = np.zeros_like(amounts.in_nodes[0]), matrix.off_diagonal()

    def summed(each_step: Floats, factor: float) -> Floats:
        return np.ascontiguousarray(values_for_ever(*transitions, 1 / factor - 1, each_step) / factor)

    mean = summed(step_back(*step, nothing, nothing)[0], v)
    return mean, summed(step_back(*step, mean, nothing)[1], v * v)


class _Ending:
    """Watches a whole life until those who may still be paid are too few to matter."""

    def __init__(self, payments: DiscretePayments, start: Floats) -> None:
        self._rules, self._per_year = payments.rules, payments.process.per_year
        self._ensemble = payments.ensemble
        self._few = _NEGLIGIBLE * start.sum(axis=0).max()
        self._century, self._before = math.ceil(100 * self._per_year), np.zeros(1)

    def reached(self, step: int, stage: Stage) -> bool:
        """Refuses as soon as the last century's decline shows that the end is too far off."""
        years, factor = step / self._per_year, min(stage.factor, 1e100)
        if years < self._rules.discounting.starts[-1]:
            return False
        left = stage.mass[self._rules.active].sum(axis=0) * max(factor, factor**2)
        if step and step % self._century == 0:
            with np.errstate(all="ignore"):
                at_last = left * (left / self._before) ** (max(_LONGEST - years, 0) / 100)
            slow = (self._before > 0) & (left > self._few) & (at_last > self._few)
            if slow.any():
                raise UnsettledError(slow, self._ensemble)
            self._before = left
        return bool(left.max() <= self._few)
