"""The figures of one model point, which is valued in full as a life that starts today.

Each gives an array by state, output and column. Values are divided by the units of `with_units`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.engines.contract_values.distributions import variance
from msestimate.actuarial.engines.moments.present_value_error import converged
from msestimate.actuarial.engines.moments.present_values import from_the_start, reason_for
from msestimate.actuarial.engines.moments.thiele import in_blocks, moments
from msestimate.actuarial.engines.payment_streams import unit_premiums
from msestimate.actuarial.engines.time_grid.grid import rates_at
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.portfolio.basis import Basis, Policy
from msestimate.actuarial.portfolio.policy_features import units_of
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, NoValueError

Figure: TypeAlias = Callable[[Basis, Policy, Sequence[str]], Floats]

BENEFITS, EXPENSES, PREMIUMS, KEPT = range(4)  # the outputs of `means`
_TODAY = np.zeros(1)
_CERTAIN = 1e-9  # a covariance this small beside the product of the means is rounding error


class ModelPoint(NamedTuple):
    policy: Policy
    states: Sequence[str]
    tolerance: float = 0.0  # a relative error that will do
    sample: int | None = (
        None  # its own part of the quasi-random sequence, or None to simulate to full accuracy
    )


def valued(figure: Figure, basis: Basis, point: ModelPoint) -> Floats:
    try:
        with np.errstate(invalid="ignore", over="ignore", divide="ignore"):
            found = figure(
                replace(basis, sample=point.sample, tolerance=point.tolerance), point.policy, point.states
            )
    except ModelError as fault:
        raise type(fault)(f"For the policy on row {point.policy['row']}: {fault}") from None
    return np.where(np.isnan(found), np.inf, found)


def means(basis: Basis, policy: Policy, states: Sequence[str]) -> Floats:
    """The values of the benefits, of the expenses, of 1 a year in premiums, and of what is kept of that."""
    if _has_ended(policy):
        return np.zeros((len(states), 4, basis.width))
    if (plain := _by_thiele(basis, policy, states, squared=False)) is not None:
        found = np.stack([plain[:, 0], np.zeros_like(plain[:, 0]), plain[:, 1], plain[:, 1]], axis=1)
    else:
        contract = basis.contract(policy)
        each = [basis.life(policy, state)._valued(contract).means(policy["premium"]) for state in states]
        found = np.array([[one.benefits, one.expenses, one.premiums, one.kept] for one in each])
    found[:, :PREMIUMS] /= units_of(policy)
    found[:, PREMIUMS:] /= policy["paying"]
    return found


def tails(times: Floats, basis: Basis, policy: Policy, states: Sequence[str]) -> Floats:
    """The values of a plain policy's benefits at some later times, and then those of 1 a year in premiums."""
    found = _by_thiele(basis, policy, states, squared=False, times=times.round(DIGITS))
    assert found is not None
    found[:, : len(times)] /= policy["size"]
    return found


def level_premiums(basis: Basis, policy: Policy, states: Sequence[str]) -> Floats:
    """The premium a year that pays for a new policy."""
    if (plain := _by_thiele(basis, policy, states, squared=False)) is not None:
        return plain[:, :1] / plain[:, 1:] / policy["size"]
    contract = basis.contract(policy)
    each = [basis.life(policy, state)._valued(contract).level_premium().values for state in states]
    return np.array(each)[:, None] / policy["size"]


def variances(basis: Basis, policy: Policy, states: Sequence[str]) -> Floats:
    """Of the benefits, and of the loss."""
    premium = policy["premium"]
    if _has_ended(policy):
        return np.zeros((len(states), 2, basis.width))
    if (plain := _by_thiele(basis, policy, states, squared=True)) is not None:
        expected = plain[:, [0, 0, 1]] * plain[:, [0, 1, 1]]
        central = plain[:, 2:] - expected
        benefits, both, premiums = np.where(
            np.abs(central) < _CERTAIN * np.abs(expected), 0.0, central
        ).swapaxes(0, 1)
        loss = benefits + premium * (premium * premiums - 2 * both) if premium else benefits
        return np.stack([benefits, loss], axis=1) / (units_of(policy) * policy["size"])
    contract = basis.contract(policy).replace(premium=premium)
    lives = [basis.life(policy, state) for state in states]
    each = [
        [life.npv(contract)._distribution.variance, variance(life._valued(contract), premium)]
        for life in lives
    ]
    return np.array(each) / (units_of(policy) * policy["size"])


def yearly_flows(years: int, basis: Basis, policy: Policy, states: Sequence[str]) -> Floats:
    """Benefits, expenses and premiums, each for so many years discounted and then as they are paid."""
    if _has_ended(policy):
        return np.zeros((len(states), 6 * years, basis.width))
    each = [basis.life(policy, state)._valued(basis.contract(policy)) for state in states]
    found = [
        [one.flows(policy["premium"], years, discounted)[0] for discounted in (True, False)] for one in each
    ]
    return np.array(found).swapaxes(1, 2).reshape(len(states), 6 * years, -1) / units_of(policy)


def changes(
    alterations: Sequence[Callable[[Basis], Basis]], basis: Basis, policy: Policy, states: Sequence[str]
) -> Floats:
    """What each alteration of the basis adds to the benefits and expenses, and then to the premiums kept."""
    usual = means(basis, policy, states)
    added = np.stack([means(altered(basis), policy, states) - usual for altered in alterations], axis=2)
    return np.concatenate([added[:, BENEFITS] + added[:, EXPENSES], added[:, KEPT]], axis=1)


def incidence(claims: Sequence[str], basis: Basis, policy: Policy, states: Sequence[str]) -> Floats:
    """The rate today of entering each of some states."""
    found = np.zeros((len(states), len(claims), basis.width))
    for own, state in zip(found, states, strict=True):
        for one in basis.life(policy, state)._present:
            rates, phases = one.intensities, one.intensities.phases
            today = np.array([[0.0, *(duration.start for duration in rates.durations)]])
            flows = rates_at(rates, today if rates.durations else _TODAY, np.arange(basis.width))[0]
            flows = one.weight * np.atleast_2d(one.start).T[rates.graph.origin] * flows
            entered = np.array(phases.visible.states)[phases.state[rates.graph.destination]]
            own += (np.array(claims)[:, None] == entered) @ flows
    return found


def _by_thiele(
    basis: Basis, policy: Policy, states: Sequence[str], *, squared: bool, times: Floats = _TODAY
) -> Floats | None:
    """The means of benefits B and of premiums A, then perhaps of B², BA and A², if one solution gives all.

    Each has an output for each of the `times`.
    """
    contract = basis.contract(policy)
    if not contract._is_basic or contract._benefit_rules().limits_claims or basis.mixed:
        return None
    life = basis.life(policy, dict.fromkeys(states, 1 / len(states)))
    (paid,) = life._benefits(contract)
    if paid.intensities.durations:
        return None
    streams = [paid, *([unit_premiums(contract, paid.intensities)] if contract.premium_states else [])]
    try:
        timeline = from_the_start(streams, life._present[0].start, product=squared, stops=times)
        if times.any():
            timeline = converged(timeline, times, life._present[0].start > 0, product=squared)
    except NeverEndsError:
        what = "The variance of a policy's value" if squared else "A policy's value"
        raise NoValueError(f"{what} is infinite: {reason_for(paid, squared=squared)}") from None

    def solved(columns: Ints) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            both = squared and len(streams) == 2
            return moments(timeline, columns, times, product=squared, squares=both).asked.swapaxes(0, 1)

    found = in_blocks(solved, timeline, product=squared)[:, :, [life.states.index(state) for state in states]]
    layers = np.zeros((5 if squared else 2, *found.shape[1:]))
    layers[slice(None) if len(streams) == 2 else slice(0, 3, 2)] = found
    return layers.reshape(-1, *layers.shape[2:]).swapaxes(0, 1)


def _has_ended(policy: Policy) -> bool:
    return bool(
        policy["term"] <= policy["years_in_force"] + 1e-10 or policy["pool"] <= policy["pool_used"] + 1e-10
    )
