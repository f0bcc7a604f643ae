"""A plot as an SVG image that a page can embed, laid out for a narrow column."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

SIZE = (5.2, 3.3)  # inches; narrow enough for the text to stay legible on a phone
LABEL_WIDTH = 30  # letters, which fit the height of the axes
_LEGEND_WIDTH, _KEY_WIDTH = 62, 6  # letters
_LEGEND_ROW = 0.2  # inches
_STYLE: Any = {
    "font.size": 11,
    "legend.fontsize": 10,
    "legend.title_fontsize": 10,
    "svg.fonttype": "none",
    "svg.hashsalt": "msestimate",
}  # a fixed salt, for reruns


def image_of(plot: Callable[[Axes], object]) -> str:
    """The data URL of what a function draws, with long axis titles wrapped."""
    with svg_axes() as ax:
        plot(ax)
        ax.set_ylabel(textwrap.fill(ax.get_ylabel(), LABEL_WIDTH))
        if any(len(name.get_text()) > LABEL_WIDTH / 2 for name in ax.get_yticklabels()):
            ax.set_xlabel(textwrap.fill(ax.get_xlabel(), LABEL_WIDTH * 2 // 3))
        return data_url(ax)


@contextmanager
def svg_axes(size: tuple[float, float] = SIZE) -> Iterator[Axes]:
    """Axes to draw on. Call `data_url` before leaving the block, while the style still holds."""
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser sets the text, so letters that matplotlib's own font lacks will still show.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        # Not pyplot, which would look for a screen and keep every figure alive.
        yield Figure(figsize=size, layout="constrained").subplots()


def data_url(ax: Axes) -> str:
    """A data URL: inside an <img>, the identifiers of one figure cannot clash with another's."""
    image, figure = io.BytesIO(), ax.figure
    assert isinstance(figure, Figure)
    _legend_on_top(ax, figure)
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()


def _legend_on_top(ax: Axes, figure: Figure) -> None:
    """A legend beside the axes would take half of a narrow figure."""
    legend = ax.get_legend()
    if legend is None or legend.get_bbox_to_anchor().transformed(ax.transAxes.inverted()).x0 < 0.99:
        return
    names = [textwrap.fill(text.get_text(), _LEGEND_WIDTH - _KEY_WIDTH) for text in legend.get_texts()]
    columns = _legend_columns([min(len(name), _LEGEND_WIDTH - _KEY_WIDTH) for name in names])
    handles = [handle for handle in legend.legend_handles if handle is not None]
    title = legend.get_title().get_text()
    legend.remove()
    spacing: Any = {"columnspacing": 1.2, "handlelength": 1.6, "labelspacing": 0.25, "borderpad": 0}
    figure.legend(
        handles, names, loc="outside upper center", ncols=columns, title=title, frameon=False, **spacing
    )
    figure.set_figheight(
        figure.get_figheight() + _LEGEND_ROW * (math.ceil(len(names) / columns) - (not title))
    )


def _legend_columns(lengths: list[int]) -> int:
    """The most that fit. A legend fills one column after another."""
    for columns in range(len(lengths), 1, -1):
        if sum(part.max() + _KEY_WIDTH for part in np.array_split(lengths, columns)) <= _LEGEND_WIDTH:
            return columns
    return 1
