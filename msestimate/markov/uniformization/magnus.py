"""The Magnus method: smoothly changing rates as piecewise-constant ones, to fourth order.

A step of length h is replaced by two halves with constant rates. With the true rates q₁ and q₂ at the
step's two Gauss–Legendre nodes, the first half has NEAR·q₁ + FAR·q₂ and the second FAR·q₁ + NEAR·q₂.
This is the commutator-free Magnus method of Blanes and Moan (2006). Its error over a fixed time falls
as h⁴, and the result is still a Markov process, so every later calculation can be exact for it.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, expand
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.compiler.simd import LANES
from msestimate.markov.compiler.simd_arrays import if_above, load_first, store_first

NODES = 0.5 + np.array([-1.0, 1.0]) * math.sqrt(3) / 6
NEAR = 0.5 + math.sqrt(3) / 3
FAR = 1 - NEAR


def subdivide(times: Floats, parts: Floats) -> Floats:
    """Increasing times, with the gap after time i cut into `parts[i]` equal steps."""
    gap, position = expand(parts.astype(np.int64))
    return np.append(times[gap] + np.diff(times)[gap] * position / parts[gap], times[-1])


def nodes(times: Floats) -> Floats:
    """The two nodes of each step between increasing times, in order."""
    return (times[:-1, None] + np.diff(times)[:, None] * NODES).ravel()


def signed_halves(at_nodes: Floats) -> Floats:
    """The amounts of each half step, from those at `nodes` along the first axis. They may be negative."""
    early, late = at_nodes[0::2], at_nodes[1::2]
    amounts = np.empty_like(at_nodes)
    amounts[0::2], amounts[1::2] = early + FAR * (late - early), late + FAR * (early - late)
    return amounts


def scaled_halves(at_nodes: Floats, scales: Floats) -> Floats:
    """The rates of each half step times its entry of `scales`, by half step, transition and column.

    Unlike `signed_halves` they are never negative.
    """
    at_nodes = np.require(at_nodes, float, ["C", "W"])
    rates = np.empty_like(at_nodes)
    _blend(at_nodes, np.array(scales, dtype=float), NEAR, FAR, rates)
    return rates


@kernel
def _blend(at_nodes: Floats, scales: Floats, near: float, far: float, rates: Floats) -> None:
    """One pass through memory. The several passes of NumPy would slow a premium by 10% to 25%."""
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
