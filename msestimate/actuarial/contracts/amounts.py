"""Check the amounts of a contract as the user gives them, and read them into schedules."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from msestimate.actuarial.contracts.amounts_by_state import InOrder, keyed
from msestimate.actuarial.contracts.discounting import start_of
from msestimate.actuarial.contracts.values_by_age_and_duration import Schedule, by_age
from msestimate.core.arguments import is_number
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate

Amount: TypeAlias = float | Estimate | Mapping[float | str, float | Estimate] | Callable[[float], float]
Amounts: TypeAlias = Mapping[str | int, Amount]

DIGITS = 10  # of a time in years, so that a date reached in two ways is one date


def read_amounts(given: object, argument: str) -> dict[str, Amount]:
    named = {} if given is None else keyed(given, argument)
    # A list follows the live states, which says nothing of transitions.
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


def amount_schedule(amount: Amount, label: str) -> Schedule:
    """From an amount that `read_amounts` has checked."""
    if callable(amount):
        return Schedule.function(partial(_amount_at, amount, label), label)
    if isinstance(amount, Mapping):
        return by_age({float(age): Schedule.of(value) for age, value in amount.items()}, label)
    return Schedule.of(amount)


def _amount_at(function: Callable[[float], Any], label: str, age: float) -> float:
    try:
        with np.errstate(over="ignore"):
            amount = function(age)
    except OverflowError:
        amount = math.inf
    amount = amount.item() if isinstance(amount, np.ndarray) and amount.size == 1 else amount
    if not is_number(amount) or math.isinf(amount):
        raise ModelError(
            f"{label} must be a finite number at every age, but at {age:g} it is {amount!r}. "
            "Define it for every age that can be reached, or give the contract a term."
        )
    return float(amount)
