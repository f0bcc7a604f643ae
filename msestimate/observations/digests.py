"""Hashes that tell whether two fits rest on the same observations, whatever their models.

A digest is the sum of a hash of each interval or cell. So the order of rows and of sources plays no part, and
no record can be read back from it. A state is hashed by the rows that show it, so its name plays none either.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.observations.files.columns import Covariate
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import Records
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.lifetimes import Lifetimes

Digests: TypeAlias = dict[str, int]  # by aspect. Two fits are compared on the aspects that both have.
ROWS, OUTCOMES, TIMING, WEIGHTS, FIRST_ROWS, AGES = "rows", "outcomes", "timing", "weights", "first", "ages"
_BITS = 28  # of a number that count, so that a change of unit and back leaves it the same


def of_panel(
    panel: Panel,
    origins: Records,
    arrivals: Records,
    absorbing: Collection[str],
    modelled: Flags | None = None,
) -> Digests:
    """Digests of the spans that a model uses. `modelled` marks those whose first row has a probability.

    Rows that repeat an absorbing state count too. They are certain, but another model may leave that state.
    """
    earlier, later = panel._records.steps()
    absorbed = panel._coding.among(absorbing, earlier.code) & (earlier.code == later.code)

    def both(used: Records, every: Records, field: str) -> Any:
        return np.append(getattr(used, field), getattr(every, field)[absorbed])

    row, first, last = (
        both(origins, earlier, "row"),
        both(origins, earlier, "code"),
        both(arrivals, later, "code"),
    )
    spans = hashed(subject_hashes(panel, row), both(origins, earlier, "time"), both(arrivals, later, "time"))
    coding = panel._coding
    shown = dict(zip(coding.codes, _state_hashes(spans, first, last, len(coding.codes)), strict=True))
    sets = np.array(
        [_total(shown.get(state, 1) for state in coding.states_of(c)) for c in coding.codes], "u8"
    )
    # If all begin in one state, conditioning on the first row is the same as giving it probability 1.
    varied = modelled is not None and len(np.unique(origins.code[modelled])) > 1
    return {
        ROWS: _sum(spans),
        OUTCOMES: _sum(hashed(spans, sets[first], sets[last])),
        TIMING: _sum(hashed(spans, both(arrivals, later, "kind"))),
        WEIGHTS: 0 if panel._weights is None else _of_weights(spans, panel._weights[row]),
        FIRST_ROWS: _sum(spans[: len(origins)][modelled]) if varied else 0,
    }


def of_cells(source: Counts | Exposures | Lifetimes, kept: Flags) -> Digests:
    """Digests of the rows that a model uses."""
    sizes, cells = cell_hashes(source)
    digests = {ROWS: _sum(sizes[kept]), OUTCOMES: _sum(cells[kept])}
    if isinstance(source, Counts):
        first, last = source._ends[:, source._row[kept]]
        states = _state_hashes(cells[kept], first, last, len(source.states))
        digests[OUTCOMES] = _sum(hashed(cells[kept], states[first], states[last]))
    if "age" in source._starts:
        digests[AGES] = _sum(hashed(cells, source._start("age"))[kept])
    if not kept.all():
        # Cells can have equal figures, so within one table it also matters which were left out.
        positions = np.arange(len(cells))
        digests[f"left out of {_sum(hashed(cells, positions))}"] = _sum(hashed(positions[~kept]))
    return digests


def of_figures(*columns: Floats) -> Digests:
    """Digests of rows that are nothing but numbers."""
    return dict.fromkeys((ROWS, OUTCOMES), _sum(hashed(*columns)))


def of_panel_columns(panel: Panel, rows: Records, columns: Mapping[str, Covariate]) -> Digests:
    """By column, a digest of its values on these rows."""
    return _of_columns(hashed(subject_hashes(panel, rows.row), rows.time), columns) if columns else {}


def of_cell_columns(source: Counts | Exposures, kept: Flags, columns: Mapping[str, Covariate]) -> Digests:
    return _of_columns(cell_hashes(source)[1][kept], columns) if columns else {}


def combined(sources: Iterable[Digests]) -> Digests:
    totals: Digests = {}
    for digests in sources:
        totals |= {aspect: _total([digest, totals.get(aspect, 0)]) for aspect, digest in digests.items()}
    return totals


def differing(one: Digests, other: Digests) -> list[str]:
    return [aspect for aspect, digest in one.items() if other.get(aspect, digest) != digest]


def subject_hashes(panel: Panel, rows: Ints) -> Ints:
    """A hash of the name of each row's subject."""
    firsts, subjects = panel._first_rows(), panel._stated.subjects
    by_code = np.zeros(subjects.max() + 1, dtype=np.uint64)
    by_code[subjects[firsts]] = name_hashes(panel._where.subjects[firsts])
    return np.asarray(by_code[subjects[rows]])


def hashed(*columns: Any) -> Ints:
    """A hash of each row of some columns of numbers, by the finaliser of SplitMix64 (Steele et al. 2014)."""
    state = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        state += _as_integers(column) + np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
            state ^= state >> np.uint64(shift)
            state *= np.uint64(factor)
        state ^= state >> np.uint64(31)
    return state


def _as_integers(column: Any) -> Ints:
    """Floats are rounded to their first `_BITS` bits."""
    if column.dtype.kind != "f":
        return np.asarray(column.astype(np.uint64))
    bits, dropped = (np.nan_to_num(column.astype(float), nan=np.inf) + 0.0).view(np.uint64), 52 - _BITS
    return np.asarray((bits + np.uint64(1 << (dropped - 1))) >> np.uint64(dropped))


def name_hashes(names: Any) -> Ints:
    return np.asarray(pd.util.hash_array(np.array(names, dtype=object), categorize=False))


def _state_hashes(rows: Ints, first: Ints, last: Ints, states: int) -> Ints:
    hashes = np.zeros(states, dtype=np.uint64)
    np.add.at(hashes, first, rows)
    np.add.at(hashes, last, hashed(rows))
    return hashes


def cell_hashes(source: Counts | Exposures | Lifetimes) -> tuple[Ints, Ints]:
    """By cell, a hash of the exposure or interval, and a hash of that together with the outcome."""
    if isinstance(source, Exposures):
        sizes = hashed(source._exposure)
        return sizes, hashed(sizes, source._events)
    if isinstance(source, Counts):
        sizes = hashed(hashed(source._interval))
        return sizes, hashed(sizes, source._count)
    sizes = hashed(source._entry, source._exit)
    return sizes, hashed(sizes, source._died, source._weight)


def _of_columns(keys: Ints, columns: Mapping[str, Covariate]) -> Digests:
    def comparable(column: Covariate) -> Any:
        if column.levels is None:
            return column.values
        return name_hashes([*column.levels, ""])[np.nan_to_num(column.values, nan=-1).astype(int)]

    return {name: _sum(hashed(keys, comparable(column))) for name, column in columns.items()}


def _of_weights(rows: Ints, weights: Floats) -> int:
    return _sum(hashed(rows, weights)[weights != 1])


def _sum(hashes: Ints) -> int:
    return int(hashes.sum(dtype=np.uint64))


def _total(digests: Iterable[Any]) -> int:
    return sum(map(int, digests)) % 2**64
