"""Subsets of any data for cross-validation, and resamples for the bootstrap.

Nothing is read again, and no warning is repeated.

A source is made of members: the subjects of a panel, or the rows of any other table. A unit is what is kept
or left out as a whole: one member, or all those that share a level of a column.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, expand
from msestimate.core.errors import DataError
from msestimate.observations.experience.experience import Experience
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.base import Cells
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes


def sources_of(data: object) -> list[Any]:
    return list(data) if isinstance(data, list | tuple) else [data]


class Units:
    """The units of a source or of a list of them: subjects and cells, or the levels of the column `by`.

    A level is one unit in all sources. Without `by`, sources share no unit.
    """

    def __init__(self, data: object, by: str | None = None) -> None:
        self._sources, self._listed = _checked_sources(data), isinstance(data, list | tuple)
        several = len(self._sources) > 1
        positions: dict[str, int] = {}
        self.of_members: list[Ints] = []  # for each source, the unit of each member
        for number, source in enumerate(self._sources, start=1):
            codes, names = _own_units(source) if by is None else _levels(source, by)
            prefix = f"{number}/" if several and by is None else ""
            places = [positions.setdefault(prefix + name, len(positions)) for name in names]
            self.of_members.append(np.array(places)[codes])
        self.names = tuple(positions)

    def __len__(self) -> int:
        return len(self.names)

    def take(self, units: Ints | Flags | Sequence[int]) -> Any:
        """The data of these units, by position or by flag, in their own order. A unit may come several times.

        A list gives a list, without the sources that have nothing left.
        """
        repeats = (
            np.bincount(np.arange(len(self))[np.asarray(units)], minlength=len(self)) if len(units) else 0
        )
        if not np.any(repeats):
            raise DataError("No subject or cell was chosen, so there are no data.")
        each = zip(self._sources, (np.asarray(repeats)[own] for own in self.of_members), strict=True)
        parts = [source._taken(expand(times)[0]) for source, times in each if times.any()]
        return parts if self._listed else parts[0]

    def without(self, units: Ints | Flags | Sequence[int]) -> Any:
        """The data of all other units."""
        kept = np.ones(len(self), dtype=bool)
        kept[np.asarray(units) if len(units) else []] = False
        return self.take(kept)


class Resampler:
    """Draws with replacement, as many as there were: of each source's people, or of the levels of `by`.

    A row that stands for several people, by a count or a frequency weight, is drawn as that many people.
    """

    def __init__(self, data: object, by: str | None = None) -> None:
        self._sources, self._listed = sources_of(data), isinstance(data, list | tuple)
        if not self._sources or not all(isinstance(source, Experience) for source in self._sources):
            _checked_sources([source for source in self._sources if not isinstance(source, Experience)])
        self._groups = None if by is None else Units(data, by)
        if self._groups is not None:
            self.size = len(self._groups)
        elif any(isinstance(source, Exposures) for source in self._sources):
            raise DataError(
                "Exposures do not say whose events and years they hold, so there are no subjects to "
                "resample. Use kind='parametric', or name independent groups, as in by='county'."
            )
        else:
            self._people = [people_of(source) for source in self._sources]
            self.size = sum(_sample_size(people) for people in self._people)
        if self.size < 2:
            raise DataError(f"There is only one {'person' if by is None else repr(by)} to resample.")

    def draw(self, rng: np.random.Generator) -> Any:
        if self._groups is not None:
            return self._groups.take(rng.integers(self.size, size=self.size))
        parts = [_resampled(*each, rng) for each in zip(self._sources, self._people, strict=True)]
        return parts if self._listed else parts[0]


def _checked_sources(data: object) -> list[Any]:
    sources = sources_of(data)
    if not sources or not all(isinstance(source, Panel | Cells) for source in sources):
        raise DataError(
            "Only a Panel, Exposures, Counts, Lifetimes or a list of them can be split or resampled. A "
            "published table has no subjects or cells of its own."
        )
    return sources


def _own_units(source: Panel | Cells) -> tuple[Ints, list[str]]:
    if isinstance(source, Panel):
        names = source._where.subjects[source._first_rows()]
    else:
        names = source._where.rows[source._row]
    seen: dict[str, int] = {}
    distinct = []
    for name in map(str, names):  # a resample repeats rows
        seen[name] = seen.get(name, 0) + 1
        distinct.append(name if seen[name] == 1 else f"{name}#{seen[name]}")
    return np.arange(len(distinct)), distinct


def _levels(source: Panel | Cells, by: str) -> tuple[Ints, list[str]]:
    """Each member's position among the levels that occur, and those levels."""
    if isinstance(source, Panel):
        if not source._names_subjects(by):
            source._table.column(by, "by")
        column, rows = source._levels(by), source._first_rows()
        values = _by_subject(source, column.values, by)
    else:
        source._table.column(by, "by")
        column, rows = source._levels(by), source._row
        values = column.values
    if (lacking := np.isnan(values)).any():
        raise source._where.error(
            f"The data are split by {by!r}, so it must be known for all of them.",
            rows[lacking],
            "Fill it in, or leave these rows out.",
        )
    used, codes = np.unique(values.astype(int), return_inverse=True)
    return codes, [(column.levels or ())[level] for level in used]


def _by_subject(panel: Panel, values: Floats, by: str) -> Floats:
    """The one value that each subject has, on the rows that give any."""
    rows, member = panel._records.row, np.unique(panel._records.subject, return_inverse=True)[1]
    own = np.full(member.max() + 1, np.nan)
    np.fmin.at(own, member, values[rows])
    if (varies := values[rows] > own[member]).any():
        raise panel._where.error(
            f"The data are split by {by!r}, and a subject cannot be split, so it must be the same on all of "
            "a subject's rows.",
            rows[varies],
            "Use a column that holds each subject's first value.",
        )
    return own


def people_of(source: Panel | Counts | Lifetimes | Experience) -> Floats:
    """How many people each member stands for."""
    if isinstance(source, Experience):
        return np.ones(len(source._histories.used_policies))
    if isinstance(source, Panel):
        rows = source._first_rows()
        return np.ones(len(rows)) if source._weights is None or source._survey else source._weights[rows]
    return source._count if isinstance(source, Counts) else source._weight


def _sample_size(people: Floats) -> int:
    return max(1, round(float(people.sum())))


def _resampled(
    source: Panel | Counts | Lifetimes | Experience, people: Floats, rng: np.random.Generator
) -> Any:
    size = _sample_size(people)
    drawn = rng.multinomial(size, people / people.sum())
    if isinstance(source, Experience):
        return source._repeated(drawn)
    if isinstance(source, Panel) and (source._weights is None or source._survey):
        return source._taken(expand(drawn)[0])
    return source._taken(np.flatnonzero(drawn), people=drawn[drawn > 0] * (people.sum() / size))
