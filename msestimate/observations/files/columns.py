"""Converting a column to numbers, times, flags, names or a covariate. Missing values stay missing."""

import datetime
import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import DataError, choices
from msestimate.core.state_names import name_of
from msestimate.observations.files.reading_options import option
from msestimate.observations.files.row_errors import RowNames

DAYS_PER_YEAR = 365.25
_PER_YEAR = {"years": 1.0, "months": 12.0, "days": DAYS_PER_YEAR}
_TRUTH = {"1": 1.0, "true": 1.0, "yes": 1.0, "0": 0.0, "false": 0.0, "no": 0.0}
_LIKE_A_NUMBER = r"[-+−]?[$€£]?[\d.,' \u00a0\u202f]*\d[\d.,]*\s*[%$€£]?"
_LIKE_A_DATE = re.compile(r"(\w+,? )?(\w+[-/., ]+(de )?\w+[-/., ]+(de )?\d|\d\d?[A-Za-z]{3}\d\d)")
MISSING = -1


@dataclass(frozen=True)
class Covariate:
    """Numbers, or positions in `levels` if it has any. Missing values are NaN."""

    values: Floats
    levels: tuple[str, ...] | None = None
    non_numeric: str | None = None  # if these levels look like numbers, the cell that is not one

    def __getitem__(self, rows: Ints) -> "Covariate":
        return Covariate(self.values[rows], self.levels, self.non_numeric)


def as_names(column: pd.Series) -> tuple[Ints, list[str]]:
    """Each cell's position in the sorted list of names, or MISSING."""
    codes, values = pd.factorize(column)
    texts = list(map(str if column.dtype.kind in "iu" else name_of, values.tolist()))
    names = sorted(set(texts) - {""})
    position = {name: i for i, name in enumerate(names)}
    return np.array([*(position.get(name, MISSING) for name in texts), MISSING])[codes], names


def _blank(column: pd.Series) -> Flags:
    return (column.isna() | (column.astype(str).str.strip() == "")).to_numpy()


def says_missing(text: str) -> bool:
    """Whether this stands for no value, in a column that must hold dates."""
    return text.casefold() in ("-", "–", "—", "?", "na", "n/a", "n.a.", "nat", "none", "null", "missing")


def _remedy_for(text: str) -> str:
    """The option that would make sense of a cell among numbers."""
    if re.fullmatch(_LIKE_A_NUMBER, text) and "," in text and "%" not in text:
        return (
            f"For a decimal comma pass {option('decimal', ',')}, and for thousands {option('decimal', '.')}"
        )
    if text and not re.search(r"\d", text):
        return f"If {text!r} means missing, pass {option('missing_values', [text])}"
    return ""


def as_numbers(column: pd.Series, where: RowNames) -> Floats:
    if types.is_datetime64_any_dtype(column) or types.is_timedelta64_dtype(column):
        raise DataError(f"Column {column.name!r} must hold numbers, not dates or durations. Convert it.")
    if types.is_numeric_dtype(column):
        numbers = column.to_numpy(dtype=float, na_value=np.nan)
        bad = np.isinf(numbers)
    else:
        numbers = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
        bad = ~np.isfinite(numbers) & ~_blank(column)
    remedy = "Write plain numbers such as 1234.5, and leave a missing value empty."
    if bad.any():
        offer = _remedy_for(str(column.iloc[bad.argmax()]).strip())
        rule = f"Column {column.name!r} must hold finite numbers."
        where.refuse_values(bad, column.to_numpy(), rule, f"{remedy} {offer}." if offer else remedy)
    return numbers


def per_year(unit: str) -> float:
    if unit not in _PER_YEAR:
        raise DataError(f"{unit!r} is not a `unit`. {choices(unit, _PER_YEAR)}")
    return _PER_YEAR[unit]


def as_years(column: pd.Series, unit: str, where: RowNames) -> tuple[Floats, float, bool]:
    """A column of times, how many of its units make a year, and whether it held dates."""
    stated, day = per_year(unit), pd.Timedelta(days=1)
    if types.is_timedelta64_dtype(column):
        return (column / day).to_numpy(float, na_value=np.nan), DAYS_PER_YEAR, False
    if not holds_dates(column):
        return as_numbers(column, where), stated, False
    column = as_dates(column, where)
    return ((column - column.min()) / day).to_numpy(float, na_value=np.nan), DAYS_PER_YEAR, True


def as_dates(column: pd.Series, where: RowNames) -> pd.Series:
    if not types.is_datetime64_any_dtype(column):
        text, given = column.astype(str).str.strip(), ~_blank(column)
        iso = text.where(given & text.str.match(r"\d{4}-\d\d-\d\d"))
        column = pd.to_datetime(iso, format="ISO8601", errors="coerce", utc=True)
        rule = f"Dates in column {column.name!r} must be valid and written year first, as 2024-01-31."
        remedy = "Rewrite them, or convert the column with pandas.to_datetime and a stated format."
        where.refuse_values(given & column.isna().to_numpy(), text.to_numpy(), rule, remedy)
    if column.dt.tz is not None and (column.dropna() == column.dropna().dt.normalize()).all():
        column = column.dt.tz_localize(None)  # whole days, in spite of daylight saving time
    return column


def holds_dates(column: pd.Series) -> bool:
    if types.is_numeric_dtype(column):
        return False
    given = column.dropna().head(100)
    if types.is_datetime64_any_dtype(column) or any(isinstance(cell, datetime.date) for cell in given):
        return True
    texts = [text for text in map(name_of, given) if text and not says_missing(text)]
    return 2 * sum(bool(_LIKE_A_DATE.match(text)) for text in texts) > len(texts)


def as_indicator(column: pd.Series) -> tuple[Floats, Flags]:
    """1 for true, 0 for false and NaN for any other cell, and whether each cell holds anything."""
    codes, names = as_names(column)
    return np.array([*(_TRUTH.get(name.lower(), np.nan) for name in names), np.nan])[codes], codes != MISSING


def as_flags(column: pd.Series, needed: Flags, where: RowNames) -> Flags:
    """A column of true and false. It may be empty on rows where it is not `needed`."""
    indicator, _ = as_indicator(column)
    rule = f"Column {column.name!r} must say true or false (or 1 or 0) on each row after a subject's first."
    remedy = "Mark the rows whose transition time is known."
    where.refuse_values(needed & np.isnan(indicator), column.to_numpy(), rule, remedy)
    return np.asarray(indicator == 1)


def as_levels(column: pd.Series) -> Covariate:
    """Levels whatever the column holds, in the order of its categories or numbers if it has them."""
    codes, names = as_names(column)
    ordered = names
    if isinstance(column.dtype, pd.CategoricalDtype):
        present = set(names)
        ordered = [name for name in dict.fromkeys(map(name_of, column.cat.categories)) if name in present]
    elif column.dtype.kind in "iuf":
        ordered = sorted(names, key=float)
    positions = np.append(pd.Index(ordered).get_indexer(names), np.nan)
    return Covariate(positions[codes], tuple(ordered))


def as_covariate(column: pd.Series, where: RowNames) -> Covariate:
    """Numbers if the column holds numbers, and levels if it holds text or categories."""
    holds_numbers = types.infer_dtype(column) in {"integer", "floating", "mixed-integer-float", "boolean"}
    if holds_numbers or column.dtype.kind in "iufbmM":
        return Covariate(as_numbers(column, where))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return as_levels(column)
    codes, names = as_names(column)
    hint = None
    if names:
        numeric = pd.Series(names).str.fullmatch(_LIKE_A_NUMBER).to_numpy()
        if numeric[codes[codes != MISSING]].mean() > 0.5:
            odd = pd.to_numeric(pd.Series(names), errors="coerce").isna().to_numpy().argmax()
            hint = f"{where.describe([int(np.argmax(codes == odd))])} has the text {names[odd]!r}"
            hint += f". {offer}" if (offer := _remedy_for(names[odd])) else ""
    return Covariate(np.where(codes == MISSING, np.nan, codes), tuple(names), hint)
