"""A distribution that is worked out on a grid, with its atoms beside the grid."""

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.markov.distributions.histograms import Histogram, Histograms


class Tabulated(ABC):
    """The numerical half of a `Law`."""

    @abstractmethod
    def _tabulate(self) -> list[Histogram]:
        """One for each column."""

    @cached_property
    def _histograms(self) -> Histograms:
        found = self._tabulate()
        return Histograms(found, np.ones(len(found)))

    def cdf(self, x: float) -> tuple[Floats, Floats]:
        return self._histograms.cdf(x)

    def quantile(self, p: Floats | float) -> Floats:
        return self._histograms.quantile(p)

    def error_at(self, p: float) -> Floats:
        return self._histograms.error_at(p)

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        return self._histograms.excess(x)


def histogram_of(edges: Floats, below: Floats, error: Floats, values: Floats, masses: Floats) -> Histogram:
    """From the mass spread below each edge and its error, and atoms at increasing values."""
    changes = np.flatnonzero(np.diff(below) > 1e-15)
    used = slice(changes[0], changes[-1] + 2) if len(changes) else slice(0)
    points = np.sort(np.concatenate([edges[used], values, values]))
    jumps = np.zeros(len(points))
    jumps[np.searchsorted(points, values, side="right") - 1] = masses
    cdf = np.interp(points, edges, below) + np.cumsum(jumps)
    cdf = (cdf - cdf[0]) / (cdf[-1] - cdf[0])
    return Histogram(points[:-1], points[1:], cdf, np.interp(points, edges, error).astype(np.float32))
