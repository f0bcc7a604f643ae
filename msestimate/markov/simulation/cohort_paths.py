"""Random paths of a cohort in which each person has their own follow-up and their own rates."""

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, latest
from msestimate.core.state_graph import Graph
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
