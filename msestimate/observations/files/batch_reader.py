"""Reading some columns of a large Parquet or CSV file in batches of rows.

The first lines of a CSV file settle its layout, by the rules for any file. The rest must be regular.
"""

import codecs
import csv
import io
import os
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from msestimate.core.errors import DataError
from msestimate.observations.files.formats import delimited_text
from msestimate.observations.files.parsing import text_encoding
from msestimate.observations.files.parsing.headers_and_footnotes import find_table
from msestimate.observations.files.reading_options import Options, option

_HEAD, _BLOCK = 2**17, 2**22  # bytes
_BATCH = 2**18  # rows
_CODECS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\x28\xb5\x2f\xfd": "zstd"}
_COMPRESSION_RATIO = 5  # about how many times smaller a register is when compressed
_NOT_PLAIN = (b"PK\x03\x04", b"PAR1", b"ARROW1", b"<")


@dataclass(frozen=True)
class Batches:
    names: list[str]  # of the columns
    rows: float  # in all, or a guess at that
    first_row: int  # its number in the file
    separator: str | None  # if the cells are text that is still to be typed
    notes: list[str]
    read: Callable[[list[str]], Iterator[Any]]  # from names of columns to Arrow's batches of them


def batches_of(
    source: object, options: Options, expected: Collection[str], *, least_bytes: int
) -> Batches | None:
    """None unless this is a file of at least that size, in a format that can be streamed."""
    try:
        if not (isinstance(source, str | os.PathLike) and Path(source).is_file()):
            return None
        path, size = Path(source), Path(source).stat().st_size
        with path.open("rb") as file:
            start = file.read(8)
    except (OSError, ValueError):
        return None
    codec = next((name for mark, name in _CODECS.items() if start.startswith(mark)), None)
    size *= _COMPRESSION_RATIO if codec or start.startswith(b"PAR1") else 1
    if size < least_bytes or options.member:
        return None
    import pyarrow

    try:
        return _parquet(path) if start.startswith(b"PAR1") else _text(path, size, codec, options, expected)
    except (DataError, OSError, pyarrow.ArrowException):
        return None  # reading it whole says what is wrong


def _parquet(path: Path) -> Batches:
    from pyarrow import parquet

    def read(names: list[str]) -> Iterator[Any]:
        with parquet.ParquetFile(path, pre_buffer=False, buffer_size=_BLOCK) as file:
            yield from file.iter_batches(_BATCH, columns=names, use_threads=False)

    with parquet.ParquetFile(path) as file:
        return Batches(file.schema_arrow.names, file.metadata.num_rows, 1, None, [], read)


def _text(
    path: Path, size: int, codec: str | None, options: Options, expected: Collection[str]
) -> Batches | None:
    import pyarrow
    from pyarrow import csv as arrow_csv

    with pyarrow.input_stream(path, compression=codec) as stream:
        head = bytes(stream.read(_HEAD))
    if head.startswith(_NOT_PLAIN) or b"\0" in head or b"\n" not in head:
        return None
    head = head[: head.rindex(b"\n") + 1]
    text, guessed = text_encoding.decode(head, str(path), options.encoding)
    rows, separator = delimited_text.split(text, str(path), options.separator)
    table = find_table(rows, str(path), options.header, expected)
    names, first = table.cells.columns.tolist(), int(table.lines[0])
    if separator == " " or f'{separator} "' in text:  # Arrow would keep a quote that follows a space
        return None
    encoding = "utf8" if head.startswith(codecs.BOM_UTF8) else options.encoding or "utf8"

    def read(wanted: list[str]) -> Iterator[Any]:
        if guessed:
            raise DataError(f"{path} is not UTF-8. Name its encoding, as in {option('encoding', 'cp1252')}.")
        reading = arrow_csv.ReadOptions(
            use_threads=False,
            block_size=_BLOCK,
            skip_rows=first - 1,
            column_names=names,
            encoding=encoding,
        )
        parsing = arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=True)
        texts = arrow_csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pyarrow.string())
        )
        lines = first - 1
        with pyarrow.input_stream(path, compression=codec) as stream:
            for batch in arrow_csv.open_csv(stream, reading, parsing, texts):
                lines += len(batch)
                yield batch
        _check_quotes(path, codec, encoding, separator, lines)

    return Batches(names, size * len(rows) / len(head), first, separator, table.notes, read)


def _check_quotes(path: Path, codec: str | None, encoding: str, separator: str, lines_read: int) -> None:
    """Arrow reads all lines after an unmatched quote as one value. If any are lacking, parse strictly."""
    import pyarrow

    lines, has_quotes, ending = 0, False, b"\n"
    with pyarrow.input_stream(path, compression=codec) as stream:
        while block := stream.read(_BLOCK):
            lines, has_quotes, ending = lines + block.count(b"\n"), has_quotes or b'"' in block, block[-1:]
    if not has_quotes or lines + (ending != b"\n") == lines_read:
        return
    with io.TextIOWrapper(pyarrow.input_stream(path, compression=codec), encoding, "replace", "") as text:
        reader = csv.reader(text, delimiter=separator, strict=True)
        try:
            for _ in reader:
                pass
        except csv.Error as error:
            raise DataError(
                f"Row {reader.line_num} of {path} is not valid CSV: {error}. Check the quotes up to that row."
            ) from None
