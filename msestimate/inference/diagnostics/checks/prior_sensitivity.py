"""Prior sensitivity by power scaling: how much a result changes with weaker and stronger priors.

Raising the prior to a power reweights the draws, so nothing is sampled again (Kallioinen, Paananen, Bürkner
and Vehtari 2023).
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import softmax, xlogy

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, warn
from msestimate.core.estimate import Estimate, readable
from msestimate.inference.bayes.pareto_smoothing import Weights
from msestimate.inference.diagnostics.checks.monte_carlo_error import finite_draws, result_names
from msestimate.inference.diagnostics.protocols import LogDensities, PriorSensitive
from msestimate.inference.diagnostics.results import OK, POOR, Check, Picture

_POWERS = {"weaker": 0.5, "stronger": 2.0}
_SMALL_POWER = 1.01  # the power at which the slope is taken
SENSITIVE = 0.05  # the paper's threshold
_MOST_LIKELIHOODS = 500
_QUANTILES = {"": 0.5, "_lower": 0.025, "_upper": 0.975}
_GENERAL_ADVICE = "Make sure that the priors are what you believe, or add data."


def priors(fit: Any, result: Estimate | None, data: object) -> Check:
    """`data` are those that the posterior was made from, or None if they are not at hand."""
    if fit.method == "prior" or not isinstance(fit, PriorSensitive):
        raise ModelError("Only a posterior rests on priors. Use `sample`.")
    densities = fit._log_densities()
    logs = densities.log_prior(data)
    result = fit._default_result() if result is None else result
    if not isinstance(result, Estimate) or result.ensemble != densities.ensemble:
        raise ModelError(
            "The result must be an Estimate from this very posterior, with its draws not pooled."
        )
    draws = finite_draws(result)
    table = pd.DataFrame({"result": result_names(result)})
    table[["estimate", "lower", "upper"]] = np.quantile(draws, list(_QUANTILES.values()), axis=0).T
    unreliable = []
    for name, power in _POWERS.items():
        weights = Weights.smoothed((power - 1) * logs)
        table[[name + end for end in _QUANTILES]] = [_quantiles(each, weights.shares) for each in draws.T]
        table.attrs[f"pareto_k_{name}"] = weights.pareto_k
        if weights.pareto_k > weights.largest_k:
            unreliable.append(f"{name} priors (Pareto k {weights.pareto_k:.2f})")
    table["sensitivity"] = [_sensitivity(each, logs) for each in draws.T]

    place = int(table["sensitivity"].argmax())
    worst = table.iloc[place]
    poor = bool(worst["sensitivity"] >= SENSITIVE)
    message = (
        f"{worst['result']} is {readable(worst['estimate'])}, and would be {readable(worst['weaker'])} with "
        f"priors of half the weight, or {readable(worst['stronger'])} with twice."
    )
    if unreliable:
        warning = (
            f"The importance weights for {' and '.join(unreliable)} are poor, so those figures are rough, "
            "and probably understate the change. Sample again with other priors."
        )
        warn(warning)
        message += f" {warning}"
    return Check(
        "priors",
        table,
        POOR if poor else OK,
        f"The result {'depends on' if poor else 'owes little to'} the priors. {message}",
        _advice(densities, data, draws[:, place]) if poor else "",
        "Each result with its 95% interval, as it is and with the priors raised to the powers 1/2 "
        f"(weaker) and 2 (stronger). A sensitivity of {SENSITIVE} or more is notable.",
        Picture("priors"),
    )


def _quantiles(draws: Floats, shares: Floats) -> Floats:
    """With equal shares they are NumPy's."""
    order = np.argsort(draws)
    middles = shares[order].cumsum() - shares[order] / 2
    return np.interp(
        list(_QUANTILES.values()), (middles - middles[0]) / (middles[-1] - middles[0]), draws[order]
    )


def _sensitivity(draws: Floats, logs: Floats) -> float:
    """The cumulative Jensen–Shannon distance that reweighting makes, for a doubling of the power."""
    if np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        return 0.0
    distances = [
        max(_distance(side * draws, softmax((power - 1) * logs)) for side in (1, -1))
        for power in (1 / _SMALL_POWER, _SMALL_POWER)
    ]
    return float(np.mean(distances) / np.log2(_SMALL_POWER))


def _distance(draws: Floats, shares: Floats) -> float:
    order = np.argsort(draws)
    widths, p, q = np.diff(draws[order]), np.arange(1, len(draws)) / len(draws), shares[order].cumsum()[:-1]
    gaps = xlogy(p, 2 * p / (p + q)) + xlogy(q, 2 * q / (p + q))
    return float(np.sqrt(max(widths @ gaps, 0) / np.log(2) / (widths @ (p + q))))


def _advice(densities: LogDensities, data: object, draws: Floats) -> str:
    """Sensitivity to the likelihood as well points to a conflict between the priors and the data."""
    every = -(-len(draws) // _MOST_LIKELIHOODS)
    logs = densities.log_likelihood(data, every)
    if logs is None:
        return _GENERAL_ADVICE
    if _sensitivity(draws[::every], logs) >= SENSITIVE:
        return "The data affect it too, so the priors may be at odds with them. See `model.priors(data)`."
    return "The data say little about it, so it rests on the priors. Make sure of them, or add data."
