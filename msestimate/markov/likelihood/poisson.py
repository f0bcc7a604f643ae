"""The log-likelihood of numbers of events, Poisson or negative binomial.

A cell with y events, mean μ and variance μ + αμ² adds

    [y ln(μ/y) + y − (y + 1/α) ln(1 + αμ)]  +  [ln Γ(y + 1/α) − ln Γ(1/α) + y ln α]  +  [y ln y − y − ln y!].

These are `event_pass`, `mixing` and `saturated`. Near a good fit the first is small, so rounding does not
hide the optimiser's last steps. Each tends to its Poisson form as α goes to zero, and y need not be whole.
"""

import math

import numpy as np
from scipy.special import digamma, gammaln, xlogy

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import kernel

_SMALL = 1e-4  # below this, a series takes the place of a difference that would cancel
_STIRLING = 30.0  # from this 1/α, Stirling's series is right to 1e-13


@kernel
def event_pass(
    rates: Floats, bounds: Ints, place: Ints, exposure: Floats, events: Floats, kind: Ints, alpha: Floats,
    weight: Floats,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """Each cell's weighted first term, and the gradient of their sum by `rates` and by `alpha`.

    Cell i's mean is the sum of exposure[e] · rates[place[e]] for e from bounds[i] to bounds[i + 1]. Its α and
    its weight are those of its kind.
    """
    loglik, by_rate, by_alpha = np.empty(len(events)), np.zeros(len(rates)), np.zeros(len(alpha))
    for cell in range(len(events)):
        mean, y, k = 0.0, events[cell], kind[cell]
        for entry in range(bounds[cell], bounds[cell + 1]):
            mean += exposure[entry] * rates[place[entry]]
        value, slope = (y * math.log(mean / y) + y, y / mean) if y > 0 else (0.0, 0.0)
        if alpha[k] == 0.0:
            value, slope = value - mean, slope - 1.0
        else:
            x = alpha[k] * mean
            log_term = math.log1p(x)
            value -= (y + 1.0 / alpha[k]) * log_term
            slope -= (1.0 + alpha[k] * y) / (1.0 + x)
            ratio = 0.5 - x * (2 / 3 - 0.75 * x) if x < _SMALL else (log_term - x / (1.0 + x)) / x / x
            by_alpha[k] += weight[k] * mean * (mean * ratio - y / (1.0 + x))
        loglik[cell] = weight[k] * value
        for entry in range(bounds[cell], bounds[cell + 1]):
            by_rate[place[entry]] += weight[k] * slope * exposure[entry]
    return loglik, by_rate, by_alpha


def mixing(y: Floats, alpha: float) -> tuple[Floats, Floats]:
    """The second term, and its derivative by α."""
    if alpha < 1e-100:
        return np.zeros_like(y), y * (y - 1) / 2
    r, u = 1 / alpha, y * alpha
    if r < _STIRLING:
        return gammaln(y + r) - gammaln(r) - y * math.log(r), r * y - r * r * (digamma(y + r) - digamma(r))
    log_term, q = np.log1p(u), 1 / (1 + u)
    stirling_terms = alpha * (q - 1) / 12 - alpha**3 * (q**3 - 1) / 360 + alpha**5 * (q**5 - 1) / 1260
    lead = np.where(u < _SMALL, y * y * (0.5 - u * (1 / 3 - u / 4)), r * r * (u - log_term))
    slope = lead - y * q / 2 - (1 - q * q) / 12 + alpha**2 * (1 - q**4) / 120 - alpha**4 * (1 - q**6) / 252
    return (y + r - 0.5) * log_term - y + stirling_terms, slope


def saturated(y: Floats) -> Floats:
    """The third term: Poisson's log-likelihood at μ = y."""
    return np.asarray(xlogy(y, y) - y - gammaln(y + 1))
