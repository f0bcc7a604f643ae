"""Pictures of an `Estimate` and of an NPV distribution."""

import math
import re
import warnings
from itertools import product
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, PercentFormatter

from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.arrays import Floats
from msestimate.core.errors import FitWarning, ModelError, choices, counted, quoted
from msestimate.core.estimate import POOLED, Estimate
from msestimate.core.labels import Coords, is_numeric, shown
from msestimate.core.rounding import rounded
from msestimate.plotting import style
from msestimate.plotting.style import COLOURS, DASHES, INK, log_ticks, new_axes, number_ticks, tidied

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
    "causes_of_death": ", as a chance",
    "ever_reaches": ", as a chance",
}
_RESULT = re.compile(r"([\w ]+)((?:\[[^]]*\])*)")  # a method's name, then any labels picked from it
_BESIDE_STATES = ("total", "dead")
_LEGEND_ROWS, _NAMED_ROWS = 14, 25


def plot_estimate(estimate: Estimate, ax: Axes | None = None, along: str | None = None) -> Axes:
    """A histogram for a number, curves with bands along a numeric axis, or else points with intervals."""
    if along in (None, "state") and has_numbered_states(estimate.coords):
        estimate, along = _states_as_numbers(estimate), "state"
    along = _horizontal(estimate.coords, along)
    _check_legible(estimate, along)
    ax = ax or new_axes()
    if not estimate.coords:
        _histogram(estimate, ax)
    elif along:
        _curves(estimate, along, ax)
    else:
        _points(estimate, ax)
    return tidied(ax)


def has_numbered_states(coords: Coords) -> bool:
    """Whether the states are a long run of numbers, as in an aging model, and so make a curve."""
    names = [str(name) for name in coords.get("state", ()) if name not in _BESIDE_STATES]
    return len(names) > _LEGEND_ROWS and all(name.isdecimal() for name in names)


def _states_as_numbers(estimate: Estimate) -> Estimate:
    """Without the total and the dead, which would dwarf the rest."""
    kept = [place for place, name in enumerate(estimate.coords["state"]) if name not in _BESIDE_STATES]
    numbered = estimate._taken("state", kept)
    numbered.coords["state"] = [int(name) for name in numbered.coords["state"]]
    return numbered


def _horizontal(coords: Coords, asked: str | None) -> str | None:
    """The numeric axis that is asked for, or else the longest. A covariate of two values is no curve."""
    numeric = [dim for dim, labels in coords.items() if is_numeric(labels)]
    if asked is not None and asked not in numeric:
        raise ModelError(
            f"Curves run along an axis of numbers, and {asked!r} is none. {choices(asked, numeric)}"
        )
    long = [dim for dim in numeric if len(coords[dim]) > (1 if dim in AXIS_TITLES else 2)]
    return asked or max(long, key=lambda dim: (len(coords[dim]), dim == "time"), default=None)


def _check_legible(estimate: Estimate, along: str | None) -> None:
    """One more axis can always be told by colour, and a second by dashes if both are short."""
    sizes = {dim: len(labels) for dim, labels in estimate.coords.items() if dim != along and len(labels) > 1}
    if len(sizes) < 2 or (along is None and math.prod(sizes.values()) <= 2 * _NAMED_ROWS):
        return
    fewer, more = min(sizes.values()), max(sizes.values())
    if along and len(sizes) == 2 and fewer <= len(DASHES) and more <= len(COLOURS):
        return
    dim = next(iter(sizes))
    raise ModelError(
        f"One picture cannot show {estimate.name!r} by {quoted(estimate.coords)} at once. Pick from an axis "
        f"first, as in result.sel({dim}={estimate.coords[dim][0]!r}).plot()."
    )


def plot_npv(distribution: NPVDistribution, ax: Axes | None = None) -> Axes:
    """The cdf with its band, the predictive cdf, and the mean and 99.5% quantile."""
    with warnings.catch_warnings():
        # These figures only frame the picture. The curves themselves may still warn.
        warnings.simplefilter("ignore", FitWarning)
        low, high = distribution.quantile([0.0005, 0.998]).point
    margin = 0.03 * (high - low) or 0.03 * abs(high) or 1.0
    # The two points at zero make the chance of no claim a vertical step.
    amounts = np.linspace(low - margin, high + margin, 301)
    amounts = np.union1d(amounts, [-1e-9 * margin, 0.0] if amounts[0] < 0 < amounts[-1] else [])
    cdf, mean, top = (
        distribution.cdf(amounts),
        float(distribution.mean()),
        float(distribution.quantile(0.995)),
    )
    ax = ax or new_axes()
    if cdf.ensemble.certain:
        label = "Predictive" if cdf.ensemble == POOLED else "Known rates"
        ax.plot(amounts, cdf.point, color=COLOURS[0], label=label)
    else:
        ax.plot(amounts, cdf.point, color=COLOURS[0], label="Estimate")
        ax.fill_between(amounts, *cdf.interval(), color=COLOURS[0], alpha=0.2, lw=0, label="95% interval")
        pooled = distribution.predictive().cdf(amounts).point
        ax.plot(amounts, pooled, color=COLOURS[1], ls="--", lw=1.2, label="Predictive")
    ax.axvline(mean, color=INK, lw=1, ls=":", label="Mean")
    ax.axvline(top, color=INK, lw=1, ls="-.", label="99.5% quantile")
    ax.set(xlabel="Present value of the benefits", ylabel="Chance of at most this", ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    number_ticks(ax.xaxis)
    ax.legend(loc="lower right", framealpha=1, edgecolor="none")
    return tidied(ax)


def _histogram(estimate: Estimate, ax: Axes) -> None:
    draws = estimate.values[int(estimate.ensemble.has_optimum) :]
    finite, (lower, upper) = draws[np.isfinite(draws)], estimate.interval()
    if not len(finite):
        raise ModelError(f"{estimate.name!r} is not finite in any draw, so there is nothing to plot.")
    numbers = rounded(estimate.point, lower, upper)
    first, low, high, last = np.quantile(finite, [0.005, 0.25, 0.75, 0.995])
    # A stray draw must not squeeze all the others into one bar.
    seen = finite[(finite >= first - (high - low)) & (finite <= last + (high - low))]
    if len(seen) and np.ptp(seen) > 1e-9 * np.abs(seen).max():
        ax.hist(seen, bins=min(40, max(5, len(seen) // 10)), color=COLOURS[0], alpha=0.75)
        left, right = np.clip([lower, upper], seen.min(), seen.max())
        label = f"95% interval {numbers.interval}"
        ax.axvspan(left, right, color=COLOURS[0], alpha=0.12, lw=0, zorder=0, label=label)
        hidden = len(draws) - len(seen)
        ax.set_ylabel(f"Draws ({counted(hidden, 'draw')} off the scale)" if hidden else "Draws")
        ax.set_ylim(top=1.25 * ax.get_ylim()[1])
    else:
        ax.set_yticks([])
    ax.axvline(estimate.point, color=INK, label=f"Estimate {numbers.estimate}")
    ax.set_xlabel(title_of(estimate.name))
    number_ticks(ax.xaxis)
    ax.legend(loc="upper right", framealpha=1, edgecolor="none")


def _points(estimate: Estimate, ax: Axes) -> None:
    table = estimate.summary()
    rows = np.arange(len(table))
    ax.plot(table["estimate"], rows, "o", color=COLOURS[0])
    if not estimate.ensemble.certain:
        ends = table[["lower", "upper"]].to_numpy()
        ax.hlines(rows, *np.where(np.isfinite(ends), ends, table[["estimate"]]).T, color=COLOURS[0])
        for row, (lower, upper) in zip(rows, ends, strict=True):
            if np.isinf([lower, upper]).any():
                where = (table["estimate"].iloc[row], row)
                ax.annotate("unbounded", where, xytext=(6, 6), textcoords="offset points")
    named = _thinned(len(rows), 2 * _NAMED_ROWS if len(estimate.coords) > 1 else _NAMED_ROWS)
    names = _combinations(estimate.coords)
    ax.set_yticks(named, [names[row] for row in named])
    if len(named) > _NAMED_ROWS:
        ax.tick_params(axis="y", labelsize="xx-small")
    ax.set_ylim(len(rows) - 0.5, -0.5)
    if list(estimate.coords) == ["state"] and all(name.isdigit() for name in names[:-1]):
        ax.set_ylabel("State")
    ax.set_xlabel(title_of(estimate.name) + ("" if estimate.ensemble.certain else ", with 95% intervals"))
    number_ticks(ax.xaxis)


def _curves(estimate: Estimate, along: str, ax: Axes) -> None:
    x, axis = np.array(estimate.coords[along], dtype=float), list(estimate.coords).index(along)
    order, others = np.argsort(x), {dim: labels for dim, labels in estimate.coords.items() if dim != along}

    def by_curve(values: Floats) -> Floats:
        return np.moveaxis(values, axis, -1).reshape(-1, len(x))[:, order]

    point, lower, upper = map(by_curve, (estimate.point, *estimate.interval()))
    lines, alpha = [], 0.18 if len(point) <= len(COLOURS) else 0.08
    for i, (colour, dashes) in enumerate(_styles(others)):
        marker = "o" if len(x) < 8 else ""
        lines += ax.plot(x[order], point[i], color=colour, ls=dashes, marker=marker, ms=4)
        if not estimate.ensemble.certain:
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
    ax.set_ylabel(title_of(estimate.name) + ("" if estimate.ensemble.certain else ", with 95% bands"))
    ax.margins(x=0.01)


def _two_ways(others: Coords) -> list[str]:
    """The axis told by colour and the axis told by dashes, if there are two to tell."""
    varying = [dim for dim, labels in others.items() if len(labels) > 1]
    ranked = sorted(varying, key=lambda dim: (-len(others[dim]), is_numeric(others[dim])))
    return ranked if len(ranked) == 2 else []


def _styles(others: Coords) -> list[tuple[Any, str]]:
    """The colour and dashes of each curve."""
    places = [dict(zip(others, at, strict=True)) for at in np.ndindex(*map(len, others.values()))]
    if ways := _two_ways(others):
        return [(COLOURS[at[ways[0]]], DASHES[at[ways[1]]]) for at in places]
    n = len(places)
    if n > _LEGEND_ROWS or (n > len(COLOURS) and all(map(is_numeric, others.values()))):
        return [(colormaps["viridis"](0.9 * i / (n - 1)), "-") for i in range(n)]
    return [(COLOURS[i % len(COLOURS)], DASHES[i // len(COLOURS)]) for i in range(n)]


def _legend(lines: list[Line2D], others: Coords, ax: Axes) -> None:
    names = _combinations(others)
    if ways := _two_ways(others):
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
        [f"{dim.replace('_', ' ')} {shown(label)}" for label in labels]
        if is_numeric(labels) or dim == "start_state"
        else labels
        for dim, labels in coords.items()
    ]
    return [style.label(labels) for labels in product(*axes)]


def title_of(name: str) -> str:
    if result := _RESULT.fullmatch(name):
        method, picked = result.groups()
        labels = f" ({picked[1:-1].replace('][', ', ')})" if picked else ""
        name = f"{method.replace('_', ' ')}{_UNITS.get(method.rpartition(' ')[2], '')}{labels}"
    text = style.label(name).replace("present_value", "present value").replace("npv", "NPV")
    return text[:1].upper() + text[1:]
