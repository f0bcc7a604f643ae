"""A cohort whose rates are constant on pieces of its follow-up: its paths, and what its past predicts.

Rates are by piece and transition. A person's pieces follow on from each other, and `stops` are their ends.
A move is dated if its very time is seen. Dated moves are counting processes, so the number expected in a
stretch is minus the log of the chance, given the records so far, that none happens in it.
"""

import math

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel

PAUSE, LOOK, JUMP = range(3)  # how a stretch ends: with nothing seen, with a record, or with a dated move
_LONGEST = 3.0  # exit rate × step, so that a Taylor series loses few digits
_NEGLIGIBLE = 1e-8


@kernel
def paths(
    rates: Floats,
    starts: Floats,
    stops: Floats,
    opening: Ints,
    origin: Ints,
    destination: Ints,
    dated: Flags,
    most: int,
    rng: np.random.Generator,
) -> tuple[Ints, Ints, Floats, Ints]:
    """The state at each piece's end, and the piece, time and new state of the first `most` dated moves.

    `opening` is the state in which a piece starts a person, or else −1. `dated` is by piece and transition.
    """
    ends, pieces, times, entered = np.empty(len(stops), np.int64), [0], [0.0], [0]
    state, hazard = 0, 0.0
    for piece in range(len(stops)):
        if opening[piece] >= 0:
            state, hazard = opening[piece], rng.standard_exponential()
        now = starts[piece]
        while len(times) <= most:
            total = 0.0
            for move in range(len(origin)):
                total += rates[piece, move] * (origin[move] == state)
            if hazard >= total * (stops[piece] - now):
                hazard -= total * (stops[piece] - now)
                break
            now = max(now + hazard / total, np.nextafter(now, math.inf))
            left, chosen = rng.random() * total, 0
            for move in range(len(origin)):
                if origin[move] == state and left >= 0:
                    left, chosen = left - rates[piece, move], move
            state, hazard = destination[chosen], rng.standard_exponential()
            if dated[piece, chosen]:
                pieces.append(piece)
                times.append(now)
                entered.append(state)
        ends[piece] = state
    return ends, np.array(pieces)[1:], np.array(times)[1:], np.array(entered)[1:]


@kernel
def forecasts(
    rates: Floats,
    stops: Floats,
    origin: Ints,
    destination: Ints,
    pieces: Ints,
    times: Floats,
    dated: Flags,
    ending: Ints,
    shown: Floats,
    opening: Floats,
) -> tuple[Floats, Floats, Floats]:
    """By stretch: the dated moves expected, and the states' chances at its end, without and with its record.

    Each stretch has its first and last possible `pieces`, its two `times`, the transitions that are `dated`,
    its `ending`, and the chance of its record in each state. It goes on from the stretch before, unless
    `opening` gives any state a weight.
    """
    n, states = shown.shape
    expected, before, after = np.zeros((n, len(origin))), np.zeros((n, states)), np.zeros((n, states))
    mix, work = np.zeros(states), np.zeros((4, states))
    for s in range(n):
        if opening[s].sum() > 0:
            _take(mix, opening[s])
        piece, now = pieces[s, 0], times[s, 0]
        while True:
            until = times[s, 1] if piece == pieces[s, 1] else min(stops[piece], times[s, 1])
            if until > now:
                _advance(mix, rates[piece], until - now, origin, destination, dated[s], expected[s], work)
                now = until
            if until >= times[s, 1]:
                break
            piece += 1
        fresh = work[0]
        for i in range(states):
            before[s, i], fresh[i] = mix[i], mix[i] * shown[s, i] * (ending[s] == LOOK)
        for move in range(len(origin)):
            if ending[s] == JUMP and dated[s, move]:
                fresh[destination[move]] += (
                    mix[origin[move]] * rates[piece, move] * shown[s, destination[move]]
                )
        if ending[s] != PAUSE:
            _take(mix, fresh if fresh.sum() > 0 else shown[s])  # a record without any chance starts afresh
        for i in range(states):
            after[s, i] = mix[i]
    return expected, before, after


@helper
def _take(mix: Floats, weights: Floats) -> None:
    total = weights.sum()
    for i in range(len(mix)):
        mix[i] = weights[i] / total


@helper
def _advance(
    mix: Floats,
    rates: Floats,
    years: float,
    origin: Ints,
    destination: Ints,
    dated: Flags,
    expected: Floats,
    work: Floats,
) -> None:
    """Move the mix on, given that no dated move happens, and add the dated moves that were to be expected."""
    exits, term, following, lived = work[0], work[1], work[2], work[3]
    fastest = 0.0
    exits[:] = 0.0
    for move in range(len(origin)):
        exits[origin[move]] += rates[move]
    for move in range(len(origin)):
        fastest = max(fastest, exits[origin[move]] * (mix[origin[move]] > 0))
        fastest = max(fastest, exits[destination[move]] * (not dated[move]))
    steps = math.ceil(fastest * years / _LONGEST)
    for _ in range(steps):
        step, order, size = years / steps, 1, 1.0
        for i in range(len(mix)):
            term[i] = lived[i] = mix[i]
        while size > _NEGLIGIBLE:
            for i in range(len(mix)):
                following[i] = -exits[i] * term[i]
            for move in range(len(origin)):
                if not dated[move]:
                    following[destination[move]] += rates[move] * term[origin[move]]
            size, factor, share = 0.0, step / order, 1 / (order + 1)
            for i in range(len(mix)):
                term[i] = following[i] * factor
                mix[i] += term[i]
                lived[i] += term[i] * share
                size += abs(term[i])
            order += 1
        lost = 0.0
        for move in range(len(origin)):
            lost += step * rates[move] * lived[origin[move]] * dated[move]
        if lost > 0:
            scale = -math.log1p(-lost) / lost * step
            for move in range(len(origin)):
                expected[move] += scale * rates[move] * lived[origin[move]] * dated[move]
        for i in range(len(mix)):
            mix[i] = max(mix[i], 0.0) / (1 - lost)


@kernel
def product_limit(first: Floats, times: Floats, origin: Ints, destination: Ints, hazard: Floats) -> Floats:
    """Aalen and Johansen's (1978) chances by state: at `first`, then after each move, in order of time."""
    chances = np.empty((len(times) + 1, len(first)))
    settled = 0  # the row that precedes the moves at one time
    for i in range(len(first)):
        chances[0, i] = first[i]
    for move in range(len(times)):
        if move and times[move] > times[move - 1]:
            settled = move
        for i in range(len(first)):
            chances[move + 1, i] = chances[move, i]
        flow = chances[settled, origin[move]] * hazard[move]
        chances[move + 1, origin[move]] -= flow
        chances[move + 1, destination[move]] += flow
    return chances
