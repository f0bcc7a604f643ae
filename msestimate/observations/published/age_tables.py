"""Reading a published table by age: choosing one of several in a file, and finding its age bands."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import DataError, choices, counted, quoted
from msestimate.core.state_names import name_of, namesakes
from msestimate.observations.files.columns import as_numbers
from msestimate.observations.files.formats import soa_tables
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Source, Table, read_table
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
class Sheet(Table):
    """The rows of one published table, whose figures may be given as columns, numbers or lists."""

    def find(self, name: object) -> str | None:
        """A number is a figure here, so it never names a column."""
        return super().find(name) if isinstance(name, str) else None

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

    @property
    def is_select(self) -> bool:
        """Whether it is laid out as the reader of the Society of Actuaries' files lays out a select table."""
        return list(self.frame.columns[:3]) == ["issue_age", "duration", "age"]

    def refuse_other_figures(self, argument: str) -> None:
        """Refuse a file that is known to hold no probabilities of death, such as factors or lapse rates."""
        if soa_tables.OTHER_FIGURES in self.notes:
            raise DataError(
                f"The table has no column {argument!r}. {' '.join(self.notes)} If they are yearly "
                f"probabilities of the transition that you mean, pass {argument}='value'."
            )

    def refuse_repeats(self, keys: pd.DataFrame, what: str) -> None:
        """Rows with equal keys are most often several tables in one file, so offer to choose one."""
        group = keys.groupby(list(keys.columns), sort=False).ngroup().to_numpy()
        later = np.flatnonzero(keys.duplicated().to_numpy())
        if len(later):
            pairs = np.column_stack([np.unique(group, return_index=True)[1][group[later]], later])
            raise self.rows.error(
                f"The table may have one row for each {what}.", pairs, self._remedy_for_repeats(group)
            )

    def _remedy_for_repeats(self, group: Ints) -> str:
        if self.is_select:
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


def read_published_table(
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
    whole = read_table(source, expected=[*expected, *(where or ())], reading=reading)
    table = Sheet(whole.frame, whole.row_names, whole.notes)
    if where is None:
        return table
    chosen, kept = [], np.ones(len(whole.frame), dtype=bool)
    for name, value in where.items():
        column = table.column(name, "where")
        cells = (column if column.dtype.kind == "f" else whole.as_written(column)).map(name_of).to_numpy()
        levels = dict.fromkeys(cells[kept])
        similar = namesakes(name_of(value), levels)
        if not similar:
            raise DataError(f"No row is left with {name} = {name_of(value)!r}. {choices(value, levels)}")
        kept &= np.isin(cells, similar)
        chosen.append(column.name)
    conditions = ", ".join(f"{name} = {name_of(value)}" for name, value in where.items())
    note = f"Used the {counted(int(kept.sum()), 'row')} of {len(whole.frame):,} with {conditions}."
    notes = (*table.notes, note) if where else table.notes
    return Sheet(table.frame[kept].drop(columns=chosen), table.row_names[kept], notes)


def read_by_age(
    source: Source | Mapping[str, Sequence[Any]] | None,
    where: Where | None,
    age: Ages,
    lists: Sequence[object],
    reading: Reading | None = None,
) -> tuple[Sheet, pd.Series]:
    """A table and its column of ages. With no source, `age` and the `lists` are the table."""
    if source is not None:
        table = read_published_table(source, where, reading, [age, *lists])
    elif isinstance(age, str) or where is not None:
        raise DataError("Give a table as the first argument, or give lists, as in age=[60, 61].")
    else:
        n = next((len(given) for given in (age, *lists) if np.ndim(given)), 1)  # type: ignore[arg-type]
        if not n:
            raise DataError("The lists are empty. Give at least one age.")
        table = Sheet(pd.DataFrame(index=range(n)), np.arange(n))
    if isinstance(age, str):
        return table, table.column(age, "age")
    ages = (
        float(age) + np.arange(len(table.frame)) if isinstance(age, Real) else np.asarray(age, dtype=object)
    )
    if ages.shape != (len(table.frame),):
        raise DataError(
            f"`age` must be a column's name, the first age, or a list of {len(table.frame)} ages."
        )
    return table, pd.Series(ages, name="age")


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
    between = low[1:] - (np.where(np.isnan(high), low, high) if labelled else high)[:-1]
    broken = np.flatnonzero(~np.isnan(between) & (between != 0) & (between != 1))
    if len(broken):
        pairs = np.column_stack([positions[broken], positions[broken + 1]])
        raise rows.error(
            "Each age band must start where the last one ends.", pairs, "Correct the gap or overlap."
        )
    if np.isnan(high[-1]):
        end = low[-1] + (low[-1] - low[-2] if len(low) > 1 else 1.0)
    elif np.isinf(high[-1]):
        end = math.inf
    else:
        end = high[-1] + (between[-1] if len(between) and low[-2] else float(high[-1] % 5 != 0))
    return Bands(np.append(low, max(round(end, 10), low[-1] + (end == low[-1]))), not np.isnan(high[-1]))


def in_order(table: Sheet, ages: pd.Series) -> tuple[Ints, Bands]:
    """The rows' positions by age, and their bands. No age may repeat."""
    bounds = age_bounds(ages, table.rows)
    table.refuse_repeats(pd.DataFrame({"age": bounds[:, 0]}), "age")
    order = np.argsort(bounds[:, 0])
    return order, bands_of(bounds, table.rows, order)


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
