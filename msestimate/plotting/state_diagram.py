"""A diagram of a model's states and transitions."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.text import Text

from msestimate.plotting.style import COLOURS, INK, label, new_axes

_IN_A_ROW = 5  # states; more stand in a ring
_LETTERS_ACROSS = 40  # that the names in one row share
_LIVE = {"facecolor": "#E3F0F8", "edgecolor": COLOURS[0]}
_ABSORBING = {"facecolor": "#EEEEEE", "edgecolor": INK}


def plot_state_diagram(
    names: Sequence[str], pairs: Sequence[tuple[int, int]], ax: Axes | None = None
) -> Axes:
    """Live states in a row with the absorbing ones below, or all in a ring if they are many.

    `names` has the live states first. Each pair is a transition, as two positions in `names`.
    """
    ax, live = ax or new_axes(), len({origin for origin, _ in pairs})
    widest = max(live, len(names) - live)
    in_rows = widest <= _IN_A_ROW
    skipping = [(origin, end) for origin, end in pairs if end < live and abs(end - origin) > 1]
    places = _rows(live, len(names) - live, bool(skipping)) if in_rows else _ring(len(names))
    size = 11 if widest <= 3 else 9.5 if len(names) <= 12 else 7
    letters = _LETTERS_ACROSS // min(widest, _IN_A_ROW)
    texts = [textwrap.fill(name, letters, break_long_words=len(name) > 2 * letters) for name in names]
    boxes = [_box(ax, places[state], text, state < live, size) for state, text in enumerate(texts)]
    for origin, end in pairs:
        # An arrow that skips a state arches over it. A transition and its reverse bend apart.
        if in_rows and (origin, end) in skipping:
            bend = -0.35 if end > origin else 0.5
        else:
            bend = -0.3 if (end, origin) in pairs else 0.0
        _arrow(ax, boxes[origin], boxes[end], bend, COLOURS[0] if end < live else "#777777")
    ax.set(xlim=(0, 1), ylim=(0, 1))
    ax.set_axis_off()
    return ax


def _rows(live: int, absorbing: int, has_arches: bool) -> list[tuple[float, float]]:
    if live == absorbing == 1:
        return [(0.25, 0.5), (0.75, 0.5)]
    top = 0.5 if not absorbing else 0.62 if has_arches else 0.8
    return [((i + 0.5) / n, y) for n, y in ((live, top), (absorbing, 0.12)) for i in range(n)]


def _ring(n: int) -> list[tuple[float, float]]:
    angles = np.pi - 2 * np.pi * np.arange(n) / n
    return list(zip(0.5 + 0.41 * np.cos(angles), 0.5 + 0.42 * np.sin(angles), strict=True))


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
