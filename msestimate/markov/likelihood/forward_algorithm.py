"""The forward algorithm: the log-likelihood of panels, and its gradient by reverse-mode differentiation.

Each chain has a forward vector v, a row of state probabilities. Each piece turns it into

    v · exp(A) · J ∘ seen,

where A is the generator times the length, J is the identity or, if the piece ends in a transition at an exact
time, the matrix of rates, and `seen` is the probability of the observation in each state. The vector is
rescaled to sum to one, and the logarithms of the scales add up to the log-likelihood.

Every value is a SIMD vector with a chain in each lane (see `simd_layout`). The rates come from
`log_linear_rates`, A and J from `forward_step`, and v·exp(A) from `uniformization_series`. Chains that differ
only in length have a faster kernel, in `constant_rates`.
"""

import math
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, kernel, thread_count
from msestimate.markov.compiler.packed_arguments import numbers_of, rows_of, split_workspace, unpack_record
from msestimate.markov.compiler.simd import (
    LANES,
    Indices,
    Numbers,
    Rows,
    SimdVector,
    broadcast,
    fill,
    largest,
    total,
    where,
)
from msestimate.markov.likelihood.constant_rates import constant_rate_pass
from msestimate.markov.likelihood.forward_step import (
    MAX_SHIFT,
    build_generator,
    build_generator_adjoint,
    look_up,
    observe,
    observe_adjoint,
)
from msestimate.markov.likelihood.log_linear_rates import PackedDesign, fill_rates, fill_rates_adjoint
from msestimate.markov.likelihood.simd_layout import Batch, Blocks, Layout, Workspace
from msestimate.markov.likelihood.uniformization_series import (
    STIFF,
    Edges,
    ShiftedGenerator,
    dense_exponential,
    dense_exponential_adjoint,
    sum_series,
    sum_series_adjoint,
)

EMPTY = np.zeros(0)
_WORTH_THREADS = 3  # batches. Two may both be short.


class Inputs(NamedTuple):
    """What can change between passes over one layout."""

    coefficients: Floats  # with none, the rates are `added` alone
    added: Floats  # flat, by point and part: rates beside those of the coefficients, or EMPTY
    patterns: Floats
    weight: Floats  # (block, lane). A lane of weight zero is left out.


def loglik(layout: Layout, inputs: Inputs) -> Floats:
    """By lane, before weighting. A chain that is impossible at these rates gets minus infinity."""
    each = _each_batch(lambda batch: _run(layout, batch, inputs, EMPTY, EMPTY, EMPTY)[1], layout)
    return np.concatenate(list(each))


def loglik_and_gradient(layout: Layout, inputs: Inputs, with_patterns: bool) -> tuple[float, Floats, Floats]:
    """The weighted sum, and its gradient by the coefficients and, on request, by the flat log patterns."""

    def run(batch: Batch) -> tuple[float, Floats, Floats]:
        gradient = np.zeros(len(inputs.coefficients))
        if batch.constant_rates and not with_patterns:
            kinds, design, (offsets, size), members = batch.constant_rates
            given = layout.edges, kinds, design, members, offsets, np.empty(size), *inputs[:3]
            value = constant_rate_pass(*given, inputs.weight[batch.own], gradient)
            if math.isfinite(value):
                return value, gradient, EMPTY
            gradient[:] = 0.0
        by_log_weight = np.zeros(inputs.patterns.size) if with_patterns else EMPTY
        return _run(layout, batch, inputs, gradient, by_log_weight, EMPTY)[0], gradient, by_log_weight

    if len(layout.batches) == 1:
        return run(layout.batches[0])
    value, gradient, by_log_weight = map(sum, zip(*_each_batch(run, layout), strict=True))
    return value, np.asarray(gradient), np.asarray(by_log_weight)


def scores(layout: Layout, inputs: Inputs, summary: Callable[[Floats], Any]) -> Iterable[Any]:
    """A `summary` of each batch's weighted gradients by lane and parameter."""

    def run(batch: Batch) -> Any:
        lane_gradients = np.zeros((batch.own.stop - batch.own.start, layout.n_parameters, LANES))
        _run(layout, batch, inputs, np.zeros(len(inputs.coefficients)), EMPTY, lane_gradients.ravel())
        return summary(lane_gradients.transpose(0, 2, 1).reshape(-1, layout.n_parameters))

    return _each_batch(run, layout)


def _each_batch(run: Callable[[Batch], Any], layout: Layout) -> Iterable[Any]:
    """The results in order. The threads last for one pass, so a fork or another thread shares nothing."""
    threads = min(thread_count(), len(layout.batches))
    if threads == 1 or len(layout.batches) < _WORTH_THREADS:
        return map(run, layout.batches)
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(run, layout.batches))


def _run(
    layout: Layout,
    batch: Batch,
    inputs: Inputs,
    gradient: Floats,
    by_log_weight: Floats,
    lane_gradients: Floats,
) -> tuple[float, Floats]:
    coefficients, added, patterns, weight = inputs
    own, blocks, design, (offsets, size), _ = batch
    logs = np.empty((own.stop - own.start) * LANES)
    given = layout.edges, blocks, design, offsets, np.empty(size), coefficients, added, patterns, weight[own]
    return _forward_pass(*given, logs, gradient, by_log_weight, lane_gradients), logs


@helper
def _add_pattern_gradient(
    codes: Indices, n: int, vector: Rows, adjoint: Rows, by_log_weight: Numbers
) -> None:
    """Add the derivative by each log weight, which is the state's weighted smoothed probability."""
    for lane in range(LANES):
        for s in range(n):
            by_log_weight[codes[lane] * n + s] += vector[s, lane] * adjoint[s, lane]


@helper
def _sweep_forward(
    edges: Edges, blocks: Blocks, work: Workspace, patterns: Numbers, block: int, used: SimdVector
) -> SimdVector:
    """The log-likelihood of a block's chains."""
    n, logs = edges.n_states, broadcast(0.0)
    look_up(patterns, blocks.start + block * LANES, n, work.vectors)
    for i in range(blocks.bounds[block + 1] - blocks.bounds[block]):
        piece, vector, propagated = blocks.bounds[block] + i, work.vectors + i * n, work.propagated + i * n
        look_up(patterns, blocks.visitable + piece * LANES, n, work.visitable + i * n)
        look_up(patterns, blocks.seen + piece * LANES, n, work.observation + i * n)
        work.terms[i, 0] = terms = build_generator(edges, blocks, work, piece, i, used)
        matrix = ShiftedGenerator(
            work.off_diagonal + i * edges.n_transitions, work.diagonal + i * n, blocks.visited + piece * n
        )
        sum_series(edges, matrix, vector, terms, work.horner)
        for s in range(n):
            propagated[s] = work.horner[s] if matrix.visited[s] else broadcast(0.0)
        if largest(work.shift[i]) > STIFF:
            for lane in range(LANES):
                if STIFF < work.shift[i, lane] < MAX_SHIFT:
                    work.log_scale[i, lane] = dense_exponential(
                        edges, matrix, work.shift[i, lane], lane, vector, propagated
                    )
        logs += observe(edges, blocks, work, piece, i)
    return where(used > 0.0, logs, 0.0)


@helper
def _sweep_backward(
    edges: Edges, blocks: Blocks, work: Workspace, block: int, by_log_weight: Numbers, with_patterns: bool
) -> None:
    """From the weights in `adjoint` to the derivative by the block's rates."""
    n, adjoint, by_propagated = edges.n_states, work.adjoint, work.by_propagated
    n_pieces = blocks.bounds[block + 1] - blocks.bounds[block]
    for i in range(n_pieces - 1, -1, -1):
        piece, vector, terms = blocks.bounds[block] + i, work.vectors + i * n, int(work.terms[i, 0])
        matrix = ShiftedGenerator(
            work.off_diagonal + i * edges.n_transitions, work.diagonal + i * n, blocks.visited + piece * n
        )
        by_matrix = ShiftedGenerator(work.by_off_diagonal, work.by_diagonal, matrix.visited)
        if i < n_pieces - 1:  # the forward sweep left only the last series in memory
            sum_series(edges, matrix, vector, terms, work.horner)
        if with_patterns:
            _add_pattern_gradient(blocks.seen + piece * LANES, n, vector + n, adjoint, by_log_weight)
        observe_adjoint(edges, blocks, work, piece, i)
        sum_series_adjoint(edges, matrix, terms, work.horner, by_propagated, adjoint, by_matrix, work.scratch)
        if largest(work.shift[i]) > STIFF:
            for lane in range(LANES):
                shift, log_scale = work.shift[i, lane], work.log_scale[i, lane]
                if STIFF < shift < MAX_SHIFT:
                    dense_exponential_adjoint(
                        edges, matrix, shift, log_scale, lane, vector, by_propagated, adjoint, by_matrix
                    )
        build_generator_adjoint(edges, blocks, work, piece)
    if with_patterns:
        _add_pattern_gradient(blocks.start + block * LANES, n, work.vectors, adjoint, by_log_weight)


@kernel
def _forward_pass(
    packed_edges: Floats, packed_blocks: Floats, packed_design: Floats, offsets: Floats, workspace: Floats,
    coefficients: Floats, added: Floats, patterns: Floats, weight: Floats, logs: Floats, gradient: Floats,
    by_log_weight: Floats, lane_gradients: Floats,
) -> float:  # fmt: skip
    """A batch's weighted log-likelihood. It also fills those of the last four arrays that are not empty."""
    edges, blocks = unpack_record(Edges, packed_edges), unpack_record(Blocks, packed_blocks)
    design, work = unpack_record(PackedDesign, packed_design), split_workspace(Workspace, offsets, workspace)
    fitted, adds, width = len(coefficients) > 0, len(added) > 0, design.n_transitions
    value = broadcast(0.0)
    fill(work.sums, design.n_parameters, 0.0)
    for block in range(blocks.n_blocks):
        first, weights = blocks.point_set_bounds[block], rows_of(weight)[block]
        n_point_sets = blocks.point_set_bounds[block + 1] - first
        for j in range(n_point_sets):
            parts, rates = work.parts + j * design.n_parts, work.rates + j * width
            fill_rates(
                design, first + j, numbers_of(coefficients), fitted, numbers_of(added), adds, parts, rates
            )
        own = _sweep_forward(edges, blocks, work, numbers_of(patterns), block, where(weights > 0.0, 1.0, 0.0))
        rows_of(logs)[block] = own
        value += weights * own
        if len(gradient):
            for s in range(edges.n_states):
                work.adjoint[s] = weights
            fill(work.by_rate, n_point_sets * width, 0.0)
            _sweep_backward(edges, blocks, work, block, numbers_of(by_log_weight), len(by_log_weight) > 0)
            sums = rows_of(lane_gradients) + block * design.n_parameters if len(lane_gradients) else work.sums
            for j in range(n_point_sets):
                parts, by_rate = work.parts + j * design.n_parts, work.by_rate + j * width
                fill_rates_adjoint(design, first + j, parts, by_rate, sums, numbers_of(gradient))
    if len(gradient):
        for p in range(design.n_parameters):
            numbers_of(gradient)[p] = total(work.sums[p])
    return total(value)
