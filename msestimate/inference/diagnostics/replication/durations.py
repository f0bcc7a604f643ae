"""Durations in replicates of a panel, whose rates depend on the path and so are not known beforehand."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, expand, opens_run, soonest
from msestimate.core.clocks import Clock
from msestimate.core.state_graph import Graph
from msestimate.inference.diagnostics.protocols import Draw, GeneratingModel, PanelRows, Values
from msestimate.inference.diagnostics.replication.piecewise_rates import PiecewiseRates, later
from msestimate.inference.diagnostics.replication.visit_schedule import Schedule
from msestimate.markov.simulation.cohort_paths import simulate_cohort
from msestimate.markov.simulation.paths import TooManyTransitionsError
from msestimate.observations.files.columns import MISSING
from msestimate.observations.panel.clock_readings import restarting_rows, since_restart
from msestimate.observations.panel.sorted_rows import Records

_MOST_RESTARTS = 2000  # in one person's follow-up


@dataclass(frozen=True)
class _Starts:
    """Where some people set out from: the start of follow-up, or the latest restart of a duration."""

    interval: Ints
    time: Floats
    state: Ints
    durations: dict[str, Floats]


class Durations:
    """The durations of a cohort's people. `values` are by interval of the schedule."""

    def __init__(self, model: GeneratingModel, rows: PanelRows, schedule: Schedule, values: Values) -> None:
        self._model, self._graph, self._schedule, self._values = model, model.phases.hidden, schedule, values
        self._names, self._timed = tuple(rows.clocks), rows.timed
        self._clocks: Mapping[str, Clock] = {name: rows.clocks[name] for name in rows.timed}
        # Where a duration does not matter it is put past every cut, so that it splits no interval.
        self._idle = {name: model.breaks()[name].max(initial=1.0) for name in rows.timed}
        self._restarts = np.zeros(len(self._graph.pairs), dtype=bool)
        for name, clock in self._clocks.items():
            self._restarts |= clock.restarts_on(self._graph) & rows.timed[name][self._graph.destination]
        self._opens = np.flatnonzero(opens_run(schedule.person))
        self._last = soonest(closes_run(schedule.person))
        self._first_pieces: PiecewiseRates | None = None

    @cached_property
    def are_shown(self) -> bool:
        """Whether the records of any replicate give every duration."""
        return bool(self._schedule.exact.all() or not self._restarts.any())

    def of_history(self, history: Records) -> dict[str, Floats]:
        """By row, each duration in the state that the row leaves its person in; NaN where it is idle."""
        codes, first, found = self._graph.states, opens_run(history.subject), {}
        history = replace(history, code=np.where(history.code < len(codes), history.code, MISSING))
        state = np.where(history.has_state, history.code, history.previous_code())
        for name, clock in self._clocks.items():
            already = np.where(first, self._values[name][history.row], 0.0)
            readings = since_restart(history, restarting_rows(history, clock, codes), already)
            found[name] = np.where(self._timed[name][state], readings, np.nan)
        return found

    def pieces(
        self, interval: Ints, start: Floats, stop: Floats, durations: Mapping[str, Floats]
    ) -> PiecewiseRates:
        """The rates on parts of the schedule's intervals, given the durations at their starts."""
        values = later(self._values, self._names, interval, start - self._schedule.start[interval])
        values |= {name: np.where(np.isnan(own), self._idle[name], own) for name, own in durations.items()}
        return PiecewiseRates(self._model, values, self._names, start, stop, self._schedule.exact[interval])

    def simulate(
        self, state: Ints, dated: Flags, most: int, rng: np.random.Generator, draw: Draw
    ) -> tuple[Ints, Ints, Floats, Ints]:
        """The state at the end of each interval, and each dated transition's interval, time and new state.

        Each round follows people up to their next restart. `dated` is by interval and transition.
        """
        durations = {name: self._values[name][self._opens] for name in self._clocks}
        starts = _Starts(self._opens, self._schedule.start[self._opens], state, durations)
        ends = np.zeros(len(self._last), dtype=np.int64)
        found: list[tuple[Ints, Floats, Ints]] = []
        while len(starts.state):
            if len(found) > _MOST_RESTARTS:
                raise TooManyTransitionsError
            starts, (interval, time, transition) = self._round(starts, not found, ends, most, rng, draw)
            seen = dated[interval, transition]
            found.append((interval[seen], time[seen], self._graph.destination[transition[seen]]))
        interval, time, entered = map(np.concatenate, zip(*found, strict=True))
        return ends, interval, time, entered

    def _round(
        self, starts: _Starts, is_first: bool, ends: Ints, most: int, rng: np.random.Generator, draw: Draw
    ) -> tuple[_Starts, tuple[Ints, Floats, Ints]]:
        """The next starts, and the transitions up to them. It writes the states reached into `ends`."""
        schedule, graph = self._schedule, self._graph
        person, step = expand(self._last[starts.interval] - starts.interval + 1)
        interval = starts.interval[person] + step
        start = np.where(step == 0, starts.time[person], schedule.start[interval])
        pieces = self._first_pieces if is_first else None
        if pieces is None:
            durations = {
                name: own[person] + (start - starts.time[person]) for name, own in starts.durations.items()
            }
            pieces = self.pieces(interval, start, schedule.stop[interval], durations)
            self._first_pieces = pieces if is_first else self._first_pieces
        opening = np.full(len(pieces.stops), -1)
        opening[pieces.ranges[step == 0, 0]] = starts.state
        # A restart leads to a state of its own, which cannot be left, so that the path ends there.
        stopping = _with_stops(graph, self._restarts)
        every = np.ones((len(pieces.stops), len(graph.pairs)), dtype=bool)
        reached, piece, time, entered = simulate_cohort(
            stopping, pieces.rates(draw), pieces.starts, pieces.stops, opening, every, most, rng
        )
        ends[interval] = reached[pieces.ranges[:, 1]]
        order = np.argsort(person[pieces.interval[piece]], kind="stable")
        part, time, entered = pieces.interval[piece[order]], time[order], entered[order]
        left = np.where(opens_run(person[part]), starts.state[person[part]], np.roll(entered, 1))
        transition = stopping.matrix(np.arange(len(graph.pairs)))[left, entered].astype(np.int64)
        again = self._restarts[transition]
        restarted = self._after(starts, person[part[again]], time[again], transition[again])
        return replace(restarted, interval=interval[part[again]]), (interval[part], time, transition)

    def _after(self, starts: _Starts, person: Ints, time: Floats, transition: Ints) -> _Starts:
        state, durations = self._graph.destination[transition], {}
        for name, clock in self._clocks.items():
            running = starts.durations[name][person] + time - starts.time[person]
            reading = np.where(clock.restarts_on(self._graph)[transition], 0.0, running)
            durations[name] = np.where(self._timed[name][state], reading, np.nan)
        return _Starts(starts.interval[person], time, state, durations)


def _with_stops(graph: Graph, stopping: Flags) -> Graph:
    """The graph in which these transitions lead to absorbing copies of their destinations."""
    n = len(graph.states)
    pairs = tuple((a, b + n * bool(stops)) for (a, b), stops in zip(graph.pairs, stopping, strict=True))
    return Graph((*graph.states, *(f"{state} (entered)" for state in graph.states)), pairs)
