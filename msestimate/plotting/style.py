"""The look that every plot shares."""

from typing import Any

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator

from msestimate.core.estimate import readable
from msestimate.core.labels import shown

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", ":", "-.")
INK = "#333333"


def new_axes() -> Axes:
    # Only here: a caller that brings its own axes needs no display and no global figure.
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, 4), layout="constrained")[1]


def tidied(ax: Axes) -> Axes:
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="#E6E6E6", lw=0.6)
    ax.set_axisbelow(True)
    return ax


def number_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(6, steps=[1, 2, 2.5, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: readable(value + 0.0)))


def log_ticks(axis: Any) -> None:
    """Plain numbers on a logarithmic axis, in place of powers of ten."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def label(name: object) -> str:
    """A name from the data, with its dollar signs escaped so that it is not read as mathematics."""
    return shown(name).replace("$", r"\$")
