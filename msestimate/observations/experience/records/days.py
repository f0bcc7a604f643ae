"""Dates as whole days, and the calendar by which ages and policy years are counted."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, counted
from msestimate.core.state_names import name_of
from msestimate.markov.counting_processes.lexis_cells import Calendar
from msestimate.observations.files import columns
from msestimate.observations.files.coded_table import Coded, CodedTable
from msestimate.observations.files.dates import with_dates
from msestimate.observations.files.reading_options import option
from msestimate.observations.files.row_errors import RowNames

FIRST_YEAR, _LAST_YEAR = 1800, 2400
NO_DATE = 2**30  # later than any day, as the end of something that has not ended is
_DAY_ZERO = np.datetime64(f"{FIRST_YEAR}-01-01")
_FAR = np.datetime64("2099-12-31")  # from which a date stands for none
# What systems write for no date: the year 9999 or the like in any order, Excel's last day, and zeros.
_PLACEHOLDER = re.compile(
    r"(?<!\d)([2-9]999|[3-9]\d{3}|000[01]|1753)(?!\d)|^[2-9]999\d{4}$|^2958465$|^[0/.: -]+$"
)
_ZONE = re.compile(r"(?<=:\d\d)(\.\d+)? ?(Z|UTC|[-+]\d\d(:?\d\d)?)$")
_FRACTION = re.compile(r"(?<=:\d\d)\.\d+$")


@cache
def calendar() -> Calendar:
    months = np.arange(f"{FIRST_YEAR}-01", f"{_LAST_YEAR}-02", dtype="datetime64[M]")
    first_days = (months.astype("datetime64[D]") - _DAY_ZERO).astype(np.int64)
    return Calendar(np.repeat(np.arange(len(months) - 1, dtype=np.int32), np.diff(first_days)), first_days)


def months_later(days: Any, months: Any) -> Ints:
    """The same day of a later month, or that month's last day if it is shorter."""
    month_of, first_days = calendar()
    month = month_of[days]
    same = first_days[month + months] + days - first_days[month]
    return np.asarray(np.minimum(same, first_days[month + months + 1] - 1))


def years_between(zeros: Any, days: Any) -> Floats:
    """Twelfths of the calendar months from one day to another, so a whole number on each anniversary."""
    months = calendar().month_of[days] - calendar().month_of[zeros]
    months = months - (months_later(zeros, months) > days)
    last, following = months_later(zeros, months), months_later(zeros, months + 1)
    return np.asarray((months + (days - last) / (following - last)) / 12)


def year_of(day: int) -> float:
    """The calendar year as a day begins."""
    return FIRST_YEAR + float(years_between(0, day))


def date_of(day: int) -> datetime.date:
    return datetime.date(FIRST_YEAR, 1, 1) + datetime.timedelta(days=int(day))


def day_of(given: object, argument: str) -> int:
    """A date that was given as an argument."""
    is_iso = isinstance(given, str) and re.fullmatch(r"\d{4}-\d\d-\d\d", given.strip())
    if is_iso or isinstance(given, datetime.date | np.datetime64):
        try:
            date = np.datetime64(pd.Timestamp(given).date())  # type: ignore[arg-type]
            if _DAY_ZERO < date < _FAR:
                return int((date - _DAY_ZERO).astype(int))
        except (TypeError, ValueError):
            pass
    raise DataError(f"`{argument}` must be a date such as '2024-12-31', before 2099, not {given!r}.")


def read_days(table: CodedTable, names: Sequence[str], birth: str | None = None) -> dict[str, Ints]:
    """By column, each row's day or NO_DATE. The columns together settle the order of day and month."""
    coded = {name: table.column(name) for name in names}
    ends = np.cumsum([len(column.values) for column in coded.values()])
    places = {
        name: np.arange(end - len(coded[name].values), end) for name, end in zip(coded, ends, strict=True)
    }
    # Each column's distinct values get rows of their own, so that an error can name the first row of each.
    cells = {
        name: _without_placeholders(column, table).set_axis(places[name]).reindex(range(ends[-1]))
        for name, column in coded.items()
    }
    where = RowNames.without_subjects(np.concatenate([column.where.rows for column in coded.values()]))
    stacked = replace(table.header, frame=pd.DataFrame(cells), row_names=where.rows, notes=())
    filled = [name for name in coded if cells[name].notna().any()]
    dated = with_dates(stacked, filled, where, unit="days", birth=birth)
    table.notes += dated.notes
    days = {
        name: column.by_row(_as_days(dated.frame[name].iloc[places[name]], column.where), NO_DATE)
        for name, column in coded.items()
    }
    table.release(names)
    return days


def _without_placeholders(column: Coded, table: CodedTable) -> pd.Series:
    """The values of a column, with none for those that stand for no date, and with no time zone."""
    values = column.values
    if isinstance(values.dtype, pd.ArrowDtype | pd.CategoricalDtype):
        values = values.astype(object)
    if types.is_datetime64_any_dtype(values):
        return values.dt.tz_localize(None)
    texts = [_FRACTION.sub("", _ZONE.sub("", name_of(value))) for value in values.astype(object).fillna("")]
    marked = np.array([bool(_PLACEHOLDER.search(text)) for text in texts], dtype=bool)
    if types.is_numeric_dtype(values):
        marked &= np.array([not 2000 < float(text or 0) < 2958465 for text in texts], dtype=bool)
    if marked.any():
        rows = counted(int(column.by_row(marked, False).sum()), "row")
        table.notes.append(f"Read {texts[marked.argmax()]!r} as no date in {rows} of column {values.name!r}.")
    absent = marked | np.array([not text or columns.says_missing(text) for text in texts], dtype=bool)
    if types.is_numeric_dtype(values):
        return values.mask(absent)
    # A date that a workbook stored stays one, since mixing it with text may show that Excel misread it.
    local = [
        value if isinstance(value, datetime.date) and not getattr(value, "tzinfo", None) else text
        for value, text in zip(values, texts, strict=True)
    ]
    return pd.Series(local, dtype=object, name=values.name).mask(absent)


def _as_days(dates: pd.Series, where: RowNames) -> Ints:
    if not types.is_datetime64_any_dtype(dates):
        rule = f"Column {dates.name!r} must hold dates."
        remedy = f"Write them as 2024-01-31. For Excel's day numbers, pass {option('dates', 'excel')}."
        where.refuse_values(dates.notna().to_numpy(), dates.to_numpy(), rule, remedy)
        return np.full(len(dates), NO_DATE, dtype=np.int32)
    days = dates.to_numpy().astype("datetime64[D]")
    known = (days > _DAY_ZERO) & (days < _FAR)
    return np.where(known, (days - _DAY_ZERO).astype(np.int64), NO_DATE).astype(np.int32)
