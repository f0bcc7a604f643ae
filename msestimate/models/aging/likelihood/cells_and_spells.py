"""What an aging model needs of any data: cells of deaths and exposure, and the follow-up of single lives."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from msestimate.core.arrays import Flags, Floats


@dataclass(frozen=True)
class _Columns:
    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(getattr(self, field.name)[rows] for field in fields(self)))

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        columns = {field.name: [np.zeros(0, bool if field.type is Flags else float)] for field in fields(cls)}
        return cls(
            *(np.concatenate(own + [getattr(p, name) for p in parts]) for name, own in columns.items())
        )


@dataclass(frozen=True)
class AgeCells(_Columns):
    start: Floats
    end: Floats
    deaths: Floats
    exposure: Floats


@dataclass(frozen=True)
class AgeBands(AgeCells):
    of_cells: Flags  # or else added up from spells


@dataclass(frozen=True)
class Spells(_Columns):
    entry: Floats
    exit: Floats
    died: Flags
    dated: Flags  # whether a death was at the exit, rather than at some time in the spell
    weight: Floats


@dataclass(frozen=True)
class Deaths:
    """One group's data."""

    cells: AgeCells
    spells: Spells

    @classmethod
    def joined(cls, parts: Sequence["Deaths"]) -> "Deaths":
        return cls(AgeCells.joined([p.cells for p in parts]), Spells.joined([p.spells for p in parts]))

    def bands(self) -> AgeBands:
        """All the data by age, in few rows. They guide the search and the draws, but not the likelihood."""
        cells = self.cells
        ends, band = np.unique(np.c_[cells.start, cells.end], axis=0, return_inverse=True)
        totals = (np.bincount(band.ravel(), column, len(ends)) for column in (cells.deaths, cells.exposure))
        merged = AgeBands(ends[:, 0], ends[:, 1], next(totals), next(totals), np.ones(len(ends), dtype=bool))
        return AgeBands.joined([merged, *([_by_year(self.spells)] if len(self.spells.entry) else [])])


def _by_year(spells: Spells) -> AgeBands:
    """By year of age, and more finely in the first. An undated death is put in the middle of its spell."""
    leaving = np.where(spells.died & ~spells.dated, (spells.entry + spells.exit) / 2, spells.exit)
    edges = np.r_[0, 0.125, 0.25, 0.5, np.arange(1, np.ceil(leaving.max()) + 1)]
    lived = [spells.weight @ (np.clip(edge, spells.entry, leaving) - spells.entry) for edge in edges]
    band = np.maximum(np.searchsorted(edges, leaving) - 1, 0)
    deaths = np.bincount(band, spells.weight * spells.died, len(edges) - 1)
    bands = AgeBands(edges[:-1], edges[1:], deaths, np.diff(lived), np.zeros(len(deaths), dtype=bool))
    return bands[bands.exposure > 0]
