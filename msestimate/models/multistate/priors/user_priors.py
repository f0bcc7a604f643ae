"""Priors as users give them: a distribution, or a 95% range of a rate, a stay, a ratio, odds or an sd."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from scipy.special import ndtri

from msestimate.core.arguments import finite_number
from msestimate.core.errors import ModelError, choices
from msestimate.core.state_names import name_of
from msestimate.inference.bayes.distributions import Distribution, is_distribution

Z95 = float(ndtri(0.975))
SD = "spread"  # what saved fits and the table of priors call a standard deviation. Users may write either.
DISTRIBUTION = "distribution"
FROM_DATA, FIXED = DEFAULTS = "data", "fixed"
_OPTIONS = {"rate": "at", "mean_stay": "at", "hazard_ratio": "per", "odds": None, "sd": None}
_EXAMPLE = "{'well -> ill': {'rate': [0.01, 0.1]}, 'ill': {'mean_stay': [2, 8]}}"


@dataclass(frozen=True)
class Range:
    """One entry of `priors`: the 95% range of the quantity that `key` names."""

    key: str
    quantity: str
    lower: float
    upper: float
    at: dict[str, Any] | None = None  # the person whom a rate or a stay is of
    per: float = 1.0  # the change in the column that a hazard ratio is for

    @property
    def quantity_name(self) -> str:
        """As messages name it."""
        return "standard deviation" if self.quantity == SD else self.quantity

    @property
    def log_normal(self) -> tuple[float, float]:
        """The mean and standard deviation of the log rate, log hazard ratio for one unit, or log sd."""
        low, high = math.log(self.lower), math.log(self.upper)
        sign = -1 if self.quantity == "mean_stay" else 1
        return sign * (low + high) / 2 / self.per, (high - low) / (2 * Z95 * self.per)

    def plain(self) -> dict[str, Any]:
        """As `priors` takes it, ready for JSON."""
        options = ({} if self.at is None else {"at": self.at}) | ({} if self.per == 1 else {"per": self.per})
        return {self.quantity: [self.lower, self.upper], **options}


@dataclass(frozen=True)
class StatedDistribution:
    """One entry of `priors`: the distribution of the row of the summary that `key` names."""

    key: str
    distribution: Distribution
    quantity = quantity_name = DISTRIBUTION

    def plain(self) -> dict[str, Any]:
        return self.distribution.plain()


Statement: TypeAlias = Range | StatedDistribution


def read_defaults(name: object) -> str:
    if not isinstance(name, str) or name not in DEFAULTS:
        raise ModelError(f"`default_priors` cannot be {name!r}. {choices(name, DEFAULTS)}")
    return name


def read_statements(priors: object) -> tuple[Statement, ...]:
    if priors is None:
        return ()
    if not isinstance(priors, Mapping):
        raise ModelError(f"`priors` must be a dict such as {_EXAMPLE}.")
    return tuple(_read_prior(name_of(key), given) for key, given in priors.items())


def _read_prior(key: str, given: object) -> Statement:
    where = f"The prior of {key!r}"
    if is_distribution(given):
        return StatedDistribution(key, Distribution.read(given, where))
    if not isinstance(given, Mapping) or not given:
        raise ModelError(
            f"{where} must be a dict with a 95% range, as in {_EXAMPLE}, or a PyMC distribution such as "
            "pm.Normal.dist(mu=0, sigma=1)."
        )
    quantity = next((name for name in given if name in (*_OPTIONS, SD)), None)
    if quantity is None:
        raise ModelError(f"{where} names no known quantity. {choices(next(iter(given)), _OPTIONS)}")
    for name in given:
        if name not in (quantity, _OPTIONS.get(quantity)):
            raise ModelError(f"{where} gives {quantity!r}, which takes no {name!r}. Remove it.")
    ends, at = given[quantity], given.get("at")
    quantity = SD if quantity == "sd" else quantity
    if not isinstance(ends, list | tuple) or len(ends) != 2:
        raise ModelError(f"{where} needs the two ends of a 95% range, as in [0.5, 2], not {ends!r}.")
    lower, upper = (finite_number(end, f"Each end of the prior of {key!r}") for end in ends)
    if not (lower > 0 or (lower == 0 and quantity == SD)) or not lower < upper:
        raise ModelError(f"{where} must rise from above zero, but it runs from {lower:g} to {upper:g}.")
    per = finite_number(given.get("per", 1), f"`per` in the prior of {key!r}")
    if per <= 0 or not (at is None or isinstance(at, Mapping)):
        raise ModelError(
            f"{where} needs `per` to be above zero, and `at` to be a dict such as {{'age': 70}}."
        )
    person = None if at is None else {str(k): v.item() if hasattr(v, "item") else v for k, v in at.items()}
    return Range(key, quantity, lower, upper, person, per)
