"""Tables with a row for each cell of sex, age and duration, and the schedules that they hold."""

import hashlib
import secrets
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from msestimate.actuarial.contracts.schedules import CERTAIN, Rule, Schedule, by_age, by_sex
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, quoted
from msestimate.observations.files.columns import as_names, as_numbers
from msestimate.observations.files.row_names import RowNames
from msestimate.observations.files.table import Source, read_table

_LONGEST = 10_000  # steps since entry


class Cells:
    """A table whose columns `sex`, `age` and `duration` may each be absent, or blank to mean all."""

    def __init__(self, source: Source, argument: str) -> None:
        self._table, self.argument = read_table(source, as_text=("from", "to", "state", "sex")), argument
        self.where = RowNames(self._table.row_names, np.full(len(self._table.frame), None))
        self.rows = np.arange(len(self._table.frame))
        self.columns = [name.strip().lower() for name in self._table.frame.columns]
        self.sex = self.names("sex", optional=True)
        self.age = self.numbers("age", Rule("An age"), optional=True)
        self.duration = self.numbers("duration", Rule("A duration", 1, _LONGEST), optional=True)
        rule = "A duration is a whole number of steps, 1 for the first step in a state."
        self.where.refuse_values(self.duration % 1 > 0, self.duration, rule, "Number the steps 1, 2, 3.")

    def has(self, *names: str) -> bool:
        return all(self._table.find(name) is not None for name in names)

    def names(self, column: str, *, optional: bool = False) -> Floats:
        """Text by row, empty where it is blank."""
        if optional and not self.has(column):
            return np.full(len(self.rows), "", dtype=object)
        codes, names = as_names(self._table.column(column, self.argument))
        found = np.array([*names, ""], dtype=object)[codes]
        if not optional:
            self.where.refuse_values(found == "", found, f"Column {column!r} cannot be blank.", "Fill it in.")
        return found

    def numbers(self, column: str, rule: Rule, *, optional: bool = False) -> Floats:
        """Numbers by row, NaN where they are blank."""
        if optional and not self.has(column):
            return np.full(len(self.rows), np.nan)
        values = as_numbers(self._table.column(column, self.argument), self.where)
        bad = ~rule.allows(values) & ~(optional & np.isnan(values))
        text = f"{rule.name} must be {rule.range}, in column {column!r} of `{self.argument}`."
        self.where.refuse_values(bad, values, text, rule.remedy or "Correct those rows.")
        return values

    def schedule(self, values: Floats, rule: Rule, rows: Ints | None = None) -> Schedule:
        """From values by row and column. A row holds from its age and duration until the next."""
        rows = self.rows if rows is None else rows
        sexes = self.sex[rows]
        if not self.is_given(sexes != "", rows, "sex"):
            return self._by_age(values, rule, rows)
        return by_sex({sex: self._by_age(values, rule, rows[sexes == sex]) for sex in pd.unique(sexes)}, rule)

    def _by_age(self, values: Floats, rule: Rule, rows: Ints) -> Schedule:
        ages = self.age[rows]
        if not self.is_given(~np.isnan(ages), rows, "age"):
            return self._by_duration(values, rule, rows)
        return by_age({age: self._by_duration(values, rule, rows[ages == age]) for age in set(ages)}, rule)

    def _by_duration(self, values: Floats, rule: Rule, rows: Ints) -> Schedule:
        self.is_given(~np.isnan(self.duration[rows]), rows, "duration")
        rows = rows[np.argsort(self.duration[rows], kind="stable")]
        durations = np.nan_to_num(self.duration[rows], nan=1.0)
        repeats = np.flatnonzero(np.diff(durations) == 0)
        if len(repeats):
            raise self.where.error(
                f"{rule.name} is given twice for the same sex, age and duration.",
                np.column_stack([rows[repeats], rows[repeats + 1]]),
                "Keep one row for each cell, and name the columns 'sex', 'age' and 'duration'. The table has "
                f"{quoted(self.columns)}.",
            )
        if durations[0] != 1:
            text = f"{rule.name} must be given from duration 1, the first step in a state."
            raise self.where.error(text, rows[:1], "Add a row for duration 1.")
        held = np.searchsorted(durations, np.arange(durations[-1]) + 1, side="right") - 1
        return Schedule.fixed(values[rows[held]])

    def is_given(self, given: Flags, rows: Ints, column: str) -> bool:
        if given.any() and not given.all():
            text = (
                f"Column {column!r} of `{self.argument}` is blank in some rows of a figure, but not in all."
            )
            raise self.where.error(text, rows[~given], "Fill it in.")
        return bool(given.any())


class CountDraws:
    """Draws of the rates and chances behind counts. Column 0 has the observed ratio."""

    def __init__(self, draws: int, seed: int | None) -> None:
        if isinstance(draws, bool) or not isinstance(draws, Integral) or not 2 <= draws <= 1_000_000:
            raise ModelError(f"`draws` must be a whole number from 2 to 1,000,000, not {draws!r}.")
        if seed is not None and (isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0):
            raise ModelError(f"`seed` must be a whole number from 0, not {seed!r}.")
        self._rng: np.random.Generator = np.random.default_rng(
            secrets.randbelow(2**31) if seed is None else seed
        )
        self._draws: int = int(draws)
        self._hash: Any = hashlib.sha256()
        self._used: bool = False
        self.drawn_for: set[str] = set()  # the arguments that held counts

    @property
    def ensemble(self) -> Ensemble:
        """Of all that has been drawn. The same counts and seed give draws that pair up."""
        return Ensemble(self._hash.hexdigest(), self._draws, has_optimum=True) if self._used else CERTAIN

    def rates(self, events: Floats, exposure: Floats) -> Floats:
        """Gamma(events + ½, exposure), by cell and column."""
        return np.column_stack([events, self._gammas(events + 0.5)]) / exposure[:, None]

    def shares(self, counts: Sequence[Floats] | Floats, prior: float | None = None) -> Floats:
        """Dirichlet(counts + prior), by outcome, cell and column. The default prior is one person in all."""
        seen = np.asarray(counts, dtype=float)
        added = 1 / len(seen) if prior is None else prior
        weights = np.concatenate([seen[..., None], self._gammas(seen + added)], axis=-1)
        with np.errstate(invalid="ignore"):
            return np.where(seen.sum(axis=0)[:, None] > 0, weights / weights.sum(axis=0), np.nan)

    def _gammas(self, shapes: Floats) -> Floats:
        drawn = self._rng.standard_gamma(shapes[..., None], size=(*shapes.shape, self._draws))
        self._hash.update(drawn.tobytes())
        self._used = True
        return drawn
