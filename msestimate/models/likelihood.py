"""The log-likelihood of a model's coefficients, for the optimiser and the sampler alike.

The coefficients are the design's parameters, then the effects of any groups.
"""

from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from msestimate.arrays import Flags, Floats
from msestimate.errors import DataError, quoted
from msestimate.markov.forward import forward_pass
from msestimate.models.design import Design, capped_exp
from msestimate.models.evidence import Evidence, read_evidence
from msestimate.models.hidden import ESTIMATED
from msestimate.models.mesh import Mesh, build_mesh
from msestimate.models.points import Points, locate
from msestimate.models.structure import Structure
from msestimate.observations.sources import Data

_MOST_HALVINGS = 6
_HARMLESS = 0.01  # in the log-likelihood


class Likelihood:
    mesh: Mesh | None
    points: Points  # the mesh's, then the cells'

    def __init__(self, design: Design, evidence: Evidence) -> None:
        self.design, self.evidence = design, evidence
        self.segments, self.tallies = segments, tallies = evidence.segments, evidence.tallies
        self.kinds = tallies.kinds if tallies else ()
        self.alpha = np.zeros(len(self.kinds))  # a cell's variance is μ + αμ²
        self.cell_weights = np.ones(len(self.kinds))
        self.size = len(design.parameters) + design.groups.size
        self._placement = design.placement.reshape(len(design.parameters), -1)
        self._cell_points = (
            locate(design, tallies.values, np.arange(len(tallies.events))) if tallies else None
        )
        self._lay_out(np.zeros(segments.opens_chain.sum() if segments else 0, dtype=np.int64))

    @classmethod
    def of(cls, structure: Structure, data: Data) -> "Likelihood":
        """For fitting: the design learns its levels and knots from these data."""
        evidence = read_evidence(structure, data)
        return cls(evidence.learn(structure), evidence)

    @classmethod
    def under(cls, design: Design, data: Data) -> "Likelihood":
        """For scoring: the design stays as it was fitted."""
        evidence, hidden = read_evidence(design.structure, data, design), design.structure.hidden
        each = zip(
            (hidden.first_state, hidden.first_phase),
            evidence.openings(design.structure),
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
                f"Nobody in the fitted data could have started in {quoted(unseen)}, so the fit has no chance "
                "for such a start. Leave these subjects out, or give `first_state`."
            )
        return cls(design, evidence)

    def dispersed(self, *, alpha: Floats | None = None, cell_weights: Floats | None = None) -> "Likelihood":
        """The same with negative binomial cells, or with cells that count for less. Both are by kind."""
        other = copy(self)
        other.alpha = self.alpha if alpha is None else alpha
        other.cell_weights = self.cell_weights if cell_weights is None else cell_weights
        return other

    def without_chains(self, chains: Flags) -> "Likelihood":
        assert self.mesh is not None
        weight, other = self.mesh.layout.weight.copy(), copy(self)
        weight.ravel()[self.mesh.place[chains]] = 0.0
        other.mesh = replace(self.mesh, layout=self.mesh.layout._replace(weight=weight))
        return other

    def parts(self, coefficients: Floats) -> Floats:
        """The parts of the rates, by point."""
        n = len(self._placement)
        logs = self.points.matrix @ (coefficients[:n] @ self._placement).reshape(
            self.design.placement.shape[1:]
        )
        if self.size > n:
            logs += (self._loadings[0] @ coefficients[n:]).reshape(logs.shape)
        return capped_exp(logs)

    def rates(self, coefficients: Floats) -> Floats:
        """By point and transition."""
        return self._folded(self.parts(coefficients))

    def patterns(self, coefficients: Floats) -> Floats:
        """The chance of each kind of row in each state."""
        assert self.mesh is not None
        if not self.design.structure.hidden:
            return self.mesh.layout.patterns
        weights = self.design.chances.weights(coefficients[self.design.odds], self.mesh.places)
        return np.asarray(self.mesh.layout.patterns * weights)

    def by_chain(self, coefficients: Floats) -> Floats:
        """The weighted log-likelihood of each chain of the panels and counts."""
        if self.mesh is None:
            return np.zeros(0)
        return self._forward(self.rates(coefficients), coefficients)[0].ravel()[self.mesh.place]

    def expected_events(self, coefficients: Floats) -> Floats:
        """By cell of the exposures."""
        assert self.tallies is not None
        return self.tallies.means(self.rates(coefficients).ravel()[self.entry_places])

    def value(self, coefficients: Floats) -> float:
        return self._by_rates(self.rates(coefficients), coefficients, self.alpha)[0]

    def value_and_gradient(self, coefficients: Floats, added: Floats | None = None) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, with any rates `added` to the parts."""
        return self.evaluate(coefficients, self.alpha, added)[:2]

    def evaluate(
        self, coefficients: Floats, alpha: Floats, added: Floats | None = None
    ) -> tuple[float, Floats, Floats]:
        """The log-likelihood, which is −∞ where it underflows, and its gradients by both arguments."""
        parts = self.parts(coefficients)
        rates = self._folded(parts if added is None else parts + added)
        value, by_rate, by_alpha, by_pattern = self._by_rates(rates, coefficients, alpha)
        if not (np.isfinite(value) and np.isfinite(by_rate).all()):
            return -np.inf, np.zeros_like(coefficients), np.zeros_like(alpha)
        by_log = parts * (by_rate @ self.design.fold.T if self.design.structure.makeham else by_rate)
        gradient = self._placement @ (self.points.matrix.T @ by_log).ravel()
        if self.mesh and len(by_pattern):
            odds = self.design.odds
            gradient[odds] = self.design.chances.pull_back(coefficients[odds], self.mesh.places, by_pattern)
        if self.size > len(gradient):
            gradient = np.concatenate([gradient, self._loadings[1] @ by_log.ravel()])
        return value, gradient, by_alpha

    def refined(self, coefficients: Floats, allowed: float = 1e-3) -> tuple["Likelihood", list[str]]:
        """This likelihood with steps short enough at these coefficients, and a warning if none are.

        `allowed` is the error in the log-likelihood, summed without cancelling, for up to 10,000 chains.
        """
        if self.segments is None or not self.design.smooth_clocks:
            return self, []
        weights = self.segments.weight[self.segments.opens_chain]
        current, tolerance = self, allowed * max(1.0, weights.sum() / 1e4)
        while True:
            coarse = current.by_chain(coefficients)
            fine = current._halved(1).by_chain(coefficients)
            finite = np.isfinite(coarse) & np.isfinite(fine)
            errors = np.where(coarse == fine, 0.0, np.inf)
            errors[finite] = np.abs(fine[finite] - coarse[finite])
            halve = (errors > tolerance * weights / weights.sum()) & (current._halvings < _MOST_HALVINGS)
            if errors.sum() <= tolerance or (not halve.any() and errors.sum() < _HARMLESS):
                return current, []
            if not halve.any():
                return current, [
                    f"Rates change so fast between visits that the log-likelihood may be off by "
                    f"{errors.sum():.2g}. Simplify the terms in age and time, or use bands."
                ]
            current = current._halved(halve)

    def _halved(self, chains: Flags | int) -> "Likelihood":
        finer = copy(self)
        finer._lay_out(self._halvings + chains)
        return finer

    def _lay_out(self, halvings: Any) -> None:
        self._halvings = halvings
        self.mesh = build_mesh(self.design, self.segments, halvings) if self.segments else None
        points = [self.mesh.points] if self.mesh else []
        if self.tallies and self._cell_points:
            own, position = self._cell_points
            self.entry_points = position[self.tallies.cell] + sum(len(part.matrix) for part in points)
            self.entry_places = self.entry_points * len(self.design.graph.pairs) + self.tallies.transition
            points.append(own)
        self.points = Points.joined(points)
        self.__dict__.pop("_loadings", None)

    @cached_property
    def _loadings(self) -> tuple[Any, Any]:
        loadings = self.points.loadings(self.design)
        return loadings, loadings.T

    def _folded(self, parts: Floats) -> Floats:
        return parts @ self.design.fold if self.design.structure.makeham else parts

    def _forward(self, rates: Floats, coefficients: Floats) -> tuple[Floats, Floats, Floats]:
        assert self.mesh is not None
        layout = self.mesh.layout
        if self.design.structure.hidden:
            layout = layout._replace(
                patterns=self.patterns(coefficients), counted=bool(self.design.chances.names)
            )
        return forward_pass(rates, *layout)

    def _by_rates(self, rates: Floats, coefficients: Floats, alpha: Floats) -> tuple[float, Any, Floats, Any]:
        """The log-likelihood, and its gradients by the rates, by α and by the logs of the patterns."""
        value, by_rate, by_alpha, by_pattern = 0.0, None, alpha, np.zeros(0)
        if self.mesh:
            by_lane, by_rate, by_pattern = self._forward(rates, coefficients)
            value = float(by_lane.sum())
        if self.tallies:
            more, flat, by_alpha = self.tallies.evaluate(
                rates.ravel(), self.entry_places, alpha, self.cell_weights
            )
            value, by_cells = value + more, flat.reshape(rates.shape)
            by_rate = by_cells if by_rate is None else by_rate + by_cells
        return value, by_rate, by_alpha, by_pattern
