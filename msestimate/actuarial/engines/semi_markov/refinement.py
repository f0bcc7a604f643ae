"""Answer a question on finer and finer Lexis grids until two agree, and then for every draw."""

import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.semi_markov.lexis_planning import Plan, Question
from msestimate.actuarial.engines.time_grid.grid import rates_at, spread_over
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.engines.time_grid.step_halving import typical
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import NoValueError, warn
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.markov.compiler.jit import thread_count
from msestimate.markov.compiler.simd import LANES
from msestimate.markov.semi_markov import galerkin
from msestimate.markov.semi_markov.cohorts import Diagram, TooManyStepsError
from msestimate.markov.semi_markov.lexis_grid import LexisGrid, Starts, lexis_grid

_TOLERANCE, _WARN_ABOVE, _REFUSE_ABOVE = 3e-6, 2e-5, 1e-2
_LOOSE = 1e-4  # a tolerance at which shortcuts are taken
# The nodes in a step, and the parts into which steps are cut.
_LEVELS = ((2, 1), (3, 1), (4, 1), (5, 1), (7, 1), (6, 2), (6, 4), (6, 8), (6, 16), (6, 32))
_SHORT_STEPS = (0.1, 0.5)  # years, below which the first level has 2 nodes, or else 3
_MOST_POINTS = 3_000_000
_BLOCK, _LARGEST_BLOCK = 2**22, 2**25  # numbers held for some columns
_POINTS_AT_ONCE = 2**16
_THREADS = 4
_OLDEST = 120.0
_FURTHER = (1, 1.5, 3, 8, 30, 300, 10_000)  # multiples of the years until that age
_NEGLIGIBLE, _NOTHING, _EXPLODED = 1e-6, 1e-30, 1e12
_LONG_RUN = 1e3  # years, beyond which values that do not settle are taken to be infinite
_TOO_LARGE = (
    "Following these durations through so many dates and bands would take too much memory. Use fewer "
    "durations, wider bands, a shorter term or continuous payments, or `simulate` the life."
)


class GridTooLargeError(NoValueError):
    """Not even the coarsest grids fit."""


class Block(NamedTuple):
    """A grid, with the rates of some columns by step, node, transition and column."""

    plan: Plan
    grid: LexisGrid
    rates: Floats
    columns: Ints


Answer: TypeAlias = Callable[[Block], Floats]  # its last axis is the column


def answered(
    question: Question,
    answer: Answer,
    sizes: Callable[[Floats], Floats] = np.abs,
    *,
    columns: Ints | None = None,
    tolerance: float = _TOLERANCE,
) -> Floats:
    """The answer by column, with errors measured against its `sizes`. Where it has no end, it is infinite."""
    columns = np.arange(question.intensities.ensemble.columns) if columns is None else columns
    tolerance = max(tolerance, question.intensities.tolerance)
    ends, further = _horizons(question, spread_over(columns, LANES) if tolerance >= _LOOSE else columns)
    if len(ends) < len(columns):
        # What a sample of the draws finds negligible leaves the others a wide margin.
        ends, further = (
            _horizons(question, columns)
            if np.isinf(ends).any()
            else (np.full(len(columns), ends.max()), further)
        )
    finite = np.isfinite(ends)
    if not finite.any():
        raise NeverEndsError
    # A few draws in which people live far longer must not lengthen the grid of all.
    usual = ends <= 1.3 * np.quantile(ends[finite], 0.9, method="higher")
    found = None
    for group in (group for group in (usual, finite & ~usual) if group.any()):
        plan = Plan(question, ends[group].max(), further)
        part = _refined(plan, answer, sizes, columns[group], tolerance)
        found = np.full((*part.shape[:-1], len(columns)), np.inf) if found is None else found
        found[..., group] = part
    assert found is not None
    return found


def forces_on(grid: LexisGrid, discounting: Discounting) -> Floats:
    """By interval."""
    return discounting.force((grid.times[:-1] + grid.times[1:]) / 2)


def summed(rows: Ints, count: int, values: Floats) -> Floats:
    """Add up values, whose last axis is the column, into their rows."""
    flat = values.reshape(rows.size, values.shape[-1])
    adding = csr_array((np.ones(rows.size), (rows.ravel(), np.arange(rows.size))), shape=(count, rows.size))
    return np.asarray(adding @ flat)


def _refined(
    plan: Plan, answer: Answer, sizes: Callable[[Floats], Floats], columns: Ints, tolerance: float
) -> Floats:
    delegates = np.intersect1d(plan.question.intensities.ensemble.delegates, columns).astype(np.int64)
    pilot = columns if len(columns) <= LANES else np.append(spread_over(columns, LANES), delegates)
    always, grids = len(delegates) * (pilot is not columns), _grids(plan, loose=tolerance >= _LOOSE)
    grid = next(grids)
    found, error = _in_blocks(plan, grid, answer, pilot), math.inf
    for finer in grids:
        coarse, found = found, _in_blocks(plan, finer, answer, pilot)
        with np.errstate(invalid="ignore", divide="ignore"):
            gaps = np.nan_to_num(np.abs(coarse - found) / sizes(found), nan=0.0, posinf=1.0)
        error = float(typical(gaps.reshape(-1, len(pilot)).max(axis=0), always))
        if error <= tolerance:
            break
        grid = finer
    if plan.end < _LONG_RUN:
        _check_settled(found)
    trouble = "The rates or the payments change too often to follow the durations closely"
    remedy = "Use fewer bands, fewer dates or a shorter term."
    if error > max(_REFUSE_ABOVE, tolerance):
        raise NoValueError(f"{trouble}. {remedy}")
    if error > max(_WARN_ABOVE, tolerance):
        warn(f"{trouble}: this result may be off by {error:.3%}. {remedy}")
    return found if pilot is columns else _in_blocks(plan, grid, answer, columns)


def _grids(plan: Plan, *, loose: bool) -> Iterator[LexisGrid]:
    """At least two, and then finer ones for as long as they fit."""
    try:
        times = plan.times()
    except TooManyStepsError:
        raise GridTooLargeError(_TOO_LARGE) from None

    def grids(levels: Sequence[tuple[int, int]]) -> Iterator[LexisGrid]:
        return (_grid(plan.question, plan.diagram(times, *level)) for level in levels)

    usual = int(np.searchsorted(_SHORT_STEPS, np.median(np.diff(times))))
    for first in range(max(usual - loose, 0), -1, -1):
        try:
            pair = list(grids(_LEVELS[first : first + 2]))
        except TooManyStepsError:
            continue
        yield from pair
        with suppress(TooManyStepsError):
            yield from grids(_LEVELS[first + 2 :])
        return
    raise GridTooLargeError(_TOO_LARGE)


def _grid(question: Question, diagram: Diagram) -> LexisGrid:
    graph, most = question.intensities.graph, _MOST_POINTS // diagram.order
    return lexis_grid(graph, diagram, question.starts, question.followed, most)


def _check_settled(found: Floats) -> None:
    if np.isnan(found).reshape(-1, found.shape[-1]).any(axis=0).mean() > 0.5:
        raise NoValueError(
            "People pass back and forth between some states too fast for their durations to be followed. "
            "Merge those states, or use `phases` in place of the durations."
        )


def _in_blocks(plan: Plan, grid: LexisGrid, answer: Answer, columns: Ints) -> Floats:
    rates = plan.question.intensities
    points = grid.points.reshape(-1, grid.points.shape[-1])[:, : 1 + len(rates.durations)]

    def of_block(block: Ints) -> Floats:
        chunks = np.array_split(points, 1 + len(points) // _POINTS_AT_ONCE)
        found = [rates_at(rates, chunk, block) for chunk in chunks]
        table = np.concatenate(found) if len(found) > 1 else found[0]
        del found
        with np.errstate(over="ignore", invalid="ignore"):
            return answer(Block(plan, grid, table.reshape(*grid.spans.shape, *table.shape[1:]), block))

    size = len(points) * len(rates.graph.pairs) + 3 * len(grid.step) * (grid.order + 1)
    width = LANES * (_BLOCK // (LANES * size)) or int(np.clip(_LARGEST_BLOCK // size, 1, LANES))
    if width >= len(columns):
        return of_block(columns)
    blocks = [columns[first : first + width] for first in range(0, len(columns), width)]
    with one_blas_thread(), ThreadPoolExecutor(min(thread_count(), _THREADS)) as pool:
        return np.concatenate(list(pool.map(of_block, blocks)), axis=-1)


def _horizons(question: Question, columns: Ints) -> tuple[Floats, Plan | None]:
    """By column: the time after which what is left is negligible, the end if that is sooner, or infinity.

    The last plan that was tried comes with them.
    """
    plan = None
    question = replace(question, starts=_latest(question.starts))
    begin, age = question.begin, question.intensities.age
    span = max(_OLDEST - (age or 0.0) - begin, 10.0)
    ends, waiting = np.full(len(columns), question.end), np.arange(len(columns))
    for reach in (min(begin + span * multiple, question.end) for multiple in _FURTHER):
        if question.to_the_end or not len(waiting) or question.end <= begin + span / 2:
            break
        plan = Plan(question, reach)
        try:
            grid = _grid(question, plan.rough())
        except TooManyStepsError:
            if reach > _LONG_RUN:
                break
            raise GridTooLargeError(_TOO_LARGE) from None
        found = _in_blocks(plan, grid, _horizon, columns[waiting])
        ends[waiting] = np.fmin(found, question.end)
        waiting = waiting[np.isnan(found) & (reach < question.end)]
    return ends, plan


def _latest(starts: Starts) -> Starts:
    """In each state, those with the shortest and the longest durations, all moved to the last time."""
    order = np.lexsort((starts.durations.sum(axis=1), starts.states))
    states = starts.states[order]
    chosen = order[(np.diff(states, prepend=-1) != 0) | (np.diff(states, append=-1) != 0)]
    return Starts(np.full(len(chosen), starts.times.max()), starts.states[chosen], starts.durations[chosen])


def _horizon(block: Block) -> Floats:
    """As `_horizons`, and NaN where the grid is too short to tell."""
    question, grid = block.plan.question, block.grid
    count, start = len(grid.times) - 1, np.ones((len(grid.starts), len(block.columns)))
    years, ends = galerkin.forward(grid, block.rates, forces_on(grid, question.discounting), start)
    if grid.times[-1] < _LONG_RUN and len(block.columns) == question.intensities.ensemble.columns:
        _check_settled(ends[:1])
    size = np.ones(count) if question.size is None else question.size(grid.times[1:] - 1e-9)
    lived = np.cumsum(size[:, None] * summed(grid.interval, count, years.sum(axis=1)), axis=0)
    left = np.abs(summed(grid.interval[grid.closes], count, ends[grid.closes]))
    largest = np.maximum.accumulate(np.maximum(size, 1.0))
    rest = left * (largest * (grid.times[1:] - grid.times[0]))[:, None]
    # Later interest may be lower, so only the last stretch of negligible times counts.
    negligible = (rest <= _NEGLIGIBLE * np.abs(lived)) | (left * largest[:, None] < _NOTHING)
    settled = np.logical_and.accumulate(negligible[::-1])[::-1]
    unknown = np.where(left[-1] < _EXPLODED, np.nan, np.inf)
    return np.where(settled[-1], grid.times[1:][settled.argmax(axis=0)], unknown)
