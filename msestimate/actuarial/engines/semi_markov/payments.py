"""Cash flows and moments of payments to a life whose rates depend on durations.

The years in a claim are one more duration, so elimination and benefit periods need no equations of their
own. Second moments follow those of `thiele_coefficients`, with the means found first.
"""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.engines.payment_streams import Payments
from msestimate.actuarial.engines.semi_markov.instalments import Instalments
from msestimate.actuarial.engines.semi_markov.lexis_planning import Plan, Question
from msestimate.actuarial.engines.semi_markov.occupancy import beyond_data, in_parts, marched, starts_of
from msestimate.actuarial.engines.semi_markov.rate_features import DurationFeatures, states_where_it_matters
from msestimate.actuarial.engines.semi_markov.refinement import (
    Block,
    GridTooLargeError,
    answered,
    forces_on,
    summed,
)
from msestimate.actuarial.engines.time_grid.payment_grid import slowest
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.intensities import Duration
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import warn
from msestimate.markov.semi_markov import galerkin
from msestimate.markov.semi_markov.lexis_grid import Starts
from msestimate.markov.uniformization.discontinuities import find_corners

_SMALL = 1e-2  # a value below this share of the largest is judged by that share
_ROUGHLY = 1e-2
_NO_STOPS = np.empty(0)
_SAME_DAY = 1e-9  # years
_FREQUENT = 6  # instalments a year, from which runs of dates are thinned


def life_starts(stream: Payments, start: Floats) -> Starts:
    """A life's own starts, with the years in its claim if the stream has claim periods."""
    return starts_of(
        stream.intensities, start, *([stream.claim_periods.elapsed] if stream.claim_periods else [])
    )


def flows(stream: Payments, start: Floats, edges: Floats, columns: Ints | None = None) -> Floats:
    """Discounted payments by part (within the data, then beyond), period and column.

    The periods begin at `edges`. An instalment belongs to the one that it opens or, in arrears, closes.
    """
    starts, count = life_starts(stream, start), len(edges)
    if stream.term == 0 or not stream.paying.any():
        return np.zeros((2, count, stream.intensities.ensemble.columns if columns is None else len(columns)))

    def answer(block: Block) -> Floats:
        grid, columns = block.grid, block.columns
        years, ends = marched(block, stream.discounting, start)
        due = _Due(stream, block, _instalments(stream, block.plan, edges))
        beyond = beyond_data(grid, stream.intensities)
        period = np.searchsorted(edges, grid.times, side="right") - 1
        rows = period[grid.interval, None] + count * beyond
        found = np.zeros((2 * count, len(columns)))
        for cells, amounts in due.a_year():
            found += summed(rows[cells], 2 * count, years[cells] * amounts)
        for cells, amounts in due.instalments():
            own = period[grid.interval[cells] + (not stream.arrears)] + count * beyond[cells, -1]
            found += summed(own, 2 * count, ends[cells] * amounts)
        found[0] += (due.at_once(starts) * start_in(start, columns)[starts.states]).sum(axis=0)
        return np.stack([found[:count] + found[count:], found[count:]])

    def sizes(found: Floats) -> Floats:
        whole = np.abs(found[0])
        return np.stack([np.maximum(whole, _SMALL * whole.max(axis=0)), np.full_like(whole, np.inf)])

    question = _question([stream], starts, edges)
    return in_parts(answered(question, answer, sizes, columns=columns))


def moments(
    streams: Sequence[Payments],
    starts: Starts,
    products: Sequence[tuple[int, int]] = (),
    columns: Ints | None = None,
) -> Floats:
    """By start, layer and column: the mean of each stream, and then that of each pair's product.

    A value is in the money of its start's time. Only the first stream may have claim periods or lump sums.
    """
    columns = np.arange(streams[0].intensities.ensemble.columns) if columns is None else columns
    found = np.zeros((len(starts.times), len(streams) + len(products), len(columns)))
    running, starts = _within_term(streams, starts)
    if not running.any():
        return found
    solved = partial(_moments, streams, starts, products)
    if not products or all((stream.frequency or 0) < _FREQUENT for stream in streams):
        found[running] = solved(_NO_STOPS, columns)
        return found
    # Thinned dates miss about 1e-4 of a second moment, and nearly the same share of it in every draw.
    thinned = solved(_NO_STOPS, columns)
    try:
        exact = solved(None, columns[:1])
    except GridTooLargeError:
        warn("There are too many dates to follow one by one, so this variance treats most as continuous.")
        exact = thinned[..., :1]
    with np.errstate(invalid="ignore", divide="ignore"):
        found[running] = thinned * np.nan_to_num(exact / thinned[..., :1], nan=1.0, posinf=1.0, neginf=1.0)
    return found


def _moments(
    streams: Sequence[Payments],
    starts: Starts,
    products: Sequence[tuple[int, int]],
    stops: Floats | None,
    columns: Ints,
) -> Floats:
    def answer(block: Block) -> Floats:
        means = [_Mean(stream, block, stops) for stream in streams]
        seconds = [_product(means[one], means[other], starts) for one, other in products]
        return np.stack([*(mean.at(starts) for mean in means), *seconds], axis=1)

    def sizes(found: Floats) -> Floats:
        return np.maximum(np.abs(found), _SMALL * np.abs(found).max(axis=0))

    return answered(_question(streams, starts, stops, product=bool(products)), answer, sizes, columns=columns)


def value_beyond_data(stream: Payments, starts: Starts, columns: Ints) -> Floats:
    """Roughly, the part of the mean that is paid beyond the data, by start and column."""

    def answer(block: Block) -> Floats:
        grid, rates = block.grid, block.rates
        mean, beyond = _Mean(stream, block, _NO_STOPS), beyond_data(grid, stream.intensities)
        paid, at_end = mean.paid * beyond[..., None], mean.at_end * beyond[:, -1:]
        return galerkin.backward(grid, rates, mean.forces, paid, at_end)[grid.starts, -1]

    found = np.zeros((len(starts.times), len(columns)))
    running, starts = _within_term([stream], starts)
    if running.any():
        question = _question([stream], starts, _NO_STOPS)
        found[running] = answered(
            question, answer, lambda own: np.inf + own, columns=columns, tolerance=_ROUGHLY
        )
    return found


def _within_term(streams: Sequence[Payments], starts: Starts) -> tuple[Floats, Starts]:
    times = starts.times.round(DIGITS)
    running = (times < round(max(stream.term for stream in streams), DIGITS)) & any(
        s.paying.any() for s in streams
    )
    return running, Starts(times[running], starts.states[running], starts.durations[running])


def _question(
    streams: Sequence[Payments], starts: Starts, stops: Floats | None, *, product: bool = False
) -> Question:
    """`stops` part the periods that are wanted. If they are None, every date of payment is followed."""
    first, periods = streams[0], streams[0].claim_periods

    def jumps(plan: Plan) -> Floats:
        dates = [_instalments(stream, plan, stops).dates for stream in streams]
        steps = [_steps(stream, plan.end) for stream in streams]
        return np.concatenate([*dates, *steps, [] if stops is None else stops])

    def size(times: Floats) -> Floats:
        paid = sum((np.abs(term.profile(times)) for stream in streams for term in stream.terms), 0 * times)
        return np.asarray(paid ** (1 + product))

    return Question(
        first.intensities,
        starts,
        np.any([stream.paying for stream in streams], axis=0),
        round(max(stream.term for stream in streams), DIGITS),
        slowest(streams, product=product),
        jumps,
        tuple(year for stream in streams for year in stream.discounting.starts),
        _claim_duration(first),
        size,
        immediate=len(streams) > 1 or len(first.paid_transitions) > 0 or not (periods and periods.waiting),
    )


def _steps(stream: Payments, end: float) -> Floats:
    """The times at which an amount jumps or bends."""
    shaped = [term for term in stream.terms if term.shape]

    def profiles(times: Floats) -> Floats:
        return np.transpose([term.profile(times) for term in shaped])

    cells = np.linspace(1e-6, end, 2 + int(min(4 * end, 2000)))
    return np.append([stream.term, *stream.steps], find_corners(profiles, cells) if shaped else [])


def _instalments(stream: Payments, plan: Plan, stops: Floats | None) -> Instalments:
    dates = stream.dates(plan.end).round(DIGITS)
    if stops is None or (stream.frequency or 0) < max(_FREQUENT, 2 * plan.fastest):
        return Instalments.all(dates)
    bends = np.concatenate([plan.bends(), _steps(stream, plan.end), stream.discounting.starts, stops])
    return Instalments.thinned(dates, np.unique(plan.question.starts.times), bends)


def _claim_duration(stream: Payments) -> DurationFeatures | None:
    graph, periods = stream.intensities.graph, stream.claim_periods
    if periods is None:
        return None
    restarts, lags = periods.entries(graph), tuple(lag for lag in periods.lags if lag)
    duration = Duration(
        "the years in claim", restarts, np.zeros_like(restarts), breaks=lags, constant_from=max(lags)
    )
    return DurationFeatures(
        duration, states_where_it_matters(graph, restarts, periods.states), np.array(lags)
    )


class _Due:
    """What one stream pays in the cells of a grid. In the amounts, one column may stand for all."""

    def __init__(self, stream: Payments, block: Block, instalments: Instalments) -> None:
        self._stream, self._instalments = stream, instalments
        self._grid, self._rates, self._columns = block.grid, block.rates, block.columns

    def a_year(self) -> Iterator[tuple[Ints, Floats]]:
        """Cells, and their continuous annuities or rates times lump sums, by cell, node and column."""
        stream, grid = self._stream, self._grid
        flowing = self._instalments.flowing(grid.times[grid.interval]) | (not stream.frequency)
        for state in stream.paid_states:
            cells = np.flatnonzero(flowing & (grid.state == state))
            points = grid.points[grid.step[cells]]
            yield cells, self._annuity(state, points[..., 0], points[..., -1])
        for transition, cells, amounts in self.lump_sums():
            yield cells, amounts * self._rates[grid.step[cells], :, transition]

    def lump_sums(self) -> Iterator[tuple[int, Ints, Floats]]:
        """Each paid transition, the cells that it leaves, and its amounts by cell, node and column."""
        graph = self._grid.graph
        for transition in self._stream.paid_transitions:
            cells = np.flatnonzero(self._grid.state == graph.origin[transition])
            times = self._grid.points[self._grid.step[cells], :, 0]
            yield (
                transition,
                cells,
                self._stream.amounts_on(len(graph.states) + transition, times, self._columns),
            )

    def instalments(self) -> Iterator[tuple[Ints, Floats]]:
        """Cells that end on a date of payment, and the instalments by cell and column."""
        grid, times = self._grid, self._grid.times[self._grid.interval + 1]
        dated = grid.closes & (self._instalments.weight_on(times) != 0)
        for state in self._stream.paid_states if self._stream.frequency else ():
            cells = np.flatnonzero(dated & (grid.state == state))
            yield cells, self._instalment(state, times[cells], grid.end_durations[grid.step[cells], -1])

    def at_once(self, starts: Starts) -> Floats:
        """Instalments in advance on the very day of each start, by start and column."""
        found, stream = np.zeros((len(starts.times), len(self._columns))), self._stream
        for state in stream.paid_states if stream.frequency and not stream.arrears else ():
            own = starts.states == state
            found[own] = self._instalment(state, starts.times[own], starts.durations[own, -1])
        return found

    def _instalment(self, state: int, times: Floats, in_claim: Floats) -> Floats:
        """One in advance is due if the claim pays just after its date, and one in arrears if just before."""
        nudged = in_claim + (-_SAME_DAY if self._stream.arrears else _SAME_DAY)
        shares = self._instalments.weight_on(times) / self._stream.frequency
        return np.asarray(self._annuity(state, times, np.maximum(nudged, 0.0)) * shares[:, None])

    def _annuity(self, state: int, times: Floats, in_claim: Floats) -> Floats:
        periods, amounts = self._stream.claim_periods, self._stream.amounts_on(state, times, self._columns)
        if periods is None or not periods.states[state]:
            return amounts
        return np.where(((in_claim >= periods.waiting) & (in_claim < periods.limit))[..., None], amounts, 0.0)


class _Mean:
    """The value of one stream in every cell."""

    def __init__(self, stream: Payments, block: Block, stops: Floats | None) -> None:
        _, grid, rates, columns = block
        self.grid, self.rates = grid, rates
        self.due = _Due(stream, block, _instalments(stream, block.plan, stops))
        self.forces = forces_on(grid, stream.discounting)
        self.paid = np.zeros((len(grid.step), grid.order, len(columns)))
        self.at_end = np.zeros((len(grid.step), len(columns)))
        for cells, amounts in self.due.a_year():
            self.paid[cells] += amounts
        for cells, amounts in self.due.instalments():
            self.at_end[cells] = amounts
        self.values = galerkin.backward(grid, rates, self.forces, self.paid, self.at_end)

    def at(self, starts: Starts) -> Floats:
        return np.asarray(self.values[self.grid.starts, -1] + self.due.at_once(starts))


def _product(one: _Mean, other: _Mean, starts: Starts) -> Floats:
    """The mean of the product of two present values, by start and column."""
    grid, rates = one.grid, one.rates
    paid = one.paid * other.values[:, :-1] + other.paid * one.values[:, :-1]
    at_end = one.at_end * other.at_end
    dated = np.flatnonzero(one.at_end.any(axis=1) | other.at_end.any(axis=1))
    for own, second in ((one, other), (other, one)):
        at_end[dated] += own.at_end[dated] * galerkin.after_end(grid, second.values, dated)
        for transition, cells, amounts in own.due.lump_sums():
            # A lump sum goes with the value after its transition, and `paid` has it with the value before.
            links = np.flatnonzero(grid.links.transition == transition)
            after = galerkin.on_arrival(grid, second.values, links) if len(links) else 0.0
            change = after - second.values[cells, :-1] + (amounts / 2 if one is other else 0.0)
            paid[cells] += amounts * rates[grid.step[cells], :, transition] * change
    later = galerkin.backward(grid, rates, one.forces + other.forces, paid, at_end)[grid.starts, -1]
    return np.asarray(
        later
        + one.at(starts) * other.at(starts)
        - one.values[grid.starts, -1] * other.values[grid.starts, -1]
    )
