"""The generator Q of a transition matrix P: that whose exponential is P, or is nearest to it.

An exact generator is a real logarithm of P with no negative rate. There may be none, or several (Kingman's
embedding problem). The nearest minimises the sum of squares of exp(Q) − P over rates that are not negative.
Rates here are per interval of P.
"""

from dataclasses import dataclass
from itertools import islice, product

import numpy as np
from scipy.special import factorial

from msestimate.core.arrays import Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.embedding.least_squares import Solution, minimise

_MAX_RATE = 40.0  # a stay this much shorter than the interval leaves no trace in P
EXACT = 1e-9
_TERMS = np.arange(13)  # enough for double precision at norm 1/4
_TAYLOR, _PAIRS = 1 / factorial(_TERMS), 1 / factorial(_TERMS[:, None] + _TERMS + 1)
_MAX_BRANCHES = 243


def generators(graph: Graph, rates: Floats) -> Floats:
    """Generators from rates whose last axis is the transition."""
    matrices = graph.matrix(rates)
    np.einsum("...ii->...i", matrices)[...] = -matrices.sum(axis=-1)
    return matrices


def exponentials(graph: Graph, rates: Floats) -> tuple[Floats, Floats]:
    """exp(Q) for each row of rates, and its derivatives by row, transition, origin and destination.

    The derivative of entry (a, b) by Q's entry (i, j) is Σ (Qᵏ)ₐᵢ·(Qˡ)ⱼᵦ/(k + l + 1)!. It is summed for
    Q/2ˢ, and then follows the s squarings by the product rule. Equal eigenvalues need no care.
    """
    matrices, m, n = generators(graph, rates), len(rates), len(graph.states)
    squarings = np.ceil(np.log2(np.maximum(4 * np.abs(matrices).sum(axis=2).max(axis=1), 1))).astype(int)
    scale = 0.5 ** squarings[:, None, None]
    powers, small = np.empty((m, len(_TERMS), n, n)), matrices * scale
    powers[:, 0] = np.eye(n)
    for k in _TERMS[1:]:
        np.matmul(powers[:, k - 1], small, out=powers[:, k])
    flat = powers.reshape(m, -1, n * n)
    values = (_TAYLOR @ flat).reshape(m, n, n)
    by_entry = (flat.swapaxes(1, 2) @ (_PAIRS @ flat * scale)).reshape(m, n, n, n, n)
    slopes = by_entry[:, :, graph.origin, graph.destination] - by_entry[:, :, graph.origin, graph.origin]
    for done in range(squarings.max(initial=0)):
        rows = slice(None) if squarings.min() > done else squarings > done
        value, slope = values[rows], slopes[rows]
        left = value @ slope.reshape(len(value), n, -1)
        slopes[rows] = left.reshape(slope.shape) + (slope.reshape(len(value), -1, n) @ value).reshape(
            slope.shape
        )
        values[rows] = value @ value
    return values, slopes.swapaxes(1, 2)


@dataclass(frozen=True)
class Embedding:
    rates: Floats
    errors: Floats  # exp(Q) − P
    alternatives: int  # other generators that are exact too


def embed(graph: Graph, matrix: Floats) -> Embedding:
    """The exact generator on the graph, the slowest if there are several, or else the nearest."""
    logarithms = _logarithms(matrix)[:, graph.origin, graph.destination]
    # The loss can have several minima when P is far from any exponential, so start at several scales.
    rough = np.multiply.outer([1.0, 3.0, 10.0], matrix[graph.origin, graph.destination])
    closest = logarithms[np.argsort(-np.minimum(logarithms, 0).sum(axis=1), kind="stable")[:8]]
    found = nearest(graph, matrix[None], np.vstack([closest, rough]))
    exact = found.points[: len(closest)][found.losses[: len(closest)] <= EXACT**2]
    rates = exact[exact.sum(axis=1).argmin()] if len(exact) else found.points[found.losses.argmin()]
    rates = np.where(rates < 1e-13, 0.0, rates)  # what rounding leaves of a zero
    others = int((np.abs(exact - rates).max(axis=1) > 1e-3).sum())
    return Embedding(rates, exponentials(graph, rates[None])[0][0] - matrix, others)


def nearest(graph: Graph, matrices: Floats, starts: Floats, tolerance: float = 1e-13) -> Solution:
    """The local minimum of the distance from each start to its matrix, or to the only matrix."""
    targets = np.broadcast_to(matrices, (len(starts), *matrices.shape[1:]))

    def residuals(rates: Floats, which: Ints) -> tuple[Floats, Floats]:
        values, slopes = exponentials(graph, rates)
        return (values - targets[which]).reshape(len(rates), -1), slopes.reshape(*rates.shape, -1)

    batch = max(1, 300_000 // len(graph.states) ** 4)
    return minimise(
        residuals,
        starts,
        (0.0, _MAX_RATE),
        tolerance=tolerance,
        negligible=1e-26,
        iterations=300,
        batch=batch,
    )


def _logarithms(matrix: Floats) -> Floats:
    """Real parts of the logarithms that could be generators, the principal one first.

    A generator's eigenvalue has an imaginary part of at most its trace, −ln det P, which bounds the
    branches. With repeated eigenvalues these are poor, and serve only as starts.
    """
    values, vectors = np.linalg.eig(matrix)
    logs = np.log(np.where(np.abs(values) < 1e-15, 1e-15, values).astype(complex))
    widest = min(int((np.pi - logs.real.sum()) // (2 * np.pi)), 2)
    upper = np.flatnonzero(values.imag > 1e-9)  # each is followed by its conjugate
    windings = sorted(range(-widest, widest + 1), key=abs)
    inverse, found = np.linalg.pinv(vectors), []
    for branch in islice(product(windings, repeat=len(upper)), _MAX_BRANCHES):
        shifted = logs.copy()
        shifted[upper] += 2j * np.pi * np.array(branch)
        shifted[upper + 1] -= 2j * np.pi * np.array(branch)
        found.append((vectors * shifted @ inverse).real)
    return np.array(found)
