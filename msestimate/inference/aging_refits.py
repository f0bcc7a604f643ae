"""Refitting an aging model to a resample, from the optimum of the fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msestimate.arrays import Floats
from msestimate.inference.aging_data import read_mortality
from msestimate.inference.aging_fit import AgingFit
from msestimate.inference.aging_mle import find_top
from msestimate.inference.aging_search import Search, Top
from msestimate.inference.aging_task import Task
from msestimate.inference.peak import check_own_data
from msestimate.inference.refits import Refit
from msestimate.inference.resamples import Resamples
from msestimate.models.aging_likelihood import AgingLikelihood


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
