"""Adapters that give each class of fit the methods of `protocols`, until the class has them itself."""

from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.estimate import Estimate
from msestimate.inference.diagnostics.protocols import GeneratingModel, LogDensities, Replicable
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.log_prior import AgingLogDensities
from msestimate.models.aging.posterior import AgingPosterior
from msestimate.models.aging.replication import AgingGeneratingModel
from msestimate.models.multistate.bayes.log_prior import MultiStateLogDensities
from msestimate.models.multistate.bayes.posterior import Posterior
from msestimate.models.multistate.prediction.fit import Fitted
from msestimate.models.multistate.replication.fitted import FittedGeneratingModel
from msestimate.models.published.known_rates import KnownFit
from msestimate.models.published.replication import GivenGeneratingModel
from msestimate.models.published.table_fit import PublishedFit, TableFit


class _Adapter:
    def __init__(self, fit: Any) -> None:
        self._fit = fit

    def __getattr__(self, name: str) -> Any:
        return getattr(self._fit, name)


class _Fitted(_Adapter):
    def _generating_model(self, source: Any) -> GeneratingModel:
        return FittedGeneratingModel(
            self._design,
            self._centre,
            self._draws.coefficients[int(self._draws.has_optimum) :],
            self._group_draws.effects if self._design.groups.size else None,
            family=self._record.family,
            cells=self._record.cells,
            fingerprint=self._record.data.fingerprint,
        )


class _Posterior(_Fitted):
    def _log_densities(self) -> MultiStateLogDensities:
        ensemble = self._draws.ensemble
        return MultiStateLogDensities(
            ensemble,
            self._design,
            self._hierarchy,
            self._chains.coefficients.reshape(ensemble.draws, -1),
            self._chains.spreads.reshape(ensemble.draws, -1),
            self._prior,
            self._spread_prior,
            self.model._statements,
            self._record.data.fingerprint,
        )

    def _default_result(self) -> Estimate:
        return self._log_densities().parameters()


class _AgingFit(_Adapter):
    def _generating_model(self, source: Any) -> GeneratingModel:
        ensemble = self._ensemble
        return AgingGeneratingModel(
            source,
            self.model._law.rates,
            self._best,
            self._parameters[:0] if ensemble.certain else self._parameters[int(ensemble.has_optimum) :],
            group=self.model.group,
            levels=self._record.levels,
            dispersion=self._record.dispersion,
        )

    def survival(self, *ages: Any, **options: Any) -> Any:  # the class has this already
        return self._fit.survival(*ages, **options)


class _AgingPosterior(_AgingFit):
    def _log_densities(self) -> LogDensities:
        model, run = self.model, self._run
        others = run.others.reshape(len(self._parameters), -1).T
        by_label = dict(zip(run.labels[len(run.labels) - len(others) :], others, strict=True))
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


class _KnownOrPublishedFit(_Adapter):
    def _generating_model(self, source: Any) -> GeneratingModel:
        return GivenGeneratingModel(self.model._structure.graph, self._rates(None, {}))


class _TableFit(_Adapter):
    def _generating_model(self, source: Any) -> GeneratingModel:
        return GivenGeneratingModel(self.model._structure.graph, self._rates(None, {}), self._steps.starts)

    def _life_table_ages(self) -> Floats | None:
        bands = self._steps.bands
        return None if bands is None or len(self.model.transitions) != 1 else bands.edges


_ADAPTERS: list[tuple[Any, type[_Adapter]]] = [
    (Posterior, _Posterior),
    (Fitted, _Fitted),
    (AgingPosterior, _AgingPosterior),
    (AgingFit, _AgingFit),
    (TableFit, _TableFit),
    (KnownFit | PublishedFit, _KnownOrPublishedFit),
]


def adapted(fit: Any) -> Any:
    if isinstance(fit, Replicable):
        return fit
    return next((adapter(fit) for kind, adapter in _ADAPTERS if isinstance(fit, kind)), fit)
