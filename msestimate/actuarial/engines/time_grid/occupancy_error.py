"""The discretization error of a grid in a life's occupancy times, transition counts and probabilities."""

from functools import partial

import numpy as np

from msestimate.actuarial.engines.time_grid.grid import Mesh
from msestimate.actuarial.engines.time_grid.step_halving import Accuracy, Errors, refine
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.uniformization.occupancy import march

_ACCURACY = Accuracy(
    few_columns=24,
    for_few=(2e-8, 10_000),
    for_many=(5e-7, 1_000),
    warning="The rates change too abruptly to be followed closely: this result may be off by {error:.2%} "
    "or more. Smooth the rates, or set a horizon or a term that ends before they do so.",
)
# Below these sizes an error is judged as absolute, not relative.
_SMALL_TOTAL, _SMALL_PROBABILITY = 1e-6, 1e-2


def refined_for_occupancy(grid: Mesh, start: Floats, stops: Floats) -> Mesh:
    """The grid with enough steps for expected years and transitions, and for the probabilities at `stops`."""
    return refine(grid, partial(_errors, start, stops), _ACCURACY)


def _errors(start: Floats, stops: Floats, grid: Mesh, columns: Ints) -> Errors:
    halved, steps = grid.halved(), len(grid.times) - 1
    rates, fine_rates = grid.rates(columns), halved.rates(columns)
    masses, years = grid.march(rates, start)
    fine_masses, fine_years = halved.march(fine_rates, start)
    asked = np.isin(grid.times[1:], stops)
    asked[-1] |= grid.endless
    # Overflow belongs to a result that is infinite, which is reported where it is read.
    with np.errstate(over="ignore", invalid="ignore"):
        fine = _totals_by_step(grid, fine_rates, fine_years, steps)
        size, ends = np.maximum(fine.sum(axis=0), _SMALL_TOTAL), fine_masses[4::4]
        end_size = np.maximum(ends, _SMALL_PROBABILITY)
        totals = np.abs((_totals_by_step(grid, rates, years, steps) - fine).sum(axis=0)) / size
        at_stops = (np.abs(masses[2::2] - ends) / end_size)[asked].reshape(-1, len(columns))

    def local_errors() -> Floats:
        local_ends, local_years = _single_steps(grid, rates, fine_masses[:-1:4])
        with np.errstate(over="ignore", invalid="ignore"):
            return np.maximum(
                (np.abs(_totals_by_step(grid, rates, local_years, steps) - fine) / size).max(axis=1),
                (np.abs(local_ends - ends) / end_size).max(axis=1),
            )

    return np.vstack([totals, at_stops]).max(axis=0), local_errors


def _single_steps(grid: Mesh, rates: Floats, starts: Floats) -> tuple[Floats, Floats]:
    """March each step from its own entry of `starts`. The steps become columns, so one call does them all."""
    graph, (steps, states, width) = grid.intensities.graph, starts.shape

    def side_by_side(by_piece: Floats) -> Floats:
        full = np.broadcast_to(by_piece, (2 * steps, by_piece.shape[1], width))
        return full.reshape(steps, 2, -1, width).transpose(1, 2, 0, 3).reshape(2, -1, steps * width)

    forces, lengths = side_by_side(grid.forces[:, None, None]), side_by_side(grid.lengths[:, None, None])
    first = starts.transpose(1, 0, 2).reshape(states, -1)
    marched = march(graph.origin, graph.destination, side_by_side(rates), forces, lengths[:, 0], first)
    ends, years = (array.reshape(2, states, steps, width).transpose(2, 0, 1, 3) for array in marched)
    return ends[:, 1], years.reshape(2 * steps, states, width)


def _totals_by_step(grid: Mesh, rates: Floats, years: Floats, steps: int) -> Floats:
    """The years in each state and then the expected number of each transition, by step."""
    both = np.concatenate([years, years[:, grid.intensities.graph.origin] * rates], axis=1)
    return both.reshape(steps, -1, *both.shape[1:]).sum(axis=1)
