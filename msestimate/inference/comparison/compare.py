"""`compare`, which ranks fits of the same observations by AIC or by LOO."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from msestimate.core.errors import ModelError, quoted
from msestimate.inference.comparison.comparability import comparable_fits, is_likelihood_fit, pointwise_fits
from msestimate.inference.comparison.information_criteria import compare_likelihoods
from msestimate.inference.comparison.loo import compare_posteriors
from msestimate.inference.comparison.protocols import AnyFit


def compare(fits: Mapping[str, AnyFit], *, data: Any = None, by: str | None = None) -> pd.DataFrame:
    """A row for each fit, best first. `table.attrs["notes"]` says in words how to read it.

    Likelihood fits are ranked by AIC, with BIC, Akaike's `weight` and a likelihood-ratio test `against` the
    largest model in the table that is nested in each. Posteriors are ranked by `elpd`, the log predictive
    density of each subject or cell when it is left out, by PSIS-LOO. Its difference from the best,
    `elpd_diff`, is never positive, and `weight` is the stacking weight.

    Parameters
    ----------
    fits
        ``{name: fit}``, all from `fit` or all from `sample`.
    data
        The data of the fits. Loaded posteriors need them only for `by`, or if they were saved without LOO.
    by
        For posteriors, a column whose groups are left out whole, such as "county". For `Counts`, "person"
        leaves out one counted person at a time.
    """
    found = comparable_fits(fits)
    by_likelihood = [name for name, fit in found.items() if is_likelihood_fit(fit)]
    if not by_likelihood:
        return compare_posteriors(pointwise_fits(found), data, by)
    if len(by_likelihood) < len(found):
        raise ModelError(
            f"{quoted(by_likelihood)} came from `fit` and the rest from `sample`, and AIC cannot be "
            "compared with LOO. Fit all in one way, or use `cross_validate`, which takes both kinds."
        )
    if by is not None:
        raise ModelError(f"AIC leaves nothing out. For likelihood fits, use cross_validate(fits, by={by!r}).")
    return compare_likelihoods(found)
