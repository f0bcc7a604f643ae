"""The panel log-likelihood and its gradient: one forward pass and one reverse sweep.

A chain carries a row vector v of state probabilities. Each piece turns it into

    v · exp(A) · J ∘ seen,

where A is the generator times the length, J is the identity or, if a jump was seen at the end, the
matrix of rates, and `seen` is the chance of the observation in each state. The vector is rescaled to
sum to one, and the logarithms of the scales add up to the log-likelihood.

Only v·exp(A) is needed, never exp(A). It comes from uniformization (see `exponential`) in Horner's form,
y ← v + y·B/k with B = A + λI, which run backwards gives the derivative for every rate at once. The
innermost loops run over the lanes of a block (see `layout`), so they compile to vector instructions.
A stiff lane sits out that loop and takes the dense path.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from msestimate.arrays import Floats, Ints
from msestimate.markov.exponential import MOST_TERMS, STIFF, scaled_exponential, series_length
from msestimate.markov.jit import helper, kernel
from msestimate.markov.layout import FIRST, INNER, JUMP, LANES, MOVES, NO_JUMP, PASSED, SECOND, SEEN

# Squaring multiplies rounding errors by λ. Past this they could pass for a high likelihood.
_HOPELESS = 1e11
_UNDERFLOW = 1e-290


class _Slot(NamedTuple):
    """Working arrays for one slot. The last axis is the lane."""

    hazard: Floats  # (transition): rate times length
    clipped: Floats  # (transition): −1 or 1 if the hazard was raised or lowered to its limit
    flow: Floats  # (transition): B off the diagonal
    diagonal: Floats  # (state): B on the diagonal
    shift: Floats  # λ
    horner: Floats  # (term, state): the vectors y
    log_scale: Floats  # exp(A) is exp(log_scale) times what was summed


@helper
def _lanes(depth: Any, rows: int) -> Floats:
    """Zeros of shape (depth, rows, lane) that start on a cache line, so no vector load straddles two."""
    size = depth * rows * LANES
    room = np.zeros(size + 8)
    skip = (8 - np.int64(room.ctypes.data) // 8 % 8) % 8
    return room[skip : skip + size].reshape((depth, rows, LANES))


@helper
def _load(work: _Slot, rates: Floats, edges: Ints, codes: Ints, spans: Floats) -> int:
    """Set up B for each lane of a slot, and return the length of the series."""
    hazard, flow, diagonal, shift = work.hazard, work.flow, work.diagonal, work.shift
    n_states, n_transitions = len(diagonal), len(flow)
    for lane in range(LANES):
        first, second = codes[FIRST, lane], codes[SECOND, lane]
        for t in range(n_transitions):
            # As in `stepping.halves`. A negative hazard would create probability, and draw the optimiser.
            raw = spans[0, lane] * rates[first, t] + spans[1, lane] * rates[second, t]
            most = (spans[0, lane] + spans[1, lane]) * (rates[first, t] + rates[second, t])
            hazard[t, lane] = min(max(raw, 0.0), most)
            work.clipped[t, lane] = -1.0 if raw < 0.0 else 1.0 if raw > most else 0.0
        shift[lane] = 0.0
    for s in range(n_states):
        for lane in range(LANES):
            diagonal[s, lane] = 0.0
    for t in range(n_transitions):
        origin = edges[0, t]
        for lane in range(LANES):
            diagonal[origin, lane] += hazard[t, lane]
    for s in range(n_states):
        for lane in range(LANES):
            shift[lane] = max(shift[lane], diagonal[s, lane])
    largest = 0.0
    for lane in range(LANES):
        if shift[lane] <= STIFF:
            largest = max(largest, shift[lane])
    for s in range(n_states):
        for lane in range(LANES):
            diagonal[s, lane] = shift[lane] if shift[lane] <= STIFF else 0.0
    for t in range(n_transitions):
        origin, inner = edges[0, t], edges[INNER, t]
        for lane in range(LANES):
            mild = hazard[t, lane] if shift[lane] <= STIFF else 0.0
            diagonal[origin, lane] -= mild
            flow[t, lane] = mild * (codes[MOVES, lane] | inner)
    # A state that takes several jumps to reach enters the series that many terms late.
    return series_length(largest) + n_states - 1


@helper
def _sum_series(work: _Slot, edges: Ints, vector: Floats, terms: int) -> None:
    """Leave vector·exp(B) in `horner[0]`."""
    flow, diagonal, horner = work.flow, work.diagonal, work.horner
    for s in range(len(vector)):
        for lane in range(LANES):
            horner[terms, s, lane] = vector[s, lane]
    for k in range(terms, 0, -1):
        old, new, share = horner[k], horner[k - 1], 1.0 / k
        for s in range(len(vector)):
            for lane in range(LANES):
                new[s, lane] = vector[s, lane] + share * old[s, lane] * diagonal[s, lane]
        for t in range(len(flow)):
            source, target, rate = old[edges[0, t]], new[edges[1, t]], flow[t]
            for lane in range(LANES):
                target[lane] += share * source[lane] * rate[lane]


@helper
def _reverse_series(
    work: _Slot, edges: Ints, codes: Ints, terms: int, adjoint: Floats, by_hazard: Floats, scratch: Floats
) -> None:
    """Pull `adjoint` back through `_sum_series`, in place, and fill in the derivative by hazard."""
    flow, diagonal, horner = work.flow, work.diagonal, work.horner
    old, new, by_diagonal = scratch[0], scratch[1], scratch[2]
    for s in range(len(adjoint)):
        for lane in range(LANES):
            old[s, lane], by_diagonal[s, lane] = adjoint[s, lane], 0.0
    for t in range(len(flow)):
        for lane in range(LANES):
            by_hazard[t, lane] = 0.0
    for k in range(1, terms + 1):
        y, share = horner[k], 1.0 / k
        for s in range(len(adjoint)):
            for lane in range(LANES):
                old[s, lane] *= share
                by_diagonal[s, lane] += y[s, lane] * old[s, lane]
                new[s, lane] = diagonal[s, lane] * old[s, lane]
        for t in range(len(flow)):
            source, target, pulled = y[edges[0, t]], old[edges[1, t]], new[edges[0, t]]
            for lane in range(LANES):
                by_hazard[t, lane] += source[lane] * target[lane]
                pulled[lane] += flow[t, lane] * target[lane]
        for s in range(len(adjoint)):
            for lane in range(LANES):
                adjoint[s, lane] += new[s, lane]
        old, new = new, old
    for t in range(len(flow)):
        origin, inner = edges[0, t], edges[INNER, t]
        for lane in range(LANES):
            moves = codes[MOVES, lane] | inner
            by_hazard[t, lane] = by_hazard[t, lane] * moves - by_diagonal[origin, lane]


@helper
def _stiff_generator(work: _Slot, edges: Ints, moves: int, passed: Floats, lane: int, copies: Any) -> Floats:
    """A lane's A, `copies` times along a diagonal, with the states off its way made to decay at once.

    Otherwise a slow state that is never visited would set the scale, and the wanted entry would underflow.
    """
    n = len(passed)
    matrix = np.zeros((copies * n, copies * n))
    for corner in range(0, copies * n, n):
        for s in range(n):
            matrix[corner + s, corner + s] = 0.0 if passed[s] else -work.shift[lane]
        for t in range(edges.shape[1]):
            origin, destination = edges[0, t], edges[1, t]
            hazard = work.hazard[t, lane] * passed[origin]
            matrix[corner + origin, corner + origin] -= hazard
            matrix[corner + origin, corner + destination] = (
                hazard * (moves | edges[INNER, t]) * passed[destination]
            )
    return matrix


@helper
def _advance(
    work: _Slot, rates: Floats, edges: Ints, patterns: Floats, codes: Ints, spans: Floats, vector: Floats
) -> int:
    """Leave vector·exp(A) in `horner[0]` and `log_scale`, and return the length of the series."""
    terms = _load(work, rates, edges, codes, spans)
    _sum_series(work, edges, vector, terms)
    for lane in range(LANES):
        shift = work.shift[lane]
        work.log_scale[lane] = -shift if shift < _HOPELESS else -np.inf
        if STIFF < shift < _HOPELESS:
            passed = patterns[codes[PASSED, lane]]
            generator = _stiff_generator(work, edges, codes[MOVES, lane], passed, lane, np.int64(1))
            power, work.log_scale[lane] = scaled_exponential(generator)
            for j in range(len(vector)):
                total = 0.0
                for i in range(len(vector)):
                    total += vector[i, lane] * power[i, j]
                work.horner[0, j, lane] = total * passed[j]
    return terms


@helper
def _reverse_stiff(
    work: _Slot, edges: Ints, moves: int, passed: Floats, lane: int, vector: Floats, adjoint: Floats,
    pulled: Floats, by_hazard: Floats,
) -> None:  # fmt: skip
    """The dense counterpart of `_reverse_series` for one lane, from `adjoint` into `pulled`.

    With g the adjoint, the corner of exp([[A, g·v], [0, A]]) is the transposed derivative of v·exp(A)·g
    (Van Loan 1978).
    """
    n, size = len(vector), _UNDERFLOW
    for s in range(n):
        size = max(size, adjoint[s, lane] * passed[s])
    block = _stiff_generator(work, edges, moves, passed, lane, np.int64(2))
    for i in range(n):
        for j in range(n):
            block[i, n + j] = adjoint[i, lane] * passed[i] / size * vector[j, lane] * passed[j]
    power, log_scale = scaled_exponential(block)
    scale = math.exp(log_scale - work.log_scale[lane])
    for t in range(edges.shape[1]):
        origin, destination = edges[0, t], edges[1, t]
        change = (moves | edges[INNER, t]) * power[destination, n + origin] - power[origin, n + origin]
        by_hazard[t, lane] = change * scale * size
    for i in range(n):
        pulled[i, lane] = 0.0
        for j in range(n):
            pulled[i, lane] += power[i, j] * scale * adjoint[j, lane] * passed[j]


@helper
def _observe(
    rates: Floats, edges: Ints, patterns: Floats, codes: Ints, arrived: Floats, vector: Floats, total: Floats
) -> None:
    """Apply each lane's jump and observation to `arrived`; give the result as `total` times `vector`."""
    for lane in range(LANES):
        jump, seen, mass = codes[JUMP, lane], codes[SEEN, lane], 0.0
        for s in range(len(vector)):
            vector[s, lane] = arrived[s, lane] if jump == NO_JUMP else 0.0
        if jump != NO_JUMP:
            for t in range(edges.shape[1]):
                if not edges[INNER, t]:
                    vector[edges[1, t], lane] += arrived[edges[0, t], lane] * rates[jump, t]
        for s in range(len(vector)):
            vector[s, lane] *= patterns[seen, s]
            mass += vector[s, lane]
        total[lane] = mass
        inverse = 1.0 / mass if mass > _UNDERFLOW else 0.0
        for s in range(len(vector)):
            vector[s, lane] *= inverse


@helper
def _reverse_observe(
    rates: Floats, edges: Ints, patterns: Floats, codes: Ints, arrived: Floats, total: Floats,
    adjoint: Floats, pulled: Floats, gradient: Floats,
) -> None:  # fmt: skip
    """Pull `adjoint` back through `_observe` into `pulled`, and add the jumps' part of the gradient."""
    for lane in range(LANES):
        jump, seen = codes[JUMP, lane], codes[SEEN, lane]
        inverse = 1.0 / total[lane] if total[lane] > _UNDERFLOW else 0.0
        for s in range(len(adjoint)):
            adjoint[s, lane] *= patterns[seen, s] * inverse
            pulled[s, lane] = adjoint[s, lane] if jump == NO_JUMP else 0.0
        if jump != NO_JUMP:
            for t in range(edges.shape[1]):
                origin, destination = edges[0, t], edges[1, t]
                if not edges[INNER, t]:
                    gradient[jump, t] += arrived[origin, lane] * adjoint[destination, lane]
                    pulled[origin, lane] += rates[jump, t] * adjoint[destination, lane]


@helper
def _scatter(codes: Ints, spans: Floats, clipped: Floats, by_hazard: Floats, gradient: Floats) -> None:
    """Turn derivatives by hazard into derivatives by the rates at each point."""
    for which in (FIRST, SECOND):
        for lane in range(LANES):
            point, years = codes[which, lane], spans[which, lane]
            if years != 0.0:
                whole = spans[0, lane] + spans[1, lane]
                for t in range(len(by_hazard)):
                    weight = years if clipped[t, lane] == 0.0 else whole * max(clipped[t, lane], 0.0)
                    gradient[point, t] += weight * by_hazard[t, lane]


@helper
def _count(pattern: Ints, vector: Floats, adjoint: Floats, by_pattern: Floats) -> None:
    """Add the derivative by each log weight: the state's weighted probability given the whole chain."""
    for lane in range(LANES if len(by_pattern) else 0):
        for s in range(len(vector)):
            by_pattern[pattern[lane], s] += vector[s, lane] * adjoint[s, lane]


@kernel
def forward_pass(
    rates: Floats, edges: Ints, patterns: Floats, bounds: Ints, start: Ints, weight: Floats, codes: Ints,
    spans: Floats, counted: bool,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """Each lane's weighted log-likelihood, and the gradient of their sum by `rates` and by log `patterns`.

    `rates` is a table by point and transition; the other arguments are a `Layout`. A chain that is
    impossible at these rates gets minus infinity, and the gradient then means nothing.
    """
    n_states, n_transitions, longest = patterns.shape[1], edges.shape[1], 0
    for block in range(len(start)):
        longest = max(longest, bounds[block + 1] - bounds[block])
    by_state, by_transition = _lanes(np.int64(6), n_states), _lanes(np.int64(4), n_transitions)
    horner, vectors = _lanes(MOST_TERMS + n_states, n_states), _lanes(longest + 1, n_states)
    hazard, clipped, flow = by_transition[0], by_transition[1], by_transition[2]
    work = _Slot(hazard, clipped, flow, by_state[0], np.zeros(LANES), horner, np.zeros(LANES))
    adjoint, pulled, scratch, by_hazard = by_state[1], by_state[2], by_state[3:], by_transition[3]
    totals = np.zeros((longest, LANES))
    loglik, gradient = np.zeros((len(start), LANES)), np.zeros((len(rates), n_transitions))
    by_pattern = np.zeros((len(patterns) if counted else 0, n_states))

    for block in range(len(start)):
        first, n_slots, terms = bounds[block], bounds[block + 1] - bounds[block], 0
        for lane in range(LANES):
            for s in range(n_states):
                vectors[0, s, lane] = patterns[start[block, lane], s]
                adjoint[s, lane] = weight[block, lane]
        for i in range(n_slots):
            terms = _advance(work, rates, edges, patterns, codes[first + i], spans[first + i], vectors[i])
            _observe(rates, edges, patterns, codes[first + i], horner[0], vectors[i + 1], totals[i])
            for lane in range(LANES):
                if weight[block, lane] != 0.0:
                    mass = math.log(totals[i, lane]) if _UNDERFLOW < totals[i, lane] < np.inf else -np.inf
                    loglik[block, lane] += weight[block, lane] * (mass + work.log_scale[lane])
        for i in range(n_slots - 1, -1, -1):
            code, span = codes[first + i], spans[first + i]
            if i < n_slots - 1:  # summing again keeps the memory small; the last slot is still at hand
                terms = _advance(work, rates, edges, patterns, code, span, vectors[i])
            _count(code[SEEN], vectors[i + 1], adjoint, by_pattern)
            _reverse_observe(rates, edges, patterns, code, horner[0], totals[i], adjoint, pulled, gradient)
            _reverse_series(work, edges, code, terms, pulled, by_hazard, scratch)
            for lane in range(LANES):
                # B was zero in a stiff lane, so the series has left its adjoint as it was.
                if STIFF < work.shift[lane] < _HOPELESS:
                    for s in range(n_states):
                        adjoint[s, lane] = pulled[s, lane]
                    passed, moves = patterns[code[PASSED, lane]], code[MOVES, lane]
                    _reverse_stiff(work, edges, moves, passed, lane, vectors[i], adjoint, pulled, by_hazard)
            _scatter(code, span, work.clipped, by_hazard, gradient)
            adjoint, pulled = pulled, adjoint
        _count(start[block], vectors[0], adjoint, by_pattern)
    return loglik, gradient, by_pattern
