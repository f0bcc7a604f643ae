"""A model before it is fitted, which finds fault with a life or a question exactly as the fit will."""

from collections.abc import Mapping
from typing import Any, NoReturn

import numpy as np

from msestimate.arrays import Floats
from msestimate.errors import ModelError
from msestimate.inference import bayes, mle
from msestimate.inference.aging_fit import AgingFit
from msestimate.inference.aging_record import AgingRecord
from msestimate.inference.aging_task import Task
from msestimate.inference.dispersion import POISSON
from msestimate.inference.fit import Fit
from msestimate.inference.fitted import Fitted
from msestimate.inference.group_rates import GroupDraws
from msestimate.inference.rates import Draws
from msestimate.inference.settings import LARGEST_SEED, Settings, whole_number
from msestimate.models.aging import AgingData, PhaseTypeAging
from msestimate.models.likelihood import Likelihood
from msestimate.models.multistate import MultiState
from msestimate.models.priors import default_prior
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
    return _StandIn(model, (mle if method == "mle" else bayes).prepare(model, data, family)[0])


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
