"""What a bootstrap and a profile likelihood need of a maximum-likelihood fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.intervals.bootstrap_record import Resamples
from msestimate.inference.intervals.likelihood_surface import LikelihoodSurface


@dataclass(frozen=True)
class Refit:
    """The estimate from one resample."""

    point: Floats
    fell: tuple[str, ...] = ()  # the coefficients that ran to minus infinity...
    rose: tuple[str, ...] = ()  # ...to plus infinity...
    undetermined: tuple[str, ...] = ()  # ...or could be anything


Refitter: TypeAlias = Callable[[Any, np.random.Generator], Refit | None]  # None if it has not converged


@runtime_checkable
class Refittable(Protocol):
    def _refitter(self, data: Any) -> Refitter:
        """A way to fit resamples of the fit's own data. It is sent to other processes."""

    def _with_refits(self, refitter: Any, points: Floats, resamples: Resamples, warnings: list[str]) -> Any:
        """The fit with the points of these refits for its draws."""


@runtime_checkable
class Profilable(Protocol):
    """Its `summary` has a row for each coefficient, in order, with the `status` "ok" if it is identified.

    To profile a result, it also needs `_with_draws(coefficients)`: itself, with those rows for its draws.
    """

    def _surface(self, data: Any) -> LikelihoodSurface:
        """The log-likelihood of the fit's own data."""
