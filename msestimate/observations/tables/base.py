"""The base class of `Exposures`, `Counts` and `Lifetimes`: reading and checking a table of cells."""

import copy
import re
from collections.abc import Collection, Iterable, Mapping
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import CLOCKS, Clock
from msestimate.core.errors import DataError, counted, quoted, warn
from msestimate.core.state_names import key_of, name_of
from msestimate.observations.files import columns
from msestimate.observations.files.columns import MISSING, Covariate
from msestimate.observations.files.parsing.total_rows import TOTAL_LABEL
from msestimate.observations.files.reading_options import MISSING_RULES, check_rule
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Table
from msestimate.observations.panel.ages import OLDEST
from msestimate.observations.panel.state_codes import read_states
from msestimate.observations.tables import age_groups


class Cells:
    """A table whose rows are kept or dropped one by one. Arrays are by kept cell unless noted."""

    _row: Ints  # position in the user's table
    _clocks: Mapping[str, Clock] = {}  # those that a model inherits
    _moving: tuple[str, ...] = ()  # the columns that moved with time in the panel that these cells came from

    def _open(
        self, table: Table, ends: tuple[pd.Series, pd.Series], labels: Mapping[Any, Any] | None, missing: str
    ) -> None:
        """Read the two states of each row. Every row is kept until `_drop` says otherwise."""
        check_rule(missing, MISSING_RULES, "missing")
        self._table, self._missing, self._notes = table, missing, list(table.notes)
        self._where = table.rows
        self._row = np.arange(len(table.frame))
        self._used = {str(end.name) for end in ends}
        self._end_columns, self._labels = ends, _in_order(ends[1], labels)
        self._read_ends(())
        self._notes += self._coding.notes
        for end, code in zip(ends, self._ends, strict=True):
            self._require(code == MISSING, end.name)

    def _read_ends(self, model: Collection[str]) -> None:
        written = [self._table.as_written(end).astype(object) for end in self._end_columns]
        absent = [word for end in self._end_columns for word in self._table.absent_words(end)]
        both = pd.concat(written, ignore_index=True)
        codes, self._coding = read_states(both, self._labels, None, None, model=model, absent=absent)
        self._states, self._ends = self._coding.codes, codes.reshape(2, -1)

    def _matched(self, states: Collection[str]) -> Self:
        """These cells with their states spelt as a model spells them."""
        if self._coding.is_spelt_as(states):
            return self
        matched = copy.copy(self)
        matched._read_ends(states)
        matched._notes = [*(n for n in self._notes if n not in self._coding.notes), *matched._coding.notes]
        return matched

    @property
    def states(self) -> tuple[str, ...]:
        """The states that the table names, by their labels."""
        return self._states

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or assumed in reading the data."""
        return tuple(self._notes)

    @property
    def _origin(self) -> Any:
        return np.array(self._states)[self._ends[0, self._row]]

    @property
    def _destination(self) -> Any:
        return np.array(self._states)[self._ends[1, self._row]]

    def _converted(self, notes: list[str], remedy: str) -> None:
        """Take the notes and errors of the conversion from a panel. `remedy` has a place for a clock."""
        self._notes = notes
        for clock in self._clock_faults:
            self._clock_faults[clock] = f"`{clock}` is needed, but was not kept. {remedy.format(clock)}"

    def _refuse(self, bad: Flags, values: Any, rule: str, remedy: str) -> None:
        """Refuse the kept rows that are `bad`. Both arrays are by position in the table."""
        kept = np.zeros(len(bad), dtype=bool)
        kept[self._row] = True
        self._where.refuse_values(bad & kept, values, rule, remedy)

    def _drop(self, unwanted: Flags, noun: str, why: str) -> None:
        """Drop and count rows, which are marked by position in the table."""
        dropped = unwanted[self._row]
        if dropped.all():
            raise DataError(f"The data hold nothing but {noun}s {why}. Check the column names.")
        if dropped.any():
            self._notes.append(f"Dropped {counted(int(dropped.sum()), noun)} {why}.")
            self._row = self._row[~dropped]

    def _require(self, lacking: Flags, name: object) -> None:
        rows = self._row[lacking[self._row]]
        if len(rows) and self._missing == "error":
            rule = f"Every row needs a value in column {name!r}."
            remedy = "Fill them in, or pass missing='drop' to leave them out."
            raise self._where.error(rule, rows, remedy + self._table.missing_hint([name]))
        self._drop(lacking, "row", f"with no value for {name!r}")

    def _numbers(self, given: object, argument: str) -> Floats:
        """By position in the table, the number or the column given as `argument`."""
        if isinstance(given, str):
            column = self._table.column(given, argument)
            self._used.add(str(column.name))
            if column.dtype.kind == "O":  # a row that was dropped may hold anything
                column = column.astype(object).where(np.isin(np.arange(len(column)), self._row))
            return columns.as_numbers(column, self._where)
        if isinstance(given, bool) or not isinstance(given, Real) or not np.isfinite(float(given)):
            raise DataError(f"`{argument}` must be a finite number or the name of a column, not {given!r}.")
        return np.full(len(self._table.frame), float(given))

    def _amounts(self, name: object, argument: str) -> Floats:
        """By position in the table, a column that is known and not negative."""
        self._table.check_points([name])
        values = self._numbers(str(name), argument)
        rule = f"Column {name!r} cannot be negative."
        self._refuse(values < 0, values, rule, "Correct the values, and leave an unknown one empty.")
        self._require(np.isnan(values), name)
        return values

    def _drop_subtotals(self, *amounts: Floats) -> None:
        """Drop the rows that say "Total" or the like for an age, or elsewhere if they add up the others."""
        for name, column in self._table.frame.items():
            if column.dtype.kind != "O":
                continue
            codes, cells = pd.factorize(column)
            for code in (i for i, cell in enumerate(cells) if re.fullmatch(TOTAL_LABEL, name_of(cell), re.I)):
                marked, levels = codes[self._row] == code, len(np.unique(codes[self._row]))
                sums = [
                    (values[self._row][marked].sum(), values[self._row][~marked].sum()) for values in amounts
                ]
                adds_up = levels > 2 and all(np.isclose(a, b, rtol=1e-3, atol=0) for a, b in sums)
                if marked.any() and (adds_up or (levels > 1 and key_of(name).startswith("age"))):
                    self._drop(codes == code, "row", f"of totals, marked {cells[code]!r} in column {name!r}")

    def _refuse_total(self, *amounts: Floats) -> None:
        """Refuse a row that adds up all the others, and says "total" or leaves a cell empty."""
        halves = [np.isclose(2 * values, values[self._row].sum(), rtol=1e-4, atol=0) for values in amounts]
        for row in self._row[np.all(halves, axis=0)[self._row]] if len(self._row) > 2 else ():
            cells = self._table.frame.iloc[row].drop(
                self._table.frame.columns[self._table.frame.isna().all()]
            )
            if cells.isna().any() or cells.astype(str).str.fullmatch(TOTAL_LABEL, case=False).any():
                rule = "Each person must be counted once, but this row is the total of the others."
                raise self._where.error(rule, np.array([row]), "Remove it.")

    def _lengths(self, given: object, argument: str) -> Floats:
        """By position in the table, a length of time that is known and positive."""
        values = self._numbers(given, argument)
        if not isinstance(given, str):
            if values[0] <= 0:
                raise DataError(f"`{argument}` must be above zero, not {given!r}.")
            self._warn_of_unused_column(argument, values[0])
        rule = f"Column {given!r} is the `{argument}`, so it must be above zero."
        self._refuse(values <= 0, values, rule, "Correct these rows.")
        self._require(np.isnan(values), given)
        return values

    def _warn_of_unused_column(self, argument: str, value: float) -> None:
        """A column with the argument's own name was probably meant to replace its default."""
        if value == 1 and (found := self._table.find(argument)):
            stated = pd.to_numeric(self._table.frame[found].iloc[self._row], errors="coerce")
            if (stated != 1).any():
                warn(
                    f"`{argument}` is 1, though the data have a column {argument!r} that says otherwise. "
                    f"Pass {argument}={argument!r} to use that column, or rename it."
                )

    def _set_clocks(self, age: str | float | None, time: str | float | None) -> None:
        """Read the clocks as given. A fault in an undeclared one is kept for a model that uses it."""
        named = ((time, "time"), (age, "age"))
        self._clock_columns = {name: clock for name, clock in named if isinstance(name, str)}
        self._group_widths: dict[str, Floats] = {}  # by position in the table, of groups such as 65-69
        self._starts: dict[str, Floats] = {}  # by position in the table
        self._clock_faults: dict[str, str] = {}
        for clock, given in (("age", age), ("time", time)):
            found = self._table.find(clock if given is None else given)
            if given is None and (found is None or found in self._used):
                self._clock_faults[clock] = (
                    f"`{clock}` is needed, but the data have none. "
                    f"Pass {clock}=... to {type(self).__name__}, with the name of its column."
                )
                continue
            try:
                self._starts[clock] = self._read_cell_clock(clock if given is None else given, clock)
                self._clock_columns |= {found: clock} if found else {}
            except DataError as fault:
                if given is not None:
                    raise
                self._used.discard(str(found))
                self._clock_faults[clock] = str(fault)
                self._notes.append(f"Column {clock!r} cannot be read as years, so it is not a clock.")

    def _with_clocks(self, names: Iterable[str]) -> Self:
        """These cells with the columns of a model's clocks read as clocks."""
        unread = [name for name in names if name not in (*CLOCKS, *self._starts)]
        if not unread:
            return self
        other = copy.copy(self)
        other._starts, other._notes = dict(self._starts), list(self._notes)
        for name in unread:
            other._add_clock(name)
        return other

    def _add_clock(self, name: str) -> None:
        self._starts[name] = self._clock_column(name)

    def _clock_column(self, name: str) -> Floats:
        """By position in the table. The column stays among the user's own."""
        if (found := self._table.find(name)) is None:
            raise DataError(
                f"The clock {name!r} needs a column with its reading in each cell, in years. "
                f"{self._table.suggest_column(name)}"
            )
        column = self._table.frame[found]
        if column.dtype.kind == "O":  # a row that was dropped may hold anything
            column = column.astype(object).where(np.isin(np.arange(len(column)), self._row))
        return columns.as_numbers(column, self._where)

    def _read_cell_clock(self, given: str | float, clock: str) -> Floats:
        """The lower bounds of cells, whose ages may be groups such as 65-69."""
        column = self._table.column(given, clock) if isinstance(given, str) and clock == "age" else None
        if column is None or (groups := age_groups.groups_of(column)) is None:
            return self._read_clock(given, clock)
        rule = f"Column {column.name!r} must hold ages or age groups, from 0 to {OLDEST:g}."
        bad = ~((groups[0] >= 0) & (groups[0] <= OLDEST)) & column.notna().to_numpy()
        self._refuse(bad, column.to_numpy(), rule, age_groups.REMEDY)
        self._used.add(str(column.name))
        self._group_widths[clock] = groups[1]
        return groups[0]

    def _read_clock(self, given: str | float, clock: str) -> Floats:
        values = self._numbers(given, clock)
        if clock == "age":
            rule = f"Ages must be in years, from 0 to {OLDEST:g}."
            remedy = "Convert them to years, and leave an unknown age empty."
            self._refuse((values < 0) | (values > OLDEST), values, rule, remedy)
        return values

    def _age_widths(self, stated: Floats, width: object, open_width: float | None) -> Floats:
        """By position in the table: a column `width`, or else what age groups say, or else `stated`."""
        if "age" not in self._starts or "age" not in self._group_widths or isinstance(width, str):
            return stated
        own, low = self._group_widths["age"], self._starts["age"]
        closed = own[self._row][np.isfinite(own[self._row])]
        if len(closed) and width not in (None, 1) and width not in closed:
            raise DataError(
                f"`width` is {width}, but the age groups give their own widths. Leave it out. For an open "
                "group, there is `open_width`."
            )
        is_open = np.isinf(own)
        chosen = (
            age_groups.usual_open_width(low)
            if open_width is None
            else self._lengths(open_width, "open_width")
        )
        for start, years in sorted({(low[row], chosen[row]) for row in self._row[is_open[self._row]]}):
            self._notes.append(
                f"The open age group from {start:g} is taken as {years:.3g} years wide, with its middle at "
                f"{start + years / 2:.4g}." + " Pass `open_width` to change that." * (open_width is None)
            )
        return np.where(is_open, chosen, np.where(np.isnan(own), stated, own))

    def _start(self, name: str) -> Floats:
        """A clock as the table gives it."""
        if name in self._clock_faults:
            raise DataError(self._clock_faults[name])
        return self._starts[name][self._row]

    def _column(self, name: str) -> pd.Series:
        return self._table.variable(name, self._starts).iloc[self._row]

    def _covariate(self, name: str) -> Covariate:
        where = RowNames(self._where.rows[self._row], self._where.subjects[self._row])
        return columns.as_covariate(self._column(name), where)

    def _levels(self, name: str) -> Covariate:
        """A column of groups, as names even if they are numbers."""
        return columns.as_levels(
            self._table.as_codes(self._table.variable(name, self._starts)).iloc[self._row]
        )

    def _frame(self, standard: Mapping[str, Any]) -> pd.DataFrame:
        """The kept rows: the states, the `standard` columns, then those of the user's that were not read."""
        first = pd.DataFrame({"from": self._origin, "to": self._destination, **standard})
        others = self._table.frame.iloc[self._row].drop(columns=list(self._used), errors="ignore")
        taken = {name: f"{name} (unused)" for name in first.columns}
        return pd.concat([first, others.rename(columns=taken).reset_index(drop=True)], axis=1)

    def _range_lines(self, widths: Mapping[str, Any]) -> list[str]:
        """Lines for a repr: the range of each clock, and the other columns."""
        lines = [
            f"  {clock}{'s' * (clock in CLOCKS)}: "
            f"{np.nanmin(start):g} to {np.nanmax(start + widths[clock]):g}"
            for clock in self._starts
            if not np.isnan(start := self._start(clock)).all()
        ]
        shown = {*self._used, *self._clocks, *(f"{clock}_width" for clock in self._clocks)}
        others = [name for name in self._table.frame.columns if name not in shown]
        return lines + ([f"  other columns: {quoted(others, most=10)}"] if others else [])


def _in_order(states: pd.Series, labels: Mapping[Any, Any] | None) -> Mapping[Any, Any] | None:
    """Labels that also keep the order of a column's categories."""
    if not isinstance(states.dtype, pd.CategoricalDtype) or not isinstance(labels or {}, Mapping):
        return labels
    own = {name: name for name in map(name_of, states.cat.categories)}
    return own | {name_of(raw): label for raw, label in (labels or {}).items()}
