"""A chain that starts in its first state and only ever moves on by one state, or dies.

With Λ at least the largest exit rate and P = I + Q/Λ, the row vₖ = e₁Pᵏ takes O(states) from the one before,
and the chance of each state at age t is Σₖ Poisson(k; Λt)·vₖ. No term is negative, so small chances keep
their relative accuracy, and equal rates are no special case.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, kernel

_TINY = 1e-250  # smaller chances become zero, since arithmetic on subnormal numbers is slow
_LONGEST_STEP = 200.0  # Λt, so that e^(−Λt) stays far above _TINY


@helper
def _step(row: Floats, stay: Floats, move: Floats, following: Floats) -> None:
    following[0] = row[0] * stay[0] if row[0] > _TINY else 0.0
    for i in range(1, len(row)):
        chance = row[i] * stay[i] + row[i - 1] * move[i - 1]
        following[i] = chance if chance > _TINY else 0.0


@helper
def _advance(mix: Floats, stay: Floats, move: Floats, mean: float) -> float:
    """Move a mix on by `mean` expected steps, keep it conditional on life, and give ln(chance of that)."""
    row, following, weight = mix.copy(), np.empty_like(mix), math.exp(-mean)
    mix *= weight
    k = 0
    while k < mean or weight > 1e-18:
        k += 1
        _step(row, stay, move, following)
        row, following, weight = following, row, weight * mean / k
        for i in range(len(mix)):
            mix[i] += weight * row[i]
    alive = mix.sum()
    mix /= alive
    return math.log(alive)


@kernel
def walk(onward: Floats, death: Floats, ages: Floats, keep_mixes: bool) -> tuple[Floats, Floats, Floats]:
    """ln S, the hazard and, if kept, the chance of each state among the living, at increasing ages.

    Rates are by column and state, and results by column and age.
    """
    columns, n = onward.shape
    log_survival, hazard = np.empty((columns, len(ages))), np.empty((columns, len(ages)))
    mixes = np.empty((columns, len(ages), n if keep_mixes else 0))
    for column in range(columns):
        exits = onward[column] + death[column]
        pace = exits.max()
        stay, move = 1.0 - exits / pace, onward[column] / pace
        mix, total, reached = np.zeros(n), 0.0, 0.0
        mix[0] = 1.0
        for a in range(len(ages)):
            mean, reached = pace * (ages[a] - reached), ages[a]
            steps = math.ceil(mean / _LONGEST_STEP)
            for _ in range(steps):
                total += _advance(mix, stay, move, mean / steps)
            log_survival[column, a], hazard[column, a] = total, (mix * death[column]).sum()
            if keep_mixes:
                mixes[column, a] = mix
    return log_survival, hazard, mixes


def remaining_years(onward: Floats, death: Floats) -> Floats:
    """The expected years of life from each state, eᵢ = (1 + λᵢeᵢ₊₁)/(λᵢ + qᵢ), by column and state."""
    years = np.zeros((len(onward), onward.shape[1] + 1))
    for i in reversed(range(onward.shape[1])):
        years[:, i] = (1 + onward[:, i] * years[:, i + 1]) / (onward[:, i] + death[:, i])
    return years[:, :-1]
