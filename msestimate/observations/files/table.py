"""The one reader behind every kind of data: from a file or a DataFrame to a `Table`.

A file is unpacked, and its content decides its format. A binary format gives typed columns at once. A text
file or a spreadsheet gives rows of cells, which the modules of `parsing` turn into typed columns.
"""

import os
import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from msestimate.core.arrays import Flags, Ints
from msestimate.core.errors import DataError, choices, quoted
from msestimate.core.state_names import key_of, namesakes
from msestimate.observations.files.formats import binary_formats, delimited_text, soa_tables
from msestimate.observations.files.formats.archives import unpack
from msestimate.observations.files.formats.library_errors import FrameAndNotes
from msestimate.observations.files.formats.spreadsheets import sheet_rows
from msestimate.observations.files.parsing import text_encoding
from msestimate.observations.files.parsing.headers_and_footnotes import Row, check_header, find_table
from msestimate.observations.files.parsing.numbers_and_missing import MISSING_WORDS, type_columns
from msestimate.observations.files.parsing.total_rows import total_row
from msestimate.observations.files.reading_options import Options, Reading, option, options_of
from msestimate.observations.files.row_errors import RowNames

Source: TypeAlias = pd.DataFrame | str | os.PathLike[str]  # or a table of Polars or Arrow

_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NOT_TABLES = (
    (
        r"<!doctype html|<(html|head|body|script|meta|table)\b",
        "a web page, not a table",
        "Sign in if the site asks for it, and download the data again, or save the table as CSV.",
    ),
    (r"<\?xml|<\w+[\s>][^\n]*</", "XML, but not an XTbML table", "Save it as CSV or Excel."),
    (r'[\[{]\s*[\[{"]', "JSON", "Read it with pandas.read_json, and pass the DataFrame."),
    (r"version https://git-lfs", "a Git LFS pointer, not the data", "Run git lfs pull."),
)


@dataclass(frozen=True)
class Table:
    """Typed columns, with the rows numbered as the user sees them and notes on how they were read."""

    frame: pd.DataFrame
    row_names: NDArray[Any]  # a file's line numbers, or a DataFrame's index
    notes: tuple[str, ...] = ()
    ambiguous: tuple[str, ...] = ()  # columns whose points may mark thousands
    original_text: Mapping[str, pd.Series] = field(default_factory=dict)  # if NA or 007 may be a name
    options: Options = field(default_factory=Options)
    title: str = ""  # the lines above the header

    @property
    def rows(self) -> RowNames:
        """For errors in a table that has no subjects."""
        return RowNames.without_subjects(self.row_names)

    def find(self, name: object) -> str | None:
        """The column of this name, or else the only one that differs from it just in case and spaces."""
        if str(name) in self.frame.columns:
            return str(name)
        found = namesakes(name, self.frame.columns)
        return found[0] if len(found) == 1 else None

    def column(self, name: object, argument: str) -> pd.Series:
        """The column that the user named in `argument`."""
        if (found := self.find(name)) is None:
            raise DataError(
                f"The data have no column {str(name)!r} for `{argument}`. {self.suggest_column(name)}"
            )
        return self.frame[found]

    def variable(self, name: str, clocks: Iterable[str]) -> pd.Series:
        """The column that a formula names."""
        if (found := self.find(name)) is None:
            suggestion = self.suggest_column(name, clocks)
            raise DataError(f"A formula uses {name!r}, but the data have no such column. {suggestion}")
        if found != name and key_of(name) in ("age", "time") and name != key_of(name):
            raise DataError(f"A formula uses {name!r}. Write `{key_of(name)}` for the clock that advances.")
        return self.frame[found]

    def suggest_column(self, name: object, others: Iterable[str] = ()) -> str:
        """The end of a message about a column that is not there."""
        suggestion = choices(name, dict.fromkeys([*others, *self.frame.columns]))
        if len(similar := namesakes(name, self.frame.columns)) > 1:
            return f"It could be {quoted(similar)}. Spell it exactly."
        if len(self.frame.columns) == 1:
            suggestion += (
                f" If that is several columns, name the separator, as in {option('separator', ';')}."
            )
        elif any(re.fullmatch(r"[\d.,]+|\(column \d+\)", column) for column in self.frame.columns):
            suggestion += (
                f" If these are not the names, give the row that has them, as in {option('header', 3)}."
            )
        return suggestion + self.encoding_hint

    @property
    def encoding_hint(self) -> str:
        """For the end of a message about a name that was not found."""
        return "".join(f" {note}" for note in self.notes if note.startswith(text_encoding.GUESSED))

    def as_written(self, column: pd.Series) -> pd.Series:
        """A column of states in which NA and similar cells are still words."""
        return self.original_text.get(str(column.name), column).rename(column.name)

    def as_codes(self, column: pd.Series) -> pd.Series:
        """A column of groups, as text if 007 and 7 both occur."""
        return self.as_written(column) if column.dtype.kind == "f" else column

    def notes_given_states(self, column: object, states: Iterable[str]) -> list[str]:
        """The notes, less any that took a word in a column for missing, if it has proved to be a state."""
        words = [repr(word) for word in MISSING_WORDS if word in states]
        about = f"of column {str(column)!r}."
        return [note for note in self.notes if about not in note or not any(w in note for w in words)]

    def absent_words(self, column: pd.Series) -> tuple[str, ...]:
        """The words that `as_written` restores."""
        return MISSING_WORDS if column.name in self.original_text else ()

    def missing_hint(self, names: Iterable[object]) -> str:
        """For the end of a message about missing values, if a word such as NA may be a name."""
        texts = [
            self.original_text[name] for name in map(self.find, names) if name and name in self.original_text
        ]
        words = [word for word in MISSING_WORDS if any((column == word).any() for column in texts)]
        return f" If {quoted(words)} is a name, pass {option('missing_values', [])}." if words else ""

    def check_points(self, names: Collection[object]) -> None:
        """Refuse amounts such as 12.080 in a file that may well be written with decimal commas."""
        if ambiguous := [name for name in self.ambiguous if name in map(self.find, names)]:
            raise DataError(
                f"The points in column {ambiguous[0]!r} could mark thousands or decimals, since each has "
                f"three digits after it. Pass {option('decimal', ',')} if they mark thousands, or else "
                f"{option('decimal', '.')}."
            )

    def take(self, rows: Ints | Flags) -> Self:
        original_text = {
            name: column.iloc[rows].reset_index(drop=True) for name, column in self.original_text.items()
        }
        frame = self.frame.iloc[rows].reset_index(drop=True)
        return replace(self, frame=frame, row_names=self.row_names[rows], original_text=original_text)

    def with_notes(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def with_columns(self, columns: Mapping[str, Any]) -> Self:
        """With these columns added or replaced."""
        original_text = {name: column for name, column in self.original_text.items() if name not in columns}
        return replace(self, frame=self.frame.assign(**columns), original_text=original_text)


def is_source(source: object) -> bool:
    return isinstance(source, pd.DataFrame | str | os.PathLike) or binary_formats.is_arrow(source)


def read_file(source: Source, *, text: Sequence[str] = (), reading: Reading | None = None) -> pd.DataFrame:
    """A file as every other function reads it, to look at or to change first.

    Columns in `text` are never taken for numbers. What was guessed or dropped is in ``.attrs["notes"]``.
    """
    table = read_table(source, as_text=[text] if isinstance(text, str) else text, reading=reading)
    table.frame.attrs["notes"] = table.notes
    return table.frame


def read_table(
    source: Source | Table,
    *,
    as_text: Collection[object] = (),
    expected: Collection[object] = (),
    reading: Reading | None = None,
) -> Table:
    """Read a source. Columns in `as_text` are not taken for numbers, so ``007`` stays apart from ``7``.

    `expected` are other columns that will be asked for, which help to find the sheet and the header.
    """
    options, texts = options_of(reading), [str(name) for name in as_text]
    if isinstance(source, Table):
        return source
    if isinstance(source, pd.DataFrame):
        table = _from_frame(source, texts, options)
    elif isinstance(source, str | os.PathLike):
        table = _from_file(
            Path(source), texts, [*texts, *(n for n in expected if isinstance(n, str))], options
        )
    elif binary_formats.is_arrow(source):
        table = _from_frame(binary_formats.from_arrow(source), texts, options)
    else:
        raise DataError(
            f"Data must be a file's path or a table of pandas, Polars or Arrow, not {type(source).__name__}."
        )
    if table.frame.empty:
        raise DataError("The data have no rows. Check any filter that made them.")
    return table


def _from_frame(frame: pd.DataFrame, as_text: Collection[str], options: Options) -> Table:
    """Types are left as they are, unless an option says how to read the text."""
    check_header(heads := [str(name) for name in frame.columns.tolist()])
    names = frame.index.to_flat_index().to_numpy() if frame.index.is_unique else np.arange(len(frame))
    frame = frame.copy()
    frame.columns, frame.index = heads, pd.RangeIndex(len(frame))
    table = Table(frame, names, options=options)
    if options.decimal is None and options.missing_values is None:
        return table
    kinds = "O" if options.missing_values is None else "Oiuf"
    own = [n for n, kind in table.frame.dtypes.items() if kind.kind in kinds and kind.name != "category"]
    typed = type_columns(table.frame[own], as_text, options, ",")
    return table.with_columns(dict(typed.frame.items())).with_notes(*typed.notes)


def _from_file(path: Path, as_text: Collection[str], expected: Collection[str], options: Options) -> Table:
    raw, name, notes = unpack(path, options.member)
    if found := binary_formats.read_binary(raw, name, str(path), options):
        table = _from_frame(found[0].set_axis(np.arange(len(found[0])) + 1), as_text, options)
        return _without_total(replace(table, notes=(*notes, *found[1], *table.notes)), as_text)
    rows: Sequence[Row]
    if raw.startswith(b"%PDF"):
        raise DataError(f"{path} is a PDF document. Get the table as CSV or Excel.")
    if raw.startswith(_WORKBOOKS):
        (rows, more), separator = sheet_rows(raw, str(path), options.sheet, expected), ""
    else:
        text, more = text_encoding.decode(raw, str(path), options.encoding)
        if soa_tables.is_xtbml(text):
            return _soa_table(soa_tables.from_xtbml(text, str(path), options.sheet), notes)
        _refuse_other_text(text, path)
        rows, separator = delimited_text.split(text, str(path), options.separator)
    if soa_tables.is_export(rows):
        return _soa_table(
            soa_tables.from_export(rows, str(path), options.sheet if separator else None), notes
        )
    body = find_table(rows, str(path), options.header, expected)

    def typed(cells: pd.DataFrame, lines: Ints, *later: str) -> Table:
        found = type_columns(cells, as_text, options, separator)
        every = (*notes, *more, *body.notes, *found.notes, *later)
        return Table(found.frame, lines, every, found.ambiguous, found.original_text, options, body.title)

    table = typed(body.cells, body.lines)
    if (total := total_row(table.frame, as_text)) is None:
        return table
    # Without its label, a column may turn out to hold numbers.
    return typed(body.cells.drop(index=total), np.delete(body.lines, total), _total_note(body.lines[total]))


def _without_total(table: Table, as_text: Collection[str]) -> Table:
    if (total := total_row(table.frame, as_text)) is None:
        return table
    return table.take(np.arange(len(table.frame)) != total).with_notes(_total_note(table.row_names[total]))


def _total_note(row: object) -> str:
    return f"Dropped row {row}, which holds totals."


def _soa_table(found: FrameAndNotes, notes: list[str]) -> Table:
    return Table(found[0], np.arange(len(found[0])) + 1, (*notes, *found[1]))


def _refuse_other_text(text: str, path: Path) -> None:
    start = text[:4096].lstrip().lower()
    if start.startswith("<") and re.search(r"<!doctype html|<html", start):
        start = "<html>"
    for pattern, what, remedy in _NOT_TABLES:
        if re.match(pattern, start):
            raise DataError(f"{path} is {what}. {remedy}")
