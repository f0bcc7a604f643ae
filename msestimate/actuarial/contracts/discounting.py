"""The time value of money, as a force of interest that may change in steps."""

import math
from bisect import bisect_right
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, warn

# For each way to state it: the bound that it must exceed, its force, and how it spells 3% a year.
_FORMS = {
    "interest": (-1.0, math.log1p, "0.03"),
    "indexation": (-1.0, math.log1p, "0.03"),
    "inflation": (-1.0, math.log1p, "0.03"),
    "force": (-math.inf, float, "0.02956"),
    "discount": (0.0, lambda factor: -math.log(factor), "0.97087"),
}
_GROWING = {"indexation": "benefits", "inflation": "expenses"}
_YEARS = "years since the start, such as 0 and 10"


@dataclass(frozen=True)
class Discounting:
    """The force `forces[i]` holds from the year `starts[i]`. The default discounts nothing."""

    starts: tuple[float, ...] = (0.0,)
    forces: tuple[float, ...] = (0.0,)

    @classmethod
    def of(cls, form: str, given: Any) -> "Discounting":
        """From `interest`, `force`, `discount` or `indexation`: a number, or {from_year: value}."""
        steps = given if isinstance(given, Mapping) else {0: given}
        forces = {start_of(year, form, _YEARS): force_of(form, value) for year, value in steps.items()}
        if len(forces) < len(steps):
            raise ModelError(f"{form} names one year twice, in {given!r}. Keep one value for each year.")
        if 0 not in forces:
            raise ModelError(f"{form} must say what holds from the start. Add year 0 to {given!r}.")
        starts = tuple(sorted(forces))
        return cls(starts, tuple(forces[start] for start in starts))

    def force(self, times: Floats) -> Floats:
        """The force that holds just after each time."""
        return np.array(self.forces)[np.searchsorted(self.starts, times, side="right") - 1]

    def factor(self, times: Floats) -> Floats:
        """What 1 at each time is worth at the start."""
        with np.errstate(over="ignore"):
            return np.exp(-self.integral(times))

    def integral(self, times: Floats) -> Floats:
        """The integral of the force from the start until each time."""
        spans = np.clip(times[..., None] - self.starts, 0, np.diff(self.starts, append=math.inf))
        return np.asarray(spans @ self.forces)

    def after(self, years: float) -> "Discounting":
        """The same forces, with the start moved so many years on."""
        passed = bisect_right(self.starts, years) - 1
        return Discounting(
            (0.0, *(start - years for start in self.starts[passed + 1 :])), self.forces[passed:]
        )

    def combined(self, other: "Discounting", how: Callable[[Floats, Floats], Floats]) -> "Discounting":
        """The discounting whose force is `how(this force, the other's)` at every time."""
        starts = np.union1d(self.starts, other.starts)
        forces = how(self.force(starts), other.force(starts))
        # Interest and indexation that are meant to cancel must do so, however each was stated.
        forces[np.abs(forces) < 1e-15] = 0.0
        return Discounting(tuple(starts.tolist()), tuple(forces.tolist()))

    def for_squares(self) -> "Discounting":
        """The slowest discounting in the equations of a second moment, which use δ and 2δ."""
        return Discounting(self.starts, tuple(min(force, 2 * force) for force in self.forces))


def start_of(key: Any, argument: str, rule: str) -> float:
    """The key of a table of steps, as a number."""
    try:
        # The keys of a study file are always text.
        year = float(key) if isinstance(key, str) or is_number(key) else math.nan
    except ValueError:
        year = math.nan
    if not 0 <= year < math.inf:
        raise ModelError(f"The keys of {argument} are {rule}, not {key!r}.")
    return year


def force_of(form: str, value: Any) -> float:
    """The force of one checked rate of interest, indexation or inflation."""
    bound, to_force, example = _FORMS[form]
    if not is_number(value) or not bound < value < math.inf:
        rule = "a finite number" + (f" above {bound:g}" if math.isfinite(bound) else "")
        raise ModelError(f"{form} must be {rule}, not {value!r}. For 3% a year, write {form}={example}.")
    force = to_force(value)
    if form in _GROWING:
        if value >= 1:
            warn(
                f"With {form}={value:g}, {_GROWING[form]} at least double each year. For 3%, write {example}."
            )
    elif force >= math.log(2) and (form != "discount" or value < 0.5):
        warn(
            f"With {form}={value:g}, a payment keeps only {math.exp(-force):.0%} of its value for each year "
            f"of delay. If that is not meant: for 3% a year, write {form}={example}."
        )
    return force
