"""The cells of all tables of exposures, and their Poisson or negative binomial log-likelihood."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import xlogy

from msestimate.core.arrays import Flags, Floats, Ints, expand
from msestimate.markov.likelihood.poisson import event_pass, mixing, saturated


@dataclass(frozen=True)
class ExposureCells:
    """Events and exposure by cell.

    An entry is one transition's exposure in a cell. A cell has one entry, or one for each live state if it
    counts total mortality.
    """

    events: Floats
    kind: Ints  # a position in `kinds`
    entries: Ints  # how many each cell has
    transition: Ints  # by entry
    exposure: Floats  # by entry
    dated: Flags  # whether the likelihood is that of the events' dates, and not of their number
    kinds: tuple[str, ...]  # the transitions as the data name them. Each has its own dispersion.
    values: dict[str, Any]  # covariates, groups, and the clocks at mid-cell
    lows: dict[str, Floats]  # by clock: its lower bound in each cell

    @cached_property
    def cell(self) -> Ints:
        """By entry."""
        return expand(self.entries)[0]

    def means(self, rates: Floats) -> Floats:
        """Expected events by cell, from rates by entry."""
        return np.bincount(self.cell, self.exposure * rates)

    def by_cell(self, means: Floats, alpha: Floats) -> Floats:
        """Each cell's log-likelihood, at these expected events and a dispersion α by kind."""
        y, own = self.events, alpha[self.kind]
        terms = xlogy(y, means / np.where(y > 0, y, 1.0)) + y + self._saturated_cells - means * (own == 0)
        for kind in np.flatnonzero(alpha):
            cells, size = self.kind == kind, alpha[kind]
            terms[cells] += mixing(y[cells], size)[0] - (y[cells] + 1 / size) * np.log1p(size * means[cells])
        return np.asarray(terms)

    def evaluate(
        self, rates: Floats, place: Ints, alpha: Floats, weight: Floats
    ) -> tuple[float, Floats, Floats]:
        """The log-likelihood, and its gradient by `rates` and by `alpha`.

        `place` is each entry's position in `rates`. The dispersion α and the weight are by kind.
        """
        by_cell, by_rate, by_alpha = event_pass(
            rates, self._bounds, place, self.exposure, self.events, self.kind, alpha, weight
        )
        value = float(by_cell.sum() + weight @ self._saturated)
        for kind in np.flatnonzero(alpha):
            events, repeats = self._distinct_events[kind]
            term, slope = mixing(events, alpha[kind])
            value += weight[kind] * (repeats @ term)
            by_alpha[kind] += weight[kind] * (repeats @ slope)
        return value, by_rate, by_alpha

    @cached_property
    def _bounds(self) -> Ints:
        return np.append(0, np.cumsum(self.entries))

    @cached_property
    def _saturated(self) -> Floats:
        return np.bincount(self.kind, self._saturated_cells)

    @cached_property
    def _saturated_cells(self) -> Floats:
        """The terms that no rate enters. For dated events, they leave Σ log rate − ∫ rate dt in all."""
        y, years = self.events, np.bincount(self.cell, self.exposure)
        return np.where(self.dated, xlogy(y, y / years) - y, saturated(y))

    @cached_property
    def _distinct_events(self) -> list[tuple[Floats, Ints]]:
        return [np.unique(self.events[self.kind == k], return_counts=True) for k in range(len(self.kinds))]
