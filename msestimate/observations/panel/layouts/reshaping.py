"""What the layouts share: reading several columns of times, and reshaping to a row for each time."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import DataError, counted
from msestimate.observations.files import columns
from msestimate.observations.files.columns import DAYS_PER_YEAR, MISSING
from msestimate.observations.files.dates import as_times, with_dates
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Table

SUBJECT, TIME, STATE, EXACT = "(subject)", "(time)", "(state)", "(exact)"


@dataclass(frozen=True)
class LongTable:
    """A table with a row for each subject and time, which `Panel` can read."""

    table: Table
    arguments: dict[str, Any]  # of `Panel`


class SourceTable:
    """A table whose times lie in several columns, which must all hold dates or all hold numbers."""

    def __init__(
        self, table: Table, subject: str | None, times: Sequence[object], unit: str, birth: str | None
    ) -> None:
        """Without a `subject`, or a column of that name, each row is a subject."""
        if subject is None and table.find("subject") is None:
            table, subject = table.with_columns({SUBJECT: np.arange(len(table.frame))}), SUBJECT
        self.subject = str(table.column(subject or "subject", "subject").name)
        self.subjects, names = columns.as_names(table.frame[self.subject])
        self.where = (
            table.rows if subject == SUBJECT else RowNames.of_subjects(table.row_names, self.subjects, names)
        )
        found = [name for given in (*times, birth) if isinstance(given, str) and (name := table.find(given))]
        self.table = with_dates(table, found, self.where, unit=unit, birth=birth and table.find(birth))
        self.table.check_points(found if unit == "days" else ())
        self._unit, self._kinds = unit, dict[bool, str]()

    def __len__(self) -> int:
        return len(self.subjects)

    @property
    def dated(self) -> bool:
        return True in self._kinds

    @property
    def per_year(self) -> float:
        return DAYS_PER_YEAR if self.dated else columns.per_year(self._unit)

    def times(self, given: object, argument: str) -> Floats:
        """By row, a column of times, or one number or ISO date for all. Dates become days since 1970."""
        if given is None:
            return np.full(len(self), np.nan)
        is_date = (
            isinstance(given, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", given) and not self.table.find(given)
        )
        if is_date or isinstance(given, datetime.date):
            column = columns.as_dates(pd.Series([str(given)] * len(self), name=argument), self.where)
        elif isinstance(given, Real) and not isinstance(given, bool):
            column = pd.Series(np.full(len(self), float(given)), name=argument)
        else:
            column = self.table.column(given, argument)
        values, dated = as_times(column, self._unit, self.where)
        if np.isnan(values).all():
            return values
        self._kinds.setdefault(dated, str(column.name))
        if len(self._kinds) > 1:
            raise DataError(
                f"{self._kinds[True]!r} holds dates, but {self._kinds[False]!r} holds numbers. Give every "
                "time in one way."
            )
        return values

    def flags(self, name: str, argument: str) -> Flags:
        column = self.table.column(name, argument)
        indicator, _ = columns.as_indicator(column)
        rule = f"Column {column.name!r} is `{argument}`, so it must say true or false (or 1 or 0)."
        self.where.refuse_values(np.isnan(indicator), column.to_numpy(), rule, "Correct these rows.")
        return np.asarray(indicator == 1)

    def refuse(self, bad: Flags, rule: str, remedy: str) -> None:
        if bad.any():
            raise self.where.error(rule, np.flatnonzero(bad), remedy)

    def refuse_repeated_subjects(self) -> None:
        repeated = pd.Series(self.subjects).duplicated().to_numpy() & (self.subjects != MISSING)
        remedy = "Keep one row of each. For a row for each visit, use Panel itself."
        self.refuse(repeated, "Each subject may have only one row, but these repeat one.", remedy)

    def complete_rows(self, lacking: Flags, what: str, missing: str) -> Flags:
        """The rows to keep, given those that lack something."""
        if missing != "drop" or lacking.all():
            self.refuse(lacking, f"Every row needs {what}.", "Fill them in, or pass missing='drop'.")
        self.note(lacking, f"Dropped {{}} without {what}.")
        return ~lacking

    def note(self, cases: Flags, wording: str, noun: str = "row") -> None:
        if cases.any():
            self.table = self.table.with_notes(wording.format(counted(int(cases.sum()), noun)))

    def to_long(self, rows: Ints, times: Floats, own: Mapping[str, Any], **arguments: Any) -> LongTable:
        """The panel whose rows come from `rows` of this table, with the `own` columns added."""
        clock = pd.Series(times)
        if self.dated:
            clock = pd.Series(np.round(times * 86_400e3).astype("datetime64[ms]"))
        table = self.table.take(rows).with_columns({TIME: clock, **own})
        table = replace(table, options=replace(table.options, dates=None))
        return LongTable(table, {"subject": self.subject, "time": TIME, "state": STATE, **arguments})
