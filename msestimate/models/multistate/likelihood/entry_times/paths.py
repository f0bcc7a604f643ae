"""The paths that a subject's records allow, when a duration began between two visits.

In a model without recovery, a subject's likelihood is a sum over paths. A path says which transitions
restarted a duration, and when: at the nodes of a quadrature rule, or at a recorded time. Between restarts all
clocks run on, so each stretch of a path is a chain of segments that the kernel takes like any other.

For someone last seen healthy at a, first seen ill at b and dead at t, the sum approximates

    ∫ₐᵇ P(healthy until u) · q_onset(u) · P(ill from u to t) · q_death(t, t − u) du.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, expand, soonest
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.entry_times.mixture import PathMixture
from msestimate.models.multistate.likelihood.observed_intervals import Segments
from msestimate.models.multistate.likelihood.panel_clocks import may_hide_restart, unknown_duration_error

_MOST_STRETCHES = 1_000_000


@dataclass(frozen=True)
class Paths:
    """Paths that have been followed up to some moment. Every field is by path."""

    chain: Ints
    segment: Ints  # the one that holds that moment...
    remaining: Floats  # ...and the years from there to its end
    state: Ints
    durations: dict[str, Floats]
    log_weight: Floats
    stretches: Ints  # by path and step: the stretches so far

    def __len__(self) -> int:
        return len(self.chain)

    def __getitem__(self, rows: Ints | Flags) -> "Paths":
        own: dict[str, Any] = {name: field[rows] for name, field in vars(self).items() if name != "durations"}
        return Paths(**own, durations={name: column[rows] for name, column in self.durations.items()})


@dataclass(frozen=True)
class Windows:
    """The parts of segments in which a transition may have gone unseen. Each runs to its segment's end."""

    chain: Ints
    segment: Ints
    length: Floats
    durations: dict[str, Floats]  # at the start


# By node: its window, the years before it and after it in that window, and its weight.
Rule: TypeAlias = Callable[[Windows], tuple[Ints, Floats, Floats, Floats]]


def regions_of(structure: Structure) -> Flags:
    """By state and state: those that the first can lead to, and that no path reaches through a restart."""
    graph, restarts = structure.graph, structure.restarts
    restarted = graph.reachable[:, graph.origin[restarts]] @ graph.reachable[graph.destination[restarts]]
    return np.asarray(graph.reachable & ~restarted)


class PathBuilder:
    """Turns the segments of a panel into those of its stretches, and the mixture that adds them up."""

    def __init__(self, structure: Structure, segments: Segments, idle: Mapping[str, float]) -> None:
        """`idle` is the reading that each duration is given in a state where it does not matter."""
        self._structure, self._graph, self._segments, self._idle = structure, structure.graph, segments, idle
        self._regions, self._visitable = regions_of(structure), segments.visitable(structure.phases)
        self._ends = np.cumsum(segments.length)
        self._span = np.cumsum(np.roll(segments.closes_span, 1))
        self._last = np.flatnonzero(closes_run(segments.chain))
        # By state and segment: the first segment from there at whose end the region must have been left.
        self._left = segments.closes_span & ~(self._regions @ segments.arrival.T)
        self._limit = np.array([soonest(left | closes_run(segments.chain)) for left in self._left])
        self._built: list[Segments] = []
        self._count = 0

    def build(self, rule: Rule) -> tuple[Segments, PathMixture]:
        segments, chain = self._segments, self._segments.chain
        unknown = np.bincount(chain, may_hide_restart(self._structure, segments)) > 0
        known = np.flatnonzero(~unknown)
        self._built, self._count = [segments.rows(np.flatnonzero(~unknown[chain]))], len(known)
        finished = [(known, np.zeros(len(known)), np.arange(len(known))[:, None])]
        paths = self._starts(np.flatnonzero(unknown))
        while len(paths):
            finished.append(self._staying(paths))
            paths = self._leaving(paths, rule)
            over = paths.segment > self._last[paths.chain]
            finished.append((paths.chain[over], paths.log_weight[over], paths.stretches[over]))
            paths = paths[~over]
        mixture = PathMixture.of(finished, len(unknown), self._count)
        stretches = Segments.joined(self._built)
        return replace(stretches, weight=stretches.weight * mixture.shares()[stretches.chain]), mixture

    def _starts(self, chains: Ints) -> Paths:
        segments = self._segments
        first = np.flatnonzero(segments.opens_chain)[chains]
        return Paths(
            chains,
            first,
            segments.length[first],
            segments.origin[first].argmax(axis=1),
            {name: segments.values[name][first] for name in self._structure.timed},
            np.zeros(len(first)),
            np.zeros((len(first), 0), dtype=np.int64),
        )

    def _staying(self, paths: Paths) -> tuple[Ints, Floats, Ints]:
        """The paths that stay in their region to the end, finished."""
        paths = paths[~self._left[paths.state, self._limit[paths.state, paths.segment]]]
        pieces = self._pieces(paths, self._last[paths.chain])[0]
        return paths.chain, paths.log_weight, np.column_stack([paths.stretches, self._add(pieces)])

    def _leaving(self, paths: Paths, rule: Rule) -> Paths:
        """The paths just after each transition by which they can leave their regions."""
        graph, segments = self._graph, self._segments
        path, step = expand(self._limit[paths.state, paths.segment] - paths.segment + 1)
        region = self._regions[paths.state[path]]
        exits = region[:, graph.origin] & ~region[:, graph.destination]
        row, transition = np.nonzero(exits & self._visitable[paths.segment[path] + step][:, graph.origin])
        paths, segment = paths[path[row]], paths.segment[path[row]] + step[row]
        length = np.where(segment == paths.segment, paths.remaining, segments.length[segment])
        entered = graph.destination[transition]

        unseen = np.flatnonzero(
            segments.may_leave[segment] & (length > 0) & self._visitable[segment, entered]
        )
        elapsed = self._elapsed(paths, segment)
        durations = {name: (own + elapsed)[unseen] for name, own in paths.durations.items()}
        window, before, after, weight = rule(
            Windows(paths.chain[unseen], segment[unseen], length[unseen], durations)
        )
        recorded = (segments.jumps & segments.closes_span)[segment] & segments.arrival[segment, entered]
        dated = np.flatnonzero(recorded)
        if self._count + len(window) > _MOST_STRETCHES:
            raise unknown_duration_error(self._structure, "too many times of entry are unknown to integrate")

        rows = np.append(unseen[window], dated)
        paths, segment, transition = paths[rows], segment[rows], transition[rows]
        before = np.append(before, length[dated])
        stretches = self._add(self._up_to_transition(paths, segment, before, transition))
        following = np.append(segment[: len(window)], segment[len(window) :] + 1)
        return Paths(
            paths.chain,
            following,
            np.append(after, np.append(segments.length, 0.0)[following[len(window) :]]),
            graph.destination[transition],
            self._restarted(paths, elapsed[rows] + before, transition),
            paths.log_weight + np.append(np.log(weight), np.zeros(len(dated))),
            np.column_stack([paths.stretches, stretches]),
        )

    def _restarted(self, paths: Paths, elapsed: Floats, transition: Ints) -> dict[str, Floats]:
        """The durations just after a transition, so many years on."""
        graph, durations = self._graph, {}
        for name, timed in self._structure.timed.items():
            restarts = self._structure.clocks[name].restarts_on(graph)[transition]
            reading = np.where(restarts, 0.0, paths.durations[name] + elapsed)
            durations[name] = np.where(timed[graph.destination[transition]], reading, self._idle[name])
        return durations

    def _elapsed(self, paths: Paths, segment: Ints) -> Floats:
        """The years from each path's moment to the start of a later segment, or zero for its own."""
        between = self._ends[segment - 1] - self._ends[paths.segment]
        return np.where(segment > paths.segment, paths.remaining + between, 0.0)

    def _pieces(self, paths: Paths, last: Ints, extra: int = 0) -> tuple[Segments, Ints, Ints]:
        """The paths' segments up to `last`, within their regions, with `extra` copies of that last one.

        Also each piece's path, and the segment that it comes from.
        """
        path, step = expand(last - paths.segment + 1 + extra)
        own, source = paths[path], np.minimum(paths.segment[path] + step, last[path])
        pieces, first = self._segments.rows(source), source == own.segment
        skipped, elapsed = (pieces.length - own.remaining) * first, self._elapsed(own, source)
        running = {name: pieces.values[name] + skipped for name in self._structure.used_clocks}
        region, start = self._regions[own.state], np.eye(len(self._regions), dtype=bool)[own.state]
        in_first_span = self._span[source] == self._span[own.segment]
        pieces = replace(
            pieces,
            opens_chain=step == 0,
            length=np.where(first, own.remaining, pieces.length),
            origin=np.where(in_first_span[:, None], start, pieces.origin & region),
            arrival=pieces.arrival & region,
            values=pieces.values | running | {name: d + elapsed for name, d in own.durations.items()},
        )
        return pieces, path, source

    def _up_to_transition(self, paths: Paths, last: Ints, years: Floats, transition: Ints) -> Segments:
        """Stretches that end so many years into `last`, and then make the transition in an instant."""
        pieces, path, source = self._pieces(paths, last, extra=1)
        states, instant = np.eye(len(self._regions), dtype=bool), closes_run(path)
        left, entered = (
            states[self._graph.origin[transition][path]],
            self._graph.destination[transition][path],
        )
        in_last_span, final = self._span[source] == self._span[last][path], source == last[path]
        arrival = np.where(in_last_span[:, None], left, pieces.arrival)
        clocks = {name: pieces.values[name] + years[path] * instant for name in self._structure.used_clocks}
        return replace(
            pieces,
            closes_span=pieces.closes_span | final,
            length=np.where(final, years[path] * ~instant, pieces.length),
            origin=np.where(instant[:, None], left, pieces.origin),
            arrival=np.where(instant[:, None], states[entered], arrival),
            may_leave=pieces.may_leave & ~instant,
            jumps=np.where(in_last_span, instant, pieces.jumps),
            values=pieces.values | clocks,
        )

    def _add(self, pieces: Segments) -> Ints:
        """Keep these stretches, and give their numbers."""
        self._built.append(pieces)
        first, self._count = self._count, self._count + int(pieces.opens_chain.sum())
        return np.arange(first, self._count)


def ends_and_middle(windows: Windows) -> tuple[Ints, Floats, Floats, Floats]:
    """Simpson's rule, whose nodes show the whole range of the durations that a window allows."""
    window = np.repeat(np.arange(len(windows.length)), 3)
    before = np.outer(windows.length, [0.0, 0.5, 1.0]).ravel()
    return window, before, windows.length[window] - before, np.outer(windows.length, [1, 4, 1]).ravel() / 6
