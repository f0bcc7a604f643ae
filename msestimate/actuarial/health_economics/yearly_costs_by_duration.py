"""Yearly costs of a life whose rates depend on durations, which is no Markov chain when seen once a year.

Given the path, the costs have the mean of an annuity that is paid yearly in advance. Random costs add their
own variance in each year, which is discounted twice.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from msestimate.actuarial.contracts.contract import Contract
from msestimate.actuarial.contracts.payment_rules import PaymentRules, Severity
from msestimate.actuarial.engines.moments.cash_flows import flows_by_year, years_that_matter
from msestimate.actuarial.life.life import Life
from msestimate.core.arrays import Floats
from msestimate.core.errors import NoValueError
from msestimate.core.estimate import Estimate

_MOST_YEARS = 1000


class CostsByDuration:
    """A `Distribution` of the present value."""

    def __init__(self, life: Life, rules: PaymentRules, notes: tuple[str, ...]) -> None:
        self._life, self._rules = life, rules
        self._costs = {
            state: rule.severity
            for rule, marked in rules.placed(life._graph)
            for state in life._names(marked)
            if rule.severity
        }
        self._annuity = self._yearly(_mean, 1)
        self._given_path = life.npv(self._annuity)._distribution
        self.ensemble, self.notes = self._given_path.ensemble, (*self._given_path.notes, *notes)
        self.mean, self.reason = self._given_path.mean, self._given_path.reason
        self.beyond_data = self._given_path.beyond_data
        self._random = any(_variance(cost).any() for cost in self._costs.values())

    @cached_property
    def variance(self) -> Floats:
        own = self._life.present_value(self._yearly(_variance, 2)).values if self._random else 0.0
        return np.asarray(self._given_path.variance + own)

    def cdf(self, x: float) -> tuple[Floats, Floats]:
        return _refuse() if self._random else self._given_path.cdf(x)

    def quantile(self, p: Floats | float) -> Floats:
        return _refuse() if self._random else self._given_path.quantile(p)

    def error_at(self, p: float) -> Floats:
        return _refuse() if self._random else self._given_path.error_at(p)

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        return _refuse() if self._random else self._given_path.excess(x)

    def means_by_step(self) -> list[Floats]:
        """Each year's part of the mean, by column and year, for each risk class."""
        streams, risk_classes = self._life._benefits(self._annuity), self._life._present
        most = int(min(self._rules.term, _MOST_YEARS))
        years = years_that_matter([(one,) for one in streams], risk_classes, most)
        return [
            one.weight * flows_by_year(stream, one.start, years, discounted=True).T
            for stream, one in zip(streams, risk_classes, strict=True)
        ]

    def years_by_live_state(self) -> Floats:
        """The discounted number of years that begin in each live state, by state and column."""
        states = self._life._names(self._life._graph.live)
        return np.array(
            [self._life.present_value(self._annuity.replace(annuity={s: 1})).values for s in states]
        )

    def _yearly(self, moment: Callable[[Severity], Floats], power: int) -> Contract:
        """An annuity of one moment of the costs, under this power of the discount factor."""
        amounts: dict[Any, Any] = {
            state: moment(cost).item()
            if cost.ensemble.certain
            else Estimate(moment(cost) * np.ones(cost.ensemble.columns), cost.ensemble, name="costs")
            for state, cost in self._costs.items()
        }
        discounting, term = self._rules.discounting, self._rules.term
        force: dict[Any, float] = dict(
            zip(discounting.starts, np.multiply(power, discounting.forces).tolist(), strict=True)
        )
        return Contract(annuity=amounts, frequency=1, force=force, term=term if term < np.inf else None)


def _mean(cost: Severity) -> Floats:
    return np.asarray((cost.values * cost.probabilities).sum(axis=0))


def _variance(cost: Severity) -> Floats:
    return np.asarray(((cost.values - _mean(cost)) ** 2 * cost.probabilities).sum(axis=0))


def _refuse() -> NoReturn:
    raise NoValueError(
        "Where rates depend on a duration, random yearly costs have a mean() and a std(), but no quantiles. "
        "For those, give each state its mean cost, or use `phases` in place of the duration."
    )
