"""Parsing text as numbers and missing values. The decimal mark is inferred from the whole file."""

import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Ints
from msestimate.core.errors import DataError, counted, quoted
from msestimate.core.state_names import key_of, name_of
from msestimate.observations.files.reading_options import Options, option

# Not pandas' list: that holds "None", which is a usual name for a level of care.
MISSING_WORDS = ("NA", "N/A", "n/a", "NaN", "nan", "NULL", "null")
_MISSING = {"", ".", "#N/A", "<NA>", "\\N", "#NULL!", *MISSING_WORDS}
# These are missing only among numbers.
_NO_NUMBER = re.compile(r"(?i)[-–—?:]|--|\.\.\.?|…|n\.?/?a\.?|nan|null|\(null\)|#nv")
_SIGN, _CURRENCY, _SPACER = "[-+−–]?", "[$€£¥₺]", "[ '\u2019\u00a0\u202f\u2009]"
_NOT_DIGITS = re.compile(rf"{_CURRENCY}|{_SPACER}")


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"[0-9]+|[1-9]\d{{0,2}}(?:(?:{thousands}\d{{3}})+|(?:{_SPACER}\d{{3}})+|(?:,\d\d)+,\d{{3}}(?!,))"
    number = rf"(?:(?:{whole})(?:{decimal}\d*)?|{decimal}\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"{_SIGN}(?:{_CURRENCY}\s?)?{number}(?:\s?{_CURRENCY})?")


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_EXPONENT = re.compile(r"\d([.,]\d+)?[eE]\+(\d\d)")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}\.\d{3}")


@dataclass
class TypedColumns:
    frame: pd.DataFrame
    notes: list[str]
    ambiguous: tuple[str, ...]  # columns whose points may mark thousands
    original_text: dict[str, pd.Series]  # columns as written, where typing lost something that may be a name


@dataclass
class _Column:
    """The distinct cells of a column, so that each is parsed once. `codes` has the cell of each row."""

    name: str
    codes: Ints
    written: list[Any]
    values: list[Any]  # None where missing
    texts: list[str] = field(default_factory=list)  # of numbers; empty unless the column is mostly those
    plain: bool = False  # whether Python reads them all as they are
    marks: set[str] = field(default_factory=set)  # the decimal marks without which some number cannot be read

    def by_row(self, values: list[Any]) -> pd.Series:
        found = np.array([np.nan if value is None else value for value in [*values, None]], dtype=object)
        return pd.Series(found[self.codes], dtype=object)


def type_columns(
    cells: pd.DataFrame, as_text: Collection[str], options: Options, separator: str
) -> TypedColumns:
    """Columns in `as_text` are not taken for numbers. A cell that is not text stays what it is."""
    keys = set(map(key_of, as_text))
    usual = _MISSING - set(cells.columns)  # in a matrix, a word that heads a column is a state
    columns = [_column(name, cells[name], usual, options) for name in cells.columns]
    numeric = [
        column for column in columns if key_of(column.name) not in keys and _scan_numbers(column, options)
    ]
    shown = {options.decimal} if options.decimal else _marks_shown(numeric, separator)
    typed, used, ambiguous = {}, {}, []
    for column in numeric:
        used[column.name] = mark = _mark_of(column, shown, options.decimal, separator)
        typed[column.name] = _numbers(column, mark)
        settled = (
            options.decimal or column.marks or shown == {mark} or (separator == "," and "," not in shown)
        )
        if mark == "." and not settled and any(map(_GROUPED.fullmatch, column.texts)):
            ambiguous.append(column.name)
    frame = {
        c.name: typed[c.name] if c.name in typed else _text_column(c, key_of(c.name) in keys) for c in columns
    }
    original_text = {
        c.name: kept for c in columns if (kept := _original_text(c, frame[c.name], options)) is not None
    }
    notes = [*_number_notes(numeric, used, ambiguous), *_missing_notes(columns, typed)]
    return TypedColumns(pd.DataFrame(frame), notes, tuple(ambiguous), original_text)


def _column(name: str, cells: pd.Series, missing: set[Any], options: Options) -> _Column:
    codes, distinct = pd.factorize(cells.to_numpy(dtype=object))
    written = [_unquoted(cell.strip()) if isinstance(cell, str) else cell for cell in distinct.tolist()]
    if options.missing_values is not None:
        missing = {"", *options.missing_values}
        missing |= {float(text) for text in options.missing_values if re.fullmatch(r"-?\d+\.?\d*", text)}
        missing |= {c for c in written if isinstance(c, str) and _is_missing_code(c, missing)}
    return _Column(name, codes, written, [None if cell in missing else cell for cell in written])


def _is_missing_code(text: str, missing: set[Any]) -> bool:
    return bool(re.fullmatch(r"-?\d+[.,]0+", text)) and float(text.replace(",", ".")) in missing


def _unquoted(text: str) -> str:
    """``="007"`` is how a CSV file keeps Excel from dropping zeros."""
    if not text.isascii() and re.fullmatch("[\uff0b-\uff19]+", text):
        return unicodedata.normalize("NFKC", text)  # digits typed at full width
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _scan_numbers(column: _Column, options: Options) -> bool:
    """Whether a column is mostly numbers. If so, find which decimal marks they show."""
    given = [value for value in column.values if value is not None]
    texts = [value for value in given if isinstance(value, str)]
    stored = sum(isinstance(value, int | float) for value in given)
    if len(texts) + stored < len(given):
        return False
    if _are_plain(texts):
        column.texts, column.plain = texts, True
        column.marks = {"."} if any("." in t and not _GROUPED.fullmatch(t) for t in texts) else set()
        return True
    absent = set() if options.missing_values is not None else set(filter(_NO_NUMBER.fullmatch, texts))
    fits = {mark: set(filter(grammar.fullmatch, texts)) for mark, grammar in _GRAMMARS.items()}
    numbers = fits["."] | fits[","]
    if 2 * (len(numbers) + stored) <= len(given) - len(absent):
        return False
    if len(numbers) + len(absent) == len(texts):
        column.values = [None if value in absent else value for value in column.values]
    column.texts = list(numbers)
    column.marks = {mark for mark, fitting in fits.items() if fitting - fits["." if mark == "," else ","]}
    return True


def _are_plain(texts: list[str]) -> bool:
    try:
        numbers = np.array(texts, dtype=object).astype(float)
    except ValueError:
        return False
    return "_" not in "".join(texts) and not np.isnan(numbers).any()


def _marks_shown(columns: list[_Column], separator: str) -> set[str]:
    marks = {mark for column in columns for mark in column.marks}
    if separator == "," and not marks:
        # A comma-separated file seldom has decimal commas, so in a column with 950, 1,234 has thousands.
        mixed = (c.texts for c in columns if not c.plain and any("," in text for text in c.texts))
        if any(re.fullmatch(r"[1-9]\d\d", text) for texts in mixed for text in texts):
            return {"."}
    return marks


def _mark_of(column: _Column, shown: set[str], stated: str | None, separator: str) -> str | None:
    """A column's decimal mark, or None to leave it as text, which is refused if it is used."""
    if stated:
        return stated
    if column.marks:
        listing = separator == "," and column.marks == {","} and "." in shown  # such as the codes "1,2"
        return None if len(column.marks) > 1 or listing else next(iter(column.marks))
    if not any("," in text for text in column.texts):
        return "," if shown == {","} and separator != "," else "."
    return next(iter(shown)) if len(shown) == 1 else None


def _numbers(column: _Column, mark: str | None) -> pd.Series:
    """Numbers if every cell is one. Otherwise text, in which only the faulty cells are not plain numbers."""
    values = column.values
    if mark and not (column.plain and mark == "."):
        values = [_plain(value, mark) if isinstance(value, str) else value for value in values]
    texts = [value for value in values if isinstance(value, str)]
    if mark == "," and (odd := [t for t in column.texts if not _GRAMMARS[","].fullmatch(t) and "." in t]):
        values = [
            f"{value} (with a point)" if value in odd else new
            for value, new in zip(column.values, values, strict=True)
        ]
    elif _are_plain(texts):
        return pd.Series(np.array([*values, None], dtype=object).astype(float)[column.codes])
    return column.by_row(values)


def _plain(text: str, mark: str) -> str:
    if not _GRAMMARS[mark].fullmatch(text):
        return text
    digits = _NOT_DIGITS.sub("", text).replace("," if mark == "." else ".", "")
    return digits.replace(",", ".").replace("−", "-").replace("–", "-")


def _text_column(column: _Column, as_text: bool) -> pd.Series:
    given = [value for value in column.values if value is not None]
    if not as_text and given and all(str(value).lower() in ("true", "false") for value in given):
        truths = [None if value is None else str(value).lower() == "true" for value in column.values]
        return column.by_row(truths).astype(float)
    if as_text and any(_EXPONENT.fullmatch(str(value)) for value in given):
        return column.by_row([_in_full(value, column.name) for value in column.values])
    if as_text and given and all(re.fullmatch(r"-?\d+(,00?)?", str(value)) for value in given):
        return column.by_row([v.split(",")[0] if isinstance(v, str) else v for v in column.values])
    return column.by_row(column.values)


def _in_full(code: Any, name: str) -> Any:
    """R writes the code 100000 as 1e+05, and loses nothing. Excel writes long ones so, and rounds them."""
    if not isinstance(code, str) or not (found := _EXPONENT.fullmatch(code)):
        return code
    if found[1] and int(found[2]) > 10:
        raise DataError(
            f"Column {name!r} has codes such as {code!r}, which a spreadsheet has rounded, so that different "
            "ones may now be equal. Export them again, formatted as text."
        )
    return name_of(f"{float(code.replace(',', '.')):f}")


def _original_text(column: _Column, typed: pd.Series, options: Options) -> pd.Series | None:
    """A column's own text, if it has a word such as NA, or codes such as 007 and 7 that are one number."""
    if typed.dtype.kind == "f":
        digits = {text for text in column.texts if text.isdecimal()}
        return column.by_row(column.values) if len(set(map(float, digits))) < len(digits) else None
    if options.missing_values is not None or not any(cell in MISSING_WORDS for cell in column.written):
        return None
    pairs = zip(column.written, column.values, strict=True)
    return column.by_row([cell if cell in MISSING_WORDS else value for cell, value in pairs])


def _number_notes(columns: list[_Column], used: dict[str, str | None], ambiguous: list[str]) -> list[str]:
    def having(mark: str, pattern: str) -> list[str]:
        own = (c for c in columns if used[c.name] == mark and not (c.plain and mark == "."))
        return [column.name for column in own if re.search(pattern, "\n".join(column.texts))]

    notes = ["The file's numbers were read with a decimal comma."] * bool(having(",", ","))
    if grouped := having(".", rf"\d(,|{_SPACER})\d") + having(",", rf"\d(\.|{_SPACER})\d"):
        notes.append(f"Read thousands separators in {quoted(grouped)}.")
    if priced := having(".", _CURRENCY) + having(",", _CURRENCY):
        notes.append(f"Ignored currency signs in {quoted(priced)}.")
    if ambiguous:
        notes.append(
            f"The points in {quoted(ambiguous)} were read as decimal. If they mark thousands, pass "
            f"{option('decimal', ',')}."
        )
    return notes


def _missing_notes(columns: list[_Column], numeric: Collection[str]) -> list[str]:
    notes = []
    for column in columns:
        pairs = enumerate(zip(column.written, column.values, strict=True))
        if marked := [i for i, (cell, value) in pairs if value is None and cell != ""]:
            n, words = (
                int(np.isin(column.codes, marked).sum()),
                dict.fromkeys(column.written[i] for i in marked),
            )
            note = f"Read {quoted(words)} as missing in {counted(n, 'row')} of column {column.name!r}."
            named = column.name not in numeric and any(word in MISSING_WORDS for word in words)
            notes.append(note + f" If it is a name, pass {option('missing_values', [])}." * named)
    return notes
