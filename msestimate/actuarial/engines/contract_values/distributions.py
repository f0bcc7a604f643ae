"""The distribution of a contract's benefits, loss or break-even premium, by the engine that suits it."""

from collections.abc import Callable, Sequence
from functools import cache, partial

import numpy as np

from msestimate.actuarial.engines.contract_values.exact import ExactValues
from msestimate.actuarial.engines.contract_values.simulated import payer_with_controls
from msestimate.actuarial.engines.distributions.base import Distribution
from msestimate.actuarial.engines.distributions.by_draw import BreakEven, PerDraw, charged
from msestimate.actuarial.engines.path_dependent.control_variates import Question, controlled_means
from msestimate.actuarial.engines.path_dependent.simulated_distribution import SimulatedDistribution
from msestimate.actuarial.engines.path_dependent.simulated_policies import Payer, SimulatedPolicies
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.simulation.lexis_paths import Paths
from msestimate.markov.simulation.policy_accounts import BENEFITS, KINDS, PREMIUMS, REFUNDS, WITH_CONTROLS

_OF_BENEFITS = np.isin(np.arange(KINDS), [BENEFITS, REFUNDS]).astype(float)


def benefits_distribution(values: ExactValues, premium: float) -> Distribution:
    """Only a return of premium depends on the `premium`."""
    if not (values.is_simulated or _needs_own_paths(values)):
        return PerDraw(values.outgo)
    mean = values.present_value(premium)
    notes = (*values.control.outgo.notes, *[charged(premium)] * bool(values.contract.return_of_premium))
    notes += _of_moments(values, premium)
    of_benefits = partial(variance, values, premium, _OF_BENEFITS)
    return _simulated(values, premium, lambda paid, _: paid @ _OF_BENEFITS, mean.values, of_benefits, notes)


def loss_distribution(values: ExactValues, premium: float) -> Distribution:
    if values.contract._is_basic and not _needs_own_paths(values):
        return PerDraw(values.outgo, values.income, premium) if premium else PerDraw(values.outgo)
    factors, means = values.loss_factors(premium), values.means(premium)
    at_issue = values.initial + premium * values.initial_share

    def loss(paid: Floats, column: int) -> Floats:
        return np.asarray(paid @ factors + at_issue[column])

    notes = (*values.control.outgo.notes, charged(premium), *_of_moments(values, premium))
    if premium and not values.is_simulated and any(own.premiums_in_claim for own in values.streams):
        notes += ("The standard deviation is simulated.",)
    return _simulated(values, premium, loss, means.reserve, partial(variance, values, premium), notes)


def break_even_distribution(values: ExactValues, level: Floats) -> Distribution:
    """Of the premium that would just have paid for one policy, which has no return of premium."""
    if values.contract._is_basic and not _needs_own_paths(values):
        return BreakEven(values.outgo, values.income, level)
    of_costs = values.loss_factors(0.0)

    def break_even(paid: Floats, column: int) -> Floats:
        costs = paid @ of_costs + values.initial[column]
        kept = (1 - values.expenses.premium_share) * paid[:, PREMIUMS] - values.initial_share
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(costs > 0, costs / np.maximum(kept, 0.0), 0.0)

    return _simulated(
        values, 0.0, break_even, level, lambda: np.full_like(level, np.inf), values.control.outgo.notes
    )


def variance(values: ExactValues, premium: float, factors: Floats | None = None) -> Floats:
    """Of the loss by column, or of the five values times these `factors`. It is exact wherever it can be."""
    factors = values.loss_factors(premium) if factors is None else factors
    due_in_claim = factors[PREMIUMS] and any(own.premiums_in_claim for own in values.streams)
    if not (values.is_simulated or due_in_claim):
        return values.checked_variance(values.exact_variance(factors))
    control = values.control
    policies, controls = (SimulatedPolicies(own.streams, own.risk_classes) for own in (values, control))
    premiums = np.full(values.ensemble.columns, premium)
    square = control.checked_variance(control.exact_variance(_OF_BENEFITS)) + control.outgo.mean**2

    def payer(column: int) -> Payer:
        five_and_controls = payer_with_controls(policies, controls, premiums, column)

        def pay(paths: Sequence[Paths]) -> Floats:
            paid, plain = np.hsplit(five_and_controls(paths), [KINDS])
            amount = paid @ factors
            return np.column_stack(
                [amount, amount**2, plain[:, BENEFITS], plain[:, BENEFITS] ** 2, plain[:, 1:]]
            )

        return pay

    def deviations(moments: Floats, _: Ints) -> Floats:
        return np.sqrt(np.abs(moments[[1]] - moments[[0]] ** 2))

    exact = np.insert(control._exact[:WITH_CONTROLS], 1, square, axis=0)
    mean, second = controlled_means(policies, Question(payer, exact, [], deviations), rough=True).means
    with np.errstate(invalid="ignore"):
        return np.where(np.isfinite(second), np.maximum(second - mean**2, 0.0), np.inf)


def _of_moments(values: ExactValues, premium: float) -> tuple[str, ...]:
    errors = values.means(premium).notes if values.is_simulated else ()
    return tuple(
        f"The mean and the standard deviation are simulated. The mean's {note.lower()}" for note in errors
    )


def _needs_own_paths(values: ExactValues) -> bool:
    """Whether durations, or instalments out of step with the life's start, rule out Markov paths."""
    return any(own.benefits.has_durations or not own.has_dates_from_start for own in values.streams)


def _simulated(
    values: ExactValues,
    premium: float,
    amount: Callable[[Floats, int], Floats],
    mean: Floats,
    variance: Callable[[], Floats],
    notes: tuple[str, ...],
) -> Distribution:
    """Of an `amount` by path, from the five values by path and the column."""
    policies = cache(partial(SimulatedPolicies, values.streams, values.risk_classes))

    def payer(column: int) -> Payer:
        pay = policies().payer(column, premium)
        return lambda paths: amount(pay(paths)[..., 0], column)

    return SimulatedDistribution(
        values.control.outgo, policies, payer, [values.initial], mean=mean, variance=variance, notes=notes
    )
