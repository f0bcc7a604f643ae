"""The colours, axes and labels that every plot shares."""

from typing import Any, TypeAlias

from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[Any]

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
    axis.set_major_formatter(FuncFormatter(lambda value, _: number_text(value + 0.0)))


def log_ticks(axis: Any) -> None:
    """Plain numbers on a logarithmic axis, in place of powers of ten."""
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))


def label(name: object) -> str:
    """A name from the data, or a tuple of them. Dollar signs are escaped, or they would open mathematics."""
    parts = name if isinstance(name, tuple) else (name,)
    return ", ".join(f"{it:g}" if isinstance(it, float) else str(it) for it in parts).replace("$", r"\$")


def number_text(number: float) -> str:
    """Six significant digits, and no exponent for sums of money."""
    return f"{number:,.0f}" if 1e5 <= abs(number) < 1e15 else f"{number:,.6g}"
