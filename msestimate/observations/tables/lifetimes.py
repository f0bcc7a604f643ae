"""`Lifetimes`: single lives, each observed from an age at entry to death or censoring."""

import copy
from typing import Self

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.display.notebook import data_card
from msestimate.core.errors import counted
from msestimate.observations.aggregation import format_count
from msestimate.observations.files import columns
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source, read_table
from msestimate.observations.tables.base import Cells


class Lifetimes(Cells):
    """One row for each person, for `PhaseTypeAging`. Any other column can name a group.

    Parameters
    ----------
    source
        A DataFrame, or the path of a file.
    entry_age
        The column of the ages, in years, from which a death would have been seen, or one age for all:
        0 for people followed from birth.
    exit_age, died
        Columns of the exact age at death or when last known alive, and of which it was: true or false,
        or 1 or 0.
    weight
        A column of how many people each row stands for.
    missing
        "error" or "drop": what to do with a row that lacks a value that is needed.
    reading
        Options for a file that leaves something open, as ``{"sheet": "Lives", "decimal": ","}``.
    """

    def __init__(
        self,
        source: Source,
        *,
        entry_age: str | float = "entry_age",
        exit_age: str = "exit_age",
        died: str = "died",
        weight: str | None = None,
        missing: str = "error",
        reading: Reading | None = None,
    ) -> None:
        table = read_table(source, expected=(entry_age, exit_age, died, weight), reading=reading)
        states = [pd.Series(state, table.frame.index, object, "(state)") for state in ("alive", "dead")]
        self._open(table, (states[0], states[1]), None, missing)
        self._starts = {}
        entries, exits = self._read_clock(entry_age, "age"), self._read_clock(exit_age, "age")
        self._require(np.isnan(entries), entry_age)
        self._require(np.isnan(exits), exit_age)
        flags, given = columns.as_indicator(table.column(died, "died"))
        self._require(~given, died)
        rule = f"Column {died!r} must say true or false (or 1 or 0)."
        self._refuse(
            np.isnan(flags), table.column(died, "died").to_numpy(), rule, "Recode it, with 1 for a death."
        )
        rule, remedy = "Nobody can leave before entering.", f"{exit_age!r} must be an age, not a duration."
        self._refuse(exits < entries, exits, rule, remedy)
        people = np.ones(len(exits)) if weight is None else self._amounts(weight, "weight")
        self._drop(people == 0, "row", "of weight zero")
        self._drop((exits == entries) & (flags == 0), "row", "with no time at risk")
        self._entry, self._exit, self._weight = entries[self._row], exits[self._row], people[self._row]
        self._died = flags[self._row] == 1
        if self._died.sum() > 20 and (self._exit[self._died] % 1 == 0).all():
            self._notes.append(
                "Every age at death is a whole number, and is taken as exact. If these are ages last "
                "birthday, add 0.5 to them, or lives will be half a year too short."
            )

    def _taken(self, members: Ints, *, people: Floats | None = None) -> Self:
        """These rows, by rising position, with any new weights."""
        taken = copy.copy(self)
        taken._row, taken._died = self._row[members], self._died[members]
        taken._entry, taken._exit = self._entry[members], self._exit[members]
        taken._weight = self._weight[members] if people is None else people
        return taken

    def summary(self) -> pd.Series:
        """The numbers of people, deaths and person-years, with any weights."""
        totals = {"people": 1, "deaths": self._died, "person-years": self._exit - self._entry}
        return pd.Series(
            {name: (self._weight * each).sum() for name, each in totals.items()}, name="lifetimes"
        )

    def _repr_html_(self) -> str:
        return data_card(repr(self), self.summary(), self.notes)

    def __repr__(self) -> str:
        lines = [f"Lifetimes in {counted(len(self._row), 'row')}"]
        lines += [f"  {name}: {format_count(total)}" for name, total in self.summary().items()]
        return "\n".join([*lines, f"  ages: {self._entry.min():g} to {self._exit.max():g}", *self._notes])
