"""Chains of constant-rate pieces, packed side by side for the forward kernel.

A chain runs from one fully known state to the next. Chains of like length share a block of `LANES`
lanes, and the block's nth slot holds the nth piece of each. Short chains are padded with pieces that
change nothing.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from msestimate.arrays import Flags, Floats, Ints, expand
from msestimate.markov.phases import Phases

LANES = 64
FIRST, SECOND, JUMP, SEEN, PASSED, MOVES = range(6)  # the rows of `Layout.codes`
INNER = 2  # the row of `Layout.edges` that marks moves between the phases of one state
ANY_STATE = 0  # the row of `patterns` that rules nothing out
NO_JUMP = -1


@dataclass(frozen=True)
class Pieces:
    """What happens in each piece, in order of chain and time.

    A point is a row of the table of rates. A pattern is a row of a table of weights by state.
    """

    chain: Ints
    points: Ints  # (piece, 2): the rates times the length are those at two points...
    spans: Floats  # (piece, 2): ...times these years, added up
    moves: Flags  # false if the state is known to have been kept
    passed: Ints  # the pattern of states that can have been visited
    jump: Ints  # the point whose rates give a jump at the very end, or NO_JUMP
    seen: Ints  # the pattern observed at the end


class Layout(NamedTuple):
    """The kernel's arguments after the rates."""

    edges: Ints  # (3, transition): origin, destination, and whether the move is one that nobody sees
    patterns: Floats  # (pattern, state)
    bounds: Ints  # block b owns slots bounds[b] to bounds[b + 1]
    start: Ints  # (block, lane): the pattern that the chain starts from
    weight: Floats  # (block, lane): zero for padding
    codes: Ints  # (slot, 6, lane)
    spans: Floats  # (slot, 2, lane)
    counted: bool = False  # whether the gradient by the patterns is wanted


def pack(
    phases: Phases, patterns: Floats, start: Ints, weights: Floats, pieces: Pieces
) -> tuple[Layout, Ints]:
    """Lay the chains out. Also return each chain's place among all lanes."""
    n_chains = len(start)
    n_blocks = -(-n_chains // LANES)
    n_pieces = np.bincount(pieces.chain, minlength=n_chains)
    years = np.bincount(pieces.chain, pieces.spans.sum(axis=1), minlength=n_chains)
    order = np.lexsort((-years, -n_pieces))
    place = np.empty(n_chains, dtype=np.int64)
    place[order] = np.arange(n_chains)

    bounds = np.append(0, np.cumsum(n_pieces[order[::LANES]]))
    block, lane = np.divmod(place[pieces.chain], LANES)
    slot = bounds[block] + expand(n_pieces)[1]
    codes = np.zeros((bounds[-1], 6, LANES), dtype=np.int32)
    codes[:, JUMP] = NO_JUMP
    codes[slot, :, lane] = np.column_stack(
        [pieces.points, pieces.jump, pieces.seen, pieces.passed, pieces.moves]
    )
    spans = np.zeros((bounds[-1], 2, LANES))
    spans[slot, :, lane] = pieces.spans
    starts, weight = np.zeros(n_blocks * LANES, dtype=np.int64), np.zeros(n_blocks * LANES)
    starts[place], weight[place] = start, weights
    edges = np.stack([phases.hidden.origin, phases.hidden.destination, phases.move < 0])
    shape = (n_blocks, LANES)
    return Layout(edges, patterns, bounds, starts.reshape(shape), weight.reshape(shape), codes, spans), place
