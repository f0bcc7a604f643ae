"""Refinement of a contract's time grid, by the discretization error in its present values.

The grid already suits the rates as seen from the start. This adds what a contract needs: amounts that are
functions, the value of a claim at its onset, and values from later times and other states.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from msestimate.actuarial.engines.moments.thiele import moments
from msestimate.actuarial.engines.time_grid.grid import Mesh
from msestimate.actuarial.engines.time_grid.payment_grid import FEW_COLUMNS, Timeline
from msestimate.actuarial.engines.time_grid.step_halving import Accuracy, Errors, refine
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.uniformization.occupancy import march

_ACCURACY = Accuracy(
    few_columns=FEW_COLUMNS,
    for_few=(1e-7, 5_000),
    for_many=(2e-6, 1_000),
    warning="The rates or the amounts change too abruptly to be followed closely: this result may be off by "
    "{error:.2%} or more. Smooth them, or give amounts that jump as {{from_age: amount}}.",
)
_SMALL = 1e-3  # a value below this share of the largest is judged by that share


def converged(
    timeline: Timeline, times: Floats, wanted: Flags, *, product: bool, in_claim: Floats | float = 0.0
) -> Timeline:
    """The timeline with enough steps for the values of the `wanted` states at `times`."""
    return refine(timeline, partial(_errors, times, wanted, product, in_claim), _ACCURACY)


def _errors(
    times: Floats, wanted: Flags, product: bool, in_claim: Floats | float, timeline: Timeline, columns: Ints
) -> Errors:
    halved = timeline.split(np.full(len(timeline.times) - 1, 2))
    coarse, fine = (
        moments(t, columns, times, product=product, in_claim=in_claim) for t in (timeline, halved)
    )
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        sizes = np.where(np.isfinite(fine.asked), np.abs(fine.asked), 0.0)
        sizes = np.maximum(sizes, _SMALL * sizes.max(axis=(0, 2), keepdims=True))
        weights = np.where(sizes > 0, wanted[:, None] / sizes, 0.0)
        errors = _finite(np.abs(coarse.asked - fine.asked) * weights)
        gaps = _finite(coarse.at_steps - fine.at_steps[np.searchsorted(halved.times, timeline.times)])
    return errors.max(axis=(0, 1, 2)), partial(_local_errors, timeline, columns, times, weights, gaps)


def _local_errors(timeline: Timeline, columns: Ints, times: Floats, weights: Floats, gaps: Floats) -> Floats:
    """The error made within each step, by step and column.

    `gaps` are the differences in value between the two grids. A step's error is the gap at its start less
    that at its end, each weighted by the discounted probability of the state, seen from the times asked for.
    """
    graph = timeline.intensities.graph
    grid = Mesh(timeline.intensities, timeline.streams[0].discounting, timeline.times)
    rates, parts = grid.rates(columns), len(grid.lengths) // (len(grid.times) - 1)
    asked = np.minimum(np.searchsorted(timeline.times, times - 1e-10), len(timeline.times) - 1)
    stops, errors = (
        np.union1d(asked, [len(timeline.times) - 1]),
        np.zeros((len(grid.times) - 1, len(columns))),
    )
    for layer in range(weights.shape[1]):
        mass, forces = np.zeros(weights.shape[2:]), grid.forces * (1 + (layer == len(timeline.streams)))
        for begin, end in pairwise(stops):
            mass, span = mass + weights[asked == begin, layer].sum(axis=0), slice(begin * parts, end * parts)
            ends, _ = march(
                graph.origin,
                graph.destination,
                rates[span],
                forces[span, None, None],
                grid.lengths[span, None],
                mass,
            )
            masses = np.concatenate([mass[None], ends[parts - 1 :: parts]])
            with np.errstate(invalid="ignore", over="ignore"):
                errors[begin:end] += np.abs(
                    np.diff((masses * gaps[begin : end + 1, layer]).sum(axis=1), axis=0)
                )
            mass = masses[-1]
    return errors


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
