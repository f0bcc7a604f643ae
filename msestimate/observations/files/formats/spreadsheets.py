"""Spreadsheets: the rows of one sheet of an Excel or OpenDocument workbook."""

import datetime
import io
import re
import zipfile
from collections.abc import Collection
from typing import Any

from msestimate.core.errors import quoted
from msestimate.core.size_limits import check_limit
from msestimate.core.state_names import key_of
from msestimate.observations.files.formats.archives import CHUNK, TOO_LARGE
from msestimate.observations.files.formats.library_errors import reading_errors
from msestimate.observations.files.parsing.headers_and_footnotes import Row
from msestimate.observations.files.reading_options import choose_part

_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Za-z]{1,7})(\d{1,10})["'][^<>]*(?<!/)>""")
_UNCOMPUTED = re.compile(rb'</f>(<v ?/>|<v></v>)?</c>| t="e"')
_DISTANT_CELL = "Delete any cell that lies far from the table, or save the sheet as CSV."


def sheet_rows(
    raw: bytes, path: str, sheet: str | int | None, expected: Collection[str]
) -> tuple[list[Row], list[str]]:
    """The rows that hold anything, and notes."""
    from python_calamine import CalamineWorkbook

    with reading_errors(path, "a workbook"):
        notes = _check_size(raw) if raw.startswith(b"PK") else []
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        names = list(book.sheet_names)
        if sheet is None:
            names = [name for name in names if book.get_sheet_by_name(name).start is not None]
        fitting = names
        if sheet is None and len(names) > 1:
            # A cover sheet, a page of notes or a table of something else need not be asked about.
            scores = [_matches(book.get_sheet_by_name(name), expected) for name in names]
            least = max(scores) / 2 if max(scores) > 1 else -1
            fitting = [name for name, score in zip(names, scores, strict=True) if score >= least]
        name = choose_part(path, fitting, sheet, "sheet", "sheet")
        found = book.get_sheet_by_name(name)
        first = found.start[0] + 1 if found.start else 1
        rows = [(first + i, list(map(_value, cells))) for i, cells in enumerate(found.to_python())]
    if len(names) > 1:
        notes.append(f"Read sheet {name!r}, and not {quoted(other for other in names if other != name)}.")
    return [row for row in rows if any(cell != "" and str(cell).strip() for cell in row[1])], notes


def _matches(sheet: Any, expected: Collection[str]) -> int:
    """The most expected names that one of the first rows has."""
    keys = set(map(key_of, expected))
    return max((len(keys & set(map(key_of, cells))) for cells in sheet.to_python(nrows=60)), default=0)


def _value(cell: Any) -> Any:
    if isinstance(cell, bool):
        return str(cell).upper()
    return str(cell) if isinstance(cell, datetime.time | datetime.timedelta) else cell


def _check_size(raw: bytes) -> list[str]:
    """Check the limits. A sheet is held as a full rectangle, so one far cell could take all the memory."""
    archive, uncomputed = zipfile.ZipFile(io.BytesIO(raw)), False
    check_limit("expanded_bytes", sum(entry.file_size for entry in archive.infolist()), TOO_LARGE)
    for entry in archive.infolist():
        height, width, tail = 0, 0, b""
        with archive.open(entry) as stream:  # this also fails if the entry is larger than it says
            while chunk := stream.read(CHUNK):
                text, tail = tail + chunk, chunk[-300:]
                uncomputed |= bool(_UNCOMPUTED.search(text))
                if cells := _CELL.findall(text):
                    height = max(height, *(int(number) for number in {number for _, number in cells}))
                    width = max(width, *map(_column_number, {letters for letters, _ in cells}))
                    check_limit("sheet_cells", height * width, _DISTANT_CELL)
    note = "Some formulas in the workbook give an error or have no saved value, and were read as empty."
    return [note] * uncomputed


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))
