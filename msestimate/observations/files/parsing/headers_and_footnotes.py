"""Finding the header and the data among the rows of a file, past titles, comments, units and footnotes."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Ints
from msestimate.core.errors import DataError, counted, quoted
from msestimate.core.state_names import key_of, name_of
from msestimate.observations.files.reading_options import option

Row = tuple[int, list[Any]]  # its number in the file, and its cells

_HEADER_ROWS = 60  # rows among which the header is sought
_NUMBER = re.compile(r"[-+]?[\d.,]*\d")
_FOOTNOTE = re.compile(
    r"#(?!\w)|[*†©(`]|[^\W\d][^:]{0,30}:(\s|$)|(?i:sources?|notes?|end)\b|\d+ (?i:rows?|records?)\b"
)
# Not per cent, per thousand, months or days: those would change the figures.
_UNIT = re.compile(
    r"(?i)[\[(]?(-|years?|yrs?|y|n|count|number|persons?|person-years|id|date|text|kg(/m2)?|cm)[\])]?"
)


@dataclass(frozen=True)
class RawTable:
    cells: pd.DataFrame  # as the file has them
    lines: Ints  # the number of each row in the file
    title: str
    notes: list[str]


def find_table(rows: Sequence[Row], path: str, header: int | None, expected: Collection[str]) -> RawTable:
    """`expected` are names of columns that the caller will ask for."""
    if len(rows) < 2:
        raise DataError(f"{path} has no rows. It needs a line of column names, then the data.")
    top = _header_position(rows, expected) if header is None else _stated_position(rows, path, header)
    names, body = (
        [name_of(cell) if isinstance(cell, float) else _text(cell) for cell in rows[top][1]],
        rows[top + 1 :],
    )
    end = len(body)
    while end and _is_footnote(body[end - 1][1], names):
        end -= 1
    kept = [row for row in body[:end] if not _is_comment(row[1], names)]
    data = [row for row in kept if row[1] != rows[top][1] or _holds_numbers(row[1])]
    units = len(data) > 1 and _gives_units(data[0][1]) and _holds_numbers(data[1][1])
    data = data[units:]
    if not data:
        raise DataError(f"{path} has no rows below its column names, which seem to be on row {rows[top][0]}.")
    notes = [
        f"Skipped {counted(n, noun)} {where}."
        for n, noun, where in (
            (top, "line", f"above the column names, which are on row {rows[top][0]}"),
            (
                len(body) - end,
                "line",
                f"of remarks below the table, from row {body[min(end, len(body) - 1)][0]}",
            ),
            (end - len(kept), "line", "of comments"),
            (len(kept) - len(data) - units, "row", "repeating the column names"),
            (int(units), "row", f"of units ({', '.join(_nonempty(kept[0][1]))}), which are not applied"),
        )
        if n
    ]
    names, cells = _aligned(names, data, path, rows[top][0])
    check_header(names)
    title = " ".join(" ".join(_nonempty(cells)) for _, cells in rows[:top])
    frame = pd.DataFrame(cells, columns=names, dtype=object)
    return RawTable(frame, np.array([line for line, _ in data]), title, notes)


def check_header(names: Sequence[str]) -> None:
    repeated = [name for name, count in Counter(names).items() if count > 1]
    if repeated:
        raise DataError(f"Each column needs a name of its own, but {quoted(repeated)} repeats. Rename one.")


def _text(cell: object) -> str:
    return str(cell).strip()


def _nonempty(cells: Sequence[Any]) -> list[str]:
    return [text for text in map(_text, cells) if text]


def _holds_numbers(cells: Sequence[Any]) -> bool:
    return any(_NUMBER.fullmatch(text) for text in _nonempty(cells))


def _stated_position(rows: Sequence[Row], path: str, header: int) -> int:
    for position, (line, _) in enumerate(rows[:-1]):
        if line == header:
            return position
    raise DataError(f"Row {header} of {path} is empty or has no rows below it. Check 'header' in `reading`.")


def _header_position(rows: Sequence[Row], expected: Collection[str]) -> int:
    """The row with the most expected names, or else the first that is as full as the rows below."""
    top = [cells for _, cells in rows[:_HEADER_ROWS]]
    nonempty, keys = [_nonempty(cells) for cells in top], set(map(key_of, expected))
    if keys and keys <= set(map(key_of, nonempty[0])) and len(nonempty[0]) > 1:
        return 0
    matches = [len(keys & set(map(key_of, texts))) * (len(texts) > 1) for texts in nonempty]
    if max(matches) > 1:
        return matches.index(max(matches))
    below = Counter(len(_nonempty(cells)) for _, cells in rows[: 5 * _HEADER_ROWS])
    usual = max(below, key=lambda n: (n > 1, below[n], n))
    if (
        any(matches)
        and len(nonempty[matches.index(1)]) == usual
        and not _holds_numbers(top[matches.index(1)])
    ):
        return matches.index(1)
    width = Counter(
        len(cells) for _, cells in rows[: 5 * _HEADER_ROWS] if len(_nonempty(cells)) == usual
    ).most_common()[0][0]
    for i, (cells, texts) in enumerate(zip(top, nonempty, strict=True)):
        if len(texts) > width and i + 1 < len(top) and not _holds_numbers(top[i + 1]):
            continue  # a title with many words
        corner = not _text(cells[0]) and len(texts) > 1
        if len(texts) + corner >= usual and not texts[0].endswith(":") and not texts[0].startswith("# "):
            named_above = i and len(nonempty[i - 1]) > 1 and not _FOOTNOTE.match(nonempty[i - 1][0])
            below_header = named_above and _holds_numbers(cells) and not corner
            return (
                i - 1
                if below_header and (not _holds_numbers(top[i - 1]) or len(top[i - 1]) < len(cells))
                else i
            )
    return 0


def _is_footnote(cells: Sequence[Any], names: Sequence[str]) -> bool:
    """Whether a row at the end is a footnote. A record that was cut short is not, and is refused later."""
    texts, named = _nonempty(cells), len(_nonempty(names))
    if named < 2:
        return False
    if len(texts) > 1 and len(cells) == len(names):  # a record, unless it reads like "Source:", "our files"
        return texts[0].endswith(":") and len(texts) < named and not _holds_numbers(texts)
    if len(texts) == 1 and len(texts[0].split()) > 2 and not re.match(r"\d+ (and|or|to|&|-) ", texts[0]):
        return True
    return bool(_FOOTNOTE.match(texts[0])) or set(texts[0]) <= set("-=_")


def _gives_units(cells: Sequence[Any]) -> bool:
    return all(_UNIT.fullmatch(text) for text in _nonempty(cells))


def _is_comment(cells: Sequence[Any], names: Sequence[str]) -> bool:
    first = cells[0]
    if not isinstance(first, str) or not first.startswith(("#", "---", "===")):
        return False
    ruled = set("".join(_nonempty(cells))) <= set("-=+")
    return ruled or (first.startswith("# ") and (len(cells) != len(names) or len(_nonempty(cells)) == 1))


def _aligned(
    names: list[str], data: Sequence[Row], path: str, line: int
) -> tuple[list[str], list[list[Any]]]:
    """A name and a field for each column. Only empty fields at the end of a line may be extra or absent."""
    widths = {len(cells) for _, cells in data}
    if (
        widths == {len(names) + 1}
        and all(_text(cells[-1]) for _, cells in data)
        and _labels_rows(data, names)
    ):
        names = ["", *names]  # R gives no name to its column of row names
    while len(names) > min(widths) and not names[-1]:
        names = names[:-1]
    width = len(names)
    for number, cells in data if widths != {width} else ():
        if len(cells) < width or _nonempty(cells[width:]):
            raise DataError(
                f"Row {number} of {path} has {len(cells)} fields, but row {line} names {width} columns. Give "
                "each row a field for each column, and put quotes around a value that holds the separator. "
                f"If its layout was mistaken, state it, as in {option('header', line + 1)} or "
                f"{option('separator', ';')}."
            )
    rows = [cells for _, cells in data] if widths == {width} else [cells[:width] for _, cells in data]
    return [name or f"(column {i + 1})" for i, name in enumerate(names)], rows


def _labels_rows(data: Sequence[Row], names: Sequence[str]) -> bool:
    """Whether the first fields are row numbers, or the states of a square table."""
    firsts = [_text(cells[0]) for _, cells in data]
    numbered = firsts == [str(n + 1) for n in range(len(firsts))] and len(firsts) > 2
    return numbered or (len(set(firsts)) == len(firsts) > 1 and set(firsts) <= set(names))
