"""Scaling and squaring in logarithms, for a phase-type distribution with stiff rates or at a very late time.

Logarithms hold probabilities of any size, and each row is scaled back to a total of one after every squaring.
So a rate of 0.1 keeps its accuracy beside one of 1e20, and survival of exp(−1e9) is no trouble.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel

_TERMS = 20
_FEWEST_SQUARINGS = 8


@kernel
def by_squaring(
    origin: Ints, destination: Ints, rates: Floats, start: Floats, time: float
) -> tuple[float, float, float]:
    """The logs of survival, the cdf and the hazard. The last state absorbs."""
    n, fastest, alive = len(start) - 1, 0.0, 0.0
    exits, dying, mix, last = np.zeros(n + 1), np.zeros(n), np.zeros(n), np.zeros(n)
    for e in range(len(origin)):
        exits[origin[e]] += rates[e]
        dying[origin[e]] += rates[e] if destination[e] == n else 0.0
    for i in range(n):
        fastest, alive = max(fastest, exits[i]), alive + start[i]
    squarings, step = 0, time
    # With many short steps, no likely path makes more than a few transitions in any one of them.
    while fastest * step > 0.125 or squarings < _FEWEST_SQUARINGS:
        squarings, step = squarings + 1, step / 2
    # A row for each phase: the log shares of its survivors, then its log survival and its log cdf. Kept
    # apart, the shares stay accurate however far survival falls.
    table, spare = _short_step(origin, destination, rates, exits, fastest, step), np.zeros((n, n + 2))
    for _ in range(squarings):
        for i in range(n):
            survival, cdf = _advance(table[i, :n], table, spare[i, :n])
            spare[i, n] = table[i, n] + survival
            spare[i, n + 1] = np.logaddexp(table[i, n + 1], table[i, n] + cdf)
        table, spare = spare, table
    for i in range(n):
        mix[i] = math.log(start[i] / alive)
    survival, cdf = _advance(mix, table, last)
    hazard = -math.inf
    for i in range(n):
        hazard = np.logaddexp(hazard, last[i] + math.log(dying[i]))
    return math.log(alive) + survival, np.logaddexp(math.log(start[n]), math.log(alive) + cdf), hazard


@helper
def _short_step(
    origin: Ints, destination: Ints, rates: Floats, exits: Floats, fastest: float, step: float
) -> Floats:
    """The table for a step in which little happens, by a series of positive terms."""
    n = len(exits) - 1
    table = np.zeros((n, n + 2))
    for i in range(n):
        probabilities, term, following, alive = np.zeros(n + 1), np.zeros(n + 1), np.zeros(n + 1), 0.0
        term[i] = math.exp(-fastest * step)
        for k in range(1, _TERMS + 1):
            for j in range(n + 1):
                probabilities[j] += term[j]
                following[j] = (fastest - exits[j]) * step / k * term[j]
            for e in range(len(origin)):
                following[destination[e]] += rates[e] * step / k * term[origin[e]]
            term, following = following, term
        for j in range(n):
            alive += probabilities[j]
        for j in range(n):
            table[i, j] = math.log(probabilities[j] / alive)
        table[i, n], table[i, n + 1] = math.log1p(-probabilities[n]), math.log(probabilities[n])
    return table


@helper
def _advance(mix: Floats, table: Floats, following: Floats) -> tuple[float, float]:
    """From the log shares `mix`, one step's log survival and log cdf. `following` gets the new shares."""
    n, largest, total = len(mix), -math.inf, -math.inf
    weights, cdf = np.zeros(n), _log_sum(mix, table, n + 1)
    for j in range(n):
        if mix[j] > -math.inf:
            largest = max(largest, table[j, n])
    for j in range(n):
        weights[j] = mix[j] + (table[j, n] - largest)
    for j in range(n):
        following[j] = _log_sum(weights, table, j)
        total = np.logaddexp(total, following[j])
    for j in range(n):
        following[j] -= total
    return math.log1p(-math.exp(cdf)) if cdf < -1.0 else largest + total, cdf


@helper
def _log_sum(weights: Floats, table: Floats, column: int) -> float:
    """log Σⱼ exp(weights[j] + table[j, column])."""
    largest, total = -math.inf, 0.0
    for j in range(len(weights)):
        largest = max(largest, weights[j] + table[j, column])
    for j in range(len(weights)):
        gap = weights[j] + table[j, column] - largest
        if gap > -50.0:
            total += math.exp(gap)
    return largest + math.log(total) if largest > -math.inf else largest
