"""The posterior of an aging model."""

from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import compress

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.estimate import Estimate
from msestimate.inference.bayes.trace_and_retries import Trace
from msestimate.inference.diagnostics.protocols import LogDensities
from msestimate.inference.fit.description import FitDescription, PriorTable
from msestimate.inference.fit.posterior import SampledFit
from msestimate.inference.fit.saving import Datasets, Description, dataset_of
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.fitting_record import AgingRecord
from msestimate.models.aging.log_prior import AgingLogDensities
from msestimate.models.aging.pointwise import AgingDraws
from msestimate.models.aging.specification import AgingSpecification


class AgingPosterior(AgingFit, SampledFit):
    """`converged` means R-hat at most 1.01, bulk and tail ESS at least 400, and no divergences.

    `loglik`, `score` and `deviance` are at the mode, since the mean of a curved ridge lies off it.
    `idata.posterior` has `coefficient` by `parameter`: the rows of `summary` that are not held.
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

    def _variables(self) -> dict[str, tuple[str, Sequence[str], Floats]]:
        trace = self._trace
        free = np.ptp(trace.draws, axis=(0, 1)) > 0
        return {"coefficient": ("parameter", list(compress(trace.labels, free)), trace.draws[..., free])}

    def _log_densities(self) -> LogDensities:
        model, labels = self.model, self._trace.labels
        others = self._hyperparameters.reshape(len(self._parameters), -1).T
        by_label = dict(zip(labels[len(labels) - len(others) :], others, strict=True))
        return AgingLogDensities(
            self._ensemble, model._coordinates, model._sampled_axes(), self._parameters[:, 0], by_label
        )

    def _default_result(self) -> Estimate:
        """The curve of mortality, since the parameters can make up for each other."""
        youngest, oldest = self.observed["age"]
        ages = np.linspace(youngest, oldest, 7)[1:-1].round(1).tolist()
        who = dict.fromkeys(self.model.groups, self._record.levels[0])
        found: Estimate = self.rates(age=ages, covariates=who)["alive -> dead"]
        return found

    def _description(self) -> FitDescription:
        priors = PriorTable("Priors, as 95% ranges", lambda _: self.model._prior_table())
        return replace(super()._description(), priors=priors)

    def _stored(self, records: bool) -> tuple[Description, Datasets]:
        (description, groups), trace = super()._stored(records), self._trace
        description["aging"] |= {"labels": trace.labels, "settings": asdict(trace.settings)}
        groups["arrays"].update(dataset_of(others=self._hyperparameters, **trace.diagnostics))
        return description, groups | self._arviz_groups()
