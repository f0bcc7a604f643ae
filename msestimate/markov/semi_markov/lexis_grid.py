"""The Markov renewal equation on a Lexis diagram, as cells that pass people on to each other.

A cell is one state in one step of one cohort. A transition that keeps the durations running leads to a cell
of the cohort that has those durations, its host. One that restarts a duration leads to new cohorts, one for
each node of the host's step: a claim is valued from its start for each time of onset. Either way the value on
arrival is the polynomial through the values at the host's nodes.

Nothing here depends on the rates, so one grid serves all draws.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, expand
from msestimate.core.state_graph import Graph
from msestimate.markov.interpolation.piecewise_polynomial import lagrange
from msestimate.markov.semi_markov.cohorts import ORIGIN, UNTIMED, Cohorts, Diagram


class Starts(NamedTuple):
    """People who are in a state at one of the diagram's times."""

    times: Floats
    states: Ints
    durations: Floats  # by start and duration


class Links(NamedTuple):
    """Where the transitions out of each cell lead. A cell has a slot for each node, and one for its start."""

    first: Ints  # by cell, and then the number of links
    transition: Ints
    slots: Ints  # by link and node of the host
    matrix: Ints  # by link: its entry of `matrices`, or −1 if the cell and its host have the same nodes
    matrices: Floats  # of interpolation weights, by node of the cell and node of the host


class Sequels(NamedTuple):
    """The cells in which those who stay to the end of a cell go on."""

    first: Ints  # by cell, and then the number of sequels
    cell: Ints
    share: Floats


@dataclass(frozen=True)
class LexisGrid:
    graph: Graph
    times: Floats
    points: Floats  # by step, node, and the time followed by the durations
    spans: Floats  # by step and node: the years that it stands for
    end_durations: Floats  # by step and duration
    step: Ints  # by cell
    state: Ints
    interval: Ints
    closes: Flags  # by cell: whether it ends its interval
    in_order: Ints  # the cells, by interval and then by the time at which they begin
    links: Links
    sequels: Sequels
    starts: Ints  # the cell of each start

    @property
    def order(self) -> int:
        return int(self.spans.shape[1])


def lexis_grid(graph: Graph, diagram: Diagram, starts: Starts, followed: Flags, most_steps: int) -> LexisGrid:
    """The cells that can follow the starts. Those who leave the `followed` states are lost from sight."""
    cohorts = Cohorts(diagram, most_steps)
    builder = _Builder(graph, cohorts, followed)
    first_cells = builder.starting(starts)
    step, state, links, sequels = builder.completed()
    steps, every = cohorts.steps, np.arange(len(cohorts.steps.low))
    years, zero = cohorts.nodes(every), cohorts.zero[steps.cohort]
    times = cohorts.times(every, years)[:, :, None]
    return LexisGrid(
        graph,
        diagram.times,
        np.concatenate([times, _durations(cohorts, years)], axis=2),
        cohorts.spans(every),
        _durations(cohorts, steps.high[:, None])[:, 0],
        step,
        state,
        steps.interval[step],
        steps.closes[step],
        np.lexsort((state, (zero + steps.low)[step], steps.interval[step])),
        links,
        sequels,
        first_cells,
    )


def _durations(cohorts: Cohorts, years: Floats) -> Floats:
    """By step, entry of `years` and duration. One that is not timed has a reading past its last change."""
    gaps = (cohorts.zero[:, None] - cohorts.keys[:, :, ORIGIN])[cohorts.steps.cohort, None]
    settled = np.array([axis.constant_from for axis in cohorts.diagram.axes])
    return np.where(
        np.isfinite(gaps), gaps + years[:, :, None], np.where(settled < np.inf, settled + 1, 1e-3)
    )


class _Builder:
    """Gives each cohort cells in a state when someone first arrives there, until nobody is left to follow."""

    def __init__(self, graph: Graph, cohorts: Cohorts, followed: Flags) -> None:
        self._graph, self._cohorts, self._followed = graph, cohorts, followed
        self._diagram = diagram = cohorts.diagram
        self._matters = np.array([axis.matters for axis in diagram.axes]).T
        self._restarts = np.array([axis.restarts for axis in diagram.axes]).T
        self._first_cell = np.empty((0, len(graph.states)), dtype=np.int64)  # by cohort and state, or −1
        self._size, self._matrix_count = 0, 0
        self._cells: list[tuple[Ints, Ints]] = []  # steps and states
        self._waiting: dict[int, list[Ints]] = {}  # by state: cohorts whose exits are not yet linked
        none, order = np.empty(0, dtype=np.int64), diagram.order
        self._links = [(none, none, none.reshape(0, order), none, np.empty((0, order, order)))]
        self._sequels: list[tuple[Ints, Ints, Floats]] = []

    def starting(self, starts: Starts) -> Ints:
        entries = [
            self._diagram.entries(axis, starts.times - durations, starts.times)
            for axis, durations in enumerate(starts.durations.T)
        ]
        keys = np.where(self._matters[starts.states, :, None], np.stack(entries, axis=1), UNTIMED)
        cells = np.empty(len(keys), dtype=np.int64)
        for state in np.unique(starts.states):
            own = starts.states == state
            cells[own] = self._cells_from(keys[own], state, starts.times[own])
        return cells

    def completed(self) -> tuple[Ints, Ints, Links, Sequels]:
        """The step and the state of every cell, and what joins them."""
        while self._waiting:
            state = min(self._waiting)
            cohorts = np.concatenate(self._waiting.pop(state))
            self._link_stays(cohorts, state)
            leaving = (self._graph.origin == state) & self._followed[self._graph.destination]
            for transition in np.flatnonzero(leaving).tolist():
                self._link(cohorts, transition)
        steps, states = map(np.concatenate, zip(*self._cells, strict=True))
        *links, matrices = map(np.concatenate, zip(*self._links, strict=True))
        sequels = map(np.concatenate, zip(*self._sequels, strict=True))
        return (
            steps,
            states,
            Links._make([*self._by_cell(*links), matrices]),
            Sequels(*self._by_cell(*sequels)),
        )

    def _by_cell(self, cells: Ints, *columns: Floats) -> tuple[Floats, ...]:
        order = np.argsort(cells, kind="stable")
        return np.searchsorted(cells[order], np.arange(self._size + 1)), *(one[order] for one in columns)

    def _opened(self, cohorts: Ints, state: int) -> Ints:
        """The first cell of each cohort in the state."""
        lacking = len(self._cohorts.keys) - len(self._first_cell)
        self._first_cell = np.concatenate([self._first_cell, np.full((lacking, len(self._graph.states)), -1)])
        new = np.unique(cohorts[self._first_cell[cohorts, state] < 0])
        if len(new):
            owner, steps = self._steps_of(new)
            self._first_cell[new, state] = self._size + np.searchsorted(owner, np.arange(len(new)))
            self._cells.append((steps, np.full(len(steps), state)))
            self._waiting.setdefault(int(state), []).append(new)
            self._size += len(steps)
        return np.asarray(self._first_cell[cohorts, state])

    def _steps_of(self, cohorts: Ints) -> tuple[Ints, Ints]:
        """All their steps, each after the position of its cohort."""
        first = self._cohorts.first_step
        owner, place = expand(first[cohorts + 1] - first[cohorts])
        return owner, first[cohorts][owner] + place

    def _cell(self, steps: Ints, state: int) -> Ints:
        cohorts = self._cohorts.steps.cohort[steps]
        return np.asarray(self._opened(cohorts, state) + steps - self._cohorts.first_step[cohorts])

    def _cells_from(self, keys: Floats, state: int, times: Floats) -> Ints:
        """The cell of each key's cohort that begins at one of the diagram's times."""
        cohorts = self._cohorts.numbers(keys)
        return self._cell(self._cohorts.step_at(cohorts, times - self._cohorts.zero[cohorts]), state)

    def _link_stays(self, cohorts: Ints, state: int) -> None:
        _, steps = self._steps_of(cohorts)
        cells, cohort = self._cell(steps, state), self._cohorts.steps.cohort[steps]
        last = steps == self._cohorts.first_step[cohort + 1] - 1
        self._sequels.append((cells[~last], cells[~last] + 1, np.ones(np.count_nonzero(~last))))
        following = self._cohorts.steps.interval[steps] + 1
        ending = np.flatnonzero(last & (following < len(self._diagram.times) - 1))
        if len(ending):
            owner, keys, shares = self._diagram.successors(self._cohorts.keys[cohort[ending]])
            times = self._diagram.times[following[ending[owner]]]
            self._sequels.append((cells[ending[owner]], self._cells_from(keys, state, times), shares))

    def _link(self, cohorts: Ints, transition: int) -> None:
        all_cohorts, order = self._cohorts, self._diagram.order
        origin, destination = self._graph.pairs[transition]
        kept = self._matters[destination] & ~self._restarts[transition]
        restarted = self._matters[destination] & self._restarts[transition]
        owner, steps = self._steps_of(cohorts)
        hosts = all_cohorts.numbers(np.where(kept[:, None], all_cohorts.keys[cohorts], UNTIMED))[owner]
        shift = all_cohorts.zero[cohorts[owner]] - all_cohorts.zero[hosts]
        middles = (all_cohorts.steps.low[steps] + all_cohorts.steps.high[steps]) / 2
        host_steps = all_cohorts.step_at(hosts, shift + middles)
        if restarted.any():
            distinct, place = np.unique(host_steps, return_inverse=True)
            slots = self._new_cohorts(distinct, restarted, destination)[place] * (order + 1) + order
        else:
            slots = self._cell(host_steps, destination)[:, None] * (order + 1) + np.arange(order)
        matrix, matrices = self._interpolation(steps, host_steps, shift)
        self._links.append(
            (self._cell(steps, origin), np.full(len(steps), transition), slots, matrix, matrices)
        )

    def _new_cohorts(self, host_steps: Ints, restarted: Flags, state: int) -> Ints:
        """By step and node: the first cell of those who restart some durations there."""
        cohorts = self._cohorts
        times = cohorts.times(host_steps, cohorts.nodes(host_steps))
        keys = cohorts.keys[cohorts.steps.cohort[host_steps]].repeat(times.shape[1], axis=0)
        for axis in np.flatnonzero(restarted).tolist():
            keys[:, axis] = self._diagram.entries(axis, times.ravel(), times.ravel())
        return self._opened(cohorts.numbers(keys), state).reshape(times.shape)

    def _interpolation(self, steps: Ints, host_steps: Ints, shift: Floats) -> tuple[Ints, Floats]:
        """The `matrix` of some links, and the new `matrices`."""
        cohorts, nodes = self._cohorts, self._diagram.nodes
        foreign = np.flatnonzero(steps != host_steps)
        years = shift[foreign, None] + cohorts.nodes(steps[foreign])
        positions = cohorts.positions(host_steps[foreign], years)
        differ = np.abs(positions - nodes).max(axis=1) > 1e-9
        matrix = np.full(len(steps), -1)
        matrix[foreign[differ]] = self._matrix_count + np.arange(differ.sum())
        self._matrix_count += int(differ.sum())
        return matrix, lagrange(nodes, positions[differ].ravel()).reshape(-1, len(nodes), len(nodes))
