"""The cost-effectiveness plane and the acceptability curve."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from msestimate.actuarial.health_economics.cost_effectiveness import CostEffectiveness, Thresholds, _prices
from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.core.estimate import readable
from msestimate.plotting import style
from msestimate.plotting.style import COLOURS, INK, new_axes, number_ticks, tidied

_POINTS = 201


def plot_plane(comparison: CostEffectiveness, ax: Axes | None, threshold: float | None) -> Axes:
    if threshold is not None and _prices(threshold).ndim:
        raise ModelError(f"The plane shows one threshold, not {threshold!r}.")
    gain, cost = comparison.gain(), comparison.extra_cost()
    ax, first = ax or new_axes(), int(gain.ensemble.has_optimum)
    for i, option in enumerate(comparison.options):
        colour = COLOURS[i % len(COLOURS)]
        if not gain.ensemble.certain:
            draws = comparison._gain[first:, i], comparison._cost[first:, i]
            ax.plot(*draws, ".", color=colour, ms=3, alpha=0.25, mew=0, rasterized=True)
        point = np.ravel(gain.point)[i], np.ravel(cost.point)[i]
        ax.plot(*point, "o", color=colour, mec="white", ms=9, zorder=3, label=style.label(option))
    ax.plot(0, 0, "s", color=INK, ms=6, zorder=3, label=f"{style.label(comparison.baseline)} (baseline)")
    ax.axhline(0, color=INK, lw=0.8)
    ax.axvline(0, color=INK, lw=0.8)
    if threshold is not None:
        label = f"{readable(threshold)} per {comparison.unit}"
        ax.axline((0, 0), slope=threshold, color=INK, ls="--", lw=1, label=label)
    ax.set(xlabel=gain.name[:1].upper() + gain.name[1:], ylabel="Extra cost")
    number_ticks(ax.xaxis)
    number_ticks(ax.yaxis)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def plot_acceptability(comparison: CostEffectiveness, ax: Axes | None, threshold: Thresholds | None) -> Axes:
    prices = _doubtful(comparison) if threshold is None else np.sort(_prices(threshold), axis=None)
    shares = comparison.acceptability(prices).point.reshape(len(prices), -1)
    ax, several = ax or new_axes(), len(comparison.options) > 1
    for i, option in enumerate(comparison.options):
        marker = "o" if len(prices) < 8 else ""
        colour = COLOURS[i % len(COLOURS)]
        ax.plot(prices, shares[:, i + several], color=colour, marker=marker, label=style.label(option))
    if several:
        ax.plot(
            prices, shares[:, 0], color=INK, ls="--", label=f"{style.label(comparison.baseline)} (baseline)"
        )
    chance = (
        "Chance of being the best" if several else f"Chance of beating {style.label(comparison.baseline)}"
    )
    ax.set(xlabel=f"Most that would be paid per {comparison.unit}", ylabel=chance, ylim=(-0.02, 1.02))
    ax.yaxis.set_major_formatter(PercentFormatter(1.0, decimals=0))
    number_ticks(ax.xaxis)
    ax.margins(x=0.01)
    ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def _doubtful(comparison: CostEffectiveness) -> Floats:
    """Thresholds from zero to well past those at which one option overtakes another in most draws."""
    cost, gain = (np.pad(table, ((0, 0), (1, 0))) for table in (comparison._cost, comparison._gain))
    first, second = np.triu_indices(cost.shape[1], 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        switches = np.abs((cost[:, first] - cost[:, second]) / (gain[:, first] - gain[:, second]))
    switches = switches[np.isfinite(switches) & (switches > 0)]
    return np.linspace(0, 2 * np.quantile(switches, 0.8) if len(switches) else 1.0, _POINTS)
