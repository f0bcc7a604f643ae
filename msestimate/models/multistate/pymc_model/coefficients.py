"""The coefficients, in the user's units, from the variables of the model in hand."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from msestimate.core.arrays import Floats
from msestimate.inference.bayes.graph.held_arrays import HeldArrays
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.phase_order import Ordering
from msestimate.models.multistate.priors.joint_prior import JointPrior
from msestimate.models.multistate.priors.stated_priors import Target
from msestimate.models.multistate.pymc_model.layout import Layout, constant_rates

PHASE_ORDER = "phase_order"


def add_coefficients(design: Design, prior: JointPrior, layout: Layout, values: Mapping[str, Any]) -> Any:
    """The deterministics `coefficient` and `rate`, from the `values` of each part. Return the first."""
    model, size = pm.modelcontext(None), len(design.parameters)
    coefficients = pt.zeros(size)
    if layout.fixed:
        standard = pt.concatenate([values[part.name] for part in layout.fixed])
        held_centre, held_axes = HeldArrays(prior.normal.centre, layout.axes).tensors
        coefficients = held_centre + held_axes @ standard
        coefficients += _stay_shifts(prior.split.stays, coefficients)
    for block in prior.hierarchy.blocks:
        if block.grouping is None:
            coefficients = coefficients[block.indices].set(values[block.name])
    if prior.orderings:
        coefficients = _in_order(coefficients, prior, standard, layout.axes)
    model.add_coord("parameter", design.labels)
    coefficients = pm.Deterministic("coefficient", pt.specify_shape(coefficients, size), dims="parameter")
    if constant := constant_rates(design):
        model.add_coord("transition", list(constant))
        pm.Deterministic("rate", pt.exp(coefficients[list(constant.values())]), dims="transition")
    return coefficients


def _stay_shifts(stays: Sequence[Target], coefficients: Any) -> Any:
    """As `Target.shift`: what makes the log of each state's total exit rate its stated variable."""
    shifts = 0.0
    for stay in stays:
        rows, direction, offset = HeldArrays(stay.rows, stay.direction, stay.offset).tensors
        logs = rows @ coefficients
        shifts += direction * (logs.mean() + offset - pt.logsumexp(logs))
    return shifts


def _in_order(free: Any, prior: JointPrior, standard: Any, axes: Floats) -> Any:
    """The coefficients with each state's phases in order.

    A potential gives the ordered ones the normal prior that the free ones had, which is then cut off where
    the order fails.
    """
    ordered, log_jacobian = free, 0.0
    for ordering in prior.orderings:
        rises, own = _rises(ordering, free)
        ordered = ordered[ordering.onward].inc(rises)
        log_jacobian += own
    centre, to_standard = HeldArrays(prior.normal.centre, np.linalg.pinv(axes)).tensors
    moved = to_standard @ (ordered - _stay_shifts(prior.split.stays, ordered) - centre)
    after, before = (pm.logp(pm.Normal.dist(), each).sum() for each in (moved, standard))
    pm.Potential(PHASE_ORDER, after - before + log_jacobian)
    return ordered


def _rises(ordering: Ordering, coefficients: Any) -> tuple[Any, Any]:
    """The rises in the onward parameters that map any coefficients one to one onto ordered ones.

    An onward rate must exceed both zero and the shortfall of its phase's other rates below the next phase's
    total. It comes out as the root of rate · (rate − shortfall) = (its free value)². Also the log Jacobian.
    """
    (averages,) = HeldArrays(ordering.averages).tensors
    parts = pt.exp(averages @ coefficients)
    exits, onward = parts @ ordering.rate[..., :-1].sum(axis=-1), parts @ ordering.rate[..., -1]
    next_total = exits[-1]
    rises: list[Any] = []
    for phase in reversed(range(len(ordering.onward))):
        rises.insert(0, pt.arcsinh((next_total - exits[phase]) / (2 * onward[phase])))
        next_total = exits[phase] + onward[phase] * pt.exp(rises[0])
    stacked = pt.stack(rises)
    return stacked, (np.log(2) - pt.softplus(2 * stacked)).sum()
