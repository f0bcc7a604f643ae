"""States inferred from yearly presence in a register, after Akat, Selcuk-Kestel and Tank (2018)."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msestimate.arrays import Flags, Floats, Ints, latest, opens_run
from msestimate.errors import DataError, choices, counted, warn
from msestimate.observations import columns, sightings
from msestimate.observations.cells import amount, whole_if_possible
from msestimate.observations.columns import MISSING
from msestimate.observations.counts import Counts
from msestimate.observations.dates import with_dates
from msestimate.observations.formats.options import Reading
from msestimate.observations.names import name_of
from msestimate.observations.panel import Panel
from msestimate.observations.presence import Presence, Rules, Years
from msestimate.observations.rows import RowNames
from msestimate.observations.sightings import Entries
from msestimate.observations.table import Source, Table, read_table
from msestimate.observations.tallies import cells_of, kept_columns

_STATES = ("well", "sick", "dead")
_OWN_COLUMNS = ("subject", "time", "state", "age", "weight", "from", "to", "count", "interval")


class Register:
    """Who appeared in which year, and the rules that turn absences into states.

    A subject is "sick" in each year with an entry. The register itself never shows a death or a recovery:
    they come from the rules, and `notes` counts every case.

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
        table = read_table(source, as_text=[subject], expected=[year], reading=reading)
        subjects, self._names = sightings.subjects_of(table.column(subject, "subject"))
        self._where = RowNames(table.row_names, np.concatenate([self._names, np.full(1, None)])[subjects])
        table = with_dates(table, [str(table.column(year, "year").name)], self._where)
        self._open(table, labels, missing)
        first, last = (
            None if given is None else sightings.whole_year(given, argument)
            for given, argument in ((first_year, "first_year"), (last_year, "last_year"))
        )
        years = sightings.years_of(table.column(year, "year"), self._where, last)
        entries = self._complete(subjects, years, present)
        span = (
            int(entries.year.min()) if first is None else first,
            int(entries.year.max()) if last is None else last,
        )
        self._births = self._read_births(age, entries.row, entries.subject, entries.year)
        self._read(entries, span, np.ones(len(table.frame)), covariates, rules)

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
        self._open(table, labels, missing)
        rows = np.arange(len(table.frame))
        self._names, self._where = table.row_names, RowNames(table.row_names, np.full(len(rows), None))
        entries = sightings.from_codes(table.column(pattern, "pattern"), self._where, first_year)
        people = np.ones(len(rows))
        if count is not None or table.find("count"):
            table.check_points([count or "count"])
            people = columns.as_numbers(table.column(count or "count", "count"), self._where)
            rule = f"Column {count or 'count'!r} needs a number that is at least 0 on every row."
            self._where.refuse_values(~(people >= 0), people, rule, "Correct these rows.")
        self._births = self._read_births(age, rows, rows, np.full(len(rows), first_year))
        self._read(entries, (first_year, int(entries.year.max())), people, covariates, rules)
        return self

    @property
    def notes(self) -> tuple[str, ...]:
        """What was dropped or merged, and each rule with the number of cases that it was applied to."""
        return tuple(self._notes)

    def patterns(self) -> pd.Series:
        """The number of subjects with each pattern of presence, such as "101", before any rule."""
        seen = self._presence
        subject = np.cumsum(opens_run(seen.subject)) - 1
        digits = np.full((subject[-1] + 1, seen.last_year - seen.first_year + 1), b"0")
        digits[subject[seen.present], seen.year[seen.present] - seen.first_year] = b"1"
        codes, code = np.unique(digits.view(f"S{digits.shape[1]}").ravel(), return_inverse=True)
        people = whole_if_possible(np.bincount(code, seen.people[opens_run(seen.subject)]))
        return pd.Series(people, pd.Index(codes.astype(str), name="pattern"), name="subjects")

    def to_panel(self, *, seed: int | None = None) -> Panel:
        """A visit for each subject and year. `seed` chooses the gaps to `reassign`."""
        filled, notes = self._chosen_gaps(seed)
        years, seen = self._years(filled), self._presence
        frame = self._described(years, np.arange(len(years.year)))
        frame["subject"], frame["state"] = self._people_names(years), self._state_names(years.state)
        weight = "weight" if (seen.people != 1).any() else None
        if weight:
            frame[weight] = seen.people[years.sighting]
        panel = Panel(frame, labels=self._order, weight=weight, missing=self._missing)
        panel._notes = [*self._notes, *notes]
        return panel

    def to_counts(self, *, seed: int | None = None) -> Counts:
        """Yearly moves by age, year and covariates.

        Without a `seed`, each gap is filled by the fraction `reassign`, so counts may be fractional. With
        one, the gaps are those that `to_panel` chooses.
        """
        seen, share, notes = self._presence, self._presence.rules.filled_share, list[str]()
        if seed is None:
            cases = [(seen.fillable, share), (np.zeros_like(seen.fillable), 1 - share)]
        else:
            filled, notes = self._chosen_gaps(seed)
            cases = [(filled, 1.0)]
        moves = pd.concat([self._moves(filled, part) for filled, part in cases if part], ignore_index=True)
        keys = [name for name in moves.columns if name != "count"]
        moves = moves.groupby(keys, dropna=False, observed=True, sort=False, as_index=False)["count"].sum()
        counts = Counts(moves, labels=self._order, missing=self._missing)
        counts._notes = [*self._notes, *notes]
        return counts

    def __repr__(self) -> str:
        seen, patterns = self._presence, self.patterns()
        lines = [f"Register of {amount(patterns.sum())} subjects, {seen.first_year} to {seen.last_year}"]
        commonest = patterns.sort_values(ascending=False, kind="stable").head(8)
        shown = [f"  {code}: {amount(people)}" for code, people in commonest.items()]
        return "\n".join([*lines, *self._notes, "Commonest patterns:", *shown])

    def _open(self, table: Table, labels: Mapping[str, Any] | None, missing: str) -> None:
        if missing not in ("error", "drop"):
            raise DataError(f"{missing!r} is not a rule for `missing`. {choices(missing, ('error', 'drop'))}")
        if labels is not None and not isinstance(labels, Mapping):
            raise DataError("`labels` must be a dict such as {'sick': 'diabetes'}.")
        for state in labels or {}:
            if state not in _STATES:
                raise DataError(f"A register has no state {state!r} to label. {choices(state, _STATES)}")
        self._order = {name: name for name in (name_of((labels or {}).get(s, s)) for s in _STATES)}
        if len(self._order) < len(_STATES):
            raise DataError("`labels` must keep the three states of a register apart.")
        self._table, self._missing, self._notes = table, missing, list(table.notes)

    def _complete(self, subjects: Ints, years: Floats, present: str | None) -> Entries:
        """The rows that have a subject, a year and, if there is such a column, a mark of presence."""
        marks = np.ones(len(years))
        if present is not None or self._table.find("present"):
            marks = sightings.presence_of(self._table.column(present or "present", "present"), self._where)
        lacking = (subjects == MISSING) | np.isnan(years) | np.isnan(marks)
        if lacking.all() or (lacking.any() and self._missing == "error"):
            rule = "Every row needs a subject and a year, and a value in any column for `present`."
            raise self._where.error(rule, np.flatnonzero(lacking), "Fill them in, or pass missing='drop'.")
        self._note(int(lacking.sum()), "Dropped {} without a subject, a year or a mark of presence.")
        rows = np.flatnonzero(~lacking)
        return Entries(rows, subjects[rows], years[rows].astype(np.int64), marks[rows] == 1)

    def _note(self, n: int, wording: str, noun: str = "row") -> None:
        if n:
            self._notes.append(wording.format(counted(n, noun)))

    def _read_births(self, age: str | None, rows: Ints, subjects: Ints, years: Ints) -> Floats | None:
        if age is None and self._table.find("age") is None:
            return None
        try:
            births = sightings.births_of(self._table, age or "age", rows, subjects, years, self._where)
        except DataError:
            if age is not None or "age" in self._table.frame.columns:
                raise
            self._notes.append(
                f"Column {self._table.find('age')!r} is not the age at each entry, and is unused."
            )
            return None
        if (births[~np.isnan(births)] % 1 == 0).all():
            self._notes.append("Ages are taken as exact. If they are ages last birthday, add 0.5 to them.")
        return births

    def _read(
        self, entries: Entries, span: tuple[int, int], people: Floats, covariates: Sequence[str], rules: Rules
    ) -> None:
        """`people` is by position in the table."""
        inside = (entries.year >= span[0]) & (entries.year <= span[1])
        self._note(int((~inside).sum()), f"Dropped {{}} outside {span[0]} to {span[1]}.")
        sightings.check_coverage(entries.year[inside], *span)
        self._note(int((people == 0).sum()), "Dropped {} with a count of zero.")
        entries = self._sighted(entries[inside & (people[entries.row] > 0)], rules.onset)
        new = opens_run(entries.subject) | opens_run(entries.year)
        self._note(int((~new & entries.present).sum()), "Merged {} repeating a subject and year.")
        once = entries[new]
        self._presence = Presence(once.subject, once.year, once.present, people[once.row], *span, rules)
        if self._presence.horizon <= span[0]:
            raise DataError(f"The register is too short to confirm {rules.absent_years} `absent_years`.")
        self._covariates: dict[str, tuple[Ints, Floats]] = {}  # by sighting: a row with the value, its code
        for name in kept_columns(covariates, _OWN_COLUMNS):
            values = columns.as_covariate(self._table.column(name, "covariates"), self._where).values
            rows = sightings.agreed_rows(name, values, entries.row, np.cumsum(new) - 1, self._where)
            self._covariates[name] = rows, values[rows]
        self._notes += self._presence.notes()

    def _sighted(self, entries: Entries, onset: bool) -> Entries:
        """In order, the entries of presence and, with `onset`, the earliest of each subject who has none."""
        if not entries.present.any():
            raise DataError("Nobody is ever present in the register. Check the marks of presence.")
        entries = entries[np.lexsort((entries.year, entries.subject))]
        ever = np.bincount(entries.subject, entries.present)[entries.subject] > 0
        earliest = ~ever & (entries.year == entries.year[latest(opens_run(entries.subject))])
        if not onset:
            never = int((~ever & opens_run(entries.subject)).sum())
            self._note(never, "Left out the rows of {} never present.", "subject")
        elif ever.all():
            warn(
                "Everyone in the register appears at some time, so the rate of onset will be far too high. "
                "Add the people who never appear, or leave `onset` out."
            )
        return entries[entries.present | (earliest & onset)]

    def _chosen_gaps(self, seed: int | None) -> tuple[Flags, list[str]]:
        """The gaps to fill, with a note if chance had a part."""
        seen, share = self._presence, self._presence.rules.filled_share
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

    def _years(self, filled: Flags) -> Years:
        """The states, from birth at the earliest."""
        years = self._presence.years(filled)
        if self._births is None:
            return years
        born = ~(years.year < self._births[self._presence.subject[years.sighting]])
        return Years(years.sighting[born], years.person[born], years.year[born], years.state[born])

    def _ages(self, years: Years) -> dict[str, Floats]:
        if self._births is None:
            return {}
        return {"age": (years.year - self._births[self._presence.subject[years.sighting]]).round(9)}

    def _described(self, years: Years, which: Ints) -> pd.DataFrame:
        """The clocks and covariates of some person-years."""
        clocks = {"time": years.year} | self._ages(years)
        held = {
            name: self._table.column(name, "covariates")
            .iloc[rows[years.sighting[which]]]
            .reset_index(drop=True)
            for name, (rows, _) in self._covariates.items()
        }
        return pd.DataFrame({name: values[which] for name, values in clocks.items()} | held)

    def _state_names(self, states: Ints) -> pd.Categorical:
        return pd.Categorical.from_codes(states, list(self._order))

    def _people_names(self, years: Years) -> pd.Categorical:
        """The subjects' own identifiers, with "(2)" and so on after a return."""
        first = opens_run(years.person)
        subject = self._presence.subject[years.sighting[first]]
        returns = np.arange(len(subject)) - latest(opens_run(subject))
        names = self._names[subject].astype(str).astype(object)
        names[returns > 0] += [f" ({n + 1})" for n in returns[returns > 0]]
        return pd.Categorical.from_codes(np.cumsum(first) - 1, names)

    def _moves(self, filled: Flags, share: float) -> pd.DataFrame:
        """The counts of moves with these gaps filled, times `share`."""
        years = self._years(filled)
        start = np.flatnonzero(~opens_run(years.person)) - 1
        if not len(start):
            raise DataError("Under these rules nobody is followed for two years, so there are no moves.")
        held = [values[years.sighting] for _, values in self._covariates.values()]
        keys = [key[start] for key in (*held, years.year, *self._ages(years).values(), years.state)]
        cell, first = cells_of([*keys, years.state[start + 1]])
        ends = {"from": years.state[start[first]], "to": years.state[start[first] + 1]}
        return self._described(years, start[first]).assign(
            **{name: self._state_names(states) for name, states in ends.items()},
            count=share * np.bincount(cell, self._presence.people[years.sighting[start]]),
        )
