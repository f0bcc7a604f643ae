"""What a life is made of: one set of rates and starting chances, or a weighted mix of several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from msestimate.actuarial.estimate import paired
from msestimate.actuarial.intensities import Intensities
from msestimate.arrays import Flags, Floats


@dataclass(frozen=True)
class Strand:
    """One kind of person in a mix."""

    intensities: Intensities
    start: Floats  # the chance of each state
    weight: float = 1.0


class Stranded:
    """A person drawn at random from strands on one graph, whose weights add up to one.

    Chances and expected values are weighted sums over the strands, a ratio is one of such sums, and a
    distribution is their mixture. Each holds draw by draw.
    """

    def __init__(self, strands: Sequence[Strand]) -> None:
        self._strands = tuple(strands)
        self._graph = strands[0].intensities.graph
        self._ensemble = reduce(paired, (strand.intensities.ensemble for strand in strands))
        self._notes = tuple(dict.fromkeys(note for strand in strands for note in strand.intensities.notes))

    @property
    def states(self) -> tuple[str, ...]:
        """The model's states, live ones first."""
        return self._graph.states

    def _names(self, marked: Flags) -> list[str]:
        return [self.states[position] for position in np.flatnonzero(marked)]

    def _mixed(self, of: Callable[[Strand], Floats]) -> Floats:
        """The weighted sum of a chance or an expected value over the strands."""
        return np.asarray(sum(strand.weight * of(strand) for strand in self._strands if strand.weight))

    @property
    def _intensities(self) -> Intensities:
        (only,) = self._strands
        return only.intensities

    @property
    def _start(self) -> Floats:
        (only,) = self._strands
        return only.start
