"""What the checks need of a fit: one protocol for each capability.

A family of models implements those that it can. A check that needs a capability which the fit lacks raises a
`ModelError`, and `Fit.check` lists it as skipped.

- Replicated data: a `Replicable` fit gives a `GeneratingModel`. If that is also a `ScoreModel`, the tests
  allow for the parameters having been estimated from the same data.
- Sensitivity to the priors: a `PriorSensitive` fit gives `LogDensities`.
- Death rates against a life table: the table is a `LifeTable`. The fit's survival comes from its
  `SurvivalCurve`, if it has one, and otherwise from one of its lives.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias, runtime_checkable

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import Clock
from msestimate.core.ensemble import Ensemble
from msestimate.core.estimate import Estimate
from msestimate.core.phases import Phases
from msestimate.observations.panel.panel import Panel
from msestimate.observations.panel.sorted_rows import Records
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures

Draw: TypeAlias = int | None  # the number of a draw, or None for the MLE or the posterior mean
Values: TypeAlias = Mapping[str, Any]  # by covariate or clock: an array of numbers, or of the names of levels


@dataclass(frozen=True)
class PanelRows:
    """The rows of a panel that a model uses.

    An episode is a subject's unbroken follow-up. It consists of segments, which each have fixed covariates.
    """

    codes: Sequence[str]  # the names of the records' codes
    firsts: Records  # by episode: its first row
    begin: Records  # by segment: the row that it starts from
    end: Records  # by segment: the row that it ends at
    episode: Ints  # by segment
    exact: Flags  # by segment: whether every transition in it is observed
    values: Values  # by segment, with the clocks at its start
    error_prone: Flags  # by row of the user's table: whether its state may be misclassified
    clocks: Mapping[str, Clock]  # those among the values
    timed: Mapping[str, Flags] = field(default_factory=dict)  # by duration: the states in which it matters


@dataclass(frozen=True)
class CountRows:
    """The cells of a table of counts that a model uses. Every field is by cell."""

    rows: Ints  # the position among all the table's cells
    origin: Ints
    destination: Ints
    length: Floats  # years
    values: Values  # with the clocks at the start of the interval
    clocks: tuple[str, ...]  # those among the values


@dataclass(frozen=True)
class ExposureRows:
    """The cells of a table of exposures that a model uses."""

    rows: Ints  # by cell: the position among all the table's cells
    kinds: tuple[str, ...]  # the transitions as the data name them
    kind: Ints  # by cell: a position in `kinds`
    values: Values  # by point: the middle of each cell, or the nodes of its average
    means: Callable[[Floats], Floats]  # the expected events by cell, from rates by point and transition
    clocks: tuple[str, ...] = ()  # those among the values


class GeneratingModel(Protocol):
    """A fit as a distribution that data can be simulated from, in any of its draws."""

    phases: Phases  # the states and transitions. Rates are those of `phases.hidden`.
    draws: int  # how many there are: none, if the rates are certain
    covariates: tuple[str, ...]  # the columns that the rates depend on, with those of any groups
    misclassifies: bool  # whether a recorded state may be wrong
    has_formulas: bool  # whether the user can add a term to the rates
    scale: str  # the clock that curves are drawn against by default
    longest_piece: float  # years, over which the rates may be taken as constant

    def read_panel(self, panel: Panel) -> PanelRows: ...

    def read_counts(self, counts: Counts) -> CountRows: ...

    def read_exposures(self, exposures: Exposures) -> ExposureRows: ...

    def breaks(self) -> dict[str, Floats]:
        """By clock, the readings at which a piece of constant rates must end."""

    def rates(self, values: Values, length: Floats) -> Callable[[Draw], Floats]:
        """The rates by piece and transition, in any draw. `values` have the clocks at each piece's middle."""

    def hidden_probabilities(self, draw: Draw) -> tuple[Floats, Floats, Floats]:
        """Of each record by true state, of each first state, and of each phase given its first state."""

    def variance(self, means: Floats, kinds: tuple[str, ...], kind: Ints) -> Floats:
        """The variance of the events in cells of exposures. `kind` is each cell's position in `kinds`."""


@runtime_checkable
class ScoreModel(Protocol):
    """A generating model that knows its score, which is the gradient of its log-likelihood."""

    def estimated_from(self, sources: Sequence[Any]) -> int | None:
        """The number of parameters, if they were all freely estimated from exactly these data."""

    def score_function(self, simulator: Any) -> Callable[[Any], Floats]:
        """The score of any outcome of the simulator of one source, at the fit's estimate."""


@runtime_checkable
class Replicable(Protocol):
    """A fit that data can be simulated from."""

    def _generating_model(self, source: Any) -> GeneratingModel:
        """The model for data like `source`, from which it may take the names of its states."""


class LogDensities(Protocol):
    """A posterior's log prior and log-likelihood in its draws, each up to a constant.

    `data` are those that the posterior was made from, or None if they are not at hand.
    """

    @property
    def ensemble(self) -> Ensemble: ...

    def log_prior(self, data: Any) -> Floats:
        """By draw. Only the priors that a user chooses count, and their bounds are left out."""

    def log_likelihood(self, data: Any, every: int) -> Floats | None:
        """In every so many draws, or None if it cannot be found."""


@runtime_checkable
class PriorSensitive(Protocol):
    """A posterior whose draws can be reweighted to weaker or stronger priors."""

    def _log_densities(self) -> LogDensities: ...

    def _default_result(self) -> Estimate:
        """What to check against the priors if the user names no result."""


@runtime_checkable
class LifeTable(Protocol):
    """A fit that may stand among the data as a life table."""

    def _life_table_ages(self) -> Floats | None:
        """The edges of its age bands, or None if it is not a table of one transition by age."""


@runtime_checkable
class SurvivalCurve(Protocol):
    """A fit whose survival depends on age alone, so that it needs no starting state."""

    def survival(
        self, ages: Sequence[float], *, from_age: float, covariates: Any, groups: Any
    ) -> Estimate: ...
