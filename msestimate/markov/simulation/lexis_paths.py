"""Quasi-random paths of a process whose rates are constant on cells of time and of any durations.

A stay is cut into segments wherever a duration that matters passes from one band to the next. Within a
segment the rates depend on time alone, so its cumulative hazard is read from a table. The numbers of a Sobol
point are used as in `paths`, and its last coordinate picks one of several sets of rates.

A path's log density is linear in the log rates, the exit rates and their integrals. The simulator can record
those coefficients, so that one sparse product gives the densities of all paths under many other rates.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import inlined, kernel
from msestimate.markov.simulation.paths import PATH_DIMENSIONS, TooManyTransitionsError
from msestimate.markov.simulation.sobol import hashed_uniform, sobol_tables, sobol_uniform

_FASTEST = 1e7  # a year. A higher rate would round away the hazards that follow it
_MOST_ENTRIES = 2**26
_NEVER = 1e-300
_PICK = 999_999  # the coordinate of an independent point that picks its set of rates


class Cells(NamedTuple):
    """Pieces of time, and bands of the durations. The combinations of bands that states need are numbered."""

    edges: Floats  # of the pieces, from the start of the paths to their end
    cuts: Floats  # by duration and band: the reading at which the band ends, filled up with infinity
    restarts: Flags  # by transition and duration
    first: Ints  # by state: its first combination
    strides: Ints  # by state and duration: what each further band adds to that, or 0 if it does not matter


class RateSets(NamedTuple):
    """Several sets of rates, along the last axis of every array."""

    rates: Floats  # by combination, piece and transition
    exits: Floats  # by combination, piece and state
    hazards: Floats  # the same: the integral of the exit rate up to the piece's start
    start: Floats  # the probability of each state

    @classmethod
    def of(cls, graph: Graph, cells: Cells, rates: Floats, start: Floats) -> "RateSets":
        rates = np.ascontiguousarray(np.minimum(rates, _FASTEST))
        exits = graph.exit_rates(rates)
        hazards = np.zeros_like(exits)
        np.cumsum(exits[:, :-1] * np.diff(cells.edges)[:-1, None, None], axis=1, out=hazards[:, 1:])
        return cls(rates, exits, hazards, np.ascontiguousarray(start))

    def density_terms(self) -> Floats:
        """By term and set: what the coefficients of a path multiply."""
        parts = (np.log(self.rates + _NEVER), self.exits, self.hazards, np.log(self.start + _NEVER))
        return np.concatenate([part.reshape(-1, part.shape[-1]) for part in parts])


class Paths(NamedTuple):
    """The transitions of some paths, one path after another."""

    states: Ints  # by path: the first
    bounds: Ints  # by path: its first transition, and then the number of transitions
    times: Floats
    transitions: Ints


class _Coefficients(NamedTuple):
    """The arrays of a sparse matrix by path and term."""

    values: Floats
    terms: Ints
    bounds: Ints


def simulate_paths(
    graph: Graph,
    cells: Cells,
    sets: RateSets,
    readings: Floats,
    points: range,
    *,
    record: bool = False,
    quasi: bool = True,
) -> tuple[Paths, csr_array | None]:
    """A path for each Sobol point and, with `record`, the coefficients of their log densities.

    `readings` are those of the durations at the start. Without `quasi`, the points are independent and may
    begin anywhere.
    """
    by_origin = np.argsort(graph.origin, kind="stable")
    firsts = np.searchsorted(graph.origin[by_origin], np.arange(len(graph.states) + 1))
    links = (by_origin, firsts, graph.destination)
    count, room = len(points), 8 * len(points)
    while room <= _MOST_ENTRIES:
        paths = Paths(
            np.empty(count, np.int32), np.zeros(count + 1, np.int32), np.empty(room), np.empty(room, np.int32)
        )
        terms = 4 * room * record
        found = _Coefficients(np.empty(terms), np.empty(terms, np.int32), np.zeros(count + 1, np.int32))
        if _simulate(*links, *cells, *sets, readings, *sobol_tables(), points.start, quasi, *paths, *found):
            used = paths.bounds[-1]
            paths = paths._replace(
                times=paths.times[:used].copy(), transitions=paths.transitions[:used].copy()
            )
            shape = (count, sum(part.size for part in sets) // sets.start.shape[1])
            return paths, csr_array(tuple(found), shape=shape) if record else None
        room *= 4
    raise TooManyTransitionsError


@kernel
def _simulate(
    by_origin: Ints,
    firsts: Ints,
    destination: Ints,
    edges: Floats,
    cuts: Floats,
    restarts: Flags,
    first: Ints,
    strides: Ints,
    rates: Floats,
    exits: Floats,
    hazards: Floats,
    start: Floats,
    readings: Floats,
    low: Ints,
    high: Ints,
    first_point: int,
    quasi: bool,
    states: Ints,
    bounds: Ints,
    times: Floats,
    transitions: Ints,
    values: Floats,
    terms: Ints,
    term_bounds: Ints,
) -> bool:
    """Fill the arrays from `states` on, and say whether they had room. Empty `terms` are not recorded."""
    combinations, pieces, kinds, sets = rates.shape
    exit_terms, by_state = combinations * pieces * kinds, combinations * pieces * len(first)
    hazard_terms, start_terms = exit_terms + by_state, exit_terms + 2 * by_state
    zero, band = np.empty(len(readings)), np.zeros(len(readings), np.int64)
    event, entry, record = 0, 0, len(terms) > 0
    for path in range(len(states)):
        point = first_point + path
        own = int(
            sets
            * (sobol_uniform(low, high, point, PATH_DIMENSIONS) if quasi else hashed_uniform(point, _PICK))
        )
        state, uniform, choice = 0, 0.0, _uniform(low, high, point, 0, quasi)
        for candidate in range(len(first)):
            share = start[candidate, own]
            if choice >= 0.0 and share > 0.0:
                state, uniform, choice = candidate, choice / share, choice - share
        states[path] = state
        now, piece, count = edges[0], 0, 0
        for clock in range(len(readings)):
            zero[clock] = now - readings[clock]
        if record:
            if entry == len(terms):
                return False
            entry = _note(terms, values, entry, start_terms + state, 1.0)

        while firsts[state] < firsts[state + 1] and now < edges[-1]:
            hazard = -math.log(max(1.0 - uniform, 1e-17))
            for clock in range(len(readings)):
                band[clock] = 0
                while strides[state, clock] and zero[clock] + cuts[clock, band[clock]] <= now:
                    band[clock] += 1

            combination, leaves = 0, False
            while not leaves and now < edges[-1]:
                combination, until, next_clock = first[state], edges[-1], -1
                for clock in range(len(readings)):
                    combination += strides[state, clock] * band[clock]
                    if strides[state, clock] and zero[clock] + cuts[clock, band[clock]] < until:
                        until, next_clock = zero[clock] + cuts[clock, band[clock]], clock
                last = pieces - 1 if next_clock < 0 else piece
                while last < pieces - 1 and edges[last + 1] <= until:
                    last += 1
                target = hazard + hazards[combination, piece, state, own]
                target += exits[combination, piece, state, own] * (now - edges[piece])
                hazard = target - hazards[combination, last, state, own]
                hazard -= exits[combination, last, state, own] * (until - edges[last])
                leaves = hazard < 0.0
                if leaves:
                    last, width = piece, last - piece + 1
                    while width > 1:
                        half = width >> 1
                        last += half * (hazards[combination, last + half, state, own] <= target)
                        width -= half
                    within = target - hazards[combination, last, state, own]
                    until = max(now, edges[last] + within / exits[combination, last, state, own])
                elif next_clock >= 0:
                    band[next_clock] += 1
                if record:
                    if entry + 5 > len(terms):
                        return False
                    begins = (combination * pieces + piece) * len(first) + state
                    ends = begins + (last - piece) * len(first)
                    if last == piece:
                        entry = _note(terms, values, entry, exit_terms + begins, now - until)
                    else:
                        entry = _note(terms, values, entry, exit_terms + begins, now - edges[piece])
                        entry = _note(terms, values, entry, hazard_terms + begins, 1.0)
                        entry = _note(terms, values, entry, exit_terms + ends, edges[last] - until)
                        entry = _note(terms, values, entry, hazard_terms + ends, -1.0)
                now, piece = until, last
            if not leaves:
                break

            count += 1
            choice = _uniform(low, high, point, count, quasi)
            kind, choice = by_origin[firsts[state]], choice * exits[combination, piece, state, own]
            for rank in range(firsts[state], firsts[state + 1]):
                rate = rates[combination, piece, by_origin[rank], own]
                if choice >= 0.0 and rate > 0.0:
                    kind, uniform, choice = by_origin[rank], choice / rate, choice - rate
            if event == len(times):
                return False
            times[event], transitions[event] = now, kind
            event += 1
            if record:
                entry = _note(terms, values, entry, (combination * pieces + piece) * kinds + kind, 1.0)
            for clock in range(len(readings)):
                if restarts[kind, clock]:
                    zero[clock] = now
            state = destination[kind]
        bounds[path + 1], term_bounds[path + 1] = event, entry
    return True


@inlined
def _uniform(low: Ints, high: Ints, point: int, dimension: int, quasi: bool) -> float:
    if quasi and dimension < PATH_DIMENSIONS:
        return sobol_uniform(low, high, point, dimension)
    return hashed_uniform(point, dimension)


@inlined
def _note(terms: Ints, values: Floats, entry: int, term: int, value: float) -> int:
    terms[entry], values[entry] = term, value
    return entry + 1
