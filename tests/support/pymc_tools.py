"""PyMC and ArviZ as the tests import them, and a model's log densities at given values."""

from msestimate.inference.bayes.arviz_versions import load_arviz

az = load_arviz()

import pymc as pm  # noqa: E402
from pymc.model.transform.conditioning import remove_value_transforms  # noqa: E402

from msestimate.inference.bayes.graph.held_arrays import HeldArrays, RefillableModel  # noqa: E402
from msestimate.inference.bayes.graph.observed import observe  # noqa: E402
from msestimate.inference.bayes.graph.samplers import Sampler  # noqa: E402


def evaluated(model, values):
    """By variable, its log density where the free ones have these values. No Jacobian is in it."""
    plain = remove_value_transforms(model)
    terms = plain.compile_fn(plain.logp(plain.basic_RVs, sum=False), mode="FAST_COMPILE")(values)
    return {variable.name: each for variable, each in zip(plain.basic_RVs, terms, strict=True)}


__all__ = ["HeldArrays", "RefillableModel", "Sampler", "az", "evaluated", "observe", "pm"]
