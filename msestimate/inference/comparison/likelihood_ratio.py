"""Likelihood-ratio tests between nested fits, also on a boundary, and F tests after quasi-Poisson."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import chdtrc, comb, fdtrc

from msestimate.core.errors import warn
from msestimate.inference.comparison.comparability import provenance_of
from msestimate.inference.comparison.protocols import EstimatedFit, Nesting, NestingFit
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, QUASI
from msestimate.observations.digests import differing

_NO_GAIN = 1e-4  # a statistic below this is zero to the optimiser's accuracy
_SHORTFALL = 0.05  # by which a larger model may seem to fit worse, through its steps between visits
_NO_TEST = {"against": "", "lr_statistic": math.nan, "lr_df": math.nan, "p_value": math.nan, "test": ""}


@dataclass(frozen=True)
class QuasiScale:
    """A quasi-Poisson fit's dispersion for each kind of cell, by which other fits are judged too."""

    factors: dict[str, float]
    df: float  # of its estimate

    @classmethod
    def of(cls, fit: EstimatedFit) -> "QuasiScale":
        if fit.family != QUASI:
            return cls({}, math.inf)
        cells = fit._record.cells
        factors = {kind: max(row["dispersion"], 1.0) for kind, row in cells.items()}
        return cls(factors, min(row["df"] for row in cells.values()))

    def loglik(self, fit: EstimatedFit) -> float:
        """The log-likelihood with each deviance divided by its dispersion."""
        cells = fit._record.cells
        if len(cells) == len(self.factors) == 1:  # two families may name the one transition differently
            cells = dict(zip(self.factors, cells.values(), strict=True))
        saved = (cells[kind]["deviance"] * (1 - 1 / factor) for kind, factor in self.factors.items())
        return float(fit.loglik + sum(saved) / 2)


def parameter_count(fit: EstimatedFit) -> int:
    """The parameters that AIC counts."""
    return round(fit.aic / 2 + fit.loglik)


def best_test(name: str, fits: Mapping[str, EstimatedFit], common: QuasiScale | None) -> dict[str, Any]:
    """The columns of a fit's test against the largest nested model that allows one, or the best such."""
    large, untested = fits[name], []
    scale, smaller = (
        common or QuasiScale.of(large),
        [other for other, fit in fits.items() if parameter_count(fit) < parameter_count(large)],
    )
    for other in sorted(smaller, key=lambda other: (-parameter_count(fits[other]), -fits[other].loglik)):
        small = fits[other]
        if (added := _nesting(small, large)) is None:
            continue
        statistic, obstacle = 2 * (scale.loglik(large) - scale.loglik(small)), added.obstacle
        row = _NO_TEST | {
            "against": other,
            "lr_statistic": statistic,
            "lr_df": parameter_count(large) - parameter_count(small),
        }
        if not (large.converged and small.converged):
            obstacle = "a fit did not converge"
        elif statistic < -_SHORTFALL and not obstacle and not scale.factors:
            obstacle = "the larger model missed its maximum"
            warn(
                f"{name!r} contains {other!r} but fits worse, so it stopped at a local maximum. Try `sample`."
            )
        if not obstacle:
            found = {"lr_statistic": max(statistic, 0.0), "p_value": p_value(statistic, added, scale.df)}
            return row | found | {"test": _test_name(added, scale.df)}
        untested.append(row | {"test": f"none: {obstacle}"})
    return untested[0] if untested else _NO_TEST


def _nesting(small: EstimatedFit, large: EstimatedFit) -> Nesting | None:
    """None unless the smaller model is found to be nested. Poisson is nested in the negative binomial."""
    in_small, in_large = (fit.family == NEGATIVE_BINOMIAL for fit in (small, large))
    if in_small > in_large or differing(provenance_of(small).columns, provenance_of(large).columns):
        return None
    found = large._nesting(small) if isinstance(large, NestingFit) else None
    return found and replace(found, dispersions=len(large._record.cells) * (in_large - in_small))


def _test_name(added: Nesting, df: float) -> str:
    if added.zeros > 1 or added.unidentified:
        return "conservative"
    return "boundary" if added.zeros or added.dispersions else "chi-squared" if math.isinf(df) else "F"


def p_value(statistic: float, added: Nesting, residual_df: float = math.inf) -> float:
    """The tail of a mixture of chi-squared distributions (Self and Liang 1987), or of F distributions.

    The latter serve after quasi-Poisson. With several rates at zero, the mixture is the one with the
    longest tail (Kodde and Palm 1986).
    """
    if statistic < _NO_GAIN:
        return 1.0
    on_boundary = added.dispersions + min(added.zeros, 1)
    df = added.size - np.arange(on_boundary + 1)
    weights, df = comb(on_boundary, np.arange(on_boundary + 1))[df > 0] / 2**on_boundary, df[df > 0]
    return float(
        weights
        @ (chdtrc(df, statistic) if math.isinf(residual_df) else fdtrc(df, residual_df, statistic / df))
    )
