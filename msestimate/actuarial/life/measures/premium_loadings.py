"""Premium loadings: the percentile premium for a chosen probability of no loss."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from msestimate.actuarial.engines.contract_values.distributions import break_even_distribution, variance
from msestimate.actuarial.engines.contract_values.exact import ExactValues
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.arguments import is_number
from msestimate.core.errors import ModelError, NoValueError
from msestimate.core.estimate import POOLED, Estimate

_DOUBLINGS = 60


def check_loading(p: float, lives: float) -> None:
    if not (is_number(p) and 0 < p < 1):
        raise ModelError(f"p is the probability of no loss, between 0 and 1, such as 0.95, not {p!r}.")
    if not (is_number(lives) and lives >= 1 and (math.isinf(lives) or lives % 1 == 0)):
        raise ModelError(f"lives is a whole number from 1, or math.inf, not {lives!r}.")


def loaded(values: ExactValues, p: float, lives: float) -> Estimate:
    """The least premium at which so many policies make no loss with probability p."""
    if values.contract.return_of_premium and math.isfinite(lives):
        raise NoValueError(
            "With return_of_premium the benefits change with the premium, so loaded_premium needs "
            "lives=math.inf. For one life, try premiums in life.loss(contract.replace(premium=...)).cdf(0)."
        )
    level = values.level_premium()
    net, draws, notes = level.values, slice(int(values.ensemble.has_mle), None), values.outgo.notes
    if lives == 1:
        quantile = NPVDistribution(break_even_distribution(values, net)).predictive().quantile(p)
        premium, notes = float(quantile), quantile.notes
    elif math.isinf(lives):
        premium = float(np.quantile(net[draws], p, method="inverted_cdf"))
    else:
        premium = _by_normal_approximation(values, draws, float(np.median(net)), p, lives)
        notes += (f"In each draw, the loss on {lives:,.0f} lives is taken to be normal.",)
    if math.isinf(premium):
        raise NoValueError(
            f"No premium gives a probability of {p:g} of no loss: too often, benefits fall due where no "
            "premium has been paid. Choose a lower p, or more lives."
        )
    return Estimate(np.array([premium]), POOLED, name="loaded_premium", notes=notes)


def _by_normal_approximation(
    values: ExactValues, draws: slice, guess: float, p: float, lives: float
) -> float:
    if guess <= 0:
        return 0.0
    means = values.means(guess)
    costs, kept = (means.benefits + means.expenses)[draws], means.kept[draws]
    # The variance is a quadratic in the premium, so three values give it.
    at_zero, at_guess, at_twice = (variance(values, times * guess)[draws] for times in range(3))

    def shortfall(premium: float) -> float:
        with np.errstate(all="ignore"):
            gain = premium * kept - costs
            x = premium / guess
            squared = at_zero * (x - 1) * (x - 2) / 2 - at_guess * x * (x - 2) + at_twice * x * (x - 1) / 2
            sd = np.sqrt(np.maximum(squared, 1e-300) / lives)
            # A draw with no finite value counts as a loss.
            return p - float(np.nan_to_num(ndtr(gain / sd)).mean())

    if shortfall(0.0) <= 0:
        return 0.0
    high = next((guess * 2.0**k for k in range(_DOUBLINGS) if shortfall(guess * 2.0**k) <= 0), math.inf)
    return high if math.isinf(high) else float(brentq(shortfall, 0.0, high, xtol=1e-12 * guess))
