"""Results that are infinite in some draws: when to warn, when to refuse, and the reasons to give."""

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.core.arrays import Flags, Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import NoValueError, warn

_TOLERATED_SHARE = 0.05  # of the draws

NEVER_DIE = "some people never reach an absorbing state, such as death. Give a horizon, in years."


def why_endless(discounting: Discounting, *, indexed: bool = False) -> str:
    """Why payments have no finite value, and the remedy. `discounting` is net of any indexation."""
    if indexed and discounting.forces[-1] <= 0:
        return (
            f"net of interest, indexation makes payments grow {abs(np.expm1(-discounting.forces[-1])):.2%} "
            "a year, at least as fast as people leave the states that lead to them. Give the contract a "
            "term, or less indexation."
        )
    if discounting.forces[-1] < 0:
        return (
            f"a discount factor of {np.exp(-discounting.forces[-1]):.6g} a year makes payments grow at least "
            "as fast as people leave the states that lead to them. Give the contract a term, or a lower "
            "discount factor."
        )
    if discounting.forces[-1] == 0:
        return (
            "some people never stop paying or being paid, and nothing is discounted. Give the contract a "
            "term, or interest above zero."
        )
    return "an amount is infinite, or too large to compute with. Check the contract's amounts."


def are_strays(marked: Flags, ensemble: Ensemble) -> bool:
    """Whether the marked columns are too few to decide a result: neither the MLE nor many draws."""
    return not (ensemble.has_mle and marked[0]) and marked.sum() <= _TOLERATED_SHARE * ensemble.draws


def in_draws(marked: Flags, ensemble: Ensemble) -> str:
    """Which columns something holds in, as the end of a clause."""
    if ensemble.certain:
        return ""
    at_mle = " at the maximum-likelihood estimate and" if ensemble.has_mle and marked[0] else ""
    return f"{at_mle} in {marked[int(ensemble.has_mle) :].sum():,} of {ensemble.draws:,} draws"


def finite(values: Floats, ensemble: Ensemble, what: str, reason: str) -> Floats:
    """Values by column, refused unless they are finite in all but a few draws."""
    infinite = np.asarray(~np.isfinite(values).reshape(len(values), -1).all(axis=1))
    if not infinite.any():
        return values
    where = in_draws(infinite, ensemble)
    if not are_strays(infinite, ensemble):
        raise NoValueError(f"{what} is infinite{where}: {reason}")
    warn(f"{what} is infinite{where}, which are kept as inf. In those draws, {reason}")
    return np.where(np.isnan(values), np.inf, values)
