"""Premium loadings: the percentile premium for a chosen probability of no loss, and checks of expenses."""

import math

import numpy as np
from scipy.optimize import brentq
from scipy.special import ndtr

from msestimate.actuarial.contracts.amounts import one_amount
from msestimate.actuarial.engines.distributions.by_draw import BreakEven
from msestimate.actuarial.engines.moments.present_values import Valuation, reason_for
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, NoValueError
from msestimate.core.estimate import POOLED, Estimate

_DOUBLINGS = 60


def check_expenses(amounts: dict[str, float | Estimate], shares: dict[str, float]) -> None:
    for name, amount in amounts.items():
        if float(one_amount(amount, name)) < 0:
            raise ModelError(f"{name} is an expense, 0 or more, not {amount!r}.")
    for name, share in shares.items():
        # Commission on a new policy can exceed a year's premium.
        if not (is_number(share) and 0 <= share < (5 if name == "initial_share" else 1)):
            raise ModelError(f"{name} is a share, such as 0.05 for 5%, not {share!r}.")


def check_loading(p: float, lives: float) -> None:
    if not (is_number(p) and 0 < p < 1):
        raise ModelError(f"p is the probability of no loss, between 0 and 1, such as 0.95, not {p!r}.")
    if not (is_number(lives) and lives >= 1 and (math.isinf(lives) or lives % 1 == 0)):
        raise ModelError(f"lives is a whole number from 1, or math.inf, not {lives!r}.")


def loaded(benefits: Valuation, premiums: Valuation, net: Floats, p: float, lives: float) -> Estimate:
    """The least premium at which so many policies make no loss with probability p. `net` is by column."""
    draws, notes = slice(int(benefits.ensemble.has_mle), None), benefits.notes
    if lives == 1:
        quantile = NPVDistribution(BreakEven(benefits, premiums, net)).predictive().quantile(p)
        premium, notes = float(quantile), quantile.notes
    elif math.isinf(lives):
        premium = float(np.quantile(net[draws], p, method="inverted_cdf"))
    else:
        premium = _by_normal_approximation(benefits, premiums, draws, float(np.median(net)), p, lives)
        notes += (f"In each draw, the loss on {lives:,.0f} lives is taken to be normal.",)
    if math.isinf(premium):
        raise NoValueError(
            f"No premium gives a probability of {p:g} of no loss: too often, benefits fall due where no "
            "premium has been paid. Choose a lower p, or more lives."
        )
    return Estimate(np.array([premium]), POOLED, name="loaded_premium", notes=notes)


def _by_normal_approximation(
    benefits: Valuation, premiums: Valuation, draws: slice, guess: float, p: float, lives: float
) -> float:
    pairs = [(benefits, benefits), (benefits, premiums), (premiums, premiums)]
    covariances = np.transpose([first.covariance(second) for first, second in pairs])
    reason = reason_for(benefits.payments[0], squared=True)
    outgo, both, income = finite(covariances, benefits.ensemble, "The variance of the loss", reason)[draws].T

    def shortfall(premium: float) -> float:
        with np.errstate(all="ignore"):
            gain = premium * premiums.mean[draws] - benefits.mean[draws]
            sd = np.sqrt(np.maximum(outgo - 2 * premium * both + premium**2 * income, 1e-300) / lives)
            # A draw with no finite value counts as a loss.
            return p - float(np.nan_to_num(ndtr(gain / sd)).mean())

    if guess <= 0 or shortfall(0.0) <= 0:
        return 0.0
    high = next((guess * 2.0**k for k in range(_DOUBLINGS) if shortfall(guess * 2.0**k) <= 0), math.inf)
    return high if math.isinf(high) else float(brentq(shortfall, 0.0, high, xtol=1e-12 * guess))
