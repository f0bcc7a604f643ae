"""A multi-state model's data, as its PyMC model observes them.

The parameters are the likelihood's coefficients, and then the sd of each kind of negative binomial cell.
"""

from functools import cached_property, partial
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints, opens_run
from msestimate.core.errors import collected_warnings
from msestimate.inference.comparison.validation_units import Partition
from msestimate.inference.diagnostics.protocols import Draw
from msestimate.inference.diagnostics.replication.counts import CountsSimulator
from msestimate.inference.diagnostics.replication.exposures import ExposuresSimulator
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.inference.diagnostics.replication.replicated_data import Simulator, simulator_of
from msestimate.inference.dispersion import POISSON
from msestimate.models.multistate.design.cells_needed import needs_of
from msestimate.models.multistate.likelihood.combined_sources import ModelData, read_model_data
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.replication.fitted_generating_model import FittedGeneratingModel
from msestimate.models.multistate.replication.replicate_model_data import with_outcome
from msestimate.observations.data_type import Data
from msestimate.observations.experience.as_cells import as_cells

_FARTHEST = 1e25  # in a coefficient, a cell's sd or its inverse: past this the likelihood counts as zero


class MultiStateObservations:
    """The `Observations` of a model. A unit is a subject or a cell, as in `Fit.pointwise`.

    Its outcome is its events, if it is a cell of exposures, and otherwise the changes of state that its
    records show for certain.
    """

    def __init__(self, likelihood: Likelihood, data: Data) -> None:
        self.likelihood = likelihood  # it may be replaced by the same on other steps
        structure = likelihood.design.structure
        cells = as_cells(data, partial(needs_of, structure))
        self._partition = Partition.of(cells, None, {*structure.covariates, *structure.group_columns})
        owners = self._partition.units_of(likelihood.model_data.members)
        self._used, self._unit_of_row = np.unique(owners, return_inverse=True)
        self.units = self._partition.names[self._used].astype(str).tolist()
        self.outcomes = np.bincount(self._unit_of_row, _outcomes(likelihood.model_data))

    def value_and_gradient(self, parameters: Floats) -> tuple[float, Floats]:
        coefficients, sds, alpha = self._split(parameters)
        if not _is_usable(parameters, sds):
            return -np.inf, np.zeros(len(parameters))
        value, gradient, by_alpha = self.likelihood.evaluate(coefficients, alpha)
        return value, np.append(gradient, 2 * sds * by_alpha) if len(sds) else gradient

    def value(self, parameters: Floats) -> float:
        """The log-likelihood alone, which needs no reverse sweep."""
        coefficients, sds, alpha = self._split(parameters)
        usable = _is_usable(parameters, sds)
        return self.likelihood.dispersed(alpha=alpha).value(coefficients) if usable else -np.inf

    def pointwise(self, parameters: Floats) -> Floats:
        likelihood, (coefficients, sds, alpha) = self.likelihood, self._split(parameters)
        if not _is_usable(parameters, sds):
            return np.full(len(self.units), -np.inf)
        terms, cells = likelihood.by_chain(coefficients), likelihood.exposure_cells
        if cells is not None:
            terms = np.append(terms, cells.by_cell(likelihood.expected_events(coefficients), alpha))
        return np.bincount(self._unit_of_term, terms, len(self.units))

    def simulate(self, parameters: Floats, rng: np.random.Generator) -> Floats:
        model, simulators = self._simulators
        coefficients, _, alpha = self._split(parameters)
        draw, totals = model.moved_to(coefficients, alpha), np.zeros(len(self._partition))
        for (simulator, observed), units in zip(simulators, self._partition.of_members, strict=True):
            outcome = simulator.simulate(rng, draw)
            replicate = with_outcome(self.likelihood.design.structure, observed, simulator, outcome)
            members = _members(simulator, outcome, observed)
            totals += np.bincount(units[members], _outcomes(replicate), len(totals))
        return totals[self._used]

    def __getstate__(self) -> dict[str, Any]:
        """The simulators are large, and quickly made again."""
        return {name: value for name, value in vars(self).items() if name != "_simulators"}

    def _split(self, parameters: Floats) -> tuple[Floats, Floats, Floats]:
        """The coefficients, the cells' sds if they have any, and their dispersions α."""
        size = self.likelihood.size
        sds = parameters[size:]
        return parameters[:size], sds, sds**2 if len(sds) else self.likelihood.alpha

    @cached_property
    def _unit_of_term(self) -> Ints:
        """For each chain of segments, and then for each cell."""
        segments, opens = self.likelihood.segments, np.ones(len(self._unit_of_row), dtype=bool)
        if segments is not None:
            opens[: len(segments.length)] = segments.opens_chain
        return np.asarray(self._unit_of_row[opens])

    @cached_property
    def _simulators(self) -> tuple["_AtAnyParameters", list[tuple[Simulator, ModelData]]]:
        """For each source, also what the model reads of it."""
        model, design, found = _AtAnyParameters(self.likelihood), self.likelihood.design, []
        with collected_warnings():  # reading the data has given them already
            for source in self._partition.sources:
                simulator = simulator_of(model, source, np.random.default_rng(0))
                if isinstance(simulator, PanelSimulator):
                    simulator.require_schedule()
                found.append((simulator, read_model_data(design.structure, source, design)))
        return model, found


class _AtAnyParameters(FittedGeneratingModel):
    """A generating model whose draws are made up as it goes. Only the latest can be asked for."""

    def __init__(self, likelihood: Likelihood) -> None:
        start = np.zeros(likelihood.size)
        super().__init__(
            likelihood.design, start, start[None], None, family=POISSON, cells={}, fingerprint=""
        )
        self._alpha, self._moves = dict.fromkeys(likelihood.kinds, 0.0), 0

    def moved_to(self, coefficients: Floats, alpha: Floats) -> Draw:
        self._estimate, self._alpha = coefficients, dict(zip(self._alpha, alpha, strict=True))
        self._moves += 1
        return self._moves

    def _generating_model(self, source: Any) -> "_AtAnyParameters":
        return self

    def _parameters(self, draw: Draw) -> Floats:
        return self._estimate

    def _dispersion(self, kinds: tuple[str, ...]) -> tuple[Floats, Floats]:
        return np.array([self._alpha[kind] for kind in kinds]), np.ones(len(kinds))


def _is_usable(parameters: Floats, sds: Floats) -> bool:
    """The kernels check no bounds, so they must not be given what a sampler's overflow leaves."""
    return bool(np.abs(parameters).max() < _FARTHEST and (not len(sds) or sds.min() > 1 / _FARTHEST))


def _outcomes(data: ModelData) -> Floats:
    """By row: the segments, and then the cells."""
    segments, cells, found = data.segments, data.exposure_cells, []
    if segments is not None:
        changed = segments.closes_span & ~(segments.origin & segments.arrival).any(axis=1)
        found.append(changed * segments.weight)
    return np.concatenate([*found, *([] if cells is None else [cells.events])])


def _members(simulator: Simulator, outcome: Any, observed: ModelData) -> Ints:
    """For each row of a replicate, the subject or cell of the source that it belongs to."""
    members = observed.members[0][1]
    if isinstance(simulator, ExposuresSimulator):
        return members
    if isinstance(simulator, CountsSimulator):
        return np.asarray(members[np.nonzero(outcome)[0]])
    later_rows = outcome.row[~opens_run(outcome.subject)]
    return np.asarray(members[simulator.schedule.segment[later_rows]])
