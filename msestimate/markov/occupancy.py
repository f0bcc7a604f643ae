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
    rates = np.multiply(rates, spans, order="C")
    _march(origin, destination, rates, decay, start, False, False, ends, means)
    with np.errstate(over="ignore"):
        means *= spans
    return ends, means


def march_back(
    origin: Ints, destination: Ints, entries: Floats, decay: Floats, end: Floats, *, afresh: bool = False
) -> Floats:
    """The solution of −dy/dt = (Q − δI)y at the start of each piece, by piece, state and column.

    Pieces have length 1. `entries` is by piece, entry and column, `decay` by piece and layer, and `end` by
    state and column. With `afresh`, every piece is marched from `end`, instead of only the last.
    """
    pieces, _, columns = entries.shape
    starts, end = np.empty((pieces, len(end), columns)), np.array(end, dtype=float, order="C")
    decay = np.repeat(decay[..., None], columns, axis=2)
    _march(origin, destination, np.ascontiguousarray(entries), decay, end, True, afresh, starts, starts[:0])
    return starts


@kernel
def _march(
    origin: Ints,
    destination: Ints,
    rates: Floats,
    decay: Floats,
    start: Floats,
    backward: bool,
    afresh: bool,
    ends: Floats,
    means: Floats,
) -> None:
    """Pieces of length 1: the rates and forces have been multiplied by the true lengths."""
    size, columns = start.shape
    states = size // decay.shape[1]
    entries, losses = np.zeros((len(origin), _LANES)), np.zeros((size, _LANES))
    vector, mean, work = np.zeros((size, _LANES)), np.zeros((size, _LANES)), np.zeros((5, size, _LANES))
    shift, gentle = np.zeros(_LANES), np.zeros(_LANES)
    sources, targets = (destination, origin) if backward else (origin, destination)
    layer, wanted = np.arange(size) // states, mean[: size if len(means) else 0]
    # Squaring costs the cube of the size, so a large sparse system is better off repeating the series.
    reach = STIFF * max(1, size**3 // (16 * (len(origin) + 3 * size)))
    for first in range(0, columns, _LANES):
        used = min(_LANES, columns - first)
        work[:] = 0.0
        for count in range(len(rates)):
            piece = len(rates) - 1 - count if backward else count
            for i in range(size):
                for lane in range(used):
                    losses[i, lane], mean[i, lane] = decay[piece, layer[i], first + lane], 0.0
                if afresh or count == 0:
                    for lane in range(used):
                        vector[i, lane] = start[i, first + lane]
            for e in range(len(origin)):
                leaves, lost = 1.0 if layer[origin[e]] == layer[destination[e]] else 0.0, losses[origin[e]]
                for lane in range(used):
                    entries[e, lane] = rates[piece, e, first + lane]
                    lost[lane] += leaves * entries[e, lane]
            longest = 0.0
            for lane in range(used):
                loss, growth = 0.0, 0.0
                for i in range(size):
                    loss = max(loss, losses[i, lane])
                for k in range(decay.shape[1]):
                    growth = max(growth, -decay[piece, k, first + lane])
                gentle[lane] = 1.0 if loss + growth <= reach else 0.0
                shift[lane] = loss * gentle[lane]
                longest = max(longest, (loss + growth) * gentle[lane])
            repeats = max(1, math.ceil(longest / STIFF))
            if repeats > 1:
                _divide(entries, gentle, repeats)
                _divide(losses, gentle, repeats)
                shift /= repeats
            terms = series_length(longest / repeats) + (decay.shape[1] if backward else _SPARE_TERMS)
            for _ in range(repeats):
                _series(sources, targets, entries, losses, shift, gentle, terms, used, vector, wanted, work)
            if repeats > 1:
                _divide(mean, gentle, repeats)
            for lane in range(used):
                if gentle[lane] == 0.0:
                    power = _stiff(origin, destination, entries, losses, decay[piece, :, first + lane], lane)
                    _apply(power, backward, lane, vector, mean)
            for i in range(size):
                for lane in range(used):
                    ends[piece, i, first + lane] = vector[i, lane]
                if len(means):
                    for lane in range(used):
                        means[piece, i, first + lane] = mean[i, lane]


@helper
def _divide(table: Floats, chosen: Floats, divisor: int) -> None:
    for i in range(len(table)):
        for lane in range(_LANES):
            table[i, lane] /= divisor if chosen[lane] > 0.0 else 1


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
    """Advance the gentle lanes of `vector`, and add to `mean` unless it is empty. Others stand still."""
    term, following, stays, shifts = work[0], work[1], work[3], work[4]
    for lane in range(used):
        scale = math.exp(-shift[lane])
        for i in range(len(vector)):
            vector[i, lane] *= scale
            term[i, lane] = vector[i, lane] if gentle[lane] > 0.0 else 0.0
            stays[i, lane], shifts[i, lane] = shift[lane] - losses[i, lane], shift[lane]
    # One long loop over all states and lanes is much quicker than a short one for each state.
    flat, total, integral = work.reshape(len(work), -1), vector.reshape(-1), mean.reshape(-1)
    latest_terms, followings, areas, staying, shifting = flat[0], flat[1], flat[2], flat[3], flat[4]
    for at in range(len(total)):
        followings[at], areas[at] = staying[at] * latest_terms[at], 0.0
    for k in range(1, terms + 1):
        inverse = 1.0 / k
        for at in range(len(integral)):
            areas[at] = (shifting[at] * areas[at] + latest_terms[at]) * inverse
            integral[at] += areas[at]
        for e in range(len(origin)):
            source, target = np.uint64(origin[e]), np.uint64(destination[e])
            for lane in range(used):
                following[target, lane] += entries[e, lane] * term[source, lane]
        for at in range(len(total)):
            latest = followings[at] * inverse
            latest_terms[at], followings[at] = latest, staying[at] * latest
            total[at] += latest


@helper
def _stiff(
    origin: Ints, destination: Ints, entries: Floats, losses: Floats, decay: Floats, lane: int
) -> Floats:
    """One lane's [exp(A), ∫exp(At)], side by side, by scaling and squaring."""
    size, step = len(losses), 1.0
    states = size // len(decay)
    for i in range(size):
        while (abs(losses[i, lane]) + abs(decay[i // states])) * step > 0.125:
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
            scale = math.exp(-decay[i // states] * step) / total if total > 0.0 else 0.0
            for j in range(size):
                power[i, j] = spare[i, j] * (scale if low <= j < low + states else 1.0)
                power[i, size + j] += spare[i, size + j]
    return power


@helper
def _apply(power: Floats, backward: bool, lane: int, vector: Floats, mean: Floats) -> None:
    """Advance one lane by the matrices from `_stiff`."""
    size = len(vector)
    result = np.zeros((2, size))
    for j in range(size):
        for i in range(size):
            result[0, j] += vector[i, lane] * (power[j, i] if backward else power[i, j])
            result[1, j] += vector[i, lane] * power[i, size + j]
    for j in range(size):
        vector[j, lane], mean[j, lane] = result[0, j], result[1, j]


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
