"""The log-likelihood of a model's coefficients, for the optimiser and the sampler alike."""

from copy import copy
from dataclasses import replace

import numpy as np

from msestimate.arrays import Flags, Floats
from msestimate.markov.forward import forward_pass
from msestimate.models.design import Design
from msestimate.models.mesh import build_mesh
from msestimate.models.segments import Data, Segments, read_segments
from msestimate.models.structure import Structure
from msestimate.models.variables import conform

LARGEST_LOG_RATE = 200.0  # far past any likely rate, and its square is still finite
_MOST_HALVINGS = 6
_HARMLESS = 0.01  # in the log-likelihood


class Likelihood:
    def __init__(self, design: Design, segments: Segments) -> None:
        self.design, self.segments = design, segments
        self._halvings = np.zeros(segments.opens_chain.sum(), dtype=np.int64)
        self.mesh = build_mesh(design, segments, self._halvings)
        self._placement = design.placement.reshape(len(design.parameters), -1)

    @classmethod
    def of(cls, structure: Structure, data: Data) -> "Likelihood":
        """For fitting: the design learns its levels and knots from these data."""
        segments = read_segments(structure, data)
        return cls(Design.learn(structure, segments.variables, segments.readings()), segments)

    @classmethod
    def under(cls, design: Design, data: Data) -> "Likelihood":
        """For scoring: the design stays as it was fitted."""
        segments = read_segments(design.structure, data)
        values = {name: conform(name, seen, design.variables[name]) for name, seen in segments.values.items()}
        return cls(design, replace(segments, values=values))

    def rates(self, coefficients: Floats) -> Floats:
        """By point and transition."""
        table = (coefficients @ self._placement).reshape(self.design.placement.shape[1:])
        return np.exp(np.minimum(self.mesh.matrix @ table, LARGEST_LOG_RATE))

    def by_chain(self, coefficients: Floats) -> Floats:
        return forward_pass(self.rates(coefficients), *self.mesh.layout)[0].ravel()[self.mesh.place]

    def value_and_gradient(self, coefficients: Floats, added: Floats | None = None) -> tuple[float, Floats]:
        """The log-likelihood and its gradient, with any `added` rates. It is −∞ where it underflows."""
        rates = self.rates(coefficients)
        by_lane, by_rate = forward_pass(rates if added is None else rates + added, *self.mesh.layout)
        value = float(by_lane.sum())
        if not (np.isfinite(value) and np.isfinite(by_rate).all()):
            return -np.inf, np.zeros_like(coefficients)
        return value, self._placement @ (self.mesh.matrix.T @ (by_rate * rates)).ravel()

    def refined(self, coefficients: Floats, allowed: float = 1e-3) -> tuple["Likelihood", list[str]]:
        """This likelihood with steps short enough at these coefficients, and a warning if none are.

        `allowed` is the error in the log-likelihood, summed without cancelling, for up to 10,000 chains.
        """
        current, tolerance = self, allowed * max(1.0, len(self._halvings) / 1e4)
        while self.design.smooth_clocks:
            coarse = current.by_chain(coefficients)
            fine = current._halved(1).by_chain(coefficients)
            finite = np.isfinite(coarse) & np.isfinite(fine)
            errors = np.where(coarse == fine, 0.0, np.inf)
            errors[finite] = np.abs(fine[finite] - coarse[finite])
            if errors.sum() <= tolerance:
                break
            halve = (errors > tolerance / len(errors)) & (current._halvings < _MOST_HALVINGS)
            if not halve.any():
                if errors.sum() < _HARMLESS:
                    break
                return current, [
                    f"Rates change so fast between visits that the log-likelihood may be off by "
                    f"{errors.sum():.2g}. Simplify the terms in age and time, or use bands."
                ]
            current = current._halved(halve)
        return current, []

    def _halved(self, chains: Flags | int) -> "Likelihood":
        finer = copy(self)
        finer._halvings = self._halvings + chains
        finer.mesh = build_mesh(self.design, self.segments, finer._halvings)
        return finer
