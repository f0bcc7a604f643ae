"""Known rates, tables and calibrations as a source of replicated data, for the checks of fit."""

from collections.abc import Callable

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.state_graph import Graph
from msestimate.inference.diagnostics.protocols import Draw, Values
from msestimate.inference.fit.protocols import Rates
from msestimate.models.multistate.replication.base_generating_model import (
    HALF_YEARS,
    BaseGeneratingModel,
    plain_structure,
)


class GivenGeneratingModel(BaseGeneratingModel):
    """Rates that depend on age at most. `jumps` are the ages at which they are known to jump."""

    def __init__(self, graph: Graph, rates: Rates, jumps: Floats | None = None) -> None:
        draws = 0 if rates.ensemble.certain else rates.ensemble.draws
        super().__init__(plain_structure(graph, "~ age" if rates.clocks else "~ 1"), draws)
        self._rates, self._ages = rates, HALF_YEARS if jumps is None else np.union1d(HALF_YEARS, jumps)

    def breaks(self) -> dict[str, Floats]:
        return {"age": self._ages} if self._rates.clocks else {}

    def rates(self, values: Values, length: Floats) -> Callable[[Draw], Floats]:
        ages, position = np.unique(values.get("age", 0 * length), return_inverse=True)
        every = np.ones(len(self.phases.visible.pairs), dtype=bool)
        future = self._rates.from_start({"age": float(ages[0]), "time": 0.0}, every)

        def at(draw: Draw) -> Floats:
            column = np.array([0 if draw is None else draw + future.ensemble.has_mle])
            return future.at(ages - ages[0], column)[position, :, 0]

        return at
