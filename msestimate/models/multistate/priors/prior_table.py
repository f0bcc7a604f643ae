"""Draws from a model's prior, and the prior as a table in a user's terms."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, logsumexp

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.priors.joint_prior import JointPrior, exits_of, keys_by_quantity
from msestimate.models.multistate.priors.random_effect_priors import LKJ_SHAPE
from msestimate.models.multistate.priors.user_priors import SD, Z95

_LEVELS = np.array([0.025, 0.5, 0.975])
_MAX_TRIES = 1000
_TABLE_DRAWS = 100_000


def draw_prior(prior: JointPrior, size: int, n: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """By draw: all `size` coefficients, and the standard deviations and correlations."""
    hierarchy, fixed = prior.hierarchy, _draw_fixed(prior, n, rng)
    coefficients = np.hstack([fixed, np.zeros((n, size - fixed.shape[1]))])
    sds = prior.sd_prior.quantile(1 - rng.random((n, hierarchy.n_sds)) * (1 - 1e-12) - 5e-13)
    partial = 2 * rng.beta(hierarchy.shapes, hierarchy.shapes, (n, len(hierarchy.pairs))) - 1
    free = np.hstack([np.log(sds), np.arctanh(partial)])
    roots = np.array([hierarchy.root(values) for values in free])
    noise = [rng.standard_normal((n, len(block.indices))) for block in hierarchy.blocks]
    for b, block in enumerate(hierarchy.blocks):
        sources = [a for a, later in hierarchy.pairs if later == b] + [b]
        coefficients[:, block.indices] = sum(roots[:, b, a, None] * noise[a] for a in sources)
    return coefficients, np.array([hierarchy.natural(values) for values in free])


def _draw_fixed(prior: JointPrior, n: int, rng: np.random.Generator) -> Floats:
    kept = np.zeros((0, len(prior.normal.centre)))
    for _ in range(_MAX_TRIES):
        draws = prior.normal.coefficients(rng.standard_normal((n, prior.normal.scale.shape[1])))
        for stay in prior.stays:
            draws = stay.shifted(draws)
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
    logs = _draw_fixed(prior, _TABLE_DRAWS // len(normal.centre) + 20_000, np.random.default_rng(0))
    logs = logs @ prior.averages.T
    ratios = np.eye(len(normal.centre))[[design.labels.index(key) for key in keys["hazard_ratio"]]]
    stays = [-logsumexp(logs[:, exits_of(design, state)], axis=1) for state in keys["mean_stay"]]

    def exactly(rows: Floats) -> Floats:
        offsets = np.outer(np.linalg.norm(rows @ normal.scale, axis=1), [-Z95, 0, Z95])
        return np.asarray(np.exp(np.minimum((rows @ normal.centre)[:, None] + offsets, 700)))

    ranges: dict[str, Any] = {
        "rate": np.exp(np.quantile(logs, _LEVELS, axis=0).T)
        if prior.stays or prior.orderings
        else exactly(prior.averages),
        "mean_stay": [np.exp(np.quantile(stay, _LEVELS)) for stay in stays],
        "hazard_ratio": exactly(ratios),
        "odds": exactly(np.eye(len(normal.centre))[design.odds]),
        SD: prior.sd_prior.quantile(_LEVELS[:, None]).T,
    }
    rows = {
        key: _row(prior, key, quantity, figures)
        for quantity in keys
        for key, figures in zip(keys[quantity], ranges[quantity], strict=True)
    }
    for label, (first, _) in zip(hierarchy.labels[hierarchy.n_sds :], hierarchy.pairs, strict=True):
        shape = LKJ_SHAPE - 1 + next(len(family) for family in hierarchy.families if first in family) / 2
        rows[label] = ("correlation", *(2 * betaincinv(shape, shape, _LEVELS) - 1), "default")
    columns = ["quantity", "lower", "median", "upper", "source"]
    return pd.DataFrame(list(rows.values()), index=pd.Index(list(rows), name="key"), columns=columns)


def _row(prior: JointPrior, key: str, quantity: str, figures: Floats) -> tuple[object, ...]:
    stated = prior.stated.get(key)
    if stated is None:
        return quantity, *figures, "implied" if quantity == "mean_stay" else "default"
    middle = figures[1] if quantity == SD else np.sqrt(stated.lower * stated.upper)
    person = "" if stated.at is None else " at " + ", ".join(f"{k} = {v}" for k, v in stated.at.items())
    per = "" if stated.per == 1 else f" per {stated.per:g}"
    return quantity, stated.lower, middle, stated.upper, f"stated{person}{per}"
