"""Tables of text, with each estimate rounded to the digits that its interval supports."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from numbers import Integral
from typing import Any, Protocol

import numpy as np
import pandas as pd

from msestimate.core.ensemble import Ensemble
from msestimate.core.result_axes import Coords, is_numeric
from msestimate.core.rounding import Rounded, rounded, trimmed, without_interval

_MOST_COLUMNS = 7
_MOST_SPELT = 30  # entries of an argument
_PLAIN_AXES = ("time", "year", "p", "x")  # whose numbers need no name


class Summarised(Protocol):
    """What a table needs of an `Estimate`."""

    @property
    def coords(self) -> Coords: ...

    @property
    def ensemble(self) -> Ensemble: ...

    def summary(self) -> pd.DataFrame: ...


@dataclass(frozen=True)
class Line:
    """A row of a table: a number with its interval, or the reason why there is none."""

    label: str
    numbers: Rounded | None = None
    unit: str = ""
    refusal: str = ""


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[list[str]]  # each opens with its label


@dataclass(frozen=True)
class Grid:
    """Numbers with their intervals, by row and column."""

    headings: list[str]
    rows: dict[str, list[Line]]  # a refused row has one line


def estimate_lines(estimate: Summarised, prefix: str = "") -> list[Line]:
    """A line for each label. Any `prefix` opens every label."""
    table = estimate.summary()[["estimate", "lower", "upper"]].to_numpy().tolist()
    return [
        Line(
            ": ".join(filter(None, (prefix, label))),
            without_interval(numbers[0]) if estimate.ensemble.certain else rounded(*numbers),
        )
        for label, numbers in zip(cell_labels(estimate.coords), table, strict=True)
    ]


def cross_table(estimate: Summarised) -> Grid | None:
    """An estimate with its last axis across, if it has several axes and they fit a page that way."""
    *down, across = axis_labels(estimate.coords)
    if not down or len(across) > _MOST_COLUMNS:
        return None
    cells, names = estimate_lines(estimate), [": ".join(labels) for labels in product(*down)]
    return Grid(
        across, {name: cells[i * len(across) : (i + 1) * len(across)] for i, name in enumerate(names)}
    )


def frame_table(frame: pd.DataFrame) -> Table:
    corner = ": ".join(str(name) for name in frame.index.names if name)
    headings = [corner, *(str(name).replace("_", " ") for name in frame.columns)]
    rows = [
        [name, *map(cell_text, row)]
        for name, row in zip(index_labels(frame), frame.itertuples(index=False), strict=True)
    ]
    return Table(headings, rows)


def summary_part(summary: pd.Series | pd.DataFrame) -> dict[str, str] | Table:
    """The summary of some data: a table, or the counts that are not zero."""
    if isinstance(summary, pd.DataFrame):
        return frame_table(summary)
    return {name: f"{round(count, 1):,}".removesuffix(".0") for name, count in summary.items() if count}


def transition_table(counts: pd.DataFrame) -> Table:
    """From counts with a row for each origin and a column for each destination."""
    return Table(["from", *(f"to {state}" for state in counts.columns)], frame_table(counts).rows)


def cell_text(value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral):
        return f"{value:,}"
    return trimmed(value, 4) if isinstance(value, float) else str(value)


def argument_text(value: Any) -> str:
    """An argument's value for a reader, with every digit that was given."""
    if isinstance(value, pd.DataFrame):
        return f"a table of {len(value):,} rows"
    if isinstance(value, Mapping | list) and len(value) > _MOST_SPELT:
        return f"{len(value):,} entries, as in the study file below"
    if isinstance(value, Mapping):
        return "; ".join(f"{argument_text(key)}: {_bracketed(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(_bracketed, value))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:,.15g}"
    return str(value)


def _bracketed(value: Any) -> str:
    return f"({argument_text(value)})" if isinstance(value, Mapping | list | tuple) else argument_text(value)


def axis_labels(coords: Coords) -> list[list[str]]:
    """Each axis in words. A number or a start would say nothing without the name of its axis."""
    axes = []
    for dim, labels in coords.items():
        named = dim == "start_state" or (is_numeric(labels) and dim not in _PLAIN_AXES)
        axes.append([f"{dim} {_text(label)}" if named else _text(label) for label in labels])
    return axes


def cell_labels(coords: Coords) -> list[str]:
    return [": ".join(labels) for labels in product(*axis_labels(coords))]


def index_labels(table: pd.DataFrame) -> list[str]:
    return [": ".join(map(_text, key if isinstance(key, tuple) else (key,))) for key in table.index]


def _text(label: object) -> str:
    return f"{label:.12g}" if isinstance(label, float) else str(label)
