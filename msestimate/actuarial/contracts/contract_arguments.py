"""Check the arguments of a contract one by one, as the user gives them."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

from msestimate.actuarial.contracts.amounts import one_amount
from msestimate.actuarial.contracts.amounts_by_state import InOrder, keyed
from msestimate.actuarial.contracts.yield_curve import YieldCurve
from msestimate.core.arguments import is_number
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate
from msestimate.core.result_axes import spelt

Steps: TypeAlias = float | Mapping[float | str, float]
Shares: TypeAlias = Mapping[str | int, float | Estimate]

_TIMINGS = ("advance", "arrears")
_MOST_OFTEN = 366


def read_states(given: Any, argument: str) -> tuple[str, ...]:
    if given is None:
        return ()
    if isinstance(given, Mapping):
        raise ModelError(f"{argument} is a list of states, as ['healthy'], not {given!r}.")
    states = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    return tuple(dict.fromkeys(map(spelt, states)))


def read_interest(**forms: Any) -> tuple[str, Steps | YieldCurve]:
    """The one form in which interest is stated, and its value."""
    given = [(form, value) for form, value in forms.items() if value is not None]
    if len(given) != 1:
        found = " and ".join(form for form, _ in given) or "none"
        raise ModelError(
            f"A contract needs exactly one of interest, force and discount, but has {found}. "
            "Write interest=0.03 for 3% a year, or interest=0 for no discounting."
        )
    form, value = given[0]
    if isinstance(value, Mapping) and list(value) == ["spot"]:  # as a study file gives a yield curve
        value = YieldCurve(value["spot"])
    if isinstance(value, YieldCurve) and form != "interest":
        raise ModelError(f"A yield curve holds annual effective rates. Give it as interest, not as {form}.")
    return form, dict(value) if isinstance(value, Mapping) else value


def read_years(given: float | None, argument: str) -> float | None:
    if given is not None and not (is_number(given) and given > 0):
        raise ModelError(f"{argument} is a number of years above 0, not {given!r}. For no end, leave it out.")
    return None if given is None else float(given)


def read_period(given: float | None, argument: str) -> float:
    if given is not None and not (is_number(given) and 0 <= given < math.inf):
        raise ModelError(f"{argument} is a number of years, such as 0.25 for three months, not {given!r}.")
    return float(given or 0)


def check_timing(timing: str) -> None:
    if timing not in _TIMINGS:
        raise ModelError(f"timing cannot be {timing!r}. {choices(timing, _TIMINGS)}")


def read_frequency(given: float | None, argument: str) -> float | None:
    if given is not None and not (is_number(given) and 0 < given <= _MOST_OFTEN):
        raise ModelError(
            f"{argument} is the number of instalments a year, such as 12, and at most {_MOST_OFTEN}, not "
            f"{given!r}. For continuous payments, leave it out."
        )
    return given


def read_ages(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    if isinstance(given, Sequence) and len(given) == 2:
        low, high = (
            open_end if age is None else age for age, open_end in zip(given, (0, math.inf), strict=True)
        )
        if is_number(low) and is_number(high) and low < high:
            return float(low), float(high)
    raise ModelError(f"ages is (from, until), such as (65, 80) or (65, None), not {given!r}.")


def read_pool(given: float | Estimate | None) -> float | Estimate | None:
    if given is None or (is_number(given) and given == math.inf):
        return None
    if _least(one_amount(given, "pool")) <= 0:
        raise ModelError(
            f"pool is the most that the annuities pay, an amount above 0, not {given!r}. For no limit, leave "
            "it out."
        )
    return given


def read_shares(given: Any, argument: str) -> dict[str, float | Estimate]:
    named = {} if given is None else keyed(given, argument)
    if named is None or isinstance(named, InOrder):
        raise ModelError(f"{argument} gives a share for each state, as {{'sick': 0.8}}, not {given!r}.")
    return {state: read_share(share, f"{argument}[{state!r}]") for state, share in named.items()}


def read_share(given: Any, label: str) -> float | Estimate:
    """Some draws of an estimated share may pass 1."""
    share = one_amount(given, label)
    if _least(share) < 0 or float(share) > 1:
        raise ModelError(f"{label} is a share from 0 to 1, such as 0.8 for 80%, not {given!r}.")
    return share


def _least(amount: float | Estimate) -> float:
    return float(amount.values.min()) if isinstance(amount, Estimate) else amount
