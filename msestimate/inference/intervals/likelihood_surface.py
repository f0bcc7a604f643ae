"""A fit's likelihood about its optimum, from which bootstraps and profiles set out."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError
from msestimate.inference.dispersion import QUASI
from msestimate.inference.mle.optimiser import Maximum, curvature, standardised
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.mle.likelihood_fit import LikelihoodFit
from msestimate.models.multistate.prediction.fit import Record
from msestimate.models.multistate.priors.default_prior import Prior, default_prior
from msestimate.observations.sources import Data


@dataclass(frozen=True)
class Peak:
    likelihood: Likelihood
    prior: Prior  # only its coordinates matter
    summit: Maximum

    @classmethod
    def of(cls, fit: LikelihoodFit, data: Data) -> "Peak":
        optimum = fit._centre
        likelihood = with_dispersion(Likelihood.under(fit._design, data), fit._record).refined(optimum)[0]
        unweighted = likelihood.dispersed(cell_weights=np.ones(len(likelihood.kinds)))
        check_own_data(fit.loglik, unweighted.value(optimum))
        prior = default_prior(likelihood)
        point, objective = (
            np.linalg.solve(prior.scale, optimum - prior.centre),
            standardised(likelihood, prior),
        )
        return cls(likelihood, prior, Maximum(point, objective(point)[0], *curvature(objective, point), True))

    @property
    def optimum(self) -> Floats:
        return self.prior.coefficients(self.summit.point)


def with_dispersion(likelihood: Likelihood, record: Record) -> Likelihood:
    """With the dispersion held as it was fitted. To first order it is independent of the coefficients."""
    rows: list[Mapping[str, Any]] = [record.cells.get(kind, {}) for kind in likelihood.kinds]
    scales = [max(row.get("dispersion", 1.0), 1.0) if record.family == QUASI else 1.0 for row in rows]
    alpha = np.array([row.get("alpha", 0.0) for row in rows])
    return likelihood.dispersed(alpha=alpha, cell_weights=1 / np.array(scales))


def check_likelihood_fit(fit: Any, purpose: str) -> None:
    """`purpose` is as in "A bootstrap"."""
    if fit.method != "mle":
        remedy = (
            "A posterior's intervals need no normal approximation, so use them as they are."
            if fit.method == "bayes"
            else "Make one with `model.fit(data)`."
        )
        raise ModelError(f"{purpose} is for a maximum-likelihood fit. {remedy}")
    if not fit.converged:
        raise ModelError(
            f"{purpose} starts from the optimum, but the fit has not converged. Simplify the model, or use "
            "`sample`."
        )


def check_own_data(fitted: float, found: float) -> None:
    """Compare two log-likelihoods at the optimum. They differ a little if time was cut into other steps."""
    if not abs(found - fitted) < 0.02 + 1e-6 * abs(fitted):
        raise DataError(
            f"These are not the data of the fit: their log-likelihood is {found:,.3f}, and the fit's is "
            f"{fitted:,.3f}. Pass the same data with the same options, or fit the model to these."
        )
