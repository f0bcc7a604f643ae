"""The amounts of a contract: as the user gives them, and as terms that can be added up at any time."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np

from msestimate.actuarial.contracts.amounts_by_state import InOrder, keyed
from msestimate.actuarial.contracts.discounting import start_of
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate

Amount: TypeAlias = float | Estimate | Mapping[float | str, float | Estimate] | Callable[[float], float]
Amounts: TypeAlias = Mapping[str | int, Amount]

DIGITS = 10  # of a time in years, so that a date reached in two ways is one date
_REMEMBERED = 2**17  # ages


def read_amounts(given: object, argument: str) -> dict[str, Amount]:
    named = {} if given is None else keyed(given, argument)
    # A list follows the live states, which says nothing of moves.
    if named is None or (isinstance(named, InOrder) and argument != "annuity"):
        raise ModelError(f"{argument} gives an amount for each state, as {{'sick': 1000}}, not {given!r}.")
    return type(named)({name: _read(amount, f"{argument}[{name!r}]") for name, amount in named.items()})


def _read(amount: Any, label: str) -> Amount:
    if callable(amount):
        return amount
    if not isinstance(amount, Mapping):
        return one_amount(amount, label, " It may also be {from_age: amount}, or a function of age.")
    steps = {start_of(age, label, "ages, such as 0 and 65"): value for age, value in amount.items()}
    if not steps or len(steps) < len(amount):
        raise ModelError(
            f"{label} is {{from_age: amount}}, with at least one age and none twice, not {amount!r}."
        )
    return {age: one_amount(steps[age], f"{label} from age {age:g}") for age in sorted(steps)}


def one_amount(amount: Any, label: str, hint: str = "") -> float | Estimate:
    if isinstance(amount, Estimate):
        if amount.values[0].size != 1:
            raise ModelError(
                f"{label} must be one amount, but {amount.name!r} is a table. "
                "Pick one label, as in result['total']."
            )
    elif not is_number(amount) or math.isinf(amount):
        raise ModelError(f"{label} must be a finite number or an Estimate, not {amount!r}.{hint}")
    return amount


def sizes_of(amount: float | Estimate) -> Floats:
    """One entry for each column, or one for all. A stray draw may be infinite."""
    return amount.values.ravel() if isinstance(amount, Estimate) else np.array([float(amount)])


@dataclass(frozen=True)
class Term:
    """`size` times `shape(t)`, paid on some items from `begin` until `end`, in years since the start.

    The items are the states, for annuities, followed by the transitions, for lump sums.
    """

    items: Flags
    size: Floats  # by column, or one for all
    begin: float = -math.inf
    end: float = math.inf
    shape: Callable[[Floats], Floats] | None = None

    def profile(self, times: Floats, held_from: float = math.inf) -> Floats:
        """The multiple of `size` that is due at each time."""
        due = (times >= self.begin) & (times < self.end)
        profile = due.astype(float)
        if self.shape is not None:
            profile[due] = self.shape(np.minimum(times[due], held_from))
        return profile

    def scaled(self, factor: Floats, items: Flags, begin: float, end: float) -> list["Term"]:
        """Terms that add up to this one, with the part on `items` from `begin` to `end` multiplied."""
        inside = replace(self, items=self.items & items)
        parts = [
            replace(self, items=self.items & ~items),
            replace(inside, end=min(self.end, begin)),
            replace(inside, size=self.size * factor, begin=max(self.begin, begin), end=min(self.end, end)),
            replace(inside, begin=max(self.begin, end)),
        ]
        return [part for part in parts if part.items.any() and max(part.begin, -1) < part.end]


def estimates_in(amount: Amount) -> list[Estimate]:
    values = amount.values() if isinstance(amount, Mapping) else [amount]
    return [value for value in values if isinstance(value, Estimate)]


def terms_of(amount: Amount, items: Flags, age: float | None, label: str) -> Iterator[Term]:
    """The terms of one amount, for a life that starts at `age`."""
    if callable(amount):
        yield Term(items, np.ones(1), shape=_Shape(amount, known_age(age, label), label))
    elif isinstance(amount, Mapping):
        ages = [*map(float, amount), math.inf]
        years = [years_until(step, age, label) for step in ages]
        if years[0] > 0:
            raise ModelError(
                f"{label} starts at age {ages[0]:g}, but the life starts at {age:g}. Say what is paid "
                f"before then, as in {{0: 0, {ages[0]:g}: ...}}."
            )
        for value, begin, end in zip(amount.values(), years, years[1:], strict=False):
            if end > 0:
                yield Term(items, sizes_of(value), begin, end)
    else:
        yield Term(items, sizes_of(amount))


def years_until(later_age: float, age: float | None, label: str) -> float:
    return round(later_age - known_age(age, label), DIGITS)


def known_age(age: float | None, label: str) -> float:
    if age is None:
        raise ModelError(f"{label} depends on age, but this life has none. Give one: fit.life(age=...).")
    return age


class _Shape:
    """A user's function of age, by years since the start. It is slow to call, so its answers are kept."""

    def __init__(self, function: Callable[[float], Any], start: float, label: str) -> None:
        self._function, self._start, self._label = function, start, label
        self._seen = {start: self._at(start)}

    def __call__(self, times: Floats) -> Floats:
        # Rounding puts a date that should fall on a birthday exactly on it.
        ages = np.round(self._start + times, DIGITS).tolist()
        seen = self._seen = self._seen if len(self._seen) < _REMEMBERED else {}
        for age in ages:
            if age not in seen:
                seen[age] = self._at(age)
        return np.array([seen[age] for age in ages])

    def _at(self, age: float) -> float:
        try:
            with np.errstate(over="ignore"):
                amount = self._function(age)
        except OverflowError:
            amount = math.inf
        amount = amount.item() if isinstance(amount, np.ndarray) and amount.size == 1 else amount
        if not is_number(amount) or math.isinf(amount):
            raise ModelError(
                f"{self._label} must be a finite number at every age, but at {age:g} it is {amount!r}. "
                "Define it for every age that can be reached, or give the contract a term."
            )
        return float(amount)
