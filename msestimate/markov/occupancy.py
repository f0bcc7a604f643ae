"""Where a process is, and the discounted years it spends there, over pieces with constant rates.

On a piece the discounted probabilities obey dx/dt = x(Q − δI). Uniformization gives x at the end of the
piece and its integral in one series, for many sets of rates side by side.

A system may hold several layers, each a copy of the states with its own force δ. An entry within a layer
is a rate, and leaves its origin. An entry between layers only feeds its destination. That is the form
of the equations for the moments of a present value (Norberg, 1995).
"""

import math

import numpy as np

from msestimate.arrays import Floats, Ints
from msestimate.markov.exponential import STIFF, series_length
from msestimate.markov.jit import helper, kernel

_LANES = 32
_SPARE_TERMS = 5  # an integral, a second layer and a distant state each start late in the series


def march(
    origin: Ints, destination: Ints, rates: Floats, forces: Floats, lengths: Floats, start: Floats
) -> tuple[Floats, Floats]:
    """The vector at the end of each piece, and its integral over the piece, by piece, state and column.

    `rates` is by piece, entry and column, `forces` by piece, layer and column, `lengths` by piece and
    column, and `start` by state and column. In `forces` and `lengths` one column may stand for all.
    """
    pieces, _, columns = rates.shape
    spans = lengths[:, None, :]
    decay = np.broadcast_to(forces * spans, (pieces, forces.shape[1], columns))
    ends, means = np.empty((2, pieces, len(start), columns))
    decay, start = (np.array(array, dtype=float, order="C") for array in (decay, start))
    _march(origin, destination, np.multiply(rates, spans, order="C"), decay, start, ends, means)
    with np.errstate(over="ignore"):
        means *= spans
    return ends, means


@kernel
def _march(
    origin: Ints, destination: Ints, rates: Floats, decay: Floats, start: Floats, ends: Floats, means: Floats
) -> None:
    """Pieces of length 1: the rates and forces have been multiplied by the true lengths."""
    size, columns = start.shape
    states = size // decay.shape[1]
    entries, losses = np.zeros((len(origin), _LANES)), np.zeros((size, _LANES))
    vector, mean, work = np.zeros((size, _LANES)), np.zeros((size, _LANES)), np.zeros((3, size, _LANES))
    shift, gentle = np.zeros(_LANES), np.zeros(_LANES)
    for first in range(0, columns, _LANES):
        used = min(_LANES, columns - first)
        for i in range(size):
            for lane in range(used):
                vector[i, lane] = start[i, first + lane]
        for piece in range(len(rates)):
            for i in range(size):
                for lane in range(used):
                    losses[i, lane] = decay[piece, i // states, first + lane]
            for e in range(len(origin)):
                leaves = 1.0 if origin[e] // states == destination[e] // states else 0.0
                for lane in range(used):
                    entries[e, lane] = rates[piece, e, first + lane]
                    losses[origin[e], lane] += leaves * entries[e, lane]
            longest = 0.0
            for lane in range(used):
                loss, growth = 0.0, 0.0
                for i in range(size):
                    loss = max(loss, losses[i, lane])
                    growth = max(growth, -decay[piece, i // states, first + lane])
                gentle[lane] = 1.0 if loss + growth <= STIFF else 0.0
                shift[lane] = loss * gentle[lane]
                longest = max(longest, (loss + growth) * gentle[lane])
            terms = series_length(longest) + _SPARE_TERMS
            _series(origin, destination, entries, losses, shift, gentle, terms, used, vector, mean, work)
            for lane in range(used):
                if gentle[lane] == 0.0:
                    _stiff(origin, destination, entries, losses, decay[piece], first, lane, vector, mean)
            for i in range(size):
                for lane in range(used):
                    ends[piece, i, first + lane] = vector[i, lane]
                    means[piece, i, first + lane] = mean[i, lane]


@helper
def _series(
    origin: Ints,
    destination: Ints,
    entries: Floats,
    losses: Floats,
    shift: Floats,
    gentle: Floats,
    terms: int,
    used: int,
    vector: Floats,
    mean: Floats,
    work: Floats,
) -> None:
    """Advance the gentle lanes of `vector`, and set their `mean`. The other lanes stand still."""
    size, term, following, area = len(vector), work[0], work[1], work[2]
    for lane in range(used):
        scale = math.exp(-shift[lane])
        for i in range(size):
            vector[i, lane] *= scale
            term[i, lane], area[i, lane], mean[i, lane] = vector[i, lane], 0.0, 0.0
    for k in range(1, terms + 1):
        inverse = 1.0 / k
        for i in range(size):
            for lane in range(used):
                following[i, lane] = (shift[lane] - losses[i, lane]) * term[i, lane]
                area[i, lane] = (shift[lane] * area[i, lane] + term[i, lane]) * inverse
        for e in range(len(origin)):
            source, target = term[origin[e]], following[destination[e]]
            for lane in range(used):
                target[lane] += entries[e, lane] * source[lane]
        for i in range(size):
            for lane in range(used):
                term[i, lane] = following[i, lane] * inverse if gentle[lane] > 0.0 else 0.0
                vector[i, lane] += term[i, lane]
                mean[i, lane] += area[i, lane]


@helper
def _stiff(
    origin: Ints,
    destination: Ints,
    entries: Floats,
    losses: Floats,
    decay: Floats,
    first: int,
    lane: int,
    vector: Floats,
    mean: Floats,
) -> None:
    """Advance one lane by scaling and squaring [exp(At), ∫exp(At)], held side by side."""
    size, step = len(vector), 1.0
    states = size // len(decay)
    for i in range(size):
        while (abs(losses[i, lane]) + abs(decay[i // states, first + lane])) * step > 0.125:
            step /= 2
    generator, power, spare = np.zeros((size, size)), np.zeros((size, 2 * size)), np.zeros((size, 2 * size))
    for e in range(len(origin)):
        generator[origin[e], destination[e]] += entries[e, lane] * step
    for i in range(size):
        generator[i, i] -= losses[i, lane] * step
    for k in range(15, 0, -1):
        _multiply(generator, power, spare)
        for i in range(size):
            for j in range(2 * size):
                power[i, j] = spare[i, j] / k
            power[i, i] += 1.0
            power[i, size + i] += step / k
    while 0.0 < step < 1.0:
        step *= 2
        _multiply(power, power, spare)
        for i in range(size):
            # A layer's rows have a known sum. Restoring it stops rounding errors from doubling with each
            # squaring, which would wipe out a rate of 0.1 beside one of 1e20.
            low, total = i // states * states, 0.0
            for j in range(low, low + states):
                total += spare[i, j]
            scale = math.exp(-decay[i // states, first + lane] * step) / total if total > 0.0 else 0.0
            for j in range(size):
                power[i, j] = spare[i, j] * (scale if low <= j < low + states else 1.0)
                power[i, size + j] += spare[i, size + j]
    for j in range(2 * size):
        spare[0, j] = 0.0
        for i in range(size):
            spare[0, j] += vector[i, lane] * power[i, j]
    for j in range(size):
        vector[j, lane], mean[j, lane] = spare[0, j], spare[0, size + j]


@helper
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    """Set `out` to the leading square of `left` times `right`."""
    size, width = right.shape
    for i in range(size):
        for j in range(width):
            out[i, j] = 0.0
        for k in range(size):
            entry = left[i, k]
            if entry != 0.0:
                for j in range(width):
                    out[i, j] += entry * right[k, j]
