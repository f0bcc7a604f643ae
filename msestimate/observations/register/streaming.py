"""Streaming a register that is too large for memory, in any order of rows.

The rows are partitioned by a hash of the subject into anonymous temporary files, each of which is then a
small register. What must hold for the whole file, such as the decimal mark and the order of day and month, is
inferred from the distinct values of each column.
"""

import math
import os
import re
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce
from operator import or_
from typing import IO, Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError
from msestimate.core.progress import track
from msestimate.observations.aggregation import kept_columns
from msestimate.observations.files import columns
from msestimate.observations.files.batch_reader import Batches, batches_of
from msestimate.observations.files.dates import with_dates
from msestimate.observations.files.identifiers import spelt
from msestimate.observations.files.parsing.numbers_and_missing import type_columns
from msestimate.observations.files.reading_options import Options, Reading, options_of
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Source, Table, read_table
from msestimate.observations.register.absence_rules import Presence
from msestimate.observations.register.column_reader import Entries, years_of
from msestimate.observations.register.in_memory import (
    InMemoryRegister,
    NoteCounts,
    Settings,
    notes_of,
    sum_counts,
)

_LEAST_BYTES = 2**24  # of a file that is streamed
_FALLBACK_ROWS = 4_000_000  # up to which an irregular file is read whole instead
_PART, _MOST_PARTS = 2**20, 200  # rows in a temporary file, and such files
_ROW = "(row in the file)"


@dataclass(frozen=True)
class Totals:
    """All that is kept of a streamed register."""

    patterns: pd.Series
    presence: Presence  # with a subject for each pattern
    counts: pd.DataFrame
    notes: list[str]


def streamed(source: Source, settings: Settings, reading: Reading | None) -> Totals | None:
    """None if the source is better read whole."""
    expected = [str(settings.subject), str(settings.year)]
    batches = batches_of(source, options_of(reading), expected, least_bytes=_LEAST_BYTES)
    if batches is None:
        return None
    import pyarrow

    try:
        with ExitStack() as stack:
            parts = min(math.ceil(batches.rows / _PART), _MOST_PARTS) or 1
            files = [stack.enter_context(tempfile.TemporaryFile()) for _ in range(parts)]
            return _Stream(batches, settings, reading).totals(files)
    except (DataError, pyarrow.ArrowException) as fault:
        if batches.rows <= _FALLBACK_ROWS:
            return None
        if isinstance(fault, DataError):
            raise
        raise DataError(
            f"{os.fspath(source)} cannot be read: {' '.join(str(fault).split())[:200]}. A file this large "
            "needs a field for each column on every line, one encoding, and no remarks among the rows."
        ) from None
    except OSError as fault:
        raise DataError(
            f"Streaming {os.fspath(source)} failed: {fault}. Check that the file is whole, and that the "
            "temporary folder, which TMPDIR names, has room for a copy of the columns in use."
        ) from None


class _Stream:
    def __init__(self, batches: Batches, settings: Settings, reading: Reading | None) -> None:
        self._batches, self._reading, self._options = batches, reading, options_of(reading)
        header = Table(pd.DataFrame(columns=batches.names), np.empty(0))

        def named(given: str | None, argument: str) -> str | None:
            return header.find(argument) if given is None else str(header.column(given, argument).name)

        self._subject, self._year = (str(named(getattr(settings, one), one)) for one in ("subject", "year"))
        self._settings = replace(
            settings, age=named(settings.age, "age"), present=named(settings.present, "present")
        )
        kept = [named(name, "covariates") for name in kept_columns(settings.covariates, ())]
        self._others = list(
            dict.fromkeys(filter(None, [self._year, self._settings.age, self._settings.present, *kept]))
        )
        # By column: each distinct value, with the first row that has it.
        self._distinct: dict[str, Any] = dict.fromkeys(self._others if batches.separator else [self._year])

    def totals(self, files: Sequence[IO[bytes]]) -> Totals:
        note_counts: NoteCounts = Counter()
        counts, patterns, coverages = pd.DataFrame(), pd.Series(dtype=np.int64), []
        with track(3 * len(files), "Register") as advance:
            for rows in self._partition(files):
                advance(len(files) * rows / self._batches.rows)
            typed, years = self._typed()
            span = self._span(files, typed, years)
            for file in files:
                with file:
                    part = self._part(file, typed, years)
                if part is not None:
                    register, entries, rows = part
                    register.read_births(entries.row, entries.subject, entries.year)
                    coverages.append(register.keep(entries, span, np.ones(rows)))
                    note_counts.update(register.note_counts)
                    if len(register.presence.year):
                        counts = sum_counts([counts, *register.count_tables(None)[0]])
                        patterns = patterns.add(register.patterns(), fill_value=0)
                advance(2)
        reduce(or_, coverages).check(span, self._settings.rules)
        patterns = patterns.astype(np.int64).sort_index().rename("subjects").rename_axis("pattern")
        presence = _presence(patterns, span, self._settings)
        notes = [*self._batches.notes, *typed.notes, *notes_of(note_counts), *presence.notes()]
        return Totals(patterns, presence, counts, notes)

    def _partition(self, files: Sequence[IO[bytes]]) -> Iterator[int]:
        """Write each subject's rows to one of the files, and say how many rows each batch had."""
        import pyarrow

        first, writers = self._batches.first_row, list[Any]()
        for batch in self._batches.read(list(dict.fromkeys([self._subject, *self._others]))):
            subjects, hashes = _subjects(batch[self._subject], self._subject, self._batches, self._options)
            own = {name: batch[name] for name in self._others}
            table = pyarrow.table(own | {self._subject: subjects, _ROW: first + np.arange(len(batch))})
            for name, seen in self._distinct.items():
                self._distinct[name] = _first_occurrences(table.select([name, _ROW]), seen)
            parts = (hashes % np.uint64(len(files))).astype(np.uint8)
            table, ends = (
                table.take(np.argsort(parts, kind="stable")),
                np.bincount(parts, minlength=len(files)),
            )
            writers = writers or [pyarrow.ipc.new_stream(file, table.schema) for file in files]
            for writer, end, rows in zip(writers, ends.cumsum(), ends, strict=True):
                writer.write_table(table.slice(end - rows, rows))
            first += len(batch)
            yield len(batch)
        if first == self._batches.first_row:
            raise DataError("The data have no rows. Check any filter that made them.")
        for writer in writers:
            writer.close()

    def _typed(self) -> tuple[Table, Floats]:
        """The distinct values of the columns side by side, and the year of each value of that column."""
        firsts = self._distinct[self._year]
        if self._batches.separator:
            longest = max(map(len, self._distinct.values()))
            cells = {
                name: np.resize(found[name].to_numpy().astype(object), longest)
                for name, found in self._distinct.items()
            }
            found = type_columns(
                pd.DataFrame(cells, dtype=object), (), self._options, self._batches.separator
            )
            notes = (re.sub(r" in [\d,]+ rows? of column", " in column", note) for note in found.notes)
            typed = Table(
                found.frame, np.arange(longest), tuple(notes), found.ambiguous, options=self._options
            )
            typed.check_points(found.ambiguous)  # a column that is not read may show a decimal comma
        else:
            typed = read_table(firsts.select([self._year]), reading=self._reading)
        where = RowNames.without_subjects(firsts[_ROW].to_numpy())
        dated = with_dates(typed.take(np.arange(len(firsts))), [self._year], where)
        years = years_of(dated.frame[self._year], where, self._settings.last_year)
        if np.isnan(years).all():
            raise DataError(f"Column {self._year!r} is empty. Every row needs a year.")
        return replace(typed, notes=dated.notes), years

    def _span(self, files: Sequence[IO[bytes]], typed: Table, years: Floats) -> tuple[int, int]:
        """A row that is dropped does not affect the first and the last year."""
        if self._settings.missing == "drop" and None in (self._settings.first_year, self._settings.last_year):
            parts = filter(None, (self._part(file, typed, years) for file in files))
            years = np.concatenate([np.unique(entries.year) for _, entries, _ in parts]).astype(float)
        return self._settings.span(years)

    def _part(
        self, file: IO[bytes], typed: Table, years: Floats
    ) -> tuple[InMemoryRegister, Entries, int] | None:
        """The register in one file, its complete entries and its number of rows."""
        import pyarrow
        from pyarrow import compute

        file.seek(0)
        part = pyarrow.ipc.open_stream(file).read_all()
        if not len(part):
            return None
        places = {
            name: compute.index_in(_decoded(part[name]), seen[name].combine_chunks()).to_numpy()
            for name, seen in self._distinct.items()
        }
        if self._batches.separator:
            frame = pd.DataFrame({name: typed.frame[name].to_numpy()[own] for name, own in places.items()})
        else:
            frame = read_table(part.select(self._others), reading=self._reading).frame
        encoded = part[self._subject].combine_chunks().dictionary_encode()
        subjects = encoded.indices.fill_null(columns.MISSING).to_numpy().astype(np.int64)
        names = encoded.dictionary.to_numpy(zero_copy_only=False).astype(object)
        where = RowNames.of_subjects(part[_ROW].to_numpy(), subjects, names)
        register = InMemoryRegister(Table(frame, where.rows), where, names, self._settings)
        return register, register.complete_entries(subjects, years[places[self._year]]), len(part)


def _subjects(column: Any, name: str, batches: Batches, options: Options) -> tuple[Any, Ints]:
    """Identifiers in their one spelling, or null, and a hash of each."""
    import pyarrow
    from pyarrow import compute

    column = _decoded(column)
    if pyarrow.types.is_floating(column.type):
        column = compute.if_else(compute.is_nan(column), None, column)
    if pyarrow.types.is_integer(column.type) and options.missing_values is None:
        return column, pd.util.hash_array(column.fill_null(0).to_numpy())
    encoded = column.cast(pyarrow.string()).fill_null("").dictionary_encode()
    names = spelt(encoded.dictionary, name, batches.separator, options)
    hashes = pd.util.hash_array(names.fill_null("").to_numpy(zero_copy_only=False), categorize=False)
    return names.take(encoded.indices), hashes[encoded.indices.to_numpy()]


def _decoded(column: Any) -> Any:
    import pyarrow

    return column.cast(column.type.value_type) if pyarrow.types.is_dictionary(column.type) else column


def _first_occurrences(table: Any, seen: Any) -> Any:
    """The distinct values of a table's first column and of those seen before, each with its first row."""
    import pyarrow

    name = table.column_names[0]
    table = table.set_column(0, name, _decoded(table[name]))
    both = table if seen is None else pyarrow.concat_tables([seen, table])
    found = both.group_by(name, use_threads=False).aggregate([(_ROW, "min")])
    return pyarrow.table({name: found[name], _ROW: found[f"{_ROW}_min"]})


def _presence(patterns: pd.Series, span: tuple[int, int], settings: Settings) -> Presence:
    digits = np.array(patterns.index, dtype="S").view(np.uint8).reshape(len(patterns), -1) == ord("1")
    appears = digits.copy()
    appears[:, 0] |= ~digits.any(axis=1)
    subject, offset = np.nonzero(appears)
    people = patterns.to_numpy(float)[subject]
    return Presence(subject, span[0] + offset, digits[subject, offset], people, *span, settings.rules)
