"""The Coxian distribution: a chain that starts in its first state, and only advances by one state or dies.

With Λ at least the largest exit rate and P = I + Q/Λ, the row vₖ = e₁Pᵏ takes O(states) from the one before,
and the probability of each state at age t is Σₖ Poisson(k; Λt)·vₖ. No term is negative, so small
probabilities keep their relative accuracy, and equal rates are no special case.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, inlined, kernel

_TINY = 1e-250  # smaller probabilities become zero, since arithmetic on subnormal numbers is slow
_LONGEST_STEP = 200.0  # Λt, so that e^(−Λt) stays far above _TINY


@inlined
def next_row(row: Floats, stay: Floats, advance: Floats, tiny: float, following: Floats) -> None:
    """Set `following` to row·P, from the diagonal of P and the one above it. Entries below `tiny` are 0."""
    following[0] = row[0] * stay[0] if row[0] > tiny else 0.0
    for i in range(len(row) - 1):
        probability = row[i + 1] * stay[i + 1] + row[i] * advance[i]
        following[i + 1] = probability if probability > tiny else 0.0


@helper
def _survive(shares: Floats, stay: Floats, advance: Floats, mean: float) -> float:
    """Advance a distribution by `mean` expected steps, given survival. Return the log of that survival."""
    row, following, weight = shares.copy(), np.empty_like(shares), math.exp(-mean)
    shares *= weight
    k = 0
    while k < mean or weight > 1e-18:
        k += 1
        next_row(row, stay, advance, _TINY, following)
        row, following, weight = following, row, weight * mean / k
        for i in range(len(shares)):
            shares[i] += weight * row[i]
    alive = shares.sum()
    shares /= alive
    return math.log(alive)


@kernel
def walk(onward: Floats, death: Floats, ages: Floats, keep_shares: bool) -> tuple[Floats, Floats, Floats]:
    """ln S, the hazard and, if kept, the probability of each state among the living, at increasing ages.

    Rates are by column and state, and results by column and age.
    """
    columns, n = onward.shape
    log_survival, hazard = np.empty((columns, len(ages))), np.empty((columns, len(ages)))
    by_state = np.empty((columns, len(ages), n if keep_shares else 0))
    for column in range(columns):
        exits = onward[column] + death[column]
        uniform_rate = exits.max()
        stay, advance = 1.0 - exits / uniform_rate, onward[column] / uniform_rate
        shares, total, reached = np.zeros(n), 0.0, 0.0
        shares[0] = 1.0
        for a in range(len(ages)):
            mean, reached = uniform_rate * (ages[a] - reached), ages[a]
            steps = math.ceil(mean / _LONGEST_STEP)
            for _ in range(steps):
                total += _survive(shares, stay, advance, mean / steps)
            log_survival[column, a], hazard[column, a] = total, (shares * death[column]).sum()
            if keep_shares:
                by_state[column, a] = shares
    return log_survival, hazard, by_state


def remaining_years(onward: Floats, death: Floats) -> Floats:
    """The expected years of life from each state, eᵢ = (1 + λᵢeᵢ₊₁)/(λᵢ + qᵢ), by column and state."""
    years = np.zeros((len(onward), onward.shape[1] + 1))
    for i in reversed(range(onward.shape[1])):
        years[:, i] = (1 + onward[:, i] * years[:, i + 1]) / (onward[:, i] + death[:, i])
    return years[:, :-1]
