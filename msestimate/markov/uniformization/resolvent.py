"""The resolvent (δI − Q)⁻¹: occupancy times and present values when the rates never change again.

They are x(δI − Q)⁻¹ and (δI − Q)⁻¹c. States are eliminated one at a time, and each pivot is rebuilt as the
sum of what leaves its state (Grassmann, Taksar and Heyman, 1985). With δ ≥ 0 nothing is subtracted, so rates
of very different sizes keep their accuracy, and a set of states that is never left has a pivot of exactly
zero. Zeros are skipped, so a long chain of states costs no more than the square of its length.
"""

import math

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import helper, kernel

# With δ < 0, a pivot this small beside δ is the rounding error of one that is zero.
_CRITICAL = 1e-10
_TINY = float(np.finfo(float).tiny)


def years_for_ever(graph: Graph, rates: Floats, force: float, start: Floats) -> Floats:
    """By state and column, from rates by transition and column. Infinite where the integral diverges."""
    return _solved(graph.origin, graph.destination, rates, force, start, backward=False)


def values_for_ever(origin: Ints, destination: Ints, rates: Floats, force: float, paid: Floats) -> Floats:
    """The value of `paid` a year, by starting state and column. Infinite where the integral diverges."""
    return _solved(origin, destination, rates, force, paid, backward=True)


def leads_to(graph: Graph, rates: Floats, marked: Flags) -> Flags:
    """Whether a marked state can follow each state, by state and column."""
    reached = np.array(marked.T, order="C")
    _mark_reachable_by_column(
        graph.destination, graph.origin, np.array(rates.T, dtype=float, order="C"), reached
    )
    return reached.T


def product(left: Floats, right: Floats) -> Floats:
    """A product in which zero times infinity is zero: nothing a year, for ever, comes to nothing."""
    with np.errstate(over="ignore", invalid="ignore"):
        return np.where((left == 0) | (right == 0), 0.0, left * right)


def _solved(
    origin: Ints, destination: Ints, rates: Floats, force: float, given: Floats, *, backward: bool
) -> Floats:
    vectors = np.array(given.T, dtype=float, order="C")
    _solve(origin, destination, np.array(rates.T, dtype=float, order="C"), float(force), backward, vectors)
    return vectors.T


@kernel
def _solve(
    origin: Ints, destination: Ints, rates: Floats, force: float, backward: bool, vectors: Floats
) -> None:
    """Overwrite each column's vector with its solution."""
    n = vectors.shape[1]
    matrix, inverses = np.empty((n, n)), np.empty(n)
    sources, targets = (destination, origin) if backward else (origin, destination)
    for column in range(len(vectors)):
        x = vectors[column]
        matrix[:] = 0.0
        for e in range(len(origin)):
            matrix[origin[e], destination[e]] += rates[column, e]
        _eliminate(matrix, force, inverses)
        diverges = x != 0.0
        _mark_reachable(sources, targets, rates[column], diverges)
        for k in range(n):
            diverges[k] = (diverges[k] and inverses[k] == 0.0) or not math.isfinite(x[k])
        _mark_reachable(sources, targets, rates[column], diverges)
        for k in range(n):
            if x[k] != 0.0 and inverses[k] != 0.0 and not diverges[k]:
                for j in range(k + 1, n):
                    x[j] += x[k] * ((matrix[j, k] if backward else matrix[k, j]) * inverses[k])
        for k in range(n - 1, -1, -1):
            for j in range(k + 1, n):
                link = matrix[k, j] if backward else matrix[j, k]
                if link != 0.0:
                    x[k] += link * x[j]
            x[k] = 0.0 if diverges[k] else x[k] * inverses[k]
        for k in range(n):
            x[k] = math.inf if diverges[k] else x[k]


@helper
def _eliminate(matrix: Floats, force: float, inverses: Floats) -> None:
    """Gaussian elimination. `inverses` gets one over each pivot, or zero for a state with no way out."""
    n = len(inverses)
    lost = np.full(n, force)
    for k in range(n):
        pivot = lost[k]
        for j in range(k + 1, n):
            pivot += matrix[k, j]
        singular = pivot <= max(-force * _CRITICAL, _TINY)
        inverses[k] = 0.0 if singular else 1.0 / pivot
        for i in range(k + 1, n):
            if matrix[i, k] != 0.0:
                lost[i] += matrix[i, k] * (1.0 if singular else lost[k] * inverses[k])
                for j in range(k + 1, n):
                    matrix[i, j] += matrix[i, k] * (matrix[k, j] * inverses[k])


@kernel
def _mark_reachable_by_column(sources: Ints, targets: Ints, rates: Floats, marked: Flags) -> None:
    for column in range(len(marked)):
        _mark_reachable(sources, targets, rates[column], marked[column])


@helper
def _mark_reachable(sources: Ints, targets: Ints, rates: Floats, marked: Flags) -> None:
    """Mark whatever positive rates lead to. Sweeps go both ways, so a chain needs only two."""
    count, changed = len(sources), True
    while changed:
        changed = False
        for visit in range(2 * count):
            e = min(visit, 2 * count - 1 - visit)
            if rates[e] > 0.0 and marked[sources[e]] and not marked[targets[e]]:
                marked[targets[e]], changed = True, True
