"""Chains of constant-rate pieces, packed side by side for the forward kernel.

A chain runs from one fully known state to the next. Like chains share a block of `LANES` lanes, and the
block's nth slot holds the nth piece of each. Short chains are padded with pieces that change nothing.
Blocks are grouped into batches, which depend only on the data, so that sums do not depend on who adds them.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msestimate.arrays import Flags, Floats, Ints, expand, opens_run
from msestimate.markov.bundles import Plan, bundle
from msestimate.markov.phases import Phases
from msestimate.markov.series import MOST_TERMS, bundled_edges
from msestimate.markov.simd import LANES, Indices, Rows
from msestimate.markov.sites import Predictor

ANY_STATE = 0  # the row of `patterns` that rules nothing out
NO_JUMP = -1
_BATCH = 2048  # slots: a few milliseconds of work
_KEPT_ROWS = 30_000  # of series that are kept for the reverse sweep: 4 MB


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


class Blocks(NamedTuple):
    """A batch as the kernel reads it. Sites count from the block's first."""

    bounds: Indices  # block b owns slots bounds[b] to bounds[b + 1]...
    site_bounds: Indices  # ...and these sites
    start: Indices  # (block, lane): the pattern that the chain starts from
    sites: Indices  # (slot, 3): those of the two spans and of the jumps, or NO_JUMP
    spans: Rows  # (slot, 2)
    moves: Rows  # by slot: one or zero
    jumps: Rows
    passed: Indices  # (slot, lane)
    seen: Indices
    visited: Indices  # (slot, state): whether any lane can have passed it
    n_blocks: int
    n_kept: int  # how many slots' series are kept for the reverse sweep, which sums the others again


class Room(NamedTuple):
    """The kernel's working memory for one block."""

    sums: Rows  # by parameter: the gradient
    parts: Rows  # (site, part)
    rates: Rows  # (site, transition)
    by_rate: Rows
    flow: Rows  # (slot, transition): B off the diagonal
    diagonal: Rows  # (slot, state)
    passed: Rows
    arrived: Rows  # (slot, state): the vector before the slot's jump and observation...
    kept: Rows  # ...and what those multiply it by
    vectors: Rows  # (slot, state), and once more for the end
    shift: Rows  # by slot: λ
    log_scale: Rows  # by slot: vector·exp(A) is exp(log_scale) times `arrived`
    terms: Rows  # by slot: the length of its series
    adjoint: Rows  # by state
    pulled: Rows
    by_diagonal: Rows
    by_flow: Rows  # by transition
    spare: Rows  # (2, state)
    horner: Rows  # (kept slot, term, state)


class Batch(NamedTuple):
    own: slice  # its blocks
    blocks: Floats  # bundled
    sites: Floats  # bundled
    plan: Plan  # of its `Room`


@dataclass(frozen=True)
class Layout:
    edges: Floats  # bundled
    patterns: Floats  # (pattern, state)
    start: Ints  # (block, lane): the pattern that the chain starts from
    batches: tuple[Batch, ...]
    n_parameters: int

    def by_lane(self, place: Ints, weights: Floats) -> Floats:
        """From the chains' weights to those by block and lane."""
        return np.bincount(place, weights, self.start.size).reshape(self.start.shape)


def pack(
    phases: Phases, predictor: Predictor, patterns: Floats, start: Ints, pieces: Pieces, same_as: Ints
) -> tuple[Layout, Ints]:
    """Lay out the chains that are the `same_as` themselves. Also return each chain's place in the lanes."""
    n_pieces = np.bincount(pieces.chain, minlength=len(start))
    first = np.cumsum(n_pieces) - n_pieces
    years = np.bincount(pieces.chain, pieces.spans[:, 0] + pieces.spans[:, 1])
    jumps = pieces.jump[first + n_pieces - 1] != NO_JUMP
    chosen = np.flatnonzero(same_as == np.arange(len(start)))
    keys = -years[chosen], pieces.passed[first[chosen]], jumps[chosen], -n_pieces[chosen]
    order = chosen[np.lexsort(keys)]
    place = np.zeros(len(start), dtype=np.int64)
    place[order] = np.arange(len(order))

    lengths = n_pieces[order[::LANES]]
    starts = np.zeros((len(lengths), LANES), dtype=np.int64)
    starts.ravel()[: len(order)] = start[order]
    cuts = np.flatnonzero(opens_run((np.cumsum(lengths) - lengths) // _BATCH)).tolist()
    batches = []
    for low, high in pairwise([*cuts, len(lengths)]):
        chains = order[low * LANES : high * LANES]
        table = _piece_table(first[chains], n_pieces[chains])
        packed = _batch(predictor, patterns, pieces, table, lengths[low:high], starts[low:high])
        batches.append(Batch(slice(low, high), *packed))
    layout = Layout(bundled_edges(phases), patterns, starts, tuple(batches), predictor.n_parameters)
    return layout, place[same_as]


def _piece_table(first: Ints, n_pieces: Ints) -> Ints:
    """By slot and lane, the piece, or −1."""
    lengths = n_pieces[::LANES]
    chain, position = expand(n_pieces)
    table = np.full((lengths.sum(), LANES), -1)
    table[(np.cumsum(lengths) - lengths)[chain // LANES] + position, chain % LANES] = first[chain] + position
    return table


def _batch(
    predictor: Predictor, patterns: Floats, pieces: Pieces, table: Ints, lengths: Ints, start: Ints
) -> tuple[Floats, Floats, Plan]:
    real, bounds = table >= 0, np.append(0, np.cumsum(lengths))
    jump = np.where(real, pieces.jump[table], NO_JUMP)
    sites, site_bounds, points = _sites(pieces.points[table], jump, bounds)
    passed, seen = (np.where(real, codes[table], ANY_STATE) for codes in (pieces.passed, pieces.seen))
    spans = (pieces.spans[table] * real[:, :, None]).transpose(0, 2, 1)
    n, slots, most_sites = patterns.shape[1], int(lengths.max()), int(np.diff(site_bounds).max())
    series = (MOST_TERMS + n) * n
    n_kept = max(1, min(slots, _KEPT_ROWS // series))
    codes = pieces.moves[table], jump != NO_JUMP, passed, seen, (patterns > 0)[passed].any(axis=1)
    blocks = Blocks(bounds, site_bounds, start, sites, spans, *codes, len(lengths), n_kept)
    width = predictor.n_transitions
    rows = Room(
        sums=predictor.n_parameters,
        parts=most_sites * predictor.n_parts,
        **dict.fromkeys(("rates", "by_rate"), most_sites * width),
        flow=slots * width,
        **dict.fromkeys(("diagonal", "passed", "arrived", "kept", "vectors"), (slots + 1) * n),
        **dict.fromkeys(("shift", "log_scale", "terms"), slots),
        **dict.fromkeys(("adjoint", "pulled", "by_diagonal"), n),
        by_flow=width,
        spare=2 * n,
        horner=n_kept * series,
    )
    return bundle(blocks), predictor.at(points), Plan.of(rows)


def _sites(points: Ints, jump: Ints, bounds: Ints) -> tuple[Ints, Ints, Ints]:
    """Each slot's three sites, where each block's begin, and every site's points.

    The two halves of a step share their sites, and a constant piece needs only one, also for its jump.
    """
    first, second, jumping = points[:, :, 0], points[:, :, 1], jump != NO_JUMP
    fresh = np.append(True, (points[1:] != points[:-1]).any(axis=(1, 2)))
    fresh[bounds[:-1]] = True
    two, apart = (second != first).any(axis=1), (jumping & (jump != first)).any(axis=1)
    made = np.column_stack([fresh, fresh & two, apart])
    number = (np.cumsum(made) - 1).reshape(made.shape)
    own = np.maximum.accumulate(np.where(fresh, number[:, 0], 0))
    site_bounds = np.append(own[bounds[:-1]], made.sum())
    sites = np.column_stack([own, own + two, np.where(apart, number[:, 2], own)])
    sites -= np.repeat(site_bounds[:-1], np.diff(bounds))[:, None]
    sites[~jumping.any(axis=1), 2] = NO_JUMP
    return sites, site_bounds, np.stack([first, second, np.where(jumping, jump, first)], axis=1)[made]
