"""One piece of a chain: a row vector times exp(A), and the derivative of that for every rate at once.

Only v·exp(A) is needed, never exp(A). It comes from uniformization (see `exponential`) in Horner's form,
y ← v + y·B/k with B = A + λI, which run backwards gives the derivative. The work goes with the number of
transitions among the states that can have been visited. A lane whose λ is past `STEEP` takes a dense path
afterwards, which overwrites what the series left there.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.phases import Phases
from msestimate.markov.compiler.jit import helper, inlined
from msestimate.markov.compiler.packed_arguments import bundle
from msestimate.markov.compiler.simd import Indices, Rows, fill
from msestimate.markov.uniformization.matrix_exponential import scaled_exponential

STEEP = 256.0  # up to this the series of all lanes costs less than the dense path of one, and cannot overflow
MOST_TERMS = 390  # `series_length(STEEP)` is below this
UNDERFLOW = 1e-290


class Edges(NamedTuple):
    origin: Indices  # by transition
    destination: Indices
    inner: Indices  # whether it is a move between the phases of one state, which nobody sees
    into: Indices  # the transitions in order of destination...
    into_bounds: Indices  # ...of which state s has those from into_bounds[s] to into_bounds[s + 1]
    out_of: Indices  # the same by origin
    out_bounds: Indices
    n_states: int
    n_transitions: int


class Shifted(NamedTuple):
    """B, in which a state that cannot have been visited has neither flows nor a diagonal.

    It then decays at the rate λ. Otherwise it could set the scale, and the wanted entry would underflow.
    """

    flow: Rows  # by transition
    diagonal: Rows  # by state
    visited: Indices  # by state: whether any lane can have visited it


def bundled_edges(phases: Phases) -> Floats:
    graph = phases.hidden
    fields: list[Any] = [graph.origin, graph.destination, phases.move < 0]
    for end in (graph.destination, graph.origin):
        order = np.argsort(end, kind="stable")
        fields += [order, np.searchsorted(end[order], np.arange(len(graph.states) + 1))]
    return bundle(Edges._make([*fields, len(graph.states), len(graph.pairs)]))


@inlined
def step(edges: Edges, matrix: Shifted, old: Rows, share: float, base: Rows, new: Rows) -> None:
    """new = base + share·old·B, in the visited states."""
    flow, diagonal, visited = matrix
    for s in range(edges.n_states):
        if visited[s]:
            arriving = old[s] * diagonal[s]
            for edge in range(edges.into_bounds[s], edges.into_bounds[s + 1]):
                t = edges.into[edge]
                if visited[edges.origin[t]]:
                    arriving += old[edges.origin[t]] * flow[t]
            new[s] = base[s] + share * arriving


@inlined
def step_back(
    edges: Edges, matrix: Shifted, row: Rows, old: Rows, share: float, new: Rows, sums: Rows,
    by_matrix: Shifted,
) -> None:  # fmt: skip
    """Add the derivative of row·B·old to `by_matrix`, and B·old to `sums`. Set new = share·B·old."""
    (flow, diagonal, visited), (by_flow, by_diagonal, _) = matrix, by_matrix
    for s in range(edges.n_states):
        if visited[s]:
            y, here = row[s], old[s]
            by_diagonal[s] += y * here
            leaving = diagonal[s] * here
            for edge in range(edges.out_bounds[s], edges.out_bounds[s + 1]):
                t = edges.out_of[edge]
                if visited[edges.destination[t]]:
                    there = old[edges.destination[t]]
                    by_flow[t] += y * there
                    leaving += flow[t] * there
            sums[s] += leaving
            new[s] = share * leaving


@helper
def sum_series(edges: Edges, matrix: Shifted, vector: Rows, terms: int, horner: Rows) -> None:
    """Fill `horner` with the vectors y by term and visited state. The first is vector·exp(B)."""
    n = edges.n_states
    for s in range(n):
        horner[terms * n + s] = vector[s]
    for k in range(terms, 0, -1):
        step(edges, matrix, horner + k * n, 1.0 / k, vector, horner + (k - 1) * n)


@helper
def reverse_series(
    edges: Edges, matrix: Shifted, terms: int, horner: Rows, pulled: Rows, adjoint: Rows, by_matrix: Shifted,
    spare: Rows,
) -> None:  # fmt: skip
    """From `pulled`, a derivative by the result of `sum_series`, to those by its vector and by B."""
    n = edges.n_states
    old, new = spare, spare + n
    for s in range(n):
        old[s], adjoint[s] = pulled[s], pulled[s]
    fill(by_matrix.diagonal, n, 0.0)
    fill(by_matrix.flow, edges.n_transitions, 0.0)
    for k in range(1, terms + 1):
        step_back(edges, matrix, horner + k * n, old, 1.0 / (k + 1), new, adjoint, by_matrix)
        old, new = new, old


@helper
def _dense(edges: Edges, matrix: Shifted, shift: float, lane: int, size: int) -> Floats:
    """A lane's A, as often as fits along the diagonal of a matrix of this size."""
    n, dense = edges.n_states, np.zeros((size, size))
    for corner in range(0, size, n):
        for s in range(n):
            dense[corner + s, corner + s] = matrix.diagonal[s, lane] - shift
        for t in range(edges.n_transitions):
            dense[corner + edges.origin[t], corner + edges.destination[t]] = matrix.flow[t, lane]
    return dense


@helper
def square(edges: Edges, matrix: Shifted, shift: float, lane: int, vector: Rows, result: Rows) -> float:
    """Leave one lane's vector·exp(A)·exp(−c) in `result`, and return c."""
    n = edges.n_states
    power, log_scale = scaled_exponential(_dense(edges, matrix, shift, lane, n))
    for j in range(n):
        result[j, lane] = 0.0
        for i in range(n):
            result[j, lane] += vector[i, lane] * power[i, j]
    return log_scale


@helper
def reverse_square(
    edges: Edges, matrix: Shifted, shift: float, log_scale: float, lane: int, vector: Rows, pulled: Rows,
    adjoint: Rows, by_matrix: Shifted,
) -> None:  # fmt: skip
    """The counterpart of `reverse_series` for `square`.

    With g for `pulled`, the corner of exp([[A, g·v], [0, A]]) is the transposed derivative of v·exp(A)·g
    (Van Loan 1978).
    """
    n, size = edges.n_states, UNDERFLOW
    for s in range(n):
        size = pulled[s, lane] if pulled[s, lane] > size else size
    block = _dense(edges, matrix, shift, lane, 2 * n)
    for i in range(n):
        for j in range(n):
            block[i, n + j] = pulled[i, lane] / size * vector[j, lane]
    power, own_scale = scaled_exponential(block)
    scale = math.exp(own_scale - log_scale)
    for t in range(edges.n_transitions):
        by_matrix.flow[t, lane] = power[edges.destination[t], n + edges.origin[t]] * scale * size
    for i in range(n):
        by_matrix.diagonal[i, lane], adjoint[i, lane] = power[i, n + i] * scale * size, 0.0
        for j in range(n):
            adjoint[i, lane] += power[i, j] * scale * pulled[j, lane]
