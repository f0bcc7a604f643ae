"""Matrix exponentials of generators: the length of the series, and scaling and squaring for stiff ones.

Uniformization writes exp(A) = exp(−λ)·Σ (A + λI)ᵏ/k!, where λ is the largest exit rate times the
length of the interval. No term is negative, so even a tiny probability keeps its relative accuracy,
and equal or complex eigenvalues need no care. The series has about λ terms. Past `STIFF` it is cheaper
to sum it for A/2ˢ and square the result s times.

Squaring comes in two forms. A likelihood needs the exponential of any block matrix, with a scale factor
against underflow. A valuation needs its integral too, and uses the known row sums to keep its accuracy.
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
    """Set `out` to `factor` times the leading square of `left` times `right`. Return its largest entry."""
    (n, width), largest = right.shape, 0.0
    for i in range(n):
        for j in range(width):
            out[i, j] = 0.0
        for k in range(n):
            entry = factor * left[i, k]
            if entry != 0.0:
                for j in range(width):
                    out[i, j] += entry * right[k, j]
        for j in range(width):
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


@helper
def exponential_and_integral(generator: Floats, decay: Floats, states: int) -> Floats:
    """exp(A) and ∫exp(At) dt from 0 to 1, side by side. Overwrites `generator`, which is A off its diagonal.

    `decay` has each state's force of interest, and then that force plus its exit rate. The states form layers
    of `states` each, as in the equations for moments.
    """
    size, step = len(generator), 1.0
    for i in range(size):
        while (abs(decay[i, 0]) + abs(decay[i, 1])) * step > 0.125:
            step /= 2
    power, spare = np.zeros((size, 2 * size)), np.zeros((size, 2 * size))
    for i in range(size):
        generator[i, i] -= decay[i, 1]
        for j in range(size):
            generator[i, j] *= step
    for k in range(15, 0, -1):
        _multiply(generator, power, 1.0, spare)
        for i in range(size):
            for j in range(2 * size):
                power[i, j] = spare[i, j] / k
            power[i, i] += 1.0
            power[i, size + i] += step / k
    while 0.0 < step < 1.0:
        step *= 2
        _multiply(power, power, 1.0, spare)
        for i in range(size):
            # A layer's rows have a known sum. Restoring it stops rounding errors from doubling with each
            # squaring, which would wipe out a rate of 0.1 beside one of 1e20.
            low, total = i // states * states, 0.0
            for j in range(low, low + states):
                total += spare[i, j]
            scale = math.exp(-decay[i, 0] * step) / total if total > 0.0 else 0.0
            for j in range(size):
                power[i, j] = spare[i, j] * (scale if low <= j < low + states else 1.0)
                power[i, size + j] += spare[i, size + j]
    return power
