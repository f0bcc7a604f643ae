"""`Register`: states inferred from yearly presence, after Akat, Selcuk-Kestel and Tank (2018)."""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.errors import DataError, choices
from msestimate.core.state_names import name_of
from msestimate.observations.aggregation import format_count
from msestimate.observations.files import columns
from msestimate.observations.files.dates import with_dates
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Source, read_table
from msestimate.observations.panel.panel import Panel
from msestimate.observations.register.absence_rules import Rules
from msestimate.observations.register.column_reader import from_codes, subjects_of, whole_year, years_of
from msestimate.observations.register.in_memory import InMemoryRegister, Settings, sum_counts
from msestimate.observations.register.streaming import Totals, streamed
from msestimate.observations.tables.counts import Counts

_STATES = ("well", "sick", "dead")


class Register:
    """Who appeared in which year, and the rules that turn absences into states.

    A subject is "sick" in each year with an entry. The register itself never shows a death or a recovery:
    they come from the rules, and `notes` counts every case.

    A large Parquet or CSV file is streamed, and only its counts are kept.

    Parameters
    ----------
    source
        A file's path or a table, with a row for each entry. Repeats in a year count once.
    subject, year
        Column names. Years are numbers or dates.
    present
        A column of true and false, if the table also has rows for absences. A column called "present"
        needs no declaring.
    age
        A column of the age at each entry, in years. A column called "age" needs no declaring.
    covariates
        Columns to keep. Each holds its value until the subject's next appearance.
    first_year, last_year
        The years to use. By default they are the first and last in the table.
    gaps
        What absent years between two appearances are: "fill" (sick all along), "recovery" (well), "death"
        or "censor" (the end of follow-up). After the last two, the return is a new subject.
    reassign
        The share of gaps that is filled whatever `gaps` says.
    longest_gap
        A gap of more years than this is never filled, and follows the rule for `disappearance`.
    disappearance
        What an absence up to the last year is: "death", "recovery" or "censor".
    absent_years
        How many absent years confirm a disappearance. Everyone's follow-up is shortened to allow for them.
    onset
        Whether subjects are "well" from the first year until they first appear. If not, they are followed
        from that appearance. It needs the people who never appear too.
    labels
        Other names for the states, as ``{"sick": "diabetes"}``.
    missing
        "error" or "drop": what to do with a row that lacks a value that is needed.
    reading
        Options for a file that leaves something open, as ``{"sheet": "Claims", "decimal": ","}``.
    """

    def __init__(
        self,
        source: Source,
        *,
        subject: str = "subject",
        year: str = "year",
        present: str | None = None,
        age: str | None = None,
        covariates: Sequence[str] = (),
        first_year: int | None = None,
        last_year: int | None = None,
        gaps: str = "fill",
        reassign: float = 0.0,
        longest_gap: int | None = None,
        disappearance: str = "death",
        absent_years: int = 1,
        onset: bool = False,
        labels: Mapping[str, Any] | None = None,
        missing: str = "error",
        reading: Reading | None = None,
    ) -> None:
        rules = Rules(gaps, reassign, longest_gap, disappearance, absent_years, bool(onset))
        first, last = (
            None if given is None else whole_year(given, argument)
            for given, argument in ((first_year, "first_year"), (last_year, "last_year"))
        )
        self._settings = Settings(
            rules, _order(labels), missing, age, covariates, subject, year, present, first, last
        )
        self._totals: Totals | None = streamed(source, self._settings, reading)
        if self._totals:
            self._read = partial(_of_entries, source, self._settings, reading)
            self._notes = self._totals.notes
        else:
            self._in_memory = _of_entries(source, self._settings, reading)
            self._notes = self._in_memory.notes()

    @classmethod
    def from_patterns(
        cls,
        source: Source,
        *,
        first_year: int,
        pattern: str = "pattern",
        count: str | None = None,
        age: str | None = None,
        covariates: Sequence[str] = (),
        gaps: str = "fill",
        reassign: float = 0.0,
        longest_gap: int | None = None,
        disappearance: str = "death",
        absent_years: int = 1,
        onset: bool = False,
        labels: Mapping[str, Any] | None = None,
        missing: str = "error",
        reading: Reading | None = None,
    ) -> "Register":
        """A register of codes such as "101", with a digit for each year from `first_year`.

        Each row is one person, or as many as the column `count` says. A column called "count" needs no
        declaring. `age` is the age in `first_year`. The other arguments are those of `Register`.
        """
        rules = Rules(gaps, reassign, longest_gap, disappearance, absent_years, bool(onset))
        table, self = (
            read_table(source, as_text=[pattern], expected=[count or "count"], reading=reading),
            cls.__new__(cls),
        )
        self._settings, self._totals = Settings(rules, _order(labels), missing, age, covariates), None
        rows = np.arange(len(table.frame))
        where = table.rows
        entries = from_codes(table.column(pattern, "pattern"), where, first_year)
        people = np.ones(len(rows))
        if count is not None or table.find("count"):
            table.check_points([count or "count"])
            people = columns.as_numbers(table.column(count or "count", "count"), where)
            rule = f"Column {count or 'count'!r} needs a number that is at least 0 on every row."
            where.refuse_values(~(people >= 0), people, rule, "Correct these rows.")
        register = InMemoryRegister(table, where, table.row_names, self._settings)
        span = self._settings.span(entries.year)
        register.read_births(rows, rows, np.full(len(rows), first_year))
        register.keep(entries, span, people).check(span, rules)
        self._in_memory, self._notes = register, register.notes()
        return self

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or merged, and each rule with the number of cases that it was applied to."""
        return tuple(self._notes)

    def patterns(self) -> pd.Series:
        """The number of subjects with each pattern of presence, such as "101", before any rule."""
        return self._totals.patterns.copy() if self._totals else self._in_memory.patterns()

    def to_panel(self, *, seed: int | None = None) -> Panel:
        """A visit for each subject and year. `seed` chooses the gaps to `reassign`.

        A file that was streamed is read again, and whole.
        """
        panel, notes = self._in_memory.to_panel(seed)
        panel._notes = [*self._notes, *notes]
        return panel

    def to_counts(self, *, seed: int | None = None) -> Counts:
        """Yearly transition counts by age, year and covariates.

        Without a `seed`, each gap is filled by the fraction `reassign`, so counts may be fractional. With
        one, the gaps are those that `to_panel` chooses.
        """
        if self._totals and (seed is None or self._settings.rules.filled_share in (0, 1)):
            tables, notes = [self._totals.counts], list[str]()
        else:
            tables, notes = self._in_memory.count_tables(seed)
        if not len(cells := sum_counts(tables)):
            raise DataError(
                "Under these rules nobody is followed for two years, so there is nothing to count."
            )
        counts = Counts(cells, labels=self._settings.order, missing=self._settings.missing)
        counts._notes = [*self._notes, *notes]
        return counts

    def __repr__(self) -> str:
        seen, patterns = (self._totals or self._in_memory).presence, self.patterns()
        lines = [
            f"Register of {format_count(patterns.sum())} subjects, {seen.first_year} to {seen.last_year}"
        ]
        commonest = patterns.sort_values(ascending=False, kind="stable").head(8)
        shown = [f"  {code}: {format_count(people)}" for code, people in commonest.items()]
        return "\n".join([*lines, *self._notes, "Commonest patterns:", *shown])

    @cached_property
    def _in_memory(self) -> InMemoryRegister:
        return self._read()


def _of_entries(source: Source, settings: Settings, reading: Reading | None) -> InMemoryRegister:
    table = read_table(source, as_text=[settings.subject], expected=[settings.year], reading=reading)
    subjects, names = subjects_of(table.column(settings.subject, "subject"))
    where = RowNames.of_subjects(table.row_names, subjects, names)
    table = with_dates(table, [str(table.column(settings.year, "year").name)], where)
    years = years_of(table.column(settings.year, "year"), where, settings.last_year)
    register = InMemoryRegister(table, where, names, settings)
    entries = register.complete_entries(subjects, years)
    span = settings.span(entries.year)
    register.read_births(entries.row, entries.subject, entries.year)
    register.keep(entries, span, np.ones(len(table.frame))).check(span, settings.rules)
    return register


def _order(labels: Mapping[str, Any] | None) -> dict[str, str]:
    if labels is not None and not isinstance(labels, Mapping):
        raise DataError("`labels` must be a dict such as {'sick': 'diabetes'}.")
    for state in labels or {}:
        if state not in _STATES:
            raise DataError(f"A register has no state {state!r} to label. {choices(state, _STATES)}")
    order = {name: name for name in (name_of((labels or {}).get(s, s)) for s in _STATES)}
    if len(order) < len(_STATES):
        raise DataError("`labels` must keep the three states of a register apart.")
    return order
