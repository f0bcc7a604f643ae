"""Splitting text into rows of fields."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from msestimate.core.errors import DataError
from msestimate.observations.files.reading_options import option

Rows = list[tuple[int, list[str]]]  # each with its line number

_MARKS = ",;\t|"
_SAMPLE = 300
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def split(text: str, path: str, separator: str | None) -> tuple[Rows, str]:
    """The rows that hold anything, and the separator. A space stands for any run of spaces."""
    if declared := _DECLARED.match(text):
        text, separator = text[declared.end() :], separator or declared[1].replace('"', ",")
    separator = separator or _separator(text)
    if separator == " ":
        lines = enumerate(io.StringIO(text, newline=""), start=1)
        return [(n, _words(line)) for n, line in lines if line.strip()], separator
    reader = csv.reader(
        io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=True
    )
    try:
        return [(reader.line_num, row) for row in reader if "".join(row).strip()], separator
    except csv.Error as error:
        fault = f"Row {reader.line_num} of {path} is not valid CSV: {error}. Check its quotes"
    padded = re.compile(rf'" +(?={re.escape(separator)}|\r|\n|\Z)')
    if padded.search(text):
        return split(padded.sub('"', text), path, separator)
    raise DataError(f"{fault}, or name the separator, as in {option('separator', ';')}.")


def _words(line: str) -> list[str]:
    return [quoted or bare for quoted, bare in _WORD.findall(line)] if '"' in line else line.split()


def _separator(text: str) -> str:
    """The mark that gives the most rows of one width, over the first lines."""
    lines = list(islice((line for line in io.StringIO(text, newline="") if line.strip()), _SAMPLE))
    widths = {mark: _widths(lines, mark) for mark in _MARKS}
    first = max(_MARKS, key=lambda mark: widths[mark][:1])
    if len(set(widths[first])) == 1 and widths[first][0] > 1 and not _is_rivalled(first, widths):
        return first
    widths[" "] = [len(_words(line)) for line in lines]
    agreed = {mark: _commonest(found) for mark, found in widths.items()}
    most = max(rows for rows, _ in agreed.values())
    # Commas and spaces also occur within numbers and names, so the rarer marks go first.
    fitting = [mark for mark in ";\t|" if agreed[mark][0] >= max(2, most / 2)]
    if fitting:
        return max(fitting, key=agreed.__getitem__)
    spaced = agreed[" "][0] >= max(2, agreed[","][0]) and (
        agreed[","][0] < most / 2 or _has_no_comma_header(lines, agreed[" "][1])
    )
    return " " if spaced else "," if agreed[","][0] else first


def _is_rivalled(mark: str, widths: dict[str, list[int]]) -> bool:
    """Whether commas split every line alike only by chance, as with a title above decimal commas."""
    others = (widths[other] for other in _MARKS[1:])
    return mark == "," and any(w[0] == 1 and _commonest(w)[0] >= max(3, len(w) - 5) for w in others)


def _has_no_comma_header(lines: list[str], width: int) -> bool:
    """Whether the only commas below a line of spaced names are within numbers."""
    body = [line for line in lines if len(_words(line)) == width]
    return "," not in body[0] and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in body)


def _widths(lines: list[str], mark: str) -> list[int]:
    try:
        return [len(row) for row in csv.reader(lines, delimiter=mark, skipinitialspace=True)]
    except csv.Error:
        return [1]


def _commonest(widths: list[int]) -> tuple[int, int]:
    """How many rows have the commonest width above one, and that width."""
    return max(((rows, width) for width, rows in Counter(widths).items() if width > 1), default=(0, 0))
