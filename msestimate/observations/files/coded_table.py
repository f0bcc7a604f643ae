"""A table of millions of rows in little memory: each column is its distinct values and a code for each row.

A large CSV or Parquet file is read in batches, and anything else whole. A column is typed when it is first
asked for, from its distinct cells and by the rules for any file.
"""

import os
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Ints
from msestimate.core.errors import DataError
from msestimate.observations.files.batch_reader import Batches, batches_of
from msestimate.observations.files.columns import MISSING
from msestimate.observations.files.parsing.numbers_and_missing import type_columns
from msestimate.observations.files.reading_options import Reading, options_of
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Source, Table, read_table

_LEAST_BYTES = 2**22  # of a file that is read in batches
_FALLBACK_ROWS = 4_000_000  # up to which an irregular file is read whole instead
_BLOCK = 2**18  # rows


@dataclass(frozen=True)
class Coded:
    """A column. Its values may repeat, if cells that were written differently mean the same."""

    codes: Ints  # by row: a position in `values`, or MISSING
    values: pd.Series
    where: RowNames  # by value: the first row that has it

    def by_row(self, by_value: Any, missing: Any) -> Any:
        """An array by value as one by row."""
        return np.append(by_value, np.array([missing], dtype=by_value.dtype))[self.codes]

    def at(self, rows: Ints) -> pd.Series:
        """The values on these rows. The row MISSING has none."""
        codes = np.where(rows == MISSING, MISSING, self.codes[rows])
        return self.values.reindex(codes).reset_index(drop=True)


class CodedTable:
    """The arguments are those of `read_table`."""

    def __init__(
        self, source: Source, *, as_text: Collection[str], expected: Collection[str], reading: Reading | None
    ) -> None:
        self._reading, self._as_text = reading, as_text
        self._coded: dict[str, Coded] = {}
        self._chunks: dict[str, list[Any]] = {}  # by column that is still to be typed: Arrow's arrays
        batches = batches_of(source, options_of(reading), [*as_text, *expected], least_bytes=_LEAST_BYTES)
        if batches is not None and self._read_batches(batches, source):
            self.header = Table(pd.DataFrame(columns=batches.names), np.empty(0), options=options_of(reading))
            self.notes, self.separator = list(batches.notes), batches.separator
            self._first_row: int | None = batches.first_row
            self.size = sum(map(len, self._chunks[batches.names[0]]))
        else:
            self.header = read_table(source, as_text=as_text, expected=expected, reading=reading)
            self.notes, self.separator = list(self.header.notes), None
            self._first_row, self.size = None, len(self.header.frame)

    @property
    def names(self) -> list[str]:
        return list(self.header.frame.columns)

    def name_of(self, given: object, argument: str) -> str:
        """The heading of the column that the user named in `argument`."""
        return str(self.header.column(given, argument).name)

    def row_names(self, rows: Ints) -> Any:
        """These rows as the user numbers them."""
        return self.header.row_names[rows] if self._first_row is None else rows + self._first_row

    def column(self, name: str) -> Coded:
        if name not in self._coded:
            codes, values = self._distinct(name) if self._chunks else self._factorized(name)
            firsts = np.zeros(len(values) + 1, dtype=np.int32)
            firsts[codes[::-1]] = np.arange(len(codes) - 1, -1, -1, dtype=np.int32)
            where = RowNames.without_subjects(self.row_names(firsts[:-1]))
            narrow = codes.astype(np.int8 if len(values) < 2**7 else np.int32, copy=False)
            self._coded[name] = Coded(narrow, values.rename(name), where)
        return self._coded[name]

    def release(self, names: Collection[str]) -> None:
        """Free the memory of columns that will not be asked for again."""
        for name in names:
            self._coded.pop(name, None)
            if self._chunks:
                self._chunks[name] = []
        if self._chunks:
            import pyarrow

            pyarrow.default_memory_pool().release_unused()

    def blocks(self, name: str) -> Iterator[Any]:
        """A column of identifiers, nearly all distinct, as Arrow's arrays of the cells as written."""
        import pyarrow

        if self._chunks:
            yield from self._chunks[name]
            return
        column = self.header.as_written(self.header.frame[name])
        for start in range(0, self.size, _BLOCK):
            cells = column.iloc[start : start + _BLOCK]
            try:
                found = pyarrow.array(cells, from_pandas=True)
            except (pyarrow.ArrowException, OverflowError):  # numbers among text, as in a workbook
                found = pyarrow.array(cells.astype(str).where(cells.notna()), from_pandas=True)
            yield from found.chunks if isinstance(found, pyarrow.ChunkedArray) else [found]

    def _read_batches(self, batches: Batches, source: Any) -> bool:
        """False if the file is better read whole."""
        import pyarrow

        chunks: dict[str, list[Any]] = {name: [] for name in batches.names}
        try:
            for batch in batches.read(batches.names):
                for name, column in zip(batches.names, batch.columns, strict=True):
                    chunks[name].append(_compact(column))
        except (DataError, pyarrow.ArrowException) as fault:
            if batches.rows <= _FALLBACK_ROWS:
                return False
            raise DataError(
                f"{os.fspath(source)} cannot be read: {' '.join(str(fault).split())[:200].rstrip('.')}. A "
                "file this large needs a field for each column on every line, one encoding, and no remarks "
                "among the rows."
            ) from None
        self._chunks = chunks if chunks[batches.names[0]] else {}
        return bool(self._chunks)

    def _factorized(self, name: str) -> tuple[Ints, pd.Series]:
        self.header.check_points([name])
        column = self.header.as_codes(self.header.frame[name])
        codes, values = pd.factorize(column)
        return codes, pd.Series(values)

    def _distinct(self, name: str) -> tuple[Ints, pd.Series]:
        import pyarrow

        encoded = [_widely_encoded(chunk) for chunk in self._chunks[name]]
        whole = pyarrow.chunked_array(encoded).unify_dictionaries()
        codes = np.concatenate([chunk.indices.fill_null(MISSING).to_numpy() for chunk in whole.chunks])
        distinct = pyarrow.table({name: whole.chunk(0).dictionary})
        if not len(distinct):
            return codes, pd.Series([], dtype=float)
        if self.separator is None:
            return codes, read_table(distinct, as_text=self._as_text, reading=self._reading).frame[name]
        cells = pd.DataFrame({name: distinct[name].to_numpy()}, dtype=object)
        found = type_columns(cells, self._as_text, self.header.options, self.separator)
        typed = replace(self.header, frame=found.frame, ambiguous=found.ambiguous)
        typed = replace(typed, original_text=found.original_text)
        typed.check_points([name])
        self.notes += [re.sub(r" in [\d,]+ rows? of column", " in column", note) for note in found.notes]
        return codes, typed.as_codes(found.frame[name])


def _widely_encoded(column: Any) -> Any:
    import pyarrow

    if not pyarrow.types.is_dictionary(column.type):
        return column.dictionary_encode()
    return pyarrow.DictionaryArray.from_arrays(column.indices.cast(pyarrow.int32()), column.dictionary)


def _compact(column: Any) -> Any:
    """Text that repeats is kept once."""
    import pyarrow

    if pyarrow.types.is_dictionary(column.type):
        column = column.dictionary_decode()
    if not (pyarrow.types.is_string(column.type) or pyarrow.types.is_large_string(column.type)):
        return column
    encoded = column.dictionary_encode()
    if encoded.nbytes >= column.nbytes:
        return column
    index = pyarrow.int8() if len(encoded.dictionary) < 2**7 else pyarrow.int32()
    return pyarrow.DictionaryArray.from_arrays(encoded.indices.cast(index), encoded.dictionary)
