"""The posterior of an aging model."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import compress

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate
from msestimate.inference.bayes.trace import Trace
from msestimate.inference.diagnostics.protocols import LogDensities
from msestimate.inference.fit.description import FitDescription, PriorTable
from msestimate.inference.fit.posterior import SampledFit
from msestimate.inference.fit.saving import Datasets, Description, dataset_of
from msestimate.models.aging.bayes.group_distribution import GroupDistribution
from msestimate.models.aging.bayes.log_prior import AgingLogDensities, points_of
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.fitting_record import AgingRecord
from msestimate.models.aging.likelihood.coordinates import EXCESS, coordinates_of
from msestimate.models.aging.pointwise import AgingDraws
from msestimate.models.aging.priors import DISPERSION, prior_table
from msestimate.models.aging.specification import AgingSpecification


class AgingPosterior(AgingFit, SampledFit):
    """`converged` means R-hat at most 1.01, bulk and tail ESS at least 400, and no divergences.

    `loglik`, `score` and `deviance` are at the mode, since the mean of a curved ridge lies off it.
    `idata.posterior` has `coefficient` by `parameter`: the rows of `summary` that are not held. Beside it
    are the variables of the PyMC model.
    """

    def __init__(
        self, model: AgingSpecification, record: AgingRecord, parameters: Floats, best: Floats, trace: Trace
    ) -> None:
        """The `trace` has each group's parameters, then any groups' means and sds, then the dispersion."""
        super().__init__(model, record, parameters, best)
        self._trace = trace
        self._hyperparameters = trace.draws[..., len(record.levels) * len(model.parameters) :]
        self._posterior_draws = AgingDraws(parameters, self._hyperparameters)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """As for `fit`, with R-hat and ESS, the dispersion, and any groups' means and sds."""
        return self._with_status(self._trace.summary(level))

    def group_effects(self, group: str | None = None) -> Estimate:
        """What each group adds to a quantity, on its scale in `priors`, by `effect` and group."""
        column = self.model.group
        if column is None:
            raise ModelError("The model has no group term, such as (1 | cohort).")
        if group not in (None, column):
            raise ModelError(f"The model has no group {group!r}. {choices(group, [column])}")
        coords = {"effect": self.model._pooling.quantities, "group": self._record.levels}
        return Estimate(
            self._groups.effects(),
            self._ensemble,
            name=f"effects of {column}",
            coords=coords,
            notes=self._notes_for(None),
        )

    def _variables(self) -> dict[str, tuple[str, Sequence[str], Floats]]:
        trace = self._trace
        free = np.ptp(trace.draws, axis=(0, 1)) > 0
        return {"coefficient": ("parameter", list(compress(trace.labels, free)), trace.draws[..., free])}

    @cached_property
    def _groups(self) -> GroupDistribution:
        coordinates, seen = (
            coordinates_of(self.model._law, {}),
            self._parameters[:, : len(self._record.levels)],
        )
        points = points_of(coordinates, seen.reshape(-1, seen.shape[-1])).reshape(*seen.shape[:2], -1)
        return GroupDistribution.of(self.model, points, self._trace)

    @cached_property
    def _population(self) -> list[tuple[float, Floats]]:
        return self._groups.mixture()

    def _log_densities(self) -> LogDensities:
        drawn = dict(
            zip(self._trace.labels, self._trace.draws.reshape(len(self._parameters), -1).T, strict=True)
        )
        axes, priors = self._groups.coordinates.axes, self.model._priors
        quantities = {
            axis.name: drawn.get(f"centre({axis.name})", axis.value(coordinate))
            for axis, coordinate in zip(axes, self._groups.seen[:, 0].T, strict=True)
            if axis.name in priors
        }
        quantities |= {prior.name: drawn[prior.name] for prior in self.model._sd_priors}
        if DISPERSION in drawn:
            quantities[EXCESS.name] = drawn[DISPERSION] - 1
        return AgingLogDensities(self._ensemble, priors, quantities)

    def _default_result(self) -> Estimate:
        """The curve of mortality, since the parameters can make up for each other."""
        youngest, oldest = self.observed["age"]
        ages = np.linspace(youngest, oldest, 7)[1:-1].round(1).tolist()
        who = dict.fromkeys(self.model.groups, self._record.levels[0])
        found: Estimate = self.rates(age=ages, covariates=who)["alive -> dead"]
        return found

    def _description(self) -> FitDescription:
        priors = PriorTable("Priors, as 95% ranges", lambda _: prior_table(self.model._priors))
        return replace(super()._description(), priors=priors)

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        (description, groups), trace = super()._stored(records), self._trace
        description["aging"] |= {
            "labels": trace.labels,
            "settings": trace.settings.plain(),
            "can_refit": self._can_refit,
        }
        groups["arrays"].update(dataset_of(others=self._hyperparameters, **trace.diagnostics))
        return description, groups | self._arviz_groups()
