"""A number that may depend on sex, on age and on the steps since a state was entered."""

import math
import os
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, choices
from msestimate.core.estimate import Estimate, paired
from msestimate.core.names import name_of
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

    @classmethod
    def fixed(cls, values: Floats, ensemble: Ensemble = CERTAIN) -> "Schedule":
        """From values by duration and column."""
        return cls(lambda age, sex: values, ensemble, len(values))

    @classmethod
    def joining(
        cls, parts: Sequence["Schedule"], at: Callable[[float | None, str | None], Floats]
    ) -> "Schedule":
        """A schedule that depends on whatever its parts do."""
        ensemble = reduce(paired, (part.ensemble for part in parts), CERTAIN)
        return cls(at, ensemble, max(part.durations for part in parts), any(part.by_sex for part in parts))


@dataclass(frozen=True)
class Rule:
    """What a schedule is called in messages, and the range of its values."""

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


def schedule_of(given: Any, rule: Rule) -> Schedule:
    """From any form of `Varying` but a table."""
    if isinstance(given, Estimate) and list(given.coords) == ["age"]:
        given = {age: given[age] for age in given.coords["age"]}
    if isinstance(given, Mapping) and given:
        return _nested(given, rule)
    if callable(given):
        return Schedule(lambda age, sex: rule.checked(given(_needed(age, rule)))[None])
    is_list = isinstance(given, list | tuple) or (isinstance(given, np.ndarray) and given.ndim == 1)
    values = list(given) if is_list and len(given) else [given]
    ensemble = reduce(paired, (value.ensemble for value in values if isinstance(value, Estimate)), CERTAIN)
    return Schedule.fixed(np.array(np.broadcast_arrays(*map(rule.checked, values))), ensemble)


def by_age(bands: Mapping[float, Schedule], rule: Rule) -> Schedule:
    """Each band runs from its age to the next, and the last has no end."""
    ages = sorted(bands)

    def at(age: float | None, sex: str | None) -> Floats:
        band = bisect_right(ages, _needed(age, rule) + _ROUNDING) - 1
        if band < 0:
            raise ModelError(
                f"{rule.name} is given from age {ages[0]:g}, but is needed at {age:g}. Add that age."
            )
        return bands[ages[band]].at(age, sex)

    return Schedule.joining(list(bands.values()), at)


def by_sex(parts: Mapping[str, Schedule], rule: Rule) -> Schedule:
    def at(age: float | None, sex: str | None) -> Floats:
        if sex is None:
            raise ModelError(f"{rule.name} depends on sex, so give one, as in sex={next(iter(parts))!r}.")
        if sex not in parts:
            raise ModelError(f"{rule.name} is not given for the sex {sex!r}. {choices(sex, parts)}")
        return parts[sex].at(age, sex)

    joined = Schedule.joining(list(parts.values()), at)
    return Schedule(at, joined.ensemble, joined.durations, by_sex=True)


def stretched(values: Floats, durations: int) -> Floats:
    """Values by duration and column, with the last duration repeated."""
    if values.shape[-2] in (1, durations):
        return values
    return values[..., np.minimum(np.arange(durations), values.shape[-2] - 1), :]


def _nested(given: Mapping[Any, Any], rule: Rule) -> Schedule:
    ages = [_age(key) for key in given]
    parts = [schedule_of(value, rule) for value in given.values()]
    if all(age >= 0 for age in ages) and len(set(ages)) == len(ages):
        return by_age(dict(zip(ages, parts, strict=True)), rule)
    sexes = [name_of(key) for key in given]
    if len(set(sexes)) == len(sexes) and not any(character.isdigit() for character in "".join(sexes)):
        return by_sex(dict(zip(sexes, parts, strict=True)), rule)
    raise ModelError(
        f"The keys of {rule.name[0].lower()}{rule.name[1:]} are either the ages at which bands begin, such "
        f"as 60 and 65, or sexes, such as 'female', each given once. They are {list(given)!r}."
    )


def _age(key: Any) -> float:
    try:
        # The keys of a study file are always text.
        return float(key)
    except (TypeError, ValueError):
        return math.nan


def _needed(age: float | None, rule: Rule) -> float:
    if age is None:
        raise ModelError(f"{rule.name} depends on age, so give one, as in age=65.")
    return age
