"""Whether a fit has enough draws for the interval of a result."""

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.core.result_axes import shown
from msestimate.inference.diagnostics.results import OK, POOR, Check, Picture

_LARGEST_ERROR = 0.05  # a Monte Carlo error, as a share of the width of the interval


def monte_carlo(result: Estimate) -> Check:
    if not isinstance(result, Estimate):
        raise ModelError("The result must be an Estimate, such as life.premium(contract).")
    if result.ensemble.certain:
        raise ModelError(
            "The result rests on no draws, or on pooled ones, so it has no Monte Carlo error here."
        )
    finite_draws(result)
    errors, values = result.mc_error(), result.summary()[["estimate", "lower", "upper"]]
    table = pd.concat([values, errors[values.columns].add_suffix("_error"), errors["ess"]], axis=1)
    width = values["upper"] - values["lower"]
    table["share"] = (errors[values.columns].max(axis=1) / width.where(width > 0)).fillna(0.0)
    table = table.reset_index(drop=True)
    table.insert(0, "result", result_names(result))
    worst = table.iloc[int(table["share"].argmax())]
    poor = bool(worst["share"] > _LARGEST_ERROR)
    wanted = int(np.ceil(result.ensemble.draws * (2 * worst["share"] / _LARGEST_ERROR) ** 2 / 1000)) * 1000
    return Check(
        "monte carlo",
        table,
        POOR if poor else OK,
        f"The draws are {'too few' if poor else 'enough'}. With other draws the interval of "
        f"{worst['result']} would shift by about {worst['share']:.1%} of its width.",
        f"Fit again with about {wanted:,} draws in all." if poor else "",
        "Each result with its 95% interval, the Monte Carlo standard error of all three figures, and the "
        "largest of those as a share of the interval's width.",
        Picture("monte carlo"),
    )


def result_names(result: Estimate) -> list[str]:
    """A name for each of the result's values."""
    if not result.coords:
        return [result.name]
    return [f"{result.name}[{shown(label)}]" if result.name else label for label in result._index()]


def finite_draws(result: Estimate) -> Floats:
    """By draw and value."""
    draws = result._draws.reshape(result.ensemble.draws, -1)
    if not np.isfinite(draws).all():
        raise ModelError(
            f"{result.name!r} is not finite in every draw. Pick its finite labels, or set a horizon."
        )
    return draws
