"""Refitting an aging model to a resample, from the optimum of the fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.intervals.bootstrap_record import Resamples
from msestimate.inference.intervals.likelihood_surface import check_own_data
from msestimate.models.aging.fisher_scoring import Search, Top
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood
from msestimate.models.aging.maximum_likelihood import find_top
from msestimate.models.aging.mortality_data import read_mortality
from msestimate.models.aging.problem import Task
from msestimate.models.multistate.mle.refits import Refit


@dataclass(frozen=True)
class AgingRefits:
    search: Search
    top: Top

    @classmethod
    def of(cls, fit: AgingFit, data: Any) -> "AgingRefits":
        check_own_data(fit.loglik, fit.score(data))
        with np.errstate(all="ignore"):  # the fit keeps its parameters, but not the search's coordinates
            return cls(*find_top(Task.of(fit.model, data, None), fit.family))

    def __call__(self, data: Any, rng: np.random.Generator) -> Refit | None:
        search = replace(self.search, likelihood=AgingLikelihood(read_mortality(data, None, None).whole))
        with np.errstate(all="ignore"):
            top = search.finish([self.top])
        return Refit(top.point) if top.converged else None

    def gathered(self, fit: AgingFit, points: Floats, resamples: Resamples, warnings: list[str]) -> AgingFit:
        """The fit with these refits for its draws."""
        parameters = np.concatenate([fit._best[None], self.search.coordinates.parameters(points)[:, None]])
        notes = (*fit._record.notes, *resamples.notes())
        record = replace(fit._record, notes=notes, warnings=(*fit.warnings, *warnings))
        return AgingFit(fit.model, record, parameters, fit._best)
