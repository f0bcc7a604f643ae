"""A user's function as a transition intensity: the clocks that it takes, and calls to it."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping
from numbers import Real
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import ModelError, choices, warn
from msestimate.markov.likelihood.rate_cap import LARGEST_LOG_RATE

_LARGEST_RATE = math.exp(LARGEST_LOG_RATE)
_LIKE_CLOCKS = ("duration", "year")  # in the name of an argument that is unlikely to mean age


class RateFunction:
    """A function whose arguments are named after clocks. With no declared clocks, a lone one is the age."""

    def __init__(self, function: Callable[..., Any], transition: str, declared: Collection[str]) -> None:
        self._function, self._transition = function, transition
        known, parameters = (*CLOCKS, *declared), _parameters(function)
        required = [name for name, one in parameters.items() if one.default is one.empty]
        self._of_age_alone = not parameters or (not declared and len(required) <= 1)
        self.clocks: tuple[str, ...] = ("age",)
        if self._of_age_alone:
            _check_means_age(required, transition)
            return
        for name in (name for name in required if name not in known):
            raise ModelError(
                f"The arguments of a rate are named after clocks, but that of {transition!r} takes {name!r}. "
                f"{choices(name, known)} Declare any other in `clocks=`."
            )
        self.clocks = tuple(name for name in parameters if name in known)

    def at(self, readings: Mapping[str, Floats]) -> Floats:
        """The rate at each reading of the clocks."""
        if self._of_age_alone:
            ages, place = np.unique(readings["age"], return_inverse=True)
            return np.array([self._at_one({"age": age}) for age in ages.tolist()])[place]
        own, size = {name: readings[name] for name in self.clocks}, len(readings["time"])
        try:
            with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
                # Copies, since the function may change its arguments.
                found = self._function(**{name: values.copy() for name, values in own.items()})
                rates = np.broadcast_to(np.asarray(found, dtype=float), size)
        except (TypeError, ValueError):  # it was written for numbers, with `if` or the module `math`
            rows = zip(*(values.tolist() for values in own.values()), strict=True)
            return np.array([self._at_one(dict(zip(own, row, strict=True))) for row in rows])
        for bad in np.flatnonzero(~(rates >= 0))[:1]:
            raise self._refusal(float(rates[bad]), {name: values[bad] for name, values in own.items()})
        return np.minimum(rates, _LARGEST_RATE)

    def _at_one(self, readings: Mapping[str, float]) -> float:
        """A law of mortality may overflow at ages that nobody reaches, which only means that it is huge."""
        try:
            with np.errstate(over="ignore"):
                rate = self._function(readings["age"]) if self._of_age_alone else self._function(**readings)
        except OverflowError:
            return _LARGEST_RATE
        rate = rate.item() if isinstance(rate, np.ndarray) and rate.size == 1 else rate
        if not _is_rate(rate):
            raise self._refusal(rate, readings)
        return min(float(rate), _LARGEST_RATE)

    def _refusal(self, rate: object, readings: Mapping[str, float]) -> ModelError:
        if self._of_age_alone:
            where = f"at every age, but at {readings['age']:g}"
        else:
            where = "everywhere, but at " + " and ".join(f"{name} {at:g}" for name, at in readings.items())
        return ModelError(f"The rate of {self._transition!r} must be a number from 0 {where} it is {rate!r}.")


def constant_rate(rate: Any, transition: str) -> float:
    if not (_is_rate(rate) and math.isfinite(rate)):
        raise ModelError(
            f"The rate of {transition!r} must be a finite number from 0, or a function of age, not {rate!r}."
        )
    return min(float(rate), _LARGEST_RATE)


def _is_rate(rate: object) -> bool:
    return isinstance(rate, Real) and not isinstance(rate, bool) and float(rate) >= 0


def _parameters(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """Those that can be passed by name. A compiled function may not tell."""
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return {}
    if any(one.kind in (one.POSITIONAL_ONLY, one.VAR_POSITIONAL) for one in parameters.values()):
        return {}
    return {name: one for name, one in parameters.items() if one.kind != one.VAR_KEYWORD}


def _check_means_age(names: Collection[str], transition: str) -> None:
    for name in names:
        if "age" not in name and any(name.endswith(word) for word in _LIKE_CLOCKS):
            warn(
                f"The rate of {transition!r} is a function of {name!r}, which is no declared clock, so it is "
                f"given the age. For another clock, pass clocks={{{name!r}: 'state'}} or 'running'."
            )
