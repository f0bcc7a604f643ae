"""The simulator of paths of a Markov process, whose rates are constant or linear on pieces of time.

A stay ends when the cumulative hazard of leaving reaches a standard exponential variate, so a path is exact
for the rates given. The transition is then chosen in proportion to the rates at that very time.

The variates come from a random generator, or else from one point of a Sobol sequence for each path. In that
case the uniform that picks a transition is rescaled to (0, 1) and also times the stay that follows, so a path
with j transitions needs only j + 1 coordinates.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import inlined, kernel
from msestimate.markov.simulation.sobol import DIMENSIONS, hashed_uniform, sobol_uniform

PATH_DIMENSIONS = DIMENSIONS - 1  # the last coordinate of a Sobol point is left to pick the set of rates
_MOST_HAZARD = 50.0  # a cumulative hazard that no stay outlasts
_MOST_EVENTS = 1_000_000  # of one path, and the number after which a batch of paths ends
_FOR_EVER = 1e200  # the length of an endless piece, so that infinity times zero cannot arise


class TooManyTransitionsError(Exception):
    """The paths have more transitions than can be simulated."""


class RateTables(NamedTuple):
    """Transition rates at the start of each piece, or their slopes, with their sums by origin."""

    transitions: Floats  # by piece and transition
    exits: Floats  # by state and piece


class Process(NamedTuple):
    """Sets of rates on one graph. Each set has consecutive pieces, of which the last may be endless."""

    graph: Graph
    stopping: Flags  # the states in which a path ends
    bounds: Ints  # the first piece of each set, and then the number of pieces
    lengths: Floats
    rates: RateTables
    slopes: RateTables | None  # None if the rates are constant on each piece
    hazards: Floats  # by state and piece: the cumulative hazard from the start of the set to the piece's end

    @classmethod
    def of(
        cls,
        graph: Graph,
        bounds: Ints,
        lengths: Floats,
        rates: Floats,
        *,
        slopes: Floats | None = None,
        stopping: Flags | None = None,
    ) -> "Process":
        """From rates, and any slopes, by piece and transition."""

        def tables(values: Floats) -> RateTables:
            values = np.ascontiguousarray(values)
            return RateTables(values, _sum_by_origin(graph.origin, len(graph.states), values))

        lengths, initial = np.minimum(lengths, _FOR_EVER), tables(rates)
        rising = None if slopes is None else tables(slopes)
        mean_exits = initial.exits if rising is None else initial.exits + rising.exits * lengths / 2
        stopping = np.zeros(len(graph.states), dtype=bool) if stopping is None else stopping
        hazards = _cumulative_hazards(bounds, lengths, mean_exits)
        return cls(graph, stopping, bounds, lengths, initial, rising, hazards)


class SobolPoints(NamedTuple):
    """The quasi-random numbers of some paths."""

    low: Ints  # the two `sobol_tables`
    high: Ints
    points: Ints  # by path: its place in the sequence
    first_stays: Floats  # by path: the uniform that times its first stay


class Events(NamedTuple):
    """What happened along some paths, one path after another.

    An event's kind is its transition or, for the end of the last piece, the number of transitions plus the
    last state. Its code is piece × (transitions + states) + kind, with pieces counted within the path's set.
    """

    counts: Ints  # by path
    codes: Ints
    offsets: Floats  # years into the piece


class Transitions(NamedTuple):
    """The transitions of some paths, in order of path and then of time."""

    path: Ints
    piece: Ints
    time: Floats
    transition: Ints


def states_before(graph: Graph) -> Ints:
    """By kind of event: the state that a path was in until then."""
    return np.append(graph.origin, np.arange(len(graph.states)))


def simulated_events(
    process: Process, sets: Ints, states: Ints, source: np.random.Generator | SobolPoints
) -> Iterator[Events]:
    """The events of paths that have these `sets` of rates and first `states`, in batches that fit memory."""
    graph, done = process.graph, 0
    by_origin = np.argsort(graph.origin, kind="stable")
    firsts = np.searchsorted(graph.origin[by_origin], np.arange(len(graph.states) + 1))
    rng, sobol = (None, source) if isinstance(source, SobolPoints) else (source, None)
    tables = (by_origin, firsts, graph.destination, *process[1:])
    while done < len(sets):
        counts = np.empty(min(len(sets) - done, _MOST_EVENTS), dtype=np.int64)
        events = Events(counts, np.empty(2 * _MOST_EVENTS, dtype=np.int32), np.empty(2 * _MOST_EVENTS))
        paths = _simulate(*tables, sets, states, rng, sobol, done, events)
        if not paths:
            raise TooManyTransitionsError
        used, done = counts[:paths].sum(), done + paths
        yield Events(counts[:paths], events.codes[:used], events.offsets[:used])


def random_transitions(
    process: Process, starts: Floats, sets: Ints, states: Ints, rng: np.random.Generator
) -> Iterator[Transitions]:
    """The transitions of random paths, in batches. `starts` are the times at which the pieces begin."""
    transitions, done = len(process.graph.pairs), 0
    kinds = transitions + len(process.graph.states)
    for events in simulated_events(process, sets, states, rng):
        yield Transitions(*_decoded(events, done, process.bounds[sets[done:]], starts, transitions, kinds))
        done += len(events.counts)


@kernel
def _sum_by_origin(origin: Ints, states: int, values: Floats) -> Floats:
    sums = np.zeros((states, len(values)))
    for piece in range(len(values)):
        for transition in range(len(origin)):
            sums[origin[transition], piece] += values[piece, transition]
    return sums


@kernel
def _cumulative_hazards(bounds: Ints, lengths: Floats, mean_exits: Floats) -> Floats:
    hazards = np.empty_like(mean_exits)
    for state in range(len(mean_exits)):
        for s in range(len(bounds) - 1):
            total = 0.0
            for piece in range(bounds[s], bounds[s + 1]):
                # Without the cap, one piece with a huge rate would round away the hazards of all later ones.
                total += min(max(mean_exits[state, piece], 0.0) * lengths[piece], _MOST_HAZARD)
                hazards[state, piece] = total
    return hazards


@kernel
def _simulate(
    by_origin: Ints,
    firsts: Ints,
    destination: Ints,
    stopping: Flags,
    bounds: Ints,
    lengths: Floats,
    rates: RateTables,
    slopes: RateTables | None,
    hazards: Floats,
    sets: Ints,
    states: Ints,
    rng: np.random.Generator | None,
    sobol: SobolPoints | None,
    first_path: int,
    events: Events,
) -> int:
    """Record a batch of paths and return their number, which is 0 if one of them has too many events.

    numba compiles the branches of an argument that is None out of the code.
    """
    transitions, kinds, event = len(destination), len(destination) + len(stopping), 0
    for i in range(len(events.counts)):
        if event >= _MOST_EVENTS:
            return i
        path = first_path + i
        state, first, last = states[path], bounds[sets[path]], bounds[sets[path] + 1] - 1
        piece, offset, count, ended, uniform = first, 0.0, 0, False, 0.0
        if sobol is not None:
            uniform = sobol.first_stays[path]
        while not ended:
            if count == _MOST_EVENTS:
                return 0
            hazard, slope = math.inf, 0.0
            if sobol is not None:
                hazard = -math.log(max(1.0 - uniform, 1e-17))
            elif rng is not None and not stopping[state]:
                hazard = rng.standard_exponential()

            # The stay ends in this piece, in a later one, or not at all.
            if slopes is not None:
                slope = slopes.exits[state, piece]
            rate, rest = rates.exits[state, piece] + slope * offset, lengths[piece] - offset
            here = (rate + slope * rest / 2) * rest
            if hazard >= here:
                target = hazards[state, piece] + (hazard - here)
                if target >= hazards[state, last]:
                    piece, offset, ended = last, lengths[last], True
                else:
                    width = last - piece
                    while width > 1:
                        half = width >> 1
                        piece, width = piece + half * (hazards[state, piece + half] <= target), width - half
                    hazard, piece, offset = target - hazards[state, piece], piece + 1, 0.0
                    rate = rates.exits[state, piece]
                    if slopes is not None:
                        slope = slopes.exits[state, piece]

            kind, count = transitions + state, count + 1
            if not ended:
                offset = min(offset + _years_until(hazard, rate, slope), lengths[piece])
                choice = 0.0
                if sobol is not None:
                    if count < PATH_DIMENSIONS:
                        choice = sobol_uniform(sobol.low, sobol.high, sobol.points[path], count)
                    else:
                        choice = hashed_uniform(sobol.points[path], count)
                elif rng is not None:
                    choice = rng.random()
                kind, choice = by_origin[firsts[state]], choice * (rates.exits[state, piece] + slope * offset)
                for rank in range(firsts[state], firsts[state + 1]):
                    transition = by_origin[rank]
                    rate = rates.transitions[piece, transition]
                    if slopes is not None:
                        rate += slopes.transitions[piece, transition] * offset
                    if choice >= 0.0 and rate > 0.0:
                        kind, uniform, choice = transition, choice / rate, choice - rate
                state = destination[kind]
            events.codes[event], events.offsets[event] = (piece - first) * kinds + kind, offset
            event, ended = event + 1, ended or stopping[state]
        events.counts[i] = count
    return len(events.counts)


@inlined
def _years_until(hazard: float, rate: float, slope: float) -> float:
    """The t at which rate·t + slope·t²/2 reaches the hazard, in a form that is stable for a small slope."""
    if slope == 0.0:
        return hazard / rate
    return 2 * hazard / (rate + math.sqrt(max(rate * rate + 2 * slope * hazard, 0.0))) if hazard else 0.0


@kernel
def _decoded(
    events: Events, first_path: int, first_pieces: Ints, starts: Floats, transitions: int, kinds: int
) -> tuple[Ints, Ints, Floats, Ints]:
    size = len(events.codes)
    path, piece, transition = np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.int64)
    time, event, n = np.empty(size), 0, 0
    for i in range(len(events.counts)):
        now = -math.inf
        for _ in range(events.counts[i]):
            step, kind = divmod(events.codes[event], kinds)
            if kind < transitions:
                start = starts[first_pieces[i] + step]
                # Under a huge rate, two transitions would otherwise be given the same time.
                now = max(start + events.offsets[event], np.nextafter(max(now, start), math.inf))
                path[n], piece[n], time[n], transition[n] = first_path + i, first_pieces[i] + step, now, kind
                n += 1
            event += 1
    return path[:n], piece[:n], time[:n], transition[:n]
