"""The values of a design's columns, within the data and beyond them on any clock."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.clocks import CLOCKS
from msestimate.core.size_limits import check_limit
from msestimate.models.formula import bases
from msestimate.models.formula.terms import Factor
from msestimate.models.formula.variables import Values, Variable
from msestimate.models.multistate.design.clock_ranges import ClockRanges
from msestimate.models.multistate.design.terms_by_transition import Structure

FEWER_COLUMNS = (
    "Merge levels, remove interactions, or pool many levels with a group term such as (1 | county)."
)
_STEPS = {1: 1e-5, 2: 1e-3}  # as shares of a clock's range, for a derivative by one clock or by two
Column = tuple[tuple[Factor, int], ...]  # a product of one column of each factor


@dataclass(frozen=True)
class ColumnValues:
    structure: Structure
    variables: Mapping[str, Variable]
    learnt: Mapping[str, bases.Basis]
    ranges: ClockRanges
    columns: tuple[Column, ...]

    def extrapolated(self, values: Values, n: int, holds: Mapping[str, float]) -> Floats:
        """The columns at n points. Past the data, each goes on as a straight line until its clock is held."""
        used = self.structure.used_clocks
        held = {clock: np.minimum(values[clock], self.ranges.hold(clock, holds)) for clock in used}
        seen, terms = self.variables, self.structure.clock_terms
        inside = {**values, **{c: np.clip(held[c], seen[c].low, seen[c].high) for c in used}}
        inside |= {each.key: self.ranges.derive(each, values, holds) for each in terms.derived}
        matrix = self.inside(inside, inside, n)
        sloped = [c for c in used if c in terms.sloped and seen[c].high > seen[c].low]
        for clocks in [*((clock,) for clock in sloped), *self._interacting(sloped)]:
            beyond = np.array([held[clock] - inside[clock] for clock in clocks])
            rows = np.flatnonzero(beyond.all(axis=0))
            if len(rows):
                edge = {name: own[rows] if len(own) == n else own for name, own in inside.items()}
                slopes = self._slopes(edge, edge, clocks, np.sign(beyond[:, rows]), _STEPS[len(clocks)])
                matrix[rows] += beyond[:, rows].prod(axis=0)[:, None] * slopes
        return matrix

    def _interacting(self, clocks: Sequence[str]) -> list[tuple[str, str]]:
        """The pairs that share a column, whose slope in one goes on changing with the other.

        Age and time are no such pair, since released fits extrapolate their product as a plane.
        """
        named = [{name for factor, _ in column for name in factor.variables} for column in self.columns]
        pairs = (pair for pair in combinations(clocks, 2) if pair != CLOCKS)
        return [pair for pair in pairs if any(names.issuperset(pair) for names in named)]

    def _slopes(
        self, values: Values, edge: Values, clocks: Sequence[str], outward: Floats, share: float
    ) -> Floats:
        """The columns' derivative by these clocks at an edge of the data, from inside, to second order."""
        if not clocks:
            return self.inside(values, edge, outward.shape[1])
        clock, seen = clocks[0], self.variables[clocks[0]]
        step = share * (seen.high - seen.low) * outward[0]
        at, near, far = (
            self._slopes({**values, clock: values[clock] - k * step}, edge, clocks[1:], outward[1:], share)
            for k in range(3)
        )
        return (3 * (at - near) - (near - far)) / (2 * step[:, None])

    def inside(self, values: Values, for_bands: Values, n: int) -> Floats:
        """The columns at points within the data. Steps read `for_bands`, so that they have no slope."""
        check_limit("design_cells", n * len(self.columns), FEWER_COLUMNS)
        blocks = {
            factor: bases.columns(factor, self.learnt[factor.name], for_bands if factor.has_steps else values)
            for factor in self.structure.factors
        }
        matrix = np.ones((n, len(self.columns)))
        for position, column in enumerate(self.columns):
            for factor, part in column:
                matrix[:, position] *= blocks[factor][:, part]
        return matrix
