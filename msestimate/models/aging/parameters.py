"""The two kinds of aging model: from named parameters to each state's rates of aging and of death."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import exprel

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError

WINDOW = ("window_after", "window_until")
SWEDEN_1911 = {
    **{f"onward_{i}": rate for i, rate in enumerate((1.7958, 0.5543, 3.5061, 0.6535), 1)},
    **{f"death_{i}": rate for i, rate in enumerate((0.1671, 0.0097, 0.0003, 0.0149), 1)},
    "aging_rate": 2.3707,
    "background": 9.0987e-4,
    "extra": 2.8939e-3,
    "scale": 1.8872e-15,
    "exponent": 6.0,
    "window_after": 33.0,
    "window_until": 70.0,
}
SWEDEN_1911_CAVEAT = (
    "These are taken to be Lin and Liu's (2007) parameters for Swedish men born in 1911, but they have not "
    "been compared with that article. Their support is that, with last_state='stays', they reproduce the "
    "figures of Govorun, Latouche and Loisel (2015) untuned."
)


@dataclass(frozen=True)
class Law(ABC):
    """Arrays of parameters have a last axis in the order of `names`."""

    states: int
    dies: bool  # whether aging out of the last state is death
    developmental: int = 0

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @abstractmethod
    def _rates(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The onward and death rates, as if the last state were like any other."""

    @abstractmethod
    def last_rates(self, named: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
        """Those of `_rates` in the last state. `xp` is NumPy for arrays, or PyTensor's for tensors."""

    @abstractmethod
    def check(self, given: Mapping[str, float]) -> None:
        """Refuse values, of some or all of the parameters, that make no chain."""

    def rates(self, parameters: Floats) -> tuple[Floats, Floats]:
        """The onward and death rates by state. The last onward rate is zero."""
        return self.closed(*self._rates(parameters))

    def closed(self, onward: Floats, death: Floats) -> tuple[Floats, Floats]:
        """Apply the rule of the last state, in place. It is linear, so it suits slopes too."""
        if self.dies:
            death[..., -1] += onward[..., -1]
        onward[..., -1] = 0.0
        return onward, death


class LinLiu(Law):
    """Lin and Liu (2007). After the developmental states, λᵢ = λ and qᵢ = b + a·1[i₁ < i ≤ i₂] + q·iᵖ."""

    @property
    def names(self) -> tuple[str, ...]:
        early = [f"{rate}_{i + 1}" for rate in ("onward", "death") for i in range(self.developmental)]
        return (*early, "aging_rate", "background", "extra", "scale", "exponent", *WINDOW)

    def _rates(self, parameters: Floats) -> tuple[Floats, Floats]:
        k, state = self.developmental, np.arange(1.0, self.states + 1)
        pace, background, extra, scale, exponent, after, until = np.split(parameters[..., 2 * k :], 7, -1)
        onward = pace * np.ones(self.states)
        death = background + extra * inside(state, after, until) + scale * state**exponent
        onward[..., :k], death[..., :k] = parameters[..., :k], parameters[..., k : 2 * k]
        return onward, death

    def last_rates(self, named: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
        last = float(self.states)
        extra = named["extra"] * inside(last, named[WINDOW[0]], named[WINDOW[1]], xp)
        return named["aging_rate"], named["background"] + extra + named["scale"] * last ** named["exponent"]

    def check(self, given: Mapping[str, float]) -> None:
        for name, value in given.items():
            if name in WINDOW and not 0 <= value <= self.states:
                raise ModelError(f"{name!r} is a state's number, from 0 to {self.states}, not {value:g}.")
            if name.startswith(("onward", "aging", "scale", "exponent")) and value <= 0:
                raise ModelError(f"{name!r} must be above zero, not {value:g}.")
            if value < 0:
                raise ModelError(f"{name!r} is a rate a year, so it cannot be {value:g}.")
        if given.get(WINDOW[0], 0) > given.get(WINDOW[1], self.states):
            raise ModelError(
                "Extra mortality acts in the states i with window_after < i ≤ window_until. Swap the two."
            )


class Reduced(Law):
    """Cheng, Jones, Liu and Ren: λ = m/ψ, and hᵢˢ runs in a straight line from h₁ˢ to hₘˢ."""

    @property
    def names(self) -> tuple[str, ...]:
        return ("lifespan", "first_death", "last_death", "shape")

    def _rates(self, parameters: Floats) -> tuple[Floats, Floats]:
        lifespan, first, last, shape = np.split(parameters, 4, -1)
        rise = log_rise(np.linspace(0, 1, self.states), np.log(last / first), shape)
        return self.states / lifespan * np.ones(self.states), first * np.exp(rise)

    def last_rates(self, named: Mapping[str, Any], xp: Any) -> tuple[Any, Any]:
        return self.states / named["lifespan"], named["last_death"]

    def check(self, given: Mapping[str, float]) -> None:
        for name, value in given.items():
            if name != "shape" and value <= 0:
                raise ModelError(f"{name!r} must be above zero, not {value:g}.")


def inside(state: Any, after: Any, until: Any, xp: Any = np) -> Any:
    """1[after < i ≤ until]. An end that is not whole leaves one state partly inside."""
    return xp.maximum(xp.minimum(state, until) - xp.maximum(state - 1, after), 0)


def log_rise(share: Floats, span: Floats, shape: Floats) -> Floats:
    """ln(hᵢ/h₁) = ln(1 − w + w·e^(s·D))/s, at a share w of the way, for D = ln(hₘ/h₁). It is w·D at s = 0."""
    x = shape * span
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        far = np.logaddexp(np.log1p(-share), np.log(share) + x) / shape
        grown = share * np.expm1(x)
        near = share * span * exprel(x) * np.where(grown == 0, 1.0, np.log1p(grown) / grown)
    return np.where(np.abs(x) < 1, near, far)
