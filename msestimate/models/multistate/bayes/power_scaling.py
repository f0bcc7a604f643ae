"""The log prior and log-likelihood of a posterior in each of its draws, for the check of prior sensitivity.

Only the priors that a user chooses count. The distribution of the random effects given their standard
deviation is part of the model, and a prior's bounds stay where they are under any power.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import DataError, ModelError
from msestimate.core.estimate import Estimate
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.priors.default_prior import Prior
from msestimate.models.multistate.priors.joint_prior import joint_prior_of
from msestimate.models.multistate.priors.random_effect_priors import LKJ_SHAPE, Hierarchy, SdPrior
from msestimate.models.multistate.priors.user_priors import Statement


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
    statements: Sequence[Statement]  # the user's priors
    fingerprint: str  # of the data that the posterior was made from

    def parameters(self) -> Estimate:
        """The rows of the posterior's summary."""
        fixed = np.flatnonzero(~self.design.penalised)
        values = np.hstack([self.coefficients[:, fixed], self.hyperparameters])
        labels = [*(self.design.labels[i] for i in fixed), *self.hierarchy.labels]
        return Estimate(values, self.ensemble, name="", coords={"parameter": labels})

    def log_prior(self, data: Any) -> Floats:
        if self.prior is None:
            raise ModelError("These draws come from your own PyMC model, so their prior is not known here.")
        coefficients, fixed = self.coefficients[:, : len(self.design.parameters)], ~self.design.penalised
        standard = np.linalg.solve(self.prior.scale[fixed], (coefficients - self.prior.centre)[:, fixed].T)
        total = -(standard**2).sum(axis=0) / 2 + self._of_hyperparameters()
        if any(statement.quantity == "mean_stay" for statement in self.statements):
            if data is None:
                raise ModelError(
                    "A prior on a mean stay needs the data, which this fit does not hold. "
                    "Pass them as `data`."
                )
            for stay in joint_prior_of(self._likelihood(data), self.statements, self.hierarchy.kinds).stays:
                total += [stay.tilt(draw)[0] for draw in coefficients]
        return np.asarray(total)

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

    def _of_hyperparameters(self) -> Floats:
        """Standard deviations are half-normal or lognormal, and correlations are LKJ."""
        hierarchy, log_sd = self.hierarchy, self.sd_prior.log_sd
        sds, correlations = np.split(self.hyperparameters, [hierarchy.n_sds], axis=1)
        ratios = sds / self.sd_prior.scale
        standard = np.where(log_sd > 0, np.log(ratios) / np.where(log_sd > 0, log_sd, 1.0), ratios)
        total = -(standard**2).sum(axis=1) / 2
        if hierarchy.pairs:
            matrices = hierarchy.covariance(np.hstack([np.ones_like(sds), correlations]))
            total += (LKJ_SHAPE - 1) * np.linalg.slogdet(matrices)[1]
        return np.asarray(total)

    def _likelihood(self, data: Any) -> Likelihood:
        likelihood = Likelihood.under(self.design, data)
        if likelihood.model_data.provenance.fingerprint != self.fingerprint:
            raise ModelError("These are not the data that the posterior was made from. Pass those as `data`.")
        return likelihood
