"""A model before it is fitted, which finds fault with a life or a question exactly as the fit will."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from msestimate.arrays import Floats
from msestimate.inference import bayes, mle
from msestimate.inference.dispersion import POISSON
from msestimate.inference.fit import Fit
from msestimate.inference.fitted import Fitted
from msestimate.inference.group_rates import GroupDraws
from msestimate.inference.rates import Draws
from msestimate.inference.settings import LARGEST_SEED, Settings, whole_number
from msestimate.models.likelihood import Likelihood
from msestimate.models.multistate import MultiState
from msestimate.models.priors import default_prior
from msestimate.models.segments import Data

_SMALL_VARIANCE = 0.01


class _StandIn(Fitted):
    """A model at the centre of its default prior."""

    converged = True

    def __init__(self, model: MultiState, likelihood: Likelihood) -> None:
        self.model, self._design, self._prior = model, likelihood.design, default_prior(likelihood)
        provenance = likelihood.evidence.provenance
        self.notes, self.warnings = provenance.notes, provenance.warnings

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


def multistate_stand_in(model: MultiState, data: Data, method: str, options: Mapping[str, Any]) -> Fit:
    """It raises what fitting would raise over the data and the options."""
    family = options.get("family", POISSON)
    if method == "mle":
        whole_number(options.get("seed"), "seed", 0, 0, LARGEST_SEED)
        whole_number(options.get("draws"), "draws", 2, 2, 1_000_000)
        return _StandIn(model, mle.prepare(model, data, family)[0])
    Settings.of(*(options.get(name) for name in ("seed", "draws", "tune", "chains", "target_accept")))
    return _StandIn(model, bayes.prepare(model, data, family)[0])
