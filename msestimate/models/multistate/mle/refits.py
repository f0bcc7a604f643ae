"""Refitting a multi-state model to a resample, from the estimate and under the design of the fit.

What the fit itself left open is held where it was, since its resamples would leave it open too. A rate that
was zero keeps its one-sided bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.fitting_record import Record
from msestimate.inference.intervals.protocols import Refit
from msestimate.inference.mle.optimiser import Maximum, Objective, newton, polish
from msestimate.inference.parameter_table import OK
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.phase_order import Ordering
from msestimate.models.multistate.dispersion import with_dispersion
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle.asymptotic_normal import AsymptoticNormal
from msestimate.models.multistate.mle.flat_directions import examine
from msestimate.models.multistate.mle.objective import (
    AS_GOOD,
    likelihood_at,
    orderings_of,
    standardised,
    with_phases_in_order,
)
from msestimate.models.multistate.prediction.identifiability import Flatness, statuses
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.observations.data_type import Data

_SETTLED = 1e-10
_ALONG = 0.3  # the cosine between a coefficient and the flat directions


@dataclass(frozen=True)
class Refits:
    design: Design
    record: Record
    frame: Prior  # from the MLE, along the axes that the fit's data determine
    information: Floats  # along each of them
    identified: tuple[str, ...]  # the coefficients whose status is "ok"
    orderings: Sequence[Ordering]
    pulls: dict[int, Floats]  # see `flat_directions.examine`

    @classmethod
    def of(cls, design: Design, record: Record, asymptotic: AsymptoticNormal, data: Data) -> "Refits":
        likelihood, surface = likelihood_at(design, record, asymptotic.mle, data)
        maximum, prior = surface.maximum, Prior(surface.centre, surface.scale)
        frame = Prior(asymptotic.mle, prior.scale @ maximum.directions[:, ~maximum.flat])
        each = zip(design.labels, statuses(design, asymptotic.flatness), strict=True)
        identified = tuple(label for label, status in each if status == OK)
        ordered = orderings_of(likelihood)
        pulls = examine(likelihood, prior, maximum)[1] if asymptotic.flatness else {}
        return cls(design, record, frame, maximum.information[~maximum.flat], identified, ordered, pulls)

    def __call__(self, data: Data, rng: np.random.Generator) -> Refit | None:
        if not len(self.information):
            return Refit(self.frame.centre)
        likelihood = with_dispersion(Likelihood.under(self.design, data), self.record)
        objective, maximum = self._maximised(likelihood)
        if not maximum.converged:
            return None
        if not maximum.flat.any():
            return Refit(self.frame.coefficients(maximum.point))
        # Along a flat direction the search stays where it set out, which would pass for agreement.
        flat = maximum.directions[:, maximum.flat]
        normal = rng.standard_normal(len(self.information)) / np.sqrt(self.information)
        moved = newton(objective, maximum.point + flat @ (normal @ flat))
        point = moved.point if moved.value > maximum.value - AS_GOOD else maximum.point
        return Refit(self.frame.coefficients(point), *self._left_open(maximum))

    def _maximised(self, likelihood: Likelihood) -> tuple[Objective, Maximum]:
        """The maximum, on steps that are short enough there."""
        n = len(self.information)
        objective = standardised(likelihood, self.frame)
        point = polish(objective, np.zeros(n), self.information, np.eye(n), _SETTLED)[0]
        finer = likelihood.refined(self.frame.coefficients(point))[0]
        if finer is not likelihood:
            objective = standardised(finer, self.frame)
            point = polish(objective, point, self.information, np.eye(n), _SETTLED)[0]
        return objective, with_phases_in_order(
            objective, self.frame, self.orderings, newton(objective, point)
        )

    def _left_open(self, maximum: Maximum) -> list[Any]:
        """The coefficients that fell without end, those that rose, and those that could be anything."""
        flat, none = maximum.directions[:, maximum.flat], np.zeros(0)
        directions = self.frame.scale @ flat
        found = Flatness(self.frame.scale, directions, directions @ (maximum.point @ flat), none, none)
        # A curved ridge involves many coefficients, so each must itself have gone far, or lie along it.
        scale, labels = self.frame.scale, np.array(self.design.labels)
        moved, unit = scale @ maximum.point, np.linalg.norm(scale, axis=1)
        far = np.minimum(3 * np.sqrt(scale**2 @ (1 / self.information)), 2 * unit)
        ran = found.unbounded & (moved * np.sign(found.drift) > far)
        loose = ~ran & (np.linalg.norm(directions, axis=1) > _ALONG * unit)
        kinds = (ran & (moved < 0), ran & (moved > 0), loose)
        return [tuple(labels[kind & np.isin(labels, self.identified)].tolist()) for kind in kinds]
