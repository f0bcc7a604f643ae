"""Paths of a process with piecewise-constant rates, and the present value of what is paid along them.

Each stay is drawn by inverting its cumulative hazard, so a path is exact for the rates given. Path i
takes its uniforms from point i of a Sobol sequence. The uniform that picks a move is stretched
back over (0, 1) and also times the stay that follows, so a path with j moves needs only j + 1 of them.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np

from msestimate.arrays import Flags, Floats, Ints
from msestimate.markov.graph import Graph
from msestimate.markov.jit import helper, kernel

MOST_PATHS = 2**23
_DIMENSIONS = 15  # and one more, which picks the set of rates
_LOW_BITS = 14
_SURE = 50.0  # a hazard that no stay outlasts
_MOST_MOVES = 1_000_000
FOR_EVER = 1e200  # stands for the length of an endless piece where infinity times zero would arise


class Process(NamedTuple):
    """Several sets of rates on the same pieces. The last piece may be endless."""

    origin: Ints
    destination: Ints
    start: Floats
    settled: Flags  # the states in which a path need not be followed, under any set of rates
    lengths: Floats
    rates: Floats  # by set, piece and transition
    exits: Floats  # by set, state and piece
    hazards: Floats  # by set, state and edge

    @classmethod
    def of(cls, graph: Graph, start: Floats, settled: Flags, lengths: Floats, rates: Floats) -> "Process":
        """From rates by piece, transition and set."""
        exits = graph.exit_rates(rates).transpose(2, 1, 0).copy()
        hazards = np.zeros((*exits.shape[:2], len(lengths) + 1))
        # Without the cap, one piece with a huge rate would drown the hazards of all later ones.
        np.cumsum(np.minimum(exits * np.minimum(lengths, FOR_EVER), _SURE), axis=2, out=hazards[..., 1:])
        by_set = rates.transpose(2, 0, 1).copy()
        return cls(graph.origin, graph.destination, start, settled, lengths, by_set, exits, hazards)


class Rewards(NamedTuple):
    """What is paid, and how it is discounted."""

    annuity: Floats  # by state
    lump_sum: Floats  # by transition
    forces: Floats  # by piece
    discount: Floats  # at the start of each piece
    certain: Floats  # the value of 1 a year until the start of each piece

    @classmethod
    def of(cls, annuity: Floats, lump_sum: Floats, forces: Floats, lengths: Floats) -> "Rewards":
        decay = (forces[:-1] * lengths[:-1]).astype(float)
        with np.errstate(over="ignore"):
            discount = np.exp(-np.append(0.0, decay.cumsum()))
            average = np.divide(-np.expm1(-decay), decay, out=np.ones_like(decay), where=decay != 0)
            certain = np.append(0.0, np.cumsum(discount[:-1] * lengths[:-1] * average))
        return cls(annuity.copy(), lump_sum.copy(), forces, discount, certain)


class Events(NamedTuple):
    """What happened along some paths, one path after another.

    An event's kind is its transition or, for the end of a path, the number of transitions plus the
    last state. Its code is piece × (transitions + states) + kind.
    """

    counts: Ints  # by path
    codes: Ints
    offsets: Floats  # years into the piece


def present_values(process: Process, rewards: Rewards, paths: Ints) -> tuple[Floats, Ints]:
    """The present value and the number of events of each numbered path. NaN if one has too many to follow."""
    values, counts = np.empty(len(paths)), np.empty(len(paths), dtype=np.int64)
    _follow(*process, *rewards, *_sobol(), paths, values, counts, np.empty(0, dtype=np.int32), np.empty(0))
    return values, counts


def events_of(process: Process, rewards: Rewards, paths: Ints, counts: Ints) -> Events:
    """Follow paths again to record their events, now that their number is known."""
    events = Events(counts.copy(), np.empty(counts.sum(), dtype=np.int32), np.empty(counts.sum()))
    _follow(*process, *rewards, *_sobol(), paths, np.empty(len(paths)), *events)
    return events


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
    origin: Ints,
    destination: Ints,
    start: Floats,
    settled: Flags,
    lengths: Floats,
    rates: Floats,
    exits: Floats,
    hazards: Floats,
    annuity: Floats,
    lump_sum: Floats,
    forces: Floats,
    discount: Floats,
    certain: Floats,
    low: Ints,
    high: Ints,
    paths: Ints,
    values: Floats,
    counts: Ints,
    codes: Ints,
    offsets: Floats,
) -> None:
    moves, pieces, events = len(origin), len(lengths), 0
    for i, path in enumerate(paths):
        near, far = path & ((1 << _LOW_BITS) - 1), path >> _LOW_BITS
        s = int(_uniform(low[near, _DIMENSIONS] ^ high[far, _DIMENSIONS]) * len(rates))
        state, u, rest = 0, 0.0, _uniform(low[near, 0] ^ high[far, 0])
        for j in range(len(start)):
            if start[j] > 0.0 and rest >= 0.0:
                state, u, rest = j, rest / start[j], rest - start[j]
        piece, offset, value, paid_to, count, ended = 0, 0.0, 0.0, 0.0, 0, False
        while not ended:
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

            force, factor, span = forces[piece], discount[piece], offset
            if force != 0.0:
                lost = math.expm1(-force * offset)
                factor, span = factor * (1.0 + lost), -lost / force
            now = certain[piece] + discount[piece] * span
            if annuity[state] != 0.0:
                value += annuity[state] * (now - paid_to)
            paid_to, kind, count = now, moves + state, count + 1

            if not ended:
                if count < _DIMENSIONS:
                    rest = _uniform(low[near, count] ^ high[far, count])
                else:
                    rest = _hashed(path, count)
                rest *= exits[s, state, piece]
                for r in range(moves):
                    if origin[r] == state and rest >= 0.0 and rates[s, piece, r] > 0.0:
                        kind, u, rest = r, rest / rates[s, piece, r], rest - rates[s, piece, r]
                state = destination[kind]
                if lump_sum[kind] != 0.0:
                    value += lump_sum[kind] * factor
            if events < len(codes):
                codes[events], offsets[events] = piece * (moves + len(start)) + kind, min(offset, FOR_EVER)
            events += 1
            if count > _MOST_MOVES:
                values[:] = np.nan
                return
            ended = ended or settled[state]
        values[i], counts[i] = value, count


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
