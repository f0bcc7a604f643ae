"""The values of a contract whose payments do not depend on a policy's past, from the deterministic engines.

Every result rests on five values, in the order of `policy_accounts`: B of the benefits, A of 1 a year in
premiums, E of the yearly expenses, R of the returns of premium, and S, the derivative of R by the premium.
With a premium P, initial expenses I, and shares b of benefits, p of premiums and i of a year's premium, the
loss is

    (1 + b)(B + R) + I + E − P((1 − p)A − i).
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Protocol, TypeVar

import numpy as np

from msestimate.actuarial.contracts.expenses import Expenses
from msestimate.actuarial.engines.contract_streams import ContractStreams
from msestimate.actuarial.engines.moments.cash_flows import flows_by_year
from msestimate.actuarial.engines.moments.present_values import Valuation, reason_for
from msestimate.actuarial.engines.moments.reserves import ReservePoints, reserves_of
from msestimate.actuarial.engines.occupancy.infinite_results import are_strays, finite
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, NoValueError, quoted
from msestimate.core.estimate import Estimate, by_column
from msestimate.markov.simulation.policy_accounts import (
    BENEFITS,
    EXPENSES,
    KINDS,
    PREMIUMS,
    REFUND_SLOPE,
    REFUNDS,
)
from msestimate.markov.uniformization.resolvent import product

Result = TypeVar("Result")


class Cache(Protocol):
    def __call__(self, what: str, compute: Callable[[], Result], key: Any = None) -> Result:
        """The last result of this name, if the contract and the key are the same."""


@dataclass(frozen=True)
class Means:
    """Expected present values under one premium. Their last axis is the column."""

    benefits: Floats  # with any return of premium
    expenses: Floats  # but for those that are shares of premiums
    premiums: Floats  # of 1 a year
    kept: Floats  # the same, less those shares
    premium: float
    notes: tuple[str, ...] = ()

    @property
    def reserve(self) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            costs = self.benefits + self.expenses
            return np.where(np.isinf(costs), costs, costs - product(np.array(self.premium), self.kept))


class ExactValues:
    """A contract on a life, with its streams for each risk class."""

    is_simulated = False

    def __init__(
        self, streams: Sequence[ContractStreams], risk_classes: Sequence[RiskClass], cache: Cache
    ) -> None:
        self.streams, self.risk_classes, self._cache = streams, risk_classes, cache
        self.contract, self.ensemble = streams[0].contract, streams[0].intensities.ensemble
        self.expenses = self.contract.expenses or Expenses()
        is_new = self.contract._history.years == 0
        self.initial_share = self.expenses.initial_share * is_new
        self.initial = np.broadcast_to(by_column(self.expenses.initial) * is_new, self.ensemble.columns)

    @cached_property
    def outgo(self) -> Valuation:
        return self._valuation("The present value", [own.benefits for own in self.streams])

    @cached_property
    def income(self) -> Valuation:
        """Of 1 a year in the premium states."""
        return self._valuation("The premiums' value", [own.premiums for own in self.streams])

    @property
    def control(self) -> "ExactValues":
        """The values that serve as control variates in a simulation."""
        return self

    def present_value(self, premium: float) -> Estimate:
        """Of the benefits. Only a return of premium depends on the `premium`."""
        return self.outgo.estimate(self.outgo.mean, "present_value")

    def means(self, premium: float) -> Means:
        return self._means(self._exact, premium)

    def level_premium(self) -> Estimate:
        """The premium at which each draw expects no loss."""
        return self.outgo.estimate(self._solved(self._priced_exactly, 0.0), "premium")

    def flows(self, premium: float, years: int, discounted: bool) -> tuple[Floats, tuple[str, ...]]:
        """The benefits, all expenses and the premiums, by year and column, and any notes."""
        return self._flows(self._exact_flows(years, discounted), premium), ()

    def reserves(
        self, premium: float, points: ReservePoints, pool_used: float | None
    ) -> tuple[Means, Floats]:
        """By point, shown state and column, and the benefits within and beyond the data in a few columns."""
        values, parts = self._exact_reserves(points)
        return self._reserves(values, premium, points), parts

    def loss_factors(self, premium: float) -> Floats:
        """What multiplies each of the five values in the loss."""
        factors = np.zeros(KINDS)
        factors[[BENEFITS, REFUNDS]] = 1 + self.expenses.benefit_share
        factors[EXPENSES] = 1.0
        factors[PREMIUMS] = -premium * (1 - self.expenses.premium_share)
        return factors

    def exact_variance(self, factors: Floats) -> Floats:
        """Of the streams, each times its factor, if no premium falls due in a claim. It may not be finite."""
        terms = [(factors[BENEFITS], self.outgo)]
        terms += [(factors[PREMIUMS], self.income)] if factors[PREMIUMS] else []
        terms += [(factors[EXPENSES], self._upkeep)] if factors[EXPENSES] and self._upkeep else []
        variance = np.zeros(self.ensemble.columns)
        with np.errstate(invalid="ignore", over="ignore"):
            for (one, first), (other, second) in itertools.combinations_with_replacement(terms, 2):
                variance += one * other * (1 if first is second else 2) * first.covariance(second)
        return variance

    def checked_variance(self, variance: Floats) -> Floats:
        reason = reason_for(self.streams[0].benefits, squared=True)
        return np.maximum(finite(variance, self.ensemble, "The variance of the present value", reason), 0.0)

    def _valuation(self, what: str, payments: Sequence[Payments]) -> Valuation:
        return self._cache(what, partial(Valuation, payments, self.risk_classes, what))

    @cached_property
    def _upkeep(self) -> Valuation | None:
        yearly = [own.expenses for own in self.streams if own.expenses]
        return self._valuation("The expenses' value", yearly) if yearly else None

    @cached_property
    def _exact(self) -> Floats:
        """The five values of the streams, by column."""
        values = np.zeros((KINDS, self.ensemble.columns))
        values[BENEFITS] = self.outgo.mean
        if self.contract.premium_states:
            values[PREMIUMS] = self.income.mean + self._cache("premiums in claim", self._premiums_in_claim)
        if self._upkeep:
            values[EXPENSES] = self._upkeep.mean
        return values

    def _premiums_in_claim(self) -> Floats | float:
        having = [
            (own.premiums_in_claim, risk_class)
            for own, risk_class in zip(self.streams, self.risk_classes, strict=True)
            if own.premiums_in_claim
        ]
        return (
            Valuation([due for due, _ in having], [risk_class for _, risk_class in having]).mean
            if having
            else 0.0
        )

    @property
    def _priced_exactly(self) -> Floats:
        """`_exact`, for a contract that must have premiums."""
        if not are_strays((self.income.mean == 0) & (self._exact[PREMIUMS] == 0), self.ensemble):
            raise ModelError(
                "No premium would ever be paid: this life does not reach "
                f"{quoted(self.contract.premium_states)} while premiums are due. Change premium_states, or "
                "call present_value for the single premium."
            )
        return self._exact

    def _means(
        self, values: Floats, premium: float, columns: Ints | slice = slice(None), at_issue: Any = True
    ) -> Means:
        expenses, benefits = self.expenses, values[BENEFITS] + values[REFUNDS]
        costs = (
            product(np.array(expenses.benefit_share), benefits)
            + values[EXPENSES]
            + at_issue * self.initial[columns]
        )
        kept = (1 - expenses.premium_share) * values[PREMIUMS] - at_issue * self.initial_share
        return Means(benefits, costs, values[PREMIUMS], kept, premium)

    def _newton_terms(
        self, values: Floats, premium: Floats | float, columns: Ints | slice = slice(None)
    ) -> tuple[Floats, Floats]:
        """With R taken as a straight line through its value at `premium`, the loss is costs − P·margin."""
        means, slope = (
            self._means(values, 0.0, columns),
            (1 + self.expenses.benefit_share) * values[REFUND_SLOPE],
        )
        with np.errstate(invalid="ignore"):
            return means.benefits + means.expenses - product(np.asarray(premium), slope), means.kept - slope

    def _solved(self, values: Floats, premium: Floats | float) -> Floats:
        """The level premium by column, from the values under a `premium` that is close to it."""
        costs, margin = self._newton_terms(values, premium)
        if not are_strays(margin <= 0, self.ensemble):
            raise self._no_margin()
        with np.errstate(all="ignore"):
            level = np.where(margin > 0, costs / margin, np.inf)
        if (margin <= 0).any():
            unpaid = (values[PREMIUMS] == 0).any()
            reason = "no premium state is ever reached." if unpaid else "the shares take all of the premiums."
            level = finite(level, self.ensemble, "The premium", reason)
        return np.where(np.isnan(level), np.inf, level)

    def _no_margin(self) -> NoValueError:
        if self.contract.return_of_premium:
            return NoValueError(
                "return_of_premium, with any shares of expenses, gives back all of the premiums' value, "
                "whatever their size. Lower its share."
            )
        return NoValueError("These shares take all of the premiums' value, whatever their size. Lower them.")

    def _exact_flows(self, years: int, discounted: bool) -> Floats:
        """The five values by year and column."""
        flows = np.zeros((KINDS, years, self.ensemble.columns))
        for own, risk_class in zip(self.streams, self.risk_classes, strict=True):
            for kind, stream in own.by_kind:
                flows[kind] += risk_class.weight * flows_by_year(stream, risk_class.start, years, discounted)
        return flows

    def _flows(self, values: Floats, premium: float) -> Floats:
        means = self._means(values, premium, at_issue=np.arange(values.shape[1])[:, None] == 0)
        with np.errstate(invalid="ignore"):
            return np.stack(
                [
                    means.benefits,
                    means.expenses + premium * (means.premiums - means.kept),
                    premium * means.premiums,
                ]
            )

    def _exact_reserves(self, points: ReservePoints) -> tuple[Floats, Floats]:
        """The five values by point, shown state and column, and the benefits' parts."""
        together = [(own.benefits, *own.without_periods) for own in self.streams]
        found, parts = reserves_of(together, self.risk_classes, points)
        values = np.zeros((KINDS, *found.shape[1:]))
        values[[kind for kind, _ in self.streams[0].by_kind[: len(found)]]] = found
        if any(own.premiums_in_claim for own in self.streams):
            in_claim = [(own.premiums_in_claim or own.premiums.until(0),) for own in self.streams]
            values[PREMIUMS] += reserves_of(in_claim, self.risk_classes, points)[0][0]
        return values, parts

    def _reserves(self, values: Floats, premium: float, points: ReservePoints) -> Means:
        graph = self.streams[0].intensities.phases.visible
        at_issue = np.outer(points.times == 0, graph.live[points.shown])[..., None]
        return self._means(values, premium, at_issue=at_issue)
