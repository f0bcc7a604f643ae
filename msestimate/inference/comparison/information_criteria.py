"""The table that ranks likelihood fits by AIC, BIC or QAIC."""

import math
from collections.abc import Mapping
from operator import attrgetter

import numpy as np
import pandas as pd
from scipy.special import chdtrc, softmax

from msestimate.core.errors import ModelError, quoted, warn
from msestimate.inference.comparison.comparability import provenance_of
from msestimate.inference.comparison.elpd_ranking import described
from msestimate.inference.comparison.likelihood_ratio import QuasiScale, best_test, parameter_count
from msestimate.inference.comparison.protocols import EstimatedFit
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, QUASI

_CLOSE = 2.0  # a difference in AIC that decides nothing
_NOTABLE, _UNLIKELY = 1.5, 0.001  # a dispersion that changes a ranking, and its p-value under Poisson


def compare_likelihoods(fits: Mapping[str, EstimatedFit]) -> pd.DataFrame:
    if surveyed := [name for name, fit in fits.items() if provenance_of(fit).surveyed]:
        raise ModelError(
            f"{quoted(surveyed)} has survey weights, which give no likelihood, so AIC and its tests would be "
            "wrong. Use `cross_validate`, which weighs each subject's score."
        )
    loglik, sizes = (
        pd.Series({name: of(fit) for name, fit in fits.items()})
        for of in (attrgetter("loglik"), parameter_count)
    )
    n, largest = max(map(_sample_size, fits.values())), str(sizes.idxmax())
    table = pd.DataFrame({"loglik": loglik, "parameters": sizes}).rename_axis("model")
    table["aic"], table["bic"] = 2 * sizes - 2 * loglik, math.log(n) * sizes - 2 * loglik
    table["aic_diff"], table["bic_diff"] = (
        table["aic"] - table["aic"].min(),
        table["bic"] - table["bic"].min(),
    )
    notes, common = [f"The weights are Akaike's. BIC takes the sample size as {n:,.0f}."], None
    if all(fit.family == QUASI for fit in fits.values()):
        common = QuasiScale.of(fits[largest])
        loglik = pd.Series({name: common.loglik(fit) for name, fit in fits.items()})
        table["qaic"] = 2 * sizes - 2 * loglik
        notes.append(
            f"QAIC, the weights and the tests divide each deviance by the dispersion of {largest!r}."
        )
    table["weight"], table["bic_weight"] = (
        softmax((loglik - cost * sizes).to_numpy()) for cost in (1, math.log(n) / 2)
    )
    table["converged"] = [fit.converged for fit in fits.values()]
    table = table.join(pd.DataFrame([best_test(name, fits, common) for name in fits], index=table.index))
    criterion = "qaic" if common else "aic"
    table = table.sort_values(criterion, kind="stable")
    if close := table.index[1:][np.diff(table[criterion]).cumsum() < _CLOSE].tolist():
        notes.append(f"The data do not clearly prefer {table.index[0]!r} to {quoted(close)}.")
    return described(table, criterion, notes + ([] if common else _overdispersion(fits[table.index[0]])))


def _sample_size(fit: EstimatedFit) -> float:
    seen = provenance_of(fit)
    return seen.units or (seen.subjects or seen.intervals) + seen.cells


def _overdispersion(best: EstimatedFit) -> list[str]:
    """A Poisson fit has given its own warning. A quasi-Poisson fit has not, but is ranked as one here."""
    rows = best._record.cells.values() if best.family != NEGATIVE_BINOMIAL else ()
    if not any(
        row["dispersion"] > _NOTABLE and chdtrc(row["df"], row["df"] * row["dispersion"]) < _UNLIKELY
        for row in rows
    ):
        return []
    note = (
        "Even the best model's events are overdispersed, so Poisson's AIC favours too many terms and its "
        "weights are overconfident. Fit every model with family='quasi-poisson' or 'negative-binomial'."
    )
    if best.family == QUASI:
        warn(note)
    return [note]
