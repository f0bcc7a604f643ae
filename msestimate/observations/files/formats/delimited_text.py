"""CSV and other delimited text: detecting the separator, and splitting lines into fields."""

import csv
import io
import re
from collections import Counter
from itertools import islice

from msestimate.core.errors import DataError
from msestimate.observations.files.reading_options import option

Rows = list[tuple[int, list[str]]]  # each with its line number

_SEPARATORS = ",;\t|"
_SAMPLE = 300
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_WORD = re.compile(r'"([^"]*)"|(\S+)')


def split(text: str, path: str, separator: str | None) -> tuple[Rows, str]:
    """The rows that hold anything, and the separator. A space stands for any run of spaces."""
    if declared := _DECLARED.match(text):
        text, separator = text[declared.end() :], separator or declared[1].replace('"', ",")
    separator = separator or _detect_separator(text)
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


def _detect_separator(text: str) -> str:
    """The separator that gives the most rows with one number of fields, over the first lines."""
    lines = list(islice((line for line in io.StringIO(text, newline="") if line.strip()), _SAMPLE))
    widths = {separator: _widths(lines, separator) for separator in _SEPARATORS}
    first = max(_SEPARATORS, key=lambda separator: widths[separator][:1])
    if len(set(widths[first])) == 1 and widths[first][0] > 1 and not _is_coincidence(first, widths):
        return first
    widths[" "] = [len(_words(line)) for line in lines]
    agreed = {separator: _commonest(found) for separator, found in widths.items()}
    most = max(rows for rows, _ in agreed.values())
    # Commas and spaces also occur within numbers and names, so the rarer separators go first.
    fitting = [separator for separator in ";\t|" if agreed[separator][0] >= max(2, most / 2)]
    if fitting:
        return max(fitting, key=agreed.__getitem__)
    spaced = agreed[" "][0] >= max(2, agreed[","][0]) and (
        agreed[","][0] < most / 2 or _has_no_comma_header(lines, agreed[" "][1])
    )
    return " " if spaced else "," if agreed[","][0] else first


def _is_coincidence(separator: str, widths: dict[str, list[int]]) -> bool:
    """Whether commas split every line equally by coincidence, as with a title above decimal commas."""
    others = (widths[other] for other in _SEPARATORS[1:])
    return separator == "," and any(w[0] == 1 and _commonest(w)[0] >= max(3, len(w) - 5) for w in others)


def _has_no_comma_header(lines: list[str], width: int) -> bool:
    """Whether the only commas below a line of spaced names are within numbers."""
    body = [line for line in lines if len(_words(line)) == width]
    return "," not in body[0] and not any(re.search(r"(?<!\d),|,(?!\d)", line) for line in body)


def _widths(lines: list[str], separator: str) -> list[int]:
    try:
        return [len(row) for row in csv.reader(lines, delimiter=separator, skipinitialspace=True)]
    except csv.Error:
        return [1]


def _commonest(widths: list[int]) -> tuple[int, int]:
    """How many rows have the commonest width above one, and that width."""
    return max(((rows, width) for width, rows in Counter(widths).items() if width > 1), default=(0, 0))
