"""Refitting a multi-state model to a resample, from the optimum and under the design of the fit.

What the fit itself left open is held where it was, since its resamples would leave it open too. A rate that
was zero keeps its one-sided bound.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.intervals.bootstrap_record import Resamples
from msestimate.inference.intervals.likelihood_surface import Peak, with_dispersion
from msestimate.inference.mle.optimiser import Maximum, Objective, newton, polish, standardised
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.phase_order import Ordering, orderings
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk
from msestimate.models.multistate.mle import normal_approximation
from msestimate.models.multistate.mle.asymptotic_normal import zero_rate_draws
from msestimate.models.multistate.mle.identifiability import Flatness, examine
from msestimate.models.multistate.mle.identifiability_warnings import OK, statuses
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit
from msestimate.models.multistate.prediction.fit import Record
from msestimate.models.multistate.priors.default_prior import Prior, average_log_parts
from msestimate.observations.sources import Data

_SETTLED = 1e-10
_AS_GOOD = 1e-4
_ALONG = 0.3  # the cosine between a coefficient and the flat directions


@dataclass(frozen=True)
class Refit:
    point: Floats
    fell: tuple[str, ...] = ()  # the coefficients that ran to minus infinity...
    rose: tuple[str, ...] = ()  # ...to plus infinity...
    undetermined: tuple[str, ...] = ()  # ...or could be anything


@dataclass(frozen=True)
class Refits:
    design: Design
    record: Record
    frame: Prior  # from the optimum, along the axes that the fit's data determine
    information: Floats  # along each of them
    firm: tuple[str, ...]  # the coefficients whose status is "ok"
    orderings: tuple[Ordering, ...]
    pulls: dict[int, Floats]  # see `flatness.examine`

    @classmethod
    def of(cls, fit: LikelihoodFit, data: Data) -> "Refits":
        peak, design = Peak.of(fit, data), fit._design
        summit, likelihood = peak.summit, peak.likelihood
        frame = Prior(fit._centre, peak.prior.scale @ summit.directions[:, ~summit.flat])
        each = zip(design.labels, statuses(design, fit._law.flatness), strict=True)
        firm = tuple(label for label, status in each if status == OK)
        ordered = orderings(design, average_log_parts(likelihood, AtRisk.of(likelihood)))
        pulls = examine(likelihood, peak.prior, summit)[1] if fit._law.flatness else {}
        return cls(design, fit._record, frame, summit.information[~summit.flat], firm, ordered, pulls)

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
        point = moved.point if moved.value > summit.value - _AS_GOOD else summit.point
        return Refit(self.frame.coefficients(point), *self._left_open(summit))

    def gathered(
        self, fit: LikelihoodFit, points: Floats, resamples: Resamples, warnings: list[str]
    ) -> LikelihoodFit:
        """The fit with these refits for its draws."""
        uniform = np.random.default_rng(resamples.seed).random((len(points), len(fit._law.bounds)))
        deviations, stand_ins = zero_rate_draws(uniform, fit._law.bounds, self.pulls)
        law = replace(fit._law, draws=len(points))
        notes, kept = normal_approximation.after_bootstrap(fit.notes, fit.warnings)
        record = replace(fit._record, notes=(*notes, *resamples.notes()), warnings=(*kept, *warnings))
        return LikelihoodFit(fit.model, self.design, record, law, (points + deviations, stand_ins), fit._glms)

    def _climbed(self, likelihood: Likelihood) -> tuple[Objective, Maximum]:
        """The summit, on steps that are short enough there."""
        n = len(self.information)
        objective = standardised(likelihood, self.frame)
        point = polish(objective, np.zeros(n), self.information, np.eye(n), _SETTLED)[0]
        finer = likelihood.refined(self.frame.coefficients(point))[0]
        if finer is not likelihood:
            objective = standardised(finer, self.frame)
            point = polish(objective, point, self.information, np.eye(n), _SETTLED)[0]
        summit = newton(objective, point)
        for ordering in self.orderings:
            if not ordering.holds(coefficients := self.frame.coefficients(summit.point)):
                shift = ordering.twin(coefficients) - self.frame.centre
                twin = newton(objective, np.linalg.lstsq(self.frame.scale, shift)[0])
                summit = twin if twin.converged and twin.value > summit.value - _AS_GOOD else summit
        return objective, summit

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
