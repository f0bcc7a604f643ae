"""A table from a DataFrame or a text file, with its rows numbered as the user sees them."""

import codecs
import csv
import io
import os
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msestimate.errors import DataError, choices, quoted

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]

# Not pandas' list: that holds "None", which is a fair name for a level of care.
_MISSING = ("", ".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null")
_SEPARATORS = ",;\t|"
_GROUPED = r"[-+]?[1-9]\d{0,2}([.,]\d{3})+|[-+]?\d+"


@dataclass(frozen=True)
class Table:
    frame: pd.DataFrame
    row_names: NDArray[Any]  # a file's line numbers, or a DataFrame's index
    notes: tuple[str, ...] = ()
    ambiguous: tuple[str, ...] = ()  # columns whose points may mark thousands

    def check_points(self, names: Collection[object]) -> None:
        """Refuse amounts such as 12.080 in a file that may well be written with decimal commas."""
        if doubted := [name for name in self.ambiguous if name in names]:
            raise DataError(
                f"The points in column {doubted[0]!r} could mark thousands or decimals, since each has three "
                "digits after it. Remove any thousands marks, or read the file with pandas and pass that."
            )

    def column(self, name: object, argument: str) -> pd.Series:
        """The column that the user named in `argument`."""
        if str(name) not in self.frame.columns:
            raise DataError(
                f"The data have no column {str(name)!r} for `{argument}`. {choices(name, self.frame.columns)}"
            )
        return self.frame[str(name)]


def read_table(source: Source, *, as_text: Collection[str] = ()) -> Table:
    """Read a source. Columns in `as_text` are not taken for numbers, so ``007`` stays apart from ``7``."""
    if isinstance(source, pd.DataFrame):
        _check_header([str(name) for name in source.columns])
        names = source.index.to_flat_index().to_numpy() if source.index.is_unique else np.arange(len(source))
        table = Table(source.rename(columns=str).reset_index(drop=True).copy(), names)
    elif isinstance(source, str | os.PathLike):
        table = _read_file(Path(source), as_text)
    else:
        raise DataError(f"Data must be a pandas DataFrame or a CSV file's path, not {type(source).__name__}.")
    if table.frame.empty:
        raise DataError("The data have no rows. Check any filter that made them.")
    return table


def _check_header(names: list[str]) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(f"Each column needs a name of its own, but {quoted(repeated)} repeats. Rename one.")


def _read_file(path: Path, as_text: Collection[str]) -> Table:
    text, notes = _decode(path)
    if text.lstrip()[:14].lower().startswith(("<!doctype html", "<html")):
        raise DataError(f"{path} is a web page, not a table. Download the data again.")
    top = next((line for line in text.splitlines() if line.strip()), "")
    separator = max(_SEPARATORS, key=lambda mark: len(next(csv.reader([top], delimiter=mark), [])))
    lines, records = _split(path, text, separator)
    header = [name.strip() or f"(column {i + 1})" for i, name in enumerate(records[0])]
    _check_header(header)
    cells = pd.DataFrame(records[1:], columns=header, dtype=object).apply(lambda cell: cell.str.strip())
    cells = cells.mask(cells.isin(_MISSING))
    commas = separator != "," and any(_has_decimal_commas(cells[name]) for name in header)
    if commas:
        notes += ("The file's numbers were read with a decimal comma.",)
    typed = {name: cells[name] if name in as_text else _typed(cells[name], commas) for name in header}
    ambiguous = () if separator == "," else _with_doubtful_points(cells)
    return Table(pd.DataFrame(typed), np.array(lines[1:]), notes, ambiguous)


def _decode(path: Path) -> tuple[str, tuple[str, ...]]:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    marked = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    notes: tuple[str, ...] = ()
    try:
        text = raw.decode("utf-16" if marked else "utf-8-sig")
    except UnicodeDecodeError as error:
        if not marked and not raw.decode("utf-8", errors="ignore").isascii() and b"\0" not in raw:
            line = raw.count(b"\n", 0, error.start) + 1
            raise DataError(
                f"Row {line} of {path} is not UTF-8, though other text in the file is. Save it as UTF-8."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        notes = ("The file is not UTF-8, and was read as Windows-1252.",)
    if "\0" in text:
        raise DataError(
            f"{path} is not a CSV file in UTF-8. Save it as one, or read it into a DataFrame and pass that."
        )
    return text, notes


def _split(path: Path, text: str, separator: str) -> tuple[list[int], list[list[str]]]:
    """The records that hold anything, header first, and their line numbers."""
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        found = [(reader.line_num, record) for record in reader if "".join(record).strip()]
    except csv.Error as error:
        raise DataError(
            f"Row {reader.line_num} of {path} is not valid CSV: {error}. Check its quotes."
        ) from None
    if len(found) < 2:
        raise DataError(f"{path} has no rows. It needs a line of column names, then the data.")
    width = len(found[0][1])
    for line, record in found:
        if len(record) != width:
            raise DataError(
                f"Row {line} of {path} has {len(record)} fields, but the first row has {width}. The first "
                "row must name the columns, and every other must have a field for each. Remove titles and "
                "footers."
            )
    return [line for line, _ in found], [record for _, record in found]


def _has_decimal_commas(cells: pd.Series) -> bool:
    """Whether a column holds a number such as ``0,5``, which cannot be thousands."""
    given = cells.dropna().astype(str)
    return bool((given.str.fullmatch(r"[-+]?\d+,\d+") & ~given.str.fullmatch(_GROUPED)).any())


def _with_doubtful_points(cells: pd.DataFrame) -> tuple[str, ...]:
    """The columns with numbers such as ``12.080``, unless one such as ``0.5`` shows what a point means."""
    texts = {name: cells[name].dropna().astype(str) for name in cells.columns}
    pointed = {name: text[text.str.fullmatch(r"[-+]?\d*\.\d+")] for name, text in texts.items()}
    if not all(numbers.str.fullmatch(_GROUPED).all() for numbers in pointed.values()):
        return ()
    return tuple(name for name, numbers in pointed.items() if len(numbers))


def _typed(cells: pd.Series, decimal_comma: bool) -> pd.Series:
    """Numbers or truth values if every cell is one; otherwise the text, for its user to judge."""
    given = cells.dropna().astype(str)
    if len(given) and given.str.lower().isin(["true", "false"]).all():
        return (given.str.lower() == "true").astype(float).reindex(cells.index)
    if decimal_comma:
        if given.str.contains(".", regex=False).any():
            return cells
        given = given.str.replace(",", ".", regex=False)
    try:
        return given.astype(float).reindex(cells.index)
    except ValueError:
        return cells
