"""Plots of occurrence–exposure rates."""

from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msestimate.plotting import style
from msestimate.plotting.style import COLOURS, INK, Floats, log_ticks, new_axes, number_ticks, tidied

_SCALES = {"age": "Age", "duration": "Years in the state", "period": "Calendar year", "time": "Time (years)"}
_MARKERS = "osD"
_MOST_ROWS = 40
_RATE = "Rate a year, with 95% intervals"


def scale_and_series(table: pd.DataFrame, scales: Collection[str]) -> tuple[str | None, pd.Index]:
    """Which of the index's time scales the plot runs along, if any, and the series of each row."""
    scale = next((name for name in _SCALES if name in scales), None)
    return scale, table.index if scale is None else table.index.droplevel(scale)


def most_series(scale: str | None) -> int:
    """How many series one plot can tell apart."""
    return _MOST_ROWS if scale is None else len(COLOURS) * len(_MARKERS)


def plot_crude_rates(table: pd.DataFrame, widths: Mapping[str, Floats], ax: Axes | None = None) -> Axes:
    """Points with intervals: at mid-cell along a scale of time, or else one row for each rate.

    `table` has `events`, `rate`, `lower` and `upper`. `widths` has each cell's width on each time scale.
    """
    scale, series = scale_and_series(table, widths)
    ax = ax or new_axes()
    if scale is None:
        _rows(table, ax)
    else:
        middle = table.index.get_level_values(scale).to_numpy(float) + widths[scale] / 2
        _along(table.assign(middle=middle), series, ax)
        ax.set(xlabel=f"{_SCALES[scale]}, at mid-cell", ylabel=_RATE)
    return tidied(ax)


def plot_region(
    edge: Floats, estimate: tuple[float, float], names: tuple[str, str], label: str, ax: Axes | None = None
) -> Axes:
    """A confidence region of two rates, and the line on which they are equal if it is in view."""
    ax = ax or new_axes()
    ax.fill(*edge.T, facecolor=(COLOURS[0], 0.18), edgecolor=COLOURS[0], label=label)
    ax.plot(*estimate, "o", color=COLOURS[0], label="Estimate")
    ax.margins(0.12)
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    ends = max(left, bottom, 0), min(right, top)
    if ends[0] < ends[1]:
        ax.plot(ends, ends, color=INK, lw=1, ls="--", label="Equal rates", scalex=False, scaley=False)
    ax.set_xlabel(f"{style.label(names[0])} (rate a year)")
    ax.set_ylabel(f"{style.label(names[1])} (rate a year)")
    number_ticks(ax.xaxis)
    number_ticks(ax.yaxis)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def _rows(table: pd.DataFrame, ax: Axes) -> None:
    rows = np.arange(len(table))
    ax.plot(table["rate"], rows, "o", color=COLOURS[0])
    ax.hlines(rows, table["lower"], table["upper"], color=COLOURS[0])
    ax.set_yticks(rows, [style.label(label) for label in table.index])
    ax.set(xlabel=_RATE, ylim=(len(rows) - 0.5, -0.5))
    number_ticks(ax.xaxis)


def _along(table: pd.DataFrame, series: pd.Index, ax: Axes) -> None:
    """A cell with no events shows its bound, since a logarithmic axis has no zero."""
    codes, names = series.to_flat_index().factorize()
    handles, labels = [], [style.label(name) for name in names]
    size = 5 if len(table) < 60 else 2.5
    for i in range(len(names)):
        own, colour = table[codes == i], COLOURS[i % len(COLOURS)]
        some, none = own[own["events"] > 0], own[own["events"] == 0]
        marker = _MARKERS[i // len(COLOURS)]
        handles += ax.plot(some["middle"], some["rate"], marker, color=colour, ms=size)
        ax.vlines(some["middle"], some["lower"], some["upper"], color=colour, lw=0.9, alpha=0.6)
        ax.plot(none["middle"], none["upper"], "v", color=colour, ms=size + 1.5, mfc="none")
    if (table["events"] == 0).any():
        handles += ax.plot([], [], "v", color=INK, mfc="none")
        labels.append("No events: upper bound")
    shown = table["rate"].where(table["events"] > 0, table["upper"])
    if shown.max() > 5 * shown.min():
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], shown.min() / 10))
        log_ticks(ax.yaxis)
    else:
        number_ticks(ax.yaxis)
    ax.legend(handles, labels, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
