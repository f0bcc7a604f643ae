"""Reading published transition probability matrices: one, or one for each age band."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, choices, counted, quoted, warn
from msestimate.core.state_names import name_of, namesakes, spellings
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source, is_source
from msestimate.observations.published.age_tables import (
    Ages,
    Bands,
    Sheet,
    Where,
    age_bounds,
    bands_of,
    positive,
    read_published_table,
)

Matrix: TypeAlias = Sequence[Sequence[float]] | Floats
MatrixSource: TypeAlias = Source | Matrix | Sequence[Matrix] | Mapping[Any, Matrix | Mapping[str, float]]

_ALWAYS_ROUNDING = 1e-3
_COARSE_ROUNDING = 2e-3


@dataclass(frozen=True)
class Matrices:
    states: tuple[str, ...]
    probabilities: Floats  # by band, origin and destination; every row adds up to one
    bands: Bands | None  # None for one matrix that serves at every age
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Layout:
    """The arguments of `transition_matrix` that say how its source is laid out."""

    states: Sequence[str] | None = None
    age: Ages | None = None
    origin: str | None = None
    destination: str = "to"
    probability: str = "probability"
    labels: Mapping[Any, str] | None = None
    where: Where | None = None
    per: float = 1
    reading: Reading | None = None


@dataclass(frozen=True)
class _Rows:
    """The rows of all the matrices, one under another."""

    table: Sheet
    ages: pd.Series | None
    origins: list[str]
    states: list[str]
    values: Floats
    notes: tuple[str, ...] = ()


def read_matrices(source: MatrixSource, layout: Layout) -> Matrices:
    if layout.states is not None and (isinstance(layout.states, str) or np.ndim(layout.states) != 1):
        raise DataError("`states` must be a list of names, one for each column of the matrix.")
    if layout.labels is not None and not isinstance(layout.labels, Mapping):
        raise DataError("`labels` must be a dict such as {1: 'healthy', 2: 'sick'}.")
    if isinstance(source, Mapping) and source and all(isinstance(row, Mapping) for row in source.values()):
        by_origin: Mapping[Any, Any] = source
        cells = [(origin, end, p) for origin, row in by_origin.items() for end, p in row.items()]
        source = pd.DataFrame(
            cells, columns=[layout.origin or "from", layout.destination, layout.probability]
        )
    is_table = is_source(source)
    rows = _from_table(source, layout) if is_table else _from_lists(source, layout)
    origins, states, notes = _labelled(rows, layout.labels or {})
    band, bands = _bands(rows)
    rows.table.refuse_repeats(pd.DataFrame({"band": band, "origin": origins}), "age and origin state")
    stack = np.full((band.max() + 1, len(states), len(states)), np.nan)
    place = (band, np.array([states.index(origin) for origin in origins]))
    stack[place] = rows.values / positive(layout.per, "per", 100)
    notes += _check_rows(rows, stack, place, origins)
    notes += _complete(stack, states, bands)
    every = (*rows.table.notes, *rows.notes, *notes)
    return Matrices(tuple(states), stack / stack.sum(axis=2, keepdims=True), bands, every)


def _from_lists(source: Any, layout: Layout) -> _Rows:
    if layout.where is not None or layout.origin is not None:
        raise DataError("`where` and `origin` name columns, so they go with a DataFrame or a file.")
    age = layout.age
    if isinstance(source, Mapping):
        if age is not None:
            raise DataError("The keys of a dict of matrices are their ages, so leave `age` out.")
        age, source = list(source), list(source.values())
        if not all(isinstance(one, pd.DataFrame) or np.array(one, dtype=object).ndim == 2 for one in source):
            raise DataError(
                "A dict holds a matrix for each age, or a dict for each origin, as in "
                "{'alive': {'alive': 0.9, 'dead': 0.1}}."
            )
    if isinstance(source, list | tuple) and source and all(isinstance(one, pd.DataFrame) for one in source):
        return _from_frames(source, _listed_ages(age, len(source)), layout)
    try:
        stack = np.array(source, dtype=float)
    except (TypeError, ValueError):
        stack = np.zeros(0)
    if stack.ndim not in (2, 3) or not stack.size or stack.shape[-2] > stack.shape[-1]:
        raise DataError(
            "A transition matrix is a table, a file's path, or a list of rows of numbers, with a row "
            "for each origin and a column for each state. Several go in a dict by age, all of one shape."
        )
    stack = stack.reshape(-1, *stack.shape[-2:])
    count, height, width = stack.shape
    states = (
        [str(i + 1) for i in range(width)] if layout.states is None else list(map(name_of, layout.states))
    )
    if len(states) != width:
        raise DataError(
            f"`states` has {counted(len(states), 'name')} for {width} columns. Give one for each."
        )
    ages = None if age is None and count == 1 else pd.Series(np.repeat(_listed_ages(age, count), height))
    table = Sheet(pd.DataFrame(index=range(count * height)), np.tile(np.arange(height) + 1, count))
    return _Rows(table, ages, states[:height] * count, states, stack.reshape(-1, width))


def _listed_ages(age: Any, count: int) -> Any:
    if isinstance(age, int | float):
        return age + np.arange(count)
    if np.shape(age) != (count,):
        raise DataError(f"Give `age` as a list of the ages at which each of the {count} matrices starts.")
    return np.array(age, dtype=object)


def _from_frames(frames: Sequence[pd.DataFrame], ages: Any, layout: Layout) -> _Rows:
    parts = [_from_table(frame, Layout(layout.states)) for frame in frames]
    states = parts[0].states
    if any(sorted(part.states) != sorted(states) for part in parts):
        raise DataError(f"Every matrix needs the same states as the first: {quoted(states)}.")
    values = np.vstack([part.values[:, [part.states.index(state) for state in states]] for part in parts])
    table = Sheet(pd.DataFrame(index=range(len(values))), np.concatenate([p.table.row_names for p in parts]))
    by_row = pd.Series(np.repeat(ages, [len(part.values) for part in parts]))
    return _Rows(table, by_row, [origin for part in parts for origin in part.origins], states, values)


def _from_table(source: Any, layout: Layout) -> _Rows:
    indexed = isinstance(source, pd.DataFrame) and any(name is not None for name in source.index.names)
    if indexed and not set(source.index.names) & set(source.columns):
        source = source.reset_index()
    table = read_published_table(
        source,
        layout.where,
        layout.reading,
        [layout.age or "age", layout.origin or "from", layout.destination, layout.probability],
    )
    age = table.find("age") if layout.age is None else layout.age
    ages = None if age is None else table.column(age, "age")
    if table.find(layout.destination):
        return _from_long(table, ages, layout)
    labels = {name_of(code): name_of(name) for code, name in (layout.labels or {}).items()}
    others = [name for name in table.frame.columns if ages is None or name != ages.name]
    origin = (
        str(table.column(layout.origin, "origin").name)
        if layout.origin
        else _origin_column(table, others, labels)
    )
    if layout.states is None:
        columns = [name for name in others if name != origin and _holds_numbers(table.frame[name])]
    else:
        columns = [str(table.column(name_of(name), "states").name) for name in layout.states]
    if len(columns) < 2:
        raise DataError(
            f"A matrix needs a column of numbers for each state, but this table has {quoted(others)}. Write "
            "plain numbers, without a % sign. For a long table, name its `destination` and `probability`."
        )
    states, values = (
        list(map(name_of, columns)),
        np.column_stack([table.numbers(c, "states") for c in columns]),
    )
    if origin is not None:
        return _Rows(table, ages, table.column(origin, "origin").map(name_of).tolist(), states, values)
    if isinstance(source, pd.DataFrame) and _names_rows(source.index[table.frame.index], states, labels):
        return _Rows(table, ages, list(map(name_of, source.index[table.frame.index])), states, values)
    note = "The rows have no labels, and were taken in the order of the columns."
    return _Rows(table, ages, _by_position(table, ages, states), states, values, (note,))


def _holds_numbers(column: pd.Series) -> bool:
    return bool(pd.to_numeric(column.astype(object), errors="coerce").notna().any())


def _origin_column(table: Sheet, names: list[str], labels: Mapping[str, str]) -> str | None:
    """The first column whose cells name other columns, or else the first that holds varied text."""
    for name in names:
        cells, headers = set(table.frame[name].map(name_of)), [name_of(o) for o in names if o != name]
        known = {*labels, *labels.values()}
        if all(cell in known or _matching(cell, headers) for cell in cells) and not cells <= {"0", "1"}:
            return name
    varied = (n for n in names if not _holds_numbers(table.frame[n]) and table.frame[n].nunique() > 1)
    return next((name for name in names if name in (table.find("from"), "(column 1)")), None) or next(
        varied, None
    )


def _names_rows(index: pd.Index, states: list[str], labels: Mapping[str, str]) -> bool:
    """Whether a DataFrame's index holds states, and not the row numbers that pandas gives."""
    names = list(map(name_of, index))
    if index.dtype.kind not in "iu" or not index.is_monotonic_increasing or set(names) <= {*states, *labels}:
        return True
    return index[0] != 0 and all(_matching(name, states) for name in names)


def _by_position(table: Sheet, ages: pd.Series | None, states: list[str]) -> list[str]:
    groups = np.zeros(len(table.frame)) if ages is None else ages.to_numpy()
    position = table.frame.groupby(groups, dropna=False).cumcount().to_numpy()
    if position.max() >= len(states):
        raise DataError(
            f"The matrix has more rows than its {len(states)} states. Name the column of origins with "
            "`origin`, the column of ages with `age`, or choose one matrix with `where`."
        )
    return [states[i] for i in position]


def _from_long(table: Sheet, ages: pd.Series | None, layout: Layout) -> _Rows:
    """A row for each pair of states. Pairs left out are zero; if no row stays, staying takes the rest."""
    origin, end = (
        table.column(layout.origin or "from", "origin"),
        table.column(layout.destination, "destination"),
    )
    values = table.numbers(layout.probability, "probability")
    empty = (origin.isna() | end.isna()).to_numpy() | np.isnan(values)
    if empty.any():
        rule = "Every row needs its two states and a probability."
        raise table.rows.error(rule, np.flatnonzero(empty), "Fill them in.")
    keys = pd.DataFrame({"origin": origin.map(name_of).to_numpy(), "end": end.map(name_of).to_numpy()})
    stated = [] if layout.states is None else list(map(name_of, layout.states))
    keys = keys.replace(spellings(keys.stack().value_counts().index.tolist(), (), (), stated))
    keys["age"] = 0.0 if ages is None else age_bounds(ages, table.rows)[:, 0]
    table.refuse_repeats(keys, "age and pair of states")
    seen = list(dict.fromkeys([*keys.origin, *keys.end]))
    states = seen if layout.states is None else list(map(name_of, layout.states))
    for name in set(seen) - set(states):
        raise DataError(f"The table has the state {name!r}, which `states` lacks. {choices(name, states)}")
    row = keys.groupby(["age", "origin"], sort=False).ngroup().to_numpy()
    first = np.unique(row, return_index=True)[1]
    origins, square = keys.origin[first].tolist(), np.zeros((len(first), len(states)))
    square[row, list(map(states.index, keys.end))] = values
    no_diagonal = not (keys.origin == keys.end).any()
    if no_diagonal:
        rest = np.round(positive(layout.per, "per", 100) - square.sum(axis=1), 14)
        square[np.arange(len(first)), list(map(states.index, origins))] = np.maximum(rest, 0)
    notes = ("No row gives the probability of staying, so it is one less the others.",) * no_diagonal
    return _Rows(
        table.take(first), None if ages is None else ages.iloc[first], origins, states, square, notes
    )


def _matching(label: str, states: Sequence[str]) -> str | None:
    """The column of a row's label: its namesake, or the only one that ends in its number, as Health2 does."""
    if len(similar := namesakes(label, states)) == 1:
        return similar[0]
    numbered = [state for state in states if label.isdigit() and re.fullmatch(rf"\D+{label}", state)]
    return numbered[0] if len(numbered) == 1 else None


def _labelled(rows: _Rows, given: Mapping[Any, str]) -> tuple[list[str], list[str], list[str]]:
    """Each row's origin among the states, the states, and a note on any that were matched by number."""
    labels = {name_of(code): name_of(name) for code, name in given.items()}
    for code in set(labels) - {*rows.origins, *rows.states}:
        raise DataError(
            f"`labels` names {code!r}, which labels no row or column. {choices(code, rows.states)}"
        )
    for code in set(labels) - set(rows.states):
        column = _matching(code, rows.states)
        if column is not None and labels[code] not in {*rows.states, *map(labels.get, rows.states)}:
            labels.setdefault(column, labels[code])  # a new name for row 2 is one for column Health2
    states, found, by_number = [labels.get(state, state) for state in rows.states], {}, []
    if len(set(states)) < len(states):
        raise DataError(f"Each state needs a name of its own, but they are {quoted(states)}. Rename one.")
    for label in dict.fromkeys(rows.origins):
        column = _matching(label, rows.states)
        if labels.get(label, label) in states:
            found[label] = labels.get(label, label)
        elif column is not None and label not in labels:
            found[label] = labels.get(column, column)
            by_number += [f"{label} as {found[label]!r}"] * label.isdigit()
        else:
            raise DataError(
                f"A row is labelled {labels.get(label, label)!r}, but no column of numbers is. "
                f"{choices(label, states)} Match them with `labels`, or name the rows' column with `origin`."
            )
    notes = [f"Rows were matched to columns by their number: {', '.join(by_number)}."] * bool(by_number)
    return [found[label] for label in rows.origins], states, notes


def _bands(rows: _Rows) -> tuple[Any, Bands | None]:
    if rows.ages is None:
        return np.zeros(len(rows.values), dtype=int), None
    bounds = age_bounds(rows.ages, rows.table.rows)
    _, first, band = np.unique(bounds[:, 0], return_index=True, return_inverse=True)
    return band, bands_of(bounds, rows.table.rows, first)


def _check_rows(rows: _Rows, stack: Floats, place: tuple[Any, Any], origins: list[str]) -> list[str]:
    """Refuse what is no transition matrix, and say what was put down to rounding."""
    values = stack[place]
    totals = values.sum(axis=1)

    def refuse(bad: Any, rule: str, remedy: str) -> None:
        def detail(n: int) -> str:
            row = np.flatnonzero(bad)[n]
            age = "" if rows.ages is None else f" at age {name_of(rows.ages.iloc[row])}"
            return (
                f"from {origins[row]!r}{age}" + f", the sum is {totals[row]:.6g}" * (totals[row] >= 0).item()
            )

        if bad.any():
            raise rows.table.rows.error(rule, np.flatnonzero(bad), remedy, detail)

    refuse(
        ~np.isfinite(totals),
        "Every cell of a matrix needs a number.",
        "Write 0 for an impossible transition.",
    )
    remedy = "If this is a generator, give its rates to `known` or `rate_table`."
    refuse((values < -1e-12).any(axis=1), "A probability cannot be negative.", remedy)
    np.maximum(stack, 0, out=stack)
    decimals = next((d for d in (2, 3) if np.allclose(values, values.round(d), rtol=0, atol=1e-12)), 4)
    allowed = np.maximum((values > 0).sum(axis=1) * 0.5 * 10.0**-decimals, _ALWAYS_ROUNDING) + 1e-12
    off = np.abs(totals - 1)
    refuse(
        off > allowed,
        "Each row of a matrix must add up to 1, but for rounding.",
        _likely_cause(stack, values),
    )
    worst = totals[off.argmax()]
    note = (
        f"Scaled {counted(int((off > 1e-6).sum()), 'row')} to add up to 1. The furthest off was {worst:.6g}."
    )
    if off.max() > _COARSE_ROUNDING:
        warn(f"{note} That may be rounding or a misprint, and small probabilities may be far out.")
    return [note] * bool(off.max() > 1e-6)


def _likely_cause(stack: Floats, values: Floats) -> str:
    totals, columns = values.sum(axis=1), np.nansum(stack, axis=1)
    for per in (1, 100, 1000):
        if per > 1 and np.allclose(totals, per, rtol=0.02):
            return f"These look like figures per {per:,}. Pass per={per}."
        if np.allclose(columns, per, rtol=0.02):
            return "The columns add up instead, so the matrix is transposed. Rows must be the origin states."
    if totals.max() > 2 and (values == values.round()).all():
        return "These look like counts of people. Give them to `Counts`, which also gives intervals."
    if totals.max() < 1:
        return "Every row falls short. If the rest die, add a column for that state."
    return "Look for a misprint. If a column is not a state, name it in `origin`, or list the `states`."


def _complete(stack: Floats, states: list[str], bands: Bands | None) -> list[str]:
    """Make absorbing the states that have no row. One that is left at some age needs a row at every age."""
    absent = np.isnan(stack).all(axis=2)
    stack[absent] = np.eye(len(states))[np.nonzero(absent)[1]]
    left = ((stack * (1 - np.eye(len(states)))) > 0).any(axis=(0, 2))
    for band, state in zip(*np.nonzero(absent & left), strict=True):
        assert bands is not None
        raise DataError(
            f"The matrix for age {bands.starts[band]:g} has no row for {states[state]!r}. Add it."
        )
    names = np.array(states)[absent.all(axis=0)]
    return [f"There is no row for {quoted(names)}, which nobody therefore leaves."] * bool(len(names))
