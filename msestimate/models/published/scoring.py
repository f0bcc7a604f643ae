"""The log-likelihood of data under rates that are given."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.uniformization.discontinuities import find_breaks
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.combined_sources import read_model_data
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.model import MultiState
from msestimate.models.multistate.prediction.base_fit import scored
from msestimate.observations.data_type import Data

_CELLS_A_YEAR = 64  # in the search for jumps


def score_given(
    transitions: Sequence[str], at_ages: Callable[[Floats], Floats], data: Data, *, by_age: bool
) -> float:
    """`at_ages` gives rates by age and transition."""
    stand_in = MultiState(transitions, formula="~ 0 + age" if by_age else "~ 1")
    model_data = read_model_data(stand_in._structure, data)
    design = _GivenDesign(stand_in._structure, model_data.variables, {"age": {}})
    design.at_ages, design.jumps = at_ages, []
    if by_age:
        ages = design.variables["age"]
        cells = 16 + math.ceil(_CELLS_A_YEAR * (ages.high - ages.low))
        design.jumps = find_breaks(at_ages, ages.low, ages.high, cells).tolist()
    return scored(_GivenLikelihood(design, model_data), np.zeros(0))


class _GivenDesign(Design):
    """Its one column only carries the ages."""

    at_ages: Callable[[Floats], Floats]
    jumps: list[float]

    def breaks(self, clock: str) -> list[float]:
        return self.jumps


class _GivenLikelihood(Likelihood):
    design: _GivenDesign

    def rates(self, coefficients: Floats) -> Floats:
        return self.design.at_ages(self.points.matrix[:, 0])
