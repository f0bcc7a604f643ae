"""Maximising the likelihood of an aging model, from starting values of its own.

Fisher scoring with Levenberg and Marquardt's damping follows the thin ridges on which quasi-Newton methods
crawl. A window's ends are continuous at first, a state being partly inside, and are then made whole.
"""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError
from msestimate.markov.phase_type.coxian_derivatives import Curve
from msestimate.models.aging.likelihood.cells_and_spells import AgeBands
from msestimate.models.aging.likelihood.coordinates import CEILING, Coordinates, overshoot
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood, Noise
from msestimate.models.aging.parameters import WINDOW

# A value, and a function for its gradient and curvature, which only an accepted step needs.
Local = tuple[float, Callable[[], tuple[Floats, Floats]]]
Surface = Callable[[Floats], Local | None]

_LIFESPANS = (85.0, 100.0, 125.0)
_WINDOWS = ((15, 30), (15, 50), (4, 20), (35, 60), (25, 75), (55, 80))  # as ages
_FINALISTS = 4
_LEVEL = 0.01  # a gain in log-likelihood, within the prior's reach, that leaves a search converged
_BOUND = 4.0  # standard deviations of the prior, beyond which a search is pushed back
_LONGEST_STEP = 1.5  # in standard deviations of the prior


@dataclass(frozen=True)
class Maximum:
    point: Floats
    value: float
    converged: bool


def ascend(surface: Surface, start: Floats, free: Flags, unit: Floats, steps: int, enough: float) -> Maximum:
    """Iterate until an undamped step promises less than `enough`, or no step gains anything."""
    point, here, damping, size = start, surface(start), 1.0, unit[free]
    if here is None:
        return Maximum(start, -math.inf, False)
    level = False
    for _ in range(steps):
        gradient, curvature = here[1]()
        if not np.isfinite(curvature).all():
            return Maximum(point, here[0], False)
        curvatures, axes = np.linalg.eigh(curvature[np.ix_(free, free)] * np.outer(size, size))
        curvatures, slopes = np.maximum(curvatures, 1e-12), (gradient[free] * size) @ axes
        if slopes**2 @ (0.5 / curvatures) < enough:
            return Maximum(point, here[0], True)
        level = bool(slopes**2 @ (0.5 / (curvatures + 1)) < _LEVEL)
        while True:
            step, trial = axes @ (slopes / (curvatures + damping)), point.copy()
            trial[free] += size * step
            there = surface(trial) if np.abs(step).max() <= _LONGEST_STEP else None
            if there is not None and there[0] > here[0]:
                break
            if not slopes**2 @ (1 / (curvatures + damping)) > 1e-3 * enough:
                return Maximum(point, here[0], level)
            damping *= 3
        point, here, damping = trial, there, damping / 4
    return Maximum(point, here[0], level)


@dataclass(frozen=True)
class Search:
    """The log-likelihood plus `prior_weight` times the log prior."""

    coordinates: Coordinates
    likelihood: AgingLikelihood
    held: Mapping[int, float]
    noise: Noise = field(default_factory=Noise)
    prior_weight: float = 1.0
    bounded: bool = False  # whether to keep a flat direction from running off to rates too fast to follow

    @cached_property
    def free(self) -> Flags:
        return ~np.isin(np.arange(len(self.coordinates.axes)), list(self.held))

    @property
    def open_ends(self) -> list[int]:
        """The positions of the window's ends that are to be estimated."""
        return [i for i, name in enumerate(self.coordinates.names) if name in WINDOW and i not in self.held]

    def surface(self, point: Floats) -> Local | None:
        rates, slopes = self.coordinates.rates(point)
        reading = self.likelihood.read(rates, self.noise)
        if reading is None:
            return None
        penalty, penalty_slope, penalty_curvature = self.penalty(
            point, self.coordinates.centre, rates, slopes
        )

        def shape() -> tuple[Floats, Floats]:
            gradient = slopes.reshape(len(point), -1) @ reading.by_rates
            return gradient + penalty_slope, self._information(reading.curve, slopes) + penalty_curvature

        return reading.value + penalty, shape

    def penalty(
        self, point: Floats, centre: Floats, rates: Floats, slopes: Floats
    ) -> tuple[float, Floats, Floats]:
        """The penalties for leaving `centre`, the bounds and the ceiling: value, gradient and curvature."""
        unit = self.free / self.coordinates.sd
        offset, standard = (point - centre) * unit, (point - self.coordinates.centre) * unit
        beyond = (standard - np.clip(standard, -_BOUND, _BOUND)) * self.bounded
        over, rising = overshoot(rates, slopes, CEILING * (10 if self.bounded else 1))
        value = -0.5 * (self.prior_weight * offset @ offset + beyond @ beyond + over**2)
        curvature = np.diag((self.prior_weight + (beyond != 0)) * unit**2) + np.outer(rising, rising)
        return value, -(self.prior_weight * offset + beyond) * unit - over * rising, curvature

    def information(self, point: Floats) -> Floats:
        """Fisher's, from the data alone."""
        rates, slopes = self.coordinates.rates(point)
        curve = self.likelihood.curve(rates)
        assert curve is not None
        return self._information(curve, slopes)

    def _information(self, curve: Curve, slopes: Floats) -> Floats:
        by_band = self.likelihood.band_slopes(curve, slopes)
        return np.asarray(by_band.T * self.likelihood.band_weights(curve, self.noise) @ by_band)

    def maximise_from(self, start: Floats, steps: int = 300, enough: float = 1e-4) -> Maximum:
        start = start.copy()
        start[list(self.held)] = list(self.held.values())
        return ascend(self.surface, start, self.free, self.coordinates.sd, steps, enough)

    def explore(self) -> list[Maximum]:
        """The best few of short searches from many starts."""
        starts = _starts(self.coordinates, self.likelihood.bands, self.held)
        maxima = sorted((self.maximise_from(start, 20, 0.05) for start in starts), key=lambda one: -one.value)
        if not math.isfinite(maxima[0].value):
            raise ModelError(
                "No starting values make these data possible. The aging models are for human lives, so check "
                "that ages and exposure are in years, and check any `fixed` values."
            )
        return maxima[:_FINALISTS]

    def finish(self, maxima: list[Maximum]) -> Maximum:
        """The best maximum from these points, with whole ends to its window."""
        maximum = max((self.maximise_from(one.point, 60, 1e-2) for one in maxima), key=lambda one: one.value)
        ends, law = self.open_ends, self.coordinates.law
        if not ends:
            return self.maximise_from(maximum.point)
        tried: dict[tuple[float, ...], Maximum] = {}
        centre = tuple(np.clip(np.round(maximum.point[ends]), 0, law.states).tolist())
        while True:
            for shift in itertools.product((0, -1, 1), repeat=len(ends)):
                window = tuple(np.add(centre, shift).tolist())
                if window not in tried and 0 <= min(window) <= max(window) <= law.states:
                    tried[window] = self.holding(window).maximise_from(maximum.point, 25, 1e-2)
            best = max(tried, key=lambda window: tried[window].value)
            if tried[best].value < tried[centre].value + 0.02:
                return self.holding(best).maximise_from(tried[best].point)
            centre, maximum = best, tried[best]

    def holding(self, ends: tuple[float, ...] | Floats) -> "Search":
        """The same search with the open ends of the window held."""
        return replace(self, held={**self.held, **dict(zip(self.open_ends, ends, strict=True))})


def _starts(coordinates: Coordinates, bands: AgeBands, held: Mapping[int, float]) -> Floats:
    """Levels from the crude rates, for a few speeds of aging and places of the window."""

    def crude(age: float) -> float:
        distance = np.abs((bands.start + bands.end) / 2 - age)
        near = distance <= distance.min() + age / 10
        return float(np.clip((bands.deaths[near].sum() + 0.5) / bands.exposure[near].sum(), 1e-5, 0.5))

    law, low = coordinates.law, min(crude(12), crude(30))
    shared = {"childhood": crude(0.5) + 3 * crude(2.5), "background": low * 0.7, "extra": low * 0.5}
    shared |= {"senescence": max(crude(70) * 0.7, 0.005), "death_at_80": max(crude(80), 0.02)}
    found = []
    for lifespan, (after, until) in itertools.product(_LIFESPANS, _WINDOWS):
        ends = {WINDOW[0]: after, WINDOW[1]: until}
        values = shared | {
            name: law.developmental + age * law.states / lifespan for name, age in ends.items()
        }
        values["lifespan"] = lifespan
        point = coordinates.centre.copy()
        for i, axis in enumerate(coordinates.axes):
            if axis.name in values:
                point[i] = held.get(i, axis.coordinate(values[axis.name]))
        found.append(point)
    return np.unique(found, axis=0)
