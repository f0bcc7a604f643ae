"""The log-likelihood and gradient of intervals that differ only in length, as they do under constant rates.

Such intervals are of one kind. The longest starts from the row v and ends in the column e, and has the B and
λ of `uniformization_series`. An interval x times as long has the probability

    exp(−λx) · Σₖ aₖxᵏ,   where aₖ = v·Bᵏ·e / k!,

so it costs one polynomial. The gradient of the whole kind is that of Σₖ mₖaₖ, where the moment mₖ adds up
weight · xᵏ / polynomial over its intervals. The matrix work is done once, with a kind in each lane.
"""

import math
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.markov.compiler.packed_arguments import numbers_of, split_workspace, unpack_record
from msestimate.markov.compiler.simd import LANES, Numbers, broadcast, fill, largest, log, total, where
from msestimate.markov.likelihood.forward_step import (
    build_generator,
    build_generator_adjoint,
    look_up,
    observe_adjoint,
)
from msestimate.markov.likelihood.log_linear_rates import PackedDesign, fill_rates, fill_rates_adjoint
from msestimate.markov.likelihood.simd_layout import Blocks, Members, Workspace
from msestimate.markov.likelihood.uniformization_series import (
    STIFF,
    UNDERFLOW,
    Edges,
    ShiftedGenerator,
    horner_step,
    horner_step_adjoint,
)
from msestimate.markov.uniformization.matrix_exponential import series_length


@helper
def _polynomial(edges: Edges, matrix: ShiftedGenerator, work: Workspace, terms: int) -> None:
    """Leave each v·Bᵏ/k! in `horner`, and aₖ in `polynomial`. `by_propagated` holds e."""
    n, powers, zeros = edges.n_states, work.horner, work.scratch
    fill(zeros, n, 0.0)
    for s in range(n):
        powers[s] = work.vectors[s]
    for k in range(terms + 1):
        if k:
            horner_step(edges, matrix, powers + (k - 1) * n, 1.0 / k, zeros, powers + k * n)
        coefficient = broadcast(0.0)
        for s in range(n):
            if matrix.visited[s]:
                coefficient += powers[k * n + s] * work.by_propagated[s]
        work.polynomial[k] = coefficient


@helper
def _kind_loglik(
    members: Members, work: Workspace, weight: Numbers, kind: int, terms: int, extra_terms: int
) -> float:
    """The weighted log-likelihood of a kind. Its moments go into its lane."""
    lane, value = kind % LANES, broadcast(0.0)
    shift, sums = work.shift[0, lane], work.moment_sums
    fill(sums, terms + 1, 0.0)
    for row in range(members.bounds[kind], members.bounds[kind + 1]):
        for member in range(LANES):
            place = members.place[row * LANES + member]
            work.scratch[0, member] = weight[place] if place >= 0 else 0.0
        x, probability = members.share[row], broadcast(0.0)
        needed = series_length(shift * members.share[row, 0]) + extra_terms
        for k in range(needed, -1, -1):
            probability = probability * x + work.polynomial[k, lane]
        weights = work.scratch[0]
        used = weights > 0.0
        logs = where(probability > UNDERFLOW, log(probability) - shift * x, -math.inf)
        value += weights * where(used, logs, 0.0)
        term = where(used, weights / probability, 0.0)
        for k in range(needed + 1):
            sums[k] += term
            term *= x
    for k in range(terms + 1):
        work.moments[k, lane] = total(sums[k])
    return total(value)


@helper
def _polynomial_adjoint(edges: Edges, matrix: ShiftedGenerator, work: Workspace, terms: int) -> None:
    """The derivative of Σ mₖaₖ by B, and in `propagated` that by e."""
    n, powers, old, new = edges.n_states, work.horner, work.scratch, work.scratch + edges.n_states
    by_matrix = ShiftedGenerator(work.by_off_diagonal, work.by_diagonal, matrix.visited)
    fill(work.by_off_diagonal, edges.n_transitions, 0.0)
    for rows in (work.by_diagonal, work.adjoint, new):
        fill(rows, n, 0.0)
    for k in range(terms, -1, -1):
        for s in range(n):
            if matrix.visited[s]:
                work.propagated[s] += work.moments[k] * powers[k * n + s] * work.visitable[s]
                old[s] = (new[s] + work.moments[k] * work.by_propagated[s]) * (1.0 / k)
        if k:
            horner_step_adjoint(edges, matrix, powers + (k - 1) * n, old, 1.0, new, work.adjoint, by_matrix)


@kernel
def constant_rate_pass(
    packed_edges: Floats, packed_kinds: Floats, packed_design: Floats, packed_members: Floats,
    offsets: Floats, workspace: Floats, coefficients: Floats, added: Floats, patterns: Floats, weight: Floats,
    gradient: Floats,
) -> float:  # fmt: skip
    """A batch's weighted log-likelihood, with its `gradient`. If it is not finite, use the general kernel."""
    edges, kinds = unpack_record(Edges, packed_edges), unpack_record(Blocks, packed_kinds)
    design, members = unpack_record(PackedDesign, packed_design), unpack_record(Members, packed_members)
    work = split_workspace(Workspace, offsets, workspace)
    n = edges.n_states
    width = edges.n_transitions
    value = 0.0
    fitted, adds = len(coefficients) > 0, len(added) > 0
    first_piece: Any = np.int64(0)  # a literal would compile the helpers again
    fill(work.sums, design.n_parameters, 0.0)
    for block in range(kinds.n_blocks):  # each has one piece
        first = kinds.point_set_bounds[block]
        n_point_sets = kinds.point_set_bounds[block + 1] - first
        for j in range(n_point_sets):
            parts, rates = work.parts + j * design.n_parts, work.rates + j * width
            fill_rates(
                design, first + j, numbers_of(coefficients), fitted, numbers_of(added), adds, parts, rates
            )
        for codes, found in (
            (kinds.start, work.vectors),
            (kinds.visitable, work.visitable),
            (kinds.seen, work.observation),
        ):
            look_up(numbers_of(patterns), codes + block * LANES, n, found)
        terms = build_generator(edges, kinds, work, block, first_piece, broadcast(1.0))
        if not largest(work.shift[0]) <= STIFF:
            return math.nan
        matrix = ShiftedGenerator(work.off_diagonal, work.diagonal, kinds.visited + block * n)
        fill(work.by_rate, n_point_sets * width, 0.0)
        fill(work.propagated, n, 0.0)
        fill(work.adjoint, n, 1.0)
        observe_adjoint(edges, kinds, work, block, first_piece)  # `propagated` is zero, so this only finds e
        _polynomial(edges, matrix, work, terms)
        extra_terms = terms - series_length(largest(work.shift[0]))
        for kind in range(block * LANES, (block + 1) * LANES):
            value += _kind_loglik(members, work, numbers_of(weight), kind, terms, extra_terms)
        _polynomial_adjoint(edges, matrix, work, terms)
        fill(work.adjoint, n, 1.0)
        observe_adjoint(edges, kinds, work, block, first_piece)
        build_generator_adjoint(edges, kinds, work, block)
        for j in range(n_point_sets):
            parts, by_rate = work.parts + j * design.n_parts, work.by_rate + j * width
            fill_rates_adjoint(design, first + j, parts, by_rate, work.sums, numbers_of(gradient))
    for p in range(design.n_parameters):
        numbers_of(gradient)[p] = total(work.sums[p])
        value += 0.0 * numbers_of(gradient)[p]  # moments can overflow where no chain's own gradient does
    return value
