"""Simulating the events in a table of exposures, at the same years at risk."""

import copy

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.clocks import CLOCKS
from msestimate.inference.diagnostics.protocols import Draw, GeneratingModel
from msestimate.observations.files.columns import Covariate
from msestimate.observations.tables.exposures import Exposures

_LARGEST_MEAN = 1e15  # NumPy draws no Poisson count far above this


class ExposuresSimulator:
    """The cells of a table of exposures that the model uses. An outcome is the events of each."""

    def __init__(self, model: GeneratingModel, exposures: Exposures) -> None:
        cells = model.read_exposures(exposures)
        self.model, self.kinds, self.kind = model, cells.kinds, cells.kind
        self.source = exposures._with_clocks(cells.clocks)._taken(cells.rows)
        self.clocks = tuple(name for name in self.source._starts if name not in CLOCKS)  # the declared ones
        self.observed = self.source._events
        self._means_at, self._rates = cells.means, model.rates(cells.values, self.source._width)
        self._last: tuple[Draw, Floats] = None, self._means(None)

    def _means(self, draw: Draw) -> Floats:
        return np.minimum(self._means_at(self._rates(draw)), _LARGEST_MEAN)

    def moments(self, draw: Draw) -> tuple[Floats, Floats]:
        """The mean and the variance of each cell's events."""
        kept = self._last = self._last if draw == self._last[0] else (draw, self._means(draw))
        return kept[1], self.model.variance(kept[1], self.kinds, self.kind)

    def column(self, name: str) -> Covariate:
        return self.source._covariate(name)

    def simulate(self, rng: np.random.Generator, draw: Draw) -> Floats:
        """Poisson events, about a mean that has a gamma distribution if they are overdispersed."""
        mean, variance = self.moments(draw)
        overdispersed, mixed = variance > mean * (1 + 1e-9), mean.copy()
        scale = (variance[overdispersed] - mean[overdispersed]) / mean[overdispersed]
        mixed[overdispersed] = rng.gamma(mean[overdispersed] / scale, scale)
        return np.asarray(rng.poisson(np.minimum(mixed, _LARGEST_MEAN)), dtype=float)

    def as_data(self, events: Floats) -> Exposures:
        replica = copy.copy(self.source)
        replica._events = events
        return replica
