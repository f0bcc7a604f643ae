"""The prior of each quantity of an aging model: its default range, the user's range, or any distribution."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arguments import finite_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices
from msestimate.inference.bayes.distributions import Distribution, is_distribution
from msestimate.models.aging.likelihood.coordinates import EXCESS, Axis

AGING_RATE, DISPERSION = "aging_rate", "dispersion"
_TAILS, _FAR_TAILS = np.array([0.025, 0.975]), np.array([0.001, 0.999])
_SUPPORTS = {"log": (0.0, math.inf), "logit": (0.0, 1.0), "plain": (-math.inf, math.inf)}
_NORMALS = {"log": "LogNormal", "logit": "LogitNormal", "plain": "Normal"}
_REMEDIES = {
    (0.0, math.inf): "Choose one such as LogNormal, Gamma, or TruncatedNormal with lower=0.",
    (0.0, 1.0): "Choose one such as Beta or LogitNormal.",
    (1.0, math.inf): f"Choose one such as TruncatedNormal with lower=1, or put it on {EXCESS.name!r}.",
}


@dataclass(frozen=True)
class Prior:
    """It is stated on the quantity `name`: that of its axis, or a parameter that corresponds to it."""

    default: Axis
    name: str
    states: int
    stated: tuple[float, float] | Distribution | None = None

    def converted(self, value: Any, *, back: bool = False) -> Any:
        """The axis's quantity from the stated one, or `back` again. It takes arrays and tensors alike."""
        if self.name == AGING_RATE:
            return self.states / value
        if self.name == DISPERSION:
            return value + 1 if back else value - 1
        return value

    @property
    def support(self) -> tuple[float, float]:
        return (1.0, math.inf) if self.name == DISPERSION else _SUPPORTS[self.default.scale]

    @property
    def is_distribution(self) -> bool:
        return isinstance(self.stated, Distribution)

    @cached_property
    def axis(self) -> Axis:
        """With this prior's 95% range. For a distribution, that range only guides the searches."""
        if self.stated is None:
            return self.default
        ends = self.stated.quantiles(_TAILS) if isinstance(self.stated, Distribution) else self.stated
        lower, upper = sorted(float(self.converted(end)) for end in ends)
        return replace(self.default, lower=lower, upper=upper)

    @property
    def variable(self) -> tuple[str, Distribution]:
        """The quantity that has a random variable, and its distribution."""
        if isinstance(self.stated, Distribution):
            return self.name, self.stated
        mu, sigma = self.axis.normal()
        return self.default.name, Distribution(_NORMALS[self.default.scale], {"mu": mu, "sigma": sigma}, "")

    def start(self, coordinate: float) -> float:
        """The value of its `variable` at this point of the axis, or the nearest that is safely possible."""
        value = float(self.default.value(np.asarray(coordinate)))
        if not isinstance(self.stated, Distribution):
            return value
        return float(np.clip(self.converted(value, back=True), *self.stated.quantiles(_FAR_TAILS)))

    def log_density(self, quantity: Floats) -> Floats:
        """At values of the axis's quantity. That of a range is normal, on the axis's scale."""
        if isinstance(self.stated, Distribution):
            return self.stated.logp(self.converted(quantity, back=True))
        mu, sigma = self.axis.normal()
        return Distribution("Normal", {"mu": mu, "sigma": sigma}, "").logp(self.default.coordinates(quantity))

    def plain(self) -> Any:
        """As `priors=` takes it, ready for JSON."""
        return self.stated.plain() if isinstance(self.stated, Distribution) else list(self.stated or ())

    def as_given(self) -> Any:
        """The same, but with the user's own object, which may have no plain form."""
        given = self.stated.given if isinstance(self.stated, Distribution) else None
        return self.plain() if given is None else given

    def __str__(self) -> str:
        return "{:g} to {:g}".format(*self.stated) if isinstance(self.stated, tuple) else str(self.stated)


def read_priors(given: object, axes: Sequence[Axis], states: int) -> dict[str, Prior]:
    """A prior for each axis, by the axis's name."""
    if not isinstance(given, Mapping | None):
        raise ModelError(f"`priors` must be a dict by name, not {given!r}.")
    priors = {axis.name: Prior(axis, axis.name, states) for axis in axes}
    quantities = {name: name for name in priors} | {DISPERSION: EXCESS.name}
    if "lifespan" in priors:
        quantities[AGING_RATE] = "lifespan"
    for key, value in (given or {}).items():
        name = _without_centre(key)
        if name not in quantities:
            raise ModelError(
                f"`priors` cannot name {key!r}. They are on the quantities that `priors()` lists, from which "
                f"the other parameters follow. {choices(key, quantities)}"
            )
        prior = priors[quantities[name]]
        if prior.stated is not None:
            raise ModelError(
                f"`priors` has two for {prior.default.name!r}, one of them as {key!r}. Keep one."
            )
        prior = replace(prior, name=name)
        priors[quantities[name]] = replace(prior, stated=_read(prior, value))
    return priors


def prior_table(priors: Mapping[str, Prior]) -> pd.DataFrame:
    rows = {}
    for name, prior in priors.items():
        stated, axis = prior.stated, prior.default
        is_lost = isinstance(stated, Distribution) and stated.parameters is None and stated.given is None
        quantity, distribution = prior.variable
        rows[name] = {
            "lower": math.nan if is_lost else prior.axis.lower,
            "upper": math.nan if is_lost else prior.axis.upper,
            "scale": axis.scale,
            "meaning": axis.meaning,
            "distribution": f"{quantity} ~ {distribution}",
        }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("quantity")


def _without_centre(key: Any) -> Any:
    """With groups, a quantity's prior is that of its centre, whose label is ``centre(lifespan)``."""
    is_centre = isinstance(key, str) and key.startswith("centre(") and key.endswith(")")
    return key.removeprefix("centre(").removesuffix(")") if is_centre else key


def _read(prior: Prior, given: Any) -> tuple[float, float] | Distribution:
    where, (least, most) = f"The prior of {prior.name!r}", prior.support
    if is_distribution(given):
        distribution = Distribution.read(given, where)
        if prior.support in _REMEDIES and (distribution.parameters, distribution.given) != (None, None):
            distribution.require_within(least, most, _REMEDIES[prior.support])
        return distribution
    if isinstance(given, list | tuple) and len(given) == 2:
        lower, upper = (finite_number(end, f"Each end of the prior of {prior.name!r}") for end in given)
        if least < lower < upper < most:
            return lower, upper
    usual = sorted(prior.converted(end, back=True) for end in (prior.default.lower, prior.default.upper))
    raise ModelError(
        f"{where} is a distribution, or a 95% range such as [{usual[0]:.4g}, {usual[1]:.4g}], rising and "
        f"strictly between {least:g} and {most:g}, not {given!r}."
    )
