"""Random effects of groups on log rates.

A component gives each level of a grouping one effect u, which adds u · (column − centre) to the log rate of
its transitions. All effects are held in one vector, component after component.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Ints
from msestimate.core.errors import DataError, choices
from msestimate.models.formula.variables import Values

LEFT_OUT = (
    "The subjects' own effects were left out when this fit was saved, since they are individual records. Use "
    "groups='new' or 'population', or fit again and save with records=True."
)


@dataclass(frozen=True)
class Component:
    grouping: str
    name: str  # of its column
    column: int
    transitions: tuple[str, ...]
    owner: str  # those as a label names them
    family: Hashable  # the same for components whose effects are correlated
    centred: bool  # whether it is a slope beside an intercept

    @property
    def label(self) -> str:
        return f"{self.owner}: {self.name}"


def group_key(grouping: str) -> str:
    """Where a table of values holds the names of a grouping's levels. No variable can have that name."""
    return f"`{grouping}`"


class Groups:
    """Components, with the levels and centres that were learnt from data."""

    def __init__(
        self, components: Sequence[Component], levels: Mapping[str, Sequence[str]], centres: Sequence[float]
    ) -> None:
        self.components, self.centres = tuple(components), list(centres)
        self.levels = {grouping: list(names) for grouping, names in levels.items()}  # each in sorted order
        bounds = np.cumsum([0, *(len(levels[component.grouping]) for component in components)]).tolist()
        self.slices = [slice(bounds[c], bounds[c + 1]) for c in range(len(components))]
        self.size = bounds[-1]

    def codes(self, values: Values, n: int) -> Ints:
        """By row and grouping, the position of the row's level."""
        codes = np.zeros((n, len(self.levels)), dtype=np.int64)
        for g, (grouping, levels) in enumerate(self.levels.items()):
            if not levels:
                raise DataError(LEFT_OUT)
            names, known = values[group_key(grouping)], np.array(levels)
            codes[:, g] = np.minimum(np.searchsorted(known, names), len(known) - 1)
            unseen = names[known[codes[:, g]] != names]
            if len(unseen):
                raise DataError(
                    f"The fit saw no group {str(unseen[0])!r} of {grouping!r}, so it has no effect for it. "
                    f"Leave such rows out. {choices(unseen[0], levels)}"
                )
        return codes

    def notes(self) -> list[str]:
        centres = (f"{c.name} = {x:g}" for c, x in zip(self.components, self.centres, strict=True) if x)
        return [
            f"The groups' slopes turn about {centre}, where their intercepts apply."
            for centre in dict.fromkeys(centres)
        ]

    def effect_labels(self) -> list[str]:
        return [
            f"{component.label} | {component.grouping}[{level}]"
            for component in self.components
            for level in self.levels[component.grouping]
        ]
