"""The dispersion of the events in exposures about a multi-state model, by transition."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import brentq
from scipy.special import xlogy

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, quoted
from msestimate.inference.dispersion import (
    NEGATIVE_BINOMIAL,
    POISSON,
    QUASI,
    SPARSE,
    family_named,
    too_scattered,
)
from msestimate.inference.fitting_record import Record
from msestimate.models.multistate.likelihood.likelihood import Likelihood

_LARGEST_ALPHA = 1e4


def read_family(given: object, likelihood: Likelihood, method: str) -> str:
    family = family_named(given, method)
    if family != POISSON and likelihood.exposure_cells is None:
        raise ModelError(
            "`family` is the distribution of the events in Exposures, and the data have none. Leave it out."
        )
    return family


def parameters_used(likelihood: Likelihood) -> Floats:
    """By kind of cell, its share of the coefficients."""
    exposure_cells, design = likelihood.exposure_cells, likelihood.design
    assert exposure_cells is not None
    covers = np.zeros((len(exposure_cells.kinds), len(design.graph.pairs)))
    covers[exposure_cells.kind[exposure_cells.cell], exposure_cells.transition] = 1.0
    touches = covers @ (design.placement.any(axis=1) @ design.fold).T > 0
    return np.asarray((touches / np.maximum(touches.sum(axis=0), 1)).sum(axis=1))


def effective_parameters(likelihood: Likelihood, draws: Floats) -> Floats:
    """The same under a posterior, in which pooled effects count for less: the sum of the cells' leverages."""
    assert likelihood.exposure_cells is not None
    logs = np.log([np.maximum(likelihood.expected_events(draw), 1e-300) for draw in draws])
    means, kind = np.exp(logs.mean(axis=0)), likelihood.exposure_cells.kind
    return np.bincount(kind, logs.var(axis=0, ddof=1) * means / (1 + likelihood.alpha[kind] * means))


def dispersion_table(likelihood: Likelihood, coefficients: Floats, used: Floats) -> dict[str, dict[str, Any]]:
    """By kind of cell, as plain JSON. `used` is each kind's share of the coefficients."""
    exposure_cells = likelihood.exposure_cells
    assert exposure_cells is not None
    means, table = np.maximum(likelihood.expected_events(coefficients), 1e-300), {}
    for k, (name, alpha) in enumerate(zip(exposure_cells.kinds, likelihood.alpha.tolist(), strict=True)):
        y, mean = exposure_cells.events[exposure_cells.kind == k], means[exposure_cells.kind == k]
        squares, left = (y - mean) ** 2 / (mean + alpha * mean**2), len(y) - float(used[k])
        excess = (y + 1 / alpha) * (np.log1p(alpha * y) - np.log1p(alpha * mean)) if alpha else y - mean
        table[name] = {
            "cells": len(y),
            "df": left,
            "deviance": 2 * float((xlogy(y, y) - y * np.log(mean) - excess).sum()),
            "dispersion": float(squares.sum() / left) if left >= 1 else np.nan,
            "alpha": alpha,
            "overdispersed": not alpha
            and too_scattered(squares[mean > SPARSE], mean[mean > SPARSE], used[k]),
        }
    return table


def refitted(likelihood: Likelihood, coefficients: Floats, family: str) -> Likelihood:
    """The likelihood with the dispersion that suits these coefficients."""
    if family == NEGATIVE_BINOMIAL:
        rates = likelihood.rates(coefficients).ravel()
        return likelihood.dispersed(
            alpha=np.array([_best_alpha(likelihood, rates, k) for k in range(len(likelihood.kinds))])
        )
    table = dispersion_table(likelihood, coefficients, parameters_used(likelihood))
    full = [name for name, row in table.items() if row["df"] < 1]
    if full:
        raise ModelError(
            f"{quoted(full)} has no more cells than coefficients, so its dispersion cannot be estimated. Use "
            "finer cells, fewer terms or the Poisson family."
        )
    return likelihood.dispersed(
        cell_weights=1 / np.maximum([row["dispersion"] for row in table.values()], 1.0)
    )


def _best_alpha(likelihood: Likelihood, rates: Floats, kind: int) -> float:
    exposure_cells = likelihood.exposure_cells
    assert exposure_cells is not None

    def slope(log_alpha: float) -> float:
        alpha = np.where(np.arange(len(exposure_cells.kinds)) == kind, np.exp(log_alpha), 0.0)
        return float(
            exposure_cells.evaluate(rates, likelihood.entry_places, alpha, likelihood.cell_weights)[2][kind]
        )

    low, high = -40.0, np.log(_LARGEST_ALPHA)
    if not exposure_cells.events[exposure_cells.kind == kind].any() or slope(low) <= 0:
        return 0.0
    return _LARGEST_ALPHA if slope(high) >= 0 else float(np.exp(brentq(slope, low, high, xtol=1e-10)))


def with_dispersion(likelihood: Likelihood, record: Record) -> Likelihood:
    """With the dispersion held as it was fitted. To first order it is independent of the coefficients."""
    rows: list[Mapping[str, Any]] = [record.cells.get(kind, {}) for kind in likelihood.kinds]
    scales = [max(row.get("dispersion", 1.0), 1.0) if record.family == QUASI else 1.0 for row in rows]
    alpha = np.array([row.get("alpha", 0.0) for row in rows])
    return likelihood.dispersed(alpha=alpha, cell_weights=1 / np.array(scales))
