"""Tables with a row for each cell of sex, age and duration, and the schedules that they hold."""

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.values_by_age_and_duration import Schedule, ValueRange, by_age, by_sex
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import quoted
from msestimate.observations.files.columns import as_names, as_numbers
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Source, read_table

_LONGEST = 10_000  # steps since entry


class Cells:
    """A table whose columns `sex`, `age` and `duration` may each be absent, or blank to mean all."""

    def __init__(self, source: Source, argument: str) -> None:
        self._table, self.argument = read_table(source, as_text=("from", "to", "state", "sex")), argument
        self.where = RowNames(self._table.row_names, np.full(len(self._table.frame), None))
        self.rows = np.arange(len(self._table.frame))
        self.columns = [name.strip().lower() for name in self._table.frame.columns]
        self.sex = self.names("sex", optional=True)
        self.age = self.numbers("age", ValueRange("An age"), optional=True)
        self.duration = self.numbers("duration", ValueRange("A duration", 1, _LONGEST), optional=True)
        text = "A duration is a whole number of steps, 1 for the first step in a state."
        self.where.refuse_values(self.duration % 1 > 0, self.duration, text, "Number the steps 1, 2, 3.")

    def has(self, *names: str) -> bool:
        return all(self._table.find(name) is not None for name in names)

    def names(self, column: str, *, optional: bool = False) -> Floats:
        """Text by row, empty where it is blank."""
        if optional and not self.has(column):
            return np.full(len(self.rows), "", dtype=object)
        codes, names = as_names(self._table.column(column, self.argument))
        found = np.array([*names, ""], dtype=object)[codes]
        if not optional:
            self.where.refuse_values(found == "", found, f"Column {column!r} cannot be blank.", "Fill it in.")
        return found

    def numbers(self, column: str, allowed: ValueRange, *, optional: bool = False) -> Floats:
        """Numbers by row, NaN where they are blank."""
        if optional and not self.has(column):
            return np.full(len(self.rows), np.nan)
        values = as_numbers(self._table.column(column, self.argument), self.where)
        bad = ~allowed.allows(values) & ~(optional & np.isnan(values))
        text = f"{allowed.name} must be {allowed.range}, in column {column!r} of `{self.argument}`."
        self.where.refuse_values(bad, values, text, allowed.remedy or "Correct those rows.")
        return values

    def schedule(self, values: Floats, allowed: ValueRange, rows: Ints | None = None) -> Schedule:
        """From values by row and column. A row holds from its age and duration until the next."""
        rows = self.rows if rows is None else rows
        sexes = self.sex[rows]
        if not self.is_given(sexes != "", rows, "sex"):
            return self._by_age(values, allowed, rows)
        return by_sex(
            {sex: self._by_age(values, allowed, rows[sexes == sex]) for sex in pd.unique(sexes)}, allowed.name
        )

    def _by_age(self, values: Floats, allowed: ValueRange, rows: Ints) -> Schedule:
        ages = self.age[rows]
        if not self.is_given(~np.isnan(ages), rows, "age"):
            return self._by_duration(values, allowed, rows)
        return by_age(
            {age: self._by_duration(values, allowed, rows[ages == age]) for age in set(ages)}, allowed.name
        )

    def _by_duration(self, values: Floats, allowed: ValueRange, rows: Ints) -> Schedule:
        self.is_given(~np.isnan(self.duration[rows]), rows, "duration")
        rows = rows[np.argsort(self.duration[rows], kind="stable")]
        durations = np.nan_to_num(self.duration[rows], nan=1.0)
        repeats = np.flatnonzero(np.diff(durations) == 0)
        if len(repeats):
            raise self.where.error(
                f"{allowed.name} is given twice for the same sex, age and duration.",
                np.column_stack([rows[repeats], rows[repeats + 1]]),
                "Keep one row for each cell, and name the columns 'sex', 'age' and 'duration'. The table has "
                f"{quoted(self.columns)}.",
            )
        if durations[0] != 1:
            text = f"{allowed.name} must be given from duration 1, the first step in a state."
            raise self.where.error(text, rows[:1], "Add a row for duration 1.")
        held = np.searchsorted(durations, np.arange(durations[-1]) + 1, side="right") - 1
        return Schedule.fixed(values[rows[held]])

    def is_given(self, given: Flags, rows: Ints, column: str) -> bool:
        if given.any() and not given.all():
            text = (
                f"Column {column!r} of `{self.argument}` is blank in some rows of a figure, but not in all."
            )
            raise self.where.error(text, rows[~given], "Fill it in.")
        return bool(given.any())
