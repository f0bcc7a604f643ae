"""The rates of the two aging models at a point of their coordinates, with their slopes along each axis.

A table holds the rates and then the slopes, each by kind of rate (onward, death) and state. The last state is
left like any other. `coordinates.py` says what the axes are.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, kernel

OLD, MIDDLE_AGED, VERY_OLD = 70.0, 50.0, 80.0
_ONWARD, _DEATH = 0, 1
_NEARLY_STRAIGHT = 1e-3


@kernel
def lin_liu_table(point: Floats, log_states: Floats) -> Floats:
    k, n = (len(point) - 7) // 2, len(log_states)
    table, rows = np.zeros((1 + len(point), 2, n)), 2 * k + 1
    pace, background = n / math.exp(point[2 * k]), math.exp(point[2 * k + 1])
    extra, exponent = math.exp(point[2 * k + 2]), math.exp(point[2 * k + 4])
    after, until, log_old = point[-2], max(point[-2], point[-1]), math.log(OLD * pace)
    for i in range(k, n):
        log_aged = exponent * (log_states[i] - log_old)
        aged = math.exp(point[2 * k + 3] + log_aged)
        added = extra * max(min(i + 1.0, until) - max(float(i), after), 0.0)
        table[0, _ONWARD, i], table[0, _DEATH, i] = pace, background + added + aged
        table[rows, _ONWARD, i], table[rows, _DEATH, i] = -pace, exponent * aged
        table[rows + 1, _DEATH, i], table[rows + 2, _DEATH, i] = background, added
        table[rows + 3, _DEATH, i], table[rows + 4, _DEATH, i] = aged, log_aged * aged
        if after < until:
            table[rows + 5, _DEATH, i] = -extra if i <= after < i + 1 else 0.0
            table[rows + 6, _DEATH, i] = extra if i <= until < i + 1 else 0.0
    _develop(point, k, table)
    return table


@helper
def _develop(point: Floats, k: int, table: Floats) -> None:
    """Fill in the developmental states. Each takes a share of the hazard that the earlier ones leave."""
    stay, remaining, by_axis = 0.0, math.exp(point[k]), np.zeros(k + 1)  # the slopes of ln(hazard)
    by_axis[0] = 1.0
    for i in range(k):
        stay += math.exp(point[i])
        odds = math.exp(point[k + i + 1]) if i < k - 1 else math.inf
        share, rest = 1 / (1 + 1 / odds), 1 / (1 + odds)
        hazard, by_axis[i + 1] = remaining * share, rest
        onward, death = math.exp(-hazard) / stay, -math.expm1(-hazard) / stay
        table[0, _ONWARD, i], table[0, _DEATH, i] = onward, death
        for j in range(i + 1):
            longer = math.exp(point[j]) / stay
            table[1 + j, _ONWARD, i], table[1 + j, _DEATH, i] = -onward * longer, -death * longer
        for j in range(min(i + 2, k)):
            moved = onward * hazard * by_axis[j]
            table[1 + k + j, _ONWARD, i], table[1 + k + j, _DEATH, i] = -moved, moved
        remaining, by_axis[i + 1] = remaining * rest, -share


@kernel
def reduced_table(point: Floats, n: int) -> Floats:
    """ln hᵢ is a straight line in g, through the death rates of the states that are usual at 50 and at 80."""
    table, lifespan, bend = np.zeros((5, 2, n)), math.exp(point[0]), point[3]
    growth = math.exp(bend)
    low, low_by_lifespan, low_by_bend = _at_age(MIDDLE_AGED / lifespan, bend, growth)
    high, high_by_lifespan, high_by_bend = _at_age(VERY_OLD / lifespan, bend, growth)
    span = math.exp(point[2]) / (high - low)
    for i in range(n):
        g, g_by_bend = _bent(i / (n - 1), bend, growth)
        death, reach = math.exp(point[1] + span * (g - high)), (g - high) / (high - low)
        table[0, _ONWARD, i], table[0, _DEATH, i], table[1, _ONWARD, i] = n / lifespan, death, -n / lifespan
        table[1, _DEATH, i] = (
            -death * span * (high_by_lifespan + reach * (high_by_lifespan - low_by_lifespan))
        )
        table[2, _DEATH, i], table[3, _DEATH, i] = death, death * span * (g - high)
        table[4, _DEATH, i] = death * span * (g_by_bend - high_by_bend - reach * (high_by_bend - low_by_bend))
    return table


@helper
def _at_age(ratio: float, bend: float, growth: float) -> tuple[float, float, float]:
    """g at an age that is this ratio of the lifespan, and its slopes by ln(lifespan) and by the bend."""
    excess = 1 + ratio**16.0
    share = ratio / excess ** (1 / 16)  # a share of the way stays below one
    g, by_bend = _bent(share, bend, growth)
    by_share = (math.expm1(bend) / bend if bend != 0.0 else 1.0) / (1 - share + share * growth)
    return g, -by_share * share / excess, by_bend


@helper
def _bent(share: float, x: float, growth: float) -> tuple[float, float]:
    """g = ln(1 − w + w·eˣ)/x and its slope by x, by their series near x = 0. `growth` is eˣ."""
    if abs(x) < _NEARLY_STRAIGHT:
        variance, skew = share * (1 - share), 1 - 2 * share
        return share + variance * x * (0.5 + skew * x / 6), variance * (0.5 + skew * x / 3)
    mixed = 1 - share + share * growth
    g = math.log(mixed) / x
    return g, (share * growth / mixed - g) / x
