"""The quadrature rule for a time of entry between two visits.

The integrand jumps or bends wherever a rate does, either at the time of entry or at a later observation. The
window is cut there, and each part gets Gauss's rule, graded towards an end at which a duration is near zero.
"""

import numpy as np

from msestimate.core.arrays import Floats, Ints, closes_run, soonest
from msestimate.inference.diagnostics.replication.piecewise_rates import split
from msestimate.models.formula.clock_terms import SEASON
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.entry_times.paths import Windows
from msestimate.models.multistate.likelihood.graded_quadrature import composite_rule, graded
from msestimate.models.multistate.likelihood.observed_intervals import Segments

_NODES = 5
_LONGEST_PART, _LONGEST_IN_A_SEASON = 4.0, 0.5  # years, before any refinement


def gauss_nodes(
    design: Design, segments: Segments, refinements: Ints, windows: Windows
) -> tuple[Ints, Floats, Floats, Floats]:
    """A `Rule`, once the first three arguments are given. `refinements` are by chain."""
    terms = design.structure.clock_terms
    window, start, end = _parts(design, segments, windows)
    ahead, behind = _from_singularities(design, segments, windows)
    # A part with a singularity near its start is halved, so that each half is graded towards one end.
    halved = ahead[window] + start < end - start
    middle = np.where(halved, (start + end) / 2, start)
    forwards = np.append(np.ones(halved.sum(), dtype=bool), np.zeros(len(window), dtype=bool))
    window = np.append(window[halved], window)
    start, end = np.append(start[halved], middle), np.append(middle[halved], end)

    length, rest = end - start, np.maximum(windows.length[window] - end, 0.0)
    distance = np.where(forwards, ahead[window] + start, behind[window] + rest)
    near, longest = distance < length, _LONGEST_IN_A_SEASON if terms.clocks_in(SEASON) else _LONGEST_PART
    parts = (np.ceil(length / longest).astype(np.int64) + 2 * near) * (1 + refinements[windows.chain[window]])
    part, place, weight = composite_rule(parts, _NODES)
    years, share = place * length[part], weight * length[part]
    steep, own = near[part], part[near[part]]
    years[steep], share[steep] = graded(distance[own], length[own], place[steep], weight[steep])
    # `years` count from the end that the part is graded towards, and can be too small to subtract.
    other = length[part] - years
    before = start[part] + np.where(forwards[part], years, other)
    return window[part], before, rest[part] + np.where(forwards[part], other, years), share


def _parts(design: Design, segments: Segments, windows: Windows) -> tuple[Ints, Floats, Floats]:
    """Each part's window, and its start and end in years from the start of that window."""
    segment, timed = windows.segment, design.structure.timed
    skipped = segments.length[segment] - windows.length
    readings = {
        clock: segments.values[clock][segment] + skipped for clock in design.clocks
    } | windows.durations
    cuts = [(readings[clock], np.array(design.breaks(clock))) for clock in design.clocks]
    # A stay that begins a cut before the end of a later segment reaches that cut just there.
    earlier = -np.unique([cut for clock in timed for cut in design.breaks(clock)])[::-1]
    ends, last = np.cumsum(segments.length), soonest(closes_run(segments.chain))[segment]
    for step in range((last - segment).max(initial=-1) + 1 if len(earlier) else 0):
        years = windows.length + ends[np.minimum(segment + step, last)] - ends[segment]
        cuts.append((np.where(segment + step <= last, -years, 0.0), earlier))
    window, start, end = split(windows.length, cuts)
    kept = end - start > 1e-9 * windows.length[window]
    return window[kept], start[kept], end[kept]


def _from_singularities(design: Design, segments: Segments, windows: Windows) -> tuple[Floats, Floats]:
    """By window, the years from a singularity to its start, and from its end to the next one."""
    singular, segment = design.structure.clock_terms.singular, windows.segment
    ahead, behind = np.full((2, len(segment)), np.inf)
    skipped = segments.length[segment] - windows.length
    for clock in singular:
        reading = windows.durations.get(clock, segments.values[clock][segment] + skipped)
        ahead = np.minimum(ahead, np.where(reading < 0, np.inf, reading))
    if singular & design.structure.timed.keys():
        # What follows an entry is singular in the years to the next record of another state, or to the end.
        changes = segments.closes_span & (segments.jumps | (segments.origin != segments.arrival).any(axis=1))
        ends = np.cumsum(segments.length)
        behind = (ends[soonest(changes | closes_run(segments.chain))] - ends)[segment]
    return ahead, behind
