"""Decoding hidden states: their probabilities by forward–backward smoothing, and Viterbi's likeliest path.

A sequence is a first row and the steps that follow it. A first row has a weight for each state. A step has a
matrix from the state at one row to that at the next, times the probability of what the next row shows.
"""

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, latest


def decode(weights: Floats, opens: Flags) -> tuple[Floats, Ints]:
    """By row: the probability of each state given the whole sequence, and the state on the likeliest path.

    `weights` are by row, earlier state and state. Where a row `opens` a sequence, every earlier state has
    the first weights.
    """
    n, states = weights.shape[:2]
    depth = np.arange(n) - latest(opens)
    layers = np.split(np.argsort(depth, kind="stable"), np.cumsum(np.bincount(depth))[:-1])
    forward, best, backward = np.zeros((n, states)), np.zeros((n, states)), np.ones((n, states))
    backpointers = np.zeros((n, states), dtype=np.int64)
    forward[opens] = best[opens] = _scaled(weights[opens, 0])
    for rows in layers[1:]:
        forward[rows] = _scaled(np.einsum("ri,rij->rj", forward[rows - 1], weights[rows]))
        ways = best[rows - 1, :, None] * weights[rows]
        best[rows], backpointers[rows] = _scaled(ways.max(axis=1)), ways.argmax(axis=1)
    path = best.argmax(axis=1)
    for rows in reversed(layers[1:]):
        backward[rows - 1] = _scaled(np.einsum("rij,rj->ri", weights[rows], backward[rows]))
        path[rows - 1] = backpointers[rows, path[rows]]
    return _scaled(forward * backward), path


def _scaled(vectors: Floats) -> Floats:
    """Rows that add up to one, or NaN where nothing is possible."""
    totals = vectors.sum(axis=1, keepdims=True)
    return np.asarray(vectors / np.where(totals > 0, totals, np.nan))
