"""Plots of one result under several models, and under their average."""

import math
from collections.abc import Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from msestimate.plotting.estimates import AXIS_TITLES, Estimates, title_of
from msestimate.plotting.style import COLOURS, DASHES, INK, label, new_axes, number_ticks, tidied

_AVERAGE = "average"


def plot_points_by_model(
    results: Mapping[str, Estimates],
    weights: Mapping[str, float],
    dim: str | None,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """Points with intervals: a row for each model, or for each label of `dim`, the only long axis."""
    ax, styles = ax or new_axes(), _styles(weights)
    labels = list(dict.fromkeys(x for one in results.values() for x in one.coords.get(dim or "", ())))
    for position, (name, caption, colour) in enumerate(styles):
        own, rows = results[name], np.array([float(position)])
        if dim:
            places = [labels.index(x) for x in own.coords[dim]]
            rows = np.array(places) + 0.7 * ((position + 0.5) / len(styles) - 0.5)
        point, ends = own.point.ravel(), np.array([own.lower.ravel(), own.upper.ravel()])
        ax.hlines(rows, *np.where(np.isfinite(ends), ends, point), color=colour)
        ax.plot(point, rows, "D" if name == _AVERAGE else "o", color=colour, label=caption)
    ticks = list(map(label, labels)) if dim else [caption for _, caption, _ in styles]
    ax.set_yticks(range(len(ticks)), ticks)
    ax.set(ylim=(len(ticks) - 0.5, -0.5), xlabel=f"{_title(results)}, with {100 * level:g}% intervals")
    number_ticks(ax.xaxis)
    if dim:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def plot_curves_by_model(
    results: Mapping[str, Estimates],
    weights: Mapping[str, float],
    dim: str,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """Only the average has a band, since several would hide each other. Without an average, all do."""
    ax = ax or new_axes()
    for position, (name, caption, colour) in enumerate(_styles(weights)):
        own, x = results[name], np.array(results[name].coords[dim], dtype=float)
        x, point, lower, upper = (it.ravel()[np.argsort(x)] for it in (x, own.point, own.lower, own.upper))
        dashes = "--" if name == _AVERAGE else DASHES[position // (len(COLOURS) - 1) % len(DASHES)]
        ax.plot(x, point, color=colour, ls=dashes, label=caption)
        if name == _AVERAGE or _AVERAGE not in results:
            ax.fill_between(x, lower, upper, color=colour, alpha=0.12, lw=0)
    whose = "the average's " if _AVERAGE in results else "each "
    ax.set_xlabel(AXIS_TITLES.get(dim, title_of(dim)))
    ax.set_ylabel(f"{_title(results)}, with {whose}{100 * level:g}% band")
    number_ticks(ax.yaxis)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def _title(results: Mapping[str, Estimates]) -> str:
    return title_of(next(iter(results.values())).name)


def _styles(weights: Mapping[str, float]) -> list[tuple[str, str, str]]:
    """Each model's name, caption and colour. A model without a weight has NaN."""
    captions = {n: label(n) if math.isnan(w) else f"{label(n)} (weight {w:.0%})" for n, w in weights.items()}
    each = zip(captions.items(), cycle(COLOURS[:-1]))
    return [(name, caption, INK if name == _AVERAGE else colour) for (name, caption), colour in each]
