"""AIC, BIC and likelihood-ratio tests."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc, comb, fdtrc, softmax

from msestimate.core.errors import ModelError, quoted, warn
from msestimate.inference.comparison.comparability import Estimated, provenance_of
from msestimate.inference.comparison.nesting import Nesting, nesting
from msestimate.inference.comparison.ranking import described
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, QUASI
from msestimate.models.multistate.mle.identifiability_warnings import UNIDENTIFIED, statuses
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit

_NO_GAIN = 1e-4  # a statistic below this is what the optimiser leaves of zero
_SHORTFALL = 0.05  # by which a larger model may seem to fit worse, through its steps between visits
_NO_TEST = {"against": "", "lr_statistic": math.nan, "lr_df": math.nan, "p_value": math.nan, "test": ""}
_CLOSE = 2.0  # in AIC
_NOTABLE, _UNLIKELY = 1.5, 0.001  # a dispersion that changes a ranking, and its chance under Poisson's law


@dataclass(frozen=True)
class _Scale:
    """A quasi-Poisson fit's dispersion for each kind of cell, by which other fits are judged too."""

    factors: dict[str, float]
    df: float  # of its estimate

    @classmethod
    def of(cls, fit: Estimated) -> "_Scale":
        if fit.family != QUASI:
            return cls({}, math.inf)
        cells = fit._record.cells
        factors = {kind: max(row["dispersion"], 1.0) for kind, row in cells.items()}
        return cls(factors, min(row["df"] for row in cells.values()))

    def loglik(self, fit: Estimated) -> float:
        """With each deviance divided by its dispersion."""
        cells = fit._record.cells
        if len(cells) == len(self.factors) == 1:  # an aging model has its own name for the transition
            cells = dict(zip(self.factors, cells.values(), strict=True))
        saved = (cells[kind]["deviance"] * (1 - 1 / factor) for kind, factor in self.factors.items())
        return float(fit.loglik + sum(saved) / 2)


def compare_likelihoods(fits: Mapping[str, Estimated]) -> pd.DataFrame:
    if surveyed := [name for name, fit in fits.items() if provenance_of(fit).surveyed]:
        raise ModelError(
            f"{quoted(surveyed)} has survey weights, which give no likelihood, so AIC and its tests would be "
            "wrong. Use `cross_validate`, which weighs each subject's score."
        )
    loglik, sizes = (
        pd.Series({name: of(fit) for name, fit in fits.items()}) for of in (attrgetter("loglik"), _size)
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
        common = _Scale.of(fits[largest])
        loglik = pd.Series({name: common.loglik(fit) for name, fit in fits.items()})
        table["qaic"] = 2 * sizes - 2 * loglik
        notes.append(
            f"QAIC, the weights and the tests divide each deviance by the dispersion of {largest!r}."
        )
    table["weight"], table["bic_weight"] = (
        softmax((loglik - cost * sizes).to_numpy()) for cost in (1, math.log(n) / 2)
    )
    table["converged"] = [fit.converged for fit in fits.values()]
    table = table.join(pd.DataFrame([_best_test(name, fits, common) for name in fits], index=table.index))
    criterion = "qaic" if common else "aic"
    table = table.sort_values(criterion, kind="stable")
    if close := table.index[1:][np.diff(table[criterion]).cumsum() < _CLOSE].tolist():
        notes.append(f"The data do not clearly prefer {table.index[0]!r} to {quoted(close)}.")
    return described(table, criterion, notes + ([] if common else _overdispersion(fits[table.index[0]])))


def p_value(statistic: float, added: Nesting, residual_df: float = math.inf) -> float:
    """The tail of a mixture of chi-squared laws (Self and Liang 1987), or after quasi-Poisson of F laws.

    With several rates at zero, the mixture is the one with the longest tail (Kodde and Palm 1986).
    """
    if statistic < _NO_GAIN:
        return 1.0
    coins = added.dispersions + min(added.zeros, 1)
    df = added.size - np.arange(coins + 1)
    weights, df = comb(coins, np.arange(coins + 1))[df > 0] / 2**coins, df[df > 0]
    return float(
        weights
        @ (chdtrc(df, statistic) if math.isinf(residual_df) else fdtrc(df, residual_df, statistic / df))
    )


def _sample_size(fit: Estimated) -> float:
    seen = provenance_of(fit)
    return seen.units or (seen.subjects or seen.intervals) + seen.cells


def _size(fit: Estimated) -> int:
    """The parameters that AIC counts."""
    return round(fit.aic / 2 + fit.loglik)


def _best_test(name: str, fits: Mapping[str, Estimated], common: _Scale | None) -> dict[str, Any]:
    """Against the largest nested model that allows a test, and of several such the best."""
    large, untested = fits[name], []
    scale, smaller = (
        common or _Scale.of(large),
        [other for other, fit in fits.items() if _size(fit) < _size(large)],
    )
    for other in sorted(smaller, key=lambda other: (-_size(fits[other]), -fits[other].loglik)):
        small = fits[other]
        if (added := nesting(small, large)) is None:
            continue
        statistic, obstacle = 2 * (scale.loglik(large) - scale.loglik(small)), added.obstacle
        row = _NO_TEST | {"against": other, "lr_statistic": statistic, "lr_df": _size(large) - _size(small)}
        if not (large.converged and small.converged):
            obstacle = "a fit did not converge"
        elif statistic < -_SHORTFALL and not obstacle and not scale.factors:
            obstacle = "the larger model missed its optimum"
            warn(f"{name!r} contains {other!r} but fits worse, so it stopped at a lower peak. Try `sample`.")
        if not obstacle:
            found = {"lr_statistic": max(statistic, 0.0), "p_value": p_value(statistic, added, scale.df)}
            return row | found | {"test": _test_name(added, large, scale.df)}
        untested.append(row | {"test": f"none: {obstacle}"})
    return untested[0] if untested else _NO_TEST


def _test_name(added: Nesting, large: Estimated, df: float) -> str:
    idle = isinstance(large, LikelihoodFit) and UNIDENTIFIED in statuses(large._design, large._law.flatness)
    if added.zeros > 1 or idle:
        return "conservative"
    return "boundary" if added.zeros or added.dispersions else "chi-squared" if math.isinf(df) else "F"


def _overdispersion(best: Estimated) -> list[str]:
    """A Poisson fit has given its own warning. A quasi-Poisson fit has not, but is ranked as one here."""
    rows = best._record.cells.values() if best.family != NEGATIVE_BINOMIAL else ()
    if not any(
        row["dispersion"] > _NOTABLE and chdtrc(row["df"], row["df"] * row["dispersion"]) < _UNLIKELY
        for row in rows
    ):
        return []
    note = (
        "Even the best model's events are overdispersed, so Poisson's AIC favours too many terms and its "
        "weights are too sure. Fit every model with family='quasi-poisson', or family='negative-binomial'."
    )
    if best.family == QUASI:
        warn(note)
    return [note]
