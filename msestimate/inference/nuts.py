"""The PyMC model of a posterior, and nutpie's NUTS on it.

The priors are part of the `Density`, not nodes of the graph. The search for the mode needs them before any
graph exists, and a graph of one operation compiles in seconds for a model of any size.
"""

from typing import Any

import numpy as np
import nutpie
import pymc as pm
import xarray as xr

from msestimate.arrays import Floats
from msestimate.errors import ModelError
from msestimate.inference.density import Density
from msestimate.inference.loglik_op import Loglik
from msestimate.inference.settings import Settings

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


def pymc_model(density: Density) -> Any:
    """Its variable counts from the mode, in such units that chains start between −1 and 1."""
    mode, unit = density.mode, density.start_spreads

    def objective(point: Floats) -> tuple[float, Floats]:
        with np.errstate(over="ignore", invalid="ignore"):  # the sampler rejects a step that overflows
            value, gradient = density(mode + unit * point)
        return value, unit * gradient

    with pm.Model() as model:
        pm.Potential("posterior", Loglik(objective)(pm.Flat("z", shape=len(mode)))[0])
    return model


def run_nuts(density: Density, settings: Settings, *, progress: bool) -> tuple[Floats, xr.Dataset]:
    """The density's vector by chain and draw, and the sampler's statistics."""
    model = pymc_model(density)  # named, since the compiled code refers to it only weakly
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
    return density.mode + density.start_spreads * trace["posterior"]["z"].to_numpy(), xr.Dataset(statistics)
