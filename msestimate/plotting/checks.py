"""Plots of goodness-of-fit checks. In each, what was observed should lie within the shaded band."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from msestimate.plotting.style import COLOURS, INK, label, log_ticks, new_axes, number_ticks, tidied

_BAND = "95% band if the model is right"
_FEW = 1.0  # expected or observed events, below which a ratio shows nothing
_HIGHEST_RATIO = 3.0
_MOST_NAMED = 14
_MOST_ROWS = 40


@dataclass(frozen=True)
class CheckPlot:
    """How the table of a check is drawn."""

    kind: str  # a key of `_KINDS`
    columns: tuple[str, ...]  # those that label the rows
    x_label: str
    y_label: str
    values: Any  # what the plot needs beyond the table


def plot_check(table: pd.DataFrame, plot: CheckPlot, title: str, ax: Axes | None = None) -> Axes:
    ax = ax or new_axes()
    ax.use_sticky_edges = plot.kind == "null"  # only a histogram's bars stand on the axis
    _KINDS[plot.kind](table, plot, ax)
    ax.set_title(label(title[0].upper() + title[1:].replace("carlo", "Carlo")), loc="left")
    return tidied(ax)


def plot_panels(plots: Sequence[Callable[[Axes], object]]) -> Figure:
    """One figure of two columns, with a panel for each function that draws."""
    import matplotlib.pyplot as plt  # only here, since it looks for a display

    columns = min(len(plots), 2)
    rows = math.ceil(len(plots) / columns)
    figure = plt.figure(figsize=(8 * columns, 4 * rows), layout="constrained")
    for panel, draw in zip(figure.subfigures(rows, columns, squeeze=False).flat, plots, strict=False):
        draw(panel.subplots())
    return figure


def _colours(n: int) -> list[Any]:
    return (
        list(COLOURS[:n])
        if n <= len(COLOURS)
        else [colormaps["viridis"](0.9 * i / (n - 1)) for i in range(n)]
    )


def _legend(ax: Axes, named: dict[str, Any], keys: list[Any], title: str | None = None) -> None:
    """The colours of a few series, then what the marks mean."""
    shown = named if 1 < len(named) <= _MOST_NAMED else {}
    handles = [*(Line2D([], [], color=colour, lw=3) for colour in shown.values()), *keys]
    texts = [*map(label, shown), *(key.get_label() for key in keys)]
    heading = label(title) if title and shown else None
    ax.legend(
        handles,
        texts,
        title=heading,
        frameon=False,
        loc="upper left",
        bbox_to_anchor=(1, 1),
        fontsize="small",
        alignment="left",
    )


def _dot(name: str, marker: str = "o", colour: str = INK) -> Line2D:
    return Line2D([], [], color=colour, marker=marker, ms=4, ls="", label=name)


def _band(name: str = _BAND) -> Patch:
    return Patch(color=INK, alpha=0.2, lw=0, label=name)


def _curves(table: pd.DataFrame, plot: CheckPlot, ax: Axes) -> None:
    *series, x = plot.columns
    names = table[series].astype(str).agg(", ".join, axis=1)
    colours = dict(zip(names.unique(), _colours(names.nunique()), strict=True))
    for name, colour in colours.items():
        own = table[names == name]
        ax.fill_between(own[x], own["lower"], own["upper"], color=colour, alpha=0.2, lw=0)
        ax.plot(own[x], own["expected"], color=colour, lw=1.3)
        ax.plot(own[x], own["observed"], "o", color=colour, ms=4)
    ax.set(xlabel=plot.x_label, ylabel=plot.y_label, ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    _legend(
        ax,
        colours,
        [_dot("Observed"), Line2D([], [], color=INK, label="Expected"), _band()],
        ", ".join(series),
    )


def _ratios(table: pd.DataFrame, plot: CheckPlot, ax: Axes) -> None:
    """The cells of each transition side by side, as observed over expected."""
    transition, cell = plot.columns
    notable = table[table[["observed", "expected"]].max(axis=1) >= _FEW]
    table = notable if len(notable) else table
    order = (table.sort_values("start", kind="stable") if "start" in table else table)[cell].unique()
    colours, (group, transitions) = (
        dict(zip(order, _colours(len(order)), strict=True)),
        table[transition].factorize(),
    )
    x = np.arange(len(table)) + 1.5 * group
    ratio, lower, upper = (
        table[name] / table["expected"].clip(1e-9) for name in ("observed", "lower", "upper")
    )
    top = min(max(ratio.max(), upper.max()), max(_HIGHEST_RATIO, ratio.median() * 2))
    each = np.array([colours[name] if len(transitions) > 1 else COLOURS[0] for name in table[cell]])
    ax.bar(x, upper - lower, 0.8, lower, color=each, alpha=0.25, lw=0)
    inside = (ratio <= top).to_numpy()
    ax.scatter(x[inside], ratio[inside], 16, each[inside], zorder=3)
    ax.scatter(x[~inside], np.full((~inside).sum(), top), 24, each[~inside], marker="^", zorder=3)
    ax.axhline(1, color=INK, lw=0.8)
    bottom = min(ratio.min(), lower.min(), 1.0)
    margin = 0.05 * max(top - bottom, 0.02)
    ax.set(ylabel=f"{plot.y_label}: observed / expected", ylim=(bottom - margin, max(top, 1.0) + margin))
    if len(transitions) > 1:
        places, names = np.bincount(group, x) / np.bincount(group), transitions
    else:
        every = math.ceil(len(x) / _MOST_NAMED)
        places, names, colours = x[::every], table[cell][::every], {}
        ax.set_xlabel(f"{label(cell)} ({label(transitions[0])})")
    ax.set_xticks(places, [label(name) for name in names], rotation=35, ha="right", rotation_mode="anchor")
    _legend(
        ax, colours, [_dot("Observed"), _band(), *[_dot("Off the scale", "^")] * (not inside.all())], cell
    )


def _null(table: pd.DataFrame, plot: CheckPlot, ax: Axes) -> None:
    own, null = plot.values[0], plot.values[1:]
    ax.hist(null, bins=20, color=COLOURS[0], alpha=0.75)
    ax.axvspan(0, np.quantile(null, 0.95), color=INK, alpha=0.1, lw=0, zorder=0)
    line = ax.axvline(own, color=COLOURS[1], lw=2, label="Observed")
    ax.set(xlabel=plot.x_label, ylabel="Replicates")
    _legend(
        ax, {}, [line, Patch(color=COLOURS[0], alpha=0.75, label="Replicates"), _band("95% of replicates")]
    )


def _residuals(table: pd.DataFrame, plot: CheckPlot, ax: Axes) -> None:
    x = next((name for name in plot.columns[1:] if table[name].nunique() > 1), "expected")
    colours = dict(zip(table["transition"].unique(), _colours(table["transition"].nunique()), strict=True))
    ax.axhspan(-1.96, 1.96, color=INK, alpha=0.1, lw=0)
    ax.axhline(0, color=INK, lw=0.8)
    for name, colour in colours.items():
        own = table[table["transition"] == name]
        many = len(table) > 500
        ax.plot(own[x], own["deviance"], "o", color=colour, ms=2 if many else 4, alpha=0.8, rasterized=many)
    names = {"age": "Age", "time": "Time, in years", "expected": "Expected events"}
    ax.set(xlabel=names[x], ylabel="Deviance residual")
    _legend(ax, colours, [_dot("A cell"), _band("About 95% of cells")])


def _named_rows(names: Any, ax: Axes) -> Any:
    rows = np.arange(len(names))
    ax.set_yticks(rows, [label(name) for name in names], fontsize="small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    return rows


def _rows(table: pd.DataFrame, plot: CheckPlot, ax: Axes) -> None:
    """With `values` of "z", rows of different units share one axis."""
    table = table.loc[table["z"].abs().nlargest(_MOST_ROWS).index.sort_values()]
    rows, (observed, lower, upper) = (
        _named_rows(table[plot.columns[0]], ax),
        (table[name] for name in ("observed", "lower", "upper")),
    )
    if plot.values == "z":
        observed, lower, upper = table["z"], 0 * lower - 1.96, 0 * upper + 1.96
    ax.barh(rows, upper - lower, 0.6, lower, color=COLOURS[0], alpha=0.25, lw=0)
    ax.plot(observed, rows, "o", color=COLOURS[0], ms=4)
    ax.axvline(0 if plot.values == "z" else 1, color=INK, lw=0.8)
    ax.set_xlabel(plot.x_label)
    _legend(ax, {}, [_dot("Observed"), _band()])


def _life_table(table: pd.DataFrame, plot: CheckPlot, ax: Axes) -> None:
    ages = (table["start"] + table["end"]) / 2
    ax.fill_between(ages, table["lower"], table["upper"], color=COLOURS[0], alpha=0.2, lw=0)
    keys = ax.plot(ages, table["expected"], color=COLOURS[0], label="Fit")
    keys += ax.plot(ages, table["observed"], "o", color=COLOURS[1], ms=4, label="Life table")
    ax.set(xlabel="Age, at the middle of each band", ylabel="Death rate a year", yscale="log")
    log_ticks(ax.yaxis)
    _legend(ax, {}, [*keys, _band("95% band of the fit")])


def _on_one_axis(table: pd.DataFrame, key: str, ax: Axes) -> tuple[pd.DataFrame, Any, Any, Any]:
    """The rows with the largest `key`, their places, and the origin and unit of each."""
    table = table.loc[table[key].nlargest(_MOST_ROWS // 2).index.sort_values()]
    rows, width = _named_rows(table["result"], ax), (table["upper"] - table["lower"]).to_numpy()
    if len(table) == 1:
        ax.set_xlabel("The result, with its 95% interval")
        number_ticks(ax.xaxis)
        return table, rows, 0.0, 1.0
    ax.set_xlabel("Distance from the estimate, in widths of its 95% interval")
    return table, rows, table["estimate"].to_numpy(), np.where(width > 0, width, 1.0)


def _priors(table: pd.DataFrame, plot: CheckPlot, ax: Axes) -> None:
    table, rows, origin, unit = _on_one_axis(table, "sensitivity", ax)
    kinds = {
        "Weaker priors": ("weaker", "weaker_lower", "weaker_upper"),
        "As sampled": ("estimate", "lower", "upper"),
        "Stronger priors": ("stronger", "stronger_lower", "stronger_upper"),
    }
    colours = dict(zip(kinds, (COLOURS[5], INK, COLOURS[1]), strict=True))
    for shift, (name, columns) in zip((-0.2, 0, 0.2), kinds.items(), strict=True):
        centre, lower, upper = ((table[column] - origin) / unit for column in columns)
        ax.hlines(rows + shift, lower, upper, color=colours[name])
        ax.plot(centre, rows + shift, "o", color=colours[name], ms=4)
    _legend(ax, colours, [])


def _monte_carlo(table: pd.DataFrame, plot: CheckPlot, ax: Axes) -> None:
    table, rows, origin, unit = _on_one_axis(table, "share", ax)
    ax.hlines(rows, (table["lower"] - origin) / unit, (table["upper"] - origin) / unit, color=COLOURS[0])
    for name in ("lower", "estimate", "upper"):
        place, error = (table[name] - origin) / unit, table[f"{name}_error"] / unit
        ax.barh(rows, 4 * error, 0.3, place - 2 * error, color=COLOURS[0], alpha=0.3, lw=0)
        ax.plot(place, rows, "o" if name == "estimate" else "|", color=COLOURS[0], ms=5)
    _legend(ax, {}, [_dot("Estimate"), _band("Two Monte Carlo errors either side")])


_KINDS = {
    "curves": _curves,
    "ratios": _ratios,
    "null": _null,
    "residuals": _residuals,
    "rows": _rows,
    "life table": _life_table,
    "priors": _priors,
    "monte carlo": _monte_carlo,
}
