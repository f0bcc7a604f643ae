"""Coordinates in which an aging model is estimated, each with a normal prior.

The laws' own parameters lie on thin, bent ridges: a change in the speed of aging is undone by the scale and
the exponent. These coordinates describe what the data see instead, such as the death rate in the state that
is usual at 70, and the priors are stated for them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy.special import expit, logit, ndtri

from msestimate.arrays import Floats
from msestimate.models.aging_laws import WINDOW, Law, LinLiu, inside

_Z95 = float(ndtri(0.975))
_STEP = 1e-30  # of a complex step, whose derivative has no cancellation
CEILING = 2.0  # a year
_GIVE = 0.5  # above the ceiling, the prior is half-normal in the logarithm, with this standard deviation
_OLD, _MIDDLE_AGED, _VERY_OLD = 70.0, 50.0, 80.0


@dataclass(frozen=True)
class Axis:
    """A quantity with its prior 95% range, and the scale on which that prior is normal."""

    name: str
    meaning: str
    lower: float
    upper: float
    scale: Literal["log", "logit", "plain"] = "log"
    spread: float = 0.3  # between groups, on that scale: the median of its prior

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
        return Axis(f"sd({self.name})", meaning, self.spread / 5, self.spread * 5)

    def value(self, coordinate: Floats) -> Floats:
        return np.asarray({"log": np.exp, "logit": expit, "plain": np.asarray}[self.scale](coordinate))


EXCESS = Axis("excess_dispersion", "a cell's variance over its mean, less one", 0.03, 30)
_LIFESPAN = Axis("lifespan", "years to age through all the states", 75, 150, spread=0.05)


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
        """The law's parameters, for any stack of points."""

    @abstractmethod
    def rates(self, point: Floats) -> tuple[Floats, Floats]:
        """The onward and death rates by state, then their slopes by axis, kind of rate and state."""

    def holding(self, fixed: Mapping[str, float]) -> dict[int, float]:
        """By position, the coordinates that hold these parameters at these values."""
        values = dict(fixed)
        if "aging_rate" in values:
            values["lifespan"] = self.law.states / values.pop("aging_rate")
        places = {self.names.index(name): value for name, value in values.items()}
        return {place: self.axes[place].coordinate(value) for place, value in places.items()}

    def _closed(self, table: Floats) -> tuple[Floats, Floats]:
        """From one table of the rates followed by their slopes."""
        self.law.closed(table[:, 0], table[:, 1])
        return table[0], table[1:]


class LinLiuCoordinates(Coordinates):
    """The developmental states are put in order of their mean stay, shortest first.

    Any other order has an equivalent in this one, with the same lifetime (the canonical form of a Coxian
    distribution), so nothing is lost but copies of each optimum.
    """

    def __init__(self, law: Law, priors: Mapping[str, tuple[float, float]]) -> None:
        super().__init__(law, priors)
        self._state = np.arange(1.0, law.states + 1)
        self._log_state, self._steps = np.log(self._state), 1j * _STEP * np.eye(2 * law.developmental)

    def _axes(self) -> list[Axis]:
        k, n = self.law.developmental, self.law.states
        stays = [Axis("stay_1", "mean years in state 1", 0.2, 0.7)]
        stays += [
            Axis(f"longer_{i}", f"mean years in state {i}, less those in state {i - 1}", 0.15, 2.5)
            for i in range(2, k + 1)
        ]
        meaning = "share of state {} in the hazard of it and the later developmental states"
        risks = [Axis("childhood", "hazard accumulated in the developmental states", 0.003, 0.8, spread=0.5)]
        risks += [Axis("share_1", meaning.format(1), 0.3, 0.9, "logit")]
        risks += [Axis(f"share_{i}", meaning.format(i), 0.1, 0.8, "logit") for i in range(2, k)]
        return [
            *stays[:k],
            *risks[:k],
            _LIFESPAN,
            Axis("background", "death rate in every later state", 5e-5, 0.02, spread=0.5),
            Axis("extra", "death rate added in the window", 1e-4, 0.02, spread=0.5),
            Axis("senescence", "death rate q·iᵖ in the state i = 70·λ", 0.002, 0.15),
            Axis("exponent", "p", 2.5, 12, spread=0.15),
            Axis(WINDOW[0], "last state before the window", -0.3 * n, 0.7 * n, "plain"),
            Axis(WINDOW[1], "last state in the window", -0.1 * n, 0.9 * n, "plain"),
        ]

    def parameters(self, points: Floats) -> Floats:
        k, n = self.law.developmental, self.law.states
        lifespan, background, extra, senescence, exponent = np.split(np.exp(points[..., 2 * k : -2]), 5, -1)
        scale = senescence / (_OLD * n / lifespan) ** exponent
        after = np.clip(points[..., -2:-1], 0, n)
        window = after, np.clip(points[..., -1:], after, n)
        later = n / lifespan, background, extra, scale, exponent, *window
        return np.concatenate([*_developmental(points[..., : 2 * k]), *later], axis=-1)

    def rates(self, point: Floats) -> tuple[Floats, Floats]:
        k, n = self.law.developmental, self.law.states
        table = np.zeros((1 + len(point), 2, n))
        (onward, death), early, later = table[0], table[1 : 2 * k + 1, :, :k], table[2 * k + 1 :]
        lifespan, background, extra, senescence, exponent = np.exp(point[2 * k : -2])
        log_aged = self._log_state - np.log(_OLD * n / lifespan)
        aged = senescence * np.exp(exponent * log_aged)
        after, until = point[-2], max(point[-2], point[-1])
        added = extra * inside(self._state, after, until)
        onward[:], death[:] = n / lifespan, background + added + aged
        later[0, 0], later[0, 1] = -onward, exponent * aged
        later[1, 1], later[2, 1], later[3, 1], later[4, 1] = (
            background,
            added,
            aged,
            exponent * log_aged * aged,
        )
        for row, end, sign in ((5, after, -1), (6, until, 1)):
            if 0 <= end < n and after < until:
                later[row, 1, int(end)] = sign * extra
        later[:, :, :k] = 0.0
        if k:
            for kind, stepped in enumerate(_developmental(point[: 2 * k] + self._steps)):
                table[0, kind, :k], early[:, kind] = stepped[0].real, stepped.imag / _STEP
        return self._closed(table)


def _developmental(points: Floats) -> tuple[Floats, Floats]:
    """The onward and death rates of those states. It is analytic, for the sake of complex steps."""
    k, grown = points.shape[-1] // 2, np.exp(points)
    stays, hazards = grown[..., :k].cumsum(axis=-1), grown[..., k:]
    odds = hazards[..., 1:].copy()
    hazards[..., 1:] = 1 / (1 + odds)
    hazards = hazards.cumprod(axis=-1)  # of each state and the later ones
    hazards[..., :-1] *= odds / (1 + odds)
    return np.exp(-hazards) / stays, -np.expm1(-hazards) / stays


class ReducedCoordinates(Coordinates):
    """ln hᵢ = ln h₁ + D·g(w), where w is the share of the way, D = ln(hₘ/h₁) and g depends only on s·D.

    That is a straight line in g, which two death rates fix. Every point gives positive, rising rates.
    """

    def __init__(self, law: Law, priors: Mapping[str, tuple[float, float]]) -> None:
        super().__init__(law, priors)
        self._shares = np.linspace(0, 1, law.states)

    def _axes(self) -> list[Axis]:
        return [
            _LIFESPAN,
            Axis("death_at_80", "death rate in the state that is usual at 80", 0.01, 0.4),
            Axis("rise", "logarithm of that rate over the one for 50", 1, 6, spread=0.15),
            Axis("bend", "s·ln(hₘ/h₁), which is 0 if the rates rise geometrically", -4, 3, "plain", 0.5),
        ]

    def _line(self, points: Floats) -> tuple[Floats, Floats, Floats, Floats]:
        """The lifespan, ln h₁, D and s·D. It is analytic, for the sake of complex steps."""
        lifespan, bend = np.exp(points[..., :1]), points[..., 3:]
        ratios = np.array([_MIDDLE_AGED, _VERY_OLD]) / lifespan
        at = _bent(ratios / (1 + ratios**16) ** (1 / 16), bend)  # a share of the way stays below one
        span = np.exp(points[..., 2:3]) / (at[..., 1:] - at[..., :1])
        return lifespan, points[..., 1:2] - span * at[..., 1:], span, bend

    def parameters(self, points: Floats) -> Floats:
        lifespan, first, span, bend = self._line(points)
        return np.concatenate([lifespan, np.exp(first), np.exp(first + span), bend / span], axis=-1)

    def rates(self, point: Floats) -> tuple[Floats, Floats]:
        lifespan, first, span, bend = self._line(point + 1j * _STEP * np.eye(4))
        along = _bent(self._shares, bend[3])
        table = np.zeros((5, 2, self.law.states))
        table[0, 0] = self.law.states / lifespan[0].real
        table[0, 1] = np.exp(first[0].real + span[0].real * along.real)
        table[1, 0] = -table[0, 0]
        table[1:, 1] = (first.imag + span.imag * along.real) / _STEP
        table[4, 1] += span[0].real * along.imag / _STEP
        table[1:, 1] *= table[0, 1]
        return self._closed(table)


def _bent(share: Floats, bend: Floats) -> Floats:
    """g = ln(1 − w + w·eˣ)/x, by its series near x = 0."""
    near = np.abs(bend.real) < 1e-3
    x = np.where(near, 1.0, bend)
    exact = np.log(1 - share + share * np.exp(x)) / x
    if not near.any():
        return np.asarray(exact)
    series = share + share * (1 - share) * bend * (0.5 + (1 - 2 * share) * bend / 6)
    return np.where(near, series, exact)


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
