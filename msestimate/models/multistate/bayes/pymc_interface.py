"""The way out to a PyMC model that the user samples, and the way back from its trace."""

from collections.abc import Mapping
from typing import Any

from msestimate.core.errors import ModelError, quoted
from msestimate.inference.refitting import made_from
from msestimate.inference.settings import Settings
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.models.multistate.bayes import sampling
from msestimate.models.multistate.bayes.estimation_setup import prepare
from msestimate.models.multistate.bayes.posterior import Posterior
from msestimate.models.multistate.pymc_model.layout import DIMS, GIVEN
from msestimate.models.multistate.specification import Specification
from msestimate.observations.data_type import Data

_EXAMPLE = "{'well -> ill: age': slope}, or {(label, label, ...): vector}"


def to_pymc(model: Specification, data: Data, family: str, given: Mapping[Any, Any] | None) -> Any:
    """See `MultiState.to_pymc`."""
    if given is not None and not (isinstance(given, Mapping) and given):
        raise ModelError(f"`given` must be a dict of your own PyMC variables, such as {_EXAMPLE}.")
    labels = [label for key in given or () for label in _labels_of(key)]
    with one_blas_thread():
        likelihood, prior, _ = prepare(model, data, family, labels)
        density = sampling.density_of(likelihood, prior, data)
    import pymc as pm

    target = pm.Model(model=None) if given is None else pm.Model.get_context(error_if_none=False)
    if target is None:
        raise ModelError("`given` holds variables of your own model, so call `to_pymc` inside its `with`.")
    with target:
        density.add_to_model(None if given is None else _joined(given))
    return target


def from_idata(model: Specification, idata: Any, data: Data, family: str) -> Posterior:
    """See `MultiState.from_idata`."""
    coords = getattr(getattr(idata, "posterior", None), "coords", {})
    given = coords[DIMS[GIVEN]].to_numpy().tolist() if DIMS[GIVEN] in coords else []
    with one_blas_thread():
        likelihood, prior, family = prepare(model, data, family, given)
        density = sampling.density_of(likelihood, prior, data)
        from msestimate.inference.bayes.graph.foreign_trace import read_trace

        run = read_trace(idata, density.model)
        outcome = sampling.judged(density, run, Settings.of(0, run.shape[1], None, run.shape[0], None))
        fit = sampling.posterior_of(Posterior, model, density, outcome, family)
    fit._can_refit = False  # nothing here knows how the trace was made, or what the user added to the model
    return made_from(fit, data)


def _labels_of(key: Any) -> list[str]:
    labels = list(key) if isinstance(key, tuple) else [key]
    if not labels or not all(isinstance(label, str) for label in labels):
        raise ModelError(f"A key of `given` is a coefficient's label or a tuple of them, as in {_EXAMPLE}.")
    return labels


def _joined(given: Mapping[Any, Any]) -> Any:
    import pytensor.tensor as pt

    vectors = []
    for key, value in given.items():
        labels, vector = _labels_of(key), pt.atleast_1d(pt.as_tensor(value).astype("float64"))
        if vector.ndim > 1 or vector.shape[0].eval(mode="FAST_COMPILE") != len(labels):
            raise ModelError(
                f"`given` needs one number for each of {quoted(labels)}, but its variable has another shape."
            )
        vectors.append(pt.specify_shape(vector, len(labels)))
    return pt.concatenate(vectors)
