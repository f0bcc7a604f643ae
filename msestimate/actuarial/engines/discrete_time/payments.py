"""Payment rules bound to a process in discrete time: what falls due in each step.

An annuity pays one step's worth for each step begun in its state, and a lump sum is paid for each step that
shows its transition. All that a step pays is discounted from its start or, in arrears, from its end.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import count

import numpy as np

from msestimate.actuarial.contracts.payment_rules import Due, PaymentRule, PaymentRules
from msestimate.actuarial.contracts.values_by_age_and_duration import band_of, in_columns
from msestimate.actuarial.engines.discrete_time.process import DiscreteProcess, Nodes
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import ModelError
from msestimate.core.estimate import paired
from msestimate.markov.uniformization.resolvent import product
from msestimate.markov.uniformization.sparse_transition_matrix import TransitionMatrix

_BLOCK = 2**23  # numbers held in memory at once
_LIFETIME = 100  # years, as a guess at how long a whole life is followed


@dataclass(frozen=True)
class _Amount:
    """What one rule pays in one step."""

    due: Due
    marked: Flags
    values: Floats  # by duration and column
    severity: tuple[Floats, Floats] | None  # the multiples and their probabilities, by outcome and column

    def at(self, durations: Ints) -> Floats:
        """By entry of `durations` and column. One row may stand for all, as one column may."""
        return (
            self.values[np.minimum(durations, len(self.values) - 1)] if len(self.values) > 1 else self.values
        )

    @cached_property
    def multiple(self) -> tuple[Floats, Floats]:
        """The mean and variance of the severity, by column."""
        if self.severity is None:
            return np.ones(1), np.zeros(1)
        values, probabilities = self.severity
        mean = (probabilities * values).sum(axis=0)
        return mean, (probabilities * (values - mean) ** 2).sum(axis=0)


class StepPayments:
    """The amounts of one step, before discounting, for a block of columns."""

    def __init__(self, nodes: Nodes, amounts: Sequence[_Amount], columns: int) -> None:
        self._nodes, self._amounts, self._columns = nodes, amounts, columns
        self._on_pairs = [amount for amount in amounts if amount.due is not Due.IN_STATE]

    @cached_property
    def in_nodes(self) -> tuple[Floats, Floats]:
        """The mean and variance of what is paid for beginning the step in a node, by node and column."""
        mean, variance = np.zeros((2, len(self._nodes), self._columns))
        for amount, nodes, values in self._in_states:
            mean[nodes] += values * amount.multiple[0]
            if amount.severity:
                variance[nodes] += values**2 * amount.multiple[1]
        return mean, variance

    @property
    def any_negative(self) -> bool:
        return any(amount.values.min() < 0 for amount in self._amounts)

    def outcomes(self) -> tuple[Floats, Floats]:
        """The distribution of the same: amounts and their probabilities, by column, node and outcome."""
        size = max((len(one.severity[0]) for one in self._amounts if one.severity), default=1)
        amounts, probabilities = np.zeros((2, len(self._nodes), size, self._columns))
        probabilities[:, 0] = 1.0
        for amount, nodes, values in self._in_states:
            if amount.severity:
                multiples, shares = amount.severity
                amounts[nodes, : len(multiples)] += values[:, None] * multiples
                probabilities[nodes, : len(multiples)] = shares
            else:
                amounts[nodes] += values[:, None]
        return amounts.transpose(2, 0, 1), probabilities.transpose(2, 0, 1)

    def on_pairs(self, matrix: TransitionMatrix) -> Floats:
        """What is paid for a matrix's pairs of nodes, by pair and column. It has no rows if no rule pays."""
        paid = np.zeros((len(matrix.origin) if self._on_pairs else 0, self._columns))
        for amount in self._on_pairs:
            pairs = self._pairs(amount, matrix.origin, matrix.destination)
            paid[pairs] += amount.at(self._nodes.duration[matrix.origin[pairs]])
        return paid

    def expected(self, mass: Floats, matrix: TransitionMatrix) -> Floats:
        """What those who begin the step are expected to be paid, by column."""
        paid = (mass * self.in_nodes[0]).sum(axis=0)
        if self._on_pairs:
            paid += (mass[matrix.origin] * matrix.probabilities * self.on_pairs(matrix)).sum(axis=0)
        return paid

    def unpaid(self, matrix: TransitionMatrix) -> TransitionMatrix:
        """The probability of each pair of nodes together with no payment."""
        amounts, probabilities = self.outcomes()
        free = (probabilities * (amounts == 0)).sum(axis=2).T[matrix.origin]
        if self._on_pairs:
            free *= self.on_pairs(matrix) == 0
        return TransitionMatrix(
            matrix.origin, matrix.destination, np.ascontiguousarray(matrix.probabilities * free)
        )

    def by_rule(self, mass: Floats, matrix: TransitionMatrix) -> Floats:
        """The parts of `expected`, by rule and column. The mass may be infinite."""
        paid = np.zeros((len(self._amounts), self._columns))
        for row, amount in zip(paid, self._amounts, strict=True):
            if amount.due is Due.IN_STATE:
                nodes = np.flatnonzero(amount.marked[self._nodes.state])
                flow = mass[nodes] * amount.multiple[0] if amount.severity else mass[nodes]
            else:
                pairs = self._pairs(amount, matrix.origin, matrix.destination)
                nodes = matrix.origin[pairs]
                flow = product(mass[nodes], matrix.probabilities[pairs])
            if len(amount.values) == 1:
                row[:] = product(flow.sum(axis=0), amount.values[0])
            else:
                row[:] = product(flow, amount.at(self._nodes.duration[nodes])).sum(axis=0)
        return paid

    def on_arrival(self, origin: int) -> Floats:
        """The lump sums for having just come from the node `origin`, by rule, node and column."""
        nodes = np.arange(len(self._nodes))
        paid = np.zeros((len(self._amounts), len(nodes), self._columns))
        for row, amount in zip(paid, self._amounts, strict=True):
            if amount.due is Due.ON_TRANSITION:
                row[self._pairs(amount, np.full(len(nodes), origin), nodes)] = amount.values[0]
        return paid

    @cached_property
    def _in_states(self) -> list[tuple[_Amount, Ints, Floats]]:
        """Each annuity, with its nodes and its values in them."""
        annuities = [amount for amount in self._amounts if amount.due is Due.IN_STATE]
        nodes = [np.flatnonzero(amount.marked[self._nodes.state]) for amount in annuities]
        return [
            (one, own, one.at(self._nodes.duration[own])) for one, own in zip(annuities, nodes, strict=True)
        ]

    def _pairs(self, amount: _Amount, origin: Ints, destination: Ints) -> Ints:
        """The positions of the pairs of nodes on which an amount is paid."""
        begin, end = self._nodes.state[origin], self._nodes.state[destination]
        if amount.due is Due.ON_STAYING:
            return np.flatnonzero(amount.marked[begin] & (begin == end))
        transition = self._nodes.transition[begin, end]
        return np.flatnonzero(amount.marked[transition] & (transition >= 0))


class PlacedRules:
    """Payment rules on the nodes of a chain, which any number of processes may share."""

    def __init__(self, rules: PaymentRules, nodes: Nodes) -> None:
        if rules.limits_claims:
            raise ModelError(
                "An elimination period or a benefit period can be valued only in continuous time."
            )
        self.rules, self.nodes, self.placed = rules, nodes, rules.placed(nodes.graph)
        self.ensemble, self.discounting = rules.ensemble, rules.net_discounting
        self.smooth = any(rule.amount.smooth for rule, _ in self.placed)
        ages = {age for rule, _ in self.placed for age in (*rule.amount.ages, *rule.ages)}
        self.ages = sorted(filter(math.isfinite, ages))  # at which an amount may jump
        self.outcomes = max((len(one.severity.values) for one in rules.rules if one.severity), default=1)

    @cached_property
    def paying(self) -> Flags:
        """The visible states in which, or on leaving which, something may be paid."""
        graph = self.nodes.graph
        paying = np.zeros(len(graph.states), dtype=bool)
        for rule, marked in self.placed:
            if _may_pay(rule):
                paying[graph.origin[marked] if rule.due is Due.ON_TRANSITION else marked] = True
        return paying

    @cached_property
    def active(self) -> Flags:
        """The nodes after which something may still be paid."""
        return self.nodes.leading_to(self.paying)


class DiscretePayments:
    """Rules on one process. With `arrived_from`, the life has just left that node, which pays at once."""

    def __init__(self, rules: PlacedRules, process: DiscreteProcess, arrived_from: int | None = None) -> None:
        if rules.rules.frequency not in (None, process.per_year):
            raise ModelError(f"With {process.per_year:g} steps a year, instalments must be just as frequent.")
        self.rules, self.process, self._arrived_from = rules, process, arrived_from
        self.ensemble = paired(process.ensemble, rules.ensemble)
        term = rules.rules.term * process.per_year
        self.steps = math.ceil(term - 1e-6) if math.isfinite(term) else math.inf

    @property
    def steady_from(self) -> float:
        """The step from which the matrix, the amounts and the interest are known to stay the same."""
        rules, process = self.rules, self.process
        if rules.smooth:
            return math.inf
        years = max([rules.discounting.starts[-1], *(age - (process.age or 0.0) for age in rules.ages)])
        return max(process.steady_from, years * process.per_year)

    @property
    def block(self) -> int:
        """How many columns to take at once."""
        rules, process = self.rules, self.process
        tables = min(self.steps, _LIFETIME * process.per_year if rules.smooth else len(rules.ages) + 1)
        return max(1, int(_BLOCK / max(process.size, tables * len(rules.nodes) * rules.outcomes)))

    def times(self, steps: Floats) -> Floats:
        """The years from which the payments of some steps are discounted."""
        return (steps + self.rules.rules.arrears) / self.process.per_year

    def factors(self) -> Iterator[float]:
        """The discount factor of each step in turn, without end."""
        for first in count(0, 256):
            yield from self.rules.discounting.factor(self.times(first + np.arange(256.0))).tolist()

    def amounts(self, columns: Ints) -> Iterator[StepPayments]:
        """For each step in turn, without end. Unchanged amounts are given again as the same object."""
        rules, process, before = self.rules, self.process, None
        for step in count():
            age = None if process.age is None else process.age + step / process.per_year
            band = step if rules.smooth else band_of(age or 0.0, rules.ages)
            if band != before:
                amounts = [self._amount(rule, marked, age, columns) for rule, marked in rules.placed]
                payments, before = StepPayments(rules.nodes, amounts, len(columns)), band
            yield payments

    def at_start(self, columns: Ints) -> Floats | None:
        """What is paid at once, by rule, starting node and column."""
        if self._arrived_from is None:
            return None
        return next(self.amounts(columns)).on_arrival(self._arrived_from)

    def _amount(self, rule: PaymentRule, marked: Flags, age: float | None, columns: Ints) -> _Amount:
        def chosen(values: Floats) -> Floats:
            return in_columns(values, columns, self.ensemble)

        factor = chosen(rule.factor) / (self.process.per_year if rule.due is Due.IN_STATE else 1)
        values = chosen(rule.amount.at(age, self.process.sex)) * factor
        if band_of(rule.starting_age(age), rule.ages) != 0:
            values = np.zeros((1, 1))
        severity = None
        if rule.severity:
            severity = chosen(rule.severity.values), chosen(rule.severity.probabilities)
        return _Amount(rule.due, marked, values, severity)


def _may_pay(rule: PaymentRule) -> bool:
    """False if the amount is plainly zero."""
    if rule.severity and not rule.severity.pays:
        return False
    return not rule.amount.is_constant or rule.amount.by_sex or bool(rule.amount.at(None, None).any())
