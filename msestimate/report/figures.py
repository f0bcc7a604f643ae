"""The report's figures, each an SVG image that the page can embed."""

import base64
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msestimate.actuarial.estimate import Estimate
from msestimate.actuarial.labels import is_numeric
from msestimate.actuarial.npv import NPVDistribution
from msestimate.errors import ModelError

_SIZE = (5.2, 3.3)  # inches; narrow enough for the text to stay legible on a phone
_LABEL_WIDTH = 30  # letters, which fit the height of the axes
_FEW = 6  # figures, which a table shows well enough
_STYLE: Any = {
    "font.size": 11,
    "svg.fonttype": "none",
    "svg.hashsalt": "msestimate",
}  # a fixed salt, for reruns


def rate_curves(curves: Estimate, clock: str) -> str:
    """The rates that change with a clock. The table beside the figure has the others."""
    changes = (curves.values != curves.values[:, :1]).any(axis=(0, 1))
    shown = np.flatnonzero(changes if changes.any() else ~changes)
    coords = {clock: curves.coords[clock], "transition": [curves.coords["transition"][i] for i in shown]}
    with _axes() as ax:
        Estimate(curves.values[:, :, shown], curves.ensemble, name=curves.name, coords=coords).plot(ax)
        ax.set(xlabel=f"{clock.capitalize()}, in years", ylabel="Rate, a year")
        return _embedded(ax)


def expectancy(years: Estimate) -> str:
    with _axes() as ax:
        years.plot(ax)
        ax.set(xlabel="Years", xlim=(0, None))
        return _embedded(ax)


def probabilities(curves: Estimate) -> str:
    with _axes() as ax:
        curves.plot(ax)
        ax.set(xlabel="Years from the start", ylabel="Probability", ylim=(0, 1))
        return _embedded(ax)


def npv(distribution: NPVDistribution) -> str:
    return drawn(distribution.plot)


def picture(answer: Estimate) -> str:
    """The plot of a table of figures, if one picture can show it and would add to the table."""
    has_curve = any(is_numeric(labels) and len(labels) > 2 for labels in answer.coords.values())
    unlike = "parameter" in answer.coords  # γ, α and β have no scale in common
    if unlike or not np.isfinite(answer.point).any() or (not has_curve and answer.values[0].size < _FEW):
        return ""
    try:
        return drawn(answer.plot)
    except ModelError:
        return ""  # it has too many axes


def drawn(plot: Callable[[Axes], object]) -> str:
    with _axes() as ax:
        plot(ax)
        ax.set_ylabel(textwrap.fill(ax.get_ylabel(), _LABEL_WIDTH))
        if any(len(name.get_text()) > _LABEL_WIDTH / 2 for name in ax.get_yticklabels()):
            ax.set_xlabel(textwrap.fill(ax.get_xlabel(), _LABEL_WIDTH * 2 // 3))
        return _embedded(ax)


@contextmanager
def _axes() -> Iterator[Axes]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser sets the text, so letters that matplotlib's own font lacks will still show.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        # Not pyplot, which would look for a screen and keep every figure alive.
        yield Figure(figsize=_SIZE, layout="constrained").subplots()


def _embedded(ax: Axes) -> str:
    """A data URL: inside an <img>, the identifiers of one figure cannot clash with another's."""
    image, figure = io.BytesIO(), ax.figure
    assert isinstance(figure, Figure)
    figure.savefig(image, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(image.getvalue()).decode()
