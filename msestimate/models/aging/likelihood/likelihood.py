"""The likelihood of one group's deaths, as a function of a chain's rates.

A cell's deaths have the mean exposure × ln(S(x)/S(x + w))/w. A person who enters at a and leaves at b adds
ln f(b) − ln S(a) on dying then, ln S(b) − ln S(a) on leaving alive, and ln(S(a) − S(b)) − ln S(a) on dying at
an unknown time between.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import gammaln

from msestimate.core.arrays import Floats
from msestimate.markov.interpolation.age_curve import Nodes
from msestimate.markov.likelihood.poisson import saturated
from msestimate.markov.phase_type.coxian_derivatives import Curve, Series
from msestimate.models.aging.likelihood.cells_and_spells import Deaths
from msestimate.models.aging.likelihood.likelihood_kernel import read_deaths


@dataclass(frozen=True)
class Noise:
    """A cell's variance is `dispersion` times its mean: by a negative binomial, or else by a mere weight."""

    dispersion: float = 1.0
    mixed: bool = False


class Reading(NamedTuple):
    """A log-likelihood with its gradient."""

    value: float
    by_rates: Floats  # the onward rates, then the death rates
    by_dispersion: float
    curve: Curve


class AgingLikelihood:
    def __init__(self, deaths: Deaths) -> None:
        self.deaths = deaths
        cells, spells, self.bands = deaths.cells, deaths.spells, deaths.bands()
        ages = [cells.start, cells.end, self.bands.start, self.bands.end, spells.entry, spells.exit]
        nodes = Nodes(np.concatenate(ages))
        self._series = Series(nodes.ages)

        def hazards(start: Floats, end: Floats, scale: Floats) -> sparse.csr_array:
            return sparse.csr_array(sparse.diags_array(scale) @ (nodes.at(start) - nodes.at(end)))

        self._means = hazards(cells.start, cells.end, cells.exposure / (cells.end - cells.start))
        self._band_rates = hazards(self.bands.start, self.bands.end, 1 / (self.bands.end - self.bands.start))
        # All but the undated deaths are linear in ln S and ln f, so their number does not matter after this.
        vague, dated = spells.died & ~spells.dated, spells.died & spells.dated
        on_survival = nodes.total(spells.exit, spells.weight * ~spells.died)
        on_survival -= nodes.total(spells.entry, spells.weight * ~vague)
        on_density = nodes.total(spells.exit, spells.weight * dated) if dated.any() else np.zeros(0)
        undated = hazards(spells.entry[vague], spells.exit[vague], np.ones(vague.sum()))
        spans = sparse.vstack([self._means, undated], format="csr")
        numbers = spans.data, cells.deaths, spells.weight[vague], on_survival, on_density
        self._terms = (
            *(places.astype(np.int64) for places in (spans.indptr, spans.indices)),
            *(np.array(values, dtype=float) for values in numbers),
        )
        self._saturated, self._factorials = saturated(cells.deaths).sum(), gammaln(cells.deaths + 1).sum()

    def curve(self, rates: Floats) -> Curve | None:
        return self._series.curve(rates[0], rates[1])

    def can_follow(self, rates: Floats) -> bool:
        """Whether the rates are slow enough for the series."""
        return self._series.rung(rates[0], rates[1]) is not None

    def read(self, rates: Floats, noise: Noise) -> Reading | None:
        """None where the data are impossible, or beyond floating point."""
        onward, death = rates[0], rates[1]
        rung = self._series.rung(onward, death)
        if rung is None:
            return None
        phi = float(noise.dispersion)
        mixed = noise.mixed and phi != 1
        value, by_rates, by_dispersion, chain = read_deaths(onward, death, *rung, phi, mixed, *self._terms)
        if not math.isfinite(value):
            return None
        constant = -self._factorials if mixed else self._saturated
        return Reading(value + constant, by_rates, by_dispersion, Curve(*rung, *chain))

    def expected(self, curve: Curve) -> Floats:
        """The mean deaths of each cell."""
        return np.asarray(self._means @ np.log(curve.survival))

    def band_rates(self, curve: Curve) -> Floats:
        return np.asarray(self._band_rates @ np.log(curve.survival))

    def band_slopes(self, curve: Curve, slopes: Floats) -> Floats:
        """The slopes of the logarithms of `band_rates`, by band and direction."""
        of_logs = curve.survival_slopes(slopes[:, 0], slopes[:, 1]) / curve.survival[:, None]
        return np.asarray(self._band_rates @ of_logs / self.band_rates(curve)[:, None])

    def band_weights(self, curve: Curve, noise: Noise) -> Floats:
        """Fisher's information on the logarithm of each band's rate."""
        return (
            self.band_rates(curve) * self.bands.exposure / np.where(self.bands.of_cells, noise.dispersion, 1)
        )
