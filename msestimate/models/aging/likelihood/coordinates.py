"""Coordinates in which an aging model is estimated, each with a normal prior.

The models' own parameters lie on thin, curved ridges: a change in the speed of aging is undone by the scale
and the exponent. These coordinates describe what the data see instead, such as the death rate in the state
that is usual at 70, and the priors are stated for them.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import expit, logit, ndtri

from msestimate.core.arrays import Floats
from msestimate.models.aging.likelihood.rate_kernels import (
    MIDDLE_AGED,
    OLD,
    VERY_OLD,
    lin_liu_table,
    reduced_table,
)
from msestimate.models.aging.parameters import WINDOW, Law, LinLiu

_Z95 = float(ndtri(0.975))
_STRAIGHT = 1e-10  # a bend that stands in for zero
CEILING = 2.0  # a year
GIVE = 0.5  # above the ceiling, the prior is half-normal in the logarithm, with this standard deviation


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
        return float(self.coordinates(np.asarray(value)))

    def coordinates(self, values: Floats) -> Floats:
        return np.asarray({"log": np.log, "logit": logit, "plain": np.asarray}[self.scale](values))

    def normal(self) -> tuple[float, float]:
        """The prior's mean and standard deviation, on its scale."""
        lower, upper = self.coordinate(self.lower), self.coordinate(self.upper)
        return (lower + upper) / 2, (upper - lower) / (2 * _Z95)

    def between_groups(self) -> "Axis":
        meaning = f"standard deviation between groups, on the {self.scale} scale"
        return Axis(f"sd({self.name})", meaning, self.group_sd / 5, self.group_sd * 5)

    def value(self, coordinate: Floats) -> Floats:
        return np.asarray({"log": np.exp, "logit": expit, "plain": np.asarray}[self.scale](coordinate))


EXCESS = Axis("excess_dispersion", "a cell's variance over its mean, less one", 0.03, 30)
_LIFESPAN = Axis("lifespan", "years to age through all the states", 75, 150, group_sd=0.05)


class Coordinates(ABC):
    """A point has an entry for each axis."""

    def __init__(self, law: Law, stated: Mapping[str, Axis]) -> None:
        """`stated` has any axes whose priors replace the defaults."""
        self.law = law
        self.axes = [stated.get(axis.name, axis) for axis in self._axes()]
        self.names = [axis.name for axis in self.axes]
        self.centre, self.sd = np.array([axis.normal() for axis in self.axes]).T

    @abstractmethod
    def _axes(self) -> list[Axis]: ...

    @abstractmethod
    def each_parameter(self, point: Sequence[Any], xp: Any) -> list[Any]:
        """The model's parameters from the axes. `xp` is NumPy for arrays, or PyTensor's for tensors."""

    @abstractmethod
    def _table(self, point: Floats) -> Floats:
        """The rates followed by their slopes, as if the last state were like any other."""

    def parameters(self, points: Floats) -> Floats:
        """The model's parameters, for any stack of points."""
        return np.stack(self.each_parameter(list(np.moveaxis(points, -1, 0)), np), axis=-1)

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


class LinLiuCoordinates(Coordinates):
    """The developmental states are put in order of their mean stay, shortest first.

    Any other order has an equivalent in this one, with the same lifetime (the canonical form of a Coxian
    distribution), so nothing is lost but copies of each maximum.
    """

    def __init__(self, law: Law, stated: Mapping[str, Axis]) -> None:
        super().__init__(law, stated)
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

    def each_parameter(self, point: Sequence[Any], xp: Any) -> list[Any]:
        k, n = self.law.developmental, self.law.states
        onward, death = [], []
        stay, remaining = 0.0, xp.exp(point[k])
        for i in range(k):  # each state takes a share of the hazard that the earlier ones leave
            stay = stay + xp.exp(point[i])
            hazard = remaining / (1 + xp.exp(-point[k + i + 1])) if i < k - 1 else remaining
            remaining = remaining - hazard
            onward.append(xp.exp(-hazard) / stay)
            death.append(-xp.expm1(-hazard) / stay)
        lifespan, background, extra, senescence, exponent = map(xp.exp, point[2 * k : -2])
        scale = senescence / (OLD * n / lifespan) ** exponent
        after = xp.clip(point[-2], 0, n)
        return [
            *onward,
            *death,
            n / lifespan,
            background,
            extra,
            scale,
            exponent,
            after,
            xp.clip(point[-1], after, n),
        ]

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

    def each_parameter(self, point: Sequence[Any], xp: Any) -> list[Any]:
        lifespan, bend = xp.exp(point[0]), xp.where(abs(point[3]) < _STRAIGHT, _STRAIGHT, point[3])

        def g(age: float) -> Any:
            share = (1 + (lifespan / age) ** 16) ** (-1 / 16)  # nearly age/lifespan, but below one
            return xp.log1p(share * xp.expm1(bend)) / bend

        high = g(VERY_OLD)
        span = xp.exp(point[2]) / (high - g(MIDDLE_AGED))
        return [lifespan, xp.exp(point[1] - span * high), xp.exp(point[1] + span * (1 - high)), bend / span]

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
    return float(np.log(last / allowed)) / GIVE, gradient / GIVE


def coordinates_of(law: Law, stated: Mapping[str, Axis]) -> Coordinates:
    return (LinLiuCoordinates if isinstance(law, LinLiu) else ReducedCoordinates)(law, stated)
