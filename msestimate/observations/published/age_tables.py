"""Reading a published table: choosing one of several, and its ages or age bands."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import DataError, choices, counted, quoted
from msestimate.core.names import name_of, namesakes
from msestimate.observations.files.columns import as_numbers
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.row_names import RowNames
from msestimate.observations.files.table import Source, read_table
from msestimate.observations.tables import age_groups

Where: TypeAlias = Mapping[str, str | float]
Column: TypeAlias = str | float | Sequence[float]  # a column's name, one number for all rows, or the numbers
Ages: TypeAlias = str | float | Sequence[float | str]  # a column's name, the first of single ages, or all

_OLDEST = 200.0


@dataclass(frozen=True)
class Bands:
    """Age bands that follow one another. The last ends at infinity if it is open, as in ``85+``."""

    edges: Floats
    end_printed: bool = False  # whether the last row gave its upper bound

    @property
    def starts(self) -> Floats:
        return self.edges[:-1]

    @property
    def widths(self) -> Floats:
        return np.diff(self.edges)

    @property
    def is_open(self) -> bool:
        return math.isinf(self.edges[-1])

    def containing(self, ages: Floats) -> Ints:
        """The band of each age, which is the last for any age after it."""
        return np.searchsorted(self.starts, np.round(ages, 10), side="right") - 1

    def part(self, first: int, stop: int) -> "Bands":
        return replace(self, edges=self.edges[first : stop + 1])

    def name(self, band: int) -> str:
        low, high = self.edges[band : band + 2]
        return f"from {low:g}" if math.isinf(high) else f"{low:g} to {high:g}"


@dataclass(frozen=True)
class Sheet:
    """The rows of one table, with the names that the user knows them by."""

    frame: pd.DataFrame
    row_names: Any
    notes: tuple[str, ...] = ()

    @property
    def rows(self) -> RowNames:
        return RowNames(self.row_names, np.full(len(self.frame), None))

    def find(self, name: object) -> str | None:
        """The column of this name, or else the only one that differs from it just in case and spaces."""
        found = namesakes(name, self.frame.columns) if isinstance(name, str) else []
        return found[0] if len(found) == 1 else None

    def column(self, name: object, argument: str) -> pd.Series:
        if (found := self.find(name)) is None:
            raise DataError(
                f"The table has no column {name!r} for `{argument}`. {choices(name, self.frame.columns)}"
            )
        return self.frame[found]

    def numbers(self, given: object, argument: str) -> Floats:
        """A column by its name, one number for every row, or a list with a number for each."""
        if isinstance(given, str):
            return as_numbers(self.column(given, argument), self.rows)
        values = np.asarray(given, dtype=object)
        if isinstance(given, bool) or values.shape not in ((), (len(self.frame),)):
            raise DataError(
                f"`{argument}` must be a column's name, one number, or a list of "
                f"{counted(len(self.frame), 'number')}, one for each row."
            )
        return as_numbers(pd.Series(np.broadcast_to(values, len(self.frame)), name=argument), self.rows)

    def take(self, rows: Ints | Flags) -> "Sheet":
        return replace(self, frame=self.frame.iloc[rows], row_names=self.row_names[rows])

    def refuse_repeats(self, keys: pd.DataFrame, what: str) -> None:
        """Rows with equal keys are most often several tables in one file, so offer to choose one."""
        group = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
        later = np.flatnonzero(keys.duplicated().to_numpy())
        if len(later):
            pairs = np.column_stack([np.unique(group, return_index=True)[1][group[later]], later])
            raise self.rows.error(f"The table may have one row for each {what}.", pairs, self._choice(group))

    def _choice(self, group: Ints) -> str:
        if list(self.frame.columns[:3]) == ["issue_age", "duration", "age"]:
            ultimate = ", or where={'issue_age': 'ultimate'}" * bool(
                (self.frame["issue_age"] == "ultimate").any()
            )
            return (
                f"This is a select table. Choose an age at issue, as in where={{'issue_age': 40}}{ultimate}."
            )
        copies, chosen, left = np.bincount(group).max(), {}, np.ones(len(group), dtype=bool)
        for name, column in self.frame.items():
            cells = column.map(name_of).to_numpy()
            narrower = left & (cells == cells[0])
            if (
                len(set(cells)) <= copies
                and np.bincount(group[narrower]).max() < np.bincount(group[left]).max()
            ):
                chosen[name], left = cells[0], narrower
        if chosen and np.bincount(group[left]).max() == 1:
            return f"If the file holds several tables, choose one, as in where={chosen!r}."
        return "Remove the repeats. If the file holds several tables, choose one with where={column: value}."


def read_sheet(
    source: Source | Mapping[str, Sequence[Any]],
    where: Where | None,
    reading: Reading | None = None,
    expected: Sequence[object] = (),
) -> Sheet:
    """The rows that match `where`, without the columns that it names."""
    if isinstance(source, Mapping):
        try:
            source = pd.DataFrame(dict(source))
        except ValueError:
            raise DataError(
                "A table given as a dict needs a list for each column, all of one length."
            ) from None
    if where is not None and not isinstance(where, Mapping):
        raise DataError("`where` must be a dict such as {'sex': 'female'}.")
    table = read_table(source, expected=[*expected, *(where or ())], reading=reading)
    sheet = Sheet(table.frame, table.row_names, table.notes)
    if where is None:
        return sheet
    chosen, kept = [], np.ones(len(table.frame), dtype=bool)
    for name, value in where.items():
        column = sheet.column(name, "where")
        cells = (column if column.dtype.kind == "f" else table.as_written(column)).map(name_of).to_numpy()
        levels = dict.fromkeys(cells[kept])
        alike = namesakes(name_of(value), levels)
        if not alike:
            raise DataError(f"No row is left with {name} = {name_of(value)!r}. {choices(value, levels)}")
        kept &= np.isin(cells, alike)
        chosen.append(column.name)
    said = ", ".join(f"{name} = {name_of(value)}" for name, value in where.items())
    note = [f"Used the {counted(int(kept.sum()), 'row')} of {len(table.frame):,} with {said}."] * bool(where)
    return Sheet(sheet.frame[kept].drop(columns=chosen), sheet.row_names[kept], (*sheet.notes, *note))


def read_by_age(
    source: Source | Mapping[str, Sequence[Any]] | None,
    where: Where | None,
    age: Ages,
    lists: Sequence[object],
    reading: Reading | None = None,
) -> tuple[Sheet, pd.Series]:
    """A table and its column of ages. With no source, `age` and the `lists` are the table."""
    if source is not None:
        sheet = read_sheet(source, where, reading, [age, *lists])
    elif isinstance(age, str) or where is not None:
        raise DataError("Give a table as the first argument, or give lists, as in age=[60, 61].")
    else:
        n = next((len(given) for given in (age, *lists) if np.ndim(given)), 1)  # type: ignore[arg-type]
        if not n:
            raise DataError("The lists are empty. Give at least one age.")
        sheet = Sheet(pd.DataFrame(index=range(n)), np.arange(n))
    if isinstance(age, str):
        return sheet, sheet.column(age, "age")
    ages = (
        float(age) + np.arange(len(sheet.frame)) if isinstance(age, Real) else np.asarray(age, dtype=object)
    )
    if ages.shape != (len(sheet.frame),):
        raise DataError(
            f"`age` must be a column's name, the first age, or a list of {len(sheet.frame)} ages."
        )
    return sheet, pd.Series(ages, name="age")


def age_bounds(ages: pd.Series, rows: RowNames) -> Floats:
    """By row, the lower bound and the printed upper one, which is NaN if there is none."""
    bounds = np.array([age_groups.bounds_of(cell) for cell in ages.tolist()])
    rows.refuse_values(
        ~((bounds[:, 0] >= 0) & (bounds[:, 0] <= _OLDEST)) | (bounds[:, 1] < bounds[:, 0]),
        ages.to_numpy(),
        f"Every row needs an age in years, from 0 to {_OLDEST:g}.",
        age_groups.REMEDY,
    )
    return bounds


def bands_of(bounds: Floats, rows: RowNames, positions: Ints) -> Bands:
    """The bands of the rows at `positions`, which are in order of age, one for each."""
    low, high = bounds[positions].T
    labelled = bool(np.isfinite(high).any())
    # 60-64 is followed by 65, and so is 60-65. Among ranges, a lone age is a single year.
    slack = low[1:] - (np.where(np.isnan(high), low, high) if labelled else high)[:-1]
    broken = np.flatnonzero(~np.isnan(slack) & (slack != 0) & (slack != 1))
    if len(broken):
        pairs = np.column_stack([positions[broken], positions[broken + 1]])
        raise rows.error(
            "Each age band must start where the last one ends.", pairs, "Mend the gap or overlap."
        )
    if np.isnan(high[-1]):
        end = low[-1] + (low[-1] - low[-2] if len(low) > 1 else 1.0)
    elif np.isinf(high[-1]):
        end = math.inf
    else:
        end = high[-1] + (slack[-1] if len(slack) and low[-2] else float(high[-1] % 5 != 0))
    return Bands(np.append(low, max(round(end, 10), low[-1] + (end == low[-1]))), not np.isnan(high[-1]))


def in_order(sheet: Sheet, ages: pd.Series) -> tuple[Ints, Bands]:
    """The rows' positions by age, and their bands. No age may repeat."""
    bounds = age_bounds(ages, sheet.rows)
    sheet.refuse_repeats(pd.DataFrame({"age": bounds[:, 0]}), "age")
    order = np.argsort(bounds[:, 0])
    return order, bands_of(bounds, sheet.rows, order)


def filled(values: Floats, bands: Bands, what: str) -> tuple[Floats, Bands, list[str]]:
    """Values by band without the empty ones at either end, which a table shorter than its neighbours has."""
    given = np.flatnonzero(~np.isnan(values))
    if not len(given):
        raise DataError(f"{what} has no values. Choose another column.")
    first, stop = given[0], given[-1] + 1
    kept, inside = values[first:stop], bands.part(first, stop)
    refuse_ages(
        np.isnan(kept), inside, kept, f"{what} may not be empty between two ages that have it.", "Fill it in."
    )
    left_out = len(values) - len(kept)
    return (
        kept,
        inside,
        [f"Left out {counted(left_out, 'row')} at the ends, where {what} is empty."] * bool(left_out),
    )


def refuse_ages(bad: Flags, bands: Bands, values: Floats, rule: str, remedy: str) -> None:
    """Raise an error that lists the ages at which a rule is broken, if there are any."""
    found = [f"{age:g} ({value:.4g})" for age, value in zip(bands.starts[bad], values[bad], strict=True)]
    if found:
        rest = f" and {len(found) - 12} more, up to {bands.starts[bad][-1]:g}" if len(found) > 12 else ""
        listed = ", ".join(found[:12]).replace(" (nan)", "")
        raise DataError(f"{rule}\n  at age{'s' * (len(found) > 1)} {listed}{rest}\n{remedy}")


def shared_bands(tables: Mapping[str, Bands]) -> tuple[Bands, list[str]]:
    """The ages that all the tables cover, cut wherever one of them is."""
    first, end = max(b.edges[0] for b in tables.values()), min(b.edges[-1] for b in tables.values())
    if first >= end:
        raise DataError(f"{quoted(tables)} have no age in common. Give them for the same ages.")
    edges = np.unique(np.concatenate([bands.edges for bands in tables.values()]))
    shared = Bands(edges[(edges >= first) & (edges <= end)])
    if all(len(bands.edges) == len(edges) for bands in tables.values()):
        return shared, []
    outside = sum(int(((b.edges[1:] <= first) | (b.starts >= end)).sum()) for b in tables.values())
    note = f"The ages differ between {quoted(tables)}. Each value applies until its own next age."
    return shared, [
        note + f" Left out {counted(outside, 'value')} at ages that not all cover." * bool(outside)
    ]


def positive(value: object, argument: str, example: float) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DataError(f"`{argument}` must be a positive number, such as {example:g}, not {value!r}.")
    return float(value)
