"""Families of rates by age that can be calibrated, each in coordinates of like size for the optimiser."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from typing import Protocol, TypeAlias

import numpy as np

from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.state_graph import Graph
from msestimate.markov.likelihood.rate_cap import capped_exp
from msestimate.models.formula.variables import Variable
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.model import MultiState

_LN10 = math.log(10)
_TUNING = ("gamma", "alpha", "beta")
# γ, α and β of Haberman and Pitacco (1998), as Esquível et al. quote them.
_BETWEEN_LIVE, _TO_DEATH = (0.0004, 0.06, -5.46), (0.0005, 0.038, -4.12)


@dataclass(frozen=True)
class Calibrated:
    """Members of a family, with a row for each."""

    parameters: Floats  # as the summary shows them
    coefficients: Floats  # of the design
    constants: Floats  # by transition, added to the design's rates


Bounds: TypeAlias = tuple[Floats | float, Floats | float]


class Family(Protocol):
    design: Design
    labels: list[str]
    bounds: Bounds

    def starts(self, ages: Floats, rough_rates: Floats) -> Floats:
        """Points to search from, given rates by age and transition that roughly fit."""

    def rates(self, points: Floats, matrix: Floats) -> tuple[Floats, Floats]:
        """Rates by point, age and transition, and their slopes by point, age, coordinate and transition."""

    def members(self, points: Floats) -> Calibrated: ...


def design_over(model: MultiState, first: float, last: float) -> Design:
    """The design of a model whose formulas use only age, over these ages."""
    structure = model._structure
    if structure.hidden:
        raise ModelError("A matrix shows no hidden state. Leave `phases` and `misclassified` out.")
    others = [name for name in structure.variables if name != "age"]
    if others or structure.groupings:
        raise ModelError(
            f"A matrix has no covariates, groups or dates, so the formulas may use only `age`, not "
            f"{quoted(others) if others else 'a group term'}. Calibrate each group's matrix by itself."
        )
    variables = {name: Variable(low=first, high=last) for name in structure.variables}
    design = Design.learn(structure, variables, {name: np.linspace(first, last, 401) for name in variables})
    if design.penalised.any():
        raise ModelError(
            "A matrix cannot say how wiggly a curve is. Use bs(age, df=4) in place of the smooth."
        )
    return design


def columns_at(design: Design, ages: Floats) -> Floats:
    return design.matrix(dict.fromkeys(design.clocks, ages), len(ages), {})


class Formulas:
    """Any model of age. A unit in a coordinate moves the log rates by one, in root mean square."""

    bounds: Bounds = (-np.inf, np.inf)

    def __init__(self, design: Design, ages: Floats) -> None:
        self.design, self.labels = design, design.labels
        effects = (columns_at(design, ages) @ design.placement).reshape(len(self.labels), -1)
        upper = np.linalg.qr(np.vstack([effects.T, np.zeros((len(effects),) * 2)]), mode="r")
        for j in np.flatnonzero(np.abs(np.diag(upper)) <= 1e-10 * np.linalg.norm(effects, axis=1)):
            raise ModelError(
                f"{self.labels[j]!r} adds nothing to the other terms over the ages calibrated. Remove it, or "
                "widen those ages with `start_age` and `horizon`."
            )
        self._scale = np.linalg.inv(upper).T * math.sqrt(len(ages))  # coefficients = point · scale
        self._placement = np.tensordot(self._scale, design.placement, axes=1)

    def starts(self, ages: Floats, rough_rates: Floats) -> Floats:
        """Regressions of the rough log rates, for a few guesses at what they leave open."""
        design, found = self.design, []
        effects = (columns_at(design, ages) @ self._placement).reshape(len(self.labels), -1)
        has_constant = design.fold[design.makeham_parts].sum(axis=0) @ design.fold.T
        for floor, constant in product((1e-7, 1e-3), (0.5, 0.05)):
            shares = np.where(design.makeham_parts, constant, 1 - constant * has_constant)
            parts = (np.maximum(rough_rates, floor) @ design.fold.T * shares).ravel()
            weights = np.sqrt(parts)  # the log of a small rate is the least sure
            found.append(np.linalg.lstsq((effects * weights).T, np.log(parts) * weights, rcond=None)[0])
        return np.unique(found, axis=0)

    def rates(self, points: Floats, matrix: Floats) -> tuple[Floats, Floats]:
        effects, fold = (matrix @ self._placement).swapaxes(0, 1), self.design.fold
        parts = capped_exp(np.tensordot(points, effects, axes=(1, 1)))
        return parts @ fold, effects @ (parts[..., None] * fold)

    def members(self, points: Floats) -> Calibrated:
        coefficients = points @ self._scale
        return Calibrated(coefficients, coefficients, np.zeros((len(points), len(self.design.graph.pairs))))


class Scheme:
    """The three parameters of Esquível et al. (2021), equations 9 to 12.

    Each rate is γᵢⱼ + 10^(αᵢⱼ·age + βᵢⱼ), where γᵢⱼ is a baseline plus wᵢⱼ·γ, and so for α and β. With d for
    death, wᵢⱼ = (p₁₂ − pᵢⱼ)/(p₁₂ − p₁d), but the first state's death rate stays at its baseline, as in their
    Table 4. A γᵢⱼ of their Table 3 is negative, so the constants are kept apart from the design's log rates.
    """

    bounds: Bounds

    def __init__(
        self, design: Design, matrix: Floats, leading: tuple[int, int], fixed: Mapping[str, float]
    ) -> None:
        graph, self.design, self.labels = design.graph, design, list(_TUNING)
        for name in set(fixed) - set(_TUNING):
            raise ModelError(f"`fixed` names {name!r}, which is no parameter. {choices(name, _TUNING)}")
        self._weights = _weights(graph, matrix, *leading)
        self._baseline = np.where(graph.live[graph.destination, None], _BETWEEN_LIVE, _TO_DEATH).T
        self._fixed = np.array([finite_number(fixed.get(name, 0.0), f"`fixed` {name}") for name in _TUNING])
        units = np.array([0.01, 1 / (_LN10 * design.variables["age"].high), 1 / _LN10])
        free = [name not in fixed for name in _TUNING]
        self._scale = np.diag(units / np.abs(self._weights).max())[free]
        # A tuned γ leaves no constant negative.
        with np.errstate(divide="ignore"):
            ends = -self._baseline[0] / self._weights * np.abs(self._weights).max() / units[0]
        low, high = ends[self._weights > 0].max(initial=-np.inf), ends[self._weights < 0].min(initial=np.inf)
        self.bounds = (np.array([low, -np.inf, -np.inf])[free], np.array([high, np.inf, np.inf])[free])

    def starts(self, ages: Floats, rough_rates: Floats) -> Floats:
        """The loss has several minima, so the starts lie on a grid in α and β."""
        axes = [[0.0] if row[0] else [-6.0, -2.0, 0.0, 2.0] for row in self._scale]
        return np.array(list(product(*axes)))

    def rates(self, points: Floats, matrix: Floats) -> tuple[Floats, Floats]:
        gamma, alpha, beta = self._laws(points)[:, :, None]
        ages = matrix[:, self.design.parameters[1].column, None]
        gompertz = capped_exp(_LN10 * (alpha * ages + beta))
        by_tuning = np.stack([np.ones_like(gompertz), _LN10 * ages * gompertz, _LN10 * gompertz], axis=2)
        rates = np.maximum(gamma + gompertz, 0)
        return rates, self._scale @ (by_tuning * self._weights) * (rates > 0)[:, :, None]

    def members(self, points: Floats) -> Calibrated:
        gamma, alpha, beta = self._laws(points)
        coefficients = _LN10 * np.stack([beta, alpha], axis=2).reshape(len(points), -1)
        return Calibrated(self._fixed + points @ self._scale, coefficients, gamma)

    def _laws(self, points: Floats) -> Floats:
        """γᵢⱼ, αᵢⱼ and βᵢⱼ, each by point and transition."""
        return self._baseline[:, None] + (self._fixed + points @ self._scale).T[:, :, None] * self._weights


def _weights(graph: Graph, matrix: Floats, first: int, second: int) -> Floats:
    death = len(graph.states) - 1
    if (~graph.live).sum() != 1 or not graph.live[[first, second]].all():
        raise ModelError(
            "Esquível's scheme needs two or more live states, listed first, and then one for death."
        )
    gap = matrix[first, second] - matrix[first, death]
    if abs(gap) < 1e-9:
        raise ModelError(
            "Esquível's scheme divides by the difference between the first state's probabilities of moving "
            "to the second and of dying, and here they are equal. Use family='makeham'."
        )
    weights = (matrix[first, second] - matrix[graph.origin, graph.destination]) / gap
    return np.where((graph.origin == first) & (graph.destination == death), 0.0, weights)
