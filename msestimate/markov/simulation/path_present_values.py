"""The present value of what is paid along recorded paths."""

import math
from typing import Any, NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.simulation.paths import Events, states_before

_ROUNDING = 1e-12  # relative: a time this close to a date is on it


class Annuities(NamedTuple):
    """The value of all that each state pays up to a reading of a clock, in pieces. The last never ends.

    The clock counts years or, if `frequency` is above zero, instalments.
    """

    edges: Floats
    before: Floats  # by piece and state: the value of the earlier pieces
    growth: Floats  # by piece and state: how fast the value grows at the piece's start
    forces: Floats  # by piece, for each unit of the clock
    frequency: float
    arrears: bool
    pays: Flags  # by state
    claims: Flags  # by state: whether it pays only from `waiting` until `limit` years into a claim
    waiting: float
    limit: float


class LumpSums(NamedTuple):
    """Amounts that are straight lines within pieces, discounted to the start from each piece's edge."""

    edges: Floats
    levels: Floats  # by piece and paid transition
    slopes: Floats
    forces: Floats
    ranks: Ints  # by kind of event: its place among the paid transitions, or −1


class PathPayments(NamedTuple):
    """One stream of payments, as tables from which the present value of any path is read."""

    annuities: Annuities
    lump_sums: LumpSums
    term: float

    def present_values(self, graph: Graph, lengths: Floats, events: Events) -> Floats:
        """By path, from events on pieces of these lengths."""
        values = np.zeros(len(events.counts))
        starts = np.append(0.0, np.cumsum(lengths[:-1]))
        if self.annuities.pays.any():
            annuities: tuple[Any, ...] = self.annuities
            _add_annuities(*events, starts, states_before(graph), self.term, values, *annuities)
        if self.lump_sums.levels.size:
            _add_lump_sums(*events, starts, *self.lump_sums, self.term, values)
        return values


@kernel
def _add_annuities(
    counts: Ints,
    codes: Ints,
    offsets: Floats,
    starts: Floats,
    stayed: Ints,
    term: float,
    values: Floats,
    edges: Floats,
    before: Floats,
    growth: Floats,
    forces: Floats,
    frequency: float,
    arrears: bool,
    pays: Flags,
    claims: Flags,
    waiting: float,
    limit: float,
) -> None:
    kinds, event = np.uint32(len(stayed)), 0
    transitions = len(stayed) - len(pays)
    for path in range(len(counts)):
        entered, began, value = 0.0, 0.0, 0.0
        # One stay ends where the next begins, so the piece of the last time looked up is kept.
        looked_up, piece, span = 0.0, 0, 0.0
        for _ in range(counts[path]):
            step, kind = np.uint32(codes[event]) // kinds, np.uint32(codes[event]) % kinds
            left, state = starts[step] + offsets[event] if kind < transitions else math.inf, stayed[kind]
            low, high = entered, min(left, term)
            if claims[state]:
                low, high = max(low, began + waiting), min(high, began + limit)
            else:
                began = left
            stay = 0.0
            for side in range(2 if pays[state] and high > low else 0):
                time = high if side else low
                if time != looked_up:
                    looked_up = time
                    if frequency > 0.0:
                        time *= frequency
                        time = (
                            np.floor(time * (1 + _ROUNDING)) if arrears else np.ceil(time * (1 - _ROUNDING))
                        )
                    piece, width = 0, len(edges)
                    while width > 1:
                        half = width >> 1
                        piece, width = piece + half * (edges[piece + half] <= time), width - half
                    span = time - edges[piece]
                    if forces[piece] != 0.0 and span > 0.0:
                        span = -math.expm1(-forces[piece] * span) / forces[piece]
                so_far = before[piece, state] + (growth[piece, state] * span if growth[piece, state] else 0.0)
                stay = so_far - stay
            entered, event, value = left, event + 1, value + stay
        values[path] += value


@kernel
def _add_lump_sums(
    counts: Ints,
    codes: Ints,
    offsets: Floats,
    starts: Floats,
    edges: Floats,
    levels: Floats,
    slopes: Floats,
    forces: Floats,
    ranks: Ints,
    term: float,
    values: Floats,
) -> None:
    kinds, event = np.uint32(len(ranks)), 0
    for path in range(len(counts)):
        for _ in range(counts[path]):
            step, rank = np.uint32(codes[event]) // kinds, ranks[np.uint32(codes[event]) % kinds]
            time, event = starts[step] + offsets[event], event + 1
            if rank >= 0 and time < term:
                piece = np.searchsorted(edges, time, side="right") - 1
                span = time - edges[piece]
                amount = levels[piece, rank] + slopes[piece, rank] * span
                if amount != 0.0:
                    values[path] += amount * math.exp(-forces[piece] * span)
