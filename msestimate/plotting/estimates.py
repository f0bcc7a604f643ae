"""Plots of estimates with their intervals: a histogram of draws, curves with bands, or points."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from msestimate.plotting import style
from msestimate.plotting.style import COLOURS, DASHES, INK, Floats, log_ticks, new_axes, number_ticks, tidied

Coords: TypeAlias = Mapping[str, Sequence[Any]]

AXIS_TITLES = {
    "time": "Years since the start",
    "year": "Year since the start",
    "age": "Age",
    "start_time": "Time at the start, in years",
    "p": "Level",
    "claim_duration": "Years in the claim",
    "threshold": "Most that would be paid for a unit gained",
}
_UNITS = {
    "expectancy": " in years",
    "sojourn": " in years",
    "premium": " a year",
    "gross_premium": " a year",
    "loaded_premium": " a year",
    "cash_flows": " in the year",
    "rates": " a year",
    "moves": " expected",
    "causes_of_death": ", as a probability",
    "ever_reaches": ", as a probability",
}
_RESULT = re.compile(r"([\w ]+)((?:\[[^]]*\])*)")  # a method's name, then any labels picked from it
_BESIDE_STATES = ("total", "dead")
_LEGEND_ROWS, _NAMED_ROWS = 14, 25


@dataclass(frozen=True)
class Estimates:
    """Point estimates with the ends of their intervals. Each array has an axis for each entry of `coords`."""

    name: str
    coords: Coords
    point: Floats
    lower: Floats
    upper: Floats
    certain: bool  # the intervals have no width, and are not drawn


def plot_estimates(estimates: Estimates, along: str | None = None, ax: Axes | None = None) -> Axes:
    """Curves with bands along the axis that `curve_axis` chooses, or else points with intervals."""
    along = curve_axis(estimates.coords, along)
    if along == "state" and has_numbered_states(estimates.coords):
        estimates = _states_as_numbers(estimates)
    ax = ax or new_axes()
    if along:
        _curves(estimates, along, ax)
    else:
        _points(estimates, ax)
    return tidied(ax)


def plot_health_distribution(shares: Estimates, along: str | None = None, ax: Axes | None = None) -> Axes:
    """The share of the survivors in each state, with a curve for each age."""
    ax = plot_estimates(shares, along, ax)
    if along == "age" or not has_numbered_states(shares.coords):
        return ax
    bands = "" if shares.certain else ", with 95% bands"
    ax.set(xlabel="Physiological state", ylabel=f"Share of the survivors{bands}")
    ax.yaxis.set_major_formatter(PercentFormatter(1.0))
    top, last = shares.upper[..., :-1].max(), shares.point[..., -1].max()
    if last > 1.5 * top > 0:
        # The very old pile up in the last state, which would flatten every other curve.
        ax.set_ylim(-0.04 * top, 1.15 * top)
        text = f"up to {last:.0%} in the last state"
        ax.annotate(text, (0.98, 0.98), xycoords="axes fraction", ha="right", va="top", color=INK)
    return ax


def plot_draws(
    name: str,
    draws: Floats,
    numbers: tuple[float, float, float],
    texts: tuple[str, str],
    ax: Axes | None = None,
) -> Axes:
    """A histogram of one quantity's draws, of which some must be finite.

    `numbers` are the estimate and the ends of its interval. `texts` are the estimate and the interval as
    the legend prints them.
    """
    (point, lower, upper), (point_text, interval_text) = numbers, texts
    ax, finite = ax or new_axes(), draws[np.isfinite(draws)]
    first, low, high, last = np.quantile(finite, [0.005, 0.25, 0.75, 0.995])
    # An outlier must not squeeze all the other draws into one bar.
    seen = finite[(finite >= first - (high - low)) & (finite <= last + (high - low))]
    if len(seen) and np.ptp(seen) > 1e-9 * np.abs(seen).max():
        ax.hist(seen, bins=min(40, max(5, len(seen) // 10)), color=COLOURS[0], alpha=0.75)
        left, right = np.clip([lower, upper], seen.min(), seen.max())
        label = f"95% interval {interval_text}"
        ax.axvspan(left, right, color=COLOURS[0], alpha=0.12, lw=0, zorder=0, label=label)
        hidden = len(draws) - len(seen)
        ax.set_ylabel(f"Draws ({hidden:,} draw{'s' * (hidden > 1)} off the scale)" if hidden else "Draws")
        ax.set_ylim(top=1.25 * ax.get_ylim()[1])
    else:
        ax.set_yticks([])
    ax.axvline(point, color=INK, label=f"Estimate {point_text}")
    ax.set_xlabel(title_of(name))
    number_ticks(ax.xaxis)
    ax.legend(loc="upper right", framealpha=1, edgecolor="none")
    return tidied(ax)


def curve_axis(coords: Coords, asked: str | None) -> str | None:
    """The axis along which curves run: the one asked for, or numbered states, or the longest numeric one.

    A covariate with two values makes no curve.
    """
    if asked is None and has_numbered_states(coords):
        return "state"
    numeric = [dim for dim, labels in coords.items() if _is_numeric(labels)]
    long = [dim for dim in numeric if len(coords[dim]) > (1 if dim in AXIS_TITLES else 2)]
    return asked or max(long, key=lambda dim: (len(coords[dim]), dim == "time"), default=None)


def is_legible(coords: Coords, asked: str | None) -> bool:
    """Whether one plot can show every axis. Colour tells one apart, and dashes a second if both are short."""
    along = curve_axis(coords, asked)
    sizes = [len(labels) for dim, labels in coords.items() if dim != along and len(labels) > 1]
    if len(sizes) < 2:
        return True
    if along is None:
        return math.prod(sizes) <= 2 * _NAMED_ROWS
    return len(sizes) == 2 and min(sizes) <= len(DASHES) and max(sizes) <= len(COLOURS)


def has_numbered_states(coords: Coords) -> bool:
    """Whether the states are a long run of numbers, as in an aging model, and so make a curve."""
    names = [str(name) for name in coords.get("state", ()) if name not in _BESIDE_STATES]
    return len(names) > _LEGEND_ROWS and all(name.isdecimal() for name in names)


def _is_numeric(labels: Sequence[Any]) -> bool:
    return all(isinstance(label, Real) for label in labels)


def _states_as_numbers(estimates: Estimates) -> Estimates:
    """Without the total and the dead, which would dwarf the rest."""
    states, axis = estimates.coords["state"], list(estimates.coords).index("state")
    kept = [place for place, name in enumerate(states) if name not in _BESIDE_STATES]
    point, lower, upper = (it.take(kept, axis) for it in (estimates.point, estimates.lower, estimates.upper))
    coords = {**estimates.coords, "state": [int(states[place]) for place in kept]}
    return replace(estimates, coords=coords, point=point, lower=lower, upper=upper)


def _points(estimate: Estimates, ax: Axes) -> None:
    point = estimate.point.ravel()
    rows = np.arange(len(point))
    ax.plot(point, rows, "o", color=COLOURS[0])
    if not estimate.certain:
        ends = np.array([estimate.lower.ravel(), estimate.upper.ravel()])
        ax.hlines(rows, *np.where(np.isfinite(ends), ends, point), color=COLOURS[0])
        for row in rows[np.isinf(ends).any(axis=0)]:
            ax.annotate("unbounded", (point[row], row), xytext=(6, 6), textcoords="offset points")
    named = _thinned(len(rows), 2 * _NAMED_ROWS if len(estimate.coords) > 1 else _NAMED_ROWS)
    names = _combinations(estimate.coords)
    ax.set_yticks(named, [names[row] for row in named])
    if len(named) > _NAMED_ROWS:
        ax.tick_params(axis="y", labelsize="xx-small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if list(estimate.coords) == ["state"] and all(name.isdigit() for name in names[:-1]):
        ax.set_ylabel("State")
    ax.set_xlabel(title_of(estimate.name) + ("" if estimate.certain else ", with 95% intervals"))
    number_ticks(ax.xaxis)


def _curves(estimate: Estimates, along: str, ax: Axes) -> None:
    x, axis = np.array(estimate.coords[along], dtype=float), list(estimate.coords).index(along)
    order, others = np.argsort(x), {dim: labels for dim, labels in estimate.coords.items() if dim != along}

    def by_curve(values: Floats) -> Floats:
        return np.moveaxis(values, axis, -1).reshape(-1, len(x))[:, order]

    point, lower, upper = map(by_curve, (estimate.point, estimate.lower, estimate.upper))
    lines, alpha = [], 0.18 if len(point) <= len(COLOURS) else 0.08
    for i, (colour, dashes) in enumerate(_styles(others)):
        marker = "o" if len(x) < 8 else ""
        lines += ax.plot(x[order], point[i], color=colour, ls=dashes, marker=marker, ms=4)
        if not estimate.certain:
            ax.fill_between(x[order], lower[i], upper[i], color=colour, alpha=alpha, lw=0)
    if others:
        _legend(lines, others, ax)
    if (
        "transition" in estimate.coords
        and estimate.name.startswith("rates")
        and point.min() > 0
        and point.max() > 5 * point.min()
    ):
        ax.set_yscale("log")
        log_ticks(ax.yaxis)
    else:
        number_ticks(ax.yaxis)
    if np.abs(x).max() >= 1e4:
        number_ticks(ax.xaxis)
    elif np.all(x == x.round()):
        ax.xaxis.set_major_locator(MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    # Anywhere but in a cdf, "x" is a covariate.
    amounts = along == "x" and "cdf" in estimate.name
    ax.set_xlabel("Present value" if amounts else AXIS_TITLES.get(along, title_of(along)))
    ax.set_ylabel(title_of(estimate.name) + ("" if estimate.certain else ", with 95% bands"))
    ax.margins(x=0.01)


def _colour_and_dash_axes(others: Coords) -> list[str]:
    """The axis told by colour and the axis told by dashes, if there are two to tell."""
    varying = [dim for dim, labels in others.items() if len(labels) > 1]
    ranked = sorted(varying, key=lambda dim: (-len(others[dim]), _is_numeric(others[dim])))
    return ranked if len(ranked) == 2 else []


def _styles(others: Coords) -> list[tuple[Any, str]]:
    """The colour and dashes of each curve."""
    places = [dict(zip(others, at, strict=True)) for at in np.ndindex(*map(len, others.values()))]
    if ways := _colour_and_dash_axes(others):
        return [(COLOURS[at[ways[0]]], DASHES[at[ways[1]]]) for at in places]
    n = len(places)
    if n > _LEGEND_ROWS or (n > len(COLOURS) and all(map(_is_numeric, others.values()))):
        return [(colormaps["viridis"](0.9 * i / (n - 1)), "-") for i in range(n)]
    return [(COLOURS[i % len(COLOURS)], DASHES[i // len(COLOURS)]) for i in range(n)]


def _legend(lines: list[Line2D], others: Coords, ax: Axes) -> None:
    names = _combinations(others)
    if ways := _colour_and_dash_axes(others):
        coloured, dashed = (_combinations({dim: others[dim]}) for dim in ways)
        lines = [Line2D([], [], color=colour) for colour in COLOURS[: len(coloured)]]
        lines += [Line2D([], [], color=INK, ls=dashes) for dashes in DASHES[: len(dashed)]]
        names = coloured + dashed
    # Given explicitly, a name that starts with an underscore is not dropped from the legend.
    listed = _thinned(len(lines), _LEGEND_ROWS)
    handles, texts = [lines[i] for i in listed], [names[i] for i in listed]
    ax.legend(handles, texts, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def _thinned(n: int, most: int) -> list[int]:
    """At most so many of n positions, evenly spaced from the first to the last."""
    return [round(place) for place in np.linspace(0, n - 1, min(n, most)).tolist()]


def _combinations(coords: Coords) -> list[str]:
    """A name for each cell. A number or a start would say nothing without the name of its axis."""
    axes = [
        [f"{dim.replace('_', ' ')} {style.label(label)}" for label in labels]
        if _is_numeric(labels) or dim == "start_state"
        else map(style.label, labels)
        for dim, labels in coords.items()
    ]
    return [", ".join(labels) for labels in product(*axes)]


def title_of(name: str) -> str:
    """The title of an axis that shows the result of this name, with its unit."""
    if result := _RESULT.fullmatch(name):
        method, picked = result.groups()
        labels = f" ({picked[1:-1].replace('][', ', ')})" if picked else ""
        name = f"{method.replace('_', ' ')}{_UNITS.get(method.rpartition(' ')[2], '')}{labels}"
    text = style.label(name).replace("present_value", "present value").replace("npv", "NPV")
    return text[:1].upper() + text[1:]
