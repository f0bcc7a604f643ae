"""Kolmogorov's forward and backward equations with discounting, over pieces of time with constant rates.

On a piece the discounted probabilities obey dx/dt = x(Q − δI). Uniformization gives x at the end of the
piece and its integral, the occupancy times, in one series. Each column is a set of rates, and a SIMD vector
holds several columns.

A system may hold several layers, each a copy of the states with its own force δ. An entry within a layer
is a rate, and leaves its origin. An entry between layers only feeds its destination. That is the form
of the equations for the moments of a present value (Norberg, 1995).
"""

import math
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.markov.compiler.simd import LANES, broadcast, largest
from msestimate.markov.compiler.simd_arrays import (
    exp,
    if_above,
    load,
    load_first,
    scratch,
    store,
    store_first,
)
from msestimate.markov.uniformization.matrix_exponential import STIFF, exponential_and_integral, series_length

_SPARE_TERMS = 5  # an integral, a second layer and a distant state each start late in the series


def march(
    origin: Ints,
    destination: Ints,
    rates: Floats,
    forces: Floats,
    lengths: Floats,
    start: Floats,
    *,
    rows: Ints | None = None,
) -> tuple[Floats, Floats]:
    """The vector at the end of each piece, and its integral over the piece, by piece, state and column.

    `rates` is by piece, row and column, `forces` by piece, layer and column, `lengths` by piece and
    column, and `start` by state and column. In `forces` and `lengths` one column may stand for all.
    `rows` has the row of each entry, if entries share them.
    """
    ends, means = np.empty((2, len(rates), len(start), rates.shape[-1]))
    _solve(origin, destination, rows, rates, forces, lengths, start, False, False, ends, means)
    return ends, means


def march_back(
    origin: Ints,
    destination: Ints,
    entries: Floats,
    decay: Floats,
    end: Floats,
    *,
    rows: Ints | None = None,
    afresh: bool = False,
    out: Floats | None = None,
) -> Floats:
    """The solution of −dy/dt = (Q − δI)y at the start of each piece, by piece, state and column.

    Pieces have length 1. `entries` is by piece, row and column, `decay` by piece and layer, and `end` by
    state and column. With `afresh`, each piece starts from `end`, and not from the result of the next.
    """
    starts = np.empty((len(entries), len(end), entries.shape[-1])) if out is None else out
    lengths = np.ones((len(entries), 1))
    _solve(
        origin, destination, rows, entries, decay[..., None], lengths, end, True, afresh, starts, starts[:0]
    )
    return starts


def _solve(
    origin: Ints,
    destination: Ints,
    rows: Ints | None,
    rates: Floats,
    forces: Floats,
    lengths: Floats,
    start: Floats,
    backward: bool,
    afresh: bool,
    ends: Floats,
    means: Floats,
) -> None:
    """Fill `ends`, and `means` unless it is empty. Columns too stiff for the series are found by squaring."""
    (pieces, size, columns), layers = ends.shape, forces.shape[1]
    rates, states = np.require(rates, float, ["C", "W"]), size // layers
    forces = _filled((pieces, *forces.shape[1:]), forces)
    lengths, start = _filled((pieces, lengths.shape[1]), lengths), _filled((size, columns), start)
    rows = np.arange(len(origin)) if rows is None else rows
    sources, targets = (destination, origin) if backward else (origin, destination)
    leaves = np.where(origin // states == destination // states, origin, -1)
    # `leaves` has the state that each entry leaves, or −1 for an entry between layers.
    links = np.array([origin, destination, rows, leaves], dtype=np.int64)
    # For the series, each state's entries lie together, as offsets into arrays of SIMD vectors.
    order = np.argsort(targets, kind="stable")
    firsts = np.searchsorted(targets[order], np.arange(size + 1)).astype(np.uint64)
    inflows = (LANES * np.array([rows[order], sources[order]])).astype(np.uint64, order="C")
    # Squaring costs the cube of the size, so a large sparse system is better off repeating the series.
    limit = STIFF * max(1, size**3 // (16 * (len(origin) + 3 * size)))
    entries, work, speeds = scratch(rates.shape[1]), scratch(6 * size), np.empty(columns)
    series: tuple[Any, ...] = firsts, inflows, entries, work, layers if backward else _SPARE_TERMS
    problem = links, rates, forces, lengths
    piece, step = (pieces - 1, -1) if backward else (0, 1)
    while 0 <= piece < pieces:
        piece = _march(*problem, start, ends, means, speeds, limit, piece, step, afresh, *series)
        if 0 <= piece < pieces:
            before = start if afresh or not 0 <= piece - step < pieces else ends[piece - step]
            _square(*problem, before, ends, means, np.flatnonzero(speeds > limit), piece, backward)
        piece += step


def _filled(shape: tuple[int, ...], values: Floats) -> Floats:
    """A plain copy, so that the kernels are compiled for one kind of array."""
    array = np.empty(shape)
    array[...] = values
    return array


@kernel
def _march(
    links: Ints,
    rates: Floats,
    forces: Floats,
    lengths: Floats,
    start: Floats,
    ends: Floats,
    means: Floats,
    speeds: Floats,
    limit: float,
    piece: int,
    step: int,
    afresh: bool,
    firsts: Ints,
    inflows: Ints,
    entries: Floats,
    work: Floats,
    spare_terms: int,
) -> int:
    """March on from `piece`. Stop after one in which some `speeds` exceed `limit`, and return its index.

    A column's speed is its largest exit rate, with the force of interest, times the length of the piece.
    """
    pieces, size, columns = ends.shape
    rows, layers, block = rates.shape[1], forces.shape[1], size * LANES
    vector, mean, losses, states = 0, block, 2 * block, size // layers
    while 0 <= piece < pieces:
        fastest, from_start = 0.0, afresh or not 0 <= piece - step < pieces
        for first in range(0, columns, LANES):
            used = columns - first
            span, loss, growth = _row(lengths, piece, first, used), broadcast(0.0), broadcast(0.0)
            for layer in range(layers):
                decay = _row(forces, piece * layers + layer, first, used) * span
                growth = if_above(0.0 - decay, growth, 0.0 - decay, growth)
                for i in range(layer * states, (layer + 1) * states):
                    store(work, losses + i * LANES, decay)
            for row in range(rows):
                store(
                    entries,
                    row * LANES,
                    load_first(rates, (piece * rows + row) * columns + first, used) * span,
                )
            for e in range(links.shape[1]):
                if links[3, e] >= 0:
                    at = losses + links[3, e] * LANES
                    store(work, at, load(work, at) + load(entries, links[2, e] * LANES))
            for i in range(size):
                lost = load(work, losses + i * LANES)
                loss = if_above(lost, loss, lost, loss)
                if from_start:
                    before = load_first(start, i * columns + first, used)
                else:
                    before = load_first(ends, ((piece - step) * size + i) * columns + first, used)
                store(work, vector + i * LANES, before)
            speed = loss + growth
            store_first(speeds, first, used, speed)
            fastest, longest = max(fastest, largest(speed)), largest(if_above(speed, limit, 0.0, speed))
            repeats = max(1, math.ceil(longest / STIFF))
            terms = series_length(longest / repeats) + spare_terms
            _series(
                firsts, inflows, entries, work, if_above(speed, limit, 0.0, loss), terms, repeats, len(means)
            )
            for i in range(size):
                at = (piece * size + i) * columns + first
                store_first(ends, at, used, load(work, vector + i * LANES))
                if len(means):
                    store_first(means, at, used, load(work, mean + i * LANES) * span)
        if fastest > limit:
            break
        piece += step
    return piece


@helper
def _row(table: Floats, row: int, first: int, used: int) -> Any:
    """A SIMD vector from a row of a table in which one column may stand for all."""
    if table.shape[-1] == 1:
        return broadcast(table.flat[row])
    return load_first(table, row * table.shape[-1] + first, used)


@helper
def _series(
    firsts: Ints,
    inflows: Ints,
    entries: Floats,
    work: Floats,
    shift: Any,
    terms: int,
    repeats: int,
    means: int,
) -> None:
    """Advance the vector in `work` by `repeats` equal parts of a piece, and if `means`, find its integral."""
    block = len(work) // 6
    vector, mean, diagonal, areas, term, following = 0, block, 2 * block, 3 * block, 4 * block, 5 * block
    scale = exp(shift * (-1.0 / repeats))
    for at in range(0, block, LANES):
        store(work, diagonal + at, shift - load(work, diagonal + at))
        store(work, mean + at, broadcast(0.0))
    for _ in range(repeats):
        for at in range(0, block, LANES):
            scaled = load(work, vector + at) * scale
            store(work, vector + at, scaled)
            store(work, term + at, scaled)
            store(work, areas + at, broadcast(0.0))
        for k in range(1, terms + 1):
            inverse = 1.0 / (k * repeats)
            for at in range(0, block if means else 0, LANES):
                area = (shift * load(work, areas + at) + load(work, term + at)) * inverse
                store(work, areas + at, area)
                store(work, mean + at, load(work, mean + at) + area)
            e = firsts[0]
            for i in range(1, len(firsts)):
                at, last = (i - 1) * LANES, firsts[i]
                flow = load(work, diagonal + at) * load(work, term + at)
                while e < last:
                    flow = flow + load(entries, inflows[0, e]) * load(work, term + np.int64(inflows[1, e]))
                    e += np.uint64(1)
                flow = flow * inverse
                store(work, following + at, flow)
                store(work, vector + at, load(work, vector + at) + flow)
            term, following = following, term


@kernel
def _square(
    links: Ints,
    rates: Floats,
    forces: Floats,
    lengths: Floats,
    before: Floats,
    ends: Floats,
    means: Floats,
    columns: Ints,
    piece: int,
    backward: bool,
) -> None:
    """One piece for some columns, by scaling and squaring."""
    size, layers = len(before), forces.shape[1]
    for column in columns:
        span = lengths[piece, column % lengths.shape[1]]
        generator, decay = np.zeros((size, size)), np.zeros((size, 2))
        for i in range(size):
            decay[i, 0] = decay[i, 1] = forces[piece, i // (size // layers), column % forces.shape[2]] * span
        for e in range(links.shape[1]):
            entry = rates[piece, links[2, e], column] * span
            generator[links[0, e], links[1, e]] += entry
            if links[3, e] >= 0:
                decay[links[3, e], 1] += entry
        power = exponential_and_integral(generator, decay, size // layers)
        for j in range(size):
            end, mean = 0.0, 0.0
            for i in range(size):
                end += before[i, column] * (power[j, i] if backward else power[i, j])
                mean += before[i, column] * power[i, size + j]
            ends[piece, j, column] = end
            if len(means):
                means[piece, j, column] = mean * span
