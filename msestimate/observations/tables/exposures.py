"""`Exposures`: events and central exposure to risk, with one row for each transition and cell."""

import copy
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.clocks import STATE
from msestimate.core.display.notebook import data_card
from msestimate.core.errors import DataError, counted, warn
from msestimate.core.state_names import name_of, spellings
from msestimate.observations.aggregation import format_count, whole_if_possible
from msestimate.observations.declared_clocks import read_declared
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source, Table, read_table
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.base import Cells
from msestimate.observations.tables.cell_widths import widths_between
from msestimate.observations.tables.from_panel import to_exposures
from msestimate.observations.tables.human_mortality_database import read_hmd

_ROUNDING = 0.005  # of one share printed to two decimals


class Exposures(Cells):
    """Events and exposure by transition and cell. Any other column can be a covariate or a group.

    Parameters
    ----------
    source
        A file's path, or a table of pandas, Polars or Arrow.
    origin, destination
        Columns of the state left and the state entered.
    events, exposure
        Columns of the number of events, which may be fractional, and of the years spent in the origin.
        Each transition out of a state has its own row, with that state's whole exposure.
    age, width
        The column of each cell's lowest age, and the cell's width in years: a number or a column.
        A formula's rate is taken at mid-cell, unless it bends enough within the cell to matter. A column
        called "age" needs no declaring. Groups such as ``65-69`` give their own widths.
    open_width
        The width of an open age group such as ``85+``. By default it goes six tenths of the way to 100, and
        is at least 3 years.
    time, time_width
        The same for time in years, such as the calendar year.
    clocks
        Further clocks, declared as in `MultiState`, which a model of these cells inherits. A column of each
        name holds its lower bound, and a column such as "duration_width" its width. Without that column,
        a cell reaches up to the next lower bound.
    labels
        Names for the values of the state columns, as ``{1: "well"}``.
    missing
        "error" or "drop": what to do with a row that lacks a value that is needed.
    reading
        Options for a file that leaves something open, as ``{"sheet": "Claims", "decimal": ","}``.
    """

    _widths: dict[str, Floats]  # by clock

    def __init__(
        self,
        source: Source,
        *,
        origin: str = "from",
        destination: str = "to",
        events: str = "events",
        exposure: str = "exposure",
        age: str | None = None,
        width: float | str = 1,
        open_width: float | None = None,
        time: str | None = None,
        time_width: float | str = 1,
        clocks: Mapping[str, Any] | None = None,
        labels: Mapping[Any, Any] | None = None,
        missing: str = "error",
        reading: Reading | None = None,
    ) -> None:
        table = read_table(
            source, as_text=(origin, destination), expected=(events, exposure, age or "age"), reading=reading
        )
        ends = table.column(origin, "origin"), table.column(destination, "destination")
        self._open(table, ends, labels, missing)
        self._read((events, "events"), exposure, (age, width, open_width), (time, time_width), None)
        self._declare(clocks)

    @classmethod
    def from_deaths(
        cls,
        source: Source,
        *,
        age: str | None = None,
        deaths: str = "deaths",
        exposure: str = "exposure",
        width: float | str = 1,
        open_width: float | None = None,
        time: str | None = None,
        time_width: float | str = 1,
        clocks: Mapping[str, Any] | None = None,
        origin: str = "alive",
        destination: str = "dead",
        shares: Mapping[Any, float | str] | None = None,
        missing: str = "error",
        reading: Reading | None = None,
    ) -> "Exposures":
        """Deaths and exposure by cell: the one transition "alive -> dead".

        Here `origin` and `destination` are the names of the two states, not of columns.

        `shares` is for total mortality over several live states. It gives each state's share of the
        exposure, as a number, a column, or "rest" for what the others leave. A cell's death rate is then
        the sum of share × death rate over those states.
        """
        if not name_of(origin) or not name_of(destination) or name_of(origin) == name_of(destination):
            raise DataError("`origin` and `destination` must name two states, such as 'alive' and 'dead'.")
        if shares is not None and origin != "alive":
            raise DataError("Give `origin` (one live state) or `shares` (several), not both.")
        table = read_table(source, expected=(deaths, exposure, age or "age"), reading=reading)
        self = cls.__new__(cls)
        self._open(table, (_constant(table, origin), _constant(table, destination)), None, missing)
        self._read((deaths, "deaths"), exposure, (age, width, open_width), (time, time_width), shares)
        self._declare(clocks)
        return self

    @classmethod
    def from_hmd(
        cls,
        deaths: Source,
        exposure: Source,
        *,
        sex: str | None = None,
        years: Sequence[float] | None = None,
        ages: Sequence[float] | None = None,
        open_width: float | None = None,
        origin: str = "alive",
        destination: str = "dead",
        reading: Reading | None = None,
    ) -> "Exposures":
        """The Human Mortality Database's files of deaths and of exposure to risk, as one table.

        `sex` is "female", "male" or "total". Without it, the first two are kept apart by a column "sex".
        `years` and `ages` are each the first and the last to keep. The calendar year is the clock `time`.
        """
        table = read_hmd((deaths, exposure), sex, years, ages, reading)
        return cls.from_deaths(
            table,
            age="age",
            open_width=open_width,
            time_width="time_width",
            origin=origin,
            destination=destination,
        )

    @classmethod
    def from_panel(
        cls,
        panel: Panel,
        transitions: Iterable[str] | None = None,
        *,
        age: float | Sequence[float] | None = None,
        time: float | Sequence[float] | None = None,
        period: float | Sequence[float] | None = None,
        duration: float | Sequence[float] | None = None,
        covariates: Sequence[str] = (),
        entry_period: str | None = None,
        entry_duration: str | None = None,
    ) -> "Exposures":
        """Add up fully observed histories. Every transition at risk in a cell has a row, even with no event.

        Parameters
        ----------
        transitions
            The possible transitions. By default they are those that occurred.
        age, time, period, duration
            How to split each scale: a step in years, or a list of cuts. `time` is the panel's clock,
            `period` the calendar year and `duration` the years in the current state. Follow-up outside a
            list of cuts gets a band of its own. An event on a cut belongs to the cell that ends there.
        covariates
            Columns whose values get cells of their own.
        entry_period, entry_duration
            Columns of the calendar year, and of the years already spent in the state, on each subject's
            first row. Without them the period comes from the panel's dates or is its time, and the first
            state begins at the first row.
        """
        scales = {"age": age, "time": time, "period": period, "duration": duration}
        cuts = {scale: given for scale, given in scales.items() if given is not None}
        entries = {"period": entry_period, "duration": entry_duration}
        table = to_exposures(panel, transitions, cuts, covariates, entries)
        self = cls(
            table.frame,
            width="width" if "age" in cuts else 1,
            time_width="time_width" if "time" in cuts else 1,
            clocks={"duration": STATE} if "duration" in cuts else None,
            labels=table.states,
            missing=panel._missing,
        )
        for name in table.moving:
            warn(
                f"Column {name!r} moves with time within subjects, but the cells hold it at its value on the "
                "last row. Cut by `period` or `duration` instead, or fit the panel with `clocks=`."
            )
        self._converted(table.notes, "Pass {}=1 to Exposures.from_panel, or other cuts.")
        return self

    @property
    def transitions(self) -> tuple[str, ...]:
        """The transitions that have exposure, as ``"a -> b"``."""
        return tuple(self.summary().index)

    def to_frame(self) -> pd.DataFrame:
        """The cells that were kept: `from`, `to`, `events`, `exposure`, the clocks, then other columns.

        The clocks are `age` with `width` and `time` with `time_width`, where the data have them. Any
        other clock has its lower bound, and a width such as `duration_width`, among the other columns.
        """
        standard = {"events": self._events, "exposure": self._exposure}
        for clock, width in (("age", "width"), ("time", "time_width")):
            if clock in self._starts:
                standard |= {clock: self._start(clock), width: self._widths[clock]}
        frame = self._frame(standard | {f"share of {state}": s for state, s in (self._shares or {}).items()})
        unstated = (clock for clock in self._clocks if self._table.find(f"{clock}_width") is None)
        return frame.assign(**{f"{clock}_width": self._widths[clock] for clock in unstated})

    def summary(self) -> pd.DataFrame:
        """By transition, the number of cells, the events, the exposure and the crude rate a year."""
        n = len(self._states)
        pairs, pair = np.unique(self._ends[0, self._row] * n + self._ends[1, self._row], return_inverse=True)
        names = [f"{self._states[code // n]} -> {self._states[code % n]}" for code in pairs]
        events, years = np.bincount(pair, self._events), np.bincount(pair, self._exposure)
        figures = {"cells": np.bincount(pair), "events": whole_if_possible(events), "exposure": years}
        return pd.DataFrame(figures | {"rate": events / years}, index=pd.Index(names, name="transition"))

    def _repr_html_(self) -> str:
        return data_card(repr(self), self.summary(), self.notes)

    def __repr__(self) -> str:
        lines = [f"Exposures in {counted(len(self._row), 'cell')}", *self._range_lines(self._widths)]
        if self._shares:
            lines.append(f"  'alive' is a mix of: {', '.join(self._shares)}")
        formats = {
            "cells": format_count,
            "events": format_count,
            "exposure": format_count,
            "rate": "{:.4g}".format,
        }
        table = self.summary().rename_axis(None).to_string(formatters=formats)
        return "\n".join([*lines, *self._notes, table])

    def _matched(self, states: Collection[str]) -> Self:
        matched = super()._matched(states)
        if self._shares and (changes := spellings(list(self._shares), (), list(self._shares), states)):
            matched = copy.copy(matched)
            matched._shares = {changes.get(state, state): share for state, share in self._shares.items()}
        return matched

    def _taken(self, members: Ints) -> Self:
        """These cells, by rising position."""
        taken = copy.copy(self)
        taken._row = self._row[members]
        taken._events, taken._exposure = self._events[members], self._exposure[members]
        taken._widths = {clock: width[members] for clock, width in self._widths.items()}
        taken._shares = self._shares and {state: share[members] for state, share in self._shares.items()}
        return taken

    @property
    def _width(self) -> Floats:
        return self._widths["age"]

    def _clock(self, name: str) -> Floats:
        """A clock at mid-cell."""
        return self._start(name) + self._widths[name] / 2

    def _declare(self, clocks: object) -> None:
        self._clocks = read_declared(clocks)
        for name, clock in self._clocks.items():
            self._add_clock(name)
            rule = f"Column {name!r} is a duration, so it cannot be negative."
            starts = self._starts[name]
            self._refuse((starts < 0) & clock.is_duration, starts, rule, "Correct these rows.")

    def _add_clock(self, name: str) -> None:
        super()._add_clock(name)
        starts, column = self._starts[name], f"{name}_width"
        if self._table.find(column) is None:
            widths = widths_between(starts, self._ends)
            self._notes.append(
                f"Each cell of {name!r} is taken to reach up to the next lower bound, and the last to be as "
                f"wide as the one before it. Otherwise give the widths in a column {column!r}."
            )
        else:
            widths = self._clock_column(column)
            rule = f"Column {column!r} is a width, so it must be a finite number of years, and not negative."
            self._refuse(~np.isnan(starts) & ~(widths >= 0), widths, rule, "Correct these rows.")
        self._widths = self._widths | {name: widths[self._row]}

    def _read(
        self,
        events: tuple[str, str],
        exposure: str,
        age: tuple[str | None, float | str, float | None],
        time: tuple[str | None, float | str],
        shares: Mapping[Any, float | str] | None,
    ) -> None:
        """`events` is a column with its argument's name, and each clock a column with its width."""
        counts, years = self._amounts(*events), self._amounts(exposure, "exposure")
        self._drop_subtotals(counts, years)
        self._refuse(
            (counts > 0) & (years == 0),
            counts,
            f"Events need exposure, but these rows have {events[0]!r} and no {exposure!r}.",
            "Correct the exposure, or merge each of these cells with a neighbour.",
        )
        self._drop((counts == 0) & (years == 0), "cell", "with no exposure and no events")
        self._refuse_total(counts, years)
        self._refuse(
            self._ends[0] == self._ends[1],
            np.array([*self._states, ""])[self._ends[0]],
            "A transition leads from one state to another, but these rows name one state twice.",
            "Remove them, since the exposure already counts those who stay. For people seen at two times, "
            "use Counts.",
        )
        widths = {"age": self._lengths(age[1], "width"), "time": self._lengths(time[1], "time_width")}
        mix = None if shares is None else self._read_shares(shares)
        self._set_clocks(age[0], time[0])
        widths["age"] = self._age_widths(widths["age"], age[1], age[2])
        self._events, self._exposure = counts[self._row], years[self._row]
        self._widths = {clock: width[self._row] for clock, width in widths.items()}
        self._shares = None if mix is None else {state: share[self._row] for state, share in mix.items()}
        self._note_widths("age", "width", age[1])
        self._note_widths("time", "time_width", time[1])
        self._note_unequal_exposures()

    def _read_shares(self, shares: Mapping[Any, float | str]) -> dict[str, Floats]:
        """By position in the table, shares that add to exactly one."""
        named = {name_of(k): share for k, share in shares.items()} if isinstance(shares, Mapping) else {}
        if not named or len(named) < len(shares) or self._states[self._ends[1, 0]] in named:
            raise DataError(
                "`shares` must name each live state once, as {'sick': 'prevalence', 'well': 'rest'}."
            )
        rest = [k for k, share in named.items() if share == "rest" and share not in self._table.frame.columns]
        if len(rest) > 1:
            raise DataError("Only one state in `shares` can take the 'rest'. Give the others' shares.")
        mix = {state: self._numbers(share, "shares") for state, share in named.items() if state not in rest}
        for state, share in mix.items():
            rule = f"The share of {state!r} must be from 0 to 1."
            self._refuse((share < 0) | (share > 1), share, rule, "Divide percentages by 100.")
            self._require(np.isnan(share), named[state])
        total = sum(mix.values(), np.zeros(len(self._table.frame)))
        mix |= {state: np.maximum(1 - total, 0) for state in rest}
        total = np.maximum(total, 1) if rest else total
        self._refuse(
            np.abs(total - 1) > _ROUNDING * len(mix) + 1e-12,
            total.round(6),
            "The `shares` of each row must add to one.",
            "List every live state. One of them may have the share 'rest'.",
        )
        if rounded := int((np.abs(total - 1)[self._row] > 1e-9).sum()):
            self._notes.append(f"Scaled the rounded shares of {counted(rounded, 'cell')} to add to one.")
        return {state: mix[state] / np.where(total > 0, total, 1) for state in named}

    def _note_widths(self, clock: str, argument: str, width: float | str) -> None:
        """Say so if one width for all cells does not match the steps between them."""
        grouped = np.isfinite(self._group_widths.get(clock, np.nan)).any()
        if clock not in self._starts or isinstance(width, str) or grouped:
            return
        starts = self._starts[clock]
        steps = np.diff(np.unique(starts[~np.isnan(starts)]))
        if len(steps) and not np.isclose(usual := np.median(steps), width, rtol=0.02):
            self._notes.append(
                f"The {clock}s mostly step by {usual:g}, but `{argument}` is {width:g}, so rates are taken "
                f"{width / 2:g} above each. Pass `{argument}` if the cells have another width."
            )
        elif len(steps) and steps.min() < 0.9 * width:
            self._notes.append(
                f"Some {clock}s are only {steps.min():g} apart, but `{argument}` is {width:g}. If the cells "
                f"differ in width, pass a column as `{argument}`."
            )

    def _note_unequal_exposures(self) -> None:
        """Tables made from a list of events often lack the rows of cells that had none."""
        years = self.summary()["exposure"]
        for origin, own in years.groupby([name.split(" -> ")[0] for name in years.index], sort=False):
            if own.min() < 0.999 * own.max():
                self._notes.append(
                    f"The transitions out of {origin!r} differ in exposure, from {format_count(own.min())} "
                    f"to {format_count(own.max())} years. If rows without events were left out, rates are "
                    "too high."
                )


def _constant(table: Table, state: str) -> pd.Series:
    return pd.Series([state] * len(table.frame), dtype=object, name="(state)")
