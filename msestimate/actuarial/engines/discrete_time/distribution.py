"""The distribution of one person's present value in discrete time, for every draw."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import chain as chained
from itertools import compress, islice, pairwise
from operator import is_not
from typing import Any

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.payment_rules import PaymentRules
from msestimate.actuarial.engines.discrete_time.moments import DiscreteMoments, People, stages
from msestimate.actuarial.engines.discrete_time.payments import DiscretePayments, PlacedRules, StepPayments
from msestimate.actuarial.engines.discrete_time.present_value_histogram import (
    PaidChain,
    Resolution,
    lumped,
    tabulated,
)
from msestimate.actuarial.engines.discrete_time.process import Nodes
from msestimate.actuarial.engines.discrete_time.transition_matrices import between_steps, discretised
from msestimate.actuarial.engines.distributions.base import Tabulated
from msestimate.actuarial.engines.distributions.regression_on_reference_draws import (
    Known,
    from_reference_draws,
    needs_reference_draws,
)
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.actuarial.engines.payment_streams import widened
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.process.risk_classes import RiskClass, RiskMixture
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, NoValueError
from msestimate.core.estimate import paired
from msestimate.markov.distributions.histograms import Histogram
from msestimate.markov.uniformization.resolvent import product
from msestimate.markov.uniformization.sparse_transition_matrix import TransitionMatrix

_MOST_YEARS = 20_000
_NOBODY = 1e-14  # of the people, too few to move a quantile. Their part of the mean is added to the tail
_FEW = 8  # columns
_FINE, _QUICK = Resolution(4096, 1e-6, 20_000, 1e-11), Resolution(512, 4e-4, 192, 1e-7)


@dataclass(frozen=True)
class _Followed:
    """The first steps of one risk class, for a block of columns."""

    steps: list[tuple[TransitionMatrix, StepPayments]]
    factors: Floats  # by step
    means: Floats  # by step and column: the step's part of the mean
    active: Floats  # by step and column: the mass that may still be paid
    needed: Ints  # by column: the number of steps that matter
    later: Iterator[tuple[TransitionMatrix, StepPayments]]


class DiscreteDistribution(Tabulated):
    """Of one person in a `group` of `moments`. Refused if the mean is infinite.

    If the `risk_classes` behind the processes are given, most draws of a long chain are interpolated.
    """

    def __init__(
        self,
        moments: DiscreteMoments,
        group: int = 0,
        notes: Sequence[str] = (),
        risk_classes: Sequence[RiskClass] = (),
    ) -> None:
        self.moments, self._group, self._risk_classes = moments, group, risk_classes
        self.ensemble, self.notes = moments.ensemble, tuple(notes)
        self._discounting = moments.payments[0].rules.discounting
        self.reason = _why_infinite(self._discounting, 1)
        self.mean = finite(moments.means[group].sum(axis=0), self.ensemble, "The present value", self.reason)
        self._missed, self.beyond_data = np.zeros(self.ensemble.columns), None
        if len(moments.people) == 1 and any(one.process.observed for one in moments.payments):
            with np.errstate(invalid="ignore"):
                shares = np.nan_to_num(moments.by_rule[1].sum(axis=0) / moments.by_rule.sum(axis=(0, 1)))
            self.beyond_data = np.asarray(shares[0] if self.ensemble.has_mle else np.median(shares))

    @classmethod
    def on_life(
        cls, life: RiskMixture, rules: PaymentRules, per_year: float, notes: Sequence[str] = ()
    ) -> "DiscreteDistribution":
        """Of rules that are paid on a life, which is observed so many times a year."""
        phases, ensemble = life._phases, paired(life._ensemble, rules.ensemble)
        nodes = Nodes(between_steps(phases.visible), phases, np.ones(len(phases.state), dtype=np.int64))
        placed = PlacedRules(rules, nodes)
        observed = partial(
            discretised,
            end=rules.term,
            discounting=placed.discounting,
            counted=phases.in_states(placed.paying),
        )
        try:
            processes = [observed(one, nodes, per_year) for one in life._risk_classes]
        except NeverEndsError:
            raise NoValueError(
                f"The present value is infinite: {_why_infinite(placed.discounting, 1)}"
            ) from None
        payments = [DiscretePayments(placed, process) for process in processes]
        person = People(1.0, [one.weight * np.atleast_2d(one.start).T for one in life._risk_classes])
        risk_classes = [
            replace(one, intensities=widened(one.intensities, ensemble)) for one in life._risk_classes
        ]
        return cls(DiscreteMoments(payments, [person]), 0, (*life._notes, *notes), risk_classes)

    @cached_property
    def variance(self) -> Floats:
        what, reason = "The variance of the present value", _why_infinite(self._discounting, 2)
        return finite(self.moments.variances[self._group], self.ensemble, what, reason)

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        # Whatever the table misses of the exact mean lies in the far tail.
        excess, error = super().excess(x)
        return excess + self._missed, error

    def means_by_step(self) -> list[Floats]:
        """Each step's part of the mean, by column and step, for each risk class, until none is left."""
        found = [
            [
                self._follow(position, columns, _FINE.negligible, 0.0).means.T
                for columns in self.moments.blocks()
            ]
            for position in range(len(self.moments.payments))
        ]
        steps = max(block.shape[1] for blocks in found for block in blocks)
        return [
            np.vstack([np.pad(one, ((0, 0), (0, steps - one.shape[1]))) for one in blocks])
            for blocks in found
        ]

    def _tabulate(self) -> list[Histogram]:
        if self.moments.any_negative:
            raise ModelError(
                "Quantiles and probabilities need costs of 0 or more, but one is negative. Leave out the "
                "savings, or use mean() and std(), which allow them."
            )
        if not (self._risk_classes and needs_reference_draws(self._risk_classes, self.ensemble)):
            return self._in_full(np.arange(self.ensemble.columns), finest=True)
        payments = self.moments.payments

        def amounts(position: int, times: Floats, columns: Ints) -> list[Floats]:
            return [next(payments[position].amounts(columns)).in_nodes[0][None]]

        term, variance = payments[0].rules.rules.term, self.moments.variances[self._group]
        known = Known(self.mean, variance, self._risk_classes, term, amounts)
        found = from_reference_draws(known, partial(self._in_full, finest=False), noisy=False)
        self._missed[:] = 0.0
        if self.ensemble.has_mle:
            found[:1] = self._in_full(np.arange(1), finest=True)
        return found

    def _in_full(self, chosen: Ints, *, finest: bool) -> list[Histogram]:
        found = []
        for columns in self.moments.blocks(chosen):
            # The maximum-likelihood estimate is the figure that is reported.
            fine = finest & ((self.ensemble.columns <= _FEW) | (self.ensemble.has_mle & (columns == 0)))
            negligible = np.where(fine, _FINE.negligible, _QUICK.negligible)
            classes = [self._chains(one, columns, negligible) for one in range(len(self.moments.payments))]
            for column, is_fine, *parts in zip(columns, fine, *classes, strict=True):
                mean, (chains, nothing) = self.mean[column], zip(*parts, strict=True)
                if mean == 0 or math.isinf(mean):
                    found.append(Histogram.at(mean))
                    continue
                histogram, reached = tabulated(chains, mean, sum(nothing), _FINE if is_fine else _QUICK)
                found.append(histogram)
                self._missed[column] = max(mean - reached, 0.0)
        return found

    def _follow(self, position: int, columns: Ints, negligible: Floats | float, few: float) -> _Followed:
        """Steps end when a `negligible` share of the mean is left, or under the share `few` of the people."""
        payments, start = self.moments.payments[position], self.moments.start(self._group, position, columns)
        whole = self.moments.means[self._group, position, columns]
        so_far, needed = (
            (start * _at_start(payments, columns)).sum(axis=0),
            np.where(np.isfinite(whole), 0, 1),
        )
        steps, factors, means, active = [], [], [], []
        life = stages(payments, start, columns)
        for count, stage in enumerate(life, start=1):
            steps.append((stage.matrix, stage.amounts))
            factors.append(min(stage.factor, 1e200))
            means.append(product(stage.amounts.expected(stage.mass, stage.matrix), np.array(stage.factor)))
            active.append(stage.mass[payments.rules.active].sum(axis=0))
            with np.errstate(invalid="ignore"):
                so_far += means[-1]
                over = (whole - so_far <= negligible * whole) | (active[-1] < few * start.sum(axis=0))
            needed[(needed == 0) & (over | (stage.factor < 1e-30) | (count == payments.steps))] = count
            if needed.all():
                break
            if count > _MOST_YEARS * payments.process.per_year:
                raise NoValueError(
                    f"Costs still matter after {_MOST_YEARS:,} years, too long to follow. Give a "
                    "term. mean() and std() are still exact."
                )
        later = ((stage.matrix, stage.amounts) for stage in life)
        return _Followed(steps, np.array(factors), np.array(means), np.array(active), needed, later)

    def _chains(self, position: int, columns: Ints, negligible: Floats) -> Iterator[tuple[PaidChain, float]]:
        """For each column, the chain and its share of the probability that nothing is ever paid."""
        payments, start = self.moments.payments[position], self.moments.start(self._group, position, columns)
        followed, at_start = (
            self._follow(position, columns, negligible, _NOBODY),
            _at_start(payments, columns),
        )
        pairs, matrix_of = _distinct(followed.steps)
        tables, table_of = _distinct([(amounts,) for _, amounts in followed.steps])
        rows, destination, probabilities, lumps = _stacked(pairs, len(start))
        amounts, shares = (
            np.stack(part, axis=1) for part in zip(*(one.outcomes() for (one,) in tables), strict=True)
        )
        nothing = _never_paid(payments, followed, start * (at_start == 0))
        for row, count in enumerate(followed.needed):
            chain = PaidChain(
                start[:, row].copy(),
                at_start[:, row].copy(),
                followed.factors[:count],
                matrix_of[:count],
                rows,
                destination,
                probabilities[:, row].copy(),
                lumps[:, row].copy() if len(lumps) else np.zeros(len(destination)),
                table_of[:count],
                amounts[row].copy(),
                shares[row].copy(),
                ~payments.rules.active,
            )
            yield lumped(chain, followed.active[:count, row]), nothing[row]


def _at_start(payments: DiscretePayments, columns: Ints) -> Floats:
    """What is paid at once, by node and column."""
    by_rule = payments.at_start(columns)
    return np.zeros((len(payments.rules.nodes), len(columns))) if by_rule is None else by_rule.sum(axis=0)


def _distinct(steps: Sequence[tuple[Any, ...]]) -> tuple[list[tuple[Any, ...]], Ints]:
    """The first of each run of steps that hold the same objects, and the run that each step belongs to."""
    opens = [True, *(any(map(is_not, one, before)) for before, one in pairwise(steps))]
    return list(compress(steps, opens)), np.cumsum(opens) - 1


def _stacked(
    steps: Iterable[tuple[TransitionMatrix, StepPayments]], nodes: int
) -> tuple[Ints, Ints, Floats, Floats]:
    """The rows, destinations, probabilities and lump sums of sparse matrices, as `accumulate` takes them."""
    parts, entries = [], 0
    for matrix, amounts in steps:
        order, lumps = np.argsort(matrix.origin, kind="stable"), amounts.on_pairs(matrix)
        rows = entries + np.searchsorted(matrix.origin[order], np.arange(nodes + 1))
        parts.append(
            (rows[None], matrix.destination[order], matrix.probabilities[order], lumps[order[: len(lumps)]])
        )
        entries += len(order)
    rows, destination, probabilities, lumps = map(np.concatenate, zip(*parts, strict=True))
    return rows, destination, probabilities, lumps


def _never_paid(payments: DiscretePayments, followed: _Followed, mass: Floats) -> Floats:
    """P(S = 0) by column, from the starting `mass` that has not yet been paid."""
    # After the steps that are taken one by one, the last is known to repeat, or no more of them matter.
    repeats = payments.steady_from + 1 < payments.steps
    count = math.ceil(payments.steady_from) + 1 if repeats else payments.steps
    steps = (
        followed.steps if math.isinf(count) else islice(chained(followed.steps, followed.later), int(count))
    )
    before = None
    for matrix, amounts in steps:
        if not mass.any():
            break
        if before is None or matrix is not before[0] or amounts is not before[1]:
            before, unpaid = (matrix, amounts), amounts.unpaid(matrix)
        mass = unpaid.propagate(mass.T).T
    if not (repeats and mass.any()):
        return mass.sum(axis=0)
    rest = np.linalg.matrix_power(unpaid.dense(), int(min(payments.steps - count, 2**18)))
    return (mass.T * rest.sum(axis=2)).sum(axis=1)


def _why_infinite(discounting: Discounting, power: int) -> str:
    v = math.exp(-discounting.forces[-1])
    if v < 1:
        return "a cost is too large to compute with. Check the amounts."
    return (
        f"v{'²' if power == 2 else ''}·ρ is 1 or more, where v = {v:.6g} is the yearly discount factor and ρ "
        "is the share who in the long run last another year in states that lead to costs. Give a term, or "
        "a lower discount factor."
    )
