"""Risk classes, each with its own intensities and initial distribution, and mixtures of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.estimate import paired

ONE_SET = Ensemble("estimate", 1, certain=True)


@dataclass(frozen=True)
class RiskClass:
    """People who share their intensities and their initial distribution. `weight` is their share of a mix."""

    intensities: Intensities
    start: Floats  # the probability of each state of the rates' graph, or by column and state if draws differ
    weight: float = 1.0

    def __post_init__(self) -> None:
        if self.start.ndim == 1:
            return
        if (self.start == self.start[0]).all():
            object.__setattr__(self, "start", self.start[0])
        elif self.start.shape != (
            shape := (self.intensities.ensemble.columns, len(self.intensities.graph.states))
        ):
            raise ValueError(f"The initial distribution has shape {self.start.shape}, not {shape}.")

    def in_column(self, column: int) -> "RiskClass":
        """With one column's rates and start taken as known."""
        rates, chosen = self.intensities, np.array([column])
        one = replace(rates, at=lambda times, _: rates.at(times, chosen), ensemble=ONE_SET)
        return RiskClass(one, start_in(self.start, chosen)[:, 0], self.weight)

    @property
    def visible_start(self) -> Floats:
        """By visible state and column. One column may stand for all."""
        return self.intensities.phases.by_state(np.atleast_2d(self.start).T)


class RiskMixture:
    """A person drawn at random from risk classes on one graph, whose weights add up to one.

    Probabilities and expected values are weighted sums over the risk classes, a ratio is one of such sums,
    and a distribution is their mixture. Each holds draw by draw.
    """

    def __init__(self, risk_classes: Sequence[RiskClass]) -> None:
        self._risk_classes = tuple(risk_classes)
        self._phases = risk_classes[0].intensities.phases
        self._graph = self._phases.visible
        self._ensemble = reduce(paired, (risk_class.intensities.ensemble for risk_class in risk_classes))
        self._notes = tuple(
            dict.fromkeys(note for risk_class in risk_classes for note in risk_class.intensities.notes)
        )

    @property
    def states(self) -> tuple[str, ...]:
        """The model's states, live ones first."""
        return self._graph.states

    @property
    def _present(self) -> list[RiskClass]:
        """The risk classes whose weight is above zero."""
        return [risk_class for risk_class in self._risk_classes if risk_class.weight]

    def _names(self, marked: Flags) -> list[str]:
        return [self.states[position] for position in np.flatnonzero(marked)]

    def _mixed(self, of: Callable[[RiskClass], Floats]) -> Floats:
        """The weighted sum of a probability or an expected value over the risk classes."""
        if len(self._risk_classes) == 1 and self._risk_classes[0].weight == 1:
            return np.asarray(of(self._risk_classes[0]))
        return np.asarray(sum(risk_class.weight * of(risk_class) for risk_class in self._present))

    @property
    def _starting_shares(self) -> Floats:
        """The probability of starting in each visible state, on average over the draws."""
        return self._mixed(lambda risk_class: risk_class.visible_start.mean(axis=1))
