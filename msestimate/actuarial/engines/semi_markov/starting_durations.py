"""What the durations read for someone whose reserve is wanted at a later time."""

import numpy as np

from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.process.initial_distribution import mean_start
from msestimate.core.arrays import Flags, Floats
from msestimate.core.state_graph import closure
from msestimate.markov.semi_markov.lexis_grid import Starts


def starts_of_reserves(
    benefits: Payments, start: Floats, shown: Flags, times: Floats, in_claim: Floats | None
) -> Starts:
    """A start for each time and shown state.

    A duration that can have run unbroken since the life's start is taken to have done so, and any other to
    have just restarted. `in_claim` replaces both, but not in a starting state that pays no benefit.
    """
    rates, periods = benefits.intensities, benefits.claim_periods
    graph, began = rates.graph, mean_start(start) > 0
    clocks = [(one.restarts, one.start) for one in rates.durations]
    clocks += [(periods.entries(graph), periods.elapsed)] if periods else []
    readings = np.zeros((len(times), len(graph.states), len(clocks)))
    for place, (restarts, first) in enumerate(clocks):
        unbroken = closure(graph.matrix(1.0 * ~restarts) > 0)[began].any(axis=0)
        readings[:, unbroken, place] = first + times[:, None]
    if in_claim is not None:
        readings[:, ~began | _in_claim(benefits)] = in_claim[:, None, None]
    states = np.flatnonzero(shown)
    return Starts(
        times.repeat(len(states)), np.tile(states, len(times)), readings[:, shown].reshape(-1, len(clocks))
    )


def _in_claim(benefits: Payments) -> Flags:
    """The states with an annuity or, if there are none, those that a transition leads to."""
    graph = benefits.intensities.graph
    states = benefits.paid_states if len(benefits.paid_states) else graph.destination
    return np.isin(np.arange(len(graph.states)), states)
