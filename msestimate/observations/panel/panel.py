"""`Panel`: a cohort observed at visits, with one row for each subject and time."""

import copy
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints, expand, latest, opens_run
from msestimate.core.display.notebook import data_card
from msestimate.core.errors import DataError, counted
from msestimate.observations.aggregation import transition_count_table, whole_if_possible
from msestimate.observations.declared_clocks import read_declared
from msestimate.observations.files import columns
from msestimate.observations.files.columns import MISSING, Covariate
from msestimate.observations.files.dates import with_dates
from msestimate.observations.files.reading_options import MISSING_RULES, Reading, check_rule
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Source, read_table
from msestimate.observations.panel import ages, tied_times
from msestimate.observations.panel.layouts.constructors import LayoutConstructors
from msestimate.observations.panel.sorted_rows import ENTRY, JUMPED, KEPT, Records
from msestimate.observations.panel.state_codes import listed, read_states
from msestimate.observations.panel.weights import read_weights


@dataclass(frozen=True)
class _Inputs:
    """What a panel needs to read its states again. Arrays are by position in the user's table."""

    subjects: Ints
    times: Floats
    per_year: float
    labels: Mapping[Any, Any] | None
    censored: Mapping[Any, Any] | None
    exact_entry: Any
    exact: bool | str
    age: str | None
    entry_age: str | None
    ties: str


class Panel(LayoutConstructors):
    """Observations of subjects' states over time, with rows in any order.

    Parameters
    ----------
    source
        A file's path, or a table of pandas, Polars or Arrow.
    subject, time, state
        Column names. Times are numbers or dates; dates count from each subject's first row. A row with
        an empty state only updates covariates.
    unit
        What numeric times count: "years", "months" or "days". A year is 365.25 days.
    labels
        Names for the values of the state column, as ``{1: "well"}``.
    age, entry_age
        A column of the age at each row, or of the age at the subject's first row, in years. A column
        called "age" needs no declaring.
    birth
        A column of dates of birth instead, or of births on the scale of `time`.
    clocks
        Clocks that a model of these data inherits, declared as in `MultiState`.
    exact_entry
        States that were entered at the very time of their row, from a state unknown: usually death.
    exact
        True if every transition was observed, or a column that marks the rows reached that way. On such a
        row the earlier state was kept until that moment.
    censored
        Codes that stand for one of several states, as ``{99: ["mild", "severe"]}``.
    certain
        For a model with `misclassified`, a column that marks the rows whose state is known to be right.
    weight
        A column of frequency weights: how many people each subject stands for. Zero leaves a subject out.
    survey_weight
        A column of sampling weights instead. They change the estimates, but add no information.
    missing
        "error" or "drop": what to do with a row that lacks its subject, its time or a covariate that
        the model needs.
    ties
        What to do with a visit at the very time of an exact entry: "error", "visit_first" or "drop_visit".
    reading
        Options for a file that leaves something open, as ``{"sheet": "Claims", "decimal": ","}``.
    """

    def __init__(
        self,
        source: Source,
        *,
        subject: str = "subject",
        time: str = "time",
        state: str = "state",
        unit: str = "years",
        labels: Mapping[Any, Any] | None = None,
        age: str | None = None,
        entry_age: str | None = None,
        birth: str | None = None,
        clocks: Mapping[str, Any] | None = None,
        exact_entry: Iterable[Any] | None = None,
        exact: bool | str = False,
        censored: Mapping[Any, Any] | None = None,
        certain: str | None = None,
        weight: str | None = None,
        survey_weight: str | None = None,
        missing: str = "error",
        ties: str = "error",
        reading: Reading | None = None,
    ) -> None:
        _check_options(missing, ties, age, entry_age, birth)
        self._clocks = read_declared(clocks)
        expected = (time, age, entry_age, birth, weight, survey_weight)
        table = read_table(source, as_text=(subject, state), expected=expected, reading=reading)
        table, self._weights = read_weights(table, subject, weight, survey_weight)
        self._certain = None if certain is None else str(table.column(certain, "certain").name)
        self._survey, self._missing = survey_weight is not None, missing
        self._subject_column = str(table.column(subject, "subject").name)
        subjects, names = columns.as_names(table.frame[self._subject_column])
        self._where = where = RowNames.of_subjects(table.row_names, subjects, names)
        self._time_column = str(table.column(time, "time").name)
        born = None if birth is None else str(table.column(birth, "birth").name)
        table = with_dates(table, [self._time_column, *filter(None, [born])], where, unit=unit, birth=born)
        if unit == "days":
            table.check_points([time])
        times, per_year, self._dated = columns.as_years(table.frame[self._time_column], unit, where)
        if born is not None:
            age = f"{self._time_column} less {born}"
            table = table.with_columns(
                {age: ages.from_births(table.frame[self._time_column], table.frame[born], unit, where)}
            )
        own = {table.find(age or "age"): "age", self._time_column: "time"}
        self._clock_columns = {
            name: clock for name, clock in own.items() if name and not (entry_age and clock == "age")
        }
        self._table, self._state_column = table, table.column(state, "state")
        entered = listed(exact_entry)
        self._stated = _Inputs(
            subjects, times, per_year, labels, censored, entered, exact, age, entry_age, ties
        )
        self._read_histories(())

    def _read_histories(self, model: Collection[str]) -> None:
        """Everything that depends on which names are one state, and so on the states of the `model`."""
        stated, table, states = self._stated, self._table, self._state_column
        codes, self._coding = read_states(
            table.as_written(states),
            stated.labels,
            stated.censored,
            stated.exact_entry,
            model=model,
            absent=table.absent_words(states),
        )
        self._notes = [*table.notes_given_states(states.name, self._coding.codes), *self._coding.notes]
        records, self._merged = self._sorted(stated.subjects, stated.times, codes)
        if self._dated:
            records = replace(records, time=records.time - records.time[latest(opens_run(records.subject))])
        records = replace(records, time=records.time / stated.per_year)
        records = self._without_ties(self._with_ages(records, stated.age, stated.entry_age), stated.ties)
        self._records = records.with_kinds(self._exact(records, stated.exact), self._entered(records.code))
        self._own_notes = tuple(self._notes)

    def _matched(self, states: Collection[str]) -> "Panel":
        """This panel with its states spelt as a model spells them."""
        absent = self._table.absent_words(self._state_column)
        if self._coding.is_spelt_as(states) and set(absent).isdisjoint(states):
            return self
        return copy.copy(self)._read_again(states)

    def _read_again(self, model: Collection[str]) -> "Panel":
        added = [note for note in self._notes if note not in self._own_notes]
        self._read_histories(model)
        self._notes += added
        return self

    def _first_rows(self) -> Ints:
        """Each subject's first row, by position in the user's table."""
        return self._records.row[opens_run(self._records.subject)]

    def _members_of(self, rows: Ints) -> Ints:
        """The position of each row's subject among all the panel's subjects."""
        subjects = self._stated.subjects
        return np.searchsorted(subjects[self._first_rows()], subjects[rows])

    def _taken(self, members: Ints, *, people: Floats | None = None) -> "Panel":
        """These subjects, by rising position, with any new weights. A copy of "7" is named "7#2"."""
        subjects, taken = self._stated.subjects, copy.copy(self)
        order, own = np.argsort(subjects, kind="stable"), subjects[self._first_rows()][members]
        starts, ends = (np.searchsorted(subjects[order], own, side) for side in ("left", "right"))
        owner, offset = expand(ends - starts)
        rows, copies = order[starts[owner] + offset], np.arange(len(own)) - latest(opens_run(own))
        names = self._where.subjects[order[starts]]
        names[copies > 0] += np.strings.add("#", (copies[copies > 0] + 1).astype(str)).astype(object)
        table = self._table.take(rows)
        taken._table = table.with_columns({self._subject_column: names[owner]}) if copies.any() else table
        taken._where = RowNames(table.row_names, names[owner])
        taken._state_column = table.frame[self._state_column.name]
        taken._stated = replace(self._stated, subjects=owner, times=self._stated.times[rows])
        if self._weights is not None:
            taken._weights = self._weights[rows] if people is None else people[owner]
        return taken._read_again(self.states)

    @property
    def states(self) -> tuple[str, ...]:
        """The states that occur, by their labels."""
        return tuple(code for code in self._coding.codes if code not in self._coding.censored)

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped, merged or assumed in reading the data."""
        return tuple(self._notes)

    def transition_counts(self) -> pd.DataFrame:
        """How often each state (rows) was followed by each state (columns) at the subject's next visit."""
        earlier, later = self._records.steps()
        return transition_count_table(self._coding.codes, earlier.code, later.code, self._people(later))

    def moves(self) -> pd.DataFrame:
        """Another name for `transition_counts`."""
        return self.transition_counts()

    def summary(self) -> pd.Series:
        """Counts of subjects, rows and years, and of each kind of row, with any frequency weights."""
        records = self._records
        earlier, later = records.steps()
        firsts, seen = records[opens_run(records.subject)], records.with_states()

        def total(rows: Records) -> float:
            return whole_if_possible(self._people(rows).sum()).item()

        figures = {
            "subjects": total(firsts),
            "rows": total(records),
            "intervals": total(later),
            "person-years": float(((later.time - earlier.time) * self._people(later)).sum()),
            "exact entries": total(later[later.kind == ENTRY]),
            "fully observed intervals": total(later[np.isin(later.kind, (KEPT, JUMPED))]),
            "censored rows": total(seen[self._coding.among(self._coding.censored, seen.code)]),
            "rows without a state": total(records[~records.has_state]),
            "subjects with one row": total(firsts[~np.isin(firsts.subject, later.subject)]),
        }
        return pd.Series(figures, dtype=object, name="panel")

    def _repr_html_(self) -> str:
        return data_card(repr(self), self.summary(), self.notes, self.transition_counts())

    def __repr__(self) -> str:
        figures = {name: round(figure, 6) for name, figure in self.summary().items()}
        lines = [
            f"Panel of {counted(figures['subjects'], 'subject')} and {counted(figures['rows'], 'row')}, "
            f"over {figures['person-years']:,.1f} person-years"
        ]
        lines += [f"  {name}: {count:,}" for name, count in list(figures.items())[4:] if count]
        if self._survey:
            lines.append("  survey weights: used in fits, but not in these counts")
        elif self._weights is not None:
            distinct = counted(int(opens_run(self._records.subject).sum()), "subject")
            lines.append(f"  frequency weights: these counts rest on the rows of {distinct}")
        if not np.isnan(self._records.age).all():
            lines.append(f"  ages: {np.nanmin(self._records.age):.1f} to {np.nanmax(self._records.age):.1f}")
        return "\n".join(
            [*lines, *self._notes, "Observed transitions:", self.transition_counts().to_string()]
        )

    def _people(self, records: Records) -> Floats:
        """How many people each row stands for."""
        return np.ones(len(records)) if self._weights is None or self._survey else self._weights[records.row]

    def _sorted(self, subjects: Ints, times: Floats, codes: Ints) -> tuple[Records, Ints]:
        """The usable rows in order, without repeats, and the pairs of rows that were merged."""
        lacking = (subjects == MISSING) | np.isnan(times)
        if lacking.any() and self._missing == "error":
            rule, remedy = "Every row needs a subject and a time.", "Fill them in, or pass missing='drop'."
            remedy += self._table.missing_hint([self._subject_column])
            raise self._where.error(rule, np.flatnonzero(lacking), remedy)
        if lacking.any():
            self._notes.append(f"Dropped {counted(int(lacking.sum()), 'row')} without a subject or a time.")
        if (lacking | (codes == MISSING)).all():
            raise DataError("No row has a subject, a time and a state. Check the three column names.")
        # At one time, a visit comes first, then an exact entry, then a change of covariates.
        rank = np.where(codes == MISSING, 2, self._entered(codes))
        row = np.lexsort((codes, rank, times, subjects))
        row = row[~lacking[row]]
        unset = np.full(len(row), np.nan)
        records, merged = tied_times.merge_repeats(
            Records(row, subjects[row], times[row], unset, codes[row], np.zeros_like(row))
        )
        if len(merged):
            self._notes.append(f"Dropped {counted(len(merged), 'row')} repeating a subject, time and state.")
        return records, merged

    def _entered(self, codes: Ints) -> Flags:
        return self._coding.among(self._coding.exact_entry, codes)

    def _without_ties(self, records: Records, rule: str) -> Records:
        records, notes = tied_times.settle_ties(
            records, self._entered(records.code), rule, self._coding, self._where
        )
        self._notes += notes
        return records

    def _certain_rows(self) -> Flags:
        """By position in the user's table. A row that is left empty is not certain."""
        if self._certain is None:
            return np.zeros(len(self._table.frame), dtype=bool)
        column = self._table.frame[self._certain]
        flags = columns.as_flags(column, columns.as_names(column)[0] != MISSING, self._where)
        self._check_merged(self._certain, flags.astype(float))
        return flags

    def _exact(self, records: Records, exact: bool | str) -> Flags:
        if isinstance(exact, bool | np.bool_):
            return np.full(len(records), exact)
        needed = np.zeros(len(self._table.frame), dtype=bool)
        needed[records.steps()[1].row] = True
        flags = columns.as_flags(self._table.column(exact, "exact"), needed, self._where)
        self._check_merged(exact, flags.astype(float))
        return flags[records.row]

    def _with_ages(self, records: Records, age: str | None, entry_age: str | None) -> Records:
        """Add ages. A fault in an undeclared column "age" matters only to a model that uses age."""
        self._age_fault: str | None = None
        name, read = (entry_age, ages.ages_from_entry) if entry_age else (age or "age", ages.current_ages)
        declared = bool(age or entry_age)
        if not declared and self._table.find(name) is None:
            self._age_fault = (
                "The model uses `age`, but the panel has none. Pass `age` or `entry_age` to Panel."
            )
            return records
        try:
            given = columns.as_numbers(
                self._table.column(name, "entry_age" if entry_age else "age"), self._where
            )
            self._check_merged(name, given)
            aged = replace(records, age=read(records, given[records.row], name, self._where))
            filled = int((np.isnan(given[records.row]) & ~np.isnan(aged.age)).sum())
            if filled and not entry_age:
                self._notes.append(f"Worked out {counted(filled, 'missing age')} from other rows.")
            return aged
        except DataError as fault:
            if declared:
                raise
            self._age_fault = str(fault)
            self._clock_columns = {self._time_column: "time"}
            self._notes.append("Column 'age' does not advance with time, so the panel has no age clock.")
            return records

    def _column(self, name: str) -> pd.Series:
        return self._table.variable(name, ("age", "time"))

    def _names_subjects(self, name: str) -> bool:
        found = self._table.find(name)
        return found == self._subject_column or (name == "subject" and found is None)

    def _covariate(self, name: str) -> Covariate:
        """A column by position in the user's table."""
        covariate = columns.as_covariate(self._column(name), self._where)
        self._check_merged(name, covariate.values)
        return covariate

    def _levels(self, name: str) -> Covariate:
        """A column of groups, as names even if they are numbers. "subject" needs no column of that name."""
        name = self._subject_column if self._names_subjects(name) else name
        levels = columns.as_levels(self._table.as_codes(self._column(name)))
        self._check_merged(name, levels.values)
        return levels

    def _check_merged(self, name: str, values: Floats) -> None:
        """Rows come in any order, so neither of two merged rows can be preferred where they differ."""
        one, other = values[self._merged.T]
        differs = (one != other) & ~(np.isnan(one) & np.isnan(other))
        if differs.any():
            rule = f"Rows with the same subject, time and state must agree in column {name!r}."
            raise self._where.error(rule, self._merged[differs], "Keep the right one of each pair.")


def _check_options(
    missing: str, tie_rule: str, age: str | None, entry_age: str | None, birth: str | None
) -> None:
    check_rule(missing, MISSING_RULES, "missing")
    check_rule(tie_rule, tied_times.RULES, "ties")
    if age and entry_age:
        raise DataError("Give `age` (the age at each row) or `entry_age` (at the first row), not both.")
    if birth and (age or entry_age):
        raise DataError("Give `birth` or a column of ages, not both.")
