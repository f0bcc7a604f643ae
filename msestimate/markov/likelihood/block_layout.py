"""Chains of constant-rate pieces, packed side by side for the forward kernel.

A chain runs from one fully known state to the next. Like chains share a block of `LANES` lanes, and the
block's nth slot holds the nth piece of each. Short chains are padded with pieces that change nothing.
Blocks are grouped into batches, which depend only on the data, so that sums do not depend on who adds them.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, expand, opens_run
from msestimate.core.phases import Phases
from msestimate.markov.compiler.packed_arguments import Plan, bundle
from msestimate.markov.compiler.simd import LANES, Indices, Rows
from msestimate.markov.likelihood.log_linear_rates import Predictor
from msestimate.markov.likelihood.uniformization_series import MOST_TERMS, bundled_edges

ANY_STATE = 0  # the row of `patterns` that rules nothing out
NO_JUMP = -1
_BATCH = 2048  # slots of a small model: a few milliseconds of work
_SMALL_MODEL = 250  # entries of B times terms of a typical series
_FEWEST_MEMBERS = 4  # of a kind, on average, for pooling to pay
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
    polynomial: Rows  # by term, for `pooled`
    moments: Rows
    moment_sums: Rows


class Members(NamedTuple):
    """The intervals of each kind in rows, the longest first."""

    bounds: Indices  # kind k owns rows bounds[k] to bounds[k + 1]
    place: Indices  # (row, lane): among the batch's lanes, or −1
    share: Rows  # by row: the length, over that of the kind's longest


class Pool(NamedTuple):
    """A batch of single pieces again, as a few kinds whose members differ only in length."""

    kinds: Floats  # bundled `Blocks`, with the longest of each kind
    sites: Floats
    plan: Plan
    members: Floats


class Batch(NamedTuple):
    own: slice  # its blocks
    blocks: Floats  # bundled
    sites: Floats  # bundled
    plan: Plan  # of its `Room`
    pool: Pool | None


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
    single = (n_pieces == 1) & (pieces.spans[first, 1] == 0) & (years > 0)
    pooled, kind = _kinds(chosen[single[chosen]], pieces, first, start)
    others = chosen[kind[chosen] < 0]
    keys = -years[others], pieces.passed[first[others]], jumps[others], -n_pieces[others]
    order = np.append(others[np.lexsort(keys)], pooled)
    place = np.zeros(len(start), dtype=np.int64)
    place[order] = np.arange(len(order))

    lengths, first_pooled = n_pieces[order[::LANES]], -(-len(others) // LANES)
    work = max(1.0, (patterns.shape[1] + predictor.n_transitions) * (patterns.shape[1] + 16) / _SMALL_MODEL)
    opens = opens_run((np.cumsum(lengths) - lengths) * work // _BATCH)
    opens[first_pooled : first_pooled + 1] = True

    def packed(chains: Ints) -> tuple[Floats, Floats, Plan]:
        return _packed(predictor, patterns, pieces, first[chains], n_pieces[chains], start[chains])

    batches = []
    for low, high in pairwise([*np.flatnonzero(opens).tolist(), len(lengths)]):
        chains, pool = order[low * LANES : high * LANES], None
        if low >= first_pooled:
            heads = np.flatnonzero(opens_run(kind[chains]))
            pool = Pool(*packed(chains[heads]), _members(heads, years[chains]))
        batches.append(Batch(slice(low, high), *packed(chains), pool))
    starts = _in_rows(start[order])
    layout = Layout(bundled_edges(phases), patterns, starts, tuple(batches), predictor.n_parameters)
    return layout, place[same_as]


def _kinds(single: Ints, pieces: Pieces, first: Ints, start: Ints) -> tuple[Ints, Ints]:
    """The chains to pool, by kind and falling length, and every chain's kind, or −1."""
    kind, piece, most = np.full(len(start), -1), first[single], len(single) / _FEWEST_MEMBERS
    if not 0 < np.count_nonzero(np.bincount(pieces.points[piece, 0])) <= most:
        return single[:0], kind
    codes = pieces.points[:, 0], pieces.moves, pieces.passed, pieces.jump, pieces.seen
    keys = [start[single], *(code[piece] for code in codes)]
    order = np.lexsort([-pieces.spans[piece, 0], *keys])
    opens = np.any([opens_run(key[order]) for key in keys], axis=0)
    if opens.sum() > most:
        return single[:0], kind
    kind[single[order]] = np.cumsum(opens)
    return single[order], kind


def _members(heads: Ints, years: Floats) -> Floats:
    """`heads` are the first of each kind among a batch's chains."""
    sizes = np.diff(heads, append=len(years))
    bounds = np.append(0, np.cumsum(_in_rows(-(-sizes // LANES))))
    kind, position = expand(sizes)
    place, share = np.full(bounds[-1] * LANES, -1), np.zeros(bounds[-1] * LANES)
    at = bounds[kind] * LANES + position
    place[at], share[at] = np.arange(len(years)), years / years[heads][kind]
    return bundle(Members(bounds, place, share))


def _in_rows(values: Ints) -> Ints:
    """By row and lane, with zeros after the last."""
    return np.append(values, np.zeros(-len(values) % LANES, dtype=np.int64)).reshape(-1, LANES)


def _piece_table(first: Ints, n_pieces: Ints) -> Ints:
    """By slot and lane, the piece, or −1."""
    lengths = n_pieces[::LANES]
    chain, position = expand(n_pieces)
    table = np.full((lengths.sum(), LANES), -1)
    table[(np.cumsum(lengths) - lengths)[chain // LANES] + position, chain % LANES] = first[chain] + position
    return table


def _packed(
    predictor: Predictor, patterns: Floats, pieces: Pieces, first: Ints, n_pieces: Ints, start: Ints
) -> tuple[Floats, Floats, Plan]:
    """The blocks, sites and plan of some chains, which come with the most pieces first."""
    table, lengths = _piece_table(first, n_pieces), n_pieces[::LANES]
    real, bounds = table >= 0, np.append(0, np.cumsum(lengths))
    jump = np.where(real, pieces.jump[table], NO_JUMP)
    sites, site_bounds, points = _sites(pieces.points[table], jump, bounds)
    passed, seen = (np.where(real, codes[table], ANY_STATE) for codes in (pieces.passed, pieces.seen))
    spans = (pieces.spans[table] * real[:, :, None]).transpose(0, 2, 1)
    n, slots, most_sites = patterns.shape[1], int(lengths.max()), int(np.diff(site_bounds).max())
    series = (MOST_TERMS + n) * n
    n_kept = max(1, min(slots, _KEPT_ROWS // series))
    codes = pieces.moves[table], jump != NO_JUMP, passed, seen, (patterns > 0)[passed].any(axis=1)
    blocks = Blocks(bounds, site_bounds, _in_rows(start), sites, spans, *codes, len(lengths), n_kept)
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
        **dict.fromkeys(("polynomial", "moments", "moment_sums"), MOST_TERMS + n),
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
