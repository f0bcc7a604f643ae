"""Draws from a model's prior, and the prior as a table in a user's terms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, logsumexp

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.priors.joint_prior import JointPrior, exits_of, keys_by_quantity
from msestimate.models.multistate.priors.user_priors import SD, Z95

_LEVELS = np.array([0.025, 0.5, 0.975])
_MAX_TRIES = 1000
_TABLE_DRAWS = 100_000


def draw_prior(prior: JointPrior, size: int, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """By draw: all `size` coefficients, and the standard deviations and correlations.

    PyMC's own prior predictive sampling gives the same, but that it cannot cut off at the order of phases.
    """
    hierarchy, stated, fixed = prior.hierarchy, prior.distributions, _draw_fixed(prior, n, rng)
    coefficients = np.hstack([fixed, np.zeros((n, size - fixed.shape[1]))])
    sds = prior.sd_prior.quantile(1 - rng.random((n, hierarchy.n_sds)) * (1 - 1e-12) - 5e-13)
    shapes = hierarchy.beta_shapes(stated)
    beta = np.array(list(shapes.values()))
    partial = dict(zip(shapes, 2 * rng.beta(beta, beta, (n, len(beta))).T - 1, strict=True))
    for s, label in enumerate(hierarchy.sd_labels):
        if label in stated:
            sds[:, s] = stated[label].draw(n, rng)
    root = hierarchy.unit_root(
        [
            partial[label] if label in partial else stated[label].draw(n, rng)
            for label in hierarchy.pair_labels
        ]
    )
    noise = [rng.standard_normal((n, len(block.indices))) for block in hierarchy.blocks]
    for b, block in enumerate(hierarchy.blocks):
        coefficients[:, block.indices] = sum((sds[:, b] * root[b][a])[:, None] * noise[a] for a in root[b])
    return coefficients, np.column_stack([sds, *hierarchy.correlations(root)])


def _draw_fixed(prior: JointPrior, n: int, rng: np.random.Generator) -> Floats:
    kept = np.zeros((0, len(prior.normal.centre)))
    for _ in range(_MAX_TRIES):
        draws = prior.normal.coefficients(rng.standard_normal((n, prior.normal.scale.shape[1])))
        for target in prior.split.distributions:
            assert target.distribution is not None
            draws += np.outer(target.distribution.draw(n, rng) - draws @ target.rows[0], target.direction)
        for stay in prior.split.stays:
            draws += stay.shift(draws)
        for ordering in prior.orderings:
            draws = draws[ordering.holds(draws)]
        kept = np.vstack([kept, draws])
        if len(kept) >= n:
            return kept[:n]
    raise ModelError(
        "The priors all but rule out that each phase is left faster than the next. Reorder them."
    )


def prior_table(design: Design, prior: JointPrior) -> pd.DataFrame:
    """A row for each key that `priors` takes, and for each correlation."""
    keys, hierarchy, normal = keys_by_quantity(design, prior.hierarchy), prior.hierarchy, prior.normal
    draws = _draw_fixed(prior, _TABLE_DRAWS // max(len(normal.centre), 1) + 20_000, np.random.default_rng(0))
    logs, each = draws @ prior.averages.T, np.eye(len(normal.centre))
    stays = [-logsumexp(logs[:, exits_of(design, state)], axis=1) for state in keys["mean_stay"]]

    def range_of(rows: Floats, *, is_normal: bool = not prior.split.distributions) -> Floats:
        offsets = np.outer(np.linalg.norm(rows @ normal.scale, axis=1), [-Z95, 0, Z95])
        exact = (rows @ normal.centre)[:, None] + offsets
        return _exp(exact if is_normal else np.quantile(draws @ rows.T, _LEVELS, axis=0).T)

    is_bent = prior.split.stays or prior.orderings or prior.split.distributions
    ranges: dict[str, Any] = {
        "rate": range_of(prior.averages, is_normal=not is_bent),
        "mean_stay": [_exp(np.quantile(stay, _LEVELS)) for stay in stays],
        "hazard_ratio": range_of(each[[design.labels.index(key) for key in keys["hazard_ratio"]]]),
        "odds": range_of(each[design.odds]),
        SD: prior.sd_quantiles(_LEVELS).T,
    }
    rows = {
        key: _row(prior, key, quantity, figures)
        for quantity in keys
        for key, figures in zip(keys[quantity], ranges[quantity], strict=True)
    }
    for target in prior.split.distributions:
        assert target.distribution is not None
        quantity = "hazard_ratio" if target.label in keys["hazard_ratio"] else "coefficient"
        figures = target.distribution.quantiles(_LEVELS)
        rows[target.label] = _row(
            prior, target.label, quantity, _exp(figures) if quantity in keys else figures
        )
    for label in hierarchy.pair_labels:
        rows[label] = _row(prior, label, "correlation", _correlation_range(prior, label))
    columns = ["quantity", "lower", "median", "upper", "source"]
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="key"), columns=columns)


def _exp(logs: Floats) -> Floats:
    return np.asarray(np.exp(np.minimum(logs, 700)))


def _correlation_range(prior: JointPrior, label: str) -> Floats:
    shapes = prior.hierarchy.lkj_shapes(prior.distributions)
    if label not in shapes:
        return prior.distributions[label].quantiles(_LEVELS)
    shape = shapes[label] - 1 + len(prior.hierarchy.family_of(label)) / 2
    return np.asarray(2 * betaincinv(shape, shape, _LEVELS) - 1)


def _row(prior: JointPrior, key: str, quantity: str, figures: Floats) -> tuple[object, ...]:
    if key in prior.distributions:
        of = " of its log" if quantity == "hazard_ratio" else ""
        return quantity, *figures, f"stated: {prior.distributions[key]}{of}"
    stated = prior.ranges.get(key)
    if stated is None:
        return quantity, *figures, "implied" if quantity == "mean_stay" else "default"
    middle = figures[1] if quantity == SD else np.sqrt(stated.lower * stated.upper)
    person = "" if stated.at is None else " at " + ", ".join(f"{k} = {v}" for k, v in stated.at.items())
    per = "" if stated.per == 1 else f" per {stated.per:g}"
    return quantity, stated.lower, middle, stated.upper, f"stated{person}{per}"
