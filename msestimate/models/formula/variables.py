"""The levels or range of each covariate in the fitted data, and new values checked against them."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arguments import finite_number
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import DataError, ModelError, choices, quoted
from msestimate.core.state_names import name_of
from msestimate.observations.files.columns import Covariate

Values = Mapping[str, Any]  # by variable: an array of numbers, or of the names of levels


@dataclass(frozen=True)
class Variable:
    """Levels if it has any, and otherwise numbers from `low` to `high`."""

    levels: tuple[str, ...] = ()
    low: float = 0.0
    high: float = 0.0
    # Cells of exposures give `low` and `high` their middles. For a declared clock they also give these.
    edges: tuple[float, ...] = ()  # the lowest and highest readings that the data cover
    steps: tuple[float, ...] = ()  # the cells' lower bounds, if a formula makes steps of the clock

    @classmethod
    def restored(cls, saved: Mapping[str, Any]) -> "Variable":
        lists = {name: tuple(value) for name, value in saved.items() if isinstance(value, list | tuple)}
        return cls(**{**saved, **lists})

    @property
    def covered(self) -> tuple[float, float]:
        return (self.edges[0], self.edges[1]) if self.edges else (self.low, self.high)

    def describe(self) -> str:
        return (
            f"one of {quoted(self.levels)}"
            if self.levels
            else f"a number, seen from {self.low:g} to {self.high:g}"
        )


def decode(name: str, parts: Sequence[Covariate], *, as_levels: bool) -> tuple[Any, Variable]:
    """A covariate over several sources. `as_levels` says that formulas use it only inside `C`."""
    hint = next((part.non_numeric for part in parts if part.non_numeric), None)
    if hint and not as_levels:
        raise DataError(
            f"Column {name!r} looks like numbers, but {hint}. Make every value a plain number, or write "
            f"C({name}) if the values are levels."
        )
    if all(part.levels is None for part in parts):
        numbers = np.concatenate([part.values for part in parts])
        return numbers, Variable(low=float(numbers.min()), high=float(numbers.max()))
    if any(part.levels is None for part in parts) and not as_levels:
        raise DataError(f"Column {name!r} holds numbers in one source and text in another. Use one coding.")
    names = np.concatenate(
        [
            level_names(p.values) if p.levels is None else np.array(p.levels)[p.values.astype(int)]
            for p in parts
        ]
    )
    used = dict.fromkeys(np.unique(names).tolist())
    ordered = dict.fromkeys([*(level for part in parts for level in part.levels or ()), *used])
    return names, Variable(tuple(level for level in ordered if level in used))


def level_names(values: Any) -> Any:
    """Numbers as the names of levels. Names stay as they are."""
    if values.dtype.kind == "U":
        return values
    distinct, position = np.unique(values, return_inverse=True)
    return np.array([name_of(value) for value in distinct.tolist()], dtype=str)[position]


def conform(name: str, values: Any, variable: Variable) -> Any:
    """Other data's values of a covariate, in the form that it was fitted in."""
    if not variable.levels:
        if values.dtype.kind == "U":
            raise DataError(
                f"Column {name!r} held numbers in the fitted data, but holds text here. Use one coding."
            )
        return values
    names = level_names(values)
    unseen = sorted(set(np.unique(names).tolist()) - set(variable.levels))
    if unseen:
        raise DataError(
            f"The fit saw no level {unseen[0]!r} of {name!r}. {choices(unseen[0], variable.levels)}"
        )
    return names


def profile(
    covariates: object, variables: Mapping[str, Variable], clocks: Collection[str] = CLOCKS
) -> dict[str, Any]:
    """One person's covariates, each as an array of one value. Nothing is filled in or ignored."""
    given = {} if covariates is None else covariates
    if not hasattr(given, "items"):
        raise ModelError("`covariates` must be a dict such as {'sex': 'F'}.")
    needed = {name: variable for name, variable in variables.items() if name not in clocks}
    named = {str(name): value for name, value in given.items()}
    _check_names(named, needed, clocks)
    return {name: _one_value(name, named[name], variable) for name, variable in needed.items()}


def _check_names(given: Collection[str], needed: Mapping[str, Variable], clocks: Collection[str]) -> None:
    for name in given:
        if name in CLOCKS:
            raise ModelError(f"`{name}` is a clock, not a covariate. Pass it as {name}=...")
        if name in clocks:
            raise ModelError(f"`{name}` is a clock, not a covariate. Pass it as clocks={{{name!r}: ...}}.")
        if name not in needed:
            remedy = choices(name, needed) if needed else "It has none, so leave `covariates` out."
            raise ModelError(f"The model has no covariate {name!r}. {remedy}")
    if any(name not in given for name in needed):
        wanted = "; ".join(f"{name!r} ({variable.describe()})" for name, variable in needed.items())
        lacking = quoted(name for name in needed if name not in given)
        raise ModelError(f"`covariates` has no value for {lacking}. The model needs {wanted}.")


def _one_value(name: str, value: object, variable: Variable) -> Any:
    if not variable.levels:
        return np.array([finite_number(value, f"Covariate {name!r}")])
    level = name_of(int(value) if isinstance(value, bool) and str(value) not in variable.levels else value)
    if level not in variable.levels:
        raise ModelError(f"The fit saw no level {level!r} of {name!r}. {choices(level, variable.levels)}")
    return np.array([level])
