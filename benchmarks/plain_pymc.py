"""cav's constant-rate model as one would write it in plain PyMC, with `expm`, and as quick as that gets.

Intervals of one length share a matrix exponential, and identical intervals count once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

DEAD = 3  # counting from zero


def plain_model(visits: pd.DataFrame, transitions: Sequence[str], prior_sd: float) -> Any:
    earlier = visits.groupby("PTNUM")[["state", "years"]].shift()
    intervals = pd.DataFrame(
        {"a": earlier.state - 1, "b": visits.state - 1, "t": visits.years - earlier.years}
    )
    kinds = intervals.dropna().value_counts().reset_index()
    lengths, length = np.unique(kinds.t, return_inverse=True)
    before, after = kinds.a.to_numpy(int), kinds.b.to_numpy(int)
    origin, destination = np.array([name.split(" -> ") for name in transitions], dtype=int).T - 1
    with pm.Model() as model:
        logs = pm.Normal("logs", 0.0, prior_sd, shape=len(transitions))
        rates = pt.zeros((DEAD + 1, DEAD + 1))[origin, destination].set(pt.exp(logs))
        generator = (rates - pt.diag(rates.sum(axis=1)))[:DEAD, :DEAD]  # death is never a snapshot
        rows = pt.linalg.expm(lengths[:, None, None] * generator)[length, before]
        ends = pt.concatenate([pt.eye(DEAD), rates[None, :DEAD, DEAD]])[after]
        pm.Potential("panel", kinds["count"].to_numpy() @ pt.log((rows * ends).sum(axis=1)))
    return model


def log_density(model: Any) -> Callable[[Any], Any]:
    """What PyMC's own NUTS calls, from a vector to the value and the gradient. It compiles on first use."""
    function = model.logp_dlogp_function(ravel_inputs=True, mode="NUMBA")._pytensor_function
    function.trust_input = True
    return function
