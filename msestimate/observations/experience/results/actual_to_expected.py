"""Actual over expected events, with confidence intervals and two kinds of credibility.

With amounts w, the actual total A is compound Poisson. It is treated as φ times a Poisson count, where
φ = Σ w²μ / Σ wμ and μ are the expected events, so A/φ is the effective number of events. Without amounts φ is
one, and the interval is Garwood's (1936).
"""

from collections.abc import Mapping
from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.special import gammaincinv

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError
from msestimate.core.state_names import parse_transition, transition_name
from msestimate.observations.experience.cells.experience_cells import (
    ExperienceCells,
    cells_by_transition,
    check_known,
)
from msestimate.observations.experience.cells.grids import CLOCK_NAMES, ClockUse, Needs
from msestimate.observations.experience.cells.tabulation import Tabulator
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.published.standard_table_reader import as_standard_table
from msestimate.observations.published.table_rates import TableRates
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lexis_splitting import TOLERANCE

_SUMS = ["actual", "expected", "exposure", "events", "variance"]


@runtime_checkable
class Expectation(Protocol):
    """What an experience study needs of a fit."""

    def _needs(self) -> Mapping[str, Needs]:
        """By transition, what its rate depends on."""

    def _cell_rates(self, cells: Exposures) -> Floats:
        """The mean rate in each cell, at the fit's estimate. It is NaN where a covariate is missing."""


class _Tables:
    """Standard tables as an `Expectation`."""

    def __init__(self, tables: Mapping[Any, Any]) -> None:
        named = {transition_name(name): table for name, table in tables.items()}
        self._rates = {
            name: TableRates(as_standard_table(it, name), CLOCK_NAMES) for name, it in named.items()
        }

    def _needs(self) -> dict[str, Needs]:
        return {name: table_needs(rates) for name, rates in self._rates.items()}

    def _cell_rates(self, cells: Exposures) -> Floats:
        found = np.full(len(cells._row), np.nan)
        for name, rates in self._rates.items():
            origin, destination = parse_transition(name)
            rows = np.flatnonzero((cells._origin == origin) & (cells._destination == destination))
            if len(rows):
                found[rows] = _table_rates(rates, cells._taken(rows), name)
        return found


def table_needs(rates: TableRates) -> Needs:
    clocks = {clock: ClockUse(frozenset(rates.breaks(clock).tolist())) for clock in rates.clocks}
    return Needs(clocks, tuple(name for name in rates.variables if name not in clocks), (rates,))


def _table_rates(rates: TableRates, cells: Exposures, transition: str) -> Floats:
    """The cells are cut at every step of the table."""
    values: dict[str, Any] = {}
    for name in (name for name in rates.variables if name not in rates.clocks):
        column = cells._covariate(name)
        values[name] = column.values
        if column.levels is not None:
            values[name] = np.array([*column.levels, ""])[np.nan_to_num(column.values, nan=-1).astype(int)]
    first = values | {clock: cells._start(clock) for clock in rates.clocks}
    last = values | {clock: cells._start(clock) + cells._widths[clock] for clock in rates.clocks}
    where = RowNames.without_subjects(
        np.array([f"of {years:.3g} years' exposure" for years in cells._exposure])
    )
    rates.check_covers(first, last, where, np.arange(len(cells._row)), transition)
    return np.broadcast_to(rates.at(values | {c: cells._clock(c) for c in rates.clocks}), len(cells._row))


def as_expectation(given: object) -> Expectation:
    if isinstance(given, Mapping) and given:
        return _Tables(given)
    if not isinstance(given, Expectation):
        raise DataError(
            "`expected` must be a fit, or a table for each transition, as in {'active -> dead': table}."
        )
    return given


def expected_cells(
    tabulator: Tabulator,
    expectation: Expectation,
    further: Needs,
    missing: str,
    weights: Floats | None,
) -> pd.DataFrame:
    """The cells that the rates need, cut `further`, with their transition and the sums of `_SUMS`."""
    needs = expectation._needs()
    check_known(tabulator, needs, missing)
    both = {name: own | further for name, own in needs.items()}

    def tabulated(weights: Floats | None) -> dict[str, pd.DataFrame]:
        return cells_by_transition(tabulator, both, weights=weights)

    counts = tabulated(None)
    used = {name: (table["exposure"] > 0).to_numpy() for name, table in counts.items()}

    def joined(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
        return pd.concat([table[used[name]] for name, table in tables.items()], ignore_index=True)

    cells = ExperienceCells({name: table[used[name]] for name, table in counts.items()}, tabulator, missing)
    rates, table = expectation._cell_rates(cells), joined(counts)
    amounts, squares = (table, table) if weights is None else (joined(tabulated(weights**n)) for n in (1, 2))
    table = table.assign(
        **{"from": cells._origin, "to": cells._destination},
        actual=amounts["events"],
        expected=rates * amounts["exposure"],
        variance=rates * squares["exposure"],
    )
    return table[~np.isnan(rates)]


def cut_by(edges: Mapping[str, Floats], columns: list[str]) -> Needs:
    return Needs({clock: ClockUse(frozenset(own.tolist())) for clock, own in edges.items()}, tuple(columns))


def grouped(cells: pd.DataFrame, edges: Mapping[str, Floats], keys: list[str]) -> pd.DataFrame:
    """The sums by transition and `keys`, in which a clock stands for the lower bounds of its `edges`."""
    bounds = {}
    for clock, own in edges.items():
        lower = cells[clock].to_numpy() if clock in cells else np.full(len(cells), np.nan)
        band = np.maximum(np.searchsorted(own, lower + TOLERANCE, side="right") - 1, 0)
        bounds[clock] = np.where(np.isnan(lower), np.nan, own[band])
    order = cells.groupby(["from", "to"], sort=False).ngroup().rename("(transition)")
    table = cells.assign(**bounds)
    sums = table.groupby([order, "from", "to", *keys], dropna=False, observed=True)[_SUMS].sum()
    return sums.droplevel(0).reset_index()


def ratios(sums: pd.DataFrame, tail: float, full_credibility: float) -> pd.DataFrame:
    """The ratio with its interval, limited-fluctuation credibility, and the partially pooled ratio."""
    actual, expected, variance = (sums[name].to_numpy() for name in ("actual", "expected", "variance"))
    with np.errstate(divide="ignore", invalid="ignore"):  # a table may expect no event
        ratio, size = actual / expected, expected**2 / variance
        count = np.where(expected > 0, ratio * size, sums["events"])
        lower = np.where(count > 0, gammaincinv(count, tail), 0.0) / size
        upper = gammaincinv(count + 1, 1 - tail) / size
    credibility = np.minimum(np.sqrt(count / full_credibility), 1.0)
    pooled = np.full(len(sums), np.nan)
    for rows in sums.groupby(["from", "to"]).indices.values():
        rows = rows[expected[rows] > 0]
        pooled[rows] = _pooled(ratio[rows], size[rows])
    figures = {
        "actual": actual,
        "expected": expected,
        "ratio": ratio,
        "lower": lower,
        "upper": upper,
        "credibility": credibility,
        "credibility_ratio": credibility * ratio + 1 - credibility,
        "pooled_ratio": pooled,
    }
    return sums.drop(columns=_SUMS).assign(**figures, events=sums["events"], exposure=sums["exposure"])


def _pooled(ratio: Floats, size: Floats) -> Floats:
    """Each group's ratio, drawn toward that of all by the credibility of Bühlmann and Straub (1970).

    A group's ratio has the process variance mean/size. What the groups vary beyond that is their own.
    """
    if len(ratio) < 2:
        return ratio
    total = size.sum()
    mean = size @ ratio / total
    between = (size @ (ratio - mean) ** 2 - (len(ratio) - 1) * mean) / (total - size @ size / total)
    if between <= 0:
        return np.full(len(ratio), mean)
    weight = size / (size + mean / between)
    return np.asarray(weight * ratio + (1 - weight) * (weight @ ratio / weight.sum()))
