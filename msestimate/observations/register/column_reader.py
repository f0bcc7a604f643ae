"""Reading the entries of a register: subjects, years, presence, ages and covariates."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints, latest, opens_run
from msestimate.core.errors import DataError, warn
from msestimate.observations.files import columns
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Table
from msestimate.observations.panel.ages import AGE_TOLERANCE, OLDEST


@dataclass(frozen=True)
class Entries:
    """Entries of a register, in any order. One row of the user's table may give several."""

    row: Ints
    subject: Ints
    year: Ints
    present: Flags

    def __getitem__(self, which: Ints | Flags) -> "Entries":
        return Entries(self.row[which], self.subject[which], self.year[which], self.present[which])


def subjects_of(column: pd.Series) -> tuple[Ints, Any]:
    """Each row's position in the sorted identifiers, or MISSING. Integers are kept as they are."""
    if column.dtype.kind in "iu":
        codes, names = pd.factorize(column, sort=True)
        return codes, np.asarray(names)
    codes, texts = columns.as_names(column)
    return codes, np.array(texts, dtype=object)


def years_of(column: pd.Series, where: RowNames, last_year: int | None) -> Floats:
    """Calendar years from numbers or dates, with NaN where missing."""
    if not columns.holds_dates(column):
        years = np.floor(columns.as_numbers(column, where))
        rule = f"Column {column.name!r} must hold years or dates."
        where.refuse_values(np.abs(years) > 9999, column.to_numpy(), rule, "Correct these rows.")
        return years
    dates = columns.as_dates(column, where)
    end = dates.max()
    if end.month < 12 and (last_year is None or last_year >= end.year):
        warn(
            f"The register's last entry is on {end:%Y-%m-%d}, so some who seem absent in {end.year} may only "
            f"not have come yet. If that year is incomplete, pass last_year={end.year - 1}."
        )
    return dates.dt.year.to_numpy(float, na_value=np.nan)


def presence_of(column: pd.Series, where: RowNames) -> Floats:
    """1, 0 or NaN."""
    indicator, given = columns.as_indicator(column)
    rule = f"Column {column.name!r} must say true or false (or 1 or 0)."
    where.refuse_values(np.isnan(indicator) & given, column.to_numpy(), rule, "Correct these rows.")
    return indicator


def from_codes(column: pd.Series, where: RowNames, first_year: int) -> Entries:
    """Entries from codes such as "101": a digit for each year, and a subject for each row."""
    remedy = "Write every code as text with all its digits, such as '010'."
    if column.dtype.kind in "iufb":
        raise DataError(f"Column {column.name!r} holds numbers, which lose their leading zeros. {remedy}")
    codes, names = columns.as_names(column)
    length = max(map(len, names), default=0)
    valid = np.array([*(len(name) == length and set(name) <= {"0", "1"} for name in names), False])
    rule = f"Each code in column {column.name!r} needs a 0 or a 1 for each of the same years."
    where.refuse_values(~valid[codes], column.to_numpy(), rule, remedy)
    present = np.array([[digit == "1" for digit in name] for name in names])[codes]
    row, offset = np.divmod(np.arange(present.size), length)
    return Entries(row, row, whole_year(first_year, "first_year") + offset, present.ravel())


def whole_year(given: Any, argument: str) -> int:
    if not isinstance(given, Integral) or isinstance(given, bool):
        raise DataError(f"`{argument}` must be a whole year, such as 2007, not {given!r}.")
    return int(given)


def check_coverage(years: Ints, first: int, last: int) -> None:
    """A year without any entry is missing from the register, and would look like everyone's absence."""
    if last <= first:
        raise DataError("A register needs at least two years to show a transition. Check the years.")
    seen = np.concatenate([[first - 1], np.unique(years), [last + 1]])
    skipped = np.flatnonzero(np.diff(seen) > 1)
    if len(skipped):
        raise DataError(
            f"The register runs from {first} to {last}, but has no entry at all in {seen[skipped[0]] + 1}. "
            "Correct the years, or choose an unbroken run with `first_year` and `last_year`."
        )


def births_of(table: Table, name: str, rows: Ints, subjects: Ints, years: Ints, where: RowNames) -> Floats:
    """By subject, the year less the age: from the lowest age in their first year with one, or NaN."""
    ages = columns.as_numbers(table.column(name, "age"), where)
    rule = f"Ages in column {name!r} must be in years, from 0 to {OLDEST:g}."
    where.refuse_values((ages < 0) | (ages > OLDEST), ages, rule, "Leave an unknown age empty.")
    births, known = np.full(subjects.max() + 1, np.nan), np.flatnonzero(~np.isnan(ages[rows]))
    known = known[np.lexsort((ages[rows[known]], years[known], subjects[known]))]
    born, first = years[known] - ages[rows[known]], latest(opens_run(subjects[known]))
    if len(bad := np.flatnonzero(np.abs(born - born[first]) > AGE_TOLERANCE)):
        raise where.error(
            f"Column {name!r} must be the age at each entry, and so advance with the years.",
            rows[known[np.column_stack([first[bad], bad])]],
            "Correct the ages, or check that each identifier is one person.",
        )
    births[subjects[known]] = born[first]
    return births


def agreed_rows(name: str, values: Floats, rows: Ints, appearance: Ints, where: RowNames) -> Ints:
    """For each appearance, a row that has its value of a covariate, if any does. `appearance` is sorted."""
    chosen, known = rows[opens_run(appearance)], np.flatnonzero(~np.isnan(values[rows]))
    differs = np.flatnonzero(~opens_run(appearance[known]) & opens_run(values[rows[known]]))
    if len(differs):
        raise where.error(
            f"A subject's entries in one year must agree in column {name!r}.",
            rows[known[np.column_stack([differs - 1, differs])]],
            "Give each subject one value a year, or leave the column out of `covariates`.",
        )
    chosen[appearance[known]] = rows[known]
    return chosen
