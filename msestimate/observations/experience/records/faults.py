"""Rows that contradict themselves or each other: one error for all of them, and their table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Ints
from msestimate.core.errors import DataError, counted
from msestimate.observations.files.coded_table import CodedTable
from msestimate.observations.files.identifiers import Identifiers

RULES = ("error", "drop")
_SHOWN = 3  # rows of each kind


class ContradictionError(DataError):
    """`faults` has every row that the message counts."""

    faults: pd.DataFrame


@dataclass(frozen=True)
class _Kind:
    fault: str
    rows: Ints
    remedy: str


class Faults:
    """The faults of one file. A row may have several."""

    def __init__(self, file: str, table: CodedTable, policies: Identifiers) -> None:
        self.file, self._table, self._policies = file, table, policies
        self._kinds: list[_Kind] = []
        self.marked = np.zeros(table.size, dtype=bool)

    def add(self, fault: str, rows: Flags | Ints, remedy: str = "") -> None:
        positions = np.flatnonzero(rows) if rows.dtype == bool else np.unique(rows)
        if len(positions):
            self._kinds.append(_Kind(fault, positions, remedy))
            self.marked[positions] = True

    def counts(self) -> dict[str, int]:
        """The rows of each kind. A row with several faults counts under its first."""
        seen, counts = np.zeros(len(self.marked), dtype=bool), {}
        for kind in self._kinds:
            counts[kind.fault] = int((~seen[kind.rows]).sum())
            seen[kind.rows] = True
        return counts

    def tables(self) -> list[pd.DataFrame]:
        return [self._table_of(kind.fault, kind.rows) for kind in self._kinds]

    def lines(self) -> list[str]:
        lines = []
        for kind in self._kinds:
            first = self._table_of(kind.fault, kind.rows[:_SHOWN])
            places = [
                f"row {row}" + ("" if pd.isna(policy) else f" (policy {policy})")
                for row, policy in zip(first["row"], first["policy"], strict=True)
            ]
            more = f" and {len(kind.rows) - _SHOWN:,} more" * (len(kind.rows) > _SHOWN)
            size = f"{counted(len(kind.rows), 'row')} of the {self.file}"
            lines.append(f"  {kind.fault}, in {size}: {', '.join(places)}{more}. {kind.remedy}".rstrip())
        return lines

    def _table_of(self, fault: str, rows: Ints) -> pd.DataFrame:
        policies = self._policies.at(rows).astype(object)
        return pd.DataFrame(
            {"file": self.file, "row": self._table.row_names(rows), "policy": policies, "fault": fault}
        )


def table_of(*files: Faults) -> pd.DataFrame:
    tables = [table for file in files for table in file.tables()]
    empty = pd.DataFrame(columns=["file", "row", "policy", "fault"])
    return pd.concat(tables, ignore_index=True) if tables else empty


def refuse_any(*files: Faults) -> None:
    if lines := [line for file in files for line in file.lines()]:
        remedy = (
            "Correct these rows, or pass faults='drop' to set their policies aside and count them. The table "
            "of them all is `faults`, of this error or of that Experience."
        )
        error = ContradictionError("\n".join(["Each policy needs one consistent history.", *lines, remedy]))
        error.faults = table_of(*files)
        raise error
