"""The transition matrices of a life in continuous time that is observed at equal steps."""

import math
from collections.abc import Iterator
from functools import lru_cache, partial
from itertools import repeat

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.discrete_time.process import DiscreteProcess, Nodes
from msestimate.actuarial.engines.time_grid.grid import Mesh
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError, plan
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.uniformization.sparse_transition_matrix import TransitionMatrix, transition_matrix


def discretised(
    risk_class: RiskClass,
    nodes: Nodes,
    per_year: float,
    *,
    end: float,
    discounting: Discounting,
    counted: Flags,
) -> DiscreteProcess:
    """The process whose matrices are accurate for as long as the `counted` phases matter under `discounting`.

    Raises `NeverEndsError` as `plan` does.
    """
    planned = partial(plan, risk_class.intensities, risk_class.start, end=end, counted=counted)
    try:
        mesh, squares_converge = planned(discounting=discounting.for_squares()), True
    except NeverEndsError:
        mesh, squares_converge = planned(discounting=discounting), False
    rates = mesh.intensities
    steady_from = math.ceil(min(mesh.times[-1], rates.constant_from) * per_year - 1e-9)
    different = min(steady_from + 1, math.inf if rates.smooth else 2 * len(mesh.times))
    return DiscreteProcess(
        nodes,
        per_year,
        partial(_matrices, mesh, nodes, per_year, steady_from),
        rates.ensemble,
        size=different * float(nodes.durations @ rates.graph.reachable.sum(axis=1)),
        age=rates.age,
        steady_from=steady_from,
        observed=rates.observed and (rates.observed[0] * per_year, rates.observed[1] * per_year),
        notes=rates.notes,
        squares_converge=squares_converge,
    )


@lru_cache(maxsize=8)
def between_steps(graph: Graph) -> Graph:
    """The changes of state that can be seen over a step, in which any number of transitions may happen."""
    pairs = np.argwhere(graph.reachable & ~np.eye(len(graph.states), dtype=bool))
    return Graph(graph.states, tuple(zip(*pairs.T.tolist(), strict=True)))


def _matrices(
    mesh: Mesh, nodes: Nodes, per_year: float, steady_from: int, columns: Ints
) -> Iterator[TransitionMatrix]:
    """Steps that follow one another under the same rates share one matrix."""
    intensities, times = mesh.intensities, mesh.times
    own = columns if intensities.ensemble.columns > 1 else np.zeros(1, dtype=np.int64)
    before: tuple[Floats, Floats] = np.empty(0), np.empty(0)
    for step in range(steady_from + 1):
        begin, end = (step + np.arange(2)) / per_year
        within = times[(times > begin) & (times < end)]
        pieces = Mesh(intensities, Discounting(), np.concatenate([[begin], within, [end]]))
        now = pieces.rates(own), pieces.lengths
        if not all(map(np.array_equal, now, before)):
            matrix, before = transition_matrix(intensities.graph, *now), now
            if len(nodes) > len(nodes.durations):
                matrix = nodes.matrix(matrix.origin, matrix.destination, matrix.probabilities[:, None])
        yield matrix
    yield from repeat(matrix)
