"""Log-linear rates inside the kernels: from coefficients to rates, and from a gradient by rates back.

A rate is a sum of parts, and a part's log is a sum of terms, each a coefficient times a column. Groups add
effects, whose coefficient differs from point to point. A site is one point for each lane.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper
from msestimate.markov.compiler.packed_arguments import bundle
from msestimate.markov.compiler.simd import LANES, Indices, Numbers, Rows, at_most, exp, fill
from msestimate.markov.likelihood.rate_cap import LARGEST_LOG_RATE, capped_exp


class Sites(NamedTuple):
    point: Indices  # (site, lane)
    bounds: Indices  # site s owns entries bounds[s] to bounds[s + 1]: its columns that are not all zero
    column: Indices  # by entry
    values: Rows  # by entry
    effect: Indices  # (site, component, lane): a position among the coefficients...
    loads: Rows  # (site, component): ...and what it is multiplied by
    reach: Indices  # column c owns terms reach[c] to reach[c + 1]. The groups' components follow the columns.
    part: Indices  # by term
    coefficient: Indices  # by term
    transition: Indices  # by part
    n_sites: int
    n_columns: int
    n_components: int
    n_parameters: int  # the coefficients before the groups' effects
    n_parts: int
    n_transitions: int


@dataclass(frozen=True)
class Predictor:
    """The rates at every point."""

    matrix: Floats  # (point, column)
    effects: Ints  # (point, component): a position among the coefficients...
    loads: Floats  # (point, component): ...and what it is multiplied by
    terms: Ints  # (3, term): column or component, part and coefficient, in order of the first
    transition: Ints  # by part
    n_parameters: int

    @property
    def n_parts(self) -> int:
        return len(self.transition)

    @property
    def n_transitions(self) -> int:
        return int(self.transition.max()) + 1

    def parts(self, coefficients: Floats) -> Floats:
        """By point and part, for those who need the table itself."""
        (source, part, coefficient), n_columns = self.terms, self.matrix.shape[1]
        table = np.zeros((n_columns + self.loads.shape[1], self.n_parts))
        np.add.at(table, (source, part), np.where(source < n_columns, coefficients[coefficient], 1.0))
        logs = self.matrix @ table[:n_columns]
        if self.loads.size:
            logs += (self.loads * coefficients[self.effects]) @ table[n_columns:]
        return capped_exp(logs)

    def at(self, points: Ints) -> Floats:
        """Bundled `Sites`, from points by site and lane."""
        columns, effects, loads = (
            table[points].transpose(0, 2, 1) for table in (self.matrix, self.effects, self.loads)
        )
        used, (n_columns, n_components) = columns.any(axis=2), (columns.shape[1], loads.shape[1])
        entries = np.append(0, np.cumsum(used.sum(axis=1))), np.nonzero(used)[1], columns[used]
        reach = np.searchsorted(self.terms[0], np.arange(n_columns + n_components + 1))
        terms = reach, self.terms[1], self.terms[2], self.transition
        sizes = len(points), n_columns, n_components, self.n_parameters, self.n_parts, self.n_transitions
        return bundle(Sites(points, *entries, effects, loads, *terms, *sizes))


@helper
def fill_rates(
    sites: Sites, site: int, coefficients: Numbers, fitted: bool, added: Numbers, adds: bool, parts: Rows,
    rates: Rows,
) -> None:  # fmt: skip
    """A site's parts, which are zero unless `fitted`, and its rates. `added` is by point and part."""
    reach, part = sites.reach, sites.part
    fill(parts, sites.n_parts, 0.0)
    if fitted:
        for entry in range(sites.bounds[site], sites.bounds[site + 1]):
            column, values = sites.column[entry], sites.values[entry]
            for term in range(reach[column], reach[column + 1]):
                parts[part[term]] += values * coefficients[sites.coefficient[term]]
        for component in range(sites.n_components):
            row, column = site * sites.n_components + component, sites.n_columns + component
            for term in range(reach[column], reach[column + 1]):
                for lane in range(LANES):
                    effect = coefficients[sites.effect[row * LANES + lane]]
                    parts[part[term], lane] += sites.loads[row, lane] * effect
        for p in range(sites.n_parts):
            parts[p] = exp(at_most(parts[p], LARGEST_LOG_RATE))
    fill(rates, sites.n_transitions, 0.0)
    for p in range(sites.n_parts):
        t = sites.transition[p]
        rates[t] += parts[p]
        if adds:
            for lane in range(LANES):
                rates[t, lane] += added[sites.point[site * LANES + lane] * sites.n_parts + p]


@helper
def pull_back(sites: Sites, site: int, parts: Rows, by_rate: Rows, sums: Rows, gradient: Numbers) -> None:
    """Add a site's share to `sums`, by parameter and lane, and to the effects' `gradient`. Spoils `parts`."""
    reach, part = sites.reach, sites.part
    for p in range(sites.n_parts):
        parts[p] *= by_rate[sites.transition[p]]
    for entry in range(sites.bounds[site], sites.bounds[site + 1]):
        column, values = sites.column[entry], sites.values[entry]
        for term in range(reach[column], reach[column + 1]):
            sums[sites.coefficient[term]] += values * parts[part[term]]
    for component in range(sites.n_components):
        row, column = site * sites.n_components + component, sites.n_columns + component
        for term in range(reach[column], reach[column + 1]):
            for lane in range(LANES):
                gradient[sites.effect[row * LANES + lane]] += sites.loads[row, lane] * parts[part[term], lane]
