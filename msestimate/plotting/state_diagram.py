"""A diagram of a model's states and transitions."""

import textwrap
from itertools import pairwise
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from msestimate.core.state_graph import Graph
from msestimate.models.aging.model import PhaseTypeAging
from msestimate.models.multistate.model import MultiState
from msestimate.plotting.style import COLOURS, INK, label, new_axes

_IN_A_ROW = 5  # states; more stand in a ring
_LETTERS_ACROSS = 40  # that the names in one row share
_LIVE = {"facecolor": "#E3F0F8", "edgecolor": COLOURS[0]}
_ABSORBING = {"facecolor": "#EEEEEE", "edgecolor": INK}


def plot_states(model: MultiState | PhaseTypeAging, ax: Axes | None = None) -> Axes:
    """Live states in a row with the absorbing ones below, or all in a ring if they are many."""
    graph, ax = outline(model), ax or new_axes()
    widest = max(graph.live.sum(), (~graph.live).sum())
    in_rows = bool(widest <= _IN_A_ROW)
    places = _rows(graph) if in_rows else _ring(len(graph.states))
    size = 11 if widest <= 3 else 9.5 if len(graph.states) <= 12 else 7
    letters = _LETTERS_ACROSS // min(widest, _IN_A_ROW)
    boxes = [
        _box(ax, place, textwrap.fill(name, letters, break_long_words=len(name) > 2 * letters), live, size)
        for name, place, live in zip(state_names(model), places, graph.live, strict=True)
    ]
    for origin, end in graph.pairs:
        colour = COLOURS[0] if graph.live[end] else "#777777"
        _arrow(ax, boxes[origin], boxes[end], _bend(graph, origin, end, in_rows), colour)
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    return ax


def outline(model: MultiState | PhaseTypeAging) -> Graph:
    """The model's graph. The states of an aging model are too many, so a few stand for all."""
    if not isinstance(model, PhaseTypeAging):
        return model._graph
    live = list(model.live_states)
    live = live if len(live) <= _IN_A_ROW else [*live[:2], "…", live[-1]]
    return Graph.of([*pairwise(live), *((state, "dead") for state in live)])


def state_names(model: MultiState | PhaseTypeAging) -> list[str]:
    phases = model._structure.hidden.counts if isinstance(model, MultiState) else {}
    return [f"{name} ({phases[name]} phases)" if name in phases else name for name in outline(model).states]


def _rows(graph: Graph) -> list[tuple[float, float]]:
    live, ends = int(graph.live.sum()), int((~graph.live).sum())
    if live == ends == 1:
        return [(0.25, 0.5), (0.75, 0.5)]
    leaps = any(graph.live[end] and abs(end - origin) > 1 for origin, end in graph.pairs)
    top = 0.5 if not ends else 0.62 if leaps else 0.8
    return [((i + 0.5) / n, y) for n, y in ((live, top), (ends, 0.12)) for i in range(n)]


def _ring(n: int) -> list[tuple[float, float]]:
    angles = np.pi - 2 * np.pi * np.arange(n) / n
    return list(zip(0.5 + 0.41 * np.cos(angles), 0.5 + 0.42 * np.sin(angles), strict=True))


def _bend(graph: Graph, origin: int, end: int, in_rows: bool) -> float:
    """A move that leaps a state arches over it. A move and its return bend apart."""
    if in_rows and graph.live[end] and abs(end - origin) > 1:
        return -0.35 if end > origin else 0.5
    return -0.3 if graph.adjacent[end, origin] else 0.0


def _box(ax: Axes, place: tuple[float, float], name: str, live: bool, size: float) -> Text:
    frame = {"boxstyle": "round,pad=0.5", "linewidth": 1.2, **(_LIVE if live else _ABSORBING)}
    return ax.text(*place, label(name), ha="center", va="center", size=size, color=INK, bbox=frame)


def _arrow(ax: Axes, origin: Text, end: Text, bend: float, colour: str) -> None:
    look: dict[str, Any] = {
        "arrowstyle": "-|>",
        "connectionstyle": f"arc3,rad={bend}",
        "color": colour,
        "linewidth": 1.2,
        "mutation_scale": 13,
        "patchA": origin.get_bbox_patch(),
        "patchB": end.get_bbox_patch(),
    }
    ax.annotate("", end.get_position(), origin.get_position(), arrowprops=look)
