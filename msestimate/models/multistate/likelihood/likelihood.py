"""The log-likelihood of a model's coefficients, for both the optimiser and the sampler.

The coefficients are the design's parameters, then the random effects of any groups. No call changes the
object, so threads can share a likelihood.
"""

import math
from copy import copy
from dataclasses import replace

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, expand
from msestimate.core.errors import DataError, quoted
from msestimate.markov.likelihood import forward_algorithm
from msestimate.markov.likelihood.forward_algorithm import EMPTY, Inputs
from msestimate.markov.likelihood.log_linear_rates import CellRates
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.phases_and_misclassification import ESTIMATED
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.cell_averages import (
    average_notes,
    choose_averages,
    to_cell_edges,
    with_averages,
)
from msestimate.models.multistate.likelihood.combined_sources import ModelData, read_model_data
from msestimate.models.multistate.likelihood.distinct_design_rows import Points, locate
from msestimate.models.multistate.likelihood.time_grid import Mesh, build_mesh
from msestimate.observations.data_type import Data

_MAX_HALVINGS = 6
_NEGLIGIBLE_ERROR = 0.01  # in the log-likelihood
_REFINED_AT_ONCE = 2**14  # chains on finer steps, which bounds the memory of the error estimate
_ODDS_STEP = 1e-5


class Likelihood:
    """The sum over the chains of panels and counts, and over the cells of exposures."""

    mesh: Mesh | None
    points: Points  # the mesh's, then the cells'

    def __init__(self, design: Design, model_data: ModelData) -> None:
        self.design, self.model_data = design, model_data
        self.segments, self.exposure_cells = segments, exposure_cells = (
            model_data.segments,
            model_data.exposure_cells,
        )
        self.kinds = exposure_cells.kinds if exposure_cells else ()
        self.alpha = np.zeros(len(self.kinds))  # a cell's variance is μ + αμ²
        self.cell_weights = np.ones(len(self.kinds))
        self.chain_weights = segments.weight[segments.opens_chain] if segments else np.zeros(0)
        self.size = len(design.parameters) + design.groups.size
        self._hidden, self._estimates_odds = (
            bool(design.structure.hidden),
            bool(design.hidden_probabilities.names),
        )
        if exposure_cells:
            self.exposure_cells, table, row = with_averages(design, exposure_cells)
            self._cell_points, position = locate(design, table, np.arange(row[-1] + 1))
            self._cell_point = position[row]
            self._cells = CellRates.of(
                self._cell_points.predictor(design), self._cell_point, self.exposure_cells.transition
            )
        self._lay_out(np.zeros(len(self.chain_weights), dtype=np.int64))

    @classmethod
    def of(cls, structure: Structure, data: Data) -> "Likelihood":
        """For fitting: the design learns its levels and knots from these data."""
        model_data = read_model_data(structure, data)
        at_midpoints = cls(model_data.learn(), model_data)
        design, cells = at_midpoints.design, model_data.exposure_cells
        if cells is None or not design.clocks or not design.parameters:
            return at_midpoints
        averaged, warnings = choose_averages(
            design, cells, at_midpoints.expected_events(np.zeros(at_midpoints.size))
        )
        if not averaged and not warnings:
            return at_midpoints
        clocks = {clock for own in averaged.values() for clock in own}
        ranges = {clock: to_cell_edges(design.variables[clock], cells, clock) for clock in clocks}
        said = model_data.provenance
        said = replace(
            said, notes=(*said.notes, *average_notes(averaged)), warnings=(*said.warnings, *warnings)
        )
        return cls(design.averaging(averaged, ranges), replace(model_data, provenance=said))

    @classmethod
    def under(cls, design: Design, data: Data) -> "Likelihood":
        """For scoring: the design stays as it was fitted."""
        model_data, hidden = read_model_data(design.structure, data, design), design.structure.hidden
        each = zip(
            (hidden.first_state, hidden.first_phase),
            model_data.initial_states(design.structure),
            design.openings,
            strict=True,
        )
        unseen = [
            state
            for rule, found, fitted in each
            if rule == ESTIMATED
            for state in found
            if state not in fitted
        ]
        if unseen:
            raise DataError(
                f"Nobody in the fitted data could have started in {quoted(unseen)}, so the fit has no "
                "probability for such a start. Leave these subjects out, or give `first_state`."
            )
        return cls(design, model_data)

    def dispersed(self, *, alpha: Floats | None = None, cell_weights: Floats | None = None) -> "Likelihood":
        """The same with negative binomial cells, or with cells that count for less. Both are by kind."""
        other = copy(self)
        other.alpha = self.alpha if alpha is None else alpha
        other.cell_weights = self.cell_weights if cell_weights is None else cell_weights
        return other

    def reweighted(self, chain_weights: Floats) -> "Likelihood":
        """The same with other weights for the chains. None may be negative."""
        assert self.mesh is not None
        other = copy(self)
        other.chain_weights = chain_weights
        other._pack_weights()
        return other

    def without_chains(self, chains: Flags) -> "Likelihood":
        return self.reweighted(np.where(chains, 0.0, self.chain_weights))

    def parts(self, coefficients: Floats) -> Floats:
        """The parts of the rates, by point."""
        return self._predictor.parts(coefficients)

    def rates(self, coefficients: Floats) -> Floats:
        """By point and transition. A subclass with given rates overrides this, and passes no coefficients."""
        return self._predictor.rates(coefficients)

    def patterns(self, coefficients: Floats) -> Floats:
        """The probability of each kind of row in each state."""
        assert self.mesh is not None
        if not self._hidden:
            return self.mesh.layout.patterns
        weights = self.design.hidden_probabilities.weights(coefficients[self.design.odds], self.mesh.places)
        return np.asarray(self.mesh.layout.patterns * weights)

    def by_chain(self, coefficients: Floats) -> Floats:
        """The weighted log-likelihood of each chain of the panels and counts."""
        if self.mesh is None:
            return np.zeros(0)
        return self._by_chain(self._inputs(*self._checked(coefficients)))[0]

    def _by_chain(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Also the probability of each path given its chain, if the mesh has a mixture."""
        assert self.mesh is not None
        logs, probabilities = forward_algorithm.loglik(self.mesh.layout, inputs)[self.mesh.place], EMPTY
        if self.mesh.mixture is not None:
            logs, probabilities = self.mesh.mixture.combine(logs)
        return self.chain_weights * np.where(self.chain_weights > 0, logs, 0.0), probabilities

    def _as_expected(self, inputs: Inputs, probabilities: Floats) -> Inputs:
        """Each stretch weighted by its probability, so that the kernel's gradient is that of the mixture."""
        assert self.mesh is not None
        assert self.mesh.mixture is not None
        mesh, mixture = self.mesh, self.mesh.mixture
        weights = mixture.by_stretch(probabilities * self.chain_weights[mixture.chain])
        return inputs._replace(weight=mesh.layout.packed_weights(mesh.place, weights))

    def scores(self, coefficients: Floats) -> Floats:
        """By chain and parameter, the gradient of `by_chain`. The effects of groups are left out."""
        assert self.mesh is not None
        inputs = self._inputs(*self._checked(coefficients))
        if self.mesh.mixture is not None:
            probabilities = self._by_chain(inputs)[1]
            inputs = self._as_expected(inputs, probabilities)
        alone = inputs._replace(weight=1.0 * (inputs.weight > 0))
        by_place = np.vstack(list(forward_algorithm.scores(self.mesh.layout, alone, lambda scores: scores)))
        scores = by_place[self.mesh.place]
        if self.mesh.mixture is not None:
            scores = self.mesh.mixture.expectation(probabilities, scores)
        scores = scores * self.chain_weights[:, None]
        for p in range(self.design.odds.start, self.design.odds.stop):
            step = _ODDS_STEP * np.eye(1, self.size, p)[0]
            higher, lower = self.by_chain(coefficients + step), self.by_chain(coefficients - step)
            scores[:, p] = (higher - lower) / (2 * _ODDS_STEP)
        return np.asarray(scores)

    def outer_product(self, coefficients: Floats, axes: Floats) -> Floats:
        """An estimate of the chains' information about the rates, along the columns of `axes`, in one pass.

        It is the sum of the outer products of their scores (Berndt, Hall, Hall and Hausman 1974).
        """
        assert self.mesh is not None
        inputs = self._inputs(*self._checked(coefficients))

        def product(scores: Floats) -> Floats:
            along = scores @ axes
            return along.T @ along

        if self.mesh.mixture is not None:
            roots = np.sqrt(np.where(self.chain_weights > 0, self.chain_weights, 1.0))
            return product(self.scores(coefficients) / roots[:, None])
        rooted = inputs._replace(weight=np.sqrt(inputs.weight))
        return np.asarray(sum(forward_algorithm.scores(self.mesh.layout, rooted, product)))

    def expected_events(self, coefficients: Floats) -> Floats:
        """By cell of the exposures."""
        assert self.exposure_cells is not None
        return self.exposure_cells.means(
            self._cell_rates(*self._checked(coefficients))[0][self._cells.places]
        )

    def value(self, coefficients: Floats) -> float:
        value = float(self.by_chain(coefficients).sum())
        if self.exposure_cells:
            rates = self._cell_rates(*self._checked(coefficients))[0]
            value += self.exposure_cells.evaluate(rates, self._cells.places, self.alpha, self.cell_weights)[0]
        return value

    def value_and_gradient(self, coefficients: Floats, added: Floats | None = None) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, with any rates `added` to the parts."""
        return self.evaluate(coefficients, self.alpha, added)[:2]

    def evaluate(
        self, coefficients: Floats, alpha: Floats, added: Floats | None = None
    ) -> tuple[float, Floats, Floats]:
        """The log-likelihood, which is −∞ where it underflows, and its gradients by both arguments."""
        coefficients, added = self._checked(coefficients, added)
        value, gradient, by_alpha = 0.0, EMPTY, alpha
        if self.mesh and self.mesh.mixture is not None:
            inputs = self._inputs(coefficients, added)
            by_chain, probabilities = self._by_chain(inputs)
            value, inputs = float(by_chain.sum()), self._as_expected(inputs, probabilities)
            gradient = forward_algorithm.loglik_and_gradient(self.mesh.layout, inputs, False)[1]
        elif self.mesh:
            inputs = self._inputs(coefficients, added)
            value, gradient, by_log_weight = forward_algorithm.loglik_and_gradient(
                self.mesh.layout, inputs, self._estimates_odds
            )
            if self._estimates_odds and math.isfinite(value):
                odds, table = self.design.odds, self.design.hidden_probabilities
                gradient[odds] = table.pull_back(coefficients[odds], self.mesh.places, by_log_weight)
        if self.exposure_cells:
            rates, parts = self._cell_rates(coefficients, added)
            more, by_rate, by_alpha = self.exposure_cells.evaluate(
                rates, self._cells.places, alpha, self.cell_weights
            )
            by_cells = self._cells.gradient(parts, by_rate, self.size)
            value, gradient = value + more, gradient + by_cells if self.mesh else by_cells
        if not (math.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros_like(coefficients), np.zeros_like(alpha)
        return value, gradient, by_alpha

    def refined(self, coefficients: Floats, allowed: float = 1e-3) -> tuple["Likelihood", list[str]]:
        """This likelihood with steps short enough at these coefficients, and a warning if none are.

        `allowed` is the error in the log-likelihood, summed without cancelling, for up to 10,000 chains.
        """
        if self.mesh is None or not (self.design.smooth_clocks or self.mesh.mixture):
            return self, []
        weights, halvings, values = self.chain_weights, self._halvings.copy(), self.by_chain(coefficients)
        tolerance, errors = allowed * max(1.0, weights.sum() / 1e4), np.zeros(len(weights))
        refining = np.arange(len(weights))
        while True:
            finer = self._on_steps(coefficients, refining, halvings[refining] + 1)
            errors[refining], values[refining] = _absolute_differences(values[refining], finer), finer
            refining = np.flatnonzero(
                (errors > tolerance * weights / weights.sum()) & (halvings < _MAX_HALVINGS)
            )
            if errors.sum() <= tolerance or not len(refining):
                break
            halvings[refining] += 1
        more = halvings - self._halvings
        enough = self._halved(more) if more.any() else self
        if errors.sum() <= tolerance or errors.sum() < _NEGLIGIBLE_ERROR:
            return enough, []
        return enough, [
            f"Rates change so fast between visits that the log-likelihood may be off by "
            f"{errors.sum():.2g}. Simplify the terms in the clocks, or use bands."
        ]

    def _on_steps(self, coefficients: Floats, chains: Ints, halvings: Ints) -> Floats:
        """`by_chain` for some chains, with their steps halved so many times."""
        assert self.segments is not None
        bounds, found = np.append(np.flatnonzero(self.segments.opens_chain), len(self.segments.length)), []
        for low in range(0, len(chains), _REFINED_AT_ONCE):
            own, part = chains[low : low + _REFINED_AT_ONCE], copy(self)
            chain, position = expand(bounds[own + 1] - bounds[own])
            part.segments, part.exposure_cells = self.segments.rows(bounds[own][chain] + position), None
            part.chain_weights = self.chain_weights[own]
            part._lay_out(halvings[low : low + _REFINED_AT_ONCE])
            found.append(part.by_chain(coefficients))
        return np.concatenate(found)

    def _halved(self, times: Ints | int) -> "Likelihood":
        finer = copy(self)
        finer._lay_out(self._halvings + times)
        return finer

    def _lay_out(self, halvings: Ints) -> None:
        self._halvings, self.mesh, points = halvings, None, []
        if self.segments:
            self.mesh = build_mesh(self.design, self.segments, halvings)
            self._pack_weights()
            points.append(self.mesh.points)
        if self.exposure_cells:
            before = sum(len(part.matrix) for part in points)
            self.entry_points, self._before_cells = self._cell_point + before, before * len(self.design.parts)
            self.entry_places = (
                self.entry_points * len(self.design.graph.pairs) + self.exposure_cells.transition
            )
            points.append(self._cell_points)
        self.points = Points.joined(points)
        self._predictor = self.points.predictor(self.design)

    def _pack_weights(self) -> None:
        assert self.mesh is not None
        weights = self.chain_weights if self.mesh.mixture is None else np.ones(len(self.mesh.place))
        self._packed_weights = self.mesh.layout.packed_weights(self.mesh.place, weights)

    def _checked(self, coefficients: Floats, added: Floats | None = None) -> tuple[Floats, Floats]:
        """Both in the one form that the kernels are compiled for. Those check no bounds."""
        own = np.array(coefficients, dtype=float)
        if own.shape != (self.size,):
            if own.size:
                raise ValueError(f"The likelihood takes {self.size} coefficients, not {own.shape}.")
            added = self.rates(own)
        if added is None:
            return own, EMPTY
        if added.shape != (len(self.points.matrix), len(self.design.parts)):
            raise ValueError(f"Added rates go by point and part, so cannot have the shape {added.shape}.")
        return own, np.require(added, float, ["C", "W"]).ravel()

    def _inputs(self, coefficients: Floats, added: Floats) -> Inputs:
        return Inputs(coefficients, added, self.patterns(coefficients), self._packed_weights)

    def _cell_rates(self, coefficients: Floats, added: Floats) -> tuple[Floats, Floats]:
        return self._cells.rates(coefficients, added[self._before_cells :])


def _absolute_differences(first: Floats, second: Floats) -> Floats:
    """Two impossible chains agree."""
    with np.errstate(invalid="ignore"):
        return np.where(first == second, 0.0, np.abs(first - second))
