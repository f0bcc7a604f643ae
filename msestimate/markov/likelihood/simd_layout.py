"""The memory layout of the forward algorithm: chains side by side in SIMD vectors.

Similar chains share a block of `LANES` lanes, and the block's nth piece is the nth piece of each. Short
chains are padded with pieces that change nothing. Blocks are grouped into batches, which depend only on the
data, so that sums do not depend on the number of threads.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, expand, opens_run
from msestimate.core.phases import Phases
from msestimate.markov.compiler.packed_arguments import WorkspaceLayout, pack_record
from msestimate.markov.compiler.simd import LANES, Indices, Rows
from msestimate.markov.likelihood.log_linear_rates import LinearPredictor
from msestimate.markov.likelihood.uniformization_series import MAX_TERMS, pack_edges

ANY_STATE = 0  # the row of `patterns` that rules nothing out
NO_JUMP = -1
_BATCH = 2048  # pieces of a small model: a few milliseconds of work
_SMALL_MODEL = 250  # entries of B times terms of a typical series
_FEWEST_MEMBERS = 4  # of a kind, on average, for `constant_rates` to be faster


@dataclass(frozen=True)
class Pieces:
    """What happens in each piece, in order of chain and time. A jump is a transition at an exact time."""

    chain: Ints
    points: Ints  # (piece, 2): the cumulative hazard is the rates at two points...
    spans: Floats  # (piece, 2): ...times these years, added up
    may_leave: Flags  # false if the subject is known to have stayed in the state
    visitable: Ints  # the pattern of states that can have been visited
    jump: Ints  # the point whose rates give a jump at the very end, or NO_JUMP
    seen: Ints  # the pattern observed at the end


class Blocks(NamedTuple):
    """A batch as the kernel reads it. Point sets are numbered from the block's first."""

    bounds: Indices  # block b owns pieces bounds[b] to bounds[b + 1]...
    point_set_bounds: Indices  # ...and these point sets
    start: Indices  # (block, lane): the pattern that the chain starts from
    point_sets: Indices  # (piece, 3): of the two points of `Pieces`, and of the jumps or NO_JUMP
    spans: Rows  # (piece, 2)
    may_leave: Rows  # by piece: one or zero
    jumps: Rows
    visitable: Indices  # (piece, lane)
    seen: Indices
    visited: Indices  # (piece, state): whether any lane can have visited it
    n_blocks: int


class Workspace(NamedTuple):
    """The kernel's working memory for one block."""

    sums: Rows  # by parameter: the gradient
    parts: Rows  # (point set, part)
    rates: Rows  # (point set, transition)
    by_rate: Rows
    off_diagonal: Rows  # (piece, transition): of the shifted generator B
    diagonal: Rows  # (piece, state)
    visitable: Rows
    propagated: Rows  # (piece, state): the forward vector before the piece's jump and observation
    observation: Rows  # (piece, state): the pattern observed, divided by the next vector's scale
    vectors: Rows  # (piece, state): the forward vector at each start, and at the end
    shift: Rows  # by piece: the uniformization rate λ, times the length
    log_scale: Rows  # by piece: vector·exp(A) is exp(log_scale) times `propagated`
    terms: Rows  # by piece: the length of its series
    adjoint: Rows  # by state: the derivative by the forward vector
    by_propagated: Rows
    by_diagonal: Rows
    by_off_diagonal: Rows  # by transition
    scratch: Rows  # (2, state)
    horner: Rows  # (term, state): the series of one piece at a time
    polynomial: Rows  # by term, for `constant_rates`
    moments: Rows
    moment_sums: Rows


class Members(NamedTuple):
    """The intervals of each kind in SIMD vectors, the longest first."""

    bounds: Indices  # kind k owns rows bounds[k] to bounds[k + 1]
    place: Indices  # (row, lane): among the batch's lanes, or −1
    share: Rows  # by row: the length, over that of the kind's longest


class ConstantRateBatch(NamedTuple):
    """A batch of one-piece chains, grouped into a few kinds whose members differ only in length."""

    kinds: Floats  # packed `Blocks`, with the longest of each kind
    design: Floats  # packed
    workspace: WorkspaceLayout
    members: Floats  # packed


class Batch(NamedTuple):
    own: slice  # its blocks
    blocks: Floats  # packed
    design: Floats  # packed
    workspace: WorkspaceLayout
    constant_rates: ConstantRateBatch | None  # the same chains for the faster kernel, if they suit it


@dataclass(frozen=True)
class Layout:
    """All chains of a likelihood."""

    edges: Floats  # packed
    patterns: Floats  # (pattern, state)
    start: Ints  # (block, lane): the pattern that the chain starts from
    batches: tuple[Batch, ...]
    n_parameters: int

    def packed_weights(self, place: Ints, weights: Floats) -> Floats:
        """From the chains' weights to those by block and lane."""
        return np.bincount(place, weights, self.start.size).reshape(self.start.shape)


def lay_out_chains(
    phases: Phases, predictor: LinearPredictor, patterns: Floats, start: Ints, pieces: Pieces, same_as: Ints
) -> tuple[Layout, Ints]:
    """The layout, and each chain's place in it. Of identical chains, only `same_as[chain]` is laid out."""
    n_pieces = np.bincount(pieces.chain, minlength=len(start))
    first = np.cumsum(n_pieces) - n_pieces
    years = np.bincount(pieces.chain, pieces.spans[:, 0] + pieces.spans[:, 1])
    jumps = pieces.jump[first + n_pieces - 1] != NO_JUMP
    chosen = np.flatnonzero(same_as == np.arange(len(start)))
    single = (n_pieces == 1) & (pieces.spans[first, 1] == 0) & (years > 0)
    grouped, kind = _kinds(chosen[single[chosen]], pieces, first, start)
    others = chosen[kind[chosen] < 0]
    keys = -years[others], pieces.visitable[first[others]], jumps[others], -n_pieces[others]
    order = np.append(others[np.lexsort(keys)], grouped)
    place = np.zeros(len(start), dtype=np.int64)
    place[order] = np.arange(len(order))

    lengths, first_grouped = n_pieces[order[::LANES]], -(-len(others) // LANES)
    cost = max(1.0, (patterns.shape[1] + predictor.n_transitions) * (patterns.shape[1] + 16) / _SMALL_MODEL)
    opens = opens_run((np.cumsum(lengths) - lengths) * cost // _BATCH)
    opens[first_grouped : first_grouped + 1] = True

    def packed(chains: Ints) -> tuple[Floats, Floats, WorkspaceLayout]:
        return _packed(predictor, patterns, pieces, first[chains], n_pieces[chains], start[chains])

    batches = []
    for low, high in pairwise([*np.flatnonzero(opens).tolist(), len(lengths)]):
        chains, constant_rates = order[low * LANES : high * LANES], None
        if low >= first_grouped:
            heads = np.flatnonzero(opens_run(kind[chains]))
            constant_rates = ConstantRateBatch(*packed(chains[heads]), _members(heads, years[chains]))
        batches.append(Batch(slice(low, high), *packed(chains), constant_rates))
    starts = _in_rows(start[order])
    layout = Layout(pack_edges(phases), patterns, starts, tuple(batches), predictor.n_parameters)
    return layout, place[same_as]


def _kinds(single: Ints, pieces: Pieces, first: Ints, start: Ints) -> tuple[Ints, Ints]:
    """The chains for `constant_rates`, by kind and falling length, and every chain's kind, or −1."""
    kind, piece, most = np.full(len(start), -1), first[single], len(single) / _FEWEST_MEMBERS
    if not 0 < np.count_nonzero(np.bincount(pieces.points[piece, 0])) <= most:
        return single[:0], kind
    codes = pieces.points[:, 0], pieces.may_leave, pieces.visitable, pieces.jump, pieces.seen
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
    return pack_record(Members(bounds, place, share))


def _in_rows(values: Ints) -> Ints:
    """By row and lane, with zeros after the last."""
    return np.append(values, np.zeros(-len(values) % LANES, dtype=np.int64)).reshape(-1, LANES)


def _piece_table(first: Ints, n_pieces: Ints) -> Ints:
    """By piece of a block and lane, the position in `Pieces`, or −1."""
    lengths = n_pieces[::LANES]
    chain, position = expand(n_pieces)
    table = np.full((lengths.sum(), LANES), -1)
    table[(np.cumsum(lengths) - lengths)[chain // LANES] + position, chain % LANES] = first[chain] + position
    return table


def _packed(
    predictor: LinearPredictor, patterns: Floats, pieces: Pieces, first: Ints, n_pieces: Ints, start: Ints
) -> tuple[Floats, Floats, WorkspaceLayout]:
    """The blocks, design and workspace of some chains, which come with the most pieces first."""
    table, lengths = _piece_table(first, n_pieces), n_pieces[::LANES]
    real, bounds = table >= 0, np.append(0, np.cumsum(lengths))
    jump = np.where(real, pieces.jump[table], NO_JUMP)
    point_sets, point_set_bounds, points = _point_sets(pieces.points[table], jump, bounds)
    visitable, seen = (np.where(real, codes[table], ANY_STATE) for codes in (pieces.visitable, pieces.seen))
    spans = (pieces.spans[table] * real[:, :, None]).transpose(0, 2, 1)
    n = patterns.shape[1]
    most_pieces = int(lengths.max())
    most_point_sets = int(np.diff(point_set_bounds).max())
    codes = pieces.may_leave[table], jump != NO_JUMP, visitable, seen, (patterns > 0)[visitable].any(axis=1)
    blocks = Blocks(bounds, point_set_bounds, _in_rows(start), point_sets, spans, *codes, len(lengths))
    width = predictor.n_transitions
    rows = Workspace(
        sums=predictor.n_parameters,
        parts=most_point_sets * predictor.n_parts,
        **dict.fromkeys(("rates", "by_rate"), most_point_sets * width),
        off_diagonal=most_pieces * width,
        **dict.fromkeys(
            ("diagonal", "visitable", "propagated", "observation", "vectors"), (most_pieces + 1) * n
        ),
        **dict.fromkeys(("shift", "log_scale", "terms"), most_pieces),
        **dict.fromkeys(("adjoint", "by_propagated", "by_diagonal"), n),
        by_off_diagonal=width,
        scratch=2 * n,
        horner=(MAX_TERMS + n) * n,
        **dict.fromkeys(("polynomial", "moments", "moment_sums"), MAX_TERMS + n),
    )
    return pack_record(blocks), predictor.at(points), WorkspaceLayout.of(rows)


def _point_sets(points: Ints, jump: Ints, bounds: Ints) -> tuple[Ints, Ints, Ints]:
    """Each piece's three point sets, where each block's sets begin, and the points of every set.

    The halves of a Magnus step share their sets, and a constant piece needs only one, also for its jump.
    """
    first, second, jumping = points[:, :, 0], points[:, :, 1], jump != NO_JUMP
    changed = np.append(True, (points[1:] != points[:-1]).any(axis=(1, 2)))
    changed[bounds[:-1]] = True
    two, apart = (second != first).any(axis=1), (jumping & (jump != first)).any(axis=1)
    made = np.column_stack([changed, changed & two, apart])
    number = (np.cumsum(made) - 1).reshape(made.shape)
    own = np.maximum.accumulate(np.where(changed, number[:, 0], 0))
    point_set_bounds = np.append(own[bounds[:-1]], made.sum())
    point_sets = np.column_stack([own, own + two, np.where(apart, number[:, 2], own)])
    point_sets -= np.repeat(point_set_bounds[:-1], np.diff(bounds))[:, None]
    point_sets[~jumping.any(axis=1), 2] = NO_JUMP
    members = np.stack([first, second, np.where(jumping, jump, first)], axis=1)[made]
    return point_sets, point_set_bounds, members
