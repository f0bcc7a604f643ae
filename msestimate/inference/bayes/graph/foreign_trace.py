"""Reading a trace that the user made from one of the package's PyMC models, by any method."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.graph.replace import clone_replace

from msestimate.core.errors import ModelError, quoted
from msestimate.inference.bayes.graph.model_density import INTERPRETED, shape_of
from msestimate.inference.bayes.runs import Run, statistics_of
from msestimate.inference.bayes.trace import USERS_OWN
from msestimate.inference.settings import FEWEST_DRAWS

_REMEDY = "Pass the trace of `to_pymc`, with the model, the data and the options that it was given."
_PROBES = 5


def read_trace(idata: Any, model: pm.Model) -> Run:
    """The trace's variables, with any of the model's deterministics that it lacks.

    Its free variables must have the model's shapes and labels, its data must be the model's, and its
    deterministics must follow from its free variables as they do in the model. Further variables are kept.
    """
    posterior = _posterior_of(idata)
    for variable in model.free_RVs:
        if variable.name not in posterior.data_vars:
            raise ModelError(
                f"The trace has no {variable.name!r}, so it is of another model, or that variable was not "
                f"recorded. It has {quoted(map(str, posterior.data_vars))}. {_REMEDY}"
            )
    for variable in (*model.free_RVs, *model.deterministics):
        if variable.name in posterior.data_vars:
            _check_labels(posterior[variable.name], model)
    for variable in model.free_RVs:
        if not np.isfinite(posterior[variable.name]).all():
            raise ModelError(f"Some draws of {variable.name!r} are not finite. Sample again, to the end.")
    _check_data(idata, model)
    transformed = {value.name for value in model.value_vars} - set(model.named_vars)
    posterior = _with_deterministics(posterior.drop_vars(transformed, errors="ignore"), model)
    for name in set(posterior.data_vars) - set(model.named_vars):
        posterior[name].attrs[USERS_OWN] = 1
    statistics = statistics_of(idata)
    if statistics and any(statistics.sizes[dim] != posterior.sizes[dim] for dim in ("chain", "draw")):
        raise ModelError(
            "The trace's `posterior` and `sample_stats` have different draws, so its divergences cannot be "
            "told. Select from the whole trace, as in idata.sel(draw=slice(100, None))."
        )
    return Run(posterior.drop_vars(["chain", "draw"], errors="ignore"), statistics)


def _posterior_of(idata: Any) -> xr.Dataset:
    group = getattr(idata, "posterior", None)
    if group is None or not {"chain", "draw"} <= set(group.dims):
        raise ModelError(
            "`idata` must be a trace with a `posterior` by chain and draw, as `pm.sample()` returns. For "
            f"ADVI, pass `approximation.sample(2000)`. This is a {type(idata).__name__} without one."
        )
    if group.sizes["draw"] < FEWEST_DRAWS:
        raise ModelError(f"The trace needs at least {FEWEST_DRAWS} draws a chain. Draw more.")
    variables = {name: group[name] for name in group.data_vars if {"chain", "draw"} <= set(group[name].dims)}
    return xr.Dataset(variables).drop_attrs().transpose("chain", "draw", ...).copy(deep=True)


def _check_labels(draws: xr.DataArray, model: pm.Model) -> None:
    name, shape = str(draws.name), shape_of(model, model[str(draws.name)])
    if draws.shape[2:] != shape:
        raise ModelError(
            f"{name!r} has the shape {draws.shape[2:]} in the trace, and {shape} in this model. {_REMEDY}"
        )
    for dim, own in zip(draws.dims[2:], model.named_vars_to_dims.get(name, ()), strict=False):
        for found, expected in zip(draws[dim].to_numpy().tolist(), model.coords[own], strict=True):
            if str(found) != str(expected):
                raise ModelError(
                    f"{name!r} has {found!r} in the trace, where this model has {expected!r}. {_REMEDY}"
                )


def _check_data(idata: Any, model: pm.Model) -> None:
    recorded = getattr(idata, "observed_data", xr.Dataset())
    for variable in model.observed_RVs:
        if variable.name in recorded.data_vars:
            found, own = recorded[variable.name].to_numpy(), model.rvs_to_values[variable].data
            if found.shape != own.shape or not np.allclose(found, own):
                raise ModelError(f"The trace's {variable.name!r} differs from these data. {_REMEDY}")


def _with_deterministics(posterior: xr.Dataset, model: pm.Model) -> xr.Dataset:
    inputs = [variable.type() for variable in model.free_RVs]
    outputs = clone_replace(model.deterministics, dict(zip(model.free_RVs, inputs, strict=True)))
    function = pytensor.function(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")
    free = [posterior[variable.name].to_numpy() for variable in model.free_RVs]
    shape = posterior.sizes["chain"], posterior.sizes["draw"]
    places = list(np.ndindex(shape))
    if all(variable.name in posterior.data_vars for variable in model.deterministics):
        places = places[:: max(1, len(places) // _PROBES)]
    with np.errstate(all="ignore"):
        rows = [function(*(np.asarray(draws[place]) for draws in free)) for place in places]
    for variable, values in zip(model.deterministics, map(np.array, zip(*rows, strict=True)), strict=True):
        name, dims = variable.name, model.named_vars_to_dims.get(variable.name, ())
        if name not in posterior.data_vars:
            coords = {dim: list(model.coords[dim]) for dim in dims}
            by_chain = values.reshape(*shape, *values.shape[1:])
            posterior[name] = xr.DataArray(by_chain, coords=coords, dims=("chain", "draw", *dims))
        elif not np.allclose(posterior[name].to_numpy()[*np.transpose(places)], values, 1e-5, 1e-7):
            raise ModelError(
                f"The trace's {name!r} does not follow from its other variables as it does in this model, so "
                f"it rests on other data or other priors. {_REMEDY}"
            )
    return posterior
