"""The partition of data into the units that cross-validation leaves out: subjects, cells or groups."""

from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError
from msestimate.observations.panel.panel import Panel
from msestimate.observations.subsets import Units, people_of, sources_of
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes

PERSON = "person"


@dataclass(frozen=True)
class Partition:
    """Which unit each member of the data is in. Members are a panel's subjects, or any other table's rows."""

    sources: list[Any]
    names: Any  # by unit
    of_members: list[Ints]  # for each source, the unit of each member
    copies: Floats  # by unit: how many identical people it stands for, each of whom is left out alone
    noun: str  # what a unit is, such as "subject" or "county"

    @classmethod
    def of(cls, data: object, by: object = None, used: Collection[str] = ()) -> "Partition":
        """`used` are the columns that the models read."""
        if by is not None and not isinstance(by, str):
            raise ModelError(f"`by` is the name of one column, such as 'county', not {by!r}.")
        sources = sources_of(data)
        singly = by is not None and all(_means_people(source, by) for source in sources)
        units = Units(sources, None if singly else by)
        names, owners, copies = np.array(units.names, dtype=object), units.of_members, np.ones(len(units))
        if by is not None and not singly:
            return cls(sources, names, owners, copies, by)
        for number, source in enumerate(sources):
            if isinstance(source, Counts) and not singly:
                owners[number] = owners[number][_first_of_cell(source, used)]
            elif not isinstance(source, Exposures):
                copies[owners[number]] = np.maximum(people_of(source), 1.0)
        nouns = dict.fromkeys(_noun(source, singly) for source in sources)
        return cls(sources, names, owners, copies, " or ".join(nouns))

    def __len__(self) -> int:
        return len(self.names)

    def is_same(self, other: "Partition") -> bool:
        return (
            (self.noun, *map(id, self.sources)) == (other.noun, *map(id, other.sources))
            and np.array_equal(self.copies, other.copies)
            and all(map(np.array_equal, self.of_members, other.of_members))
        )

    def units_of(self, members: Iterable[tuple[int, Ints]]) -> Ints:
        """The unit of each member, from pairs of a source's position and some of its members."""
        return np.concatenate([self.of_members[source][own] for source, own in members])

    def part(self, shares: Floats) -> "Partition":
        """The data of this share of each unit's copies. Units keep their positions."""
        sources, owners = [], []
        for source, own in zip(self.sources, self.of_members, strict=True):
            members = np.flatnonzero(shares[own])
            if len(members):
                share = shares[own[members]]
                people = {"people": people_of(source)[members] * share} if (share < 1).any() else {}
                sources.append(source._taken(members, **people))
                owners.append(own[members])
        return Partition(sources, self.names, owners, np.where(shares, self.copies * shares, 1.0), self.noun)


def columns_of(fits: Iterable[Any]) -> set[str]:
    """The columns that any of the fits reads."""
    return {name for fit in fits for name in (*fit.model.covariates, *fit.model.groups)}


def _means_people(source: Any, by: str) -> bool:
    if isinstance(source, Panel) and source._names_subjects(by):
        return True
    return by == PERSON and isinstance(source, Panel | Counts | Lifetimes) and not source._table.find(by)


def _noun(source: Any, singly: bool) -> str:
    if isinstance(source, Exposures | Counts):
        return PERSON if singly and isinstance(source, Counts) else "cell"
    return "subject"


def _first_of_cell(counts: Counts, used: Collection[str]) -> Ints:
    """For each row, the first row that counts people with the same starting state, clocks and covariates.

    A row alone would be chosen by where its people ended, and the rest would be a biased sample.
    """
    clocks = [counts._start(clock) for clock in counts._starts]
    began = _grouped([counts._ends[0, counts._row], counts._interval, *clocks])
    frame = counts._table.frame.iloc[counts._row]
    read = {counts._table.find(name) for name in used}
    others = [
        frame[name]
        for name in frame.columns
        if name in read or (name not in counts._used and not _follows_rows(began, frame[name]))
    ]
    cell = _grouped([began, *others])
    return np.asarray(np.unique(cell, return_index=True)[1][cell])


def _follows_rows(began: Ints, column: Any) -> bool:
    """Whether a column sets nearly every row apart, as a percentage does, and so describes no cell."""
    return bool(_grouped([began, column]).max() + 1 > 0.9 * len(began))


def _grouped(columns: list[Any]) -> Ints:
    codes = np.column_stack([pd.factorize(column)[0] for column in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()
