"""How much a result owes to the priors, and to the chance of the draws.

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
from msestimate.core.labels import shown
from msestimate.inference.bayes.pareto_smoothing import Weights
from msestimate.inference.diagnostics.dispatch import adapted
from msestimate.inference.diagnostics.protocols import LogDensities, PriorSensitive
from msestimate.inference.diagnostics.results import OK, POOR, Check, Picture

_POWERS = {"weaker": 0.5, "stronger": 2.0}
_NUDGE = 1.01  # the power at which the slope is taken
_SENSITIVE = 0.05  # the paper's threshold
_MOST_LIKELIHOODS = 500
_QUANTILES = {"": 0.5, "_lower": 0.025, "_upper": 0.975}
_ROUGH = 0.05  # a Monte Carlo error, as a share of the width of the interval
_GENERAL_ADVICE = "Make sure that the priors are what you believe, or add data."


def priors(fit: Any, result: Estimate | None, data: object) -> Check:
    """`data` are those that the posterior was made from, or None if they are not at hand."""
    fit = adapted(fit)
    if fit.method == "prior" or not isinstance(fit, PriorSensitive):
        raise ModelError("Only a posterior rests on priors. Use `sample`.")
    densities = fit._log_densities()
    logs = densities.log_prior(data)
    result = fit._default_result() if result is None else result
    if not isinstance(result, Estimate) or result.ensemble != densities.ensemble:
        raise ModelError(
            "The result must be an Estimate from this very posterior, with its draws not pooled."
        )
    draws = _finite_draws(result)
    table = pd.DataFrame({"result": _names(result)})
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
    top = table.iloc[place]
    poor = bool(top["sensitivity"] >= _SENSITIVE)
    message = (
        f"{top['result']} is {readable(top['estimate'])}, and would be {readable(top['weaker'])} with "
        f"priors of half the weight, or {readable(top['stronger'])} with twice."
    )
    if unreliable:
        doubt = (
            f"The importance weights for {' and '.join(unreliable)} are poor, so those figures are rough, "
            "and probably understate the change. Sample again with other priors."
        )
        warn(doubt)
        message += f" {doubt}"
    return Check(
        "priors",
        table,
        POOR if poor else OK,
        f"The result {'depends on' if poor else 'owes little to'} the priors. {message}",
        _advice(densities, data, draws[:, place]) if poor else "",
        "Each result with its 95% interval, as it is and with the priors raised to the powers 1/2 "
        f"(weaker) and 2 (stronger). A sensitivity of {_SENSITIVE} or more is notable.",
        Picture("priors"),
    )


def _names(result: Estimate) -> list[str]:
    if not result.coords:
        return [result.name]
    return [f"{result.name}[{shown(label)}]" if result.name else label for label in result._index()]


def _finite_draws(result: Estimate) -> Floats:
    draws = result._draws.reshape(result.ensemble.draws, -1)
    if not np.isfinite(draws).all():
        raise ModelError(
            f"{result.name!r} is not finite in every draw. Pick its finite labels, or set a horizon."
        )
    return draws


def _quantiles(draws: Floats, shares: Floats) -> Floats:
    """With equal shares they are NumPy's."""
    order = np.argsort(draws)
    middles = shares[order].cumsum() - shares[order] / 2
    return np.interp(
        list(_QUANTILES.values()), (middles - middles[0]) / (middles[-1] - middles[0]), draws[order]
    )


def _sensitivity(draws: Floats, logs: Floats) -> float:
    """The cumulative Jensen–Shannon distance that the draws move, for a doubling of the power."""
    if np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        return 0.0
    moved = [
        max(_distance(side * draws, softmax((power - 1) * logs)) for side in (1, -1))
        for power in (1 / _NUDGE, _NUDGE)
    ]
    return float(np.mean(moved) / np.log2(_NUDGE))


def _distance(draws: Floats, shares: Floats) -> float:
    order = np.argsort(draws)
    widths, p, q = np.diff(draws[order]), np.arange(1, len(draws)) / len(draws), shares[order].cumsum()[:-1]
    gaps = xlogy(p, 2 * p / (p + q)) + xlogy(q, 2 * q / (p + q))
    return float(np.sqrt(max(widths @ gaps, 0) / np.log(2) / (widths @ (p + q))))


def _advice(densities: LogDensities, data: object, draws: Floats) -> str:
    """A result that answers to the data as well as to the priors is being pulled two ways."""
    every = -(-len(draws) // _MOST_LIKELIHOODS)
    logs = densities.log_likelihood(data, every)
    if logs is None:
        return _GENERAL_ADVICE
    if _sensitivity(draws[::every], logs) >= _SENSITIVE:
        return "The data move it too, so the priors may be at odds with them. See `model.priors(data)`."
    return "The data say little about it, so it rests on the priors. Make sure of them, or add data."


def monte_carlo(result: Estimate) -> Check:
    if not isinstance(result, Estimate):
        raise ModelError("The result must be an Estimate, such as life.premium(contract).")
    if result.ensemble.certain:
        raise ModelError(
            "The result rests on no draws, or on pooled ones, so it has no Monte Carlo error here."
        )
    _finite_draws(result)
    errors, values = result.mc_error(), result.summary()[["estimate", "lower", "upper"]]
    table = pd.concat([values, errors[values.columns].add_suffix("_error"), errors["ess"]], axis=1)
    width = values["upper"] - values["lower"]
    table["share"] = (errors[values.columns].max(axis=1) / width.where(width > 0)).fillna(0.0)
    table = table.reset_index(drop=True)
    table.insert(0, "result", _names(result))
    top = table.iloc[int(table["share"].argmax())]
    poor = bool(top["share"] > _ROUGH)
    wanted = int(np.ceil(result.ensemble.draws * (2 * top["share"] / _ROUGH) ** 2 / 1000)) * 1000
    return Check(
        "monte carlo",
        table,
        POOR if poor else OK,
        f"The draws are {'too few' if poor else 'enough'}. With other draws the interval of "
        f"{top['result']} would move by about {top['share']:.1%} of its width.",
        f"Fit again with about {wanted:,} draws in all." if poor else "",
        "Each result with its 95% interval, the Monte Carlo standard error of all three figures, and the "
        "largest of those as a share of the interval's width.",
        Picture("monte carlo"),
    )
