"""Refitting a multi-state model to a resample, from the optimum and under the design of the fit.

What the fit itself left open is held where it was, since its resamples would leave it open too. A rate that
was zero keeps its one-sided bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.intervals.protocols import Refit
from msestimate.inference.mle.optimiser import Maximum, Objective, newton, polish
from msestimate.inference.record import Record
from msestimate.inference.summary import OK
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
from msestimate.observations.sources import Data

_SETTLED = 1e-10
_ALONG = 0.3  # the cosine between a coefficient and the flat directions


@dataclass(frozen=True)
class Refits:
    design: Design
    record: Record
    frame: Prior  # from the optimum, along the axes that the fit's data determine
    information: Floats  # along each of them
    firm: tuple[str, ...]  # the coefficients whose status is "ok"
    orderings: Sequence[Ordering]
    pulls: dict[int, Floats]  # see `flatness.examine`

    @classmethod
    def of(cls, design: Design, record: Record, law: AsymptoticNormal, data: Data) -> "Refits":
        likelihood, surface = likelihood_at(design, record, law.optimum, data)
        summit, prior = surface.maximum, Prior(surface.centre, surface.scale)
        frame = Prior(law.optimum, prior.scale @ summit.directions[:, ~summit.flat])
        each = zip(design.labels, statuses(design, law.flatness), strict=True)
        firm = tuple(label for label, status in each if status == OK)
        ordered = orderings_of(likelihood)
        pulls = examine(likelihood, prior, summit)[1] if law.flatness else {}
        return cls(design, record, frame, summit.information[~summit.flat], firm, ordered, pulls)

    def __call__(self, data: Data, rng: np.random.Generator) -> Refit | None:
        if not len(self.information):
            return Refit(self.frame.centre)
        likelihood = with_dispersion(Likelihood.under(self.design, data), self.record)
        objective, summit = self._climbed(likelihood)
        if not summit.converged:
            return None
        if not summit.flat.any():
            return Refit(self.frame.coefficients(summit.point))
        # Along a flat direction the climb stays where it set out, which would pass for agreement.
        flat = summit.directions[:, summit.flat]
        normal = rng.standard_normal(len(self.information)) / np.sqrt(self.information)
        moved = newton(objective, summit.point + flat @ (normal @ flat))
        point = moved.point if moved.value > summit.value - AS_GOOD else summit.point
        return Refit(self.frame.coefficients(point), *self._left_open(summit))

    def _climbed(self, likelihood: Likelihood) -> tuple[Objective, Maximum]:
        """The summit, on steps that are short enough there."""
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

    def _left_open(self, summit: Maximum) -> list[Any]:
        """The coefficients that fell without end, those that rose, and those that could be anything."""
        flat, none = summit.directions[:, summit.flat], np.zeros(0)
        directions = self.frame.scale @ flat
        found = Flatness(self.frame.scale, directions, directions @ (summit.point @ flat), none, none)
        # A bent ridge brushes against many coefficients, so each must itself have gone far, or lie along it.
        scale, labels = self.frame.scale, np.array(self.design.labels)
        moved, unit = scale @ summit.point, np.linalg.norm(scale, axis=1)
        far = np.minimum(3 * np.sqrt(scale**2 @ (1 / self.information)), 2 * unit)
        ran = found.unbounded & (moved * np.sign(found.drift) > far)
        loose = ~ran & (np.linalg.norm(directions, axis=1) > _ALONG * unit)
        kinds = (ran & (moved < 0), ran & (moved > 0), loose)
        return [tuple(labels[kind & np.isin(labels, self.firm)].tolist()) for kind in kinds]
