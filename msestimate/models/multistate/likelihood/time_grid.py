"""The time grid of a likelihood: segments cut into the constant-rate pieces that the kernel takes.

Segments are cut where a rate is discontinuous. If rates also change smoothly, each part is cut into equal
steps, and each step into the two halves of the Magnus method (see `markov.uniformization.magnus`). Near
the zero of a clock whose logarithm or root a formula takes, the pieces are the nodes of a graded rule.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, expand
from msestimate.markov.likelihood.simd_layout import ANY_STATE, NO_JUMP, Layout, Pieces, lay_out_chains
from msestimate.markov.uniformization.magnus import FAR, NEAR, NODES
from msestimate.models.formula.clock_terms import SEASON
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.hidden_probabilities import CERTAIN, LATER
from msestimate.models.multistate.likelihood.distinct_design_rows import Points, locate
from msestimate.models.multistate.likelihood.duplicate_rows import distinct_rows, first_identical_chain
from msestimate.models.multistate.likelihood.entry_times.mixture import PathMixture
from msestimate.models.multistate.likelihood.entry_times.paths import PathBuilder
from msestimate.models.multistate.likelihood.entry_times.quadrature import gauss_nodes
from msestimate.models.multistate.likelihood.graded_quadrature import composite_rule, graded
from msestimate.models.multistate.likelihood.observed_intervals import Segments
from msestimate.models.multistate.likelihood.panel_clocks import may_hide_restart

_LONGEST_STEP = 2.5  # years, before any refinement
_LONGEST_IN_A_SEASON = 0.25
_GRADED_NODES = 10  # an even number, since pieces come in pairs
# Readings of a singular clock. The graded rule is of high order only while the state cannot change, so where
# it can, that rule gets just the first moments, and the Magnus steps after them are kept short.
_CUTS_NEAR_ZERO = 4.0 ** np.arange(-4, 1)
_INSTANT = 1e-9  # years: what rounding may leave between a visit and a cut at the same time


@dataclass(frozen=True)
class Mesh:
    """The pieces of all chains, and their layout for the kernel."""

    points: Points
    layout: Layout
    pieces: Pieces
    places: Ints  # by pattern and state: where its weight's factors are in the table of hidden probabilities
    place: Ints  # by chain: its position in the layout, which identical chains share
    point: Ints  # by piece: a point in it...
    segment: Ints  # ...its segment...
    years: Floats  # ...and its length
    segments: Segments  # the data's own, or those of the stretches of a mixture
    mixture: PathMixture | None  # if times of entry are unknown. The chains above are then its stretches.


def build_mesh(design: Design, segments: Segments, halvings: Ints) -> Mesh:
    """The mesh in which each chain's steps are halved the given number of times."""
    mixture = None
    if design.structure.timed and may_hide_restart(design.structure, segments).any():
        idle = {name: design.variables[name].high for name in design.structure.timed}
        rule = partial(gauss_nodes, design, segments, halvings)
        segments, mixture = PathBuilder(design.structure, segments, idle).build(rule)
        halvings = mixture.of_stretches(halvings)
    chain, phases = _narrow(segments.chain), design.structure.phases
    plain = np.zeros(len(chain), dtype=np.int8)
    patterns, tags, (origin, arrival, visitable) = _patterns(
        (segments.origin, segments.first_recorded, segments.opening),
        (segments.arrival, segments.recorded, plain + LATER),
        (segments.visitable(phases), plain + CERTAIN, plain + LATER),
    )
    segment, offsets, spans = _steps(design, segments, halvings[chain])
    last = closes_run(segment) & segments.closes_span[segment]
    located, point, jump = _points(design, segments, segment, offsets, last & segments.jumps[segment])
    # Both halves of a step draw on both of its points.
    points = (
        np.repeat(point.reshape(-1, 2), 2, axis=0) if design.smooth_clocks else np.column_stack([point] * 2)
    )
    seen = np.where(last, arrival[segment], ANY_STATE)
    pieces = Pieces(
        chain[segment], points, spans, segments.may_leave[segment], visitable[segment], jump, seen
    )
    starts = origin[segments.opens_chain]
    codes = pieces.may_leave, pieces.visitable, jump, seen, starts[pieces.chain]
    same_as = first_identical_chain(pieces.chain, [*points.T, *spans.T, *codes])
    layout, place = lay_out_chains(phases, located.predictor(design), patterns, starts, pieces, same_as)
    places, years = design.hidden_probabilities.places(*tags.T), spans[:, 0] + spans[:, 1]
    return Mesh(located, layout, pieces, places, place, point, segment, years, segments, mixture)


def _narrow(positions: Ints) -> Ints:
    """A mesh is mostly positions, and 32 bits halve its memory."""
    return positions.astype(np.int32)


def _steps(design: Design, segments: Segments, halvings: Ints) -> tuple[Ints, Floats, Floats]:
    """Each piece's segment, the years from that segment's start to its own point, and its spans."""
    singular = design.structure.clock_terms.singular
    may_change = (
        segments.visitable(design.structure.phases).sum(axis=1) > 1 if singular else segments.may_leave
    )
    segment, start, length = _cut_at_breaks(design, segments, may_change)
    if not design.smooth_clocks:
        return _narrow(segment), start + length / 2, np.column_stack([length, np.zeros_like(length)])
    longest = _LONGEST_IN_A_SEASON if design.structure.clock_terms.clocks_in(SEASON) else _LONGEST_STEP
    parts = np.maximum(np.ceil(length / longest).astype(np.int64), 1) << halvings[segment]
    if not singular:
        part, offsets, spans = _magnus_steps(start, length, parts)
        return _narrow(segment[part]), offsets, spans
    distance = _from_singularity(design, segments)[segment] + start
    near = np.where(may_change[segment], distance < _CUTS_NEAR_ZERO[0] / 2, distance < 10 * length) & (
        length > 0
    )
    parts[near] = 1 << halvings[segment[near]]
    rules = (
        _magnus_steps(start, length, parts * ~near),
        _graded_steps(start, length, parts * near, distance),
    )
    part, offsets, spans = (np.concatenate(field) for field in zip(*rules, strict=True))
    order = np.argsort(part, kind="stable")
    return _narrow(segment[part[order]]), offsets[order], spans[order]


def _from_singularity(design: Design, segments: Segments) -> Floats:
    """By segment, the lowest reading at its start of any singular clock. A negative one is no singularity."""
    readings = np.array([segments.values[clock] for clock in design.structure.clock_terms.singular])
    return np.asarray(np.where(readings < 0, np.inf, readings).min(axis=0))


def _graded_steps(
    start: Floats, length: Floats, parts: Ints, distance: Floats
) -> tuple[Ints, Floats, Floats]:
    """As `_magnus_steps`, but each piece draws on its own point alone."""
    part, place, weight = composite_rule(parts, _GRADED_NODES)
    years, weight = graded(distance[part], length[part], place, weight)
    return part, start[part] + years, (weight.reshape(-1, 2, 1) * np.eye(2)).reshape(-1, 2)


def _magnus_steps(start: Floats, length: Floats, parts: Ints) -> tuple[Ints, Floats, Floats]:
    """By piece: its stretch between two cuts, the offset of its own point, and its spans."""
    part, position = expand(parts)
    step = length[part] / parts[part]
    offsets = ((start[part] + position * step)[:, None] + step[:, None] * NODES).ravel()
    spans = (step[:, None, None] / 2 * np.array([[NEAR, FAR], [FAR, NEAR]])).reshape(-1, 2)
    return np.repeat(_narrow(part), 2), offsets, spans


def _points(
    design: Design, segments: Segments, segment: Ints, offsets: Floats, jumping: Flags
) -> tuple[Points, Ints, Ints]:
    """All points, and by piece its own and that of its jump."""
    # A jump at a cut belongs to the band that ends there, where the time at risk was spent.
    ends, earlier = segments.length[segment[jumping]], np.full(jumping.sum(), _INSTANT)
    if design.structure.clock_terms.singular:
        earlier = np.minimum(earlier, 1e-6 * (_from_singularity(design, segments)[segment[jumping]] + ends))
    at_jumps = ends - earlier
    located, row = locate(
        design, segments.values, np.append(segment, segment[jumping]), np.append(offsets, at_jumps)
    )
    jump = np.full(len(segment), NO_JUMP, dtype=np.int32)
    jump[jumping] = row[len(segment) :]
    return located, _narrow(row[: len(segment)]), jump


def _cut_at_breaks(design: Design, segments: Segments, may_change: Flags) -> tuple[Ints, Floats, Floats]:
    """Each part's segment, its start in years from the segment's start, and its length."""
    owners, starts = [np.arange(len(segments.length))], [np.zeros(len(segments.length))]
    for clock in design.clocks:
        cuts: dict[float, Flags | bool] = {}  # the segments that each applies to
        if clock in design.structure.clock_terms.singular:
            cuts = {**dict.fromkeys(_CUTS_NEAR_ZERO[:-1], may_change), _CUTS_NEAR_ZERO[-1]: True}
        for value, applies in (cuts | dict.fromkeys(design.breaks(clock), True)).items():
            offset = value - segments.values[clock]
            within = (offset > _INSTANT / 2) & (offset < segments.length - _INSTANT / 2)
            inside = np.flatnonzero(within & applies)
            owners.append(inside)
            starts.append(offset[inside])
    segment, start = np.concatenate(owners), np.concatenate(starts)
    order = np.lexsort((start, segment))
    segment, start = segment[order], start[order]
    return segment, start, np.where(closes_run(segment), segments.length[segment], np.roll(start, -1)) - start


def _patterns(*kinds: tuple[Flags, Ints, Ints]) -> tuple[Floats, Ints, list[Ints]]:
    """The distinct sets of states after one that allows all, the tags of each, and every set's row.

    A set's tags are its recorded state and its kind of row, which give its states their weights.
    """
    sets, recorded, opening = (np.concatenate(part) for part in zip(*kinds, strict=True))
    first, position = distinct_rows([*np.packbits(sets, axis=1).T, recorded, opening])
    patterns = np.vstack([np.ones(sets.shape[1]), sets[first]])
    tags = np.vstack([[CERTAIN, LATER], np.column_stack([recorded[first], opening[first]])])
    return patterns, tags, np.split(_narrow(position + 1), len(kinds))
