"""A fit's likelihood about its maximum, from which bootstraps and profiles set out."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError
from msestimate.inference.mle.optimiser import Maximum, Objective, curvature


@dataclass(frozen=True)
class LikelihoodSurface:
    """A log-likelihood of points whose unit is a large effect: coefficients = centre + scale · point."""

    objective: Objective
    centre: Floats
    scale: Floats
    maximum: Maximum

    @classmethod
    def around(
        cls, estimate: Floats, objective: Objective, centre: Floats, scale: Floats
    ) -> "LikelihoodSurface":
        point = np.linalg.solve(scale, estimate - centre)
        return cls(
            objective, centre, scale, Maximum(point, objective(point)[0], *curvature(objective, point), True)
        )

    def coefficients(self, points: Floats) -> Floats:
        return np.asarray(self.centre + points @ self.scale.T)

    @property
    def estimate(self) -> Floats:
        return self.coefficients(self.maximum.point)


def check_likelihood_fit(fit: Any, purpose: str, capability: type) -> None:
    """`purpose` is as in "A bootstrap", and `capability` is the protocol that it needs."""
    if fit.method != "mle":
        remedy = (
            "A posterior's intervals need no normal approximation, so use them as they are."
            if fit.method == "bayes"
            else "Make one with `model.fit(data)`."
        )
        raise ModelError(f"{purpose} is for a maximum-likelihood fit. {remedy}")
    if not issubclass(type(fit), capability):
        raise ModelError(f"{purpose} is not offered for this family of models. Use `sample`.")
    if not fit.converged:
        raise ModelError(
            f"{purpose} starts from the maximum-likelihood estimate, but the fit has not converged. Simplify "
            "the model, or use `sample`."
        )


def check_own_data(fitted: float, found: float) -> None:
    """Compare two log-likelihoods at the MLE. They differ a little if time was cut into other steps."""
    if not abs(found - fitted) < 0.02 + 1e-6 * abs(fitted):
        raise DataError(
            f"These are not the data of the fit: their log-likelihood is {found:,.3f}, and the fit's is "
            f"{fitted:,.3f}. Pass the same data with the same options, or fit the model to these."
        )
