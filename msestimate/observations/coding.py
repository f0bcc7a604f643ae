"""What the values of a state column stand for."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.arrays import Ints
from msestimate.errors import DataError, quoted
from msestimate.observations.columns import MISSING, as_names
from msestimate.observations.names import name_of


@dataclass(frozen=True)
class Coding:
    """The codes that occur in a panel, after labelling. A code is a state or a censoring code."""

    codes: tuple[str, ...]
    censored: Mapping[str, tuple[str, ...]]
    exact_entry: tuple[str, ...]

    def states_of(self, code: str) -> tuple[str, ...]:
        return self.censored.get(code, (code,))


def read_states(
    column: pd.Series, labels: Mapping[Any, Any] | None, censored: Mapping[Any, Any] | None, exact_entry: Any
) -> tuple[Ints, Coding]:
    """Each row's position in `Coding.codes`, or MISSING. Options may use raw values or labels."""
    for argument, given, example in (
        ("labels", labels, "{1: 'well'}"),
        ("censored", censored, "{99: [2, 3]}"),
    ):
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"`{argument}` must be a dict such as {example}.")
    renamed = {name_of(raw): name_of(label) for raw, label in (labels or {}).items()}

    def named(values: Any) -> tuple[str, ...]:
        many = isinstance(values, Iterable) and not isinstance(values, str)
        names = map(name_of, values if many else [values])
        return tuple(dict.fromkeys(n if n in renamed.values() else renamed.get(n, n) for n in names))

    unsure = {}
    for code, states in (censored or {}).items():
        unsure[renamed.get(name_of(code), name_of(code))] = named(states)
    for code, states in unsure.items():
        if not states or set(states) & set(unsure):
            raise DataError(
                f"`censored` must list the states that {code!r} can stand for, none of them a censoring "
                f"code itself; it lists {quoted(states)}."
            )
    positions, raw = as_names(column)
    labelled = [renamed.get(name, name) for name in raw]
    ordered = dict.fromkeys([*renamed.values(), *sorted(labelled, key=_numbers_first)])
    codes = [code for code in ordered if code in labelled]
    coding = Coding(tuple(codes), unsure, named(() if exact_entry is None else exact_entry))
    return np.array([*map(codes.index, labelled), MISSING])[positions], coding


def _numbers_first(name: str) -> tuple[float, str]:
    return (int(name) if name.isdecimal() else np.inf), name
