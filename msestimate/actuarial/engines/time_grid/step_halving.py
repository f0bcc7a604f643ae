"""Step halving: shorten the steps of a grid until halving them all would no longer change the result.

The result is computed for a pilot sample of the draws, on the grid and on the grid with every step halved.
The difference estimates the error. While it is too large, the steps that contribute most are halved.

What is compared is up to the caller: occupancy times for a life, and present values for a contract.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, Self, TypeAlias, TypeVar

import numpy as np

from msestimate.actuarial.engines.time_grid.grid import probes_of
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import warn

_WARN_ABOVE = 1e-4
_ROUNDS = 60


class Divisible(Protocol):
    """A grid whose steps can be split."""

    @property
    def intensities(self) -> Intensities: ...

    @property
    def times(self) -> Floats: ...

    def split(self, parts: Floats) -> Self: ...


Grid = TypeVar("Grid", bound=Divisible)
# The relative error by column, and a function that gives the part made in each step, by step and column.
Errors: TypeAlias = tuple[Floats, Callable[[], Floats]]


@dataclass(frozen=True)
class Accuracy:
    """The relative error to aim at, and the most steps to add for it. Steps are cheap for few columns."""

    few_columns: int  # also the size of the pilot sample
    for_few: tuple[float, int]
    for_many: tuple[float, int]
    warning: str  # for a grid that falls far short, with a field `error`


def refine(grid: Grid, errors_of: Callable[[Grid, Ints], Errors], accuracy: Accuracy) -> Grid:
    """The grid with enough steps. `errors_of` compares a grid with its halved version in some columns."""
    ensemble = grid.intensities.ensemble
    pilot, always = probes_of(ensemble, accuracy.few_columns), len(ensemble.delegates)
    tolerance, added = accuracy.for_few if ensemble.columns <= accuracy.few_columns else accuracy.for_many
    tolerance, most = max(tolerance, grid.intensities.tolerance), len(grid.times) + added
    for _ in range(_ROUNDS):
        by_column, by_step = errors_of(grid, pilot)
        error = float(typical(by_column, always))
        if error <= tolerance or len(grid.times) > most:
            break
        grid = grid.split(1.0 + _steps_to_halve(typical(by_step(), always), error))
    if error > max(_WARN_ABOVE, tolerance):
        warn(accuracy.warning.format(error=error))
    return grid


def _steps_to_halve(by_step: Floats, error: float) -> Flags:
    """Those whose local error is within a factor of 20 of the largest."""
    if by_step.sum() <= error / 10:
        # No step accounts for the error, as when it is made within a claim that is already under way.
        return np.ones(len(by_step), dtype=bool)
    return np.asarray(by_step >= by_step.max() / 20)


def typical(errors: Floats, always: int = 0) -> Floats:
    """The 90th percentile along the last axis, so that an outlying draw does not set the step for all.

    It is never less than the first entry, which is the MLE if there is one, or the last `always` entries.
    """
    errors = np.where(np.isfinite(errors), errors, 0.0)
    required = errors[..., np.arange(-always, 1)].max(axis=-1)
    return np.maximum(required, np.quantile(errors, 0.9, axis=-1, method="higher"))
