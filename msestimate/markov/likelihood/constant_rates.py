"""The log-likelihood and gradient of intervals that differ only in length, as they do under constant rates.

Let B and λ belong to the longest interval of a kind, which starts from v and whose end is the column e. An
interval x times as long has the chance

    exp(−λx) · Σₖ aₖxᵏ,   where aₖ = v·Bᵏ·e / k!,

so it costs one polynomial. The gradient of the whole kind is that of Σₖ mₖaₖ, where the moment mₖ adds up
weight · xᵏ / polynomial over its intervals. The matrix work is done once, with a kind in each lane.
"""

import math
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.markov.compiler.packed_arguments import numbers_of, share_out, unbundle
from msestimate.markov.compiler.simd import LANES, Numbers, fill, largest, log, spread, total, where
from msestimate.markov.likelihood.block_layout import Blocks, Members, Room
from msestimate.markov.likelihood.forward_step import load, look_up, reverse_observe, unload
from msestimate.markov.likelihood.log_linear_rates import Sites, fill_rates, pull_back
from msestimate.markov.likelihood.uniformization_series import (
    STEEP,
    UNDERFLOW,
    Edges,
    Shifted,
    step,
    step_back,
)
from msestimate.markov.uniformization.matrix_exponential import series_length


@helper
def _expand(edges: Edges, matrix: Shifted, room: Room, terms: int) -> None:
    """Leave each v·Bᵏ/k! in `horner`, and aₖ in `polynomial`. `pulled` holds e."""
    n, powers, zeros = edges.n_states, room.horner, room.spare
    fill(zeros, n, 0.0)
    for s in range(n):
        powers[s] = room.vectors[s]
    for k in range(terms + 1):
        if k:
            step(edges, matrix, powers + (k - 1) * n, 1.0 / k, zeros, powers + k * n)
        coefficient = spread(0.0)
        for s in range(n):
            if matrix.visited[s]:
                coefficient += powers[k * n + s] * room.pulled[s]
        room.polynomial[k] = coefficient


@helper
def _add_up(members: Members, room: Room, weight: Numbers, kind: int, terms: int, late: int) -> float:
    """The weighted log-likelihood of a kind. Its moments go into its lane."""
    lane, value = kind % LANES, spread(0.0)
    shift, sums = room.shift[0, lane], room.moment_sums
    fill(sums, terms + 1, 0.0)
    for row in range(members.bounds[kind], members.bounds[kind + 1]):
        for member in range(LANES):
            place = members.place[row * LANES + member]
            room.spare[0, member] = weight[place] if place >= 0 else 0.0
        x, chance = members.share[row], spread(0.0)
        needed = series_length(shift * members.share[row, 0]) + late
        for k in range(needed, -1, -1):
            chance = chance * x + room.polynomial[k, lane]
        weights = room.spare[0]
        used = weights > 0.0
        value += weights * where(used, where(chance > UNDERFLOW, log(chance) - shift * x, -math.inf), 0.0)
        term = where(used, weights / chance, 0.0)
        for k in range(needed + 1):
            sums[k] += term
            term *= x
    for k in range(terms + 1):
        room.moments[k, lane] = total(sums[k])
    return total(value)


@helper
def _contract(edges: Edges, matrix: Shifted, room: Room, terms: int) -> None:
    """The derivative of Σ mₖaₖ by B, and in `arrived` that by e."""
    n, powers, old, new = edges.n_states, room.horner, room.spare, room.spare + edges.n_states
    by_matrix = Shifted(room.by_flow, room.by_diagonal, matrix.visited)
    fill(room.by_flow, edges.n_transitions, 0.0)
    for rows in (room.by_diagonal, room.adjoint, new):
        fill(rows, n, 0.0)
    for k in range(terms, -1, -1):
        for s in range(n):
            if matrix.visited[s]:
                room.arrived[s] += room.moments[k] * powers[k * n + s] * room.passed[s]
                old[s] = (new[s] + room.moments[k] * room.pulled[s]) * (1.0 / k)
        if k:
            step_back(edges, matrix, powers + (k - 1) * n, old, 1.0, new, room.adjoint, by_matrix)


@kernel
def pooled_pass(
    bundled_edges: Floats, bundled_kinds: Floats, bundled_sites: Floats, bundled_members: Floats,
    table: Floats, memory: Floats, coefficients: Floats, added: Floats, patterns: Floats, weight: Floats,
    gradient: Floats,
) -> float:  # fmt: skip
    """A batch's weighted log-likelihood, with its `gradient`. It is not finite if this way cannot serve."""
    edges, kinds = unbundle(Edges, bundled_edges), unbundle(Blocks, bundled_kinds)
    sites, members = unbundle(Sites, bundled_sites), unbundle(Members, bundled_members)
    room, n, width, value = share_out(Room, table, memory), edges.n_states, edges.n_transitions, 0.0
    fitted, adds = len(coefficients) > 0, len(added) > 0
    only: Any = np.int64(0)  # a literal would compile the helpers again
    fill(room.sums, sites.n_parameters, 0.0)
    for block in range(kinds.n_blocks):  # each has one slot
        first = kinds.site_bounds[block]
        n_sites = kinds.site_bounds[block + 1] - first
        for j in range(n_sites):
            parts, rates = room.parts + j * sites.n_parts, room.rates + j * width
            fill_rates(
                sites, first + j, numbers_of(coefficients), fitted, numbers_of(added), adds, parts, rates
            )
        for codes, found in (
            (kinds.start, room.vectors),
            (kinds.passed, room.passed),
            (kinds.seen, room.kept),
        ):
            look_up(numbers_of(patterns), codes + block * LANES, n, found)
        terms = load(edges, kinds, room, block, only, spread(1.0))
        if not largest(room.shift[0]) <= STEEP:
            return math.nan
        matrix = Shifted(room.flow, room.diagonal, kinds.visited + block * n)
        fill(room.by_rate, n_sites * width, 0.0)
        fill(room.arrived, n, 0.0)
        fill(room.adjoint, n, 1.0)
        reverse_observe(edges, kinds, room, block, only)  # nothing has arrived, so this only finds e
        _expand(edges, matrix, room, terms)
        late = terms - series_length(largest(room.shift[0]))
        for kind in range(block * LANES, (block + 1) * LANES):
            value += _add_up(members, room, numbers_of(weight), kind, terms, late)
        _contract(edges, matrix, room, terms)
        fill(room.adjoint, n, 1.0)
        reverse_observe(edges, kinds, room, block, only)
        unload(edges, kinds, room, block)
        for j in range(n_sites):
            parts, by_rate = room.parts + j * sites.n_parts, room.by_rate + j * width
            pull_back(sites, first + j, parts, by_rate, room.sums, numbers_of(gradient))
    for p in range(sites.n_parameters):
        numbers_of(gradient)[p] = total(room.sums[p])
        value += 0.0 * numbers_of(gradient)[p]  # moments can overflow where no chain's own gradient does
    return value
