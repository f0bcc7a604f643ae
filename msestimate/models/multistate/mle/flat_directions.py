"""What a likelihood leaves open: rates at zero, coefficients without bound, and ridges.

All three show as directions without curvature at the maximum. A log rate that moves along such a direction
has no standard error. If the optimiser drove it far down, and the data are as likely without it, the rate is
zero and gets a one-sided bound. Otherwise nothing can be said of it.
"""

import math
from dataclasses import replace

import numpy as np
from scipy.optimize import brentq

from msestimate.core.arrays import Flags, Floats
from msestimate.inference.mle.optimiser import Maximum, polish
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk
from msestimate.models.multistate.mle.objective import standardised
from msestimate.models.multistate.prediction.identifiability import Flatness
from msestimate.models.multistate.priors.default_prior import Prior

# No event in T years bounds a rate by DROP/T, with 95% confidence. The log-likelihood there is −DROP.
DROP = -math.log(0.05)
# They stop short of the bound, near which another log rate may plunge.
PULL_SHARES = (0.0, 0.3, 0.6, 0.85)
_NO_LOSS = 1e-2


def examine(
    likelihood: Likelihood, prior: Prior, maximum: Maximum
) -> tuple[Flatness | None, dict[int, Floats]]:
    """Find the flat directions, if there are any, and bound each rate that is zero.

    Also give, for each such part, how far the coefficients give way at each of `PULL_SHARES` of its bound.
    """
    pulls: dict[int, Floats] = {}
    if not maximum.flat.any():
        return None, pulls
    design, matrix = likelihood.design, likelihood.points.matrix
    flat, n = maximum.directions[:, maximum.flat], len(design.parts)
    directions = prior.scale @ flat
    found = Flatness(
        prior.scale, directions, directions @ (maximum.point @ flat), np.zeros(n), np.zeros(n, bool)
    )
    coefficients = prior.coefficients(maximum.point)
    rates, offsets = likelihood.parts(coefficients), design.offsets(matrix)
    shape = 1.0 if offsets is None else np.exp(offsets)  # a bound beside a base table is a multiple of it

    def needless(cells: Flags) -> bool:
        return likelihood.value_and_gradient(coefficients, -rates * cells)[0] > maximum.value - _NO_LOSS

    opened, fallen = found.open_rates(design, matrix), found.fallen_rates(design, matrix)
    bounds, vanished = np.full(n, np.nan), np.zeros(n, dtype=bool)
    for part in np.flatnonzero(fallen.any(axis=0)).tolist():
        own = np.arange(n) == part
        whole = opened[:, part].all() and needless(opened & own)
        cells = (opened if whole else fallen) & own
        if whole or needless(cells):
            bounds[part] = _upper_bound(likelihood, prior, maximum, cells * shape)
            vanished[part] = whole and not np.isnan(bounds[part])
        if not np.isnan(bounds[part]):
            maxima = [
                _profile(likelihood, prior, maximum, cells * shape * bounds[part] * s)[0]
                for s in PULL_SHARES[1:]
            ]
            moved = np.array([maximum.point, *maxima]) - maximum.point
            pulls[part] = (moved - moved @ flat @ flat.T) @ prior.scale.T
    return replace(found, bounds=bounds, vanished=vanished), pulls


def _profile(likelihood: Likelihood, prior: Prior, maximum: Maximum, added: Floats) -> tuple[Floats, float]:
    """The maximum with these rates added to the parts, and its log-likelihood."""
    objective, point, height = standardised(likelihood, prior, added), maximum.point, -math.inf
    for _ in range(20):
        before = height
        point, height = polish(objective, point, maximum.information, maximum.directions, 1e-5)
        if not height > before + 1e-3:
            break
    return point, height


def _upper_bound(likelihood: Likelihood, prior: Prior, maximum: Maximum, cells: Floats) -> float:
    """The multiple of the rates in `cells` at which the profile log-likelihood has lost `DROP`, or NaN."""

    def excess(log_rate: float) -> float:
        height = _profile(likelihood, prior, maximum, cells * math.exp(log_rate))[1]
        return min(maximum.value - height - DROP, 1e6)

    at_risk = AtRisk.of(likelihood)
    low = math.log(0.1 / at_risk.anywhere.sum())  # too small to cost even a tenth
    highest = math.log(1e3 / at_risk.typical)
    for high in np.arange(low + 2, highest, 2.0):
        if excess(high) > 0:
            return math.exp(brentq(excess, high - 2, high, xtol=1e-4))
    return math.nan
