"""The base of generating models that read their data as a multi-state model does."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.inference.diagnostics.protocols import CountRows, Draw, ExposureRows, PanelRows, Values
from msestimate.models.multistate.design.hidden_probabilities import CERTAIN, FIRST_PHASE, HiddenProbabilities
from msestimate.models.multistate.design.phases_and_misclassification import OBSERVED, Hidden
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.combined_sources import ModelData, read_model_data
from msestimate.models.multistate.likelihood.exposure_cells import ExposureCells
from msestimate.models.multistate.likelihood.history_checks import doubtful_rows
from msestimate.models.multistate.likelihood.single_source import used_rows
from msestimate.observations.data_type import Data
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures

HALF_YEARS = np.arange(0, 200, 0.5)  # ages at which to cut a curve whose shape is not known


def plain_structure(graph: Graph, formula: str) -> Structure:
    """A structure with nothing hidden or shared, whose one formula only says which columns to read."""
    return Structure(Hidden.read(graph), [formula] * len(graph.pairs), None, None)


class BaseGeneratingModel(ABC):
    """A `GeneratingModel` but for its rates. By default nothing is hidden, and events are Poisson."""

    has_formulas = False
    scale = "time"
    longest_piece = math.inf

    def __init__(self, structure: Structure, draws: int) -> None:
        self._structure, self.phases, self.draws = structure, structure.phases, draws
        self.covariates = (*structure.covariates, *structure.group_columns)
        self.misclassifies = bool(structure.hidden.errors)

    @abstractmethod
    def breaks(self) -> dict[str, Floats]: ...

    @abstractmethod
    def rates(self, values: Values, length: Floats) -> Callable[[Draw], Floats]: ...

    def variance(self, means: Floats, kinds: tuple[str, ...], kind: Ints) -> Floats:
        return means

    def hidden_probabilities(self, draw: Draw) -> tuple[Floats, Floats, Floats]:
        table, odds = self._hidden_table(draw)
        first_phases = table.weights(odds, table.places(np.array([CERTAIN]), np.array([FIRST_PHASE])))[0]
        return table.records(odds), table.first_states(odds), first_phases

    def read_panel(self, panel: Panel) -> PanelRows:
        segments, hidden = self._read(panel).segments, self._structure.hidden
        assert segments is not None
        used, opens_episode = used_rows(self._structure, panel)
        kept = (used.end.time > used.begin.time) | used.end.has_state
        firsts, error_prone = used.origins[opens_episode], doubtful_rows(panel, hidden)
        error_prone[firsts.row] &= hidden.first_state != OBSERVED
        return PanelRows(
            codes=used.coding.codes,
            firsts=firsts,
            begin=used.begin[kept],
            end=used.end[kept],
            episode=(np.cumsum(opens_episode) - 1)[used.span[kept]],
            exact=~segments.may_leave,
            values=segments.values,
            error_prone=error_prone,
            clocks={name: self._structure.clocks[name] for name in self._structure.used_clocks},
            timed=self._structure.timed,
        )

    def read_counts(self, counts: Counts) -> CountRows:
        data = self._read(counts)
        assert data.segments is not None
        origin, destination = data.segments.origin.argmax(axis=1), data.segments.arrival.argmax(axis=1)
        length, values = data.segments.length, data.segments.values
        return CountRows(data.members[0][1], origin, destination, length, values, self._structure.used_clocks)

    def read_exposures(self, exposures: Exposures) -> ExposureRows:
        data = self._read(exposures)
        assert data.exposure_cells is not None
        cells, values, point = self._points(data.exposure_cells)

        def means(rates: Floats) -> Floats:
            return cells.means(rates[point, cells.transition])

        return ExposureRows(
            data.members[0][1], cells.kinds, cells.kind, values, means, self._structure.used_clocks
        )

    def _points(self, cells: ExposureCells) -> tuple[ExposureCells, Values, Ints]:
        """The cells, the points at which they need rates, and each entry's point."""
        return cells, cells.values, cells.cell

    def _read(self, data: Data) -> ModelData:
        return read_model_data(self._structure, data)

    def _hidden_table(self, draw: Draw) -> tuple[HiddenProbabilities, Floats]:
        """The table of hidden probabilities, and the log odds that it takes."""
        return HiddenProbabilities(self._structure.hidden, self.phases, (), ()), np.zeros(0)
