"""Pictures of results. This is the only module that draws."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from msestimate.actuarial.estimate import POOLED, Estimate, readable
from msestimate.actuarial.labels import is_numeric
from msestimate.actuarial.npv import NPVDistribution
from msestimate.arrays import Floats
from msestimate.errors import FitWarning, ModelError, counted

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_DASHES = ("-", "--", ":", "-.")
_INK = "#333333"
_AXES = {"time": "Years since the start", "age": "Age", "p": "Level", "x": "Present value"}


def plot_estimate(estimate: Estimate, ax: Axes | None = None) -> Axes:
    """A histogram for a number, curves with bands along a numeric axis, or else points with intervals."""
    along = [dim for dim, labels in estimate.coords.items() if is_numeric(labels) and len(labels) > 1]
    ax = ax or _new_axes()
    if not estimate.coords:
        _histogram(estimate, ax)
    elif along:
        _curves(estimate, max(along, key=lambda dim: len(estimate.coords[dim])), ax)
    else:
        _points(estimate, ax)
    return _tidied(ax)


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
    ax = ax or _new_axes()
    if cdf.ensemble.certain:
        label = "Predictive" if cdf.ensemble == POOLED else "Known rates"
        ax.plot(amounts, cdf.point, color=_COLOURS[0], label=label)
    else:
        ax.plot(amounts, cdf.point, color=_COLOURS[0], label="Estimate")
        ax.fill_between(amounts, *cdf.interval(), color=_COLOURS[0], alpha=0.2, lw=0, label="95% interval")
        pooled = distribution.predictive().cdf(amounts).point
        ax.plot(amounts, pooled, color=_COLOURS[1], ls="--", lw=1.2, label="Predictive")
    ax.axvline(mean, color=_INK, lw=1, ls=":", label="Mean")
    ax.axvline(top, color=_INK, lw=1, ls="-.", label="99.5% quantile")
    ax.set(xlabel="Present value of the benefits", ylabel="Chance of at most this", ylim=(0, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    _number_ticks(ax.xaxis)
    ax.legend(loc="lower right", framealpha=1, edgecolor="none")
    return _tidied(ax)


def _histogram(estimate: Estimate, ax: Axes) -> None:
    draws = estimate.values[int(estimate.ensemble.has_optimum) :]
    finite, (lower, upper) = draws[np.isfinite(draws)], estimate.interval()
    if not len(finite):
        raise ModelError(f"{estimate.name!r} is not finite in any draw, so there is nothing to plot.")
    first, low, high, last = np.quantile(finite, [0.005, 0.25, 0.75, 0.995])
    # A stray draw must not squeeze all the others into one bar.
    shown = finite[(finite >= first - (high - low)) & (finite <= last + (high - low))]
    if len(shown) and np.ptp(shown) > 1e-9 * np.abs(shown).max():
        ax.hist(shown, bins=min(40, max(5, len(shown) // 10)), color=_COLOURS[0], alpha=0.75)
        left, right = np.clip([lower, upper], shown.min(), shown.max())
        label = f"95% interval {_short(lower)} to {_short(upper)}"
        ax.axvspan(left, right, color=_COLOURS[0], alpha=0.12, lw=0, zorder=0, label=label)
        hidden = len(draws) - len(shown)
        ax.set_ylabel(f"Draws ({counted(hidden, 'draw')} off the scale)" if hidden else "Draws")
        ax.set_ylim(top=1.25 * ax.get_ylim()[1])
    else:
        ax.set_yticks([])
    ax.axvline(estimate.point, color=_INK, label=f"Estimate {_short(estimate.point)}")
    ax.set_xlabel(_title(estimate.name))
    _number_ticks(ax.xaxis)
    ax.legend(loc="upper right", framealpha=1, edgecolor="none")


def _points(estimate: Estimate, ax: Axes) -> None:
    table = estimate.summary()
    rows = np.arange(len(table))
    ax.plot(table["estimate"], rows, "o", color=_COLOURS[0])
    if not estimate.ensemble.certain:
        ends = table[["lower", "upper"]].to_numpy()
        ax.hlines(rows, *np.where(np.isfinite(ends), ends, table[["estimate"]]).T, color=_COLOURS[0])
        for row, (lower, upper) in zip(rows, ends, strict=True):
            if np.isinf([lower, upper]).any():
                where = (table["estimate"].iloc[row], row)
                ax.annotate("unbounded", where, xytext=(6, 6), textcoords="offset points")
    ax.set_yticks(rows, [_label(label) for label in table.index])
    ax.set_ylim(len(rows) - 0.5, -0.5)
    ax.set_xlabel(_title(estimate.name) + ("" if estimate.ensemble.certain else ", with 95% intervals"))
    _number_ticks(ax.xaxis)


def _curves(estimate: Estimate, along: str, ax: Axes) -> None:
    x, axis = np.array(estimate.coords[along], dtype=float), list(estimate.coords).index(along)
    order, others = np.argsort(x), [labels for dim, labels in estimate.coords.items() if dim != along]

    def by_curve(values: Floats) -> Floats:
        return np.moveaxis(values, axis, -1).reshape(-1, len(x))[:, order]

    point, lower, upper = map(by_curve, (estimate.point, *estimate.interval()))
    lines = []
    for i in range(len(point)):
        colour, dashes = _COLOURS[i % len(_COLOURS)], _DASHES[i // len(_COLOURS) % len(_DASHES)]
        lines += ax.plot(x[order], point[i], color=colour, ls=dashes, marker="o" if len(x) < 8 else "")
        if not estimate.ensemble.certain:
            ax.fill_between(x[order], lower[i], upper[i], color=colour, alpha=0.18, lw=0)
    if others:
        # Given explicitly, a name that starts with an underscore is not dropped from the legend.
        ax.legend(lines, _combinations(others), frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    if "transition" in estimate.coords and point.min() > 0 and point.max() > 5 * point.min():
        ax.set_yscale("log")
        ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    else:
        _number_ticks(ax.yaxis)
    ax.set_xlabel(_AXES.get(along, _title(along)))
    ax.set_ylabel(_title(estimate.name) + ("" if estimate.ensemble.certain else ", with 95% bands"))
    ax.margins(x=0.01)


def _combinations(axes: Sequence[Sequence[Any]]) -> list[str]:
    positions = np.ndindex(*map(len, axes))
    return [_label(tuple(labels[i] for labels, i in zip(axes, at, strict=True))) for at in positions]


def _label(label: object) -> str:
    """A name from the data, with its dollar signs escaped so that it is not read as mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts).replace(
        "$", r"\$"
    )


def _title(name: str) -> str:
    text = _label(name).replace("present_value", "present value").replace("npv", "NPV")
    return text[:1].upper() + text[1:]


def _short(number: float) -> str:
    return f"{number:,.0f}" if 1e3 <= abs(number) < 1e15 else f"{number:.4g}"


def _number_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: readable(value + 0.0)))


def _new_axes() -> Axes:
    # Only here: a caller that brings its own axes needs no display and no global figure.
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 4), layout="constrained")[1]


def _tidied(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E6E6", lw=0.6)
    ax.set_axisbelow(True)
    return ax
