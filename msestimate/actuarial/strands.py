"""What a life is made of: one set of rates and starting chances, or a weighted mix of several."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from msestimate.actuarial.estimate import paired
from msestimate.actuarial.intensities import Ensemble, Intensities
from msestimate.actuarial.starts import start_in
from msestimate.arrays import Flags, Floats

ONE_SET = Ensemble("estimate", 1, certain=True)


@dataclass(frozen=True)
class Strand:
    """One kind of person in a mix."""

    intensities: Intensities
    start: Floats  # the chance of each state of the rates' graph, or by column and state if draws differ
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.start.ndim == 1:
            return
        if (self.start == self.start[0]).all():
            object.__setattr__(self, "start", self.start[0])
        elif self.start.shape != (
            shape := (self.intensities.ensemble.columns, len(self.intensities.graph.states))
        ):
            raise ValueError(f"The starting chances have shape {self.start.shape}, not {shape}.")

    def in_column(self, column: int) -> "Strand":
        """With one column's rates and start taken as known."""
        rates, chosen = self.intensities, np.array([column])
        one = replace(rates, at=lambda times, _: rates.at(times, chosen), ensemble=ONE_SET)
        return Strand(one, start_in(self.start, chosen)[:, 0], self.weight)

    @property
    def visible_start(self) -> Floats:
        """By visible state and column. One column may stand for all."""
        return self.intensities.phases.by_state(np.atleast_2d(self.start).T)


class Stranded:
    """A person drawn at random from strands on one graph, whose weights add up to one.

    Chances and expected values are weighted sums over the strands, a ratio is one of such sums, and a
    distribution is their mixture. Each holds draw by draw.
    """

    def __init__(self, strands: Sequence[Strand]) -> None:
        self._strands = tuple(strands)
        self._phases = strands[0].intensities.phases
        self._graph = self._phases.visible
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
        if len(self._strands) == 1 and self._strands[0].weight == 1:
            return np.asarray(of(self._strands[0]))
        return np.asarray(sum(strand.weight * of(strand) for strand in self._strands if strand.weight))

    @property
    def _starting_shares(self) -> Floats:
        """The chance of starting in each visible state, on average over the draws."""
        return self._mixed(lambda strand: strand.visible_start.mean(axis=1))
