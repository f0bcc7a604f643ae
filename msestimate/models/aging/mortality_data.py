"""From exposures, lifetimes, panels and life tables to each group's deaths."""

import hashlib
from collections.abc import Sequence
from dataclasses import astuple, dataclass, replace
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import exprel

from msestimate.core.arrays import Flags, Floats, Ints, closes_run
from msestimate.core.errors import DataError, ModelError, counted, quoted
from msestimate.models.aging.likelihood.cells_and_spells import AgeCells, Deaths, Spells
from msestimate.models.multistate.likelihood.single_source import members_of
from msestimate.observations import digests
from msestimate.observations.experience.as_cells import as_cells
from msestimate.observations.experience.cells.grids import ClockUse, Needs
from msestimate.observations.experience.experience import Experience
from msestimate.observations.files.columns import Covariate
from msestimate.observations.panel.follow_up import NO_CENSORED_SUBJECTS
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import SNAPSHOT
from msestimate.observations.provenance import Provenance
from msestimate.observations.published.age_tables import Bands, positive
from msestimate.observations.subsets import sources_of
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes

_RADIX = 100_000.0  # weights a table's ages when no size is stated
_OLDEST = 200.0
_NO_CELLS, _NO_SPELLS = AgeCells.joined([]), Spells.joined([])


@runtime_checkable
class LifeTable(Protocol):
    """Rates that are constant within age bands, as `life_table` gives them."""

    def _banded_rates(self) -> tuple[Bands | None, pd.DataFrame]:
        """The bands, or None if there is one rate for all ages, and the rates by band and transition."""


Source: TypeAlias = Exposures | Lifetimes | Panel | LifeTable
AgingData: TypeAlias = Source | Experience | Sequence[Source | Experience]


@dataclass(frozen=True)
class Part:
    """One group's cells or spells in one source."""

    source: int
    level: str
    deaths: Deaths
    members: Ints  # by cell or spell: which of the source's cells or subjects it belongs to


@dataclass(frozen=True)
class Mortality:
    """The data of a fit. Without a group column there is one group, whose name is empty."""

    groups: dict[str, Deaths]
    provenance: Provenance
    sized: bool  # false for a bare life table, which has no likelihood
    caveats: tuple[str, ...]
    parts: list[Part]

    @property
    def whole(self) -> Deaths:
        return Deaths.joined(list(self.groups.values()))

    @property
    def ages(self) -> tuple[float, float]:
        whole = self.whole
        ages = np.concatenate([whole.cells.start, whole.cells.end, whole.spells.entry, whole.spells.exit])
        return float(ages.min()), float(ages.max())


@dataclass(frozen=True)
class _Source:
    deaths: Deaths
    rows: Any  # of the user's table, one for each cell or spell
    subjects: int = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()


def needs_of(group: str | None) -> dict[str, Needs]:
    """An experience study gives its deaths from all live states, by age and group."""
    by_age = {"age": ClockUse(coefficients=1, whole_years=True)}
    return {"alive -> dead": Needs(by_age, (group,) if group else (), is_fixed=True)}


def mortality_sources(data: object, group: str | None) -> list[Any]:
    return sources_of(as_cells(data, lambda: needs_of(group)))


def read_mortality(data: object, group: str | None, size: object) -> Mortality:
    sources = mortality_sources(data, group)
    if not sources:
        raise DataError("The list of data is empty. Give at least one source.")
    tables = any(isinstance(source, LifeTable) for source in sources)
    if size is not None and not tables:
        raise ModelError(
            "`size` is the number of people behind a life table, and there is none. Leave it out."
        )
    if tables and size is None and len(sources) > 1:
        raise ModelError("A life table can be weighed against other sources only with its `size`. State it.")
    people = _RADIX if size is None else positive(size, "size", 10_000)
    parts, accounts = [], []
    for number, source in enumerate(sources):
        read = _read(source, people)
        members = _members(source, read)
        split, notes = (
            ({"": np.ones(len(members), dtype=bool)}, ()) if group is None else _split(source, read, group)
        )
        own = [Part(number, level, _some(read.deaths, rows), members[rows]) for level, rows in split.items()]
        account = _account(replace(read, notes=read.notes + notes), [part.deaths for part in own])
        accounts.append(_identified(account, source, read, np.any(list(split.values()), axis=0)))
        parts += own
    levels = dict.fromkeys(part.level for part in parts)
    groups = {
        level: Deaths.joined([part.deaths for part in parts if part.level == level]) for level in levels
    }
    caveats = [f"The intervals rest on a stated size of {people:,.0f} people, and not on records."] * (
        size is not None
    )
    return Mortality(
        groups, Provenance.of_all(accounts), not tables or size is not None, tuple(caveats), parts
    )


def _read(source: object, people: float) -> _Source:
    if isinstance(source, Exposures):
        return _from_exposures(source)
    if isinstance(source, Lifetimes):
        spells = Spells(source._entry, source._exit, source._died, source._died, source._weight)
        return _Source(Deaths(_NO_CELLS, spells), source._row, round(source._weight.sum()), source.notes)
    if isinstance(source, Panel):
        return _from_panel(source)
    if isinstance(source, LifeTable):
        return _from_table(source, people)
    raise DataError(
        f"An aging model is fitted to Exposures, Lifetimes, a Panel, an Experience, a life_table or a list "
        f"of them, not to {type(source).__name__}. For deaths by age, use Exposures.from_deaths."
    )


def _one_transition(transitions: Any) -> None:
    if len(transitions) != 1:
        raise DataError(
            f"An aging model describes one transition, from life to death, but these have "
            f"{quoted(transitions)}. Merge the live states, and add up the causes of death."
        )


def _from_exposures(source: Exposures) -> _Source:
    _one_transition(source.transitions)
    start = source._start("age")
    kept, notes = _complete(source, source._row, np.isnan(start), "age")
    cells = AgeCells(start, start + source._width, source._events, source._exposure)[kept]
    if cells.end.max() > _OLDEST:
        raise DataError(
            f"A cell runs to age {cells.end.max():g}, but its rate is an average over its width. Give an "
            "open last band a width that people live through, such as 10, or leave it out."
        )
    return _Source(Deaths(cells, _NO_SPELLS), source._row[kept], notes=source.notes + notes)


def _from_panel(panel: Panel) -> _Source:
    if panel._survey:
        raise ModelError(
            "An aging model takes no survey weights. Fit it to Exposures that are made from them."
        )
    if panel._age_fault:
        raise DataError(panel._age_fault)
    earlier, later = panel._records.steps()
    names, moved = panel._coding.codes, earlier.code != later.code
    changes = np.unique(np.c_[earlier.code, later.code][moved], axis=0)
    if not len(changes):
        raise DataError("Nobody in the panel dies, so it says nothing of when people do. Check its states.")
    _one_transition([f"{names[origin]} -> {names[end]}" for origin, end in changes])
    if len(panel.states) != 2 or not np.isin(changes, [names.index(state) for state in panel.states]).all():
        raise DataError(f"An aging model needs one live state and death, but the panel has {quoted(names)}.")
    rule, remedy = "Each row must say whether the subject is alive.", "Remove these rows."
    if (unsure := ~np.isin(later.code, changes)).any():
        raise panel._where.error(rule, later.row[unsure], remedy)
    earlier, later = (side[earlier.code == changes[0, 0]] for side in (earlier, later))
    kept, notes = _complete(panel, earlier.row, np.isnan(earlier.age + later.age), "age")
    earlier, later = earlier[kept], later[kept]
    died, dated = later.code != earlier.code, later.kind != SNAPSHOT
    # An age column may be rounded, so the time column measures each spell.
    spells = Spells(earlier.age, earlier.age + later.time - earlier.time, died, dated, panel._people(later))
    if undated := int((died & ~dated).sum()):
        notes += (
            f"{counted(undated, 'death')} happened at an unknown time since the row before. If the rows give "
            f"the very times, pass exact_entry=[{names[changes[0, 1]]!r}] to Panel.",
        )
    last = closes_run(later.subject)
    warnings = (
        (NO_CENSORED_SUBJECTS,)
        if died[last].all() and last.sum() < len(np.unique(panel._records.subject))
        else ()
    )
    subjects = round(spells.weight[last].sum())
    return _Source(Deaths(_NO_CELLS, spells), earlier.row, subjects, panel.notes + notes, warnings)


def _from_table(table: LifeTable, people: float) -> _Source:
    """The deaths and years of a cohort that starts at the table's first age. Its closing rule is no data."""
    bands, rates = table._banded_rates()
    _one_transition(rates.columns)
    if bands is None:
        raise DataError("The table has one rate for all ages, so it says nothing of aging.")
    closed = np.isfinite(bands.widths)
    start, width, rate = bands.starts[closed], bands.widths[closed], rates.to_numpy()[closed, 0]
    alive = people * np.exp(-np.r_[0, np.cumsum(rate * width)][:-1])
    years = alive * width * exprel(-rate * width)
    notes = () if closed.all() else ("Left out the table's open last band.",)
    return _Source(
        Deaths(AgeCells(start, start + width, rate * years, years)[years > 0], _NO_SPELLS), None, 0, notes
    )


def _complete(source: Any, rows: Any, lacking: Flags, name: str) -> tuple[Flags, tuple[str, ...]]:
    """The rows to keep, and a note of any that were dropped."""
    if not lacking.any():
        return ~lacking, ()
    if source._missing == "error" or lacking.all():
        remedy = "Fill them in, or pass missing='drop' to leave them out."
        raise source._where.error(f"Every row needs a value for {name!r}.", rows[lacking], remedy)
    return ~lacking, (f"Dropped {counted(int(lacking.sum()), 'row')} with no value for {name!r}.",)


def _members(source: Any, read: _Source) -> Ints:
    if isinstance(source, LifeTable):
        return np.arange(len(read.deaths.cells.start))
    return (
        members_of(source, read.rows)
        if isinstance(source, Panel)
        else np.searchsorted(source._row, read.rows)
    )


def _some(deaths: Deaths, rows: Flags) -> Deaths:
    cells, spells = deaths.cells, deaths.spells
    return Deaths(cells[rows], spells) if len(cells.start) else Deaths(cells, spells[rows])


def _split(source: Any, read: _Source, group: str) -> tuple[dict[str, Flags], tuple[str, ...]]:
    """Each group's cells or spells."""
    if isinstance(source, LifeTable):
        raise DataError(f"A life table has no column {group!r}. Give deaths and exposures, or drop `group`.")
    column: Covariate = source._levels(group)
    codes = column.values[read.rows if isinstance(source, Panel) else _members(source, read)]
    _, notes = _complete(source, read.rows, np.isnan(codes), group)
    each = enumerate(column.levels or ())
    return {level: codes == code for code, level in each if (codes == code).any()}, notes


def _identified(account: Provenance, source: Any, read: _Source, kept: Flags) -> Provenance:
    """With the digests that a multi-state model of the same rows would have."""
    account, cells = replace(account, units=account.subjects + account.cells), read.deaths.cells
    if isinstance(source, LifeTable):
        return replace(account, observations=digests.of_figures(cells.start, cells.deaths, cells.exposure))
    if not isinstance(source, Panel):
        return replace(account, observations=digests.of_cells(source, np.isin(source._row, read.rows[kept])))
    steps = source._records.steps()
    earlier, later = (side[np.isin(steps[0].row, read.rows[kept])] for side in steps)
    dead = set(source.states) - {source._coding.codes[earlier.code[0]]}
    ages = digests.of_panel_columns(source, earlier, {"age": Covariate(earlier.age)})
    return replace(account, observations=digests.of_panel(source, earlier, later, dead), columns=ages)


def _account(read: _Source, split: list[Deaths]) -> Provenance:
    whole, notes = Deaths.joined(split), read.notes
    cells, spells = whole.cells, whole.spells
    if any(len(np.unique(own.cells.start)) < len(own.cells.start) for own in split):
        notes += (
            "Some ages have several cells, which are all taken to be of one population. To tell populations "
            "apart, filter the data or give the model a `group`.",
        )
    rows: list[Floats] = [np.column_stack(astuple(part)) for part in (cells, spells)]
    digest = hashlib.sha256(b"".join(part[np.lexsort(part.T)].tobytes() for part in rows)).hexdigest()
    years = float(cells.exposure.sum() + spells.weight @ (spells.exit - spells.entry))
    return Provenance(digest, read.subjects, 0, years, notes, read.warnings, len(cells.start))
