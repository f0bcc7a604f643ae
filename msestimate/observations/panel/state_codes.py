"""The codes in a column of states: their labels, their spelling, and the censoring codes."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Ints
from msestimate.core.errors import DataError, quoted
from msestimate.core.state_names import is_short, key_of, name_of, namesakes, spellings
from msestimate.observations.files.columns import MISSING, as_names


@dataclass(frozen=True)
class Coding:
    """The codes that occur in a panel, after labelling. A code is a state or a censoring code."""

    codes: tuple[str, ...]
    censored: Mapping[str, tuple[str, ...]]
    exact_entry: tuple[str, ...]
    notes: tuple[str, ...] = ()  # on names whose spelling was changed

    def is_spelt_as(self, states: Collection[str]) -> bool:
        """Whether knowing a model's states could not change the reading of any name."""
        names = {*self.codes, *self.exact_entry, *(s for own in self.censored.values() for s in own)}
        return names <= {*states, *self.censored} and len(set(map(key_of, states))) == len(states)

    def among(self, names: Collection[str], codes: Ints) -> Flags:
        """Whether each position in `self.codes` is that of one of `names`. A missing state is not."""
        return np.array([*(code in names for code in self.codes), False])[codes]

    def states_of(self, code: str) -> tuple[str, ...]:
        return self.censored.get(code, (code,))


def read_states(
    column: pd.Series,
    labels: Mapping[Any, Any] | None,
    censored: Mapping[Any, Any] | None,
    exact_entry: Any,
    *,
    model: Collection[str] = (),
    absent: Collection[str] = (),
) -> tuple[Ints, Coding]:
    """Each row's position in `Coding.codes`, or MISSING. Options may use raw values or labels.

    Names take the spelling of the `model`'s states. Words in `absent`, such as NA, are missing unless an
    option or the model names them.
    """
    for argument, given, example in (
        ("labels", labels, "{1: 'well'}"),
        ("censored", censored, "{99: [2, 3]}"),
    ):
        if given is not None and not isinstance(given, Mapping):
            raise DataError(f"`{argument}` must be a dict such as {example}.")
    renamed = {name_of(raw): name_of(label) for raw, label in (labels or {}).items()}

    def label(name: str) -> str:
        if name in renamed or name in model or name in renamed.values() or name in absent:
            return renamed.get(name, name)
        similar = namesakes(name, renamed)
        apart = len(similar) != 1 or (similar[0] in raw and is_short(name) and not model)
        return name if apart else renamed[similar[0]]

    def named(values: Any) -> list[str]:
        names = map(name_of, listed(values))
        return [name if name in renamed.values() else label(name) for name in names]

    positions, raw = as_names(column)
    stated = {label(name_of(code)): named(states) for code, states in (censored or {}).items()}
    entered = named(exact_entry)
    mentioned = [*stated, *(state for states in stated.values() for state in states), *entered]
    known = {*renamed, *renamed.values(), *mentioned, *model}
    labelled = [None if name in absent and name not in known else label(name) for name in raw]
    rows = np.bincount(positions[positions != MISSING], minlength=len(raw))
    seen = [name for i in np.argsort(-rows, kind="stable") if (name := labelled[i]) is not None]
    changes = spellings(seen, mentioned, list(renamed.values()), model)

    def spelt(names: Iterable[str]) -> tuple[str, ...]:
        return tuple(dict.fromkeys(changes.get(name, name) for name in names))

    censoring = {changes.get(code, code): spelt(states) for code, states in stated.items()}
    for code, states in censoring.items():
        if not states or set(states) & set(censoring):
            raise DataError(
                f"`censored` must list the states that {code!r} can stand for, none of them a censoring "
                f"code itself; it lists {quoted(states)}."
            )
    present = set(spelt(seen))
    codes = [
        code for code in spelt([*renamed.values(), *sorted(seen, key=_numbers_first)]) if code in present
    ]
    place = {code: i for i, code in enumerate(codes)}
    final = [name and changes.get(name, name) for name in labelled]
    respelt = [
        f"{name!r} as {code!r}"
        for name, code in zip(raw, final, strict=True)
        if code and code != renamed.get(name, name)
    ]
    notes = (f"Read the state {', '.join(respelt[:10])}.",) * bool(respelt)
    coding = Coding(tuple(codes), censoring, spelt(entered), notes)
    return np.array([*(place[code] if code else MISSING for code in final), MISSING])[positions], coding


def listed(values: Any) -> list[Any]:
    """None, one name or several, as a list."""
    if values is None:
        return []
    return list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]


def _numbers_first(name: str) -> tuple[float, str]:
    return (int(name) if name.isdecimal() else np.inf), name
