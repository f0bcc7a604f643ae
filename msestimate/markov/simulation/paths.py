"""Paths of a process with piecewise-constant rates.

Each stay is drawn by inverting its cumulative hazard, so a path is exact for the rates given. Path i
takes its uniforms from point i of a Sobol sequence. The uniform that picks a move is stretched
back over (0, 1) and also times the stay that follows, so a path with j moves needs only j + 1 of them.
"""

import math
from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import helper, kernel

MOST_PATHS = 2**23
_DIMENSIONS = 15  # and one more, which picks the set of rates
_LOW_BITS = 14
_SURE = 50.0  # a hazard that no stay outlasts
_MOST_MOVES = 1_000_000  # of one path, and of the paths followed at once
FOR_EVER = 1e200  # stands for the length of an endless piece where infinity times zero would arise


class TooManyMovesError(Exception):
    """One path has more moves than can be followed."""


class Process(NamedTuple):
    """Several sets of rates on the same pieces. The last piece may be endless."""

    origin: Ints
    destination: Ints
    start: Floats  # by state and set
    settled: Flags  # the states in which a path need not be followed, under any set of rates
    lengths: Floats
    rates: Floats  # by set, piece and transition
    exits: Floats  # by set, state and piece
    hazards: Floats  # by set, state and edge
    share: Floats  # the ends of the range of first choices that this process is used for

    @classmethod
    def of(
        cls, graph: Graph, start: Floats, settled: Flags, lengths: Floats, rates: Floats, share: Floats
    ) -> "Process":
        """From rates by piece, transition and set."""
        exits = graph.exit_rates(rates).transpose(2, 1, 0).copy()
        hazards = np.zeros((*exits.shape[:2], len(lengths) + 1))
        # Without the cap, one piece with a huge rate would drown the hazards of all later ones.
        np.cumsum(np.minimum(exits * np.minimum(lengths, FOR_EVER), _SURE), axis=2, out=hazards[..., 1:])
        by_set = rates.transpose(2, 0, 1).copy()
        return cls(graph.origin, graph.destination, start, settled, lengths, by_set, exits, hazards, share)


class Events(NamedTuple):
    """What happened along some paths, one path after another.

    An event's kind is its transition or, for the end of a path, the number of transitions plus the
    last state. Its code is piece × (transitions + states) + kind.
    """

    counts: Ints  # by path
    codes: Ints
    offsets: Floats  # years into the piece


def followed(process: Process, paths: Ints) -> Iterator[Events]:
    """The events of the numbered paths, as many paths at a time as fit in memory."""
    by_origin = np.argsort(process.origin, kind="stable")
    firsts = np.searchsorted(process.origin[by_origin], np.arange(len(process.start) + 1))
    while len(paths):
        counts = np.empty(min(len(paths), _MOST_MOVES), dtype=np.int64)
        codes, offsets = np.empty(_MOST_MOVES, dtype=np.int32), np.empty(_MOST_MOVES)
        done = _follow(by_origin, firsts, *process[1:], *_sobol(), paths, counts, codes, offsets)
        if not done:
            raise TooManyMovesError
        used, paths = counts[:done].sum(), paths[done:]
        yield Events(counts[:done], codes[:used], offsets[:used])


def events_of(process: Process, paths: Ints) -> Events:
    nothing = Events(np.empty(0, dtype=np.int64), np.empty(0, dtype=np.int32), np.empty(0))
    return Events(*map(np.concatenate, zip(nothing, *followed(process, paths), strict=True)))


def first_choices(paths: Ints) -> Floats:
    """The uniform with which each path picks a process, and then a set of rates within it."""
    low, high = (table[:, _DIMENSIONS] for table in _sobol())
    return ((low[paths % 2**_LOW_BITS] ^ high[paths >> _LOW_BITS]) + 0.5) / 2.0**32


@cache
def _sobol() -> tuple[Ints, Ints]:
    """Two tables whose rows, combined by exclusive or, give any point of one scrambled Sobol sequence."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(_DIMENSIONS + 1, bits=32, rng=np.random.default_rng(0))
    points = [sequence.random(2**_LOW_BITS)]
    for _ in range(1, MOST_PATHS >> _LOW_BITS):
        points.append(sequence.random(1))
        sequence.fast_forward(2**_LOW_BITS - 1)
    low, high = np.split((np.concatenate(points) * 2.0**32).astype(np.uint32), [2**_LOW_BITS])
    return low, np.concatenate([low[:1], high]) ^ low[0]


@kernel
def _follow(
    by_origin: Ints,
    firsts: Ints,
    destination: Ints,
    start: Floats,
    settled: Flags,
    lengths: Floats,
    rates: Floats,
    exits: Floats,
    hazards: Floats,
    share: Floats,
    low: Ints,
    high: Ints,
    paths: Ints,
    counts: Ints,
    codes: Ints,
    offsets: Floats,
) -> int:
    """Record paths until there is no more room, and return how many are complete."""
    moves, pieces, events = len(destination), len(lengths), 0
    for i, path in enumerate(paths):
        near, far = path & ((1 << _LOW_BITS) - 1), path >> _LOW_BITS
        choice = (_uniform(low[near, _DIMENSIONS] ^ high[far, _DIMENSIONS]) - share[0]) / (
            share[1] - share[0]
        )
        s = min(int(choice * len(rates)), len(rates) - 1)
        state, u, rest = 0, 0.0, _uniform(low[near, 0] ^ high[far, 0])
        for j in range(len(start)):
            if start[j, s] > 0.0 and rest >= 0.0:
                state, u, rest = j, rest / start[j, s], rest - start[j, s]
        piece, offset, count, ended = 0, 0.0, 0, False
        while not ended:
            if events == len(codes):
                return i
            # Carry the stay forward until it has used up its hazard.
            hazard, rate = -math.log(max(1.0 - u, 1e-17)), exits[s, state, piece]
            here = rate * (lengths[piece] - offset) if rate > 0.0 else 0.0
            target = hazards[s, state, piece + 1] + max(hazard - here, 0.0)
            if hazard < here:
                offset += hazard / rate
            elif target >= hazards[s, state, pieces]:
                piece, offset, ended = pieces - 1, lengths[pieces - 1], True
            else:
                piece, width = piece + 1, pieces - piece - 1
                while width > 1:
                    half = width >> 1
                    piece += half * (hazards[s, state, piece + half] <= target)
                    width -= half
                offset = min((target - hazards[s, state, piece]) / exits[s, state, piece], lengths[piece])

            kind, count = moves + state, count + 1
            if not ended:
                if count < _DIMENSIONS:
                    rest = _uniform(low[near, count] ^ high[far, count])
                else:
                    rest = _hashed(path, count)
                rest *= exits[s, state, piece]
                for rank in range(firsts[state], firsts[state + 1]):
                    r = by_origin[rank]
                    if rest >= 0.0 and rates[s, piece, r] > 0.0:
                        kind, u, rest = r, rest / rates[s, piece, r], rest - rates[s, piece, r]
                state = destination[kind]
            codes[events], offsets[events] = piece * (moves + len(start)) + kind, min(offset, FOR_EVER)
            events, ended = events + 1, ended or settled[state]
        counts[i] = count
    return len(paths)


@helper
def _uniform(bits: int) -> float:
    return (bits + 0.5) / 4294967296.0


@helper
def _hashed(path: int, move: int) -> float:
    """A uniform for a move beyond the point set: the SplitMix64 mixer (Steele, Lea and Flood, 2014)."""
    z = (np.uint64(path) * np.uint64(_MOST_MOVES) + np.uint64(move)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 9007199254740992.0
