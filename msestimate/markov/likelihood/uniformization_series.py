"""Uniformization for one piece: a row vector times exp(A), and its derivative by every rate at once.

Only v·exp(A) is needed, never exp(A). With λ the largest exit rate in A, the shifted generator B = A + λI has
no negative entry, and exp(A) = exp(−λ)·exp(B). The series of v·exp(B) is summed in Horner's form,
y ← v + y·B/k, which run backwards gives the derivative. The work is proportional to the number of transitions
among the states that can have been visited. A lane whose λ is above `STIFF` is then computed again by scaling
and squaring, which overwrites what the series left there.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.phases import Phases
from msestimate.markov.compiler.jit import helper, inlined
from msestimate.markov.compiler.packed_arguments import pack_record
from msestimate.markov.compiler.simd import Indices, Rows, fill
from msestimate.markov.uniformization.matrix_exponential import scaled_exponential

STIFF = 256.0  # up to this the series of all lanes costs less than squaring for one, and cannot overflow
MAX_TERMS = 390  # `series_length(STIFF)` is below this
UNDERFLOW = 1e-290


class Edges(NamedTuple):
    """The graph of transitions, with adjacency lists in both directions."""

    origin: Indices  # by transition
    destination: Indices
    between_phases: Indices  # whether it stays within one visible state, and so is never observed
    into: Indices  # the transitions in order of destination...
    into_bounds: Indices  # ...of which state s has those from into_bounds[s] to into_bounds[s + 1]
    out_of: Indices  # the same by origin
    out_bounds: Indices
    n_states: int
    n_transitions: int


class ShiftedGenerator(NamedTuple):
    """B, in which a state that cannot have been visited has a row and a column of zeros.

    It then decays at the rate λ. Otherwise it could set the scale, and the wanted entry would underflow.
    """

    off_diagonal: Rows  # by transition
    diagonal: Rows  # by state
    visited: Indices  # by state: whether any lane can have visited it


def pack_edges(phases: Phases) -> Floats:
    graph = phases.hidden
    fields: list[Any] = [graph.origin, graph.destination, phases.visible_transition < 0]
    for end in (graph.destination, graph.origin):
        order = np.argsort(end, kind="stable")
        fields += [order, np.searchsorted(end[order], np.arange(len(graph.states) + 1))]
    return pack_record(Edges._make([*fields, len(graph.states), len(graph.pairs)]))


@inlined
def horner_step(
    edges: Edges, matrix: ShiftedGenerator, old: Rows, factor: float, base: Rows, new: Rows
) -> None:
    """new = base + factor·old·B, in the visited states."""
    off_diagonal, diagonal, visited = matrix
    for s in range(edges.n_states):
        if visited[s]:
            arriving = old[s] * diagonal[s]
            for edge in range(edges.into_bounds[s], edges.into_bounds[s + 1]):
                t = edges.into[edge]
                if visited[edges.origin[t]]:
                    arriving += old[edges.origin[t]] * off_diagonal[t]
            new[s] = base[s] + factor * arriving


@inlined
def horner_step_adjoint(
    edges: Edges, matrix: ShiftedGenerator, row: Rows, old: Rows, factor: float, new: Rows, sums: Rows,
    by_matrix: ShiftedGenerator,
) -> None:  # fmt: skip
    """Add the derivative of row·B·old to `by_matrix`, and B·old to `sums`. Set new = factor·B·old."""
    (off_diagonal, diagonal, visited), (by_off_diagonal, by_diagonal, _) = matrix, by_matrix
    for s in range(edges.n_states):
        if visited[s]:
            y, here = row[s], old[s]
            by_diagonal[s] += y * here
            leaving = diagonal[s] * here
            for edge in range(edges.out_bounds[s], edges.out_bounds[s + 1]):
                t = edges.out_of[edge]
                if visited[edges.destination[t]]:
                    there = old[edges.destination[t]]
                    by_off_diagonal[t] += y * there
                    leaving += off_diagonal[t] * there
            sums[s] += leaving
            new[s] = factor * leaving


@helper
def sum_series(edges: Edges, matrix: ShiftedGenerator, vector: Rows, terms: int, horner: Rows) -> None:
    """Fill `horner` with the vectors y by term and visited state. The first is vector·exp(B)."""
    n = edges.n_states
    for s in range(n):
        horner[terms * n + s] = vector[s]
    for k in range(terms, 0, -1):
        horner_step(edges, matrix, horner + k * n, 1.0 / k, vector, horner + (k - 1) * n)


@helper
def sum_series_adjoint(
    edges: Edges, matrix: ShiftedGenerator, terms: int, horner: Rows, by_propagated: Rows, adjoint: Rows,
    by_matrix: ShiftedGenerator, scratch: Rows,
) -> None:  # fmt: skip
    """From `by_propagated`, a derivative by the result of `sum_series`, to those by its vector and by B."""
    n = edges.n_states
    old, new = scratch, scratch + n
    for s in range(n):
        old[s], adjoint[s] = by_propagated[s], by_propagated[s]
    fill(by_matrix.diagonal, n, 0.0)
    fill(by_matrix.off_diagonal, edges.n_transitions, 0.0)
    for k in range(1, terms + 1):
        horner_step_adjoint(edges, matrix, horner + k * n, old, 1.0 / (k + 1), new, adjoint, by_matrix)
        old, new = new, old


@helper
def _dense(edges: Edges, matrix: ShiftedGenerator, shift: float, lane: int, size: int) -> Floats:
    """A lane's A, as often as fits along the diagonal of a matrix of this size."""
    n, dense = edges.n_states, np.zeros((size, size))
    for corner in range(0, size, n):
        for s in range(n):
            dense[corner + s, corner + s] = matrix.diagonal[s, lane] - shift
        for t in range(edges.n_transitions):
            dense[corner + edges.origin[t], corner + edges.destination[t]] = matrix.off_diagonal[t, lane]
    return dense


@helper
def dense_exponential(
    edges: Edges, matrix: ShiftedGenerator, shift: float, lane: int, vector: Rows, result: Rows
) -> float:
    """Leave one lane's vector·exp(A)·exp(−c) in `result`, and return c."""
    n = edges.n_states
    power, log_scale = scaled_exponential(_dense(edges, matrix, shift, lane, n))
    for j in range(n):
        result[j, lane] = 0.0
        for i in range(n):
            result[j, lane] += vector[i, lane] * power[i, j]
    return log_scale


@helper
def dense_exponential_adjoint(
    edges: Edges, matrix: ShiftedGenerator, shift: float, log_scale: float, lane: int, vector: Rows,
    by_propagated: Rows, adjoint: Rows, by_matrix: ShiftedGenerator,
) -> None:  # fmt: skip
    """As `sum_series_adjoint`, for one lane of `dense_exponential`.

    With g for `by_propagated`, the corner of exp([[A, g·v], [0, A]]) is the transposed derivative of
    v·exp(A)·g (Van Loan 1978).
    """
    n, size = edges.n_states, UNDERFLOW
    for s in range(n):
        size = by_propagated[s, lane] if by_propagated[s, lane] > size else size
    block = _dense(edges, matrix, shift, lane, 2 * n)
    for i in range(n):
        for j in range(n):
            block[i, n + j] = by_propagated[i, lane] / size * vector[j, lane]
    power, own_scale = scaled_exponential(block)
    scale = math.exp(own_scale - log_scale)
    for t in range(edges.n_transitions):
        by_matrix.off_diagonal[t, lane] = power[edges.destination[t], n + edges.origin[t]] * scale * size
    for i in range(n):
        by_matrix.diagonal[i, lane], adjoint[i, lane] = power[i, n + i] * scale * size, 0.0
        for j in range(n):
            adjoint[i, lane] += power[i, j] * scale * by_propagated[j, lane]
