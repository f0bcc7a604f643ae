"""The report's figures, each an SVG image that the page can embed."""

import base64
import io
import math
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.core.labels import is_numeric
from msestimate.inference.comparison.model_results import ModelResults
from msestimate.plotting.state_diagram import outline, plot_states, state_names
from msestimate.plotting.style import label
from msestimate.report.findings import ModelFindings, SideBySide

_SIZE = (5.2, 3.3)  # inches; narrow enough for the text to stay legible on a phone
_DIAGRAM_SIZE = (5.2, 2.9)
_LABEL_WIDTH = 30  # letters, which fit the height of the axes
_LEGEND_WIDTH, _KEY_WIDTH = 62, 6  # letters
_LEGEND_ROW = 0.2  # inches
_MOST_STATES = 24  # in a diagram
_FEW = 6  # figures, which a table shows well enough
_STYLE: Any = {
    "font.size": 11,
    "legend.fontsize": 10,
    "legend.title_fontsize": 10,
    "svg.fonttype": "none",
    "svg.hashsalt": "msestimate",
}  # a fixed salt, for reruns


def diagrams(models: Sequence[ModelFindings]) -> dict[str, str]:
    """One for each graph that can be drawn legibly, by the names of the models that have it."""
    alike: dict[object, list[ModelFindings]] = {}
    for it in models:
        looks = frozenset(outline(it.fit.model).transitions), frozenset(state_names(it.fit.model))
        alike.setdefault(looks, []).append(it)
    images = {", ".join(it.name for it in same): diagram(same[0].fit.model) for same in alike.values()}
    return {names: image for names, image in images.items() if image}


def diagram(model: Any) -> str:
    if len(outline(model).states) > _MOST_STATES:
        return ""
    with _axes(_DIAGRAM_SIZE) as ax:
        return _embedded(plot_states(model, ax))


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


def expectancy_by_age(years: Estimate) -> str:
    with _axes() as ax:
        years.plot(ax, along="age")
        ax.set(xlabel="Age at the start, in years", ylabel="Expected years", ylim=(0, None))
        return _embedded(ax)


def probabilities(curves: Estimate) -> str:
    with _axes() as ax:
        curves.plot(ax)
        ax.set(xlabel="Years from the start", ylabel="Probability", ylim=(0, 1))
        return _embedded(ax)


def side_by_side(result: SideBySide) -> str:
    known = {name: it for name, it in result.answers.items() if isinstance(it, Estimate)}
    if len(known) < 2:
        return ""
    with _axes((_SIZE[0], 0.9 + 0.35 * len(known))) as ax:
        ModelResults(known, result.weights).plot(ax)
        ax.set_xlabel(textwrap.fill(label(result.title), _LABEL_WIDTH + 5))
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
def _axes(size: tuple[float, float] = _SIZE) -> Iterator[Axes]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        # The browser sets the text, so letters that matplotlib's own font lacks will still show.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        # Not pyplot, which would look for a screen and keep every figure alive.
        yield Figure(figsize=size, layout="constrained").subplots()


def _embedded(ax: Axes) -> str:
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
