"""Shorten the steps of a timeline until halving them all would change no value that was asked for.

The mesh already suits the rates as seen from the start. This adds what a contract needs: amounts that are
functions, the value of a spell on entry, and values from later times and other states.
"""

from itertools import pairwise

import numpy as np

from msestimate.actuarial.engines.moments.thiele import moments
from msestimate.actuarial.engines.time_grid.grid import Mesh, probes_of
from msestimate.actuarial.engines.time_grid.payment_grid import FEW_COLUMNS, Timeline
from msestimate.actuarial.engines.time_grid.step_halving import TOLERABLE, typical
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import warn
from msestimate.markov.uniformization.occupancy import march

_ROUNDS = 20
# The error aimed at and the most steps added for it. Steps are cheap when there are few columns.
_FOR_FEW, _FOR_MANY = (1e-7, 5_000), (2e-6, 1_000)
_SMALL = 1e-3  # a value below this share of the largest is judged by that share


def converged(
    timeline: Timeline, times: Floats, wanted: Flags, *, product: bool, in_claim: Floats | float = 0.0
) -> Timeline:
    """The timeline with enough steps for the values of the `wanted` states at `times`."""
    ensemble = timeline.intensities.ensemble
    probes = probes_of(ensemble, FEW_COLUMNS)
    tolerance, added = _FOR_FEW if ensemble.columns <= FEW_COLUMNS else _FOR_MANY
    most = len(timeline.times) + added
    for _ in range(_ROUNDS):
        halved = timeline.split(np.full(len(timeline.times) - 1, 2))
        coarse, fine = (
            moments(t, probes, times, product=product, in_claim=in_claim) for t in (timeline, halved)
        )
        with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
            sizes = np.where(np.isfinite(fine.asked), np.abs(fine.asked), 0.0)
            sizes = np.maximum(sizes, _SMALL * sizes.max(axis=(0, 2), keepdims=True))
            weights = np.where(sizes > 0, wanted[:, None] / sizes, 0.0)
            errors = _finite(np.abs(coarse.asked - fine.asked) * weights)
            gaps = _finite(coarse.at_steps - fine.at_steps[np.searchsorted(halved.times, timeline.times)])
        error = float(typical(errors.max(axis=(0, 1, 2)), len(ensemble.delegates)))
        if error <= tolerance or len(timeline.times) > most:
            break
        by_step = _by_step(timeline, probes, times, weights, gaps)
        aim = min(tolerance / 10, by_step.max() / 8)
        # If no step stands out, the error lies in the spell under way.
        parts = np.ceil((by_step / aim) ** 0.25) if by_step.sum() > error / 10 else np.full(len(by_step), 2)
        timeline = timeline.split(np.clip(parts, 1, 4))
    if error > TOLERABLE:
        warn(
            f"The rates or the amounts change too abruptly to be followed closely: this result may be off by "
            f"{error:.2%} or more. Smooth them, or give amounts that jump as {{from_age: amount}}."
        )
    return timeline


def _by_step(timeline: Timeline, probes: Ints, times: Floats, weights: Floats, gaps: Floats) -> Floats:
    """The error made within each step: the gap at its start less that at its end, as the start sees them."""
    graph = timeline.intensities.graph
    mesh = Mesh(timeline.intensities, timeline.streams[0].discounting, timeline.times)
    rates, parts = mesh.rates(probes), len(mesh.lengths) // (len(mesh.times) - 1)
    asked = np.minimum(np.searchsorted(timeline.times, times - 1e-10), len(timeline.times) - 1)
    stops, errors = np.union1d(asked, [len(timeline.times) - 1]), np.zeros((len(mesh.times) - 1, len(probes)))
    for layer in range(weights.shape[1]):
        mass, forces = np.zeros(weights.shape[2:]), mesh.forces * (1 + (layer == len(timeline.streams)))
        for begin, end in pairwise(stops):
            mass, span = mass + weights[asked == begin, layer].sum(axis=0), slice(begin * parts, end * parts)
            ends, _ = march(
                graph.origin,
                graph.destination,
                rates[span],
                forces[span, None, None],
                mesh.lengths[span, None],
                mass,
            )
            masses = np.concatenate([mass[None], ends[parts - 1 :: parts]])
            with np.errstate(invalid="ignore", over="ignore"):
                errors[begin:end] += np.abs(
                    np.diff((masses * gaps[begin : end + 1, layer]).sum(axis=1), axis=0)
                )
            mass = masses[-1]
    return typical(errors, len(timeline.intensities.ensemble.delegates))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)
