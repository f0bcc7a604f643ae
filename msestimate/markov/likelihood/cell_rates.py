"""Rates for the cells of exposures, and the way back from a gradient by them to one by the coefficients."""

from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.compiler.packed_arguments import numbers_of, rows_of, unbundle
from msestimate.markov.compiler.simd import LANES, total
from msestimate.markov.likelihood.log_linear_rates import Predictor, Sites, fill_rates, pull_back


class Cells(NamedTuple):
    sites: Floats  # bundled
    places: Ints  # by entry: its position among the rates, which are flat by site, transition and lane
    n_parts: int  # over all sites and lanes
    n_rates: int
    n_parameters: int

    @classmethod
    def of(cls, predictor: Predictor, point: Ints, transition: Ints) -> "Cells":
        """From each entry's point and transition."""
        n, width = len(predictor.matrix), predictor.n_transitions
        points = np.minimum(np.arange(n + -n % LANES), n - 1)
        places = (point // LANES * width + transition) * LANES + point % LANES
        sizes = len(points) * predictor.n_parts, len(points) * width, predictor.n_parameters
        return cls(predictor.at(points.reshape(-1, LANES)), places, *sizes)

    def rates(self, coefficients: Floats, added: Floats) -> tuple[Floats, Floats]:
        """The rates, and the parts that `gradient` needs. The arguments are as in `forward.Inputs`."""
        rates, parts = np.empty(self.n_rates), np.empty(self.n_parts)
        _fill(self.sites, coefficients, added, parts, rates)
        return rates, parts

    def gradient(self, parts: Floats, by_rate: Floats, size: int) -> Floats:
        gradient = np.zeros(size)
        _pull(self.sites, parts, by_rate, np.zeros(self.n_parameters * LANES), gradient)
        return gradient


@kernel
def _fill(bundled: Floats, coefficients: Floats, added: Floats, parts: Floats, rates: Floats) -> None:
    sites, fitted, adds = unbundle(Sites, bundled), len(coefficients) > 0, len(added) > 0
    for site in range(sites.n_sites):
        own, sums = rows_of(parts) + site * sites.n_parts, rows_of(rates) + site * sites.n_transitions
        fill_rates(sites, site, numbers_of(coefficients), fitted, numbers_of(added), adds, own, sums)


@kernel
def _pull(bundled: Floats, parts: Floats, by_rate: Floats, sums: Floats, gradient: Floats) -> None:
    sites = unbundle(Sites, bundled)
    for site in range(sites.n_sites):
        own, slopes = rows_of(parts) + site * sites.n_parts, rows_of(by_rate) + site * sites.n_transitions
        pull_back(sites, site, own, slopes, rows_of(sums), numbers_of(gradient))
    for p in range(sites.n_parameters):
        numbers_of(gradient)[p] = total(rows_of(sums)[p])
