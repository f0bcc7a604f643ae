"""Numbers printed to the digits that their uncertainty supports."""

import math
from typing import NamedTuple


class Rounded(NamedTuple):
    estimate: str
    lower: str
    upper: str

    @property
    def interval(self) -> str:
        return f"{self.lower} to {self.upper}" if self.lower else ""


def rounded(estimate: float, lower: float, upper: float) -> Rounded:
    """Round all three at the second digit of the interval's shorter arm, and to at most six digits."""
    arms = [arm for arm in (estimate - lower, upper - estimate) if 0 < arm < math.inf]
    if arms and abs(estimate) < 1e-3 * min(arms):
        estimate = 0.0  # numerical error, as in the first reserve at the net premium
    finest = _place(estimate, 6) if math.isfinite(estimate) and estimate else -math.inf
    place = int(max(_place(min(arms), 2), finest)) if arms else None
    return Rounded(*(_at_place(value, place) for value in (estimate, lower, upper)))


def without_interval(value: float) -> Rounded:
    return Rounded(trimmed(float(f"{value:.5g}"), 5), "", "")


def trimmed(value: float, digits: int) -> str:
    """So many significant digits, and every digit before the point, but no zeros at the end of a fraction."""
    text = f"{value:,.0f}" if 10**digits <= abs(value) < 1e15 else significant(value, digits)
    return text.rstrip("0").rstrip(".") if "." in text and "e" not in text else text


def significant(value: float, digits: int = 3) -> str:
    """A number that has no interval."""
    return _at_place(value, _place(value, digits) if math.isfinite(value) and value else 0)


def _place(value: float, digits: int) -> int:
    """The power of ten of the last of `digits` significant digits, after rounding."""
    return int(f"{value:.{digits - 1}e}".partition("e")[2]) - digits + 1


def _at_place(value: float, place: int | None) -> str:
    if math.isnan(value):
        return "n/a"
    if math.isinf(value):
        return "infinity" if value > 0 else "-infinity"
    if value == 0:
        return "0"
    if not 1e-6 <= abs(value) < 1e15:
        return f"{value:.1e}"
    # A bound close to zero keeps one digit: whether it is above or below zero matters.
    place = _place(value, 4) if place is None else min(place, _place(value, 1))
    return f"{round(value, -place):,.{max(-place, 0)}f}"
