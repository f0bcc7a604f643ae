"""The time value of money, as a force of interest that may change in steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.actuarial.inputs import is_number
from msestimate.arrays import Floats
from msestimate.errors import ModelError, warn

# For each way to state it: the bound that it must exceed, its force, and how it spells 3% a year.
_FORMS = {
    "interest": (-1.0, math.log1p, "0.03"),
    "force": (-math.inf, float, "0.02956"),
    "discount": (0.0, lambda factor: -math.log(factor), "0.97087"),
}


@dataclass(frozen=True)
class Discounting:
    """The force `forces[i]` holds from the year `starts[i]`. The default discounts nothing."""

    starts: tuple[float, ...] = (0.0,)
    forces: tuple[float, ...] = (0.0,)

    @classmethod
    def of(cls, form: str, given: Any) -> "Discounting":
        """From a contract's `interest`, `force` or `discount`: a number, or {from_year: value}."""
        steps = given if isinstance(given, Mapping) else {0: given}
        forces = {_year(form, year): _force(form, value) for year, value in steps.items()}
        if len(forces) < len(steps):
            raise ModelError(f"{form} names one year twice, in {given!r}. Keep one value for each year.")
        if 0 not in forces:
            raise ModelError(f"{form} must say what holds from the start. Add year 0 to {given!r}.")
        starts = tuple(sorted(forces))
        return cls(starts, tuple(forces[start] for start in starts))

    def force(self, times: Floats) -> Floats:
        """The force that holds just after each time."""
        return np.array(self.forces)[np.searchsorted(self.starts, times, side="right") - 1]

    def for_squares(self) -> "Discounting":
        """The slowest discounting in the equations of a second moment, which use δ and 2δ."""
        return Discounting(self.starts, tuple(min(force, 2 * force) for force in self.forces))


def _year(form: str, key: Any) -> float:
    try:
        # The keys of a study file are always text.
        year = float(key) if isinstance(key, str) or is_number(key) else math.nan
    except ValueError:
        year = math.nan
    if not 0 <= year < math.inf:
        raise ModelError(f"The keys of {form} are years since the start, such as 0 and 10, not {key!r}.")
    return year


def _force(form: str, value: Any) -> float:
    bound, to_force, example = _FORMS[form]
    if not is_number(value) or not bound < value < math.inf:
        rule = "a finite number" + (f" above {bound:g}" if math.isfinite(bound) else "")
        raise ModelError(f"{form} must be {rule}, not {value!r}. For 3% a year, write {form}={example}.")
    force = to_force(value)
    if force >= math.log(2) and (form != "discount" or value < 0.5):
        warn(
            f"With {form}={value:g}, a payment keeps only {math.exp(-force):.0%} of its value for each year "
            f"of delay. If that is not meant: for 3% a year, write {form}={example}."
        )
    return force
