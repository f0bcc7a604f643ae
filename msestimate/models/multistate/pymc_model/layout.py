"""A model's normal variables, their names, and the order in which a sampler's coordinates build them up.

The coefficients that are not pooled are `centre + axes · y`, where y is standard normal but for the priors
that are distributions. One vector of *values* holds y and every block of pooled coefficients.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.size_limits import check_limit
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.priors.joint_prior import JointPrior
from msestimate.models.multistate.priors.random_effect_priors import Block, legal_name
from msestimate.models.multistate.priors.stated_priors import Target

GIVEN, DISTRIBUTIONS, RANGES, DEFAULTS = "given", "distributions", "stated", "standardised"
DIMS = {GIVEN: "given_parameter", RANGES: "stated_range", DEFAULTS: "standardised_parameter"}
_MANY_LEVELS = 60
_FEWER = "Remove or merge the groups of a crossed term."


@dataclass(frozen=True)
class Part:
    """One variable of the model, which is `offset + unit · values[place]`."""

    name: str
    dim: str
    labels: Sequence[str]
    offset: Floats | float = 0.0
    unit: Floats | float = 1.0
    block: int | None = None  # its number in the hierarchy, if it is pooled
    axes: Floats | None = None  # if it is not: the change in the coefficients for each of its values
    is_large: bool = False
    start: int = 0

    @property
    def place(self) -> slice:
        return slice(self.start, self.start + self.size)

    @property
    def size(self) -> int:
        return len(self.labels)


class Layout:
    """Coefficients with a distribution of the user's come first, since their coordinates are PyMC's own.

    Blocks with few levels follow, whose sds are the least sure, and then the other coefficients. The grouping
    with the most levels comes last if they are many. Its levels hardly interact, so it needs no dense matrix.
    """

    def __init__(self, design: Design, prior: JointPrior, *, separable: bool) -> None:
        """The likelihood is `separable` if it is a sum over the transitions, as that of exposures is."""
        blocks, stated = prior.hierarchy.blocks, prior.split
        pooled = [Part(block.name, block.dim, block.labels, block=b) for b, block in enumerate(blocks)]
        pooled.sort(key=lambda part: part.size)
        crowded = [_grouping(part, blocks) for part in pooled if part.size > _MANY_LEVELS]
        largest = next((grouping for grouping in reversed(crowded) if grouping), "")
        head = [
            *_stated_part(GIVEN, stated.given),
            *_stated_part(DISTRIBUTIONS, stated.distributions),
            *(part for part in pooled if _grouping(part, blocks) != largest),
            *_stated_part(RANGES, stated.ranges),
        ]
        if len(stated.free):
            labels = [design.labels[p] for p in stated.free]
            head.append(Part(DEFAULTS, DIMS[DEFAULTS], labels, axes=stated.free_axes))
        tail = [replace(part, is_large=True) for part in pooled if _grouping(part, blocks) == largest]
        bounds = np.cumsum([0, *(part.size for part in head + tail)]).tolist()
        self.parts = [replace(part, start=bounds[i]) for i, part in enumerate(head + tail)]
        self.size, self.head_size = bounds[-1], bounds[len(head)]
        check_limit("dense_effects", self.head_size, _FEWER)
        check_limit("design_cells", self.size * self.head_size, _FEWER)
        self.fixed = [part for part in self.parts if part.block is None]
        axes = [part.axes for part in self.parts if part.axes is not None]
        self.axes = np.hstack([np.zeros((len(design.parameters), 0)), *axes])  # of the `fixed` parts
        self.targets = stated.distributions
        self._blocks, self._separable = blocks, separable

    def earlier(self, part: Part) -> list[Part]:
        """The parts before this one whose values tell where its own lie."""
        before = [other for other in self.parts if other.start < part.start]
        if part.block is None or not self._separable:
            return before
        own = set(self._blocks[part.block].transitions)
        return [p for p in before if p.block is None or own & set(self._blocks[p.block].transitions)]

    def names(self, part: Part) -> list[str]:
        """Of its variables. Each distribution is a variable of its own."""
        return [*map(legal_name, part.labels)] if part.name == DISTRIBUTIONS else [part.name]

    def variables(self, values: Floats) -> dict[str, Floats]:
        """The model's variables at these values."""
        found: dict[str, Floats] = {}
        for part in self.parts:
            own = part.offset + part.unit * values[part.place]
            found |= zip(self.names(part), own if part.name == DISTRIBUTIONS else [own], strict=True)
        return found

    def values(self, variables: Mapping[str, Floats]) -> Floats:
        """The inverse of `variables`."""
        each = ((self.joined(part, variables) - part.offset) / part.unit for part in self.parts)
        return np.concatenate(list(each))

    def joined(self, part: Part, by_name: Mapping[str, Floats]) -> Floats:
        return np.hstack([by_name[name] for name in self.names(part)])


def _grouping(part: Part, blocks: Sequence[Block]) -> str | None:
    return None if part.block is None else blocks[part.block].grouping


def _stated_part(name: str, targets: Sequence[Target]) -> list[Part]:
    if not targets:
        return []
    means, sds = np.array([(target.mean, target.sd) for target in targets]).T
    axes = np.column_stack([target.direction for target in targets]) * sds
    return [Part(name, DIMS.get(name, ""), [target.label for target in targets], means, sds, axes=axes)]


def constant_rates(design: Design) -> dict[str, int]:
    """For each transition whose rate is the same for everyone, the position of its log."""
    structure = design.structure
    return {
        name: next(p for p, parameter in enumerate(design.parameters) if name in parameter.transitions)
        for name in structure.only_intercepts
        if not structure.tables_of(name)
    }
