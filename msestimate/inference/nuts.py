"""The PyMC model of a panel, and nutpie's NUTS on it.

The sampler moves in coordinates z in which the posterior is roughly round: the prior's standard coordinates,
turned to the axes of the curvature at the mode and scaled by it. That changes neither prior nor posterior.
Everything but the number of coefficients enters as data, so one compiled graph serves many fits.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr

from msestimate.arrays import Floats
from msestimate.errors import ModelError
from msestimate.inference.panel_op import PanelLoglik
from msestimate.inference.settings import Settings
from msestimate.markov.layout import Layout
from msestimate.models.likelihood import LARGEST_LOG_RATE, Likelihood
from msestimate.models.priors import Prior

_START_SPREAD = (
    2.0  # chains start up to this many standard deviations from the mode, so R-hat means something
)
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "depth": "tree_depth",
    "maxdepth_reached": "reached_max_treedepth",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}  # from nutpie's names to ArviZ's


@dataclass(frozen=True)
class Frame:
    """coefficients = origin + axes · z, with the normal prior that this gives z."""

    origin: Floats
    axes: Floats
    prior_mean: Floats
    prior_sd: Floats

    @classmethod
    def at(cls, prior: Prior, mode: Floats, information: Floats, directions: Floats) -> "Frame":
        """`information` and `directions` are the likelihood's curvature at the posterior's mode."""
        unit = _START_SPREAD / np.sqrt(1 + np.maximum(information, 0))
        return cls(
            prior.coefficients(mode), prior.scale @ directions * unit, -(mode @ directions) / unit, 1 / unit
        )


def panel_model(data: dict[str, Any]) -> Any:
    """The PyMC model, for the arrays of `model_data`."""
    given = {name: pytensor.shared(value, name=name) for name, value in data.items()}
    n = len(data["prior_mean"])
    with pm.Model() as model:
        z = pm.Normal("z", given["prior_mean"], given["prior_sd"], shape=n, initval=np.zeros(n))
        table = given["table_origin"] + (given["table_axes"] * z).sum(axis=2)
        rates = pt.exp(pt.minimum(given["matrix"] @ table, LARGEST_LOG_RATE))
        pm.Potential("panel", PanelLoglik()(rates, *(given[name] for name in Layout._fields))[0])
    return model


def model_data(likelihood: Likelihood, frame: Frame) -> dict[str, Any]:
    arrays = {
        "prior_mean": frame.prior_mean,
        "prior_sd": frame.prior_sd,
        "table_origin": likelihood.design.table(frame.origin),
        "table_axes": likelihood.design.table(frame.axes.T),
        "matrix": likelihood.mesh.matrix,
        **likelihood.mesh.layout._asdict(),
    }
    return {name: np.ascontiguousarray(array) for name, array in arrays.items()}


@lru_cache(maxsize=16)
def _compiled(n: int, kinds: tuple[tuple[str, int, str], ...]) -> Any:
    """Compiled on placeholders, so that the cache holds nobody's records."""
    placeholders = {name: np.ones((n,) * dimensions, dtype=dtype) for name, dimensions, dtype in kinds}
    return nutpie.compile_pymc_model(panel_model(placeholders))


def run_nuts(
    likelihood: Likelihood, frame: Frame, settings: Settings, *, progress: bool
) -> tuple[Floats, xr.Dataset]:
    """Coefficients by chain, draw and parameter, and the sampler's statistics."""
    data = model_data(likelihood, frame)
    kinds = tuple((name, array.ndim, array.dtype.name) for name, array in data.items())
    sampler = nutpie.sample(
        _compiled(len(frame.origin), kinds).with_data(**data),
        draws=settings.draws,
        tune=settings.tune,
        chains=settings.chains,
        seed=settings.seed,
        target_accept=settings.target_accept,
        save_warmup=False,
        progress_bar=progress,
        blocking=False,  # a blocking run would answer an interrupt with a partial trace, as if it were whole
    )
    try:
        trace = sampler.wait()
    except RuntimeError as error:
        raise ModelError(
            f"The sampler failed: {error}. Check the model with `fit`, and simplify it."
        ) from error
    except BaseException:
        sampler.cancel()
        raise
    found = trace["sample_stats"]
    statistics = {ours: (("chain", "draw"), found[theirs].to_numpy()) for theirs, ours in _STATISTICS.items()}
    return frame.origin + trace["posterior"]["z"].to_numpy() @ frame.axes.T, xr.Dataset(statistics)
