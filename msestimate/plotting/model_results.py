"""A picture of one result under several models."""

from itertools import cycle
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from msestimate.core.errors import ModelError, quoted
from msestimate.core.labels import is_numeric
from msestimate.inference.comparison.model_results import AVERAGE, ModelResults
from msestimate.plotting.estimates import AXIS_TITLES, title_of
from msestimate.plotting.style import COLOURS, DASHES, INK, label, new_axes, number_ticks, tidied

_MOST_LABELS = 12


def plot_model_results(results: ModelResults, ax: Axes | None = None) -> Axes:
    """Points with intervals, or curves if the result runs along one axis of numbers."""
    coords = next(iter(results.estimates.values())).coords
    long = {dim: labels for dim, labels in coords.items() if len(labels) > 1}
    is_curve = len(long) == 1 and all(is_numeric(labels) and len(labels) > 2 for labels in long.values())
    if not is_curve and (len(long) > 1 or any(len(labels) > _MOST_LABELS for labels in long.values())):
        raise ModelError(
            f"One picture cannot show {results.name!r} by model and by {quoted(long)} at once. Let the "
            "question pick a label, as in result['total']."
        )
    ax = ax or new_axes()
    if is_curve:
        _curves(results, next(iter(long)), ax)
    else:
        _points(results, next(iter(long), None), ax)
    return tidied(ax)


def _styles(results: ModelResults) -> list[tuple[str, str, Any]]:
    """Each model's name, caption and colour."""
    captions = {
        n: label(n) if np.isnan(w) else f"{label(n)} (weight {w:.0%})" for n, w in results.weights.items()
    }
    each = zip(captions.items(), cycle(COLOURS[:-1]))
    return [(str(name), caption, INK if name == AVERAGE else colour) for (name, caption), colour in each]


def _points(results: ModelResults, dim: str | None, ax: Axes) -> None:
    styles = _styles(results)
    labels = list(
        dict.fromkeys(x for one in results.estimates.values() for x in one.coords.get(dim or "", ()))
    )
    for position, (name, caption, colour) in enumerate(styles):
        table = results[name].summary(results._level)
        rows = np.array([float(position)])
        if dim:
            own = [labels.index(x) for x in results[name].coords[dim]]
            rows = np.array(own) + 0.7 * ((position + 0.5) / len(styles) - 0.5)
        ends = table[["lower", "upper"]].to_numpy()
        ax.hlines(rows, *np.where(np.isfinite(ends), ends, table[["estimate"]]).T, color=colour)
        ax.plot(table["estimate"], rows, "D" if name == AVERAGE else "o", color=colour, label=caption)
    ticks = list(map(label, labels)) if dim else [caption for _, caption, _ in styles]
    ax.set_yticks(range(len(ticks)), ticks)
    ax.set(
        ylim=(len(ticks) - 0.5, -0.5),
        xlabel=f"{title_of(results.name)}, with {100 * results._level:g}% intervals",
    )
    number_ticks(ax.xaxis)
    if dim:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _curves(results: ModelResults, dim: str, ax: Axes) -> None:
    """Only the average has a band, since several would hide each other. Without an average, all do."""
    for position, (name, caption, colour) in enumerate(_styles(results)):
        table, x = results[name].summary(results._level), np.array(results[name].coords[dim], dtype=float)
        table, x = table.iloc[np.argsort(x)], np.sort(x)
        dashes = "--" if name == AVERAGE else DASHES[position // (len(COLOURS) - 1) % len(DASHES)]
        ax.plot(x, table["estimate"], color=colour, ls=dashes, label=caption)
        if name == AVERAGE or AVERAGE not in results.estimates:
            ax.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.12, lw=0)
    whose = "the average's " if AVERAGE in results.estimates else "each "
    ax.set(
        xlabel=AXIS_TITLES.get(dim, title_of(dim)),
        ylabel=f"{title_of(results.name)}, with {whose}{100 * results._level:g}% band",
    )
    number_ticks(ax.yaxis)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
