"""What the diagram of a model's states shows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING

from msestimate.core.state_graph import Graph

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_STATES = 24  # in an image
_LONGEST_CHAIN = 5
_IMAGE_SIZE = (5.2, 2.9)  # inches


@dataclass(frozen=True)
class StateDiagram:
    """The text of each box, live states first, and each arrow as two positions in `names`."""

    names: tuple[str, ...]
    pairs: tuple[tuple[int, int], ...]

    @classmethod
    def of_graph(cls, graph: Graph, phases: Mapping[str, int] | None = None) -> "StateDiagram":
        """`phases` has the number of phases of each state that has several."""
        counts = phases or {}
        names = (f"{name} ({counts[name]} phases)" if name in counts else name for name in graph.states)
        return cls(tuple(names), graph.pairs)

    @classmethod
    def of_chain(cls, live: Sequence[str]) -> "StateDiagram":
        """States in sequence, each of which also leads to death. Of a long chain only the ends are shown."""
        shown = live if len(live) <= _LONGEST_CHAIN else [*live[:2], "…", live[-1]]
        return cls.of_graph(Graph.of([*pairwise(shown), *((state, "dead") for state in shown)]))

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        from msestimate.plotting.state_diagram import plot_state_diagram

        return plot_state_diagram(self.names, self.pairs, ax)

    def image(self) -> str:
        """A data URL, or "" if the states are too many to read."""
        from msestimate.plotting.svg import data_url, svg_axes

        if len(self.names) > _MOST_STATES:
            return ""
        with svg_axes(_IMAGE_SIZE) as ax:
            return data_url(self.plot(ax))
