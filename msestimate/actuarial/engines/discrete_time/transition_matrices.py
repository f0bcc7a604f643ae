"""A life's transition matrices over equal steps of time."""

import math

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.time_grid.grid import Mesh
from msestimate.actuarial.engines.time_grid.grid_planning import plan
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.uniformization.sparse_transition_matrix import Step, step_of


class StepMatrices:
    """P(k) holds the chance of each state at the end of step k, given the state at its start.

    They are accurate for as long as people in the `counted` states matter under `discounting`.
    Raises `NeverEndsError` as `plan` does.
    """

    def __init__(
        self, risk_class: RiskClass, per_year: float, *, end: float, discounting: Discounting, counted: Flags
    ) -> None:
        mesh = plan(
            risk_class.intensities, risk_class.start, end=end, discounting=discounting, counted=counted
        )
        self._intensities, self._times, self._per_year = mesh.intensities, mesh.times, per_year
        # From this step on, the matrices are all the same.
        self.steady_from = math.ceil(min(mesh.times[-1], mesh.intensities.constant_from) * per_year - 1e-9)

    @property
    def distinct(self) -> int:
        """At most so many of the matrices differ."""
        return (
            self.steady_from + 1
            if self._intensities.smooth
            else min(self.steady_from + 1, 2 * len(self._times))
        )

    def at(self, step: int, columns: Ints) -> Floats:
        """By column, origin and destination."""
        return self.each(range(step, step + 1), columns)[0].dense()

    def each(self, steps: range, columns: Ints) -> list[Step]:
        """Steps that follow one another under the same rates share one matrix."""
        found: list[Step] = []
        before = np.empty(0), np.empty(0)
        for step in steps:
            begin, end = (min(step, self.steady_from) + np.arange(2)) / self._per_year
            within = self._times[(self._times > begin) & (self._times < end)]
            mesh = Mesh(self._intensities, Discounting(), np.concatenate([[begin], within, [end]]))
            now = mesh.rates(columns), mesh.lengths
            is_same = all(map(np.array_equal, now, before))
            found.append(found[-1] if is_same else step_of(self._intensities.graph, *now))
            before = now
        return found


def watched(graph: Graph) -> Graph:
    """The moves that can be seen over a step, in which any number of transitions may happen."""
    return Graph(graph.states, tuple((int(i), int(j)) for i, j in np.argwhere(graph.reachable) if i != j))
