"""Parsing dates in any usual form. The order of day and month is inferred from all the columns together."""

import datetime
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, quoted
from msestimate.core.state_names import name_of
from msestimate.observations.files import columns
from msestimate.observations.files.reading_options import option
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Table

_ORDERS = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}  # year, month, day
_MONTHS = (  # in English, German, French, Spanish, Portuguese, Italian, Dutch and Turkish
    "january januar jänner janvier enero janeiro gennaio januari ocak",
    "february februar février febrero fevereiro febbraio februari şubat",
    "march märz mrz mars marzo março maart mrt mart",
    "april avril abril aprile nisan",
    "may mai mayo maio maggio mei mayıs",  # noqa: RUF001
    "june juni juin junio junho giugno haziran",
    "july juli juillet julio julho luglio temmuz",
    "august août agosto augustus ağustos",
    "september septembre septiembre setembro settembre eylül",
    "october oktober octobre octubre outubro ottobre ekim",
    "november novembre noviembre novembro kasım",  # noqa: RUF001
    "december dezember décembre diciembre dezembro dicembre aralık",  # noqa: RUF001
)
_WEEKDAY = re.compile(r"^(mon|tues?|wed(nes)?|thu(rs?)?|fri|sat(ur)?|sun)(day)?\.?,? +")
_TIME_OF_DAY = re.compile(r"(?:,? +|t|:)(\d\d?):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?$")
_FIELD = r"(\d{1,4}|[^\W\d_]{3,10})(?:st|nd|rd|th)?"
_BETWEEN = r"(?: de |[-/., ]{1,3}|(?<=\d)(?=[^\W\d])|(?<=[^\W\d])(?=\d))"
_DATE = re.compile(rf"{_FIELD}{_BETWEEN}{_FIELD}{_BETWEEN}{_FIELD}\.?")
_ISO = r"\d{4}-\d\d-\d\d"
_EXCEL_DAYS = (10_000, 80_000)  # 1927 to 2119: as years, such numbers are absurd
_EARLIEST = 1950
_LONGEST = 70  # years between two-digit years, beyond which their century is ambiguous


@dataclass(frozen=True)
class _DateFields:
    """A date as it is written: three fields and a time of day."""

    fields: tuple[str, ...]
    seconds: float

    def read(self, order: str, earliest: int) -> datetime.datetime | None:
        """The date in this order, unless its own form fixes another."""
        if len(self.fields[0]) == 4 and self.fields[0].isdecimal():
            order = "year-first"
        elif not self.fields[0].isdecimal():
            order = "month-first"
        elif not self.fields[1].isdecimal() and (order == "month-first" or len(self.fields[2]) == 4):
            order = "day-first"
        year, month, day = (self.fields[i] for i in _ORDERS[order])
        try:
            full = int(year) if len(year) == 4 else earliest + (int(year) - earliest) % 100
            date = datetime.datetime(full, int(month) if month.isdecimal() else _month(month), int(day))
        except ValueError:
            return None
        valid = len(year) in (2, 4) and len(day) <= 2 and full < 9999
        return date + datetime.timedelta(seconds=self.seconds) if valid else None

    @property
    def short_year(self) -> bool:
        return not any(len(text) == 4 and text.isdecimal() for text in self.fields)


def _month(word: str) -> int:
    """The month whose name starts so, or 0."""
    found = [n + 1 for n, names in enumerate(_MONTHS) if any(name.startswith(word) for name in names.split())]
    return found[0] if len(found) == 1 else 0


def _split_date(text: str) -> _DateFields | None:
    text, seconds = _WEEKDAY.sub("", " ".join(text.lower().split())), 0.0
    if time := _TIME_OF_DAY.search(text):
        hour, minute = int(time[1]), int(time[2])
        if hour > (12 if time[4] else 24) or minute > 59:
            return None
        hour = hour % 12 + 12 * (time[4] == "pm") if time[4] else hour
        text, seconds = text[: time.start()], 3600 * hour + 60 * minute + float(time[3] or 0)
    found = re.fullmatch(r"([12]\d{3})(\d\d)(\d\d)", text) or _DATE.fullmatch(text)
    return _DateFields(found.groups(), seconds) if found else None


def with_dates(
    table: Table, names: Sequence[str], where: RowNames, *, unit: str = "years", birth: str | None = None
) -> Table:
    """The table with those of these columns that hold dates as dates, and notes on how they were read."""
    texts, read = {}, {}
    for name in dict.fromkeys(names):
        column = table.frame[name]
        if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
            continue
        if columns.holds_dates(column) or _is_compact(column):
            texts[name] = column
        elif table.options.dates == "excel":
            read[name] = _from_excel(column, where)
        elif unit == "years":
            _refuse_day_numbers(column)
    notes = [f"Read {quoted(read)} as Excel's day numbers."] * bool(read)
    if texts:
        parsed, date_notes = _from_texts(texts, table, where, birth)
        read, notes = read | parsed, notes + date_notes
    return table.with_columns(read).with_notes(*notes) if read else table


def _numbers(column: pd.Series) -> Floats:
    numeric = column if column.dtype.kind in "iuf" else pd.to_numeric(column, errors="coerce")
    numbers = numeric.to_numpy(float, na_value=np.nan)
    return np.asarray(numbers[~np.isnan(numbers)])


def _is_compact(column: pd.Series) -> bool:
    """Whether a column holds numbers such as 20240131."""
    numbers = _numbers(column)
    return bool(len(numbers) and numbers.min() > 18000100 and numbers.max() < 22001232)


def _refuse_day_numbers(column: pd.Series) -> None:
    numbers = _numbers(column)
    if len(numbers) and numbers.min() > _EXCEL_DAYS[0] and numbers.max() < _EXCEL_DAYS[1]:
        raise DataError(
            f"Column {column.name!r} runs from {numbers.min():g} to {numbers.max():g}, which is not years. "
            f"If these are Excel's dates, pass {option('dates', 'excel')}. For days, pass unit='days'."
        )


def _from_excel(column: pd.Series, where: RowNames) -> pd.Series:
    days = columns.as_numbers(column, where)
    rule = f"Column {column.name!r} must hold Excel's day numbers, such as 45322."
    where.refuse_values((days < 1) | (days > 100_000), days, rule, "Correct them, or leave 'dates' out.")
    # Excel counts a 29 February 1900 that did not exist.
    return pd.Series(pd.Timestamp("1899-12-30") + pd.to_timedelta(days + (days < 60), unit="D").round("s"))


def _from_texts(
    given: dict[str, pd.Series], table: Table, where: RowNames, birth: str | None
) -> tuple[dict[str, pd.Series], list[str]]:
    cells = {name: _DateColumn(column) for name, column in given.items()}
    written = {text: _split_date(text) for own in cells.values() for text in own.others}
    earliest = table.options.earliest_year or _EARLIEST
    by_order = {
        order: {text: form.read(order, earliest) if form else None for text, form in written.items()}
        for order in _ORDERS
    }
    stated = table.options.dates if table.options.dates in _ORDERS else None
    order = stated or _infer_order(by_order, cells, where)
    dates = {name: own.dates(by_order[order], where) for name, own in cells.items()}
    found = by_order[order]
    distinctive = (text for text, date in found.items() if date and date.day != date.month)
    example = next(distinctive, next(iter(found), None))
    not_iso = [name for name in cells if cells[name].others]
    notes = (
        [f"Read the dates in {quoted(not_iso)} so that {example!r} is {found[example]:%Y-%m-%d}."]
        if example
        else []
    )
    short = {text for text, form in written.items() if form and form.short_year}
    if short and table.options.earliest_year is None:
        years = [date.year for text, date in by_order[order].items() if date and text in short]
        if max(years) - min(years) > _LONGEST or (birth in cells and short & set(cells[birth].others)):
            raise DataError(
                f"Dates such as {min(short)!r} do not say their century. Give the earliest year they can "
                f"mean, as in {option('earliest_year', 1925)}, or write the years in full."
            )
        notes.append(
            f"Years of two digits were read as {min(years)} to {max(years)}. For another century, pass "
            f"{option('earliest_year', 1900)}."
        )
    return dates, notes


class _DateColumn:
    """The distinct cells of a column of dates. pandas reads those in ISO form."""

    def __init__(self, column: pd.Series) -> None:
        self.name, (self.codes, distinct) = str(column.name), pd.factorize(column)
        cells = distinct.tolist()
        self.texts = pd.Series([name_of(cell) for cell in cells], dtype=object)
        iso = self.texts.where(self.texts.str.match(_ISO).astype(bool))
        self.iso = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True).dt.tz_localize(None)
        self.others = [
            text for text in self.texts[self.iso.isna()] if text and not columns.says_missing(text)
        ]
        self._stored = [cell for cell in cells if isinstance(cell, datetime.date)]

    def row_of(self, text: str) -> int:
        return int(np.argmax(np.isin(self.codes, np.flatnonzero(self.texts == text))))

    def dates(self, reading: dict[str, datetime.datetime | None], where: RowNames) -> pd.Series:
        texts = np.append(self.texts.to_numpy(), "")[self.codes]
        where.refuse_values(
            pd.Series(texts).isin([text for text in self.others if reading[text] is None]).to_numpy(),
            texts,
            f"Dates in column {self.name!r} must be valid, with a day, a month and a year in one order.",
            "Correct them, or write them year first, as 2024-01-31.",
        )
        self._refuse_half_converted(reading)
        own = [reading.get(text) for text in self.texts]
        dates = np.array([*own, None], dtype="datetime64[us]")
        dates[:-1] = np.where(self.iso.isna(), dates[:-1], self.iso.to_numpy("datetime64[us]"))
        return pd.Series(dates[self.codes])

    def _refuse_half_converted(self, reading: dict[str, datetime.datetime | None]) -> None:
        """Excel converts the dates that fit its own order, swapping day and month, and leaves the others."""
        left = [reading[text] for text in self.others if not re.search(r"^\d{4}|[^\W\d]{3}", text)]
        swappable = self._stored and all(date.day <= 12 for date in self._stored)
        if swappable and left and all(date and date.day > 12 for date in left):
            raise DataError(
                f"In column {self.name!r}, days above 12 are text and the others are dates, so a spreadsheet "
                "has probably swapped their day and month. Use the file from before it was opened there."
            )


def _infer_order(
    by_order: dict[str, dict[str, datetime.datetime | None]], cells: dict[str, _DateColumn], where: RowNames
) -> str:
    """The one order that fits every date. If none does, the one that fits most, to point at the rest."""

    def place(text: str) -> str:
        own = next(own for own in cells.values() if text in own.others)
        return f"{text!r} ({where.describe([own.row_of(text)])}, column {own.name!r})"

    valid = {order: {text for text, date in found.items() if date} for order, found in by_order.items()}
    best = max(("day-first", "month-first"), key=lambda order: len(valid[order]))
    orders = ["day-first", "month-first"]
    if not _rules_out_year_first(by_order["year-first"], by_order[best]):
        orders.append("year-first")
        best = max(orders, key=lambda order: len(valid[order]))
    for other in orders[:2]:
        if clash := valid[other] - valid[best]:
            raise DataError(
                f"The dates mix two orders: {place(min(valid[best] - valid[other]))} is {best}, but "
                f"{place(min(clash))} is {other}. Write them all one way."
            )
    fitting = [order for order in orders if valid[order] == valid[best]]
    for other in fitting[1:]:
        for text, date in by_order[fitting[0]].items():
            if date != by_order[other][text]:
                raise DataError(
                    f"Every date can be read {fitting[0]} or {other}: {place(text)} is {date:%d %B %Y} or "
                    f"{by_order[other][text]:%d %B %Y}. Pass {option('dates', fitting[0])} or "
                    f"{option('dates', other)}."
                )
    return fitting[0]


def _rules_out_year_first(year_first: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    """Nearly any 31/01/24 could be year first. Rule that out if days taken for years would span decades."""
    differing = [text for text in other if other[text] != year_first[text]]
    if all(re.search(r"[^\W\d]{3}", text) for text in differing):
        return True  # nobody writes 24-Jan-31
    one, two = ([found[text] for text in differing if found[text]] for found in (year_first, other))
    if not one or 2 * len(two) <= len(differing):
        return False
    wide, narrow = ((max(dates) - min(dates)).days for dates in (one, two))
    return bool(wide > max(3653, 2 * narrow) and narrow > 366)


def as_times(column: pd.Series, unit: str, where: RowNames) -> tuple[Floats, bool]:
    """Days since 1970 or plain numbers, after `with_dates`, and whether the column held dates."""
    if not types.is_datetime64_any_dtype(column):
        values, per_year, _ = columns.as_years(column, unit, where)
        stated = columns.per_year(unit)
        return (values if per_year == stated else values * stated / per_year), False
    dates = columns.as_dates(column, where)
    dates = dates if dates.dt.tz is None else dates.dt.tz_convert(None)
    return ((dates.dt.as_unit("us") - np.datetime64(0, "us")) / pd.Timedelta(days=1)).to_numpy(float), True
