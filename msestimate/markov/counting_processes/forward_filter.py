"""The forward filter: state probabilities and expected transitions, given a person's observations so far.

Rates are constant on pieces of each person's follow-up, and are given by piece and transition. A transition
is dated if its exact time is observed. Dated transitions form counting processes, so the number expected in
an interval (the compensator) is minus the log of the probability, given the past, that none happens in it.
"""

import math

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel

# How an interval ends: with no observation, with the state recorded at a visit, or with a dated transition.
UNOBSERVED, VISIT, TRANSITION = range(3)
_LONGEST = 3.0  # exit rate × step, so that a Taylor series loses few digits
_NEGLIGIBLE = 1e-8


@kernel
def forward_filter(
    rates: Floats,
    stops: Floats,
    origin: Ints,
    destination: Ints,
    pieces: Ints,
    times: Floats,
    dated: Flags,
    ending: Ints,
    emission: Floats,
    initial: Floats,
) -> tuple[Floats, Floats, Floats]:
    """By interval: the dated transitions expected, and the predicted and filtered probabilities at its end.

    `stops` are the ends of the pieces. Each interval has its first and last possible `pieces`, its two
    `times`, the transitions that are `dated`, its `ending`, and the `emission` probability of its observation
    in each state. It goes on from the interval before, unless `initial` gives any state a weight.
    """
    n, states = emission.shape
    expected, predicted, filtered = np.zeros((n, len(origin))), np.zeros((n, states)), np.zeros((n, states))
    current, work = np.zeros(states), np.zeros((4, states))
    for s in range(n):
        if initial[s].sum() > 0:
            _set_normalised(current, initial[s])
        piece, now = pieces[s, 0], times[s, 0]
        while True:
            until = times[s, 1] if piece == pieces[s, 1] else min(stops[piece], times[s, 1])
            if until > now:
                _advance(current, rates[piece], until - now, origin, destination, dated[s], expected[s], work)
                now = until
            if until >= times[s, 1]:
                break
            piece += 1
        joint = work[0]
        for i in range(states):
            predicted[s, i], joint[i] = current[i], current[i] * emission[s, i] * (ending[s] == VISIT)
        for r in range(len(origin)):
            if ending[s] == TRANSITION and dated[s, r]:
                joint[destination[r]] += current[origin[r]] * rates[piece, r] * emission[s, destination[r]]
        if ending[s] != UNOBSERVED:
            # The filter restarts from an observation that has probability zero.
            _set_normalised(current, joint if joint.sum() > 0 else emission[s])
        for i in range(states):
            filtered[s, i] = current[i]
    return expected, predicted, filtered


@helper
def _set_normalised(current: Floats, weights: Floats) -> None:
    total = weights.sum()
    for i in range(len(current)):
        current[i] = weights[i] / total


@helper
def _advance(
    current: Floats,
    rates: Floats,
    years: float,
    origin: Ints,
    destination: Ints,
    dated: Flags,
    expected: Floats,
    work: Floats,
) -> None:
    """Advance the `current` probabilities, given no dated transition, and add to those `expected`."""
    exits, term, following, occupancy = work[0], work[1], work[2], work[3]
    fastest = 0.0
    exits[:] = 0.0
    for r in range(len(origin)):
        exits[origin[r]] += rates[r]
    for r in range(len(origin)):
        fastest = max(fastest, exits[origin[r]] * (current[origin[r]] > 0))
        fastest = max(fastest, exits[destination[r]] * (not dated[r]))
    steps = math.ceil(fastest * years / _LONGEST)
    for _ in range(steps):
        step, order, size = years / steps, 1, 1.0
        for i in range(len(current)):
            term[i] = occupancy[i] = current[i]
        while size > _NEGLIGIBLE:
            for i in range(len(current)):
                following[i] = -exits[i] * term[i]
            for r in range(len(origin)):
                if not dated[r]:
                    following[destination[r]] += rates[r] * term[origin[r]]
            size, factor, share = 0.0, step / order, 1 / (order + 1)
            for i in range(len(current)):
                term[i] = following[i] * factor
                current[i] += term[i]
                occupancy[i] += term[i] * share
                size += abs(term[i])
            order += 1
        lost = 0.0  # the probability of a dated transition in this step
        for r in range(len(origin)):
            lost += step * rates[r] * occupancy[origin[r]] * dated[r]
        if lost > 0:
            scale = -math.log1p(-lost) / lost * step
            for r in range(len(origin)):
                expected[r] += scale * rates[r] * occupancy[origin[r]] * dated[r]
        for i in range(len(current)):
            current[i] = max(current[i], 0.0) / (1 - lost)
