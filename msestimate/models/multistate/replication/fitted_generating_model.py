"""A fitted multi-state model as a generating model, with the score of each replicate."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError
from msestimate.inference.diagnostics.protocols import Draw, Values
from msestimate.inference.diagnostics.replication.exposures import ExposuresSimulator
from msestimate.inference.diagnostics.replication.replicated_data import Simulator
from msestimate.inference.dispersion import NEGATIVE_BINOMIAL, POISSON, QUASI
from msestimate.models.formula.clock_terms import SEASON
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.hidden_probabilities import HiddenProbabilities
from msestimate.models.multistate.likelihood.cell_averages import with_averages
from msestimate.models.multistate.likelihood.combined_sources import ModelData, read_model_data
from msestimate.models.multistate.likelihood.distinct_design_rows import locate
from msestimate.models.multistate.likelihood.exposure_cells import ExposureCells
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.replication.base_generating_model import BaseGeneratingModel
from msestimate.models.multistate.replication.replicate_model_data import with_outcome
from msestimate.observations.data_type import Data

_LONGEST_PIECE = 1.0  # years, over which a smooth rate is taken as constant
_FEWEST_PIECES = 40  # across the data's range of a clock
_PIECE_OF_A_SEASON = 1 / 24
# Readings of a clock near whose zero a rate may be infinite. They crowd where most of the hazard is.
_CUTS_NEAR_ZERO = 2.0 ** np.append(np.arange(-24, -10), np.arange(-10, 2.5, 0.5))


class FittedGeneratingModel(BaseGeneratingModel):
    """A `GeneratingModel` and a `ScoreModel`.

    Parameters
    ----------
    estimate
        The MLE or the posterior mean of the coefficients, followed by any random effects.
    coefficients, effects
        The draws of each, by row. A model without groups has no `effects`.
    family, cells
        The distribution of the events in exposures, and the dispersion of each kind of cell.
    fingerprint
        That of the data which the model was fitted to.
    """

    has_formulas = True

    def __init__(
        self,
        design: Design,
        estimate: Floats,
        coefficients: Floats,
        effects: Floats | None,
        *,
        family: str,
        cells: Mapping[str, Mapping[str, Any]],
        fingerprint: str,
    ) -> None:
        super().__init__(design.structure, len(coefficients))
        self._design, self._estimate, self._coefficients, self._effects = (
            design,
            estimate,
            coefficients,
            effects,
        )
        self._family, self._cells, self._fingerprint = family, cells, fingerprint
        running = [clock for clock in design.smooth_clocks if clock not in design.structure.timed]
        longest = _PIECE_OF_A_SEASON if design.structure.clock_terms.clocks_in(SEASON) else _LONGEST_PIECE
        self.longest_piece = min((min(longest, self._piece(clock)) for clock in running), default=math.inf)

    def _piece(self, clock: str) -> float:
        low, high = self._design.variables[clock].covered
        return (high - low) / _FEWEST_PIECES

    def breaks(self) -> dict[str, Floats]:
        design = self._design
        breaks = {clock: np.array(design.breaks(clock)) for clock in design.clocks}
        # Cuts, unlike `longest_piece`, leave alone the states in which a duration does not matter.
        for clock in design.structure.timed.keys() & design.smooth_clocks:
            low, high = design.variables[clock].covered
            beyond = high * 1.1 ** np.arange(1, 25)  # a replicate's stay can outlast those observed
            breaks[clock] = np.union1d(breaks[clock], [*np.linspace(low, high, _FEWEST_PIECES + 1), *beyond])
        for clock in design.structure.clock_terms.singular:
            breaks[clock] = np.union1d(breaks[clock], _CUTS_NEAR_ZERO)
        return breaks

    def rates(self, values: Values, length: Floats) -> Callable[[Draw], Floats]:
        rows = np.arange(len(next(iter(values.values()), length)))  # an average has several points to a cell
        points, position = locate(self._design, values, rows)
        predictor = points.predictor(self._design)
        return lambda draw: predictor.rates(self._parameters(draw))[position]

    def variance(self, means: Floats, kinds: tuple[str, ...], kind: Ints) -> Floats:
        alpha, dispersion = self._dispersion(kinds)
        return np.asarray(means * (dispersion[kind] + alpha[kind] * means))

    def estimated_from(self, sources: Sequence[Any]) -> int | None:
        if self._structure.pooled_terms or self._read(sources).provenance.fingerprint != self._fingerprint:
            return None
        return len(self._design.parameters)

    def score_function(self, simulator: Simulator) -> Callable[[Any], Floats]:
        observed = self._read(simulator.source)

        def score(outcome: Any) -> Floats:
            likelihood = Likelihood(self._design, with_outcome(self._structure, observed, simulator, outcome))
            if isinstance(simulator, ExposuresSimulator):
                alpha, dispersion = self._dispersion(simulator.kinds)
                likelihood = likelihood.dispersed(alpha=alpha, cell_weights=1 / dispersion)
            return likelihood.value_and_gradient(self._estimate)[1]

        return score

    def _read(self, data: Data) -> ModelData:
        """Covariates take the form that they were fitted in."""
        return read_model_data(self._structure, data, self._design)

    def _points(self, cells: ExposureCells) -> tuple[ExposureCells, Values, Ints]:
        return with_averages(self._design, cells)

    def _parameters(self, draw: Draw) -> Floats:
        if draw is None:
            return self._estimate
        coefficients: Floats = self._coefficients[draw]
        return coefficients if self._effects is None else np.append(coefficients, self._effects[draw])

    def _hidden_table(self, draw: Draw) -> tuple[HiddenProbabilities, Floats]:
        return self._design.hidden_probabilities, self._parameters(draw)[self._design.odds]

    def _dispersion(self, kinds: tuple[str, ...]) -> tuple[Floats, Floats]:
        """By kind of cell, α and φ in the variance φμ + αμ²."""
        family, cells = self._family, self._cells
        if family != POISSON and (unseen := [kind for kind in kinds if kind not in cells]):
            raise ModelError(f"The fit has no dispersion for {unseen[0]!r}. Leave those cells out.")
        alpha = [cells[kind]["alpha"] if family == NEGATIVE_BINOMIAL else 0.0 for kind in kinds]
        dispersion = [max(cells[kind]["dispersion"], 1.0) if family == QUASI else 1.0 for kind in kinds]
        return np.array(alpha), np.array(dispersion)
