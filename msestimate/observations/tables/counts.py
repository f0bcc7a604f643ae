"""`Counts`: numbers of people observed in one state and, an interval later, in another."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api import types

from msestimate.core.arrays import Floats, Ints
from msestimate.core.display.notebook import data_card
from msestimate.core.errors import DataError, counted
from msestimate.observations.aggregation import format_count, transition_count_table, whole_if_possible
from msestimate.observations.files import columns
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source, Table, is_source, read_table
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables import count_matrix
from msestimate.observations.tables.base import Cells
from msestimate.observations.tables.from_panel import to_counts


class Counts(Cells):
    """Counts of people by earlier and later state. Any other column can be a covariate or a group.

    Any number of transitions may lie between the two observations. Those who stayed need their rows too.

    Parameters
    ----------
    source
        A file's path, or a table of pandas, Polars or Arrow. A square table is recognised: see `from_matrix`.
    origin, destination, count
        Columns of the earlier state, the later state and the number of people, which may be fractional.
    interval
        The time between the two observations: a number or a column.
    unit
        What `interval` and `time` count: "years", "months" or "days". A year is 365.25 days.
    age, width
        The age in years at the start of the interval: a column or a number. It is exact, unless `width`
        makes it the lower bound of a band, whose middle is then used. A column called "age" needs no
        declaring. Groups such as ``65-69`` are bands.
    open_width
        The width of an open age group such as ``85+``. By default it goes six tenths of the way to 100, and
        is at least 3 years.
    time
        The time at the start of the interval. A column called "time" needs no declaring.
    labels
        Names for the values of the state columns, as ``{1: "well"}``.
    missing
        "error" or "drop": what to do with a row that lacks a value that is needed.
    reading
        Options for a file that leaves something open, as ``{"sheet": "Claims", "decimal": ","}``.
    """

    def __init__(
        self,
        source: Source,
        *,
        origin: str = "from",
        destination: str = "to",
        count: str = "count",
        interval: float | str = 1.0,
        unit: str = "years",
        age: str | float | None = None,
        width: float | str | None = None,
        open_width: float | None = None,
        time: str | float | None = None,
        labels: Mapping[Any, Any] | None = None,
        missing: str = "error",
        reading: Reading | None = None,
    ) -> None:
        if isinstance(source, np.ndarray | list):
            raise DataError(
                "An array has no names for its states. Use Counts.from_matrix(array, states=...)."
            )
        table = read_table(source, as_text=(origin, destination), expected=[count], reading=reading)
        if table.find(destination) is None and table.find(count) is None:
            found = count_matrix.as_square(table, indexed=isinstance(source, pd.DataFrame))
            if found is not None:
                table, origin, destination, count = (
                    count_matrix.as_rows(found, table.notes),
                    "from",
                    "to",
                    "count",
                )
        self._read(
            table,
            (origin, destination, count),
            (interval, unit),
            (age, width, open_width),
            time,
            labels,
            missing,
        )

    @classmethod
    def from_matrix(
        cls,
        source: Any,
        *,
        states: Sequence[Any] | None = None,
        interval: float = 1.0,
        unit: str = "years",
        age: float | None = None,
        width: float | None = None,
        time: float | None = None,
        labels: Mapping[Any, Any] | None = None,
        reading: Reading | None = None,
    ) -> "Counts":
        """A square table: a row for each earlier state, and a column for each later one.

        It is a table or a file whose index or first column names the rows, or an array with
        `states`. The rows of absorbing states may be left out; in an array, those states come last.
        """
        if not is_source(source):
            rows = count_matrix.as_rows(count_matrix.from_array(source, states))
        elif states is not None:
            raise DataError("`states` is for an array. A table names its own, which `labels` can change.")
        else:
            table = read_table(source, reading=reading)
            found = count_matrix.as_square(table, indexed=isinstance(source, pd.DataFrame))
            if found is None:
                raise DataError(
                    "In a square table, the index or first column names each earlier state once, and each of "
                    "those states has a column too. Spell them the same, and add any column of zeros."
                )
            rows = count_matrix.as_rows(found, table.notes)
        self = cls.__new__(cls)
        self._read(rows, ("from", "to", "count"), (interval, unit), (age, width, None), time, labels, "error")
        return self

    @classmethod
    def from_panel(
        cls, panel: Panel, *, covariates: Sequence[str] = (), width: float | None = None
    ) -> "Counts":
        """Count the pairs of consecutive visits in a panel of snapshots, by the length of their interval.

        `covariates` are the columns to keep, and may include "age" and "time". Nothing is rounded, so the
        likelihood is the panel's own, unless `width` groups the ages into bands of that many years.
        """
        table = to_counts(panel, covariates, width)
        self = cls(table.frame, interval="interval", width=width, labels=table.states, missing=panel._missing)
        self._moving = table.moving
        self._converted(table.notes, "Pass covariates=['{}'] to Counts.from_panel.")
        return self

    def to_frame(self) -> pd.DataFrame:
        """The cells that were kept: `from`, `to`, `count`, `interval`, any clocks, then other columns.

        The clocks are `age`, with `width` if it is a band, and `time`. All times are in years.
        """
        standard = {"count": self._count, "interval": self._interval}
        if "age" in self._starts:
            standard |= {"age": self._start("age")} | ({"width": self._band} if self._band.any() else {})
        if "time" in self._starts:
            standard["time"] = self._start("time")
        return self._frame(standard)

    def transition_counts(self) -> pd.DataFrame:
        """How often each state (rows) was followed by each state (columns), over all cells."""
        origin, destination = self._ends[:, self._row]
        return transition_count_table(self._states, origin, destination, self._count)

    def moves(self) -> pd.DataFrame:
        """Another name for `transition_counts`."""
        return self.transition_counts()

    def summary(self) -> pd.Series:
        """The numbers of cells, of people's intervals, of those that ended in another state, and of years."""
        changed = self._origin != self._destination
        intervals, changes = whole_if_possible(
            np.array([self._count.sum(), self._count[changed].sum()])
        ).tolist()
        figures = {
            "cells": len(self._row),
            "intervals": intervals,
            "changes of state": changes,
            "person-years": float(self._count @ self._interval),
        }
        return pd.Series(figures, dtype=object, name="counts")

    def _repr_html_(self) -> str:
        return data_card(repr(self), self.summary(), self.notes, self.transition_counts())

    def __repr__(self) -> str:
        lengths = dict.fromkeys(f"{length:.4g}" for length in (self._interval.min(), self._interval.max()))
        lines = [
            f"Counts of {format_count(self._count.sum())} intervals in {counted(len(self._row), 'cell')}",
            f"  years in an interval: {' to '.join(lengths)}",
            *self._range_lines({"age": self._band, "time": 0}),
        ]
        return "\n".join(
            [*lines, *self._notes, "Observed transitions:", self.transition_counts().to_string()]
        )

    def _taken(self, members: Ints, *, people: Floats | None = None) -> Self:
        """These cells, by rising position, with any new counts."""
        taken = copy.copy(self)
        taken._row, taken._interval, taken._band = (
            self._row[members],
            self._interval[members],
            self._band[members],
        )
        taken._count = self._count[members] if people is None else people
        return taken

    def _clock(self, name: str) -> Floats:
        """Age or time at the start of the interval."""
        return self._start(name) + (self._band / 2 if name == "age" else 0)

    def _read(
        self,
        table: Table,
        names: tuple[str, str, str],
        interval: tuple[float | str, str],
        age: tuple[str | float | None, float | str | None, float | None],
        time: str | float | None,
        labels: Mapping[Any, Any] | None,
        missing: str,
    ) -> None:
        """`names` are of the origin, destination and count. `interval` has its unit, `age` its width."""
        self._open(
            table, (table.column(names[0], "origin"), table.column(names[1], "destination")), labels, missing
        )
        counts = self._amounts(names[2], "count")
        self._drop_subtotals(counts)
        self._drop(counts == 0, "cell", "with a count of zero")
        years = self._years(*interval)
        band = np.zeros(len(counts)) if age[1] is None else self._lengths(age[1], "width")
        self._set_clocks(age[0], time)
        grouped = "age" in self._group_widths
        band = self._age_widths(band if age[1] or not grouped else band + 1, age[1], age[2])
        if "time" in self._starts:
            self._starts["time"] = self._starts["time"] / columns.per_year(interval[1])
        self._count, self._interval, self._band = counts[self._row], years[self._row], band[self._row]
        if age[1] is None and not grouped and "age" in self._starts and (self._start("age") % 1 == 0).all():
            self._notes.append("Ages are taken as exact. If they are ages last birthday, pass width=1.")
        if (self._origin != self._destination).all():
            self._notes.append(
                "Nobody stayed in a state. If their rows were left out, the rates are too high."
            )

    def _years(self, interval: float | str, unit: str) -> Floats:
        """By position in the table, the interval in years."""
        per_year = columns.per_year(unit)
        if isinstance(interval, str) and types.is_timedelta64_dtype(self._table.column(interval, "interval")):
            self._table.frame[self._table.find(interval)] /= pd.Timedelta(days=1)
            per_year = columns.DAYS_PER_YEAR
        return self._lengths(interval, "interval") / per_year
