"""Schedules: amounts or probabilities that may depend on sex, age and the duration in a state.

A schedule is the one description of an amount. Contracts, yearly costs and costs of illness each read what
the user gives into schedules, and the engines see nothing else.
"""

import math
import os
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate, paired
from msestimate.core.state_names import name_of
from msestimate.observations.files.table import Source

# A list is by steps since entry. A dict is by age if its keys are numbers, and otherwise by sex.
Varying: TypeAlias = float | Estimate | Sequence[Any] | Mapping[Any, Any] | Callable[[float], float] | Source

CERTAIN = Ensemble("known", 1, certain=True)
_ROUNDING = 1e-9  # years, so that twelve months after 64 is 65


@dataclass(frozen=True)
class Schedule:
    """`at(age, sex)` is by duration and column. One column stands for all, and the last duration holds."""

    at: Callable[[float | None, str | None], Floats]
    ensemble: Ensemble = CERTAIN
    durations: int = 1
    by_sex: bool = False
    ages: tuple[float, ...] = ()  # increasing: those at which a band begins
    smooth: bool = False  # whether it changes within a band, as a function of age does
    notes: tuple[str, ...] = ()  # of the estimates behind it

    @classmethod
    def of(cls, value: float | Estimate) -> "Schedule":
        """One value at all ages. An `Estimate` may be infinite in some draws."""
        if not isinstance(value, Estimate):
            return cls.fixed(np.array([[float(value)]]))
        return replace(cls.fixed(value.values.reshape(1, -1), value.ensemble), notes=value.notes)

    @classmethod
    def function(cls, of_age: Callable[[float], Floats | float], name: str) -> "Schedule":
        """From a function of age that gives one value, or one for each column."""
        return cls(lambda age, sex: np.array(of_age(_needed(age, name)), ndmin=2), smooth=True)

    @classmethod
    def fixed(cls, values: Floats, ensemble: Ensemble = CERTAIN) -> "Schedule":
        """From values by duration and column."""
        return cls(lambda age, sex: values, ensemble, len(values))

    @classmethod
    def joining(
        cls, parts: Sequence["Schedule"], at: Callable[[float | None, str | None], Floats]
    ) -> "Schedule":
        """A schedule that depends on whatever its parts do."""
        return cls(
            at,
            reduce(paired, (part.ensemble for part in parts), CERTAIN),
            max(part.durations for part in parts),
            any(part.by_sex for part in parts),
            tuple(sorted({age for part in parts for age in part.ages})),
            any(part.smooth for part in parts),
            tuple(note for part in parts for note in part.notes),
        )

    @property
    def is_constant(self) -> bool:
        """Whether it is the same at all ages."""
        return not (self.ages or self.smooth)


@dataclass(frozen=True)
class ValueRange:
    """The range of the values that a figure may take, and what it is called in messages."""

    name: str
    least: float = 0.0
    most: float = math.inf
    remedy: str = ""

    def checked(self, value: object) -> Floats:
        """One value by column."""
        if isinstance(value, Estimate) and value.values[0].size == 1:
            values = value.values.ravel()
        elif is_number(value):
            values = np.array([value], dtype=float)
        else:
            raise ModelError(f"{self.name} must be a number, or an Estimate of one number, not {value!r}.")
        bad = ~self.allows(values)
        if bad.any():
            raise ModelError(
                f"{self.name} must be {self.range}, not {values[bad][0]:g}. {self.remedy}".strip()
            )
        return values

    def allows(self, values: Floats) -> Floats:
        return np.isfinite(values) & (values >= self.least) & (values <= self.most)

    @property
    def range(self) -> str:
        if math.isfinite(self.most):
            return f"from {self.least:g} to {self.most:g}"
        return "finite" + (f" and at least {self.least:g}" if math.isfinite(self.least) else "")


def is_table(given: object) -> bool:
    return isinstance(given, pd.DataFrame | str | os.PathLike)


def schedule_of(given: Any, allowed: ValueRange) -> Schedule:
    """From any form of `Varying` but a table."""
    if isinstance(given, Estimate) and list(given.coords) == ["age"]:
        given = {age: given[age] for age in given.coords["age"]}
    if isinstance(given, Mapping) and given:
        return _nested(given, allowed)
    if callable(given):
        return Schedule.function(lambda age: allowed.checked(given(age)), allowed.name)
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    values = list(given) if is_list and len(given) else [given]
    ensemble = reduce(paired, (value.ensemble for value in values if isinstance(value, Estimate)), CERTAIN)
    return Schedule.fixed(np.array(np.broadcast_arrays(*map(allowed.checked, values))), ensemble)


def by_age(bands: Mapping[float, Schedule], name: str) -> Schedule:
    """Each band runs from its age to the next, and the last has no end."""
    ages = sorted(bands)

    def at(age: float | None, sex: str | None) -> Floats:
        band = band_of(_needed(age, name), ages)
        if band < 0:
            raise ModelError(f"{name} is given from age {ages[0]:g}, but is needed at {age:g}. Add that age.")
        return bands[ages[band]].at(age, sex)

    joined = Schedule.joining(list(bands.values()), at)
    return replace(joined, ages=tuple(sorted({*ages, *joined.ages})))


def band_of(age: float, starts: Sequence[float]) -> int:
    """The position of the last of the increasing `starts` that an age has reached, or −1."""
    return bisect_right(starts, age + _ROUNDING) - 1


def by_sex(parts: Mapping[str, Schedule], name: str) -> Schedule:
    def at(age: float | None, sex: str | None) -> Floats:
        if sex is None:
            raise ModelError(f"{name} depends on sex, so give one, as in sex={next(iter(parts))!r}.")
        if sex not in parts:
            raise ModelError(f"{name} is not given for the sex {sex!r}. {choices(sex, parts)}")
        return parts[sex].at(age, sex)

    return replace(Schedule.joining(list(parts.values()), at), by_sex=True)


def in_columns(values: Floats, columns: Ints, ensemble: Ensemble) -> Floats:
    """Some of an ensemble's columns, from the last axis. One column that stands for all stays one."""
    if values.shape[-1] == 1:
        return values
    if values.shape[-1] != ensemble.columns:
        raise ModelError(
            "A function of age returns an Estimate whose draws pair with nothing else here. Return a number, "
            "or give the estimates as {age: estimate}."
        )
    return values[..., columns]


def to_durations(values: Floats, durations: int) -> Floats:
    """Values by duration and column, with the last duration repeated. One duration stands for all."""
    if values.shape[-2] in (1, durations):
        return values
    return values[..., np.minimum(np.arange(durations), values.shape[-2] - 1), :]


def _nested(given: Mapping[Any, Any], allowed: ValueRange) -> Schedule:
    ages = [_age(key) for key in given]
    parts = [schedule_of(value, allowed) for value in given.values()]
    if all(age >= 0 for age in ages) and len(set(ages)) == len(ages):
        return by_age(dict(zip(ages, parts, strict=True)), allowed.name)
    sexes = [name_of(key) for key in given]
    if len(set(sexes)) == len(sexes) and not any(character.isdigit() for character in "".join(sexes)):
        return by_sex(dict(zip(sexes, parts, strict=True)), allowed.name)
    raise ModelError(
        f"The keys of {allowed.name[0].lower()}{allowed.name[1:]} are either the ages at which bands begin, "
        f"such as 60 and 65, or sexes, such as 'female', each given once. They are {list(given)!r}."
    )


def _age(key: Any) -> float:
    try:
        # The keys of a study file are always text.
        return float(key)
    except (TypeError, ValueError):
        return math.nan


def _needed(age: float | None, name: str) -> float:
    if age is None:
        raise ModelError(f"{name} depends on age, so give one, as in age=65.")
    return age
