"""Many starts for a life at once: lists of ages, states or covariates, and tables of profiles."""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.actuarial.life.life import Life
from msestimate.actuarial.life.lives import PROFILE, Lives, names_of
from msestimate.core.errors import ModelError, choices
from msestimate.core.result_axes import Coords, shown, spelt

Table: TypeAlias = pd.DataFrame | Sequence[Mapping[str, Any]]
Start: TypeAlias = dict[str, Any]  # the state, age, time and covariates of one life, side by side

# A result has axes "state" and "time" of its own.
_AXES = {"state": "start_state", "time": "start_time"}
_ARGUMENTS = ("state", "age", "time")
_DESCRIBED = 4  # columns, beyond which a row is known by its number


def is_list(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, list | tuple | range | pd.Series | pd.Index | pd.api.extensions.ExtensionArray)


def is_table(value: object) -> bool:
    if isinstance(value, list | tuple):
        return bool(value) and all(isinstance(row, Mapping) for row in value)
    return isinstance(value, pd.DataFrame)


def has_states(table: Any) -> bool:
    """Whether this is a table of profiles that gives their starting states."""
    if not is_table(table):
        return False
    return "state" in table if isinstance(table, pd.DataFrame) else any("state" in row for row in table)


def many_lives(
    life_of: Callable[..., Life], shared: Start, covariates: Any, table: Any = None, weight: str | None = None
) -> Lives:
    """A life for each row of the table, if there is one, and each entry of every list that is given."""
    if covariates is not None and not hasattr(covariates, "items"):
        raise ModelError("`covariates` must be a dict such as {'sex': 'F'}.")
    for name in covariates if isinstance(covariates, Mapping) else ():
        if name in _ARGUMENTS:
            raise ModelError(f"`{name}` is not a covariate. Pass it as {name}=...")
    given = {name: value for name, value in shared.items() if value is not None}
    given |= dict(() if covariates is None else covariates.items())
    lists = {name: _entries(name, value) for name, value in given.items() if is_list(value)}
    coords: dict[str, Sequence[Any]] = {_AXES.get(name, name): labels for name, labels in lists.items()}
    rows: list[Start] = [{}]
    weights = None
    if table is not None:
        rows, labels, weights = _read(table, given, weight)
        coords = {PROFILE: labels} | coords
    starts = [
        given | row | dict(zip(lists, entries, strict=True))
        for row, *entries in product(rows, *lists.values())
    ]
    repeated = (
        None if weights is None else np.repeat(np.array(weights, dtype=object), len(starts) // len(rows))
    )
    return Lives._of(_built(life_of, starts, coords), coords, repeated)


def _entries(name: str, given: Any) -> list[Any]:
    entries = [entry.item() if isinstance(entry, np.generic) else entry for entry in given]
    if not entries or not all(isinstance(entry, str | int | float) for entry in entries):
        raise ModelError(f"A list for `{name}` holds one or more numbers or names, not {given!r}.")
    if name == "state":
        entries = list(map(spelt, entries))
    if len(set(entries)) < len(entries):
        raise ModelError(
            f"The list for `{name}` has repeats. Give each value once, or pass a table with a row for each "
            "person to fit.lives."
        )
    return entries


def _read(table: Any, given: Start, weight: str | None) -> tuple[list[Start], list[str], list[Any] | None]:
    """The rows of a table, their labels and their weights."""
    if not is_table(table) or not len(table):
        raise ModelError("Profiles are a DataFrame or a list of dicts, with at least one row.")
    framed = isinstance(table, pd.DataFrame)
    if framed and not table.columns.is_unique:
        raise ModelError("The table of profiles has two columns with one name. Keep one of them.")
    index = list(table.index) if framed else list(range(len(table)))
    # Counting the rows by the index keeps them when there is no column.
    rows = [_flat(row) for row in (table.to_dict("records") or [{}] * len(index) if framed else table)]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    for name in columns:
        if name in given:
            raise ModelError(
                f"`{name}` is both a column of the profiles and an argument. Keep one of the two: with "
                "fit.lives(profiles), the table may hold everything."
            )
    if weight is not None and weight not in columns:
        raise ModelError(f"The profiles have no column {weight!r} of weights. {choices(weight, columns)}")
    weights = None if weight is None else [row.pop(weight, None) for row in rows]
    if PROFILE not in columns:
        return rows, _labels(rows, index), weights
    labels = [str(row.pop(PROFILE, None)) for row in rows]
    if len(set(labels)) < len(labels):
        raise ModelError(f"The column {PROFILE!r} names the rows, so no two of its values may be the same.")
    return rows, labels, weights


def _flat(row: Mapping[str, Any]) -> Start:
    """A row may hold its covariates as `life` takes them."""
    if not isinstance(row.get("covariates"), Mapping):
        return dict(row)
    return {name: value for name, value in row.items() if name != "covariates"} | dict(row["covariates"])


def _labels(rows: Sequence[Start], index: Sequence[Any]) -> list[str]:
    """The first that tells the rows apart: an index of names, the values that differ, or the row's number."""
    differing = [name for name in rows[0] if len({repr(row.get(name)) for row in rows}) > 1]
    candidates = [[f"row {shown(label)}" for label in index], [f"row {i}" for i in range(len(rows))]]
    if 0 < len(differing) <= _DESCRIBED:
        candidates.insert(
            0,
            [
                ", ".join(f"{_AXES.get(name, name)} {shown(row.get(name))}" for name in differing)
                for row in rows
            ],
        )
    if all(isinstance(label, str) for label in index):
        candidates.insert(0, list(index))
    return next(labels for labels in candidates if len(set(labels)) == len(rows))


def _built(life_of: Callable[..., Life], starts: Sequence[Start], coords: Coords) -> list[Life]:
    """Equal starts share one life, so that a large cohort costs no more than its distinct profiles."""
    lives: dict[str, Life] = {}
    for start, who in zip(starts, names_of(coords), strict=True):
        if "state" not in start:
            raise ModelError("Each life needs a starting state. Pass state=..., or add a column 'state'.")
        if repr(start) not in lives:
            covariates = {name: value for name, value in start.items() if name not in _ARGUMENTS}
            try:
                lives[repr(start)] = life_of(
                    start["state"], start.get("age"), start.get("time", 0), covariates
                )
            except ModelError as fault:
                raise type(fault)(f"For {who}: {fault}") from None
    return [lives[repr(start)] for start in starts]
