"""One step of the forward algorithm, except the exponential: the generator, the jump and the observation.

A jump is a transition at an exact time. `piece` counts within the batch, and `i` within the block.
"""

import math

from msestimate.markov.compiler.jit import helper
from msestimate.markov.compiler.simd import (
    LANES,
    Indices,
    Numbers,
    Rows,
    SimdVector,
    at_least,
    at_most,
    broadcast,
    largest,
    log,
    where,
)
from msestimate.markov.likelihood.simd_layout import NO_JUMP, Blocks, Workspace
from msestimate.markov.likelihood.uniformization_series import STIFF, UNDERFLOW, Edges
from msestimate.markov.uniformization.matrix_exponential import series_length

# Squaring multiplies rounding errors by λ. Past this they could be mistaken for a high likelihood.
MAX_SHIFT = 1e11


@helper
def look_up(patterns: Numbers, codes: Indices, n: int, found: Rows) -> None:
    """Gather each lane's pattern into `found`, by state."""
    for s in range(n):
        for lane in range(LANES):
            found[s, lane] = patterns[codes[lane] * n + s]


@helper
def build_generator(
    edges: Edges, blocks: Blocks, work: Workspace, piece: int, i: int, used: SimdVector
) -> int:
    """Set up B and λ for a piece, the block's ith, and return the length of its series."""
    n, width = edges.n_states, edges.n_transitions
    off_diagonal = work.off_diagonal + i * width
    diagonal = work.diagonal + i * n
    visitable = work.visitable + i * n
    first = work.rates + blocks.point_sets[3 * piece] * width
    second = work.rates + blocks.point_sets[3 * piece + 1] * width
    near, far = blocks.spans[2 * piece] * used, blocks.spans[2 * piece + 1] * used
    shift, visited = broadcast(0.0), 0
    for s in range(n):
        leaving = broadcast(0.0)
        for edge in range(edges.out_bounds[s], edges.out_bounds[s + 1]):
            t = edges.out_of[edge]
            # One Magnus weight is negative. A negative hazard would create probability for the optimiser.
            hazard = at_most(near * first[t] + far * second[t], (near + far) * (first[t] + second[t]))
            hazard = at_least(hazard, 0.0) * visitable[s]
            leaving += hazard
            hazard *= visitable[edges.destination[t]]
            off_diagonal[t] = hazard if edges.between_phases[t] else hazard * blocks.may_leave[piece]
        diagonal[s], shift = leaving, at_least(shift, leaving)
        visited += blocks.visited[piece * n + s]
    for s in range(n):
        diagonal[s] = (shift - diagonal[s]) * visitable[s]
    work.shift[i], work.log_scale[i] = shift, where(shift < MAX_SHIFT, 0.0 - shift, -math.inf)
    # A state that takes several transitions to reach enters the series that many terms late.
    return series_length(largest(where(shift > STIFF, 0.0, shift))) + visited - 1


@helper
def build_generator_adjoint(edges: Edges, blocks: Blocks, work: Workspace, piece: int) -> None:
    """Turn the derivative by a piece's B into its share of that by the rates."""
    width, near, far = edges.n_transitions, blocks.spans[2 * piece], blocks.spans[2 * piece + 1]
    first, second = blocks.point_sets[3 * piece] * width, blocks.point_sets[3 * piece + 1] * width
    for t in range(width):
        by_off_diagonal = work.by_off_diagonal[t]
        if not edges.between_phases[t]:
            by_off_diagonal *= blocks.may_leave[piece]
        by_hazard = by_off_diagonal - work.by_diagonal[edges.origin[t]]
        early, late = work.rates[first + t], work.rates[second + t]
        hazard = near * early + far * late
        by_hazard = where(hazard < 0.0, 0.0, by_hazard)
        capped = hazard > (near + far) * (early + late)
        work.by_rate[first + t] += where(capped, near + far, near) * by_hazard
        work.by_rate[second + t] += where(capped, near + far, far) * by_hazard


@helper
def observe(edges: Edges, blocks: Blocks, work: Workspace, piece: int, i: int) -> SimdVector:
    """Apply the jumps and the observations. Return the log of the next forward vector's scale."""
    n, point_set, jumps = edges.n_states, blocks.point_sets[3 * piece + 2], blocks.jumps[piece]
    propagated = work.propagated + i * n
    observation = work.observation + i * n
    vector = work.vectors + (i + 1) * n
    for s in range(n):
        propagated[s] *= work.visitable[i * n + s]
        vector[s] = propagated[s] * (1.0 - jumps)
    if point_set != NO_JUMP:
        for t in range(edges.n_transitions):
            if not edges.between_phases[t]:
                rate = where(jumps > 0.0, work.rates[point_set * edges.n_transitions + t], 0.0)
                vector[edges.destination[t]] += propagated[edges.origin[t]] * rate
    mass = broadcast(0.0)
    for s in range(n):
        mass += vector[s] * observation[s]
    possible = (mass > UNDERFLOW) & (mass < math.inf)
    inverse = where(possible, 1.0 / mass, 0.0)
    for s in range(n):
        observation[s] *= inverse
        vector[s] *= observation[s]
    return where(possible, log(mass) + work.log_scale[i], -math.inf)


@helper
def observe_adjoint(edges: Edges, blocks: Blocks, work: Workspace, piece: int, i: int) -> None:
    """From `adjoint` to `by_propagated`. It also adds the jumps' part of the gradient by the rates."""
    n, point_set, jumps = edges.n_states, blocks.point_sets[3 * piece + 2], blocks.jumps[piece]
    adjoint, by_propagated = work.adjoint, work.by_propagated
    for s in range(n):
        adjoint[s] *= work.observation[i * n + s]
        by_propagated[s] = adjoint[s] * (1.0 - jumps)
    if point_set != NO_JUMP:
        for t in range(edges.n_transitions):
            if not edges.between_phases[t]:
                at, after = point_set * edges.n_transitions + t, adjoint[edges.destination[t]] * jumps
                work.by_rate[at] += work.propagated[i * n + edges.origin[t]] * after
                by_propagated[edges.origin[t]] += work.rates[at] * after
    for s in range(n):
        by_propagated[s] *= work.visitable[i * n + s]
