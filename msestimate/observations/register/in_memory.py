"""A register that is held in memory, whole or for some of its subjects, and its panel and counts."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints, latest, opens_run
from msestimate.core.errors import DataError, counted, warn
from msestimate.observations.aggregation import cells_of, kept_columns, whole_if_possible
from msestimate.observations.files import columns
from msestimate.observations.files.columns import MISSING
from msestimate.observations.files.reading_options import MISSING_RULES, check_rule
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Table
from msestimate.observations.panel.panel import Panel
from msestimate.observations.register.absence_rules import PersonYears, Presence, Rules
from msestimate.observations.register.column_reader import (
    Entries,
    agreed_rows,
    births_of,
    check_coverage,
    presence_of,
)

NoteCounts: TypeAlias = Counter[tuple[str, str]]  # cases, by a note's wording and what it counts

_OWN_COLUMNS = ("subject", "time", "state", "age", "weight", "from", "to", "count", "interval")


@dataclass(frozen=True)
class Settings:
    """The columns of a register, and what is to be made of them."""

    rules: Rules
    order: Mapping[str, str]  # the names of the states
    missing: str
    age: str | None
    covariates: Sequence[str]
    subject: str = "subject"
    year: str = "year"
    present: str | None = None
    first_year: int | None = None
    last_year: int | None = None

    def __post_init__(self) -> None:
        check_rule(self.missing, MISSING_RULES, "missing")

    def span(self, years: Floats) -> tuple[int, int]:
        """The first and the last year to use."""
        return (
            int(np.nanmin(years)) if self.first_year is None else self.first_year,
            int(np.nanmax(years)) if self.last_year is None else self.last_year,
        )


@dataclass(frozen=True)
class Coverage:
    """What can be judged only of a whole register."""

    years: Ints  # that have an entry
    anyone: bool  # is ever present
    everyone: bool

    def __or__(self, other: "Coverage") -> "Coverage":
        years = np.union1d(self.years, other.years)
        return Coverage(years, self.anyone or other.anyone, self.everyone and other.everyone)

    def check(self, span: tuple[int, int], rules: Rules) -> None:
        check_coverage(self.years, *span)
        if not self.anyone:
            raise DataError("Nobody is ever present in the register. Check the marks of presence.")
        if rules.onset and self.everyone:
            warn(
                "Everyone in the register appears at some time, so the rate of onset will be far too high. "
                "Add the people who never appear, or leave `onset` out."
            )
        if span[1] - rules.absent_years < span[0]:
            raise DataError(f"The register is too short to confirm {rules.absent_years} `absent_years`.")


def notes_of(note_counts: NoteCounts) -> list[str]:
    return [wording.format(counted(n, noun)) for (wording, noun), n in note_counts.items() if n]


def sum_counts(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Tables of counts as one, with a row for each cell."""
    if not (found := [table for table in tables if len(table)]):
        return pd.DataFrame()
    table = pd.concat(found, ignore_index=True)
    keys = [name for name in table.columns if name != "count"]
    return table.groupby(keys, dropna=False, observed=True, sort=False, as_index=False)["count"].sum()


class InMemoryRegister:
    """It is filled in steps: `complete_entries` if the rows are entries, `read_births`, and `keep`."""

    def __init__(self, table: Table, where: RowNames, names: Any, settings: Settings) -> None:
        self._table, self._where, self._names, self._settings = table, where, names, settings
        self._births: Floats | None = None
        self.note_counts: NoteCounts = Counter()

    def complete_entries(self, subjects: Ints, years: Floats) -> Entries:
        """The rows that have a subject, a year and, if there is such a column, a mark of presence."""
        marks, present = np.ones(len(years)), self._settings.present
        if present is not None or self._table.find("present"):
            marks = presence_of(self._table.column(present or "present", "present"), self._where)
        lacking = (subjects == MISSING) | np.isnan(years) | np.isnan(marks)
        if lacking.all() or (lacking.any() and self._settings.missing == "error"):
            rule = "Every row needs a subject and a year, and a value in any column for `present`."
            raise self._where.error(rule, np.flatnonzero(lacking), "Fill them in, or pass missing='drop'.")
        self._note(int(lacking.sum()), "Dropped {} without a subject, a year or a mark of presence.")
        rows = np.flatnonzero(~lacking)
        return Entries(rows, subjects[rows], years[rows].astype(np.int64), marks[rows] == 1)

    def read_births(self, rows: Ints, subjects: Ints, years: Ints) -> None:
        age = self._settings.age
        if age is None and self._table.find("age") is None:
            return
        try:
            births = births_of(self._table, age or "age", rows, subjects, years, self._where)
        except DataError:
            if age is not None or "age" in self._table.frame.columns:
                raise
            self._note(1, f"Column {self._table.find('age')!r} is not the age at each entry, and is unused.")
            return
        if (births[~np.isnan(births)] % 1 == 0).all():
            self._note(1, "Ages are taken as exact. If they are ages last birthday, add 0.5 to them.")
        self._births = births

    def keep(self, entries: Entries, span: tuple[int, int], people: Floats) -> Coverage:
        """Keep the appearances within the span. `people` is by position in the table."""
        rules, inside = self._settings.rules, (entries.year >= span[0]) & (entries.year <= span[1])
        self._note(int((~inside).sum()), f"Dropped {{}} outside {span[0]} to {span[1]}.")
        self._note(int((people == 0).sum()), "Dropped {} with a count of zero.")
        years = np.unique(entries.year[inside])
        entries = entries[inside & (people[entries.row] > 0)]
        entries = entries[np.lexsort((entries.year, entries.subject))]
        ever = np.bincount(entries.subject, entries.present)[entries.subject] > 0
        if not rules.onset:
            never = int((~ever & opens_run(entries.subject)).sum())
            self._note(never, "Left out the rows of {} never present.", "subject")
        # With `onset`, a subject who is never present keeps the earliest entry.
        earliest = ~ever & (entries.year == entries.year[latest(opens_run(entries.subject))])
        entries = entries[entries.present | (earliest & rules.onset)]
        new = opens_run(entries.subject) | opens_run(entries.year)
        self._note(int((~new & entries.present).sum()), "Merged {} repeating a subject and year.")
        once = entries[new]
        self.presence = Presence(once.subject, once.year, once.present, people[once.row], *span, rules)
        self._covariates: dict[str, tuple[Ints, Floats]] = {}  # by appearance: a row with the value, its code
        for name in kept_columns(self._settings.covariates, _OWN_COLUMNS):
            values = columns.as_covariate(self._table.column(name, "covariates"), self._where).values
            rows = agreed_rows(name, values, entries.row, np.cumsum(new) - 1, self._where)
            self._covariates[name] = rows, values[rows]
        return Coverage(years, bool(ever.any()), bool(ever.all()))

    def notes(self) -> list[str]:
        return [*self._table.notes, *notes_of(self.note_counts), *self.presence.notes()]

    def patterns(self) -> pd.Series:
        seen = self.presence
        subject = np.cumsum(opens_run(seen.subject)) - 1
        digits = np.full((subject[-1] + 1, seen.last_year - seen.first_year + 1), b"0")
        digits[subject[seen.present], seen.year[seen.present] - seen.first_year] = b"1"
        codes, code = np.unique(digits.view(f"S{digits.shape[1]}").ravel(), return_inverse=True)
        people = whole_if_possible(np.bincount(code, seen.people[opens_run(seen.subject)]))
        return pd.Series(people, pd.Index(codes.astype(str), name="pattern"), name="subjects")

    def to_panel(self, seed: int | None) -> tuple[Panel, list[str]]:
        filled, notes = self._chosen_gaps(seed)
        years, seen = self._years(filled), self.presence
        frame = self._clocks_and_covariates(years, np.arange(len(years.year)))
        frame["subject"], frame["state"] = self._people_names(years), self._state_names(years.state)
        weight = "weight" if (seen.people != 1).any() else None
        if weight:
            frame[weight] = seen.people[years.appearance]
        return Panel(frame, labels=self._settings.order, weight=weight, missing=self._settings.missing), notes

    def count_tables(self, seed: int | None) -> tuple[list[pd.DataFrame], list[str]]:
        """Tables that add up to the yearly transition counts."""
        seen, share, notes = self.presence, self.presence.rules.filled_share, list[str]()
        if seed is None:
            cases = [(seen.fillable, share), (np.zeros_like(seen.fillable), 1 - share)]
        else:
            filled, notes = self._chosen_gaps(seed)
            cases = [(filled, 1.0)]
        return [self._count_table(filled, part) for filled, part in cases if part], notes

    def _note(self, n: int, wording: str, noun: str = "row") -> None:
        self.note_counts[wording, noun] += n

    def _chosen_gaps(self, seed: int | None) -> tuple[Flags, list[str]]:
        """The gaps to fill, with a note if they were drawn at random."""
        seen, share = self.presence, self.presence.rules.filled_share
        gaps = np.flatnonzero(seen.fillable)
        if share in (0, 1) or not len(gaps):
            return seen.fillable & (share == 1), []
        if seed is None or (seen.people[gaps] != 1).any():
            raise DataError(
                "Choosing which gaps to `reassign` needs a `seed`, and one row for each person. Without "
                "them, use to_counts(), which fills that fraction of every gap."
            )
        filled = np.zeros(len(seen.year), dtype=bool)
        filled[np.random.default_rng(seed).choice(gaps, round(share * len(gaps)), replace=False)] = True
        return filled, [f"Seed {seed} chose the {counted(int(filled.sum()), 'gap')} to fill."]

    def _years(self, filled: Flags) -> PersonYears:
        """The states, from birth at the earliest."""
        years = self.presence.years(filled)
        if self._births is None:
            return years
        born = ~(years.year < self._births[self.presence.subject[years.appearance]])
        return PersonYears(years.appearance[born], years.person[born], years.year[born], years.state[born])

    def _ages(self, years: PersonYears) -> dict[str, Floats]:
        if self._births is None:
            return {}
        return {"age": (years.year - self._births[self.presence.subject[years.appearance]]).round(9)}

    def _clocks_and_covariates(self, years: PersonYears, which: Ints) -> pd.DataFrame:
        """The clocks and covariates of some person-years."""
        clocks = {"time": years.year} | self._ages(years)
        held = {
            name: self._table.column(name, "covariates")
            .iloc[rows[years.appearance[which]]]
            .reset_index(drop=True)
            for name, (rows, _) in self._covariates.items()
        }
        return pd.DataFrame({name: values[which] for name, values in clocks.items()} | held)

    def _state_names(self, states: Ints) -> pd.Categorical:
        return pd.Categorical.from_codes(states, list(self._settings.order))

    def _people_names(self, years: PersonYears) -> pd.Categorical:
        """The subjects' own identifiers, with "(2)" and so on after a return."""
        first = opens_run(years.person)
        subject = self.presence.subject[years.appearance[first]]
        returns = np.arange(len(subject)) - latest(opens_run(subject))
        names = self._names[subject].astype(str).astype(object)
        names[returns > 0] += [f" ({n + 1})" for n in returns[returns > 0]]
        return pd.Categorical.from_codes(np.cumsum(first) - 1, names)

    def _count_table(self, filled: Flags, share: float) -> pd.DataFrame:
        """The transition counts with these gaps filled, times `share`."""
        years = self._years(filled)
        start = np.flatnonzero(~opens_run(years.person)) - 1
        if not len(start):
            return pd.DataFrame()
        held = [values[years.appearance] for _, values in self._covariates.values()]
        keys = [key[start] for key in (*held, years.year, *self._ages(years).values(), years.state)]
        cell, first = cells_of([*keys, years.state[start + 1]])
        ends = {"from": years.state[start[first]], "to": years.state[start[first] + 1]}
        return self._clocks_and_covariates(years, start[first]).assign(
            **{name: self._state_names(states) for name, states in ends.items()},
            count=share * np.bincount(cell, self.presence.people[years.appearance[start]]),
        )
