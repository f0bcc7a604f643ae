"""A model before it is fitted, which finds fault with a life or a question exactly as the fit will."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.dispersion import POISSON
from msestimate.inference.fit.base import Fit
from msestimate.inference.settings import LARGEST_SEED, Settings, whole_number
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.model import AgingData, PhaseTypeAging
from msestimate.models.aging.problem import Task
from msestimate.models.aging.record import AgingRecord
from msestimate.models.multistate.bayes import sampling
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle import maximum_likelihood
from msestimate.models.multistate.model import MultiState
from msestimate.models.multistate.prediction.fit import Fitted
from msestimate.models.multistate.prediction.group_rates import GroupDraws
from msestimate.models.multistate.prediction.rates import Draws
from msestimate.models.multistate.priors.default_prior import default_prior
from msestimate.observations.sources import Data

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
    _check_effort(method, options, 1_000_000)
    return _StandIn(
        model, (maximum_likelihood if method == "mle" else sampling).prepare(model, data, family)[0]
    )


def aging_stand_in(model: PhaseTypeAging, data: AgingData, method: str, options: Mapping[str, Any]) -> Fit:
    """Every group at the centre of the prior."""
    _check_effort(method, options, 100_000)
    task = Task.of(model, data, options.get("size"))
    task.family(options.get("family", POISSON), "fit" if method == "mle" else "sample")
    if model.group and method == "mle":
        raise ModelError('`group` makes the model hierarchical. Set method = "bayes", or remove it.')
    if not task.data.sized and (method != "mle" or "draws" in options):
        raise ModelError(
            "A bare life table gives one curve and no draws. State its `size`, or use "
            'method = "mle" without `draws`.'
        )
    coordinates, provenance, levels = task.model._coordinates, task.data.provenance, tuple(task.data.groups)
    centre = np.tile(coordinates.parameters(coordinates.centre), (len(levels) + 1, 1))
    record = AgingRecord(
        notes=(*provenance.notes, *task.notes),
        warnings=provenance.warnings,
        ages=task.data.ages,
        levels=levels,
    )
    return AgingFit(task.model, record, centre[None], centre)


def _check_effort(method: str, options: Mapping[str, Any], most_draws: int) -> None:
    if method == "mle":
        whole_number(options.get("seed"), "seed", 0, 0, LARGEST_SEED)
        whole_number(options.get("draws"), "draws", 2, 2, most_draws)
    else:
        Settings.of(*(options.get(name) for name in ("seed", "draws", "tune", "chains", "target_accept")))
