"""Kolmogorov's forward and Thiele's backward equations on a Lexis grid, by the discontinuous Galerkin method.

Within a cell, the value V is a polynomial that satisfies −dV/dt = g − μV weakly, where μ is the exit
rate plus the force of interest, and g is what is paid plus each rate times the value on arrival (Lesaint and
Raviart, 1974). With p nodes the order is 2p − 1, and a huge rate does no harm. The forward equations are the
transpose, so both directions give the same present value.

Intervals are taken one at a time. People may return to a cell within its interval, so the cells of an
interval are repeated until they settle. A SIMD vector holds several columns.
"""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, inlined, kernel
from msestimate.markov.compiler.simd import LANES, broadcast
from msestimate.markov.compiler.simd_arrays import (
    any_set,
    if_above,
    load,
    load_first,
    scratch,
    store,
    store_first,
)
from msestimate.markov.interpolation.piecewise_polynomial import lagrange
from msestimate.markov.semi_markov.cohorts import gauss
from msestimate.markov.semi_markov.lexis_grid import LexisGrid, Links, Sequels

_SETTLED = 1e-10  # a relative change
_MOST_ROUNDS = 3000


class _Cells(NamedTuple):
    """A grid's cells, with the rates and the forces of interest."""

    in_order: Ints
    bounds: Ints  # by interval: its first place in `in_order`, and then their number
    step: Ints
    state: Ints
    spans: Floats
    exits: Ints  # the transitions in order of origin
    first_exit: Ints  # by state
    rates: Floats  # by step, node, transition and column
    forces: Floats  # by interval
    derivative: Floats  # by node and node: the weak form of d/dt
    at_start: Floats  # by node: its weight in the polynomial's value at the start of a step
    at_end: Floats


def forward(grid: LexisGrid, rates: Floats, forces: Floats, start: Floats) -> tuple[Floats, Floats]:
    """Discounted years by cell, node and column, and discounted probabilities at the end of each cell.

    `start` is the probability of each of the grid's starts, by column. A column that does not settle is NaN.
    """
    size, columns = len(grid.step), rates.shape[-1]
    arriving, years = np.zeros((size, grid.order + 1, columns)), np.zeros((size, grid.order, columns))
    np.add.at(arriving[:, -1], grid.starts, start)
    cells, ends, unsettled = (
        _cells(grid, rates, forces, backward=False),
        np.zeros((size, columns)),
        np.zeros(columns),
    )
    received = scratch(int(np.diff(cells.bounds).max()))
    _forward(cells, grid.links, grid.sequels, _work(grid), received, arriving, years, ends, unsettled)
    years[..., unsettled != 0] = ends[..., unsettled != 0] = np.nan
    return years, ends


def backward(grid: LexisGrid, rates: Floats, forces: Floats, paid: Floats, paid_at_end: Floats) -> Floats:
    """Values by cell, slot and column. `paid` is a year, by cell, node and column."""
    values = np.zeros((len(grid.step), grid.order + 1, rates.shape[-1]))
    cells, unsettled = _cells(grid, rates, forces, backward=True), np.zeros(rates.shape[-1])
    _backward(cells, grid.links, grid.sequels, _work(grid), paid, paid_at_end, values, unsettled)
    values[..., unsettled != 0] = np.nan
    return values


def on_arrival(grid: LexisGrid, values: Floats, links: Ints) -> Floats:
    """The values just after the transitions of some links, by link, node and column."""
    found, matrix = values.reshape(-1, values.shape[-1])[grid.links.slots[links]], grid.links.matrix[links]
    found[matrix >= 0] = grid.links.matrices[matrix[matrix >= 0]] @ found[matrix >= 0]
    return found


def after_end(grid: LexisGrid, values: Floats, cells: Ints) -> Floats:
    """The values just after some cells end, by cell and column."""
    first, sequel, share = grid.sequels
    weights = csr_array((share, sequel, first), shape=(len(grid.step),) * 2)
    return np.asarray(weights[cells] @ values[:, -1])


def _cells(grid: LexisGrid, rates: Floats, forces: Floats, *, backward: bool) -> _Cells:
    bounds = np.searchsorted(grid.interval[grid.in_order], np.arange(len(grid.times)))
    exits = np.argsort(grid.graph.origin, kind="stable")
    first_exit = np.searchsorted(grid.graph.origin[exits], np.arange(len(grid.graph.states) + 1))
    derivative, at_start, at_end = _weak_form(grid.order)
    derivative = np.array(derivative.T if backward else derivative, order="C")
    rates = np.require(rates, float, ["C", "W"])
    places = grid.in_order, bounds, grid.step, grid.state, grid.spans
    return _Cells(*places, exits, first_exit, rates, forces, derivative, at_start, at_end)


@cache
def _weak_form(order: int) -> tuple[Floats, Floats, Floats]:
    """With Lagrange polynomials L, entry (m, n) is Lₘ(1)Lₙ(1) − ∫ Lₙ dLₘ. Then come L(0) and L(1)."""
    nodes, weights = gauss(order)
    at_start, at_end = lagrange(nodes, np.array([0.0, 1.0]))
    gaps = nodes[:, None] - nodes + np.eye(order)
    slopes = gaps.prod(axis=1)[:, None] / gaps.prod(axis=1) / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    return np.outer(at_end, at_end) - slopes.T * weights, at_start, at_end


def _work(grid: LexisGrid) -> Floats:
    """Room for a right-hand side, then a spare vector, then a matrix."""
    return scratch(grid.order * (grid.order + 2))


@kernel
def _forward(
    cells: _Cells,
    links: Links,
    sequels: Sequels,
    work: Floats,
    received: Floats,
    arriving: Floats,
    years: Floats,
    ends: Floats,
    unsettled: Floats,
) -> None:
    """A cell passes on what has arrived since its last turn, until that is negligible beside the rest."""
    order, columns = years.shape[1:]
    due = np.zeros(len(cells.step), np.bool_)
    for interval in range(len(cells.forces)):
        begin, end = cells.bounds[interval], cells.bounds[interval + 1]
        for first in range(0, columns, LANES):
            used = columns - first
            for place in range(begin, end):
                due[cells.in_order[place]] = True
                store(received, (place - begin) * LANES, broadcast(0.0))
            for attempt in range(_MOST_ROUNDS + 1):
                busy = False
                for place in range(begin, end):
                    cell = cells.in_order[place]
                    if not due[cell]:
                        continue
                    due[cell], size = False, broadcast(0.0)
                    for slot in range(cell * (order + 1), (cell + 1) * (order + 1)):
                        size = size + _size(load_first(arriving, slot * columns + first, used))
                    before = load(received, (place - begin) * LANES)
                    notable = if_above(before * _SETTLED, size, 0.0, size)
                    if not any_set(notable):
                        continue
                    if attempt == _MOST_ROUNDS:
                        _add(unsettled, first, used, notable)
                        continue
                    busy = True
                    store(received, (place - begin) * LANES, before + size)
                    _take_in(cells, cell, first, used, work, arriving)
                    _solve(cells, cell, interval, first, used, work)
                    _pass_on(cells, links, sequels, cell, first, used, work, arriving, years, ends, due)
                if not busy:
                    break


@inlined
def _take_in(cells: _Cells, cell: int, first: int, used: int, work: Floats, arriving: Floats) -> None:
    order, columns = len(cells.at_start), arriving.shape[2]
    at = (cell * (order + 1) + order) * columns + first
    at_start = load_first(arriving, at, used)
    store_first(arriving, at, used, broadcast(0.0))
    for node in range(order):
        at = (cell * (order + 1) + node) * columns + first
        store(work, node * LANES, load_first(arriving, at, used) + at_start * cells.at_start[node])
        store_first(arriving, at, used, broadcast(0.0))


@inlined
def _pass_on(
    cells: _Cells,
    links: Links,
    sequels: Sequels,
    cell: int,
    first: int,
    used: int,
    work: Floats,
    arriving: Floats,
    years: Floats,
    ends: Floats,
    due: Any,
) -> None:
    """From the probabilities at the nodes, which are in `work`."""
    order, columns = years.shape[1:]
    step, staying, spare = cells.step[cell], broadcast(0.0), order * LANES
    for node in range(order):
        staying = staying + load(work, node * LANES) * cells.at_end[node]
        store(work, node * LANES, load(work, node * LANES) * cells.spans[step, node])
        _add(years, (cell * order + node) * columns + first, used, load(work, node * LANES))
    _add(ends, cell * columns + first, used, staying)
    for k in range(sequels.first[cell], sequels.first[cell + 1]):
        slot = sequels.cell[k] * (order + 1) + order
        _add(arriving, slot * columns + first, used, staying * sequels.share[k])
        due[sequels.cell[k]] = True
    for link in range(links.first[cell], links.first[cell + 1]):
        for node in range(order):
            rate = _rate(cells, step, node, links.transition[link], first, used)
            store(work, spare + node * LANES, rate * load(work, node * LANES))
        for host in range(order):
            flow = load(work, spare + host * LANES)
            if links.matrix[link] >= 0:
                flow = broadcast(0.0)
                for node in range(order):
                    flow = (
                        flow
                        + load(work, spare + node * LANES) * links.matrices[links.matrix[link], node, host]
                    )
            _add(arriving, links.slots[link, host] * columns + first, used, flow)
            due[links.slots[link, host] // (order + 1)] = True


@kernel
def _backward(
    cells: _Cells,
    links: Links,
    sequels: Sequels,
    work: Floats,
    paid: Floats,
    paid_at_end: Floats,
    values: Floats,
    unsettled: Floats,
) -> None:
    """A cell is valued again if one that it leads to has changed since its last turn."""
    columns = paid.shape[2]
    valued, changed, turn = np.zeros(len(cells.step), np.int64), np.zeros(len(cells.step), np.int64), 0
    for interval in range(len(cells.forces) - 1, -1, -1):
        for first in range(0, columns, LANES):
            used = columns - first
            for attempt in range(_MOST_ROUNDS + 1):
                busy = False
                for place in range(cells.bounds[interval + 1] - 1, cells.bounds[interval] - 1, -1):
                    cell = cells.in_order[place]
                    if attempt and _last_change(links, sequels, cell, changed) < valued[cell]:
                        continue
                    turn += 1
                    _gather(cells, links, sequels, cell, first, used, work, paid, paid_at_end, values)
                    _solve(cells, cell, interval, first, used, work)
                    valued[cell], notable = turn, _put(cells, cell, first, used, work, values)
                    if any_set(notable):
                        busy, changed[cell] = True, turn
                    if attempt == _MOST_ROUNDS:
                        _add(unsettled, first, used, notable)
                if not busy:
                    break


@inlined
def _last_change(links: Links, sequels: Sequels, cell: int, changed: Ints) -> int:
    last, order = 0, links.slots.shape[1]
    for k in range(sequels.first[cell], sequels.first[cell + 1]):
        last = max(last, changed[sequels.cell[k]])
    for link in range(links.first[cell], links.first[cell + 1]):
        for host in range(order):
            last = max(last, changed[links.slots[link, host] // (order + 1)])
    return last


@inlined
def _gather(
    cells: _Cells,
    links: Links,
    sequels: Sequels,
    cell: int,
    first: int,
    used: int,
    work: Floats,
    paid: Floats,
    paid_at_end: Floats,
    values: Floats,
) -> None:
    """Put into `work` what the cell pays, and the values that it leads to."""
    order, columns = paid.shape[1:]
    step, spare = cells.step[cell], order * LANES
    staying = load_first(paid_at_end, cell * columns + first, used)
    for k in range(sequels.first[cell], sequels.first[cell + 1]):
        slot = sequels.cell[k] * (order + 1) + order
        staying = staying + load_first(values, slot * columns + first, used) * sequels.share[k]
    for node in range(order):
        own = load_first(paid, (cell * order + node) * columns + first, used) * cells.spans[step, node]
        store(work, node * LANES, own + staying * cells.at_end[node])
    for link in range(links.first[cell], links.first[cell + 1]):
        for host in range(order):
            store(
                work,
                spare + host * LANES,
                load_first(values, links.slots[link, host] * columns + first, used),
            )
        for node in range(order):
            value = load(work, spare + node * LANES)
            if links.matrix[link] >= 0:
                value = broadcast(0.0)
                for host in range(order):
                    value = (
                        value
                        + load(work, spare + host * LANES) * links.matrices[links.matrix[link], node, host]
                    )
            hazard = _rate(cells, step, node, links.transition[link], first, used) * cells.spans[step, node]
            store(work, node * LANES, load(work, node * LANES) + hazard * value)


@inlined
def _put(cells: _Cells, cell: int, first: int, used: int, work: Floats, values: Floats) -> Any:
    """Keep the values in `work`, and return their change in the lanes where it is notable."""
    order, columns = len(cells.at_start), values.shape[2]
    at_start, change, size = broadcast(0.0), broadcast(0.0), broadcast(0.0)
    for node in range(order):
        at, value = (cell * (order + 1) + node) * columns + first, load(work, node * LANES)
        change, size = change + _size(value - load_first(values, at, used)), size + _size(value)
        at_start = at_start + value * cells.at_start[node]
        store_first(values, at, used, value)
    store_first(values, (cell * (order + 1) + order) * columns + first, used, at_start)
    return if_above(change, size * _SETTLED, change, 0.0)


@inlined
def _solve(cells: _Cells, cell: int, interval: int, first: int, used: int, work: Floats) -> None:
    """Turn the right-hand side in `work` into the solution at the nodes, by Gaussian elimination."""
    order, step, state = len(cells.at_start), cells.step[cell], cells.state[cell]
    matrix = 2 * order * LANES
    for row in range(order):
        leaving = broadcast(cells.forces[interval])
        for k in range(cells.first_exit[state], cells.first_exit[state + 1]):
            leaving = leaving + _rate(cells, step, row, cells.exits[k], first, used)
        for column in range(order):
            store(work, matrix + (row * order + column) * LANES, broadcast(cells.derivative[row, column]))
        diagonal = leaving * cells.spans[step, row] + cells.derivative[row, row]
        store(work, matrix + row * (order + 1) * LANES, diagonal)
    _eliminate(work, order)


@helper
def _eliminate(work: Floats, order: int) -> None:
    """The matrix has a positive semidefinite symmetric part, so it needs no pivoting."""
    matrix = 2 * order * LANES
    for pivot in range(order):
        own = matrix + pivot * order * LANES
        inverse = 1.0 / load(work, own + pivot * LANES)
        store(work, own + pivot * LANES, inverse)
        for row in range(pivot + 1, order):
            other = matrix + row * order * LANES
            factor = load(work, other + pivot * LANES) * inverse
            for at in range((pivot + 1) * LANES, order * LANES, LANES):
                store(work, other + at, load(work, other + at) - factor * load(work, own + at))
            store(work, row * LANES, load(work, row * LANES) - factor * load(work, pivot * LANES))
    for row in range(order - 1, -1, -1):
        own, rest = matrix + row * order * LANES, load(work, row * LANES)
        for at in range((row + 1) * LANES, order * LANES, LANES):
            rest = rest - load(work, own + at) * load(work, at)
        store(work, row * LANES, rest * load(work, own + row * LANES))


@inlined
def _rate(cells: _Cells, step: int, node: int, transition: int, first: int, used: int) -> Any:
    _, order, transitions, columns = cells.rates.shape
    return load_first(cells.rates, ((step * order + node) * transitions + transition) * columns + first, used)


@inlined
def _add(array: Floats, at: int, used: int, vector: Any) -> None:
    store_first(array, at, used, load_first(array, at, used) + vector)


@inlined
def _size(vector: Any) -> Any:
    return if_above(vector, 0.0, vector, 0.0 - vector)
