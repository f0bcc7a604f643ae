"""The cost-effectiveness plane and the acceptability curve."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from msestimate.plotting.style import COLOURS, INK, Floats, label, new_axes, number_text, number_ticks, tidied

_POINTS = 201


def plot_plane(
    names: Sequence[str],
    points: Floats,
    draws: Floats | None,
    unit: str,
    threshold: float | None,
    ax: Axes | None = None,
) -> Axes:
    """Extra cost against gain. `names` has the baseline first.

    `points` is by (gain, extra cost) and option, and `draws` by (gain, extra cost), draw and option.
    """
    ax, (baseline, *options) = ax or new_axes(), names
    for i, option in enumerate(options):
        colour = COLOURS[i % len(COLOURS)]
        if draws is not None:
            ax.plot(*draws[..., i], ".", color=colour, ms=3, alpha=0.25, mew=0, rasterized=True)
        ax.plot(*points[:, i], "o", color=colour, mec="white", ms=9, zorder=3, label=label(option))
    ax.plot(0, 0, "s", color=INK, ms=6, zorder=3, label=f"{label(baseline)} (baseline)")
    ax.axhline(0, color=INK, lw=0.8)
    ax.axvline(0, color=INK, lw=0.8)
    if threshold is not None:
        price = f"{number_text(threshold)} per {unit}"
        ax.axline((0, 0), slope=threshold, color=INK, ls="--", lw=1, label=price)
    ax.set(xlabel=f"{unit[:1].upper()}{unit[1:]}s gained", ylabel="Extra cost")
    number_ticks(ax.xaxis)
    number_ticks(ax.yaxis)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def plot_acceptability(
    names: Sequence[str], thresholds: Floats, shares: Floats, unit: str, ax: Axes | None = None
) -> Axes:
    """`shares` is by threshold and option. The baseline, first of `names`, is among them if several."""
    ax, (baseline, *options) = ax or new_axes(), names
    several, marker = len(options) > 1, "o" if len(thresholds) < 8 else ""
    for i, option in enumerate(options):
        colour = COLOURS[i % len(COLOURS)]
        ax.plot(thresholds, shares[:, i + several], color=colour, marker=marker, label=label(option))
    if several:
        ax.plot(thresholds, shares[:, 0], color=INK, ls="--", label=f"{label(baseline)} (baseline)")
    y_label = "Probability of being the best" if several else f"Probability of beating {label(baseline)}"
    ax.set(xlabel=f"Most that would be paid per {unit}", ylabel=y_label, ylim=(-0.02, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    number_ticks(ax.xaxis)
    ax.margins(x=0.01)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def default_thresholds(extra_costs: Floats, gains: Floats) -> Floats:
    """From zero to well past where one option overtakes another. Both arrays are by draw and option."""
    cost, gain = (np.pad(table, ((0, 0), (1, 0))) for table in (extra_costs, gains))
    first, second = np.triu_indices(cost.shape[1], 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        switches = np.abs((cost[:, first] - cost[:, second]) / (gain[:, first] - gain[:, second]))
    switches = switches[np.isfinite(switches) & (switches > 0)]
    return np.linspace(0, 2 * np.quantile(switches, 0.8) if len(switches) else 1.0, _POINTS)
