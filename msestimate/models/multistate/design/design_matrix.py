"""The design matrix: from covariates, clocks and coefficients to transition rates.

A rate is the sum of its parts. It has one part, or two if it has Makeham's constant, and each part is
log-linear. All parts share one design matrix X, and their logs are X · B. The sparse table B has a row for
each column of X, and holds each coefficient under every part that shares it. Part t belongs to transition t,
and the Makeham constants follow. Any standard tables are the last columns of X, and have no coefficients.
"""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import asdict, dataclass
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError, quoted
from msestimate.core.size_limits import check_limit
from msestimate.markov.likelihood.rate_cap import capped_exp
from msestimate.models.formula import bases
from msestimate.models.formula.clock_terms import DIFFERENCE, LOGARITHM
from msestimate.models.formula.group_terms import GroupTerm, grouping_name
from msestimate.models.formula.shared_coefficients import MAKEHAM_KEY, key_of
from msestimate.models.formula.terms import INTERCEPT, MAKEHAM, Factor, Term, term_name
from msestimate.models.formula.variables import Values, Variable
from msestimate.models.multistate.design.clock_ranges import ClockRanges
from msestimate.models.multistate.design.column_values import FEWER_COLUMNS, Column, ColumnValues
from msestimate.models.multistate.design.hidden_probabilities import HiddenProbabilities
from msestimate.models.multistate.design.model_tables import BACKGROUND, BASE
from msestimate.models.multistate.design.random_effects import Component, Groups, group_key
from msestimate.models.multistate.design.terms_by_transition import Structure


@dataclass(frozen=True)
class Parameter:
    name: str  # of its column
    column: int
    transitions: tuple[str, ...]
    parts: tuple[int, ...]  # empty for the log odds of a misclassification or of a first state
    owner: str  # its transitions as a label names them
    smooth: str | None = None  # the smooth term that it belongs to, if it is penalised
    is_makeham: bool = False

    @property
    def label(self) -> str:
        return f"{self.owner}: {self.name}"


class Design:
    """A structure, with the levels, knots and ranges that it learnt from data."""

    def __init__(
        self,
        structure: Structure,
        variables: Mapping[str, Variable],
        learnt: Mapping[str, bases.Basis],
        levels: Mapping[str, Sequence[str]] | None = None,
        centres: Sequence[float] = (),
        initial_states: Sequence[Sequence[str]] = ((), ()),
        averaged: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        """`initial_states` are the two lists of `ModelData.initial_states`.

        `averaged` names, by transition, the clocks over which a cell of exposures takes the rate's average.
        """
        self.averaged = {name: list(clocks) for name, clocks in (averaged or {}).items()}
        self.structure, self.variables, self._bases = structure, variables, learnt
        self.graph = graph = structure.phases.hidden
        self.openings = [list(states) for states in initial_states]
        self.hidden_probabilities = HiddenProbabilities(structure.hidden, structure.phases, *self.openings)
        self.clocks = structure.used_clocks
        self.ranges = ClockRanges(structure.clocks, variables, structure.walks)
        self.parts = [*graph.transitions, *structure.makeham]  # the transition of each
        self.makeham_parts: Flags = np.arange(len(self.parts)) >= len(graph.pairs)
        # By part and transition: parts @ this matrix are the rates.
        self.fold = (np.array(self.parts)[:, None] == np.array(graph.transitions)).astype(float)
        self._columns: dict[Column, int] = {}
        self.parameters = [*self._list_parameters(), *self._list_constants()]
        self.odds = slice(len(self.parameters), len(self.parameters) + len(self.hidden_probabilities.names))
        self.parameters += [
            Parameter("log odds", 0, (), (), name) for name in self.hidden_probabilities.names
        ]
        self.groups = Groups(self._list_components(), levels or {}, centres)
        check_limit(
            "group_effects", self.groups.size, "Merge groups, or share their effects between transitions."
        )
        check_limit(
            "design_cells", len(self.parameters) * len(self._columns) * len(self.parts), FEWER_COLUMNS
        )
        # placement[p] is B when coefficient p is one and the others are zero.
        width = len(self._columns) + len(structure.tables)
        self.placement = np.zeros((len(self.parameters), width, len(self.parts)))
        for table, parameter in zip(self.placement, self.parameters, strict=True):
            table[parameter.column, list(parameter.parts)] = 1.0

    @classmethod
    def learn(
        cls,
        structure: Structure,
        variables: Mapping[str, Variable],
        values: Values,
        weights: Mapping[str, Floats] | None = None,
        initial_states: Sequence[Sequence[str]] = ((), ()),
    ) -> "Design":
        """`weights` say how many times each value of each variable counts."""
        counts = weights or {name: np.ones(len(column)) for name, column in values.items()}
        values = {**values, **_derived_for_learning(structure, variables, values)}
        learnt = {
            f.name: bases.learn(f, values, variables, np.min([counts[name] for name in f.variables], axis=0))
            for f in structure.factors
        }
        names = map(grouping_name, structure.groupings)
        levels = {name: np.unique(values[group_key(name)]).tolist() for name in names}
        design = cls(structure, variables, learnt, levels, (), initial_states)
        for component in design.groups.components:
            counted = counts[group_key(component.grouping)]
            design.groups.centres.append(design._centre(component, values, counted))
        return design

    @classmethod
    def restore(cls, structure: Structure, state: Mapping[str, Any]) -> "Design":
        variables = {name: Variable.restored(seen) for name, seen in state["variables"].items()}
        learnt = state["bases"], state["groups"], state["centres"], state["openings"]
        return cls(structure, variables, *learnt, state.get("averaged"))  # no format before 3 has averages

    def averaging(self, averaged: Mapping[str, Sequence[str]], ranges: Mapping[str, Variable]) -> "Design":
        """This design with cells that are averaged, and with the `ranges` of those clocks."""
        groups, variables = self.groups, {**self.variables, **ranges}
        return Design(
            self.structure, variables, self._bases, groups.levels, groups.centres, self.openings, averaged
        )

    def state(self) -> dict[str, Any]:
        """What `restore` needs, as plain JSON."""
        return {
            "variables": {name: asdict(seen) for name, seen in self.variables.items()},
            "bases": self._bases,
            "groups": self.groups.levels,
            "centres": self.groups.centres,
            "openings": self.openings,
            "averaged": self.averaged,
        }

    @property
    def penalised(self) -> Flags:
        """By parameter, whether it is a penalised coefficient of a smooth term."""
        return np.array([parameter.smooth is not None for parameter in self.parameters], dtype=bool)

    @cached_property
    def walk_ends(self) -> list[tuple[str, float, Parameter]]:
        """Each random walk's clock, the last year of the data, and the coefficient of that year's step."""
        columns, ends = list(self._columns), []
        for parameter in (parameter for parameter in self.parameters if parameter.smooth):
            for factor, part in columns[parameter.column]:
                years = self._bases[factor.name].get("years", [])
                if part == len(years) - 1:
                    ends.append((str(factor.bare), years[-1], parameter))
        return ends

    def offsets(self, matrix: Floats) -> Floats | None:
        """By row of the matrix and part, the log of any base table's rate. None if the model has none."""
        return self._known(matrix, BASE, self.parts)

    def backgrounds(self, matrix: Floats) -> Floats | None:
        """The same by transition, for the rate of any background table."""
        return self._known(matrix, BACKGROUND, self.graph.transitions)

    def _known(self, matrix: Floats, role: str, transitions: Sequence[str]) -> Floats | None:
        placement = self.structure.tables.placement(role, [self.structure.seen_as[t] for t in transitions])
        return matrix[:, len(self._columns) :] @ placement if placement.any() else None

    @property
    def constant_column(self) -> int:
        """The column of ones, which every design with a group term or phases has."""
        return self._columns[()]

    def factors_of(self, column: int) -> list[Factor]:
        return [factor for factor, _ in list(self._columns)[column]]

    def parts_of(self, transitions: Sequence[str]) -> tuple[int, ...]:
        return tuple(part for part, name in enumerate(self.parts) if name in transitions)

    def part_name(self, part: int) -> str:
        """A part as a message names it, after "the"."""
        name = self.parts[part]
        if self.makeham_parts[part]:
            return f"Makeham constant of {name!r}"
        if BACKGROUND in self.structure.tables_of(name):
            return f"excess rate of {name!r}"
        return f"{'Gompertz part' if name in self.structure.makeham else 'rate'} of {name!r}"

    def part_unit(self, part: int) -> str:
        """What follows a part's value, without its offset, in a message."""
        return "times the table" if BASE in self.structure.tables_of(self.parts[part]) else "a year"

    @property
    def labels(self) -> list[str]:
        return [parameter.label for parameter in self.parameters]

    @cached_property
    def smooth_clocks(self) -> tuple[str, ...]:
        """The clocks that change a rate between the cuts of their bands."""
        smooth = {name for f in self.structure.factors for name in self.structure.clock_terms.smooth_in(f)}
        return tuple(clock for clock in self.clocks if clock in smooth)

    def breaks(self, clock: str) -> list[float]:
        """The values of a clock at which a rate or its derivative is discontinuous."""
        return sorted({*self.formula_breaks(clock), *self.structure.tables.breaks(clock)})

    def formula_breaks(self, clock: str) -> list[float]:
        """The same, without the steps of standard tables."""
        if clock not in self.variables:
            return []
        points = {*self.cuts_of(clock), *self.variables[clock].steps[1:]}
        # A step in the age at onset is one between the stays that begin before and after that age.
        for each in (each for each in self.structure.clock_terms.derived if each.kind == DIFFERENCE):
            if each.clock == clock and each.less in self.structure.timed:
                points.update(self.cuts_of(each.key))
            if each.less == clock and each.clock in self.structure.timed:
                points.update(-cut for cut in self.cuts_of(each.key))
        return sorted(points)

    def cuts_of(self, variable: str) -> list[float]:
        """The cuts of a variable's bands and random walks, and its splines' knots below the third degree."""
        found = (self._bases[factor.name] for factor in self.structure.factors if factor.bare == variable)
        points = (
            b["knots"][1:-1] if b.get("degree", 3) < 3 else b.get("cuts", b.get("years", [])) for b in found
        )
        return [point for listed in points for point in listed]

    def table(self, coefficients: Floats) -> Floats:
        """B, by column and part, and then by any leading axis of the coefficients."""
        return np.tensordot(self.placement, coefficients, axes=(0, -1))

    def rates(self, matrix: Floats, coefficients: Floats) -> Floats:
        """By row of the matrix and transition, without any group's effects or standard table."""
        return np.asarray(capped_exp(matrix @ self.table(coefficients)) @ self.fold)

    def matrix(self, values: Values, n: int, holds: Mapping[str, float]) -> Floats:
        """The columns at n points, and then any standard tables.

        A covariate may have one value for all points. `holds` name the clocks not held as by default.
        """
        matrix, tables = self._values.extrapolated(values, n, holds), self.structure.tables
        return np.hstack([matrix, tables.columns(values, n, holds)]) if tables else matrix

    @cached_property
    def _values(self) -> ColumnValues:
        return ColumnValues(self.structure, self.variables, self._bases, self.ranges, tuple(self._columns))

    def _centre(self, component: Component, values: Values, weights: Floats) -> float:
        """A round number near the column's mean, at which the column is centred for random slopes."""
        if not component.centred:
            return 0.0
        column = self._values.inside(values, values, len(weights))[:, component.column]
        if np.isin(column, (0, 1)).all() or np.ptp(column) == 0:
            return 0.0
        return round(float(np.average(column, weights=weights)), 1 - int(np.floor(np.log10(column.std()))))

    def _position(self, column: Column) -> int:
        ordered = tuple(sorted(column, key=lambda part: part[0].name))
        return self._columns.setdefault(ordered, len(self._columns))

    def _name(self, column: Column) -> str:
        return ":".join(f.name + bases.suffixes(self._bases[f.name])[i] for f, i in column) or INTERCEPT

    def _smooth_name(self, column: Column) -> str | None:
        penalised = [bases.is_penalised(self._bases[factor.name], i) for factor, i in column]
        names = (f.name if b else self._name(((f, i),)) for (f, i), b in zip(column, penalised, strict=True))
        return ":".join(names) if any(penalised) else None

    def _list_constants(self) -> list[Parameter]:
        groups = dict.fromkeys(self.structure.sharing[MAKEHAM_KEY, name] for name in self.structure.makeham)
        return [
            Parameter(
                MAKEHAM,
                self._position(()),
                group,
                self.parts_of(group)[len(group) :],
                self.structure.owner(group),
                is_makeham=True,
            )
            for group in groups
        ]

    def _parts_with_term(self, term: Term, group: tuple[str, ...]) -> tuple[int, ...]:
        """The parts that a term multiplies: all but a Makeham constant, for Gompertz's own two terms."""
        return tuple(
            part
            for part in self.parts_of(group)
            if not (self.makeham_parts[part] and term in ((), self.structure.makeham[self.parts[part]]))
        )

    def _list_components(self) -> list[Component]:
        found: dict[tuple[str, int, tuple[str, ...]], Component] = {}
        for transition, terms in self.structure.group_terms.items():
            for term in terms:
                for component in self._components(term, self.structure.sharing[key_of(term), transition]):
                    found.setdefault((component.grouping, component.column, component.transitions), component)
        return list(found.values())

    def _components(self, term: GroupTerm, transitions: tuple[str, ...]) -> list[Component]:
        grouping, components = grouping_name(term.grouping), []
        self._position(())
        for column in (column for inner in term.terms for column in self._code(inner, term.terms)):
            position = self._position(column)
            family: Hashable = (term.name, transitions, position if term.independent else None)
            family = grouping if grouping in self.structure.correlated else family
            centred = bool(column) and () in term.terms
            components.append(
                Component(
                    grouping,
                    self._name(column),
                    position,
                    transitions,
                    self.structure.owner(transitions),
                    family,
                    centred,
                )
            )
        return components

    def _list_parameters(self) -> list[Parameter]:
        parameters: dict[tuple[int, tuple[str, ...]], Parameter] = {}
        coded: dict[Any, set[int]] = {}
        for transition, terms in self.structure.terms.items():
            for term in terms:
                group, positions = self.structure.sharing[key_of(term), transition], set()
                for column in self._code(term, terms):
                    position, parts = self._position(column), self._parts_with_term(term, group)
                    parameter = Parameter(
                        self._name(column),
                        position,
                        group,
                        parts,
                        self.structure.owner(group),
                        self._smooth_name(column),
                    )
                    parameters.setdefault((position, group), parameter)
                    positions.add(position)
                check_limit("parameters", len(parameters), FEWER_COLUMNS)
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
        check_limit("parameters", math.prod(map(len, parts)), FEWER_COLUMNS)
        return list(product(*parts))


def _derived_for_learning(structure: Structure, variables: Mapping[str, Variable], values: Values) -> Values:
    """A logarithm has no value where a stay begins, so those rows take the shortest duration observed."""
    ranges, derived = ClockRanges(structure.clocks, variables), {}
    for each in structure.clock_terms.derived:
        column = ranges.derive(each, values, {})
        if each.kind == LOGARITHM and column.any():
            column = np.where(column == 0, np.abs(column[column != 0]).min(), column)
        derived[each.key] = column
    return derived
