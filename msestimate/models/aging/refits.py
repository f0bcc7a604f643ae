"""Refitting an aging model to a resample, from the fit's own estimate."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from msestimate.inference.intervals.protocols import Refit
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.fisher_scoring import Maximum, Search
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood
from msestimate.models.aging.maximum_likelihood import find_maximum
from msestimate.models.aging.mortality_data import read_mortality
from msestimate.models.aging.specification import AgingSpecification


@dataclass(frozen=True)
class AgingRefits:
    search: Search
    maximum: Maximum

    @classmethod
    def of(cls, model: AgingSpecification, family: str, data: Any) -> "AgingRefits":
        with np.errstate(all="ignore"):  # the fit keeps its parameters, but not the search's coordinates
            return cls(*find_maximum(Problem.of(model, data, None), family))

    def __call__(self, data: Any, rng: np.random.Generator) -> Refit | None:
        search = replace(self.search, likelihood=AgingLikelihood(read_mortality(data, None, None).whole))
        with np.errstate(all="ignore"):
            maximum = search.finish([self.maximum])
        return Refit(maximum.point) if maximum.converged else None
