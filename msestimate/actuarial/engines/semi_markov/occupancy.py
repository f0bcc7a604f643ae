"""State probabilities, expected years and expected transitions of a life whose rates depend on durations."""

import math

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.semi_markov.lexis_planning import Plan, Question
from msestimate.actuarial.engines.semi_markov.refinement import Block, answered, forces_on, summed
from msestimate.actuarial.process.initial_distribution import mean_start, start_in
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats
from msestimate.markov.semi_markov import galerkin
from msestimate.markov.semi_markov.lexis_grid import LexisGrid, Starts

FEWEST_SURVIVORS = 1e-12  # whose shares are still followed closely
_SMALL = 1e-2  # an error in less than this share of the whole is measured against that share


def starts_of(rates: Intensities, start: Floats, *more: float) -> Starts:
    """The states that a life may start in, with its durations and the readings of any `more`."""
    states = np.flatnonzero(mean_start(start))
    readings = [*(one.start for one in rates.durations), *more]
    return Starts(np.zeros(len(states)), states, np.tile(readings, (len(states), 1)))


def marched(block: Block, discounting: Discounting, start: Floats) -> tuple[Floats, Floats]:
    """`galerkin.forward` from a life's initial distribution."""
    grid = block.grid
    shares = start_in(start, block.columns)[grid.state[grid.starts]]
    return galerkin.forward(grid, block.rates, forces_on(grid, discounting), shares)


def beyond_data(grid: LexisGrid, rates: Intensities) -> Flags:
    """By cell and node: whether the time, or a duration that a rate there depends on, is beyond the data."""
    first, last = rates.observed or (0.0, math.inf)
    beyond = ((grid.points[:, :, 0] < first) | (grid.points[:, :, 0] >= last))[grid.step]
    for place, duration in enumerate(rates.durations, 1):
        cells = np.flatnonzero(np.isin(grid.state, rates.graph.origin[duration.affects]))
        beyond[cells] |= grid.points[grid.step[cells], :, place] > duration.extrapolated_from
    return np.asarray(beyond)


def probabilities(rates: Intensities, start: Floats, times: Floats, *, of_survivors: bool = False) -> Floats:
    """By time, state and column. With `of_survivors` their errors are small beside the survival."""
    graph, (asked, place) = rates.graph, np.unique(times.round(DIGITS), return_inverse=True)
    at_start = start_in(start, np.arange(rates.ensemble.columns))[None]
    later, states = asked[asked > 0], len(graph.states)
    if not len(later):
        return at_start[place]

    def answer(block: Block) -> Floats:
        grid = block.grid
        _, ends = marched(block, Discounting(), start)
        return _at_ends(grid, ends)[np.searchsorted(grid.times[1:], later)]

    def sizes(found: Floats) -> Floats:
        whole = (
            np.abs(found[:, graph.live].sum(axis=1, keepdims=True)) + FEWEST_SURVIVORS
            if of_survivors
            else 1.0
        )
        return np.maximum(found, _SMALL * whole)

    everywhere = np.ones(states, dtype=bool)
    question = Question(
        rates, starts_of(rates, start), everywhere, later[-1], jumps=lambda _: later, to_the_end=True
    )
    found = np.maximum(answered(question, answer, sizes), 0.0)
    return np.concatenate([at_start[: len(asked) - len(later)], found])[place]


def accrued(
    rates: Intensities, start: Floats, end: float, discounting: Discounting, *, timed: bool = False
) -> Floats:
    """Discounted years in each state and then transitions, by part (within the data, then beyond) and column.

    With `timed`, the transitions follow once more, each weighted by its time. Absorbing states have no years.
    """
    graph = rates.graph
    states, transitions = len(graph.states), len(graph.pairs)
    if end == 0 or not mean_start(start)[graph.live].any():
        return np.zeros((2, states + transitions * (1 + timed), rates.ensemble.columns))

    def answer(block: Block) -> Floats:
        grid = block.grid
        years, _ = marched(block, discounting, start)
        part = beyond_data(grid, rates).astype(np.int64)
        found = summed(2 * grid.state[:, None] + part, 2 * states, years).reshape(states, 2, -1)
        counts, weighted = [], []
        for transition, origin in enumerate(graph.origin):
            cells = np.flatnonzero(grid.state == origin)
            flows = years[cells] * block.rates[grid.step[cells], :, transition]
            counts.append(summed(part[cells], 2, flows))
            if timed:
                weighted.append(summed(part[cells], 2, flows * grid.points[grid.step[cells], :, :1]))
        return _whole_and_beyond(np.stack([*found, *counts, *weighted], axis=1))

    question = Question(rates, starts_of(rates, start * graph.live), graph.live, end, discounting)
    return in_parts(answered(question, answer, sizes_of_whole))


def whole_years(rates: Intensities, start: Floats, end: float, discounting: Discounting) -> Floats:
    """Σ v(k) pⱼ(k) over the anniversaries up to `end`, by part, state and column."""
    live = rates.graph.live
    if end < 1 or not mean_start(start)[live].any():
        return np.zeros((2, len(live), rates.ensemble.columns))

    def answer(block: Block) -> Floats:
        grid = block.grid
        _, ends = marched(block, discounting, start)
        cells = np.flatnonzero(grid.closes & (grid.times[grid.interval + 1] % 1 == 0))
        rows = beyond_data(grid, rates)[cells, -1] * len(live) + grid.state[cells]
        return _whole_and_beyond(summed(rows, 2 * len(live), ends[cells]).reshape(2, len(live), -1))

    def anniversaries(plan: Plan) -> Floats:
        return np.arange(1.0, math.floor(plan.end) + 1)

    question = Question(
        rates, starts_of(rates, start * live), live, float(np.floor(end)), discounting, anniversaries
    )
    return in_parts(answered(question, answer, sizes_of_whole))


def sizes_of_whole(found: Floats) -> Floats:
    """For a whole followed by its part beyond the data, which is wanted only roughly."""
    return np.stack([np.maximum(np.abs(found[0]), 1e-6), np.full_like(found[1], np.inf)])


def in_parts(found: Floats) -> Floats:
    """A whole and its part beyond the data, as the part within and the part beyond."""
    whole, beyond = found
    beyond = np.where(np.isfinite(whole), beyond, 0.0)
    return np.stack([whole - beyond, beyond])


def _whole_and_beyond(parts: Floats) -> Floats:
    return np.stack([parts.sum(axis=0), parts[1]])


def _at_ends(grid: LexisGrid, ends: Floats) -> Floats:
    """At the end of each interval, by state and column."""
    states, count = len(grid.graph.states), len(grid.times) - 1
    rows = (grid.interval * states + grid.state)[grid.closes]
    return summed(rows, count * states, ends[grid.closes]).reshape(count, states, -1)
