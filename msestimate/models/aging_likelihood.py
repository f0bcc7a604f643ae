"""The likelihood of one group's deaths, as a function of a chain's rates.

A cell's deaths have the mean exposure × ln(S(x)/S(x + w))/w. A person who enters at a and leaves at b adds
ln f(b) − ln S(a) on dying then, ln S(b) − ln S(a) on leaving alive, and ln(S(a) − S(b)) − ln S(a) on dying at
an unknown time between.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.special import digamma, gammaln

from msestimate.arrays import Floats
from msestimate.markov.aging_series import Curve, Series
from msestimate.markov.interpolation import Nodes
from msestimate.markov.poisson import saturated
from msestimate.models.aging_deaths import Deaths


@dataclass(frozen=True)
class Noise:
    """A cell's variance is `dispersion` times its mean: by a negative binomial, or else by a mere weight."""

    dispersion: float = 1.0
    mixed: bool = False


@dataclass(frozen=True)
class Reading:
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
        self._means_back = sparse.csr_array(self._means.T)
        self._band_rates = hazards(self.bands.start, self.bands.end, 1 / (self.bands.end - self.bands.start))
        # All but the undated deaths are linear in ln S and ln f, so their number does not matter after this.
        vague, dated = spells.died & ~spells.dated, spells.died & spells.dated
        self._on_survival = nodes.total(spells.exit, spells.weight * ~spells.died)
        self._on_survival -= nodes.total(spells.entry, spells.weight * ~vague)
        self._on_density = nodes.total(spells.exit, spells.weight * dated) if dated.any() else None
        self._vague = hazards(spells.entry[vague], spells.exit[vague], np.ones(vague.sum()))
        self._vague_weight = spells.weight[vague]
        self._saturated, self._factorials = saturated(cells.deaths).sum(), gammaln(cells.deaths + 1).sum()
        self._divisor = np.where(cells.deaths > 0, cells.deaths, 1.0)

    def curve(self, rates: Floats) -> Curve | None:
        return self._series.curve(rates[0], rates[1])

    def read(self, rates: Floats, noise: Noise) -> Reading | None:
        """None where the data are impossible, or beyond floating point. NumPy's warnings must be off."""
        curve = self.curve(rates)
        if curve is None:
            return None
        survival = curve.survival()
        logs = np.log(survival)
        value, by_means, by_dispersion = self._cells(self._means @ logs, noise)
        value += self._on_survival @ logs
        by_logs, by_density = self._means_back @ by_means + self._on_survival, None
        if self._on_density is not None:
            density = curve.density()
            value, by_density = value + self._on_density @ np.log(density), self._on_density / density
        if len(self._vague_weight):
            hazards = self._vague @ logs
            value += self._vague_weight @ np.log(-np.expm1(-hazards))
            by_logs += self._vague_weight / np.expm1(hazards) @ self._vague
        if not math.isfinite(value):
            return None
        return Reading(
            value, np.concatenate(curve.gradient(by_logs / survival, by_density)), by_dispersion, curve
        )

    def expected(self, curve: Curve) -> Floats:
        """The mean deaths of each cell."""
        return np.asarray(self._means @ np.log(curve.survival()))

    def band_rates(self, curve: Curve) -> Floats:
        return np.asarray(self._band_rates @ np.log(curve.survival()))

    def band_slopes(self, curve: Curve, slopes: Floats) -> Floats:
        """The slopes of the logarithms of `band_rates`, by band and direction."""
        of_logs = curve.survival_slopes(slopes[:, 0], slopes[:, 1]) / curve.survival()[:, None]
        return np.asarray(self._band_rates @ of_logs / self.band_rates(curve)[:, None])

    def band_weights(self, curve: Curve, noise: Noise) -> Floats:
        """Fisher's information on the logarithm of each band's rate."""
        return (
            self.band_rates(curve) * self.bands.exposure / np.where(self.bands.of_cells, noise.dispersion, 1)
        )

    def _cells(self, means: Floats, noise: Noise) -> tuple[float, Floats, float]:
        y, phi = self.deaths.cells.deaths, noise.dispersion
        if not noise.mixed or phi == 1:
            value = y @ np.log(means / self._divisor) + (y - means).sum()
            return value / phi + self._saturated, (y / means - 1) / phi, 0.0
        size, log_phi, total = means / (phi - 1), math.log(phi), y.sum()
        value = (gammaln(y + size) - gammaln(size)).sum() - size.sum() * log_phi - self._factorials
        by_size = digamma(y + size) - digamma(size) - log_phi
        by_phi = (total / phi - by_size @ size) / (phi - 1) - size.sum() / phi
        if not means.min(initial=1.0) > 0:
            value = math.nan
        return value + total * math.log1p(-1 / phi), by_size / (phi - 1), by_phi
