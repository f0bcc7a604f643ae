"""Life tables and tables of rates by age, as fits with one draw."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError, counted, quoted
from msestimate.core.state_names import spellings, transition_name
from msestimate.models.multistate.specification import graph_of
from msestimate.models.published.banded_rates_fit import Account, Steps, TableFit, coverage
from msestimate.models.published.table_closure import Closing, close, trend
from msestimate.observations.files.columns import MISSING, as_names
from msestimate.observations.files.reading_options import Reading
from msestimate.observations.files.table import Source
from msestimate.observations.published.age_tables import (
    Ages,
    Bands,
    Column,
    Sheet,
    Where,
    age_bounds,
    bands_of,
    filled,
    in_order,
    positive,
    read_by_age,
    refuse_ages,
    shared_bands,
)

_MANY_LEFT = 0.1  # alive at the table's end, above which the user should choose the closing rule
_HUGE_DEATH_RATE = 5.0


def life_table(
    source: Source | Mapping[str, Sequence[Any]] | None = None,
    *,
    age: Ages = "age",
    qx: Column | None = None,
    lx: Column | None = None,
    where: Where | None = None,
    per: float = 1,
    abridged: bool | None = None,
    closing: Closing | None = None,
    transition: str = "alive -> dead",
    reading: Reading | None = None,
) -> TableFit:
    """A life table as a fit with one draw. Over each row of width w the rate is −ln(1 − q)/w.

    Parameters
    ----------
    source
        A file's path, a table or a dict of columns. Without one, give lists for `age` and `qx`.
    age
        The ages at which the rows start, or bands such as ``60-64`` and ``85+``. A number is the first of
        a run of single ages.
    qx, lx
        The probabilities of death, or the survivors. The default is the column "qx", or else "lx".
    where
        Which of several tables in one file, as in ``{"sex": "female"}``.
    per
        1000 if `qx` is per thousand.
    abridged
        For `qx` at ages that are not a year apart: True if each runs to the next age, and False if each is
        for one year and applies until the next age.
    closing
        What follows the last rate: "uniform" (all die evenly over one more row), "immediate", "hold",
        "gompertz", or the life expectancy there. The default is "uniform" if the last row is closed and its
        q is 1, and otherwise "gompertz", or "hold" if the last rates do not rise.
    reading
        Options for a file that leaves something open, as ``{"sheet": "Claims", "decimal": ","}``.
    """
    sheet, ages = read_by_age(
        source, where, age, ["qx" if qx is None else qx, "lx" if lx is None else lx], reading
    )
    if qx is None and lx is None:
        sheet.refuse_other_figures("qx")
    order, bands = in_order(sheet, ages)
    if qx is not None and lx is not None:
        raise DataError("Give `qx` or `lx`, not both.")
    if qx is None and lx is None and not sheet.find("qx") and sheet.find("lx") == "Lx":
        raise DataError(
            "The table has Lx, which usually means years lived, and no qx or lx. If it holds the survivors, "
            "pass lx='Lx'."
        )
    if lx is not None or (qx is None and not sheet.find("qx") and sheet.find("lx")):
        survivors, bands, notes = filled(sheet.numbers("lx" if lx is None else lx, "lx")[order], bands, "lx")
        q, bands, spans = _from_survivors(survivors, bands)
    else:
        q, bands, notes = filled(sheet.numbers("qx" if qx is None else qx, "qx")[order], bands, "qx")
        q, bands, spans = _from_probabilities(q / positive(per, "per", 1000), bands, abridged)
    n = int(np.append(q == 1, True).argmax())  # the rows with a finite rate
    if n == 0:
        raise DataError("A life table needs at least one age that somebody survives. Add the earlier rows.")
    if len(q) > n + 1:
        notes.append(f"Left out {counted(len(q) - n - 1, 'row')} at ages that nobody reaches.")
    last_width = float(bands.widths[n]) if n < len(q) else float(bands.widths[-1])
    bands, rates = bands.part(0, n), (-np.log1p(-q[:n]) / spans[:n])[:, None, None]
    rule = _usual_closing(bands, rates, n < len(q) and last_width < np.inf) if closing is None else closing
    graph = graph_of([transition])
    closure = close(graph, bands, rates, rule, last_width if last_width < np.inf else bands.widths[-1])
    warnings = _many_left(bands, rates) if closing is None else []
    account = Account("Life table", [*sheet.notes, *notes], [coverage(bands, closure)], warnings)
    return TableFit(graph.transitions, Steps.closed(bands, rates, closure), account)._announced()


def _from_survivors(lx: Floats, bands: Bands) -> tuple[Floats, Bands, Floats]:
    """Each band's probability of death, the bands, and the years over which it runs."""
    refuse_ages(lx < 0, bands, lx, "lx counts survivors, and cannot be negative.", "Check the column.")
    rises = np.append(False, np.diff(lx) > 0)
    refuse_ages(rises, bands, lx, "lx counts survivors, and cannot rise with age.", "Check the column.")
    q = 1 - np.divide(lx[1:], lx[:-1], out=np.zeros(len(lx) - 1), where=lx[:-1] > 0)
    bands = bands.part(0, len(q))
    return q, bands, bands.widths


def _from_probabilities(q: Floats, bands: Bands, abridged: bool | None) -> tuple[Floats, Bands, Floats]:
    remedy = "If it is per thousand, pass per=1000. If it holds rates such as mx, use `rate_table`."
    refuse_ages((q < 0) | (q > 1), bands, q, "qx is a probability, from 0 to 1.", remedy)
    revived = np.logical_or.accumulate(q == 1) & (q < 1)
    remedy = "Remove these rows. If the table is per thousand, pass per=1000."
    refuse_ages(revived, bands, q, "Nobody is left after a qx of 1, but the table goes on.", remedy)
    if abridged is not None and not isinstance(abridged, bool):
        raise DataError(f"`abridged` must be true or false, not {abridged!r}.")
    uneven = np.append(np.abs(bands.widths[:-1] - 1) > 1e-9, False)
    if abridged is None:
        refuse_ages(
            uneven,
            bands,
            bands.widths,
            "The next age is not one year on (the years are in brackets), so qx can be read in two ways.",
            "Add any missing rows. Or pass abridged=True if each qx runs to the next age, or abridged=False "
            "if each is for one year and applies until the next age.",
        )
    if abridged and q[-1] == 1 and not bands.end_printed and bands.widths[-1] > 1:
        bands = replace(bands, edges=np.append(bands.starts, np.inf))  # such a last row is "85 and over"
    if abridged and bands.is_open and q[-1] < 1:
        raise DataError("Everybody dies in an open last band, so its qx must be 1. Mend or remove that row.")
    return q, bands, bands.widths if abridged else np.ones(len(q))


def _usual_closing(bands: Bands, rates: Floats, ends_in_a_closed_row: bool) -> Closing:
    if ends_in_a_closed_row:
        return "uniform"
    rising = not bands.is_open and len(rates) > 1 and trend(bands, rates)[1].item() > 1e-9
    return "gompertz" if rising else "hold"


def _many_left(bands: Bands, rates: Floats) -> list[str]:
    left = 0.0 if bands.is_open else np.exp(-bands.widths @ rates.ravel())
    if left <= _MANY_LEFT:
        return []
    return [
        f"Of those alive at {bands.edges[0]:g}, {left:.0%} reach the table's end at {bands.edges[-1]:g}, so "
        "results for life rest heavily on the closing rule. Choose it with `closing`."
    ]


def rate_table(
    source: Source | Mapping[str, Sequence[Any]] | None = None,
    *,
    age: Ages = "age",
    transitions: Mapping[str, Column] | None = None,
    origin: str = "from",
    destination: str = "to",
    rate: str = "rate",
    where: Where | None = None,
    per: float | None = None,
    closing: Closing = "hold",
    reading: Reading | None = None,
) -> TableFit:
    """Rates a year by age, for any transitions, as a fit with one draw. Each applies until the next age.

    A wide table has a column for each transition, headed like ``"healthy -> sick"`` or named in
    `transitions`, as in ``{"alive -> dead": "mx"}``. A long table has the columns `origin`, `destination`
    and `rate`. `per` is 1000 for rates per thousand. The other arguments are those of `life_table`.
    """
    if transitions is not None and not isinstance(transitions, Mapping):
        raise ModelError("`transitions` must be a dict such as {'alive -> dead': 'mx'}.")
    sheet, ages = read_by_age(source, where, age, list((transitions or {}).values()), reading)
    wide = {name: name for name in sheet.frame.columns if re.search("->|→", name)}
    if transitions is not None or wide:
        read = _wide(sheet, ages, wide if transitions is None else transitions)
    else:
        read = _long(sheet, ages, origin, destination, rate)
    graph, notes, columns, own_bands = graph_of(read), list(sheet.notes), [], {}
    for name, (values, bands) in read.items():
        values, own_bands[name], left_out = filled(values, bands, f"the rate of {name!r}")
        rule = f"The rate of {name!r} cannot be negative."
        refuse_ages(values < 0, own_bands[name], values, rule, "Give rates a year, not their logarithms.")
        columns.append(values / positive(1 if per is None else per, "per", 1000))
        notes += left_out
    bands, merged = shared_bands(own_bands)
    spread = [v[own.containing(bands.starts)] for v, own in zip(columns, own_bands.values(), strict=True)]
    rates = np.column_stack(spread)[:, :, None]
    closure = close(graph, bands, rates, closing)
    huge = (rates > _HUGE_DEATH_RATE).any(axis=(0, 2)) & ~graph.live[graph.destination] & (per is None)
    warning = (
        f"The rate of {quoted(np.array(graph.transitions)[huge])} is above {_HUGE_DEATH_RATE:g} a year. If "
        "the table is per thousand, pass per=1000; if not, pass per=1."
    )
    account = Account(
        "Rate table", [*notes, *merged], [coverage(bands, closure)], [warning] * bool(huge.any())
    )
    return TableFit(graph.transitions, Steps.closed(bands, rates, closure), account)._announced()


def _wide(sheet: Sheet, ages: pd.Series, columns: Mapping[str, Column]) -> dict[str, tuple[Floats, Bands]]:
    order, bands = in_order(sheet, ages)
    names = graph_of(columns).transitions
    return {
        name: (sheet.numbers(column, name)[order], bands)
        for name, column in zip(names, columns.values(), strict=True)
    }


def _long(
    sheet: Sheet, ages: pd.Series, origin: str, destination: str, rate: str
) -> dict[str, tuple[Floats, Bands]]:
    if not sheet.find(origin) and not sheet.find(destination):
        raise DataError(
            f"A rate table has a column for each transition, headed like 'alive -> dead', or the columns "
            f"{quoted([origin, destination, rate])}. This one has {quoted(sheet.frame.columns)}. Name its "
            "columns, as in transitions={'alive -> dead': 'mx'}, or with `origin`, `destination` and `rate`."
        )
    ends = []
    for column in (sheet.column(origin, "origin"), sheet.column(destination, "destination")):
        codes, names = as_names(column)
        rule = f"Column {column.name!r} must name a state on every row."
        sheet.rows.refuse_values(codes == MISSING, column.to_numpy(), rule, "Fill it in.")
        ends.append(np.array(names)[codes])
    spelt = spellings(pd.Series(np.concatenate(ends)).value_counts().index.tolist(), (), (), ())
    transitions = np.array(
        [
            transition_name(f"{spelt.get(start, start)} -> {spelt.get(end, end)}")
            for start, end in zip(*ends, strict=True)
        ]
    )
    bounds, values, read = age_bounds(ages, sheet.rows), sheet.numbers(rate, "rate"), {}
    sheet.refuse_repeats(pd.DataFrame({"move": transitions, "age": bounds[:, 0]}), "transition and age")
    for name in dict.fromkeys(transitions.tolist()):
        rows = np.flatnonzero(transitions == name)
        rows = rows[np.argsort(bounds[rows, 0])]
        read[name] = values[rows], bands_of(bounds, sheet.rows, rows)
    return read
