"""The protocols that a fit implements in order to be compared with others.

A family of models implements those that it can. `EstimatedFit` is enough for AIC and BIC, `NestingFit` adds
likelihood-ratio tests, and `PointwiseFit` adds LOO and cross-validation.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeAlias, runtime_checkable

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.inference.comparison.validation_units import Partition
from msestimate.inference.refitting import HasOrigin
from msestimate.observations.provenance import Provenance

# What data are to a fit: those it was made from, a fold that was held out of it, or later observations,
# perhaps of the same subjects.
Relation: TypeAlias = Literal["own", "held out", "later"]


@runtime_checkable
class AnyFit(Protocol):
    """What tells a fit from any other object."""

    loglik: float
    converged: bool

    @property
    def method(self) -> str:
        """A fit by "mle" is ranked by AIC, and one by "bayes" by LOO."""


class FitRecord(Protocol):
    """What a fit keeps about its data."""

    @property
    def data(self) -> Provenance | None:
        """It shows whether two fits rest on the same observations."""

    @property
    def cells(self) -> Mapping[str, Mapping[str, Any]]:
        """The "deviance", "dispersion" and "df" of each transition of the exposures, if there were any."""


@runtime_checkable
class EstimatedFit(AnyFit, Protocol):
    """A fit that was estimated from data, and so has a likelihood."""

    @property
    def aic(self) -> float:
        """The number of parameters is read from this and `loglik`."""

    @property
    def family(self) -> str:
        """The distribution of the events in any exposures, such as "poisson"."""

    @property
    def _record(self) -> FitRecord: ...


@dataclass(frozen=True)
class Nesting:
    """The parameters that a model adds to a smaller one that is nested in it."""

    free: int = 0  # whose value in the smaller model lies inside their range
    zeros: int = 0  # rates and probabilities that are zero in the smaller model
    dispersions: int = 0  # likewise, but their estimates are independent of all others
    obstacle: str = ""  # why the likelihood-ratio statistic has no chi-squared distribution
    unidentified: bool = False  # whether the larger model has a parameter that the data do not identify

    @property
    def size(self) -> int:
        return self.free + self.zeros + self.dispersions


@runtime_checkable
class NestingFit(Protocol):
    """A likelihood fit that can recognise a special case of its model."""

    def _nesting(self, smaller: EstimatedFit) -> Nesting | None:
        """None unless the other fit's model is nested in this one. The caller counts the `dispersions`."""


class UnitTerms(Protocol):
    """A fit's log-likelihood on a `Partition`, with one term for one copy of each unit."""

    @property
    def provenance(self) -> Provenance:
        """Of the data, as the model reads them."""

    @property
    def used(self) -> Flags:
        """By unit: whether it adds anything to the likelihood."""

    @property
    def draw_shape(self) -> tuple[int, ...]:
        """A posterior's numbers of chains and of draws in each. It is empty for a likelihood fit."""

    @property
    def passes(self) -> int:
        """How many times each draw evaluates the likelihood. It is 1 unless effects are integrated out."""

    @property
    def identified(self) -> bool:
        """False if the terms may depend on where the optimiser stopped on a flat likelihood."""

    def at(self, draws: Ints | None) -> Floats:
        """By draw and unit, with the chains end to end. None asks for one row, at the fit's estimate."""


@runtime_checkable
class PointwiseFit(EstimatedFit, HasOrigin, Protocol):
    """A fit whose log-likelihood is a sum over subjects, cells or groups.

    A subclass of `Fit` has all of this but `_unit_terms`.
    """

    _can_refit: bool  # whether `refit` can make it again from other data, as K-fold needs
    _left_out: Any  # the last LOO, which comparing and averaging both ask for

    @property
    def model(self) -> Any:
        """Its `covariates` and `groups` name the columns that it reads."""

    def _unit_terms(self, partition: Partition, relation: Relation) -> UnitTerms: ...
