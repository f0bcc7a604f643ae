"""Log-linear rates in the kernels: from coefficients to rates, and the chain rule back to coefficients.

A rate is a sum of parts, and a part's log is a sum of terms, each a coefficient times a column of the design
matrix. A random effect is a term whose coefficient differs from point to point, and an offset is one that
is known. The forward algorithm calls these functions for each point set, and `CellRates` does so for the
cells of exposures.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.markov.compiler.packed_arguments import numbers_of, pack_record, rows_of, unpack_record
from msestimate.markov.compiler.simd import LANES, Indices, Numbers, Rows, at_most, exp, fill, total
from msestimate.markov.likelihood.rate_cap import LARGEST_LOG_RATE, capped_exp


class PackedDesign(NamedTuple):
    """The design matrix at some point sets, in compressed sparse rows, and the terms that use each column."""

    point: Indices  # (point set, lane)
    bounds: Indices  # point set s owns entries bounds[s] to bounds[s + 1]: its columns that are not zero
    column: Indices  # by entry
    values: Rows  # by entry
    effect: Indices  # (point set, component, lane): a position among the coefficients...
    loadings: Rows  # (point set, component): ...and what it is multiplied by
    term_bounds: Indices  # as `bounds`, for the terms of each column and then of each component
    part: Indices  # by term
    coefficient: Indices  # by term
    transition: Indices  # by part
    offsets: Rows  # (point set, part), or empty
    has_offsets: int
    backgrounds: Rows  # (point set, transition), or empty
    has_backgrounds: int
    n_point_sets: int
    n_columns: int
    n_components: int
    n_parameters: int  # the coefficients before the groups' effects
    n_parts: int
    n_transitions: int


@dataclass(frozen=True)
class LinearPredictor:
    """The design matrix at every point, and the terms that turn it into log rates."""

    matrix: Floats  # (point, column)
    effects: Ints  # (point, component): a position among the coefficients...
    loadings: Floats  # (point, component): ...and what it is multiplied by
    terms: Ints  # (3, term): column or component, part and coefficient, in order of the first
    transition: Ints  # by part
    n_parameters: int
    offsets: Floats | None = None  # (point, part): known terms, such as the log of a standard table's rate
    backgrounds: Floats | None = None  # (point, transition): known rates, to which the parts are added

    @property
    def n_parts(self) -> int:
        return len(self.transition)

    @property
    def n_transitions(self) -> int:
        return int(self.transition.max()) + 1

    def parts(self, coefficients: Floats) -> Floats:
        """By point and part, computed with NumPy for use outside the kernels."""
        (source, part, coefficient), n_columns = self.terms, self.matrix.shape[1]
        table = np.zeros((n_columns + self.loadings.shape[1], self.n_parts))
        np.add.at(table, (source, part), np.where(source < n_columns, coefficients[coefficient], 1.0))
        logs = self.matrix @ table[:n_columns]
        if self.loadings.size:
            logs += (self.loadings * coefficients[self.effects]) @ table[n_columns:]
        return capped_exp(logs if self.offsets is None else logs + self.offsets)

    def rates(self, coefficients: Floats) -> Floats:
        """By point and transition."""
        rates = self.parts(coefficients)
        if self.n_parts > self.n_transitions:
            rates = rates @ np.eye(self.n_transitions)[self.transition]
        return rates if self.backgrounds is None else rates + self.backgrounds

    def at(self, points: Ints) -> Floats:
        """The `PackedDesign` as one array, from points by point set and lane."""
        columns, effects, loadings = (
            table[points].transpose(0, 2, 1) for table in (self.matrix, self.effects, self.loadings)
        )
        used, (n_columns, n_components) = columns.any(axis=2), (columns.shape[1], loadings.shape[1])
        entries = np.append(0, np.cumsum(used.sum(axis=1))), np.nonzero(used)[1], columns[used]
        term_bounds = np.searchsorted(self.terms[0], np.arange(n_columns + n_components + 1))
        terms = term_bounds, self.terms[1], self.terms[2], self.transition
        sizes = len(points), n_columns, n_components, self.n_parameters, self.n_parts, self.n_transitions
        known = *_at_point_sets(self.offsets, points), *_at_point_sets(self.backgrounds, points)
        fields = points, *entries, effects, loadings, *terms, *known, *sizes
        return pack_record(PackedDesign._make(fields))


def _at_point_sets(table: Floats | None, points: Ints) -> tuple[Floats, int]:
    """A table by point as `Rows`, and whether there is one."""
    return (np.zeros(0), 0) if table is None else (table[points].transpose(0, 2, 1), 1)


@helper
def fill_rates(
    design: PackedDesign, point_set: int, coefficients: Numbers, fitted: bool, added: Numbers, adds: bool,
    parts: Rows, rates: Rows,
) -> None:  # fmt: skip
    """A point set's parts, zero unless `fitted` or offset, and its rates. `added` is by point and part."""
    term_bounds, part = design.term_bounds, design.part
    fill(parts, design.n_parts, 0.0)
    if design.has_offsets:
        for p in range(design.n_parts):
            parts[p] = design.offsets[point_set * design.n_parts + p]
    if fitted or design.has_offsets:
        for entry in range(design.bounds[point_set], design.bounds[point_set + 1]):
            column, values = design.column[entry], design.values[entry]
            for term in range(term_bounds[column], term_bounds[column + 1]):
                parts[part[term]] += values * coefficients[design.coefficient[term]]
        for component in range(design.n_components):
            row, column = point_set * design.n_components + component, design.n_columns + component
            for term in range(term_bounds[column], term_bounds[column + 1]):
                for lane in range(LANES):
                    effect = coefficients[design.effect[row * LANES + lane]]
                    parts[part[term], lane] += design.loadings[row, lane] * effect
        for p in range(design.n_parts):
            parts[p] = exp(at_most(parts[p], LARGEST_LOG_RATE))
    fill(rates, design.n_transitions, 0.0)
    if design.has_backgrounds:
        for t in range(design.n_transitions):
            rates[t] = design.backgrounds[point_set * design.n_transitions + t]
    for p in range(design.n_parts):
        t = design.transition[p]
        rates[t] += parts[p]
        if adds:
            for lane in range(LANES):
                rates[t, lane] += added[design.point[point_set * LANES + lane] * design.n_parts + p]


@helper
def fill_rates_adjoint(
    design: PackedDesign, point_set: int, parts: Rows, by_rate: Rows, sums: Rows, gradient: Numbers
) -> None:
    """Add a point set's share to `sums`, by parameter, and to the effects' `gradient`. Overwrites `parts`."""
    term_bounds, part = design.term_bounds, design.part
    for p in range(design.n_parts):
        parts[p] *= by_rate[design.transition[p]]
    for entry in range(design.bounds[point_set], design.bounds[point_set + 1]):
        column, values = design.column[entry], design.values[entry]
        for term in range(term_bounds[column], term_bounds[column + 1]):
            sums[design.coefficient[term]] += values * parts[part[term]]
    for component in range(design.n_components):
        row, column = point_set * design.n_components + component, design.n_columns + component
        for term in range(term_bounds[column], term_bounds[column + 1]):
            for lane in range(LANES):
                effect = design.effect[row * LANES + lane]
                gradient[effect] += design.loadings[row, lane] * parts[part[term], lane]


class CellRates(NamedTuple):
    """The rates of the cells of exposures, and the chain rule from them back to the coefficients."""

    design: Floats  # packed
    places: Ints  # by entry: its position among the rates, which are flat by point set, transition, lane
    n_parts: int  # over all point sets and lanes
    n_rates: int
    n_parameters: int

    @classmethod
    def of(cls, predictor: LinearPredictor, point: Ints, transition: Ints) -> "CellRates":
        """From each entry's point and transition."""
        n, width = len(predictor.matrix), predictor.n_transitions
        points = np.minimum(np.arange(n + -n % LANES), n - 1)
        places = (point // LANES * width + transition) * LANES + point % LANES
        sizes = len(points) * predictor.n_parts, len(points) * width, predictor.n_parameters
        return cls(predictor.at(points.reshape(-1, LANES)), places, *sizes)

    def rates(self, coefficients: Floats, added: Floats) -> tuple[Floats, Floats]:
        """The rates, and the parts that `gradient` needs. The arguments are as in the forward algorithm."""
        rates, parts = np.empty(self.n_rates), np.empty(self.n_parts)
        _cell_rates(self.design, coefficients, added, parts, rates)
        return rates, parts

    def gradient(self, parts: Floats, by_rate: Floats, size: int) -> Floats:
        gradient = np.zeros(size)
        _cell_gradient(self.design, parts, by_rate, np.zeros(self.n_parameters * LANES), gradient)
        return gradient


@kernel
def _cell_rates(packed: Floats, coefficients: Floats, added: Floats, parts: Floats, rates: Floats) -> None:
    design, fitted, adds = unpack_record(PackedDesign, packed), len(coefficients) > 0, len(added) > 0
    for point_set in range(design.n_point_sets):
        own = rows_of(parts) + point_set * design.n_parts
        sums = rows_of(rates) + point_set * design.n_transitions
        fill_rates(design, point_set, numbers_of(coefficients), fitted, numbers_of(added), adds, own, sums)


@kernel
def _cell_gradient(packed: Floats, parts: Floats, by_rate: Floats, sums: Floats, gradient: Floats) -> None:
    design = unpack_record(PackedDesign, packed)
    for point_set in range(design.n_point_sets):
        own = rows_of(parts) + point_set * design.n_parts
        slopes = rows_of(by_rate) + point_set * design.n_transitions
        fill_rates_adjoint(design, point_set, own, slopes, rows_of(sums), numbers_of(gradient))
    for p in range(design.n_parameters):
        numbers_of(gradient)[p] = total(rows_of(sums)[p])
