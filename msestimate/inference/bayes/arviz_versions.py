"""Every call into ArviZ, which must work under both 0.23 and 1."""

import warnings
from collections.abc import Mapping
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr

from msestimate.core.arrays import Floats


def load_arviz() -> Any:
    """Import ArviZ without 0.23's daily announcement of version 1, which this module already serves."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing a major refactor", FutureWarning)
        import arviz

    return arviz


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """ArviZ's own container: `InferenceData` before version 1, and then `xarray.DataTree`."""
    az = load_arviz()
    if az.__version__.startswith("0."):
        return az.InferenceData(**groups)
    return xr.DataTree.from_dict(dict(groups))


def smoothed_log_weights(log_likelihood: Floats) -> tuple[Floats, Floats]:
    """From terms by unit and draw: the normalised PSIS weights that leave each unit out, and its Pareto k."""
    az = load_arviz()
    with np.errstate(all="ignore"):  # a fit to the tail that fails gives a k that is not finite
        if az.__version__.startswith("0."):
            weights, pareto_k = az.psislw(-log_likelihood)
        else:  # this one changes the sign itself
            weights, pareto_k = import_module("arviz_stats.base").array_stats.psislw(log_likelihood, axis=-1)
    return weights, pareto_k
