"""The rates of the half steps of `stepping`, for many columns at once and in one pass through memory."""

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.compiler.simd import LANES
from msestimate.markov.compiler.simd_arrays import if_above, load_first, store_first
from msestimate.markov.uniformization.magnus import FAR, NEAR


def scaled_halves(at_nodes: Floats, scales: Floats) -> Floats:
    """By half step, transition and column: the rates times each half's entry of `scales`."""
    at_nodes = np.require(at_nodes, float, ["C", "W"])
    rates = np.empty_like(at_nodes)
    _blend(at_nodes, np.array(scales, dtype=float), NEAR, FAR, rates)
    return rates


@kernel
def _blend(at_nodes: Floats, scales: Floats, near: float, far: float, rates: Floats) -> None:
    size = at_nodes.shape[1] * at_nodes.shape[2]
    for half in range(0, len(at_nodes), 2):
        for offset in range(0, size, LANES):
            at, used = half * size + offset, size - offset
            early, late = load_first(at_nodes, at, used), load_first(at_nodes, at + size, used)
            both, first = early + late, near * early + far * late
            # A rate that grows 14-fold between the nodes would turn negative; clipping keeps its integral.
            first = if_above(first, both, both, if_above(0.0, first, 0.0, first))
            store_first(rates, at, used, first * scales[half])
            store_first(rates, at + size, used, (both - first) * scales[half + 1])
