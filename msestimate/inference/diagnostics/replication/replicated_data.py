"""Data that a fit could have produced, seen in the same way as the data that were observed."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from msestimate.core.errors import DataError, ModelError, collected_warnings
from msestimate.inference.diagnostics.replication.generating_model import Column, law_of
from msestimate.inference.diagnostics.replication.panels import Cohort
from msestimate.inference.diagnostics.replication.tables import CountCells, EventCells, LifetimeCohort
from msestimate.observations.panel.panel import Panel
from msestimate.observations.subsets import sources_of
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes

Simulator: TypeAlias = Cohort | CountCells | EventCells


def simulator_of(fit: Any, source: object, rng: np.random.Generator) -> Simulator:
    if not isinstance(source, Panel | Exposures | Counts | Lifetimes):
        raise DataError(
            "Only a Panel, Exposures, Counts, Lifetimes or a list of them can be simulated, not "
            f"{type(source).__name__}. Wrap a table or a path, as in ms.Panel(...)."
        )
    law = law_of(fit, source)
    if isinstance(source, Exposures):
        return EventCells(law, source)
    if isinstance(source, Counts):
        return CountCells(law, source)
    return Cohort(law, source, rng) if isinstance(source, Panel) else LifetimeCohort(law, source, rng)


class Replicas:
    """Replicates of a source or of a list of them. `seed` fixes the visits that follow observed deaths.

    A panel keeps its subjects, first states, covariates and visits. Exposures keep their years at risk, and
    their events follow the fit's family. Counts keep the number of people who start from each cell.
    """

    def __init__(self, fit: Any, data: object, *, seed: int = 0) -> None:
        self._fit, self._data, self._seed = fit, data, seed
        if not self._simulators:
            raise DataError("The list of data is empty. Give at least one source.")
        for cohort in (each for each in self._simulators if isinstance(each, Cohort)):
            cohort.require_schedule()

    @cached_property
    def _simulators(self) -> list[Any]:
        rng = np.random.default_rng(self._seed)
        with collected_warnings():  # the data have given theirs already
            return [simulator_of(self._fit, source, rng) for source in sources_of(self._data)]

    def __getstate__(self) -> dict[str, Any]:
        """The simulators are large, and quickly made again."""
        return {name: value for name, value in vars(self).items() if name != "_simulators"}

    def draw(self, rng: np.random.Generator, column: Column = None) -> Any:
        """Data of the same kind, from the optimum or posterior mean, or else from the draw `column`."""
        if column is not None and not 0 <= column < (draws := self._simulators[0].law.draws):
            raise ModelError(f"The fit has {draws:,} draws, counted from 0, so it has no draw {column}.")
        with collected_warnings():
            parts = [each.as_data(each.simulate(rng, column)) for each in self._simulators]
        return parts if isinstance(self._data, list | tuple) else parts[0]
