"""The standard tables of a model, whose rates are background + base · exp(formula).

Each table is one more column of the design matrix, with a known coefficient: the log of a base rate, which is
an offset, or a background rate itself.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError, choices
from msestimate.core.state_names import namesakes, transition_name
from msestimate.models.formula.variables import Values
from msestimate.observations.published.standard_table import StandardTable
from msestimate.observations.published.standard_table_reader import as_standard_table
from msestimate.observations.published.table_rates import TableRates

BASE, BACKGROUND = "base", "background"
_SMALLEST_RATE = 1e-80  # stands in for zero, which has no logarithm


@dataclass(frozen=True)
class ModelTable:
    role: str  # BASE or BACKGROUND
    transition: str  # as the user wrote it, whatever its phases
    rates: TableRates

    @property
    def key(self) -> str:
        """Where a table of values may hold its average over each cell. No variable can have that name."""
        return f"`{self.role} of {self.transition}`"

    @property
    def name(self) -> str:
        return f"{self.role} table of {self.transition!r}"


class ModelTables:
    def __init__(self, tables: Sequence[ModelTable] = ()) -> None:
        self._tables = tuple(tables)
        self.variables = tuple(dict.fromkeys(name for table in tables for name in table.rates.variables))

    @classmethod
    def read(
        cls, base: object, background: object, transitions: Sequence[str], clocks: Collection[str]
    ) -> "ModelTables":
        """From the arguments of a model that declares these clocks."""
        tables = []
        for role, given in ((BASE, base), (BACKGROUND, background)):
            if given is not None and not isinstance(given, Mapping):
                raise ModelError(f"`{role}` is a dict such as {{{transitions[-1]!r}: table}}.")
            for text, source in (given or {}).items():
                name = transition_name(text)
                if name not in transitions:
                    raise ModelError(
                        f"`{role}` names {name!r}, which is no transition. {choices(name, transitions)}"
                    )
                table = _in_the_models_terms(as_standard_table(source, name), clocks)
                tables.append(ModelTable(role, name, TableRates(table, clocks)))
        return cls(tables)

    def __iter__(self) -> Iterator[ModelTable]:
        return iter(self._tables)

    def __len__(self) -> int:
        return len(self._tables)

    def with_clocks(self, clocks: Collection[str]) -> "ModelTables":
        return ModelTables(
            [ModelTable(t.role, t.transition, TableRates(t.rates.table, clocks)) for t in self]
        )

    def of(self, transition: str) -> dict[str, ModelTable]:
        """By role."""
        return {table.role: table for table in self if table.transition == transition}

    @property
    def implied_clocks(self) -> list[str]:
        return [name for table in self for name in table.rates.table._implied_clocks]

    @property
    def identity(self) -> set[tuple[str, str, str]]:
        """Equal for models with the same tables in the same places."""
        return {(table.role, table.transition, table.rates.table._digest) for table in self}

    @property
    def notes(self) -> list[str]:
        return [
            f"The {table.name}: {' '.join(table.rates.table.notes)}"
            for table in self
            if table.rates.table.notes
        ]

    def hint_for(self, fault: DataError, columns: Collection[str]) -> str:
        """For the end of an error that asks data with these columns for one that a table goes by."""
        for table in self:
            for name in table.rates.variables:
                if repr(name) in str(fault) and not namesakes(name, columns):
                    return (
                        f" The {table.name} goes by {name!r}. If the data call that something else, use "
                        "standard_table(..., rename=...). If it has no place here, use `where` or `columns`."
                    )
        return ""

    def breaks(self, clock: str) -> list[float]:
        return [point for table in self for point in table.rates.breaks(clock).tolist()]

    def columns(self, values: Values, n: int, holds: Mapping[str, float]) -> Floats:
        """By point and table. A hold makes a period table of each, but its rates always follow age."""
        held = {**values, **{c: np.minimum(values[c], hold) for c, hold in holds.items() if c != "age"}}
        columns = np.empty((n, len(self)))
        for i, table in enumerate(self):
            rates = values[table.key] if table.key in values else table.rates.at(held)
            columns[:, i] = np.log(np.maximum(rates, _SMALLEST_RATE)) if table.role == BASE else rates
        return columns

    def cell_averages(self, middles: Values, lows: Values) -> dict[str, Floats]:
        """Under each table's key, its mean over each cell of exposures, which may span several rows."""
        widths = {clock: 2 * (middles[clock] - lows[clock]) for clock in lows}
        return {table.key: table.rates.averaged({**middles, **lows}, widths) for table in self}

    def placement(self, role: str, transitions: Sequence[str]) -> Floats:
        """By table and each of these transitions, whether it has that role there."""
        flags = [[(table.role, table.transition) == (role, name) for name in transitions] for table in self]
        return np.array(flags, dtype=float).reshape(len(self), len(transitions))

    def describe(self, transition: str) -> str:
        """What follows a transition's formula when it is shown."""
        words = {BASE: "times", BACKGROUND: "plus"}
        return "".join(f", {words[role]} a {t.rates.table._title}" for role, t in self.of(transition).items())

    def arguments(self) -> dict[str, Any]:
        """`base` and `background` as plain JSON."""
        found: dict[str, Any] = {}
        for table in self:
            found.setdefault(table.role, {})[table.transition] = table.rates.table._plain()
        return found


def _in_the_models_terms(table: StandardTable, clocks: Collection[str]) -> StandardTable:
    """With its clocks spelt as the model's. A select period is the model's "duration" if it has no better."""
    names = {name: found[0] for name in table.variables if (found := namesakes(name, clocks))}
    select = table._select_clock
    if select and select not in names and "duration" in clocks:
        names[select] = "duration"
    return table._renamed(names)
