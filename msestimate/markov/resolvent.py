"""Discounted years in each state from now on, when the rates never change again.

They are x(δI − Q)⁻¹. States are eliminated one at a time, and each pivot is rebuilt as the sum of what
leaves its state (Grassmann, Taksar and Heyman, 1985). With δ ≥ 0 nothing is subtracted, so rates of very
different sizes keep their accuracy, and a set of states that is never left has a pivot of exactly zero.
"""

import numpy as np

from msestimate.arrays import Floats
from msestimate.markov.graph import Graph, closure

# With δ < 0, a pivot this small beside δ is the rounding error of one that is zero.
_CRITICAL = 1e-10


def years_for_ever(graph: Graph, rates: Floats, force: float, start: Floats) -> Floats:
    """By state and column, from rates by transition and column. Infinite where the integral diverges."""
    n = len(graph.states)
    moves = graph.matrix(rates.T)
    reachable = closure(moves > 0)
    mass, lost = start.T.copy(), np.full((len(moves), n), force)
    stay, endless = np.zeros_like(lost), np.zeros(lost.shape, dtype=bool)
    with np.errstate(over="ignore", invalid="ignore"):
        for k in range(n):
            onward, inward = moves[:, k, k + 1 :], moves[:, k + 1 :, k]
            pivot = lost[:, k] + onward.sum(axis=1)
            endless[:, k] = pivot <= max(-force * _CRITICAL, np.finfo(float).tiny)
            np.divide(1.0, pivot, out=stay[:, k], where=~endless[:, k])
            shares = onward * stay[:, k, None]
            moves[:, k + 1 :, k + 1 :] += inward[:, :, None] * shares[:, None, :]
            lost[:, k + 1 :] += inward * np.where(endless[:, k], 1.0, lost[:, k] * stay[:, k])[:, None]
            mass[:, k + 1 :] += product(mass[:, k, None], shares)
        for k in reversed(range(n)):
            returning = product(mass[:, k + 1 :], moves[:, k + 1 :, k]).sum(axis=1)
            mass[:, k] = product(mass[:, k] + returning, stay[:, k])
    entered = ((start.T != 0)[:, :, None] & reachable).any(axis=1)
    diverges = ((entered & endless)[:, :, None] & reachable).any(axis=1)
    return np.where(diverges, np.inf, mass).T


def product(left: Floats, right: Floats) -> Floats:
    """A product in which zero times infinity is zero: nothing a year, for ever, comes to nothing."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where((left == 0) | (right == 0), 0.0, left * right)
