"""The clocks of a prediction: their starting values, and where their effects are held.

A clock's starting value travels among the covariates, so lists, tables of profiles and tables of policies
take clocks as they take any other column.
"""

from collections.abc import Collection, Mapping
from typing import Any

from msestimate.core.arguments import finite_number
from msestimate.core.clocks import CLOCKS, Clock
from msestimate.core.errors import ModelError, choices
from msestimate.inference.fit.covariate_profiles import is_table


def with_clocks(covariates: Any, clocks: object, declared: Collection[str]) -> Any:
    """The covariates, or each row of a table of them, with the values of an argument `clocks=`."""
    if clocks is None:
        return covariates
    if not isinstance(clocks, Mapping):
        raise ModelError("`clocks` is a dict of starting values, such as {'year': 2026}.")
    for name in clocks:
        if name in CLOCKS:
            raise ModelError(f"Pass {name} as {name}=..., and only the declared clocks in `clocks`.")
        _check_declared(name, declared)
    if isinstance(covariates, list | tuple) and is_table(covariates):
        return [with_clocks(row, clocks, declared) for row in covariates]
    if covariates is not None and not hasattr(covariates, "items"):
        return covariates  # refused where covariates are read
    for name in (name for name in clocks if covariates is not None and name in covariates):
        raise ModelError(f"{name!r} is given both in `clocks` and as a covariate. Keep one of the two.")
    return covariates.assign(**clocks) if is_table(covariates) else {**dict(_items(covariates)), **clocks}


def split_clocks(covariates: Any, declared: Collection[str]) -> tuple[Any, dict[str, Any]]:
    """The covariates proper, and the values of the declared clocks among them."""
    if not declared or not hasattr(covariates, "items"):
        return covariates, {}
    others = {name: value for name, value in covariates.items() if name not in declared}
    return others or None, {name: value for name, value in covariates.items() if name in declared}


def read_holds(hold: object, age: object, time: object, declared: Collection[str]) -> dict[str, object]:
    """From `hold`, `hold_age_from` and `hold_time_from`. None leaves a clock to the model's own rule."""
    holds = {"age": age, "time": time}
    if hold is not None and not isinstance(hold, Mapping):
        raise ModelError("`hold` is a dict of the readings at which effects stop, such as {'year': 2040}.")
    for name, reading in _items(hold):
        _check_declared(name, (*CLOCKS, *declared))
        if holds.get(name) is not None:
            raise ModelError(f"Give either hold={{{name!r}: ...}} or `hold_{name}_from`, not both.")
        holds[name] = reading
    return holds


def completed(
    given: Mapping[str, Any], used: Collection[str], declared: Mapping[str, Clock]
) -> dict[str, Any]:
    """A value for each clock that the rates use or that was given. A duration is 0 unless given."""
    if given.get("age") is None and "age" in used:
        raise ModelError("The rates depend on age, so give one, as in age=65.")
    values = {name: value for name, value in given.items() if value is not None or name != "age"}
    for name, clock in declared.items():
        if clock.is_duration:
            values.setdefault(name, 0.0)
        elif name in used and name not in values:
            raise ModelError(
                f"The rates depend on the running clock {name!r}, so give its value at the start, as in "
                f"clocks={{{name!r}: ...}}."
            )
    return values


def clock_reading(clock: str, value: object, *, duration: bool = False) -> float:
    number = finite_number(value, f"`{clock}`")
    if (clock == "age" or duration) and number < 0:
        raise ModelError(f"`{clock}` is in years and cannot be negative, but it is {number:g}.")
    return number


def _check_declared(name: str, declared: Collection[str]) -> None:
    if name not in declared:
        remedy = choices(name, declared) if declared else ""
        raise ModelError(
            f"The model has no clock {name!r}. {remedy}".rstrip()
            + " A model declares its clocks in `clocks=`."
        )


def _items(mapping: Any) -> Any:
    return () if mapping is None else mapping.items()
