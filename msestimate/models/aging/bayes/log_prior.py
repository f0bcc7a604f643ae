"""The log prior density of an aging posterior in each of its draws, for the check of prior sensitivity.

Only the priors that a user chooses count. The distribution of the groups' parameters about their centre is
part of the model, and a prior's bounds stay where they are under any power.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.models.aging.likelihood.coordinates import Coordinates, ReducedCoordinates
from msestimate.models.aging.likelihood.rate_kernels import OLD
from msestimate.models.aging.priors import Prior


@dataclass(frozen=True)
class AgingLogDensities:
    """The `LogDensities` of an aging posterior."""

    ensemble: Ensemble
    priors: Mapping[str, Prior]
    quantities: Mapping[str, Floats]  # by the name of a prior, and by draw

    def log_prior(self, data: Any) -> Floats:
        return np.asarray(sum(self.priors[name].log_density(own) for name, own in self.quantities.items()))

    def log_likelihood(self, data: Any, every: int) -> None:
        """It is not kept, so the check gives only general advice."""


def points_of(coordinates: Coordinates, parameters: Floats) -> Floats:
    """The inverse of `Coordinates.parameters`, for parameters by row. A rate held at zero gives −∞."""
    if isinstance(coordinates, ReducedCoordinates):
        lifespan, first, last, shape = np.split(parameters, 4, axis=1)
        # The other two axes shift and stretch the line of log rates that they give when both are zero.
        span = np.log(last / first)
        plain = coordinates.parameters(np.hstack([np.log(lifespan), 0 * span, 0 * span, shape * span]))
        stretch = span / np.log(plain[:, 2:3] / plain[:, 1:2])
        level = np.log(first) - stretch * np.log(plain[:, 1:2])
        return np.hstack([np.log(lifespan), level, np.log(stretch), shape * span])
    k, n = coordinates.law.developmental, coordinates.law.states
    onward, death, later, window = np.split(parameters, [k, 2 * k, -2], axis=1)
    pace, background, extra, scale, exponent = np.split(later, 5, axis=1)
    hazards = np.log1p(death / onward)
    left = hazards[:, ::-1].cumsum(axis=1)[:, ::-1]  # in each developmental state and the later ones
    early = np.diff(1 / (onward + death), prepend=0), left[:, :1], hazards[:, :-1] / left[:, 1:]
    positive = *early, n / pace, background, extra, scale * (OLD * pace) ** exponent, exponent
    with np.errstate(divide="ignore"):
        return np.hstack([np.log(np.hstack(positive)), window])
