"""Coordinates in which an aging model is estimated, each with a normal prior.

The models' own parameters lie on thin, curved ridges: a change in the speed of aging is undone by the scale
and the exponent. These coordinates describe what the data see instead, such as the death rate in the state
that is usual at 70, and the priors are stated for them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import expit, logit, ndtri

from msestimate.core.arrays import Floats
from msestimate.models.aging.likelihood.rate_kernels import OLD, lin_liu_table, reduced_table
from msestimate.models.aging.parameters import WINDOW, Law, LinLiu

_Z95 = float(ndtri(0.975))
CEILING = 2.0  # a year
_GIVE = 0.5  # above the ceiling, the prior is half-normal in the logarithm, with this standard deviation


@dataclass(frozen=True)
class Axis:
    """A quantity with its prior 95% range, and the scale on which that prior is normal."""

    name: str
    meaning: str
    lower: float
    upper: float
    scale: Literal["log", "logit", "plain"] = "log"
    group_sd: float = 0.3  # between groups, on that scale: the median of its prior

    def coordinate(self, value: float) -> float:
        return float({"log": math.log, "logit": logit, "plain": float}[self.scale](value))

    def normal(self) -> tuple[float, float]:
        """The prior's mean and standard deviation, on its scale."""
        lower, upper = self.coordinate(self.lower), self.coordinate(self.upper)
        return (lower + upper) / 2, (upper - lower) / (2 * _Z95)

    def stated(self, priors: Mapping[str, tuple[float, float]]) -> "Axis":
        """With the user's range, if there is one."""
        lower, upper = priors.get(self.name, (self.lower, self.upper))
        return replace(self, lower=lower, upper=upper)

    def between_groups(self) -> "Axis":
        meaning = f"standard deviation between groups, on the {self.scale} scale"
        return Axis(f"sd({self.name})", meaning, self.group_sd / 5, self.group_sd * 5)

    def value(self, coordinate: Floats) -> Floats:
        return np.asarray({"log": np.exp, "logit": expit, "plain": np.asarray}[self.scale](coordinate))


EXCESS = Axis("excess_dispersion", "a cell's variance over its mean, less one", 0.03, 30)
_LIFESPAN = Axis("lifespan", "years to age through all the states", 75, 150, group_sd=0.05)


class Coordinates(ABC):
    """A point has an entry for each axis."""

    def __init__(self, law: Law, priors: Mapping[str, tuple[float, float]]) -> None:
        self.law = law
        self.axes = [axis.stated(priors) for axis in self._axes()]
        self.names = [axis.name for axis in self.axes]
        self.centre, self.sd = np.array([axis.normal() for axis in self.axes]).T

    @abstractmethod
    def _axes(self) -> list[Axis]: ...

    @abstractmethod
    def parameters(self, points: Floats) -> Floats:
        """The model's parameters, for any stack of points."""

    @abstractmethod
    def _table(self, point: Floats) -> Floats:
        """The rates followed by their slopes, as if the last state were like any other."""

    def rates(self, point: Floats) -> tuple[Floats, Floats]:
        """The onward and death rates by state, then their slopes by axis, kind of rate and state."""
        table = self._table(np.ascontiguousarray(point))
        self.law.closed(table[:, 0], table[:, 1])
        return table[0], table[1:]

    def holding(self, fixed: Mapping[str, float]) -> dict[int, float]:
        """By position, the coordinates that hold these parameters at these values."""
        values = dict(fixed)
        if "aging_rate" in values:
            values["lifespan"] = self.law.states / values.pop("aging_rate")
        places = {self.names.index(name): value for name, value in values.items()}
        return {place: self.axes[place].coordinate(value) for place, value in places.items()}

    def _rates_in(self, states: list[int], points: Floats) -> Floats:
        """The onward and then the death rates of some states, for any stack of points."""
        return np.apply_along_axis(lambda point: self._table(point.copy())[0][:, states].ravel(), -1, points)


class LinLiuCoordinates(Coordinates):
    """The developmental states are put in order of their mean stay, shortest first.

    Any other order has an equivalent in this one, with the same lifetime (the canonical form of a Coxian
    distribution), so nothing is lost but copies of each maximum.
    """

    def __init__(self, law: Law, priors: Mapping[str, tuple[float, float]]) -> None:
        super().__init__(law, priors)
        self._log_states = np.log(np.arange(1.0, law.states + 1))

    def _axes(self) -> list[Axis]:
        k, n = self.law.developmental, self.law.states
        stays = [Axis("stay_1", "mean years in state 1", 0.2, 0.7)]
        stays += [
            Axis(f"longer_{i}", f"mean years in state {i}, less those in state {i - 1}", 0.15, 2.5)
            for i in range(2, k + 1)
        ]
        meaning = "share of state {} in the hazard of it and the later developmental states"
        risks = [
            Axis("childhood", "hazard accumulated in the developmental states", 0.003, 0.8, group_sd=0.5)
        ]
        risks += [Axis("share_1", meaning.format(1), 0.3, 0.9, "logit")]
        risks += [Axis(f"share_{i}", meaning.format(i), 0.1, 0.8, "logit") for i in range(2, k)]
        return [
            *stays[:k],
            *risks[:k],
            _LIFESPAN,
            Axis("background", "death rate in every later state", 5e-5, 0.02, group_sd=0.5),
            Axis("extra", "death rate added in the window", 1e-4, 0.02, group_sd=0.5),
            Axis("senescence", "death rate q·iᵖ in the state i = 70·λ", 0.002, 0.15),
            Axis("exponent", "p", 2.5, 12, group_sd=0.15),
            Axis(WINDOW[0], "last state before the window", -0.3 * n, 0.7 * n, "plain"),
            Axis(WINDOW[1], "last state in the window", -0.1 * n, 0.9 * n, "plain"),
        ]

    def parameters(self, points: Floats) -> Floats:
        k, n = self.law.developmental, self.law.states
        lifespan, background, extra, senescence, exponent = np.split(np.exp(points[..., 2 * k : -2]), 5, -1)
        scale = senescence / (OLD * n / lifespan) ** exponent
        after = np.clip(points[..., -2:-1], 0, n)
        window = after, np.clip(points[..., -1:], after, n)
        later = n / lifespan, background, extra, scale, exponent, *window
        return np.concatenate([self._rates_in(list(range(k)), points), *later], axis=-1)

    def _table(self, point: Floats) -> Floats:
        return lin_liu_table(point, self._log_states)


class ReducedCoordinates(Coordinates):
    """ln hᵢ = ln h₁ + D·g(w), where w is the share of the way, D = ln(hₘ/h₁) and g depends only on s·D.

    That is a straight line in g, which two death rates fix. Every point gives positive, rising rates.
    """

    def _axes(self) -> list[Axis]:
        return [
            _LIFESPAN,
            Axis("death_at_80", "death rate in the state that is usual at 80", 0.01, 0.4),
            Axis("rise", "logarithm of that rate over the one for 50", 1, 6, group_sd=0.15),
            Axis("bend", "s·ln(hₘ/h₁), which is 0 if the rates rise geometrically", -4, 3, "plain", 0.5),
        ]

    def parameters(self, points: Floats) -> Floats:
        first, last = np.split(self._rates_in([0, -1], points)[..., 2:], 2, axis=-1)
        shape = points[..., 3:] / np.log(last / first)
        return np.concatenate([np.exp(points[..., :1]), first, last, shape], axis=-1)

    def _table(self, point: Floats) -> Floats:
        return reduced_table(point, self.law.states)


def overshoot(rates: Floats, slopes: Floats, ceiling: float = CEILING) -> tuple[float, Floats]:
    """How far the last state's death rate is above λ + `ceiling`, in standard deviations, and its gradient.

    Data cannot tell a rate of ten a year from one of a million, which would take very long to follow.
    """
    last, allowed = rates[1, -1], rates[0, -2] + ceiling
    if not last > allowed:
        return 0.0, np.zeros(len(slopes))
    gradient = slopes[:, 1, -1] / last - slopes[:, 0, -2] / allowed
    return float(np.log(last / allowed)) / _GIVE, gradient / _GIVE


def coordinates_of(law: Law, priors: Mapping[str, tuple[float, float]]) -> Coordinates:
    return (LinLiuCoordinates if isinstance(law, LinLiu) else ReducedCoordinates)(law, priors)
