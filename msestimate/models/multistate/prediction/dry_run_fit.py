"""A model before it is fitted, which finds fault with a life or a question exactly as the fit will."""

from typing import NoReturn

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.fitting_record import Record
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.prediction.base_fit import Fitted
from msestimate.models.multistate.prediction.group_rates import GroupDraws
from msestimate.models.multistate.prediction.rates import Draws
from msestimate.models.multistate.priors.default_prior import default_prior
from msestimate.models.multistate.specification import Specification

_SMALL_VARIANCE = 0.01


class Unfitted(Fitted):
    """A model at the centre of its default prior."""

    def __init__(self, model: Specification, likelihood: Likelihood) -> None:
        data = likelihood.model_data.provenance
        super().__init__(model, likelihood.design, Record(notes=data.notes, warnings=data.warnings))
        self._prior = default_prior(likelihood)

    @property
    def _centre(self) -> Floats:
        return self._prior.centre[: len(self._design.parameters)]

    @property
    def _draws(self) -> Draws:
        return Draws(self._centre[None])

    @property
    def _group_draws(self) -> GroupDraws:
        groups = self._design.groups
        covariance = _SMALL_VARIANCE * np.eye(len(groups.components))
        return GroupDraws(np.zeros((1, len(groups.effect_labels()))), covariance[None], seed=0)

    def summary(self, level: float = 0.95) -> NoReturn:
        raise NotImplementedError("Nothing was estimated.")
