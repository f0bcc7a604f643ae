"""The asymptotic normal distribution of a likelihood fit, and draws from it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.inference.mle.normal_draws import normal_deviations, sobol_points
from msestimate.models.multistate.mle.flat_directions import DROP, PULL_SHARES
from msestimate.models.multistate.prediction.identifiability import Flatness

DEFAULT_DRAWS = 4096
ZERO = -200.0  # how far a drawn Makeham constant of zero lies below the MLE, on the log scale


@dataclass(frozen=True)
class AsymptoticNormal:
    """coefficients = mle + root · z, where z is standard normal. Flat directions are left out."""

    mle: Floats
    root: Floats
    flatness: Flatness | None
    draws: int
    seed: int
    constants: Mapping[int, Floats] = field(
        default_factory=dict
    )  # by Makeham parameter: its part's average log
    pulls: Mapping[int, Floats] = field(default_factory=dict)  # see `flat_directions.examine`

    @property
    def bounds(self) -> Floats:
        """By part, the upper bound of a rate that is zero. It is empty if nothing is flat."""
        return np.zeros(0) if self.flatness is None else np.nan_to_num(self.flatness.bounds)

    def sample(self) -> tuple[Floats, Floats]:
        """Coefficients by draw and parameter, and the values of boundary rates by draw and part."""
        n = len(self.mle)
        uniform = sobol_points(self.draws, n + len(self.bounds), self.seed)
        pulled, boundary_rates = zero_rate_draws(uniform[:, n:], self.bounds, self.pulls)
        deviations = self._with_constants(normal_deviations(uniform[:, :n], self.root))
        return self.mle + (deviations + pulled), boundary_rates

    def _with_constants(self, deviations: Floats) -> Floats:
        """Make each Makeham constant normal on its own scale, where the likelihood is nearly quadratic.

        A draw below zero is brought back to it, and the other coefficients follow as their covariance says.
        """
        for parameter, average in self.constants.items():
            covariances = self.root @ (average @ self.root)
            below = np.minimum(deviations @ average + 1, 0)
            deviations = deviations - np.outer(below, covariances / (average @ covariances))
            share = deviations @ average
            logs = np.where(below < 0, ZERO, np.log1p(np.maximum(share, 1e-15 - 1)))
            deviations[:, parameter] += logs - share
        return deviations


def zero_rate_draws(uniform: Floats, bounds: Floats, pulls: Mapping[int, Floats]) -> tuple[Any, Floats]:
    """By draw, how far the coefficients give way to the rates that are estimated as zero, and those rates.

    Such a rate is zero in half of the draws, and its 97.5% quantile is the rate's one-sided bound. The usual
    equal-tailed interval of the rate then runs from zero to that bound.
    """
    from scipy.interpolate import make_interp_spline

    shares = np.maximum(-np.log(uniform) - math.log(2), 0) / DROP
    pulled = (make_interp_spline(PULL_SHARES, pull, k=1)(shares[:, part]) for part, pull in pulls.items())
    return sum(pulled), shares * bounds
