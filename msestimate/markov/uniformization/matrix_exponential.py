"""Exponentials of generators: the length of the series, and a dense path for stiff ones.

Uniformization writes exp(A) = exp(−λ)·Σ (A + λI)ᵏ/k!, where λ is the largest exit rate times the
length of the interval. No term is negative, so even a tiny probability keeps its relative accuracy,
and equal or complex eigenvalues need no care. The series has about λ terms. Past `STIFF` it is cheaper
to sum it for A/2ˢ and square the result s times.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper

STIFF = 32.0
_NEGLECTED = 1e-14


@helper
def series_length(shift: float) -> int:
    """The number of terms after which Poisson(shift) has a negligible tail."""
    terms, mass = 0, math.exp(-shift)
    while terms < shift or mass > _NEGLECTED:
        terms += 1
        mass *= shift / terms
    return terms


@helper
def _multiply(left: Floats, right: Floats, factor: float, out: Floats) -> float:
    """Set `out` to factor·left·right, and return its largest magnitude."""
    n, largest = len(left), 0.0
    for i in range(n):
        for j in range(n):
            out[i, j] = 0.0
        for k in range(n):
            entry = factor * left[i, k]
            if entry != 0.0:
                for j in range(n):
                    out[i, j] += entry * right[k, j]
        for j in range(n):
            largest = max(largest, abs(out[i, j]))
    return largest


@helper
def scaled_exponential(matrix: Floats) -> tuple[Floats, float]:
    """Return E and c with exp(matrix) = E·exp(c), so that nothing underflows. Overwrites `matrix`."""
    n, shift, norm = len(matrix), 0.0, 0.0
    for i in range(n):
        shift = max(shift, -matrix[i, i])
    for i in range(n):
        matrix[i, i] += shift
        row = 0.0
        for j in range(n):
            row += abs(matrix[i, j])
        norm = max(norm, row)
    squarings, step = 0, 1.0
    while norm * step > 2.0 and squarings < 1000:
        squarings, step = squarings + 1, step / 2

    result, spare, largest = np.zeros((n, n)), np.zeros((n, n)), 1.0
    for i in range(n):
        result[i, i] = 1.0
    # 24 terms exhaust double precision at norm 2; an entry that takes n jumps to reach starts n later.
    for k in range(24 + n, 0, -1):
        _multiply(matrix, result, step / k, spare)
        result, spare = spare, result
        for i in range(n):
            result[i, i] += 1.0
    log_scale = -shift * step
    for _ in range(squarings):
        log_scale = 2 * (log_scale + math.log(largest))
        largest = _multiply(result, result, 1 / largest**2, spare)
        result, spare = spare, result
    return result, log_scale
