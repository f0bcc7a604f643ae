"""Every call into ArviZ, which must work under both 0.23 and 1."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from msestimate.arrays import Floats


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


def diagnostics(draws: Floats) -> dict[str, Floats]:
    """Rank-normalised split R-hat, and bulk and tail ESS, of draws by chain, draw and parameter."""
    az = load_arviz()

    def split_in_two() -> Floats:
        half = draws.shape[1] // 2
        return np.concatenate([draws[:, :half], draws[:, half : 2 * half]])

    def dataset(values: Floats) -> xr.Dataset:
        return xr.Dataset({"x": (("chain", "draw", "parameter"), values)})

    given = dataset(draws)
    with np.errstate(invalid="ignore", divide="ignore"):  # a chain that never moved gives NaN, which fails
        return {
            "r_hat": az.rhat(given if len(draws) > 1 else dataset(split_in_two()))["x"].to_numpy(),
            "ess_bulk": az.ess(given, method="bulk")["x"].to_numpy(),
            "ess_tail": az.ess(given, method="tail", prob=(0.05, 0.95))["x"].to_numpy(),
        }
