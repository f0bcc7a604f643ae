"""Every call into ArviZ, with the differences between its versions 0.23 and 1."""

import warnings
from collections.abc import Mapping
from functools import cache
from importlib import import_module, metadata
from typing import Any

import numpy as np
import xarray as xr

from msestimate.core.arrays import Floats

_TAILS = 0.05, 0.95  # the quantiles of the tail ESS, whose default differs between the versions


def load_arviz() -> Any:
    """Import ArviZ without 0.23's daily announcement of version 1, which this module already serves."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
        import arviz

    return arviz


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """ArviZ's own container: `InferenceData` before version 1, and then `xarray.DataTree`."""
    az = load_arviz()
    return az.InferenceData(**groups) if _is_version_0() else xr.DataTree.from_dict(dict(groups))


def r_hat(draws: Floats) -> Floats:
    """The rank-normalised split R-hat of draws by parameter, chain and draw. It needs two chains."""
    return _by_parameter("rhat", draws, method="rank")


def bulk_ess(draws: Floats) -> Floats:
    """The effective sample size for the centre of each distribution, from draws as for `r_hat`."""
    return _by_parameter("ess", draws, method="bulk")


def tail_ess(draws: Floats) -> Floats:
    """The smaller of the effective sample sizes for the 5% and 95% quantiles."""
    return _by_parameter("ess", draws, method="tail", prob=_TAILS)


def smoothed_log_weights(log_ratios: Floats) -> tuple[Floats, Floats]:
    """From log importance ratios by row and draw: each row's normalised PSIS log weights, and its Pareto k.

    A row needs 25 draws, and its largest ratios must not all be equal. If the fit to the tail fails, k is
    infinite.
    """
    with np.errstate(all="ignore"):
        if _is_version_0():
            weights, pareto_k = load_arviz().psislw(log_ratios)
        else:  # it takes a log-likelihood, which is minus the log ratio for leaving a unit out
            weights, pareto_k = _array_functions().psislw(-log_ratios, axis=-1)
    return weights, np.where(np.isnan(pareto_k), np.inf, pareto_k)


def _by_parameter(function: str, draws: Floats, **options: Any) -> Floats:
    with np.errstate(invalid="ignore", divide="ignore"):  # a constant has no R-hat
        if _is_version_0():
            dataset = xr.Dataset({"draws": (("parameter", "chain", "draw"), draws)})
            return np.asarray(getattr(load_arviz(), function)(dataset, **options)["draws"], dtype=float)
        return np.asarray(getattr(_array_functions(), function)(draws, **options), dtype=float)


@cache
def _is_version_0() -> bool:
    return metadata.version("arviz").startswith("0.")


def _array_functions() -> Any:
    """ArviZ 1's interface for arrays, which loads in half the time of the whole package."""
    return import_module("arviz_stats.base").array_stats
