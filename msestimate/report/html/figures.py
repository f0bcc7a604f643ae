"""The report's figures, each an SVG image that the page can embed."""

import textwrap
from collections.abc import Sequence

import numpy as np

from msestimate.actuarial.life.npv_distribution import NPVDistribution
from msestimate.core.display.state_diagram import StateDiagram
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate
from msestimate.core.result_axes import is_numeric
from msestimate.models.averaging.compare_results import ModelResults
from msestimate.plotting.style import label
from msestimate.plotting.svg import LABEL_WIDTH, SIZE, data_url, image_of, svg_axes
from msestimate.report.findings import ModelFindings, SideBySide

_FEW = 6  # figures, which a table shows well enough


def diagrams(models: Sequence[ModelFindings]) -> dict[str, str]:
    """One for each graph that can be drawn legibly, by the names of the models that have it."""
    same: dict[object, tuple[StateDiagram, list[str]]] = {}
    for it in models:
        diagram = it.description.model.diagram
        arrows = frozenset((diagram.names[origin], diagram.names[end]) for origin, end in diagram.pairs)
        same.setdefault(arrows, (diagram, []))[1].append(it.name)
    images = {", ".join(names): diagram.image() for diagram, names in same.values()}
    return {names: image for names, image in images.items() if image}


def rate_curves(curves: Estimate, clock: str) -> str:
    """The rates that change with a clock. The table beside the figure has the others."""
    changes = (curves.values != curves.values[:, :1]).any(axis=(0, 1))
    shown = np.flatnonzero(changes if changes.any() else ~changes)
    coords = {clock: curves.coords[clock], "transition": [curves.coords["transition"][i] for i in shown]}
    with svg_axes() as ax:
        Estimate(curves.values[:, :, shown], curves.ensemble, name=curves.name, coords=coords).plot(ax)
        ax.set(xlabel=f"{clock.capitalize()}, in years", ylabel="Rate, a year")
        return data_url(ax)


def expectancy(years: Estimate) -> str:
    with svg_axes() as ax:
        years.plot(ax)
        ax.set(xlabel="Years", xlim=(0, None))
        return data_url(ax)


def expectancy_by_age(years: Estimate) -> str:
    with svg_axes() as ax:
        years.plot(ax, along="age")
        ax.set(xlabel="Age at the start, in years", ylabel="Expected years", ylim=(0, None))
        return data_url(ax)


def probabilities(curves: Estimate) -> str:
    with svg_axes() as ax:
        curves.plot(ax)
        ax.set(xlabel="Years from the start", ylabel="Probability", ylim=(0, 1))
        return data_url(ax)


def side_by_side(result: SideBySide) -> str:
    known = {name: it for name, it in result.answers.items() if isinstance(it, Estimate)}
    if len(known) < 2:
        return ""
    with svg_axes((SIZE[0], 0.9 + 0.35 * len(known))) as ax:
        ModelResults(known, result.weights).plot(ax)
        ax.set_xlabel(textwrap.fill(label(result.title), LABEL_WIDTH + 5))
        return data_url(ax)


def npv(distribution: NPVDistribution) -> str:
    return image_of(distribution.plot)


def picture(answer: Estimate) -> str:
    """The plot of a table of figures, if one picture can show it and would add to the table."""
    has_curve = any(is_numeric(labels) and len(labels) > 2 for labels in answer.coords.values())
    unlike = "parameter" in answer.coords  # γ, α and β have no scale in common
    if unlike or not np.isfinite(answer.point).any() or (not has_curve and answer.values[0].size < _FEW):
        return ""
    try:
        return image_of(answer.plot)
    except ModelError:
        return ""  # it has too many axes
