"""What a slot does before and after its series: from rates to B, the jump and the observation, and back.

`slot` counts within the batch, and `i` within the block.
"""

import math

from msestimate.markov.compiler.jit import helper
from msestimate.markov.compiler.simd import (
    LANES,
    Indices,
    Lanes,
    Numbers,
    Rows,
    at_least,
    at_most,
    largest,
    log,
    spread,
    where,
)
from msestimate.markov.likelihood.block_layout import NO_JUMP, Blocks, Room
from msestimate.markov.likelihood.uniformization_series import STEEP, UNDERFLOW, Edges
from msestimate.markov.uniformization.matrix_exponential import series_length

# Squaring multiplies rounding errors by λ. Past this they could pass for a high likelihood.
HOPELESS = 1e11


@helper
def look_up(patterns: Numbers, codes: Indices, n: int, found: Rows) -> None:
    for s in range(n):
        for lane in range(LANES):
            found[s, lane] = patterns[codes[lane] * n + s]


@helper
def load(edges: Edges, blocks: Blocks, room: Room, slot: int, i: int, used: Lanes) -> int:
    """Set up B and λ for a slot, the block's ith, and return the length of its series."""
    n, width = edges.n_states, edges.n_transitions
    flow, diagonal, passed = room.flow + i * width, room.diagonal + i * n, room.passed + i * n
    first, second = (
        room.rates + blocks.sites[3 * slot] * width,
        room.rates + blocks.sites[3 * slot + 1] * width,
    )
    near, far = blocks.spans[2 * slot] * used, blocks.spans[2 * slot + 1] * used
    shift, visited = spread(0.0), 0
    for s in range(n):
        leaving = spread(0.0)
        for edge in range(edges.out_bounds[s], edges.out_bounds[s + 1]):
            t = edges.out_of[edge]
            # As in `half_steps`. A negative hazard would create probability, and draw the optimiser.
            hazard = at_most(near * first[t] + far * second[t], (near + far) * (first[t] + second[t]))
            hazard = at_least(hazard, 0.0) * passed[s]
            leaving += hazard
            hazard *= passed[edges.destination[t]]
            flow[t] = hazard if edges.inner[t] else hazard * blocks.moves[slot]
        diagonal[s], shift = leaving, at_least(shift, leaving)
        visited += blocks.visited[slot * n + s]
    for s in range(n):
        diagonal[s] = (shift - diagonal[s]) * passed[s]
    room.shift[i], room.log_scale[i] = shift, where(shift < HOPELESS, 0.0 - shift, -math.inf)
    # A state that takes several jumps to reach enters the series that many terms late.
    return series_length(largest(where(shift > STEEP, 0.0, shift))) + visited - 1


@helper
def unload(edges: Edges, blocks: Blocks, room: Room, slot: int) -> None:
    """Turn the derivative by a slot's B into its share of that by the rates."""
    width, near, far = edges.n_transitions, blocks.spans[2 * slot], blocks.spans[2 * slot + 1]
    first, second = blocks.sites[3 * slot] * width, blocks.sites[3 * slot + 1] * width
    for t in range(width):
        by_flow = room.by_flow[t] if edges.inner[t] else room.by_flow[t] * blocks.moves[slot]
        by_hazard = by_flow - room.by_diagonal[edges.origin[t]]
        early, late = room.rates[first + t], room.rates[second + t]
        hazard = near * early + far * late
        by_hazard = where(hazard < 0.0, 0.0, by_hazard)
        lowered = hazard > (near + far) * (early + late)
        room.by_rate[first + t] += where(lowered, near + far, near) * by_hazard
        room.by_rate[second + t] += where(lowered, near + far, far) * by_hazard


@helper
def observe(edges: Edges, blocks: Blocks, room: Room, slot: int, i: int) -> Lanes:
    """Apply the jumps and the observations, which `kept` holds. Return the log of the next vector's scale."""
    n, site, jumps = edges.n_states, blocks.sites[3 * slot + 2], blocks.jumps[slot]
    arrived, kept, vector = room.arrived + i * n, room.kept + i * n, room.vectors + (i + 1) * n
    for s in range(n):
        arrived[s] *= room.passed[i * n + s]
        vector[s] = arrived[s] * (1.0 - jumps)
    if site != NO_JUMP:
        for t in range(edges.n_transitions):
            if not edges.inner[t]:
                rate = where(jumps > 0.0, room.rates[site * edges.n_transitions + t], 0.0)
                vector[edges.destination[t]] += arrived[edges.origin[t]] * rate
    mass = spread(0.0)
    for s in range(n):
        mass += vector[s] * kept[s]
    possible = (mass > UNDERFLOW) & (mass < math.inf)
    inverse = where(possible, 1.0 / mass, 0.0)
    for s in range(n):
        kept[s] *= inverse
        vector[s] *= kept[s]
    return where(possible, log(mass) + room.log_scale[i], -math.inf)


@helper
def reverse_observe(edges: Edges, blocks: Blocks, room: Room, slot: int, i: int) -> None:
    """Pull `adjoint` back through `observe` into `pulled`, and add the jumps' part of the gradient."""
    n, site, jumps = edges.n_states, blocks.sites[3 * slot + 2], blocks.jumps[slot]
    adjoint, pulled = room.adjoint, room.pulled
    for s in range(n):
        adjoint[s] *= room.kept[i * n + s]
        pulled[s] = adjoint[s] * (1.0 - jumps)
    if site != NO_JUMP:
        for t in range(edges.n_transitions):
            if not edges.inner[t]:
                at, after = site * edges.n_transitions + t, adjoint[edges.destination[t]] * jumps
                room.by_rate[at] += room.arrived[i * n + edges.origin[t]] * after
                pulled[edges.origin[t]] += room.rates[at] * after
    for s in range(n):
        pulled[s] *= room.passed[i * n + s]
