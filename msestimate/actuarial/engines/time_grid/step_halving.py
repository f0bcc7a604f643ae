"""Shorten the steps of a mesh until halving them all would change nothing that matters.

A few draws stand for the rest. Their years in each state, their moves, and their probabilities at the
times asked for are computed on the mesh and on the mesh halved. While the two differ, the steps that
contribute most to the difference are split.
"""

from dataclasses import replace

import numpy as np

from msestimate.actuarial.engines.time_grid.grid import Mesh, probes_of
from msestimate.core.arrays import Floats
from msestimate.core.errors import warn
from msestimate.markov.uniformization.magnus import subdivide
from msestimate.markov.uniformization.occupancy import march

TOLERABLE = 1e-4
_PROBES = 24
_ROUNDS = 60
# The error aimed at and the most steps added for it. Steps are cheap when there are few columns.
_FEW_COLUMNS, _MANY_COLUMNS = (2e-8, 10_000), (5e-7, 1_000)
# Below these sizes an error is judged as absolute, not relative.
_SMALL_TOTAL, _SMALL_PROBABILITY = 1e-6, 1e-2


def refined(mesh: Mesh, start: Floats, stops: Floats) -> Mesh:
    """The mesh with enough steps for its totals, and for the probabilities at `stops`."""
    columns = mesh.intensities.ensemble.columns
    probes = probes_of(mesh.intensities.ensemble, _PROBES)
    tolerance, added = _FEW_COLUMNS if columns <= _PROBES else _MANY_COLUMNS
    most = len(mesh.times) + added
    for _ in range(_ROUNDS):
        error, by_step = _errors(mesh, start, stops, probes)
        if error <= tolerance or len(mesh.times) > most:
            break
        mesh = replace(mesh, times=np.unique(subdivide(mesh.times, 1 + (by_step >= by_step.max() / 20))))
    if error > TOLERABLE:
        warn(
            f"The rates change too abruptly to be followed closely: this result may be off by {error:.2%} "
            "or more. Smooth the rates, or set a horizon or a term that ends before they do so."
        )
    return mesh


def _errors(mesh: Mesh, start: Floats, stops: Floats, probes: Floats) -> tuple[float, Floats]:
    """The relative error of the whole mesh, and the error made within each step."""
    halved, steps = mesh.halved(), len(mesh.times) - 1
    rates, fine_rates = mesh.rates(probes), halved.rates(probes)
    masses, years = mesh.march(rates, start)
    fine_masses, fine_years = halved.march(fine_rates, start)
    local_ends, local_years = _restarted(mesh, rates, fine_masses[:-1:4])
    asked = np.isin(mesh.times[1:], stops)
    asked[-1] |= mesh.endless
    # Overflow belongs to a result that is infinite, which is reported where it is read.
    with np.errstate(over="ignore", invalid="ignore"):
        fine = _accrued(mesh, fine_rates, fine_years, steps)
        size, ends = np.maximum(fine.sum(axis=0), _SMALL_TOTAL), fine_masses[4::4]
        end_size = np.maximum(ends, _SMALL_PROBABILITY)
        totals = np.abs((_accrued(mesh, rates, years, steps) - fine).sum(axis=0)) / size
        at_stops = (np.abs(masses[2::2] - ends) / end_size)[asked].reshape(-1, len(probes))
        local = np.maximum(
            (np.abs(_accrued(mesh, rates, local_years, steps) - fine) / size).max(axis=1),
            (np.abs(local_ends - ends) / end_size).max(axis=1),
        )
    delegates = len(mesh.intensities.ensemble.delegates)
    return float(typical(np.vstack([totals, at_stops]).max(axis=0), delegates)), typical(local, delegates)


def _restarted(mesh: Mesh, rates: Floats, starts: Floats) -> tuple[Floats, Floats]:
    """March each step from a start of its own, by giving each step columns of its own."""
    graph, (steps, states, width) = mesh.intensities.graph, starts.shape

    def side_by_side(by_piece: Floats) -> Floats:
        full = np.broadcast_to(by_piece, (2 * steps, by_piece.shape[1], width))
        return full.reshape(steps, 2, -1, width).transpose(1, 2, 0, 3).reshape(2, -1, steps * width)

    forces, lengths = side_by_side(mesh.forces[:, None, None]), side_by_side(mesh.lengths[:, None, None])
    first = starts.transpose(1, 0, 2).reshape(states, -1)
    marched = march(graph.origin, graph.destination, side_by_side(rates), forces, lengths[:, 0], first)
    ends, years = (array.reshape(2, states, steps, width).transpose(2, 0, 1, 3) for array in marched)
    return ends[:, 1], years.reshape(2 * steps, states, width)


def _accrued(mesh: Mesh, rates: Floats, years: Floats, steps: int) -> Floats:
    """Years in each state and then moves of each kind, by step."""
    both = np.concatenate([years, years[:, mesh.intensities.graph.origin] * rates], axis=1)
    return both.reshape(steps, -1, *both.shape[1:]).sum(axis=1)


def typical(errors: Floats, delegates: int = 0) -> Floats:
    """The worst along the last axis, save a stray draw or two. The first and the last `delegates` count."""
    errors = np.where(np.isfinite(errors), errors, 0.0)
    always = errors[..., np.arange(-delegates, 1)].max(axis=-1)
    return np.maximum(always, np.quantile(errors, 0.9, axis=-1, method="higher"))
