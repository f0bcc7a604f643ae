"""From covariates, clocks and coefficients to log rates.

All transitions draw on one matrix of columns, and log rates = columns · B. The sparse table B has a row for
each column, and holds each coefficient under every transition that shares it.
"""

from collections.abc import Mapping
from dataclasses import asdict, dataclass
from itertools import product
from typing import Any

import numpy as np

from msestimate.arrays import Floats
from msestimate.errors import ModelError, quoted
from msestimate.models import bases
from msestimate.models.formula import INTERCEPT, Factor, Term, term_name
from msestimate.models.sharing import key_of
from msestimate.models.structure import Structure
from msestimate.models.variables import Values, Variable
from msestimate.observations.follow_up import CLOCKS

HOLD_AGE = 120.0
Column = tuple[tuple[Factor, int], ...]  # a product of one column of each factor


@dataclass(frozen=True)
class Parameter:
    name: str  # of its column
    column: int
    transitions: tuple[str, ...]

    @property
    def label(self) -> str:
        return f"{', '.join(self.transitions)}: {self.name}"


class Design:
    """A structure, with the levels, knots and ranges that it learnt from data."""

    def __init__(
        self, structure: Structure, variables: Mapping[str, Variable], learnt: Mapping[str, bases.Basis]
    ) -> None:
        self.structure, self.variables, self._bases = structure, variables, learnt
        self.graph = structure.graph
        self.clocks = tuple(clock for clock in CLOCKS if clock in variables)
        self._columns: dict[Column, int] = {}
        self.parameters = self._list_parameters()
        # placement[p] is B when coefficient p is one and the others are zero.
        self.placement = np.zeros((len(self.parameters), len(self._columns), len(self.graph.pairs)))
        for table, parameter in zip(self.placement, self.parameters, strict=True):
            table[parameter.column, [self.graph.transitions.index(t) for t in parameter.transitions]] = 1.0

    @classmethod
    def learn(cls, structure: Structure, variables: Mapping[str, Variable], values: Values) -> "Design":
        return cls(
            structure, variables, {f.name: bases.learn(f, values, variables) for f in structure.factors}
        )

    @classmethod
    def restore(cls, structure: Structure, state: Mapping[str, Any]) -> "Design":
        variables = {
            name: Variable(tuple(seen["levels"]), seen["low"], seen["high"])
            for name, seen in state["variables"].items()
        }
        return cls(structure, variables, state["bases"])

    def state(self) -> dict[str, Any]:
        """What `restore` needs, as plain JSON."""
        return {
            "variables": {name: asdict(seen) for name, seen in self.variables.items()},
            "bases": self._bases,
        }

    @property
    def labels(self) -> list[str]:
        return [parameter.label for parameter in self.parameters]

    @property
    def smooth_clocks(self) -> tuple[str, ...]:
        """The clocks that change a rate between the cuts of their bands."""
        smooth = {
            name for factor in self.structure.factors if factor.basis != "bands" for name in factor.clocks
        }
        return tuple(clock for clock in self.clocks if clock in smooth)

    def breaks(self, clock: str) -> list[float]:
        """Readings of a clock at which a rate jumps or has a corner."""
        found = (self._bases[factor.name] for factor in self.structure.factors if factor.bare == clock)
        points = (b["knots"][1:-1] if b.get("degree", 3) < 3 else b.get("cuts", []) for b in found)
        return sorted({point for listed in points for point in listed})

    def default_holds(self) -> dict[str, float]:
        """The reading of each clock from which its effect stands still."""
        return {c: max(self.variables[c].high, HOLD_AGE if c == "age" else -np.inf) for c in self.clocks}

    def table(self, coefficients: Floats) -> Floats:
        """B, by column and transition, and then by any leading axis of the coefficients."""
        return np.tensordot(self.placement, coefficients, axes=(0, -1))

    def matrix(self, values: Values, n: int, holds: Mapping[str, float]) -> Floats:
        """The columns at n points. Past the data, each goes on as a straight line until its clock is held."""
        held = {clock: np.minimum(values[clock], holds[clock]) for clock in self.clocks}
        seen = self.variables
        inside = {**values, **{c: np.clip(held[c], seen[c].low, seen[c].high) for c in self.clocks}}
        matrix = self._evaluate(inside, inside, n)
        for clock in self.smooth_clocks:
            beyond = held[clock] - inside[clock]
            rows = np.flatnonzero(beyond)
            if len(rows):
                edge = {name: column[rows] for name, column in inside.items()}
                matrix[rows] += beyond[rows, None] * self._slopes(edge, clock, np.sign(beyond[rows]))
        return matrix

    def _slopes(self, edge: Values, clock: str, outward: Floats) -> Floats:
        """Each column's derivative by a clock at an edge of the data, from the inside, to second order."""
        step = 1e-5 * (self.variables[clock].high - self.variables[clock].low) * outward
        at, near, far = (
            self._evaluate({**edge, clock: edge[clock] - k * step}, edge, len(step)) for k in range(3)
        )
        return (3 * (at - near) - (near - far)) / (2 * step[:, None])

    def _evaluate(self, values: Values, for_bands: Values, n: int) -> Floats:
        blocks = {
            factor: bases.columns(
                factor, self._bases[factor.name], for_bands if factor.basis == "bands" else values
            )
            for factor in self.structure.factors
        }
        matrix = np.ones((n, len(self._columns)))
        for column, position in self._columns.items():
            for factor, part in column:
                matrix[:, position] *= blocks[factor][:, part]
        return matrix

    def _list_parameters(self) -> list[Parameter]:
        parameters: dict[tuple[int, tuple[str, ...]], Parameter] = {}
        coded: dict[Any, set[int]] = {}
        for transition, terms in self.structure.terms.items():
            for term in terms:
                group, positions = self.structure.groups[key_of(term), transition], set()
                for column in self._code(term, terms):
                    ordered = tuple(sorted(column, key=lambda part: part[0].name))
                    position = self._columns.setdefault(ordered, len(self._columns))
                    name = ":".join(f.name + bases.suffixes(self._bases[f.name])[i] for f, i in column)
                    parameters.setdefault((position, group), Parameter(name or INTERCEPT, position, group))
                    positions.add(position)
                if coded.setdefault((key_of(term), group), positions) != positions:
                    raise ModelError(
                        f"{quoted(group)} cannot share {term_name(term)!r}, since it has a reference level "
                        "in only some of them. Give them the same intercept and main effects."
                    )
        return list(parameters.values())

    def _code(self, term: Term, terms: tuple[Term, ...]) -> list[Column]:
        """A term's columns. As in R, a factor loses its reference if the term without it is in the model."""
        present = {key_of(other) for other in terms}
        if any(
            len(t) == 1 and bases.is_categorical(self._bases[t[0].name]) for t in terms[: terms.index(term)]
        ):
            present.add(frozenset())  # that earlier factor's levels add up to an intercept
        parts = []
        for factor in term:
            basis = self._bases[factor.name]
            first = int(bases.is_categorical(basis) and key_of(term) - {factor.name} in present)
            parts.append([(factor, i) for i in range(first, len(bases.suffixes(basis)))])
        return list(product(*parts))
