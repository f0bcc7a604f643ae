"""Refitting an aging model to a resample, from the optimum of the fit."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msestimate.inference.intervals.protocols import Refit
from msestimate.models.aging.fisher_scoring import Search, Top
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood
from msestimate.models.aging.maximum_likelihood import find_top
from msestimate.models.aging.mortality_data import read_mortality
from msestimate.models.aging.problem import Task
from msestimate.models.aging.specification import AgingSpecification


@dataclass(frozen=True)
class AgingRefits:
    search: Search
    top: Top

    @classmethod
    def of(cls, model: AgingSpecification, family: str, data: Any) -> "AgingRefits":
        with np.errstate(all="ignore"):  # the fit keeps its parameters, but not the search's coordinates
            return cls(*find_top(Task.of(model, data, None), family))

    def __call__(self, data: Any, rng: np.random.Generator) -> Refit | None:
        search = replace(self.search, likelihood=AgingLikelihood(read_mortality(data, None, None).whole))
        with np.errstate(all="ignore"):
            top = search.finish([self.top])
        return Refit(top.point) if top.converged else None
