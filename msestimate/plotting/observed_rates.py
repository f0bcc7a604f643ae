"""Observed rates beside those that the model expects of the same people, from the tables of its checks."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from msestimate.plotting.style import COLOURS, INK, label, log_ticks, new_axes, number_ticks, tidied

_COUNTS = ["observed", "expected", "lower", "upper"]
_CLOCKS = {"age": "Age, at the middle of each band", "time": "Time in years, at the middle of each band"}


def observed_rates(counts: pd.DataFrame, clock: str | None) -> pd.DataFrame:
    """Counts over exposure, by transition and band of the clock. Without a clock they have no range."""
    if clock is None:
        table = counts.groupby("transition", sort=False)[["exposure", "observed", "expected"]].sum()
    else:
        table = counts.set_index(["transition", clock])[["start", "end", "exposure", *_COUNTS]]
    table = table[table["exposure"] > 0]
    rates = {name: table[name] / table["exposure"] for name in _COUNTS if name in table}
    return table.assign(events=table["observed"], **rates)


def plot_observed_rates(rates: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Points for what was seen, and for the model a line with the range in which they should lie."""
    ax, clock = ax or new_axes(), rates.index.names[-1]
    moves = rates.index.get_level_values("transition")
    handles: list[Line2D] = []
    for place, move in enumerate(moves.unique()):
        own, colour = rates[moves == move].sort_values("start"), COLOURS[place % len(COLOURS)]
        middle = (own["start"] + own["end"]) / 2
        ax.fill_between(middle, own["lower"], own["upper"], color=colour, alpha=0.18, lw=0)
        handles += ax.plot(middle, own["expected"], color=colour, label=label(move))
        ax.plot(middle, own["observed"], "o", color=colour, ms=5, clip_on=False, zorder=3)
    seen = rates[["observed", "expected"]].to_numpy()
    if seen.min() > 0 and seen.max() > 20 * seen.min():
        ax.set(yscale="log", ylim=(seen.min() / 2, None))
        log_ticks(ax.yaxis)
    else:
        # The range of a thin band must not flatten all the rest.
        ax.set_ylim(0, 1.05 * np.clip(rates["upper"].max(), seen.max(), 1.5 * seen.max()) or 1.0)
        number_ticks(ax.yaxis)
    ax.set(xlabel=_CLOCKS[str(clock)], ylabel="Moves for each person-year")
    handles.append(Line2D([], [], color=INK, marker="o", ms=5, ls="", label="Observed"))
    names = [str(handle.get_label()) for handle in handles]
    ax.legend(handles, names, frameon=False, loc="upper left", bbox_to_anchor=(1, 1))
    return tidied(ax)
