"""Plots of an experience study: actual over expected, and claim continuance."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from msestimate.plotting.style import COLOURS, INK, label, new_axes, number_ticks, tidied

_CLOCKS = ("age", "year", "policy_duration", "claim_duration")
_MOST_TICKS = 12


def plot_ratios(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Each ratio with its interval: along a clock if there is one, or else along the last column."""
    ax = ax or new_axes()
    keys = list(table.columns[2 : list(table.columns).index("actual")])
    along = next((name for name in keys if name in _CLOCKS), keys[-1] if keys else None)
    table = table.assign(transition=table["from"] + " → " + table["to"])
    table = table.dropna(subset=["ratio", *([along] if along in _CLOCKS else [])])
    series = [name for name in ("transition", *keys) if name != along] if along else []
    along = along or "transition"
    places, names = pd.factorize(table[along], sort=along != "transition", use_na_sentinel=False)
    x = table[along].to_numpy(float) if along in _CLOCKS else places.astype(float)
    step = np.diff(np.unique(x)).min(initial=np.ptp(x) or 1.0)
    groups = (
        table.groupby(series, sort=False, dropna=False, observed=True).indices if series else {"": places}
    )
    for place, (name, rows) in enumerate(groups.items()):
        own, shift = table.iloc[rows], 0.6 * step * ((place + 0.5) / len(groups) - 0.5)
        errors = [own["ratio"] - own["lower"], own["upper"] - own["ratio"]]
        style: dict[str, Any] = {
            "color": COLOURS[place % len(COLOURS)],
            "marker": "osD^"[place // len(COLOURS) % 4],
        }
        ax.errorbar(x[rows] + shift, own["ratio"], errors, ls="", ms=4, lw=1, label=label(name), **style)
    ax.axhline(1, color=INK, lw=0.8, ls="--")
    # The interval of a thin cell must not flatten all the rest.
    ax.set_ylim(
        0, 1.05 * max(min(table["upper"].max(), 2.5 * table["ratio"].median()), table["ratio"].max(), 1.1)
    )
    if along not in _CLOCKS:
        every = -(-len(names) // _MOST_TICKS)
        ticks = [label(name) for name in names[::every]]
        slanted: dict[str, Any] = {"rotation": 30, "ha": "right"} if sum(map(len, ticks)) > 60 else {}
        ax.set_xticks(range(0, len(names), every), ticks, **slanted)
    number_ticks(ax.yaxis)
    ax.set(
        xlabel=label(along) + ", at the start of each band" * (along in _CLOCKS), ylabel="Actual / expected"
    )
    if series:
        ax.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)


def plot_continuance(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    ax, years = ax or new_axes(), table["claim_duration"]
    ax.fill_between(years, table["lower"], table["upper"], color=COLOURS[0], alpha=0.18, lw=0)
    ax.plot(years, table["observed"], color=COLOURS[0], label="Observed, with its confidence interval")
    if "fitted" in table:
        ax.plot(years, table["fitted"], color=COLOURS[1], ls="--", label="Fitted, for the same claims")
    ax.set(xlabel="Years since the claim began", ylabel="Share of claims still open", ylim=(0, 1.02))
    ax.set_xlim(left=0)
    ax.legend(frameon=False)
    return tidied(ax)
