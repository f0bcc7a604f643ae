"""Quasi-random paths under an equal mixture of several sets of rates, one path for each Sobol point.

A point's last coordinate picks the risk class, and then the set of rates within it. Its first coordinate
picks the first state, and is then rescaled to time the first stay.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.simulation.paths import PATH_DIMENSIONS, Events, Process, SobolPoints, simulated_events
from msestimate.markov.simulation.sobol import sobol_tables, sobol_uniform

_BATCH = 2**16  # paths whose starts are held at once


class RateMixture(NamedTuple):
    """Several sets of piecewise-constant rates on the same pieces, for one risk class."""

    process: Process
    start: Floats  # the probabilities by state and set
    share: Floats  # the ends of the range of `mixture_uniforms` that falls to this risk class

    @classmethod
    def of(
        cls, graph: Graph, start: Floats, stopping: Flags, lengths: Floats, rates: Floats, share: Floats
    ) -> "RateMixture":
        """From rates by piece, transition and set."""
        pieces, transitions, sets = rates.shape
        stacked = rates.transpose(2, 0, 1).reshape(-1, transitions)
        bounds = pieces * np.arange(sets + 1)
        process = Process.of(graph, bounds, np.tile(lengths, sets), stacked, stopping=stopping)
        return cls(process, np.ascontiguousarray(start), share)

    def batches(self, points: Ints) -> Iterator[Events]:
        """The events of the paths of these Sobol points, a few paths at a time."""
        for first in range(0, len(points), _BATCH):
            some = points[first : first + _BATCH]
            sets, states, first_stays = _starts(*sobol_tables(), some, self.start, self.share)
            source = SobolPoints(*sobol_tables(), some, first_stays)
            yield from simulated_events(self.process, sets, states, source)

    def events(self, points: Ints) -> Events:
        """All the `batches` together."""
        nothing = Events(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int32), np.empty(0))
        # A copy frees the large buffer that a batch is a view of.
        batches = (Events(*map(np.copy, batch)) for batch in self.batches(points))
        return Events(*map(np.concatenate, zip(nothing, *batches, strict=True)))


def mixture_uniforms(points: Ints) -> Floats:
    """The uniform with which each point picks a risk class, and then a set of rates within it."""
    return _last_coordinates(*sobol_tables(), points)


@kernel
def _last_coordinates(low: Ints, high: Ints, points: Ints) -> Floats:
    uniforms = np.empty(len(points))
    for i, point in enumerate(points):
        uniforms[i] = sobol_uniform(low, high, point, PATH_DIMENSIONS)
    return uniforms


@kernel
def _starts(low: Ints, high: Ints, points: Ints, start: Floats, share: Floats) -> tuple[Ints, Ints, Floats]:
    """Each path's set of rates, its first state, and the uniform that times its first stay."""
    n, count = len(points), start.shape[1]
    sets, states, first_stays = np.empty(n, np.int64), np.empty(n, np.int64), np.empty(n)
    cumulative = np.zeros((count, len(start) + 1))
    for s in range(count):
        for j in range(len(start)):
            cumulative[s, j + 1] = cumulative[s, j] + start[j, s]
    for i, point in enumerate(points):
        within = (sobol_uniform(low, high, point, PATH_DIMENSIONS) - share[0]) / (share[1] - share[0])
        s = min(int(within * count), count - 1)
        choice = sobol_uniform(low, high, point, 0) * cumulative[s, -1]
        # Bisection, since an aging model starts in a mix of hundreds of states.
        state, width = 0, len(start)
        while width > 1:
            half = width >> 1
            state, width = state + half * (cumulative[s, state + half] <= choice), width - half
        sets[i], states[i], first_stays[i] = s, state, (choice - cumulative[s, state]) / start[state, s]
    return sets, states, first_stays
