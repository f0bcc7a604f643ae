"""Random paths of a cohort in which each person has their own follow-up and their own rates."""

import math

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, latest
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.counting_processes.aalen_johansen import aalen_johansen
from msestimate.markov.counting_processes.forward_filter import forward_filter
from msestimate.markov.simulation.paths import Process, TooManyTransitionsError, random_transitions


def simulate_cohort(
    graph: Graph,
    rates: Floats,
    starts: Floats,
    stops: Floats,
    initial: Ints,
    dated: Flags,
    most: int,
    rng: np.random.Generator,
) -> tuple[Ints, Ints, Floats, Ints]:
    """The state at the end of each piece, and the piece, time and new state of each dated transition.

    `rates` are constant on pieces, which run from `starts` to `stops`, one person's after another's.
    `initial` is the first state in a person's first piece, and −1 in the others. `rates` and `dated`, which
    says whether a transition's exact time is observed, are by piece and transition. Raises
    `TooManyTransitionsError` at `most` dated transitions.
    """
    firsts = np.flatnonzero(initial >= 0)
    process = Process.of(graph, np.append(firsts, len(stops)), stops - starts, rates)
    ends, found = initial.copy(), []
    for batch in random_transitions(process, starts, np.arange(len(firsts)), initial[firsts], rng):
        entered, last = graph.destination[batch.transition], closes_run(batch.piece)
        ends[batch.piece[last]] = entered[last]
        seen = dated[batch.piece, batch.transition]
        found.append((batch.piece[seen], batch.time[seen], entered[seen]))
        if sum(len(piece) for piece, _, _ in found) >= most:
            raise TooManyTransitionsError
    piece, time, entered = map(np.concatenate, zip(*found, strict=True))
    return ends[latest(ends >= 0)], piece, time, entered


PAUSE, LOOK, JUMP = range(3)
forecasts, product_limit = forward_filter, aalen_johansen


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
