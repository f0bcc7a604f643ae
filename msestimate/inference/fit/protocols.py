"""What `Fit` needs of a family of models: its states and transitions, and one person's rates."""

from collections.abc import Mapping
from typing import Protocol, TypeAlias

from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Flags, Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.state_graph import Graph

Clocks: TypeAlias = Mapping[str, Floats]  # readings of "time", of every clock in use, and of any other given


class Model(Protocol):
    @property
    def states(self) -> tuple[str, ...]:
        """The names of all states, live and absorbing."""

    @property
    def live_states(self) -> tuple[str, ...]:
        """The states that can be left."""

    @property
    def transitions(self) -> tuple[str, ...]:
        """Each written as ``"a -> b"``."""

    @property
    def covariates(self) -> tuple[str, ...]:
        """The columns that a prediction needs a value for."""

    @property
    def groups(self) -> tuple[str, ...]:
        """The columns whose levels have random effects."""

    @property
    def _graph(self) -> Graph: ...


class Rates(Protocol):
    """One person's transition intensities, in every draw."""

    @property
    def clocks(self) -> tuple[str, ...]:
        """The clocks that the rates depend on."""

    @property
    def ensemble(self) -> Ensemble: ...

    def table(self, clocks: Clocks) -> tuple[Floats, tuple[str, ...]]:
        """Rates by reading, transition and column, with their notes."""

    def from_start(self, start: Mapping[str, float], needed: Flags) -> Intensities:
        """Rates as the clocks run on, from a reading of each of `clocks` and of "time".

        `needed` marks the transitions that the life can take.
        """
