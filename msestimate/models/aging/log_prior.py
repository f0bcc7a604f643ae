"""The log prior density of an aging posterior in each of its draws, for the check of prior sensitivity.

Only the priors that a user chooses count. The distribution of the groups' parameters about their centre is
part of the model, and a prior's bounds stay where they are under any power.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.models.aging.likelihood.coordinates import Axis, Coordinates, ReducedCoordinates
from msestimate.models.aging.likelihood.rate_kernels import OLD


@dataclass(frozen=True)
class AgingLogDensities:
    """The `LogDensities` of an aging posterior. Each prior is normal on the scale of its axis."""

    ensemble: Ensemble
    coordinates: Coordinates
    axes: tuple[Sequence[Axis], Sequence[Axis], Axis]  # free ones, their sds between groups, the dispersion's
    parameters: Floats  # by draw and name. They are not used if there are groups.
    others: Mapping[str, Floats]  # by label and draw: any groups' centres and sds, and any dispersion

    def log_prior(self, data: Any) -> Floats:
        (free, sds, excess), others = self.axes, self.others
        if sds:
            each = [(axis, _on_scale(axis, others[f"centre({axis.name})"])) for axis in free]
            each += [(axis, _on_scale(axis, others[axis.name])) for axis in sds]
        else:
            points = points_of(self.coordinates, self.parameters)
            each = [(axis, points[:, self.coordinates.names.index(axis.name)]) for axis in free]
        if "dispersion" in others:
            each.append((excess, _on_scale(excess, others["dispersion"] - 1)))
        standardised = [(values - axis.normal()[0]) / axis.normal()[1] for axis, values in each]
        return np.asarray(sum(-(z**2) / 2 for z in standardised))

    def log_likelihood(self, data: Any, every: int) -> None:
        """It is not kept, so the check gives only general advice."""


def _on_scale(axis: Axis, values: Floats) -> Floats:
    return np.array([axis.coordinate(value) for value in values])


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
