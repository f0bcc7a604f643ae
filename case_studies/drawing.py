"""Pictures that lay the results of several fits over each other."""

from collections.abc import Mapping
from itertools import cycle
from typing import Any

from matplotlib import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import StrMethodFormatter

import msestimate as ms

STYLE: dict[Any, Any] = {
    # Okabe and Ito's colours, as in the package's own plots.
    "axes.prop_cycle": cycler(color=["#0072B2", "#D55E00", "#009E73", "#CC79A7"]),
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": "medium",
    "grid.color": "#E6E6E6",
    "legend.frameon": False,
    # Small files, which stay the same when the figures do.
    "svg.fonttype": "none",
    "svg.hashsalt": "msestimate",
}


def panels(count: int = 1, **options: Any) -> tuple[Figure, Any]:
    """A figure with axes side by side."""
    figure = Figure(figsize=(6.4 if count == 1 else 8, 3.6), layout="constrained")
    return figure, figure.subplots(1, count, **options)


def curves(ax: Axes, results: Mapping[str, ms.Estimate], **labels: Any) -> None:
    """A named line for each result along its one axis, with its 95% band."""
    for (name, result), dashes in zip(results.items(), cycle(["-", "--", "-.", ":"])):
        table = result.summary()
        (line,) = ax.plot(table.index, table["estimate"], ls=dashes, label=name)
        if table["sd"].any():
            ax.fill_between(table.index, table["lower"], table["upper"], fc=line.get_color(), alpha=0.2)
    ax.set(**labels)
    if ax.get_xlim()[1] > 10_000:
        ax.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    ax.legend()
