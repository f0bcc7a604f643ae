"""The log prior and log-likelihood of a posterior in each of its draws, for the check of prior sensitivity.

Only the priors that a user chooses count. The distribution of the random effects given their standard
deviation is part of the model, and a prior's bounds stay where they are under any power.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import DataError, ModelError
from msestimate.core.estimate import Estimate
from msestimate.inference.bayes.distributions import Distribution
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.joint_prior import joint_prior_of, stated_priors
from msestimate.models.multistate.priors.random_effect_priors import Hierarchy, SdPrior
from msestimate.models.multistate.priors.stated_priors import Target
from msestimate.models.multistate.specification import Specification


@dataclass(frozen=True)
class MultiStateLogDensities:
    """The `LogDensities` of a multi-state posterior."""

    ensemble: Ensemble
    design: Design
    hierarchy: Hierarchy
    coefficients: Floats  # by draw: the design's parameters, then the random effects
    hyperparameters: Floats  # by draw: the standard deviations, then the correlations
    prior: Prior | None  # None for draws from the user's own PyMC model
    sd_prior: SdPrior
    model: Specification
    fingerprint: str  # of the data that the posterior was made from

    def parameters(self) -> Estimate:
        """The rows of the posterior's summary."""
        fixed = np.flatnonzero(~self.design.penalised)
        values = np.hstack([self.coefficients[:, fixed], self.hyperparameters])
        labels = [*(self.design.labels[i] for i in fixed), *self.hierarchy.labels]
        return Estimate(values, self.ensemble, name="", coords={"parameter": labels})

    def log_prior(self, data: Any) -> Floats:
        """The sum of the log densities that the PyMC model gives its variables with priors."""
        if self.prior is None:
            raise ModelError(
                "These draws come from your own PyMC model, so their prior is not known here. Use "
                "`pm.stats.compute_log_prior` and ArviZ's power scaling on its trace."
            )
        ranges, stated = stated_priors(self.model._statements, self.design, self.hierarchy)
        coefficients, fixed = self.coefficients[:, : len(self.design.parameters)], ~self.design.penalised
        if any(given.quantity == "mean_stay" for given in ranges.values()):
            coefficients = coefficients - sum(stay.shift(coefficients) for stay in self._stays(data))
        deviations = coefficients - self.prior.centre
        standard = np.linalg.solve(self.prior.scale[fixed], deviations[:, fixed].T)
        total = _pymc("Normal").logp(standard).sum(axis=0)
        for p, label in enumerate(self.design.labels):
            if label in stated:  # it is independent of the others, and its normal prior only stood in
                stand_in = _pymc("Normal").logp(deviations[:, p] / np.linalg.norm(self.prior.scale[p]))
                total += stated[label].logp(coefficients[:, p]) - stand_in
        return np.asarray(total + self._of_sds(stated) + self._of_correlations(stated))

    def log_likelihood(self, data: Any, every: int) -> Floats | None:
        if data is None:
            return None
        try:
            likelihood = self._likelihood(data)
        except (DataError, ModelError):  # they are other data than the posterior's
            return None
        hierarchy = self.hierarchy
        alphas = self.hyperparameters[::every, len(hierarchy.blocks) : hierarchy.n_sds] ** 2
        return np.array(
            [
                likelihood.dispersed(alpha=alpha if hierarchy.kinds else None).value(draw)
                for draw, alpha in zip(self.coefficients[::every], alphas, strict=True)
            ]
        )

    def _of_sds(self, stated: Mapping[str, Distribution]) -> Floats:
        """A lognormal prior that was not stated as such counts as the normal prior of the log."""
        total, prior = np.zeros(len(self.hyperparameters)), self.sd_prior
        for s, label in enumerate(self.hierarchy.sd_labels):
            sds = self.hyperparameters[:, s]
            if label in stated:
                total += stated[label].logp(sds)
            elif prior.log_sd[s]:
                total += _pymc("Normal", mu=np.log(prior.scale[s]), sigma=prior.log_sd[s]).logp(np.log(sds))
            else:
                total += _pymc("HalfNormal", sigma=prior.scale[s]).logp(sds)
        return total

    def _of_correlations(self, stated: Mapping[str, Distribution]) -> Floats:
        """As a density of the matrix, LKJ(η) is a product of Beta(η, η) over the partial correlations."""
        hierarchy, total = self.hierarchy, np.zeros(len(self.hyperparameters))
        if not hierarchy.pairs:
            return total
        sds, correlations = np.split(self.hyperparameters, [hierarchy.n_sds], axis=1)
        roots = np.linalg.cholesky(hierarchy.covariance(np.hstack([np.ones_like(sds), correlations])))
        shapes = hierarchy.lkj_shapes(stated)
        for label, (a, b) in zip(hierarchy.pair_labels, hierarchy.pairs, strict=True):
            partial = roots[:, b, a] / np.linalg.norm(roots[:, b, a:], axis=1)
            if label in shapes:
                total += _pymc("Beta", alpha=shapes[label], beta=shapes[label]).logp((partial + 1) / 2)
            else:
                total += stated[label].logp(partial)
        return total

    def _stays(self, data: Any) -> list[Target]:
        if data is None:
            raise ModelError(
                "A prior on a mean stay needs the data, which this fit does not hold. Pass them as `data`."
            )
        model, kinds = self.model, self.hierarchy.kinds
        return joint_prior_of(
            self._likelihood(data), model._statements, kinds, model._default_priors
        ).split.stays

    def _likelihood(self, data: Any) -> Likelihood:
        likelihood = Likelihood.under(self.design, data)
        if likelihood.model_data.provenance.fingerprint != self.fingerprint:
            raise ModelError("These are not the data that the posterior was made from. Pass those as `data`.")
        return likelihood


def _pymc(name: str, **parameters: float) -> Distribution:
    return Distribution(name, parameters, "A default prior")
