"""Reading a standard table, and its improvement scale, from a file, a DataFrame or a life table."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, choices, counted, quoted
from msestimate.core.state_names import key_of, name_of
from msestimate.observations.files.columns import as_covariate
from msestimate.observations.files.formats import soa_tables
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import is_source
from msestimate.observations.published.age_tables import (
    Sheet,
    Where,
    age_bounds,
    positive,
    read_published_table,
)
from msestimate.observations.published.standard_table import SELECT_CLOCK, Improvement, StandardTable
from msestimate.observations.published.table_grid import TableRows
from msestimate.observations.published.table_rates import TableRates
from msestimate.observations.tables import age_groups

_RATES, _PROBABILITIES, _SURVIVORS = ("rate", "mx"), ("q", "qx"), "lx"
_FIGURES = ("rate", "q", "qx", "mx", _SURVIVORS)  # in order of preference
_IMPROVEMENTS = ("improvement", "value", "rate")
_NOT_KEYS = {*_FIGURES, "ax", "dx", "ex", "px", "tx"}  # the other columns of a life table
_SPELT_AS_CLOCKS = ("age", "time", "year")
_LARGEST_IMPROVEMENT = 0.3
_HUGE_RATE = 50.0
_BY_HAND = "Copy the figures into a plain table, with a column for each clock in years, and `rate` or `q`."


def standard_table(
    source: Any,
    *,
    rate: str | None = None,
    q: str | None = None,
    columns: Sequence[str] | None = None,
    where: Where | None = None,
    per: float | None = None,
    abridged: bool | None = None,
    by: str | None = None,
    improvement: Any = None,
    base_year: int | None = None,
    rename: Mapping[str, str] | None = None,
    reading: Reading | None = None,
) -> StandardTable:
    """A table of known rates, for `base`, `background` and actual over expected.

    A row holds from its value of a clock up to the next row's. The last row is as wide as the one before it.
    It has no end if that is over five years, if the clock is a duration, or if it reads like ``85+``. Other
    columns must match exactly.

    Parameters
    ----------
    source
        A file's path, a table, a dict of columns, or what `life_table` or `rate_table` returns. With `by`, a
        dict of those.
    rate, q
        The column of rates a year, or of yearly probabilities. By default "rate", "q", "qx", "mx" or "lx".
    columns
        The clocks and covariates. The default is all other columns but those of a life table, such as "ex".
    where
        Which of several tables in one file, as in ``{"country": "Denmark"}``.
    per
        1000 if the figures are per thousand.
    abridged
        For "qx" at ages that are not a year apart: True if each runs to the next age, and False if each is
        for one year.
    by
        The covariate whose levels have a source each, as in ``{"F": "women.xml", "M": "men.xml"}, by="sex"``.
    improvement, base_year
        The yearly fall in the figures, and the year that they are for. The fall is a number, or a file or
        table with "improvement" by age, or by age and year. With `by`, it may be a dict of those.
    rename
        The data's names for the table's columns, as in ``{"year": "time"}``. The years since selection in
        the Society of Actuaries' files are called "policy_duration".
    reading
        Options for a file that leaves something open, as ``{"sheet": 2}``.
    """
    if rate is not None and q is not None:
        raise DataError("Give `rate` or `q`, not both.")

    def read(one: Any) -> StandardTable:
        if made := _already_made(one, None):
            if any(option is not None for option in (rate, q, columns, where, per, abridged, reading)):
                raise DataError("This table is already read, so it takes only `improvement` and `rename`.")
            return made
        _check_source(one)
        sheet = read_published_table(one, where, reading, ["age", rate or q or "rate"])
        return _from_sheet(sheet, _figure_column(sheet, rate, q), columns, per, abridged)

    table = read(source) if by is None else _stacked_tables(_by_level(source, by, read), by)
    if improvement is not None or base_year is not None:
        table = _improved(table, improvement, base_year, by)
    if rename is not None:
        table = table._renamed(_checked_names(rename, table))
    TableRates(table)  # refuses a gap now, and not when a model first uses the table
    return table


def as_standard_table(given: Any, transition: str) -> StandardTable:
    """The table that a user gave for a transition, in any form that `standard_table` takes."""
    try:
        return _already_made(given, transition) or standard_table(given)
    except DataError as fault:
        raise DataError(f"The table of {transition!r}: {fault}") from None


def _already_made(given: Any, transition: str | None) -> StandardTable | None:
    if isinstance(given, StandardTable):
        return given
    if isinstance(given, Mapping) and {"rows", "probabilities", "select_clock"} <= set(given):
        return StandardTable._restored(given)
    make = getattr(type(given), "_standard_table", None)  # a life table, from a layer above this one
    return None if make is None else make(given, transition)


def _check_source(source: Any) -> None:
    if isinstance(source, Mapping) and any(
        is_source(part) or isinstance(part, StandardTable) or hasattr(type(part), "_standard_table")
        for part in source.values()
    ):
        raise DataError("For a table with a source for each level, write standard_table({...}, by='sex').")
    if not isinstance(source, Mapping) and not is_source(source):
        raise DataError(
            "A standard table is a file's path, a DataFrame, or what `life_table`, `rate_table` or "
            f"`standard_table` returns, not {type(source).__name__}."
        )


def _figure_column(sheet: Sheet, rate: str | None, q: str | None) -> tuple[str, str]:
    """The column of figures, and which of `_FIGURES` it holds."""
    if rate is not None or q is not None:
        argument = "q" if rate is None else "rate"
        may_be_abridged = argument == "q" and soa_tables.is_source_of(sheet.notes)
        return str(sheet.column(rate or q, argument).name), "qx" if may_be_abridged else argument
    sheet.refuse_other_figures("q")
    found = [(name, kind) for kind in _FIGURES if (name := sheet.find(kind)) and name != "Lx"]
    if not found:
        raise DataError(
            f"A standard table needs a column 'rate' or 'q', but this one has {quoted(sheet.frame.columns)}. "
            "Rename one, or name it, as in standard_table(..., rate='mortality')."
        )
    return found[0]


def _from_sheet(
    sheet: Sheet,
    figure: tuple[str, str],
    columns: Sequence[str] | None,
    per: float | None,
    abridged: bool | None,
) -> StandardTable:
    column, kind = figure
    figures = sheet.numbers(column, kind) / positive(1 if per is None else per, "per", 1000)
    _check_figures(sheet, figures, column, kind, per is None)
    select: str | None
    if sheet.is_select:
        rows, select = _select_rows(sheet, figures), SELECT_CLOCK
    else:
        rows = _rows(sheet, figures, _key_columns(sheet, column, columns))
        rows, select = _in_the_societys_terms(rows) if soa_tables.is_source_of(sheet.notes) else (rows, None)
    notes = list(sheet.notes)
    if kind not in _RATES and "age" in rows.keys:
        rows = _yearly_probabilities(rows, kind, abridged, notes)
    elif kind == _SURVIVORS:
        raise DataError("A table of survivors needs a column 'age'. Rename the column that has the ages.")
    if np.isnan(rows.figures).all():
        raise DataError(f"Column {column!r} gives no rate. Choose another column.")
    return StandardTable(rows, kind not in _RATES, _select_clock=select, notes=(*notes,))


def _check_figures(sheet: Sheet, figures: Floats, column: str, kind: str, unscaled: bool) -> None:
    refuse, scaled = sheet.rows.refuse_values, "If it is per thousand, use standard_table(..., per=1000)."
    refuse(
        figures < 0, figures, f"Column {column!r} cannot be negative.", "Give rates, not their logarithms."
    )
    if kind in _PROBABILITIES:
        refuse(figures > 1, figures, f"Column {column!r} holds probabilities, from 0 to 1.", scaled)
    if kind in _RATES and unscaled:
        rule = f"Column {column!r} is above {_HUGE_RATE:g} a year."
        refuse(figures > _HUGE_RATE, figures, rule, f"{scaled} If not, pass per=1.")


def _key_columns(sheet: Sheet, figures: str, columns: Sequence[str] | None) -> list[str]:
    if columns is not None:
        listed = [columns] if isinstance(columns, str) else columns
        return [str(sheet.column(name, "columns").name) for name in listed]
    names = [name for name in sheet.frame.columns if name != figures and key_of(name) not in _NOT_KEYS]
    if soa_tables.is_source_of(sheet.notes) and names == ["duration", "age"]:
        return ["age"]  # one age at issue was chosen, so the duration follows from the age
    return names


def _rows(sheet: Sheet, figures: Floats, names: Sequence[str]) -> TableRows:
    keys, ends = {}, np.full(len(figures), np.nan)
    for name in names:
        column = sheet.frame[name]
        key = key_of(name) if key_of(name) in _SPELT_AS_CLOCKS else name
        if key == "age":
            keys[key] = age_bounds(column, sheet.rows)[:, 0]
            if (groups := age_groups.groups_of(column.astype(object))) is not None:
                ends = np.round(groups[0] + groups[1], 10)
            continue
        read = as_covariate(column, sheet.rows)
        rule = f"Every row of a table needs a value in column {name!r}."
        remedy = "Fill it in, or name the columns that count, as in standard_table(..., columns=['age'])."
        sheet.rows.refuse_values(np.isnan(read.values), column.to_numpy(), rule, remedy)
        keys[key] = (
            read.values.round(10) if read.levels is None else np.array(read.levels)[read.values.astype(int)]
        )
    sheet.refuse_repeats(
        pd.DataFrame(keys or {"all": np.zeros(len(figures))}), " and ".join(keys) or "transition"
    )
    return TableRows(keys, figures, ends)


def _in_the_societys_terms(rows: TableRows) -> tuple[TableRows, str | None]:
    """Its files number policy years from 1, and use "year" and "age" for a claim's length and onset too."""
    names = set(rows.keys)
    if names == {"duration"}:
        years = rows.keys["duration"]
        return replace(rows, keys={SELECT_CLOCK: years - min(years.min(), 1)}), SELECT_CLOCK
    if names <= {"age", "year", "birth_year"} and rows.keys.get("year", np.full(1, np.inf)).max() > 1000:
        return rows, None
    raise DataError(f"This table goes by {quoted(rows.keys)}, which count the length of a claim. {_BY_HAND}")


def _select_rows(sheet: Sheet, figures: Floats) -> TableRows:
    """By attained age and whole years since selection. The ultimate rates follow the last of those."""
    frame, issue = sheet.frame.assign(figure=figures), sheet.frame["issue_age"].map(name_of)
    select, ultimate = frame[frame["duration"].notna()], frame[issue == "ultimate"]
    issued = issue[select.index].astype(float)
    if (np.diff(np.unique(issued)) != 1).any():
        raise DataError(
            "This select table has groups of ages at issue, and does not say where they start. Choose one "
            f"with where={{'issue_age': {issued.iloc[0]:g}}}. Or: {_BY_HAND}"
        )
    years = select["age"] - issued
    parts = [select.assign(years=years), ultimate.assign(years=years.max() + 1)]
    # Every age gets every duration, so that a blank is not filled from an earlier duration.
    table = pd.concat(parts).pivot(index="age", columns="years", values="figure")
    if ultimate.empty:
        table[years.max() + 1] = np.nan
    ages, durations = np.meshgrid(table.index.to_numpy(float), table.columns.to_numpy(float), indexing="ij")
    keys = {"age": ages.ravel(), SELECT_CLOCK: durations.ravel()}
    return TableRows(keys, table.to_numpy().ravel(), np.full(ages.size, np.nan))


def _yearly_probabilities(rows: TableRows, kind: str, abridged: bool | None, notes: list[str]) -> TableRows:
    """From survivors, or from probabilities that may each run to the next age."""
    if abridged is not None and not isinstance(abridged, bool):
        raise DataError(f"`abridged` must be true or false, not {abridged!r}.")
    frame = pd.DataFrame(rows.keys).assign(_figure=rows.figures).sort_values("age")
    alike = frame.groupby([name for name in rows.keys if name != "age"] or np.zeros(len(frame)))
    ages, q = rows.keys["age"], rows.figures
    following, previous = (alike["age"].shift(step).sort_index().to_numpy() for step in (-1, 1))
    years = np.where(np.isnan(following), np.nan_to_num(ages - previous, nan=1.0), following - ages)
    years = np.where(np.isnan(rows.age_ends), years, rows.age_ends - ages)
    if kind == _SURVIVORS:
        left = alike["_figure"].shift(-1).sort_index().to_numpy()
        if (left > q).any():
            raise DataError(
                f"lx counts survivors, but rises after age {ages[left > q][0]:g}. Check the column."
            )
        q = 1 - np.divide(left, q, out=np.full(len(q), np.nan), where=q > 0)
    elif abridged is None and kind == "qx" and (np.abs(following - ages - 1) > 1e-9).any():
        raise DataError(
            "The table's ages are not a year apart, so qx can be read in two ways. Use standard_table(..., "
            "abridged=True) if each runs to the next age, or abridged=False if each is for one year."
        )
    # Everybody dies in an open or a wide last row, which says nothing of how fast.
    unknown = (q == 1) & (years > 1 + 1e-9)
    if unknown.any():
        notes.append(
            f"Left out {counted(int(unknown.sum()), 'row')} of several years in which everybody dies."
        )
    if kind == _SURVIVORS or abridged:
        q = np.where(np.isinf(years), np.nan, 1 - (1 - q) ** (1 / years))
    return replace(rows, figures=np.where(unknown, np.nan, q))


def _by_level(sources: Any, by: str, read: Any) -> dict[str, Any]:
    if not isinstance(sources, Mapping) or not sources or not isinstance(by, str):
        raise DataError(
            "With `by`, give a source for each level, as in {'F': 'f.xml', 'M': 'm.xml'}, by='sex'."
        )
    return {name_of(level): read(source) for level, source in sources.items()}


def _stacked_rows(parts: Mapping[str, TableRows], by: str) -> TableRows:
    first = next(iter(parts.values()))
    if by in first.keys or any(set(rows.keys) != set(first.keys) for rows in parts.values()):
        listed = "; ".join(f"{level}: {quoted(rows.keys)}" for level, rows in parts.items())
        raise DataError(
            f"The tables of all levels need the same columns, without {by!r}. They have {listed}."
        )
    keys = {name: np.concatenate([rows.keys[name] for rows in parts.values()]) for name in first.keys}
    keys[by] = np.repeat(list(parts), [len(rows.figures) for rows in parts.values()])
    figures = np.concatenate([rows.figures for rows in parts.values()])
    return TableRows(keys, figures, np.concatenate([rows.age_ends for rows in parts.values()]))


def _stacked_tables(parts: Mapping[str, StandardTable], by: str) -> StandardTable:
    tables = list(parts.values())
    if len({table._are_probabilities for table in tables}) > 1 or any(t._improvement for t in tables):
        raise DataError(
            "The tables of all levels must be of one kind, rates or probabilities, and not yet projected. "
            "Give `improvement` beside `by`."
        )
    return replace(
        tables[0],
        _rows=_stacked_rows({level: table._rows for level, table in parts.items()}, by),
        _last_age=min(table._last_age for table in tables),
        _closing=" ".join(dict.fromkeys(table._closing for table in tables)),
        notes=tuple(dict.fromkeys(note for table in tables for note in table.notes)),
    )


def _improved(table: StandardTable, improvement: Any, base_year: Any, by: str | None) -> StandardTable:
    whole = isinstance(base_year, Real) and not isinstance(base_year, bool) and float(base_year).is_integer()
    if improvement is None or not whole:
        raise DataError(
            "Give `improvement` with `base_year`, the whole year that the table's figures are for."
        )
    if "year" in table.variables or table._improvement:
        raise DataError("This table already goes by year. Choose its base year, as in where={'year': 2020}.")
    notes = list(table.notes)
    if by is not None and isinstance(improvement, Mapping) and not set(improvement) & set(_IMPROVEMENTS):
        rows = _stacked_rows(_by_level(improvement, by, lambda scale: _scale(scale, notes)), by)
    else:
        rows = _scale(improvement, notes)
    first = rows.keys["year"].min() if "year" in rows.keys else -np.inf
    if first > base_year + 1:
        raise DataError(
            f"The improvement scale starts in {first:g}, too late for {base_year}. Check `base_year`."
        )
    return replace(table, _improvement=Improvement(rows, int(base_year)), notes=tuple(dict.fromkeys(notes)))


def _scale(source: Any, notes: list[str]) -> TableRows:
    if isinstance(source, Real) and not isinstance(source, bool):
        source = {"improvement": [source]}
    if not isinstance(source, Mapping | str | os.PathLike) and not is_source(source):
        raise DataError(f"`improvement` is a number, a file's path or a table, not {type(source).__name__}.")
    sheet = read_published_table(source, None, None, ["age"])
    column = next((found for name in _IMPROVEMENTS if (found := sheet.find(name))), None)
    if column is None:
        raise DataError(
            f"An improvement scale needs a column 'improvement'. It has {quoted(sheet.frame.columns)}."
        )
    figures = sheet.numbers(column, "improvement")
    if year := sheet.find("year"):
        years, rule = sheet.numbers(year, "year"), "An improvement scale goes by whole calendar years."
        sheet.rows.refuse_values((years % 1 != 0) | (years < 1000), years, rule, "Write them as 2025.")
    sheet.rows.refuse_values(
        ~(np.abs(figures) < _LARGEST_IMPROVEMENT),
        figures,
        "An improvement scale holds the yearly fall in the rates, such as 0.015.",
        "Divide percentages by 100. For a factor such as 0.985, give one minus it.",
    )
    notes += [note for note in sheet.notes if note != soa_tables.OTHER_FIGURES]
    return _rows(sheet, figures, [name for name in sheet.frame.columns if name != column])


def _checked_names(rename: Any, table: StandardTable) -> dict[str, str]:
    if not isinstance(rename, Mapping):
        raise DataError("`rename` is a dict such as {'year': 'time'}.")
    for old, new in rename.items():
        if old not in table.variables:
            raise DataError(f"`rename` names {old!r}, which the table lacks. {choices(old, table.variables)}")
        if new in table.variables and new not in rename:
            raise DataError(f"`rename` gives the name {new!r}, which the table already has. Choose another.")
    return {str(old): str(new) for old, new in rename.items()}
