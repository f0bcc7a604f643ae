"""Smoothly changing rates as piecewise-constant ones, to fourth order.

A step of length h is replaced by two halves with constant rates. With the true rates q₁ and q₂ at the
step's two Gauss–Legendre nodes, the first half has NEAR·q₁ + FAR·q₂ and the second FAR·q₁ + NEAR·q₂.
This is the commutator-free Magnus method of Blanes and Moan (2006). Its error over a fixed time falls
as h⁴, and the result is still a Markov process, so every later calculation can be exact for it.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, expand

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
