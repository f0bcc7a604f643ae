"""The observed variable, whose log density is the compiled likelihood and whose draws are replicates."""

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Constant

from msestimate.core.errors import ModelError
from msestimate.inference.bayes.graph import likelihood_op
from msestimate.inference.bayes.protocols import Observations

OBSERVED, UNIT = "observed", "unit"
_SEEDS = 2.0**52


def observe(observations: Observations, parameters: Any, name: str = OBSERVED, dim: str = UNIT) -> Any:
    """Add the data to the model in hand, as a variable with an element and a log density for each unit.

    An element only sums up its unit, whose log density is that of its whole record.
    """
    outcomes = np.asarray(observations.outcomes, dtype=float)
    pm.modelcontext(None).add_coord(dim, list(observations.units))
    units, digest = len(outcomes), hash(outcomes.tobytes())

    # PyMC keeps these functions for good, so they must not refer to the data.
    def draw(parameters: Any, token: Any, _: Any) -> Any:
        return likelihood_op.simulated(parameters, token, units, pm.Uniform.dist(0, _SEEDS))

    def log_density(value: Any, parameters: Any, token: Any) -> Any:
        if not isinstance(value, Constant) or hash(np.asarray(value.data, dtype=float).tobytes()) != digest:
            raise ModelError(
                f"{name!r} has a density only at the data that the model was made from. For other data, call "
                "`to_pymc` with them."
            )
        return likelihood_op.pointwise(parameters, token, units)

    return pm.CustomDist(
        name,
        parameters,
        likelihood_op.token_of(observations),
        dist=draw,
        logp=log_density,
        signature="(p),(t)->(n)",
        class_name="Likelihood",
        observed=outcomes,
        dims=dim,
    )
