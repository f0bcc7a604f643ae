"""Errors that name the rows at fault, as the user knows them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from msestimate.core.arrays import Flags, Ints
from msestimate.core.errors import DataError

_SHOWN = 5


@dataclass(frozen=True)
class RowNames:
    """What the user calls each row of a table, and whose row it is."""

    rows: NDArray[Any]
    subjects: NDArray[Any]  # None on a row that has no subject

    @classmethod
    def without_subjects(cls, rows: NDArray[Any]) -> "RowNames":
        return cls(rows, np.full(len(rows), None))

    @classmethod
    def of_subjects(cls, rows: NDArray[Any], codes: Ints, names: Sequence[Any] | NDArray[Any]) -> "RowNames":
        """`codes` has each row's position in `names`, or -1 if it has no subject."""
        return cls(rows, np.append(np.asarray(names, dtype=object), np.full(1, None))[codes])

    def describe(self, rows: Sequence[int]) -> str:
        """``subject 7, rows 12 and 13``."""
        names = " and ".join(str(self.rows[row]) for row in rows)
        subject = self.subjects[rows[0]]
        whose = "" if subject is None else f"subject {subject}, "
        return f"{whose}row{'s' if len(rows) > 1 else ''} {names}"

    def error(
        self, rule: str, rows: Ints, remedy: str, detail: Callable[[int], str] | None = None
    ) -> DataError:
        """An error with the rule, the first few cases that break it, and the remedy.

        `rows` has one position in the table for each case, or a pair. `detail` describes the nth case.
        """
        cases = np.asarray(rows).reshape(len(rows), -1)
        lines = [
            f"  {self.describe(case.tolist())}" + (f": {detail(n)}" if detail else "")
            for n, case in enumerate(cases[:_SHOWN])
        ]
        if len(cases) > _SHOWN:
            lines.append(f"  and {len(cases) - _SHOWN:,} more")
        return DataError("\n".join([rule, *lines, remedy]))

    def refuse_values(self, bad: Flags, values: NDArray[Any], rule: str, remedy: str) -> None:
        """Raise an error that quotes the bad values of a column, if there are any."""
        rows = np.flatnonzero(bad)
        if len(rows):
            raise self.error(rule, rows, remedy, lambda n: repr(str(values[rows[n]])))
