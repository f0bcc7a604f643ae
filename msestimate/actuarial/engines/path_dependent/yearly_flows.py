"""Cash flows of simulated policies, which add up to their values in every draw.

A year's flow is the exact one without the path rules, times the ratio that the paths show between the flows
with those rules and without. What the discounted flows then lack of a value, which rests on more paths, is
shared among the years in which the rules make a difference, and those after the table's end.
"""

import math
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from msestimate.actuarial.engines.path_dependent.control_variates import (
    FEW_COLUMNS,
    Averages,
    means_alone,
    means_shared,
)
from msestimate.actuarial.engines.path_dependent.simulated_policies import (
    REPLICATES,
    Payer,
    SimulatedPolicies,
    in_threads,
)
from msestimate.core.arrays import Floats
from msestimate.markov.simulation.lexis_paths import Paths
from msestimate.markov.simulation.policy_accounts import BENEFITS, REFUND_SLOPE, REFUNDS, WITH_CONTROLS

_OWN_NUMBERS, _SHARED_NUMBERS, _LEFT_NUMBERS = 2**24, 2**21, 2**27  # paths times years
_OWN_EVENTS, _SHARED_EVENTS, _LEFT_EVENTS = 2**23, 2**21, 2**27


def simulated_flows(
    policies: SimulatedPolicies,
    premium: float,
    exact_flows: Mapping[bool, Floats],
    averages: Averages,
    *,
    discounted: bool,
) -> tuple[Floats, float]:
    """The five values by year and column, and the largest error in a year, relative to the largest flow.

    `exact_flows` are without the path rules: the discounted ones, and others if those are wanted.
    """
    years, ways = exact_flows[True].shape[1], sorted(exact_flows, reverse=True)
    periods = np.append(np.arange(years + 1.0), math.inf)
    payers = [
        (
            policies.payer(averages.first, premium, periods, discounted=way),
            policies.payer(averages.first, None, periods, discounted=way),
        )
        for way in ways
    ]

    def pay(paths: Sequence[Paths]) -> Floats:
        parts = [
            part
            for own, plain in payers
            for part in (own(paths)[:, :REFUND_SLOPE], plain(paths)[:, :WITH_CONTROLS])
        ]
        return np.concatenate(parts, axis=1).reshape(len(parts[0]), -1)

    means, own = _means(policies, pay, averages.first, years + 1)
    means = means.reshape(len(ways), -1, years + 1, means.shape[-1])
    plain = [_with_the_rest(exact_flows[way], own) for way, own in zip(ways, means, strict=True)]
    flows = [_in_proportion(*pair) for pair in zip(means, plain, strict=True)]
    factors = _to_add_up(flows[0], plain[0], averages.means)
    own = np.moveaxis(own.reshape(REPLICATES, len(ways), -1, years + 1)[:, -1], 0, -1)
    replicates = _in_proportion(own, plain[-1][..., [averages.first]])[[BENEFITS, REFUNDS], :-1].sum(axis=0)
    error = replicates.std(axis=1, ddof=1).max() / math.sqrt(REPLICATES) / (np.abs(replicates).max() or 1.0)
    return (flows[0 if discounted else -1] * factors)[:, :-1], float(error)


def _means(policies: SimulatedPolicies, pay: Payer, first: int, periods: int) -> tuple[Floats, Floats]:
    """By quantity and column, and the first column's by replicate and quantity."""

    def count(events: float, numbers: float) -> int:
        return len(policies.points or ()) or policies.affordable(
            events, 2 ** max(10, int(math.log2(numbers / periods)))
        )

    own = means_alone(policies, pay, first, count(_OWN_EVENTS, _OWN_NUMBERS))
    columns = np.arange(policies.ensemble.columns)
    means, served = np.zeros((own.shape[1], len(columns))), np.zeros(len(columns), dtype=bool)
    if len(columns) > FEW_COLUMNS:
        batches = in_threads(
            partial(policies.shared, count(_SHARED_EVENTS, _SHARED_NUMBERS)), range(REPLICATES)
        )
        replicates, served = means_shared(policies, batches, [pay(batch.paths) for batch in batches], columns)
        means = replicates.mean(axis=0)
    if served[first]:
        with np.errstate(invalid="ignore", divide="ignore"):
            means = (
                np.where(means[:, [first]] != 0, means / means[:, [first]], 1.0) * own.mean(axis=0)[:, None]
            )
    means[:, first], served[first] = own.mean(axis=0), True
    left = max(int((~served).sum()), FEW_COLUMNS)
    for column in columns[~served].tolist():
        means[:, column] = means_alone(
            policies, pay, column, count(_LEFT_EVENTS / left, _LEFT_NUMBERS / left)
        ).mean(axis=0)
    return means, own


def _with_the_rest(exact: Floats, means: Floats) -> Floats:
    """One more period for all that comes after the last year, which is known only from the paths."""
    rest = np.zeros_like(exact[:, :1])
    rest[:WITH_CONTROLS] = means[REFUND_SLOPE:, -1:]
    return np.concatenate([exact, rest], axis=1)


def _in_proportion(means: Floats, exact: Floats) -> Floats:
    """The five values, from simulated means with the path rules and then without."""
    paid, controls = means[:REFUND_SLOPE], means[REFUND_SLOPE:]
    flows, exact = np.concatenate([paid, np.zeros_like(paid[:1])]), exact[:WITH_CONTROLS]
    with np.errstate(invalid="ignore", divide="ignore"):
        own = paid[:WITH_CONTROLS]
        flows[:WITH_CONTROLS] = np.where(controls != 0, exact * own / controls, own + exact)
    return flows


def _to_add_up(flows: Floats, exact: Floats, totals: Floats) -> Floats:
    """The factors that make discounted flows add up to their totals."""
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = np.abs(flows)
        uncertain = np.minimum(sizes, np.abs(flows - exact)) + 1e-9 * sizes
        uncertain[:, -1] = sizes[:, -1]
        lacking = (totals - flows.sum(axis=1))[:, None] * uncertain / uncertain.sum(axis=1, keepdims=True)
        return np.asarray(1 + np.nan_to_num(lacking / flows))
