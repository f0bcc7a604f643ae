"""Cells of exposures whose rate is the average of the curve over the cell, instead of its value at mid-cell.

A prediction integrates the curve. The two agree only if the curve is nearly straight within each cell, so a
rough fit at the midpoints first finds the transitions and clocks for which it is not.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import quoted
from msestimate.inference.diagnostics.replication.piecewise_rates import split
from msestimate.models.formula.variables import Values, Variable
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.terms_by_transition import AVERAGE, MIDPOINT
from msestimate.models.multistate.likelihood.exposure_cells import ExposureCells
from msestimate.models.multistate.likelihood.graded_quadrature import composite_rule, graded

_NODES = 6
# A bend matters if it moves the expected events of some cells by this share...
_MATERIAL = 0.02
# ...and could move an estimate by this many standard errors.
_STANDARD_ERRORS = 0.5
_UNEVEN = 0.05, 2.0  # the same two thresholds for exposure that thins out within a cell
_MOST_CELLS = 20_000  # in the rough fit
_RIDGE = 0.25


def with_averages(design: Design, cells: ExposureCells) -> tuple[ExposureCells, Values, Ints]:
    """The cells with an entry for each node of the design's averages, a table, and each entry's row in it."""
    if not design.averaged:
        return cells, cells.values, cells.cell
    entry, share = np.arange(len(cells.cell)), np.ones(len(cells.cell))
    readings: dict[str, Floats] = {}
    for clock in design.clocks:
        wanted = np.array([clock in design.averaged.get(name, ()) for name in design.graph.transitions])
        cell = cells.cell[entry]
        width = _width(cells, clock)[cell] * wanted[cells.transition[entry]]
        owner, reading, weight = _nodes(design, clock, cells.values[clock][cell], width)
        readings = {name: own[owner] for name, own in readings.items()} | {clock: reading}
        entry, share = entry[owner], share[owner] * weight
    cell = cells.cell[entry]
    table = {name: column[cell] for name, column in cells.values.items()} | readings
    exposure, transition = cells.exposure[entry] * share, cells.transition[entry]
    finer = replace(cells, entries=np.bincount(cell), transition=transition, exposure=exposure)
    return finer, table, np.arange(len(entry))


def _width(cells: ExposureCells, clock: str) -> Floats:
    return np.asarray(2 * (cells.values[clock] - cells.lows[clock]))


def to_cell_edges(seen: Variable, cells: ExposureCells, clock: str) -> Variable:
    """A clock's range once whole cells are fitted, so that its effect is not held inside the last one."""
    highest = float((cells.lows[clock] + _width(cells, clock)).max())
    return (
        seen
        if seen.edges
        else replace(seen, edges=(min(float(cells.lows[clock].min()), seen.low), max(highest, seen.high)))
    )


def _nodes(design: Design, clock: str, middle: Floats, width: Floats) -> tuple[Ints, Floats, Floats]:
    """By node, in order of cell: its cell, its reading and its share. A cell of no width has one node."""
    low = middle - width / 2
    low[np.abs(low) < 1e-12] = 0.0
    cuts = np.unique([*design.formula_breaks(clock), design.ranges.hold(clock, {})])
    cell, start, end = split(width, [(low, cuts)])
    first, length = low[cell] + start, end - start
    curved = (length > 0) & (clock in design.smooth_clocks)
    near = curved & (first >= 0) & (first < length) & (clock in design.structure.clock_terms.singular)
    part, place, weight = composite_rule(1 * curved + near, _NODES)
    years, weight = place * length[part], weight * length[part]
    steep, own = near[part], part[near[part]]
    years[steep], weight[steep] = graded(first[own], length[own], place[steep], weight[steep] / length[own])
    flat = np.flatnonzero(~curved)
    part, years = np.append(part, flat), np.append(years, length[flat] / 2)
    weight = np.append(weight, np.where(length[flat] > 0, length[flat], 1.0))
    order = np.argsort(part, kind="stable")
    owner, weight = cell[part[order]], weight[order]
    return owner, (first[part] + years)[order], weight / np.bincount(owner, weight)[owner]


def choose_averages(
    design: Design, cells: ExposureCells, baseline: Floats
) -> tuple[dict[str, list[str]], list[str]]:
    """By transition, the clocks to average over; and warnings of cells too wide for an average to serve.

    `baseline` has each cell's expected events when every coefficient is zero.
    """
    structure, warnings = design.structure, []
    averaged: dict[str, list[str]] = {}
    for kind in range(len(cells.kinds) if structure.cell_rates != MIDPOINT else 0):
        own = cells.kind == kind
        names = [design.graph.transitions[t] for t in np.unique(cells.transition[own[cells.cell]])]
        used = {variable for name in names for variable in structure.variables_of(name)}
        clocks = [c for c in design.clocks if c in used and _can_bend(design, cells, c, np.flatnonzero(own))]
        if not clocks or not cells.events[own].any():
            continue
        rough = _RoughFit.of(design, cells, np.flatnonzero(own), names, baseline)
        bent = [c for c in clocks if structure.cell_rates == AVERAGE or rough.bends(c)]
        averaged |= dict.fromkeys(names, bent) if bent else {}
        warnings += [
            f"Many leave within one cell of {clock!r}, over which the rate of {quoted(names)} changes much. "
            "The fit takes exposure to be even within a cell, so it may be biased. Use narrower cells or "
            "bands, or fit the histories themselves."
            for clock in clocks
            if clock in structure.timed and rough.thins_out(clock)
        ]
    return averaged, warnings


def average_notes(averaged: Mapping[str, Sequence[str]]) -> list[str]:
    return [
        f"The rate of {transition!r} bends within the cells of {quoted(clocks)}, so each cell is fitted by "
        "the rate's average over it, not by the rate at its midpoint. `cell_rates` can choose either."
        for transition, clocks in averaged.items()
    ]


def _can_bend(design: Design, cells: ExposureCells, clock: str, rows: Ints) -> bool:
    width = _width(cells, clock)[rows]
    if clock in design.smooth_clocks:
        return bool(width.any())
    return len(split(width, [(cells.lows[clock][rows], np.array(design.formula_breaks(clock)))])[0]) > len(
        rows
    )


@dataclass(frozen=True)
class _RoughFit:
    """A Poisson fit at the midpoints of some cells of one kind, with a slight ridge and nothing shared."""

    design: Design
    cells: ExposureCells
    rows: Ints
    slopes: Floats  # by column of the design
    means: Floats  # by row: the expected events of all the cells that it stands for

    @classmethod
    def of(
        cls, design: Design, cells: ExposureCells, every: Ints, names: Sequence[str], baseline: Floats
    ) -> "_RoughFit":
        every = every[baseline[every] > 0]
        rows = every
        if len(every) > _MOST_CELLS:  # a sample that does not depend on the order of the rows
            ranked = every[np.lexsort((cells.events[every], baseline[every]))]
            rows = ranked[np.linspace(0, len(every) - 1, _MOST_CELLS).astype(int)]
        columns = np.unique([p.column for p in design.parameters if set(p.transitions) & set(names)])
        matrix = design.matrix(_rows(cells.values, rows), len(rows), {})
        slopes = np.zeros(matrix.shape[1])
        own = columns.astype(int)
        slopes[own], means = _ridge_poisson(matrix[:, own], cells.events[rows], baseline[rows])
        return cls(design, cells, rows, slopes, means * len(every) / len(rows))

    def bends(self, clock: str) -> bool:
        middle, width = self.cells.values[clock][self.rows], _width(self.cells, clock)[self.rows]
        owner, reading, weight = _nodes(self.design, clock, middle, width)
        change = self._log_rates(clock, owner, reading) - self._at(clock, 0.0)[owner]
        ratio = np.bincount(owner, weight * np.exp(np.minimum(change, 30.0)))
        return self._matters(ratio - 1, _MATERIAL, _STANDARD_ERRORS)

    def thins_out(self, clock: str) -> bool:
        """If the log rate changes by Δ over a cell and a share 1 − exp(−H) leaves, the bias is near ΔH/12."""
        cells = self.cells
        rates = cells.events[self.rows] / np.bincount(cells.cell, cells.exposure)[self.rows]
        usual = np.minimum(rates, self.means / np.bincount(cells.cell, cells.exposure)[self.rows])
        hazard = np.minimum(usual * _width(cells, clock)[self.rows], 6.0)
        change = 2 * (self._at(clock, 0.25) - self._at(clock, -0.25))
        return self._matters(change * hazard / 12, *_UNEVEN)

    def _matters(self, errors: Floats, material: float, standard_errors: float) -> bool:
        """The root of Σ mean · error² bounds the change in any estimate, in its standard errors."""
        return bool((self.means * errors**2) @ (np.abs(errors) > material) > standard_errors**2)

    def _at(self, clock: str, widths: float) -> Floats:
        """The log rates so many widths past the midpoints."""
        readings = (self.cells.values[clock] + widths * _width(self.cells, clock))[self.rows]
        return self._log_rates(clock, np.arange(len(self.rows)), readings)

    def _log_rates(self, clock: str, owner: Ints, readings: Floats) -> Floats:
        values = _rows(self.cells.values, self.rows[owner]) | {clock: readings}
        return np.asarray(self.design.matrix(values, len(owner), {}) @ self.slopes)


def _rows(values: Values, rows: Ints) -> dict[str, Any]:
    return {name: column[rows] for name, column in values.items()}


def _ridge_poisson(matrix: Floats, events: Floats, baseline: Floats) -> tuple[Floats, Floats]:
    """The slopes and expected events, by Newton's method on standardised columns."""
    sd = matrix.std(axis=0)
    sd = np.where(sd > 1e-9, sd, np.inf)
    columns = np.column_stack([(matrix - matrix.mean(axis=0)) / sd, np.ones(len(events))])
    baseline = baseline * (events.sum() + 0.5) / baseline.sum()
    point, means = np.zeros(columns.shape[1]), baseline
    for _ in range(40):
        information = (columns.T * means) @ columns + _RIDGE * np.eye(len(point))
        step = np.linalg.solve(information, columns.T @ (events - means) - _RIDGE * point)
        largest = np.abs(columns @ step).max()
        point += step / max(largest / 2, 1.0)  # no log rate moves by more than 2 at once
        means = baseline * np.exp(columns @ point)
        if largest < 1e-3:
            break
    return point[:-1] / sd, means
