"""The expected cash flows of a table of policies, in each year from today."""

import math
from functools import partial

import numpy as np

from msestimate.actuarial.portfolio.model_points import Valuer, group_total
from msestimate.actuarial.portfolio.policy_features import groups_of, units_of
from msestimate.actuarial.portfolio.policy_values import yearly_flows
from msestimate.core.arrays import Floats
from msestimate.markov.interpolation.kriging import Effort

LONGEST = 1000  # years
_USUAL_YEARS, _OLDEST = 120, 125
_NEGLIGIBLE = 1e-6  # of the largest yearly flow
_POINTS, _POINTS_IN_ALL_DRAWS = 96, 12  # for a group that holds all of the value


def flows_of(valuer: Valuer, scales: Floats, totals: Floats) -> Floats:
    """By flow (benefits, expenses, premiums), form (discounted, as paid), year and column.

    `scales` are the sizes of each row's three present values, for a sum insured of 1. `totals` are those of
    the table by column, and the discounted flows add up to them.
    """
    frame = valuer.frame
    term = math.ceil(min((frame["term"] - frame["years_in_force"]).max() - 1e-9, LONGEST))
    years = max(min(term, _USUAL_YEARS, int(_OLDEST - np.nan_to_num(frame["age"].min()))), 1)
    flows = _interpolated(valuer, scales, years)
    while years < term and _matter(flows)[-1]:
        years = min(3 * years, term)
        flows = _interpolated(valuer, scales, years)
    flows = flows[:, :, : term if term < LONGEST else np.flatnonzero(_matter(flows)).max(initial=0) + 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = totals / flows[:, 0].sum(axis=1)
    # Flows that outlast the table are not to be crowded into it.
    usable = np.isfinite(factors) & (years < LONGEST or not _matter(flows)[-1])
    return np.asarray(flows * np.where(usable, factors, 1.0)[:, None, None])


def _matter(flows: Floats) -> Floats:
    """By year, whether some discounted flow is noticeable in a typical draw."""
    sizes = np.median(np.abs(flows[:, 0]), axis=-1)
    return np.asarray((sizes > _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)).any(axis=0))


def _interpolated(valuer: Valuer, scales: Floats, years: int) -> Floats:
    frame, columns = valuer.frame, valuer.basis.ensemble.columns
    amounts = np.outer(frame["count"] * units_of(frame), np.ones(3))
    sizes = np.abs(amounts * scales).sum(axis=1)
    has_expenses = any(contract.expenses for contract in valuer.basis.contracts.values())
    flows = np.zeros((6 * years, columns))
    for group in groups_of(valuer.basis, frame, by_state=True, by_premium=has_expenses):
        total = partial(group_total, valuer, group, partial(yearly_flows, years), scales, amounts)
        share = sizes[group.rows].sum() / sizes.sum()
        many, few = (
            Effort.fixed(most * math.sqrt(share), least)
            for most, least in ((_POINTS, 12), (_POINTS_IN_ALL_DRAWS, 4))
        )
        if columns == 1 or few.takes_all(len(group.examples)):
            flows += total(many, in_all=True)
            continue
        central, by_draw = total(many, in_all=False), total(few, in_all=True)
        shifted = central + by_draw - by_draw[:, valuer.central, None]
        flows += np.maximum(shifted, 0.0) if (central >= 0).all() else shifted
    return flows.reshape(3, 2, years, columns)
