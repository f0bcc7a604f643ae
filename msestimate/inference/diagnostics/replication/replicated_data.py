"""Replicated data: what a fit could have produced, observed in the same way as the real data."""

from functools import cached_property
from typing import Any, TypeAlias

import numpy as np

from msestimate.core.errors import DataError, ModelError, collected_warnings
from msestimate.inference.diagnostics.protocols import Draw, Replicable
from msestimate.inference.diagnostics.replication.counts import CountsSimulator
from msestimate.inference.diagnostics.replication.exposures import ExposuresSimulator
from msestimate.inference.diagnostics.replication.lifetimes import LifetimesSimulator
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.observations.panel.panel import Panel
from msestimate.observations.subsets import sources_of
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes

Simulator: TypeAlias = PanelSimulator | CountsSimulator | ExposuresSimulator

NOT_REPLICABLE = "This fit has no one model to simulate data from. For an average, check each of its `fits`."


def simulator_of(fit: Any, source: object, rng: np.random.Generator) -> Simulator:
    if not isinstance(source, Panel | Exposures | Counts | Lifetimes):
        raise DataError(
            "Only a Panel, Exposures, Counts, Lifetimes or a list of them can be simulated, not "
            f"{type(source).__name__}. Wrap a table or a path, as in ms.Panel(...)."
        )
    if not isinstance(fit, Replicable):
        raise ModelError(NOT_REPLICABLE)
    model = fit._generating_model(source)
    if isinstance(source, Exposures):
        return ExposuresSimulator(model, source)
    if isinstance(source, Counts):
        return CountsSimulator(model, source)
    return (
        PanelSimulator(model, source, rng)
        if isinstance(source, Panel)
        else LifetimesSimulator(model, source, rng)
    )


class Replicas:
    """Replicates of a source or of a list of them. `seed` fixes the visits that follow observed deaths.

    A panel keeps its subjects, first states, covariates and visits. Exposures keep their years at risk, and
    their events follow the fit's family. Counts keep the number of people who start from each cell.
    """

    def __init__(self, fit: Any, data: object, *, seed: int = 0) -> None:
        self._fit, self._data, self._seed = fit, data, seed
        if not self._simulators:
            raise DataError("The list of data is empty. Give at least one source.")
        for cohort in (each for each in self._simulators if isinstance(each, PanelSimulator)):
            cohort.require_schedule()

    @cached_property
    def _simulators(self) -> list[Any]:
        rng = np.random.default_rng(self._seed)
        with collected_warnings():  # reading the data has given them already
            return [simulator_of(self._fit, source, rng) for source in sources_of(self._data)]

    def __getstate__(self) -> dict[str, Any]:
        """The simulators are large, and quickly made again."""
        return {name: value for name, value in vars(self).items() if name != "_simulators"}

    def draw(self, rng: np.random.Generator, draw: Draw = None) -> Any:
        """Data of the same kind, from the MLE or the posterior mean, or else from the fit's `draw`."""
        if draw is not None and not 0 <= draw < (draws := self._simulators[0].model.draws):
            raise ModelError(f"The fit has {draws:,} draws, counted from 0, so it has no draw {draw}.")
        with collected_warnings():
            parts = [each.as_data(each.simulate(rng, draw)) for each in self._simulators]
        return parts if isinstance(self._data, list | tuple) else parts[0]
