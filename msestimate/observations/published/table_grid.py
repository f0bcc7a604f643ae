"""A table's rows laid on a grid with an axis for each of its columns, so that figures can be looked up.

Along a clock, a row holds from its own value up to that of the next row with the same other columns. The last
row is as wide as the one before it. A duration's last row has no end, since it holds the ultimate rates, and
neither has the last of a few broad bands. Along any other column a value must match exactly.
"""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import DataError, quoted
from msestimate.core.state_names import name_of

Values = Mapping[str, Any]  # by column: an array of numbers, or of the names of levels
_MOST_CELLS = 20_000_000
_NO_ROW = -1
_WIDEST_STEP = 5.0  # years, of a tabulation. Wider rows are bands, of which the last means "and over".


@dataclass(frozen=True)
class TableRows:
    keys: dict[str, Any]  # the clocks and covariates, as `Values`
    figures: Floats  # NaN where the table is blank
    age_ends: Floats  # where each row's age group ends, or NaN if the table does not say

    def plain(self) -> dict[str, Any]:
        """As JSON, in which null stands for NaN and text for infinity."""
        ends = [] if np.isnan(self.age_ends).all() else self.age_ends.tolist()
        return {
            "keys": {name: column.tolist() for name, column in self.keys.items()},
            "figures": [None if math.isnan(figure) else figure for figure in self.figures.tolist()],
            "age_ends": [end if math.isfinite(end) else str(end) for end in ends],
        }

    @classmethod
    def restored(cls, plain: Mapping[str, Any]) -> "TableRows":
        figures = np.array(plain["figures"], dtype=float)
        ends = np.array([float(end) for end in plain["age_ends"]] or [math.nan] * len(figures))
        return cls({name: np.array(column) for name, column in plain["keys"].items()}, figures, ends)

    def renamed(self, names: Mapping[str, str]) -> "TableRows":
        keys = {names.get(name, name): column for name, column in self.keys.items()}
        if len(keys) < len(self.keys):
            raise DataError(
                f"Renaming {dict(names)} gives two of the table's columns one name. Choose another."
            )
        return TableRows(keys, self.figures, self.age_ends)


@dataclass(frozen=True)
class Axis:
    name: str
    points: Any  # sorted: the names of levels, or where the steps of a clock start
    is_clock: bool

    def locate(self, values: Any) -> tuple[Ints, Flags]:
        """Each value's position, and whether it has one. If not, it is given the first."""
        if self.is_clock:
            # Rounding puts a reading that should fall on a step exactly on it.
            position = np.searchsorted(self.points, np.round(values, 10), side="right") - 1
            return np.maximum(position, 0), (position >= 0) & ~np.isnan(values)
        position = pd.Index(self.points).get_indexer(_names(values))
        return np.maximum(position, 0), position >= 0


class TableGrid:
    """`own` has the figures where a row holds. `held` goes on with the last ones after a clock's last row."""

    def __init__(self, rows: TableRows, clocks: Collection[str]) -> None:
        # Age comes first, so that it decides where tables with different ages for each year overlap.
        names = sorted(rows.keys, key=lambda name: name != "age")
        ends = _age_ends(rows) if "age" in rows.keys else np.zeros(0)
        self.axes = [_axis(name, rows.keys[name], name in clocks, ends) for name in names]
        shape = tuple(len(axis.points) for axis in self.axes)
        if math.prod(shape) > _MOST_CELLS:
            raise DataError(
                f"The table's columns {quoted(names)} have too many combinations of values. Name those that "
                "its rates depend on, as in standard_table(..., columns=['age', 'sex'])."
            )
        row = np.full(math.prod(shape), _NO_ROW)
        row[self.locate(rows.keys)[0]] = np.arange(len(rows.figures))
        row = row.reshape(shape)
        along = [(i, axis) for i, axis in enumerate(self.axes) if axis.is_clock]
        for i, axis in along:
            row = _spread_rows(row, i, axis, ends)
        self.own = self.held = np.asarray(np.append(rows.figures, np.nan)[row])
        if "age" in rows.keys:
            self._refuse_gaps()
        for i, _ in along:
            self.held = np.where(_after_last(~np.isnan(self.held), i), _carried(self.held, i), self.held)
        self.nearest = self.held  # has a figure before the first rows too, where it can
        for i, _ in along:
            self.nearest = np.flip(_carried(np.flip(self.nearest, i), i), i)

    def locate(self, values: Values) -> tuple[Any, Any]:
        """Positions in the flattened grid, and whether each point has one."""
        position, found = np.zeros(1, dtype=np.int64), np.ones(1, dtype=bool)
        for axis in self.axes:
            own, known = axis.locate(np.asarray(values[axis.name]))
            position, found = position * len(axis.points) + own, found & known
        return position, found

    def lacks(self, figures: Floats, values: Values) -> Flags:
        """Where `own` or `held` has no figure."""
        position, found = self.locate(values)
        return np.asarray(~found | np.isnan(figures.ravel()[position]))

    def steps(self, clock: str) -> Floats:
        """The values of a clock at which a held figure changes."""
        for i, axis in enumerate(self.axes):
            if axis.name == clock and axis.is_clock:
                changes = np.moveaxis(np.diff(np.nan_to_num(self.nearest), axis=i) != 0, i, -1)
                return np.asarray(axis.points[1:][changes.any(axis=tuple(range(changes.ndim - 1)))])
        return np.zeros(0)

    def extent(self) -> list[str]:
        """What each column covers, as in ``age 20 to 111``."""
        described = []
        for i, axis in enumerate(self.axes):
            given = np.moveaxis(~np.isnan(self.own), i, 0).reshape(len(axis.points), -1).any(axis=1)
            if not axis.is_clock:
                described.append(f"{axis.name} {quoted(axis.points[given], most=8)}")
                continue
            first, last = np.flatnonzero(given)[[0, -1]]
            end = f"to {axis.points[last + 1]:g}" if last + 1 < len(given) else "and over"
            described.append(f"{axis.name} {axis.points[first]:g} {end}")
        return described

    def _refuse_gaps(self) -> None:
        given = ~np.isnan(self.own)
        gaps = np.argwhere(~given & np.logical_or.accumulate(given, axis=0) & ~_after_last(given, 0))
        if len(gaps):
            places = (
                ", ".join(f"{a.name} {name_of(a.points[i])}" for a, i in zip(self.axes, gap, strict=True))
                for gap in gaps[:5]
            )
            raise DataError(
                "A table may not be empty between two ages that it has.\n  at "
                + "\n  at ".join(places)
                + "\nFill it in."
            )


def _names(values: Any) -> Any:
    if values.dtype.kind == "U":
        return values
    codes, distinct = pd.factorize(values)
    return np.array([*map(name_of, distinct.tolist()), ""])[codes]


def _axis(name: str, column: Any, is_clock: bool, age_ends: Floats) -> Axis:
    """The axis of a clock has a step at the end for what lies beyond the table, unless it has no end."""
    if not is_clock:
        return Axis(name, np.unique(_names(column)), False)
    if column.dtype.kind == "U":
        raise DataError(
            f"{name!r} is a clock, but the table has {quoted(np.unique(column), most=5)} in that column. "
            "Give the number of years from which each row holds."
        )
    starts = np.unique(column)
    if name == "age":
        return Axis(name, np.union1d(starts, age_ends[np.isfinite(age_ends)]), True)
    width = starts[-1] - starts[-2] if len(starts) > 1 else 1.0
    if _is_duration(name, starts) or width > _WIDEST_STEP:
        return Axis(name, starts, True)
    return Axis(name, np.append(starts, round(starts[-1] + width, 10)), True)


def _is_duration(name: str, starts: Floats) -> bool:
    return bool(starts[0] == 0 or "duration" in name.lower())


def _age_ends(rows: TableRows) -> Floats:
    """By row: the printed end of its age group, or else the next age among rows that are otherwise alike."""
    frame = pd.DataFrame(rows.keys).sort_values("age")
    ages = frame.groupby([name for name in frame.columns if name != "age"] or np.zeros(len(frame)))["age"]
    widths = ages.diff().fillna(np.inf if frame["age"].nunique() == 1 else 1.0)
    last = frame["age"] + widths.where(widths <= _WIDEST_STEP, np.inf)
    ends = ages.shift(-1).fillna(last).sort_index().round(10)
    return np.where(np.isnan(rows.age_ends), ends, rows.age_ends)


def _spread_rows(row: Ints, along: int, axis: Axis, age_ends: Floats) -> Ints:
    """By cell, the row that holds there, after each has been carried along one clock as far as it goes."""
    given = row != _NO_ROW
    earlier = np.take_along_axis(row, _latest(given, along), along)
    if axis.name == "age":
        reached = _along(axis.points, along, row.ndim) < age_ends[earlier]
    else:
        reached = _is_duration(axis.name, axis.points) | ~_after_last(given, along)
    return np.where(given | reached, earlier, _NO_ROW)


def _along(values: Any, along: int, dimensions: int) -> Any:
    return values.reshape([-1 if i == along else 1 for i in range(dimensions)])


def _latest(given: Flags, along: int) -> Ints:
    """The position of the last given cell at or before each one, or zero if there is none."""
    positions = _along(np.arange(given.shape[along]), along, given.ndim)
    return np.maximum.accumulate(np.where(given, positions, 0), axis=along)


def _carried(figures: Floats, along: int) -> Floats:
    return np.take_along_axis(figures, _latest(~np.isnan(figures), along), along)


def _after_last(given: Flags, along: int) -> Flags:
    return ~np.flip(np.logical_or.accumulate(np.flip(given, along), axis=along), along)
