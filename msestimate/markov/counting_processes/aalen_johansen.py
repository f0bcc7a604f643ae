"""The Aalen–Johansen (1978) product-limit estimator of the probability of being in each state."""

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import kernel


@kernel
def aalen_johansen(initial: Floats, times: Floats, origin: Ints, destination: Ints, hazard: Floats) -> Floats:
    """The probabilities by state: the `initial` ones, and then those after each observed transition.

    The transitions are in order of time, and `hazard` is each one's increment of the Nelson–Aalen estimator.
    """
    probabilities = np.empty((len(times) + 1, len(initial)))
    before_ties = 0  # the row that precedes all the transitions at one time
    for i in range(len(initial)):
        probabilities[0, i] = initial[i]
    for event in range(len(times)):
        if event and times[event] > times[event - 1]:
            before_ties = event
        for i in range(len(initial)):
            probabilities[event + 1, i] = probabilities[event, i]
        flow = probabilities[before_ties, origin[event]] * hazard[event]
        probabilities[event + 1, origin[event]] -= flow
        probabilities[event + 1, destination[event]] += flow
    return probabilities
