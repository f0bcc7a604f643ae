"""A standard table: known rates by clocks and covariates, against which experience is measured."""

import hashlib
import json
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.clocks import CLOCKS, RUNNING
from msestimate.core.errors import counted, quoted
from msestimate.observations.published.table_grid import TableRows

SELECT_CLOCK = "policy_duration"  # of a select table, unless the user names another
_RESTARTING = ("duration", "claim_duration")  # only a model or its data can say when these restart


@dataclass(frozen=True, eq=False)
class Improvement:
    """Yearly rates of improvement, by which a table is projected from its base year."""

    rows: TableRows
    base_year: int
    clock: str = "year"


@dataclass(frozen=True, eq=False, repr=False)
class StandardTable:
    """Rates by clocks and covariates, for `base`, `background` and actual over expected.

    `standard_table` makes one.
    """

    _rows: TableRows
    _are_probabilities: bool = False  # whether the figures are yearly probabilities, and not rates
    _improvement: Improvement | None = None
    _select_clock: str | None = None
    _last_age: float = math.inf  # any later rows come from a closing rule, and data may not reach them
    _closing: str = ""  # that rule, in words
    notes: tuple[str, ...] = ()

    @property
    def variables(self) -> tuple[str, ...]:
        """The clocks and covariates that the rates depend on."""
        scale = self._improvement
        return tuple(dict.fromkeys([*self._rows.keys, *([*scale.rows.keys, scale.clock] if scale else [])]))

    def to_frame(self) -> pd.DataFrame:
        """The rows, with `rate` or `q`, before any improvement."""
        frame = pd.DataFrame(
            {**self._rows.keys, "q" if self._are_probabilities else "rate": self._rows.figures}
        )
        return frame[~np.isnan(self._rows.figures)].reset_index(drop=True)

    @property
    def _implied_clocks(self) -> dict[str, str]:
        """The columns that can only be clocks, which run unless a model declares them otherwise."""
        names = [self._select_clock, self._improvement.clock if self._improvement else None]
        return {name: RUNNING for name in names if name and name not in (*CLOCKS, *_RESTARTING)}

    def _renamed(self, names: Mapping[str, str]) -> "StandardTable":
        scale, select = self._improvement, self._select_clock
        if scale:
            scale = Improvement(
                scale.rows.renamed(names), scale.base_year, names.get(scale.clock, scale.clock)
            )
        select = select and names.get(select, select)
        return replace(self, _rows=self._rows.renamed(names), _improvement=scale, _select_clock=select)

    def _plain(self) -> dict[str, Any]:
        """As JSON, for a saved fit."""
        scale = self._improvement
        return {
            "rows": self._rows.plain(),
            "probabilities": self._are_probabilities,
            "improvement": scale
            and {"rows": scale.rows.plain(), "base_year": scale.base_year, "clock": scale.clock},
            "select_clock": self._select_clock,
            "last_age": self._last_age if math.isfinite(self._last_age) else None,
            "closing": self._closing,
            "notes": list(self.notes),
        }

    @classmethod
    def _restored(cls, plain: Mapping[str, Any]) -> "StandardTable":
        scale = plain["improvement"]
        return cls(
            TableRows.restored(plain["rows"]),
            plain["probabilities"],
            scale and Improvement(TableRows.restored(scale["rows"]), scale["base_year"], scale["clock"]),
            plain["select_clock"],
            math.inf if plain["last_age"] is None else plain["last_age"],
            plain["closing"],
            tuple(plain["notes"]),
        )

    @cached_property
    def _digest(self) -> str:
        """The same for tables with the same rates, wherever they were read from."""
        return hashlib.sha256(json.dumps(self._plain() | {"notes": []}).encode()).hexdigest()

    @property
    def _title(self) -> str:
        by = f" by {quoted(self.variables)}" if self.variables else ""
        projected = f", projected from {self._improvement.base_year}" if self._improvement else ""
        return f"table of {counted(int(np.isfinite(self._rows.figures).sum()), 'rate')}{by}{projected}"

    def __repr__(self) -> str:
        rows = self.to_frame().to_string(index=False, float_format="{:g}".format, max_rows=8, min_rows=6)
        return "\n".join([f"Standard {self._title}", rows, *(f"Note: {note}" for note in self.notes)])
