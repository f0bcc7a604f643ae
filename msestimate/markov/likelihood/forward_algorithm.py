"""The panel log-likelihood and its gradient by the coefficients: one forward pass and one reverse sweep.

A chain carries a row vector v of state probabilities. Each piece turns it into

    v · exp(A) · J ∘ seen,

where A is the generator times the length, J is the identity or, if a jump was seen at the end, the
matrix of rates, and `seen` is the chance of the observation in each state. The vector is rescaled to
sum to one, and the logarithms of the scales add up to the log-likelihood.

Values are the lanes of a block (see `layout`). The rates come from `sites`, and v·exp(A) from `series`.
Chains that differ only in length have a quicker way, in `pooled`.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, kernel, thread_count
from msestimate.markov.compiler.packed_arguments import numbers_of, rows_of, share_out, unbundle
from msestimate.markov.compiler.simd import (
    LANES,
    Indices,
    Lanes,
    Numbers,
    Rows,
    fill,
    largest,
    spread,
    total,
    where,
)
from msestimate.markov.likelihood.block_layout import Batch, Blocks, Layout, Room
from msestimate.markov.likelihood.constant_rates import pooled_pass
from msestimate.markov.likelihood.forward_step import (
    HOPELESS,
    load,
    look_up,
    observe,
    reverse_observe,
    unload,
)
from msestimate.markov.likelihood.log_linear_rates import Sites, fill_rates, pull_back
from msestimate.markov.likelihood.uniformization_series import (
    MOST_TERMS,
    STEEP,
    Edges,
    Shifted,
    reverse_series,
    reverse_square,
    square,
    sum_series,
)

NOTHING = np.zeros(0)
_WORTH_THREADS = 3  # batches. Two may both be short.


class Inputs(NamedTuple):
    """What can change between passes over one layout."""

    coefficients: Floats  # with none, the rates are `added` alone
    added: Floats  # flat, by point and part: rates beside those of the coefficients, or NOTHING
    patterns: Floats
    weight: Floats  # (block, lane). A lane of weight zero is left out.


def loglik(layout: Layout, inputs: Inputs) -> Floats:
    """By lane, before weighting. A chain that is impossible at these rates gets minus infinity."""
    each = _each_batch(lambda batch: _run(layout, batch, inputs, NOTHING, NOTHING, NOTHING)[1], layout)
    return np.concatenate(list(each))


def loglik_and_gradient(layout: Layout, inputs: Inputs, counted: bool) -> tuple[float, Floats, Floats]:
    """The weighted sum, and its gradient by the coefficients and, if `counted`, by the flat log patterns."""

    def run(batch: Batch) -> tuple[float, Floats, Floats]:
        gradient = np.zeros(len(inputs.coefficients))
        if batch.pool and not counted:
            kinds, sites, (table, size), members = batch.pool
            given = layout.edges, kinds, sites, members, table, np.empty(size), *inputs[:3]
            value = pooled_pass(*given, inputs.weight[batch.own], gradient)
            if math.isfinite(value):
                return value, gradient, NOTHING
            gradient[:] = 0.0
        by_pattern = np.zeros(inputs.patterns.size) if counted else NOTHING
        return _run(layout, batch, inputs, gradient, by_pattern, NOTHING)[0], gradient, by_pattern

    if len(layout.batches) == 1:
        return run(layout.batches[0])
    value, gradient, by_pattern = map(sum, zip(*_each_batch(run, layout), strict=True))
    return value, np.asarray(gradient), np.asarray(by_pattern)


def scores(layout: Layout, inputs: Inputs, summary: Callable[[Floats], Any]) -> Iterable[Any]:
    """A `summary` of each batch's weighted gradients by lane and parameter."""

    def run(batch: Batch) -> Any:
        by_lane = np.zeros((batch.own.stop - batch.own.start, layout.n_parameters, LANES))
        _run(layout, batch, inputs, np.zeros(len(inputs.coefficients)), NOTHING, by_lane.ravel())
        return summary(by_lane.transpose(0, 2, 1).reshape(-1, layout.n_parameters))

    return _each_batch(run, layout)


def _each_batch(run: Callable[[Batch], Any], layout: Layout) -> Iterable[Any]:
    """In order. The threads last for one pass, so a forked process or another thread shares nothing."""
    threads = min(thread_count(), len(layout.batches))
    if threads == 1 or len(layout.batches) < _WORTH_THREADS:
        return map(run, layout.batches)
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, layout.batches))


def _run(
    layout: Layout, batch: Batch, inputs: Inputs, gradient: Floats, by_pattern: Floats, by_lane: Floats
) -> tuple[float, Floats]:
    coefficients, added, patterns, weight = inputs
    own, blocks, sites, (table, size), _ = batch
    logs = np.empty((own.stop - own.start) * LANES)
    given = layout.edges, blocks, sites, table, np.empty(size), coefficients, added, patterns, weight[own]
    return _pass(*given, logs, gradient, by_pattern, by_lane), logs


@helper
def _count(codes: Indices, n: int, vector: Rows, adjoint: Rows, by_pattern: Numbers) -> None:
    """Add the derivative by each log weight: the state's weighted probability given the whole chain."""
    for lane in range(LANES):
        for s in range(n):
            by_pattern[codes[lane] * n + s] += vector[s, lane] * adjoint[s, lane]


@helper
def _sweep_forward(
    edges: Edges, blocks: Blocks, room: Room, patterns: Numbers, block: int, used: Lanes
) -> Lanes:
    """The log-likelihood of a block's chains."""
    n, logs = edges.n_states, spread(0.0)
    look_up(patterns, blocks.start + block * LANES, n, room.vectors)
    for i in range(blocks.bounds[block + 1] - blocks.bounds[block]):
        slot, vector, arrived = blocks.bounds[block] + i, room.vectors + i * n, room.arrived + i * n
        look_up(patterns, blocks.passed + slot * LANES, n, room.passed + i * n)
        look_up(patterns, blocks.seen + slot * LANES, n, room.kept + i * n)
        room.terms[i, 0] = terms = load(edges, blocks, room, slot, i, used)
        matrix = Shifted(
            room.flow + i * edges.n_transitions, room.diagonal + i * n, blocks.visited + slot * n
        )
        horner = room.horner + i % blocks.n_kept * (MOST_TERMS + n) * n
        sum_series(edges, matrix, vector, terms, horner)
        for s in range(n):
            arrived[s] = horner[s] if matrix.visited[s] else spread(0.0)
        if largest(room.shift[i]) > STEEP:
            for lane in range(LANES):
                if STEEP < room.shift[i, lane] < HOPELESS:
                    room.log_scale[i, lane] = square(
                        edges, matrix, room.shift[i, lane], lane, vector, arrived
                    )
        logs += observe(edges, blocks, room, slot, i)
    return where(used > 0.0, logs, 0.0)


@helper
def _sweep_back(
    edges: Edges, blocks: Blocks, room: Room, block: int, by_pattern: Numbers, counted: bool
) -> None:
    """From the weights in `adjoint` to the derivative by the block's rates."""
    n, adjoint, pulled = edges.n_states, room.adjoint, room.pulled
    n_slots = blocks.bounds[block + 1] - blocks.bounds[block]
    for i in range(n_slots - 1, -1, -1):
        slot, vector, terms = blocks.bounds[block] + i, room.vectors + i * n, int(room.terms[i, 0])
        matrix = Shifted(
            room.flow + i * edges.n_transitions, room.diagonal + i * n, blocks.visited + slot * n
        )
        by_matrix = Shifted(room.by_flow, room.by_diagonal, matrix.visited)
        horner = room.horner + i % blocks.n_kept * (MOST_TERMS + n) * n
        if i < n_slots - blocks.n_kept:
            sum_series(edges, matrix, vector, terms, horner)
        if counted:
            _count(blocks.seen + slot * LANES, n, vector + n, adjoint, by_pattern)
        reverse_observe(edges, blocks, room, slot, i)
        reverse_series(edges, matrix, terms, horner, pulled, adjoint, by_matrix, room.spare)
        if largest(room.shift[i]) > STEEP:
            for lane in range(LANES):
                shift, log_scale = room.shift[i, lane], room.log_scale[i, lane]
                if STEEP < shift < HOPELESS:
                    reverse_square(edges, matrix, shift, log_scale, lane, vector, pulled, adjoint, by_matrix)
        unload(edges, blocks, room, slot)
    if counted:
        _count(blocks.start + block * LANES, n, room.vectors, adjoint, by_pattern)


@kernel
def _pass(
    bundled_edges: Floats, bundled_blocks: Floats, bundled_sites: Floats, table: Floats, memory: Floats,
    coefficients: Floats, added: Floats, patterns: Floats, weight: Floats, logs: Floats, gradient: Floats,
    by_pattern: Floats, by_lane: Floats,
) -> float:  # fmt: skip
    """A batch's weighted log-likelihood. It also fills those of the last four arrays that are not empty."""
    edges, blocks = unbundle(Edges, bundled_edges), unbundle(Blocks, bundled_blocks)
    sites, room = unbundle(Sites, bundled_sites), share_out(Room, table, memory)
    fitted, adds, width = len(coefficients) > 0, len(added) > 0, sites.n_transitions
    value = spread(0.0)
    fill(room.sums, sites.n_parameters, 0.0)
    for block in range(blocks.n_blocks):
        first, weights = blocks.site_bounds[block], rows_of(weight)[block]
        n_sites = blocks.site_bounds[block + 1] - first
        for j in range(n_sites):
            parts, rates = room.parts + j * sites.n_parts, room.rates + j * width
            fill_rates(
                sites, first + j, numbers_of(coefficients), fitted, numbers_of(added), adds, parts, rates
            )
        own = _sweep_forward(edges, blocks, room, numbers_of(patterns), block, where(weights > 0.0, 1.0, 0.0))
        rows_of(logs)[block] = own
        value += weights * own
        if len(gradient):
            for s in range(edges.n_states):
                room.adjoint[s] = weights
            fill(room.by_rate, n_sites * width, 0.0)
            _sweep_back(edges, blocks, room, block, numbers_of(by_pattern), len(by_pattern) > 0)
            sums = rows_of(by_lane) + block * sites.n_parameters if len(by_lane) else room.sums
            for j in range(n_sites):
                parts, by_rate = room.parts + j * sites.n_parts, room.by_rate + j * width
                pull_back(sites, first + j, parts, by_rate, sums, numbers_of(gradient))
    if len(gradient):
        for p in range(sites.n_parameters):
            numbers_of(gradient)[p] = total(room.sums[p])
    return total(value)
