"""What every distribution of a present value provides, and the part of that which histograms give.

Arrays are by column: one for each draw, or one for all draws pooled. A numerical figure comes with its
standard error.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Protocol

from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.markov.distributions.histograms import Histogram, Histograms, histogram_of

__all__ = ["Distribution", "Tabulated", "histogram_of"]


class Distribution(Protocol):
    """What `NPVDistribution` needs to know about an amount Y. Arrays are by column of the ensemble."""

    @property
    def ensemble(self) -> Ensemble: ...

    @property
    def notes(self) -> tuple[str, ...]:
        """What should be said beside every figure."""

    @property
    def beyond_data(self) -> Floats | None:
        """The share of the mean that accrues beyond the data, as one number, if that is known."""

    @property
    def reason(self) -> str:
        """Why a figure would be infinite, and the remedy: the end of a sentence."""

    @property
    def mean(self) -> Floats: ...

    @property
    def variance(self) -> Floats:
        """Refused with a `ModelError` if it is infinite in more than a few draws."""

    def cdf(self, x: float) -> tuple[Floats, Floats]:
        """P(Y ≤ x), and its standard error."""

    def quantile(self, p: Floats | float) -> Floats:
        """The least x with P(Y ≤ x) ≥ p. A level may be given for each column, and may pass 0 or 1."""

    def error_at(self, p: float) -> Floats:
        """The standard error of the cdf where it passes p."""

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        """E[max(Y − x, 0)], and its standard error. An x may be given for each column."""


class Tabulated(ABC):
    """The cdf, quantiles and stop-loss transform of a `Distribution`, from a histogram for each column."""

    @abstractmethod
    def _tabulate(self) -> list[Histogram]:
        """One for each column."""

    @cached_property
    def _histograms(self) -> Histograms:
        return Histograms(self._tabulate())

    def cdf(self, x: float) -> tuple[Floats, Floats]:
        return self._histograms.cdf(x)

    def quantile(self, p: Floats | float) -> Floats:
        return self._histograms.quantile(p)

    def error_at(self, p: float) -> Floats:
        return self._histograms.error_at(p)

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        return self._histograms.excess(x)
