"""The PyMC model of a panel, and nutpie's NUTS on it.

The sampler moves in coordinates z in which the posterior is roughly round: the prior's standard coordinates,
turned to the axes of the curvature at the mode and scaled by it. That changes neither prior nor posterior.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from msestimate.arrays import Floats
from msestimate.errors import ModelError
from msestimate.inference.loglik_op import Loglik
from msestimate.inference.optimiser import standardised
from msestimate.inference.settings import Settings
from msestimate.models.likelihood import Likelihood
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


def pymc_model(likelihood: Likelihood, frame: Frame) -> Any:
    n = len(frame.origin)
    objective = standardised(likelihood, Prior(frame.origin, frame.axes))
    with pm.Model() as model:
        z = pm.Normal("z", frame.prior_mean, frame.prior_sd, shape=n, initval=np.zeros(n))
        pm.Potential("panel", Loglik(objective)(z)[0])
    return model


def run_nuts(
    likelihood: Likelihood, frame: Frame, settings: Settings, *, progress: bool
) -> tuple[Floats, xr.Dataset]:
    """Coefficients by chain, draw and parameter, and the sampler's statistics."""
    model = pymc_model(likelihood, frame)  # named, since the compiled code refers to it only weakly
    sampler = nutpie.sample(
        nutpie.compile_pymc_model(model),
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
