"""The cells of time and durations on which paths are simulated, and the rates in them."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.semi_markov.rate_features import DurationFeatures, rate_features
from msestimate.actuarial.engines.time_grid.grid import Mesh, probes_of, rates_at
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.engines.time_grid.payment_grid import joined
from msestimate.actuarial.process.intensities import Intensities
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.simulation.lexis_paths import Cells, RateSets
from msestimate.markov.uniformization.magnus import subdivide

_NEGLIGIBLE = 1e-8
_LIFETIME, _FURTHEST = 160.0, 1e6  # years
_STEP = 0.5  # years, while rates change smoothly
_UNEVEN, _HALVINGS = 4e-3, 6  # by which a rate may bend within a piece, relative to its size
_SINGULAR = np.geomspace(1e-6, 0.02, 22)
_SMOOTH = np.concatenate([np.geomspace(0.02, 2, 18), np.arange(2.5, 6, 0.5), 6 * 1.15 ** np.arange(24)])
_MOST_COMBINATIONS = 400
_SHORT_READING = 0.37  # years


class RateCells:
    """The rates from `begin` until `end`, constant on cells. `readings` are the durations at `begin`."""

    def __init__(self, rates: Intensities, begin: float, end: float, readings: Floats) -> None:
        self._rates, self._readings = rates, readings
        features = rate_features(rates, begin, min(end, begin + _LIFETIME), readings.max(initial=0.0))
        bands = _bands(features.durations, end - begin + readings)
        self._middles, first, strides = _combinations(rates, bands)
        cuts = np.full((len(bands), 1 + max(map(len, bands), default=0)), math.inf)
        for row, own in zip(cuts, bands, strict=True):
            row[: len(own)] = own
        restarts = np.array([one.restarts for one in rates.durations], dtype=bool).reshape(
            -1, len(rates.graph.pairs)
        )
        breaks = joined(
            features.breaks, rates.breaks, [rates.constant_from], begin + _SINGULAR * features.singular
        )
        edges = np.concatenate([[begin], breaks[(breaks > begin) & (breaks < end)], [end]])
        self.cells = Cells(
            self._refined(edges) if rates.smooth else edges, cuts, restarts.T.copy(), first, strides
        )

    @property
    def size(self) -> int:
        """The numbers in one set of rates."""
        graph = self._rates.graph
        return len(self._middles) * len(self.cells.edges) * (len(graph.pairs) + 2 * len(graph.states))

    def sets(self, columns: Ints, start: Floats) -> RateSets:
        """`start` is by state and column."""
        edges = self.cells.edges
        years = (edges[:-1] + edges[1:]) / 2
        # No path reaches a duration longer than its life so far, and a rate need not be defined there.
        readings = np.minimum(self._middles[:, None], self._readings + (edges[1:, None] - edges[0]))
        points = np.dstack([np.broadcast_to(years, readings.shape[:2]), readings])
        rates = rates_at(self._rates, points.reshape(-1, points.shape[-1]), columns)
        return RateSets.of(
            self._rates.graph, self.cells, rates.reshape(*points.shape[:2], *rates.shape[1:]), start
        )

    def _refined(self, edges: Floats) -> Floats:
        """Pieces that are short enough for the rates at their middles to stand for them."""
        changing = min(self._rates.constant_from, edges[-1])
        far = (edges[0] + _LIFETIME) * 1.02 ** np.arange(math.ceil(math.log(_FURTHEST, 1.02)))
        edges = np.union1d(edges, far[far < changing])
        fine = (edges[:-1] < changing) & (edges[:-1] < far[0])
        edges = subdivide(edges, np.where(fine, np.ceil(np.diff(edges) / _STEP), 1))
        probes = probes_of(self._rates.ensemble, 3)
        for _ in range(_HALVINGS):
            years = edges[:-1, None] + np.diff(edges)[:, None] * [0.1, 0.3, 0.5, 0.7, 0.9]
            rates = _with_readings(self._rates, lambda times: _SHORT_READING + 0 * times).at(
                years.ravel(), probes
            )
            rates = rates.reshape(*years.shape, -1)
            uneven = (np.abs(rates.mean(axis=1) - rates[:, 2]) > _UNEVEN / 8 * rates[:, 2]).any(axis=1)
            uneven |= (np.ptp(rates, axis=1) > 0.2 * rates[:, 2]).any(axis=1)
            uneven &= np.diff(edges) > _STEP / 2**_HALVINGS
            if not uneven.any():
                break
            edges = subdivide(edges, 1.0 + uneven)
        return edges


def horizon(
    rates: Intensities, start: Floats, begin: float, end: float, size: Callable[[Floats], Floats]
) -> float:
    """When `size` times the probability of being alive has become negligible, or else `end`.

    Durations are taken to stay short, and also to run unbroken, and the slower of the two decides.
    """
    longest = max((one.start for one in rates.durations), default=0.0)
    readings = [lambda times: _SHORT_READING + 0 * times, lambda times: times + longest]
    bounds = [_with_readings(rates, reading) for reading in readings[: 1 + bool(rates.durations)]]
    probes, now = probes_of(rates.ensemble, 8), begin
    masses = [start] * len(bounds)
    while now < end:
        # A user's function must not be asked about absurd ages.
        window = 40.0 if rates.breaks_known or now >= rates.constant_from else 5.0
        later = min(end, now + window if now < begin + _LIFETIME else 1.5 * now)
        times = np.linspace(now, later, 21)
        meshes = [Mesh(bound, Discounting(), times) for bound in bounds]
        marched = [mesh.march(mesh.rates(probes), mass)[0] for mesh, mass in zip(meshes, masses, strict=True)]
        alive = np.max([own[:, rates.graph.live].sum(axis=1).max(axis=1) for own in marched], axis=0)
        done = np.flatnonzero(alive * size(times) < _NEGLIGIBLE)
        if len(done):
            return float(times[max(done[0], 1)])
        if later > _FURTHEST:
            raise NeverEndsError
        now, masses = later, [own[-1] for own in marched]
    return end


def _with_readings(rates: Intensities, reading: Callable[[Floats], Floats]) -> Intensities:
    """Rates of time alone, where every duration has this `reading`."""

    def at(times: Floats, columns: Ints | None) -> Floats:
        assert columns is not None
        return rates_at(rates, np.column_stack([times, *[reading(times)] * len(rates.durations)]), columns)

    return replace(rates, at=at, durations=(), smooth=False, constant_from=math.inf)


def _bands(durations: tuple[DurationFeatures, ...], longest: Floats) -> list[Floats]:
    """For each duration, the readings at which its bands end. Several smooth ones get coarser bands."""
    for every in itertools.count(1):
        bands = []
        for features, last in zip(durations, longest, strict=True):
            one = features.duration
            graded = joined(_SMOOTH if one.smooth else [], _SINGULAR if features.singular else [])[::every]
            cuts = joined(graded, one.breaks, [one.constant_from])
            bands.append(cuts[(cuts > 0) & (cuts <= min(one.constant_from + 1e-9, last))])
        if every == 4 or math.prod(len(cuts) + 1 for cuts in bands) <= _MOST_COMBINATIONS * every:
            break
    return bands


def _combinations(rates: Intensities, bands: list[Floats]) -> tuple[Floats, Ints, Ints]:
    """A reading of each duration for every combination of bands, and `Cells.first` and `Cells.strides`."""
    graph, middles = rates.graph, [_middles(cuts) for cuts in bands]
    matters = np.zeros((len(graph.states), len(bands)), dtype=bool)
    for place, duration in enumerate(rates.durations):
        matters[graph.origin[duration.affects], place] = True
    first, strides = np.zeros(len(matters), dtype=np.int64), np.zeros(matters.shape, dtype=np.int64)
    readings = [tuple(own[0] for own in middles)]
    for pattern in {tuple(row): row for row in matters if row.any()}.values():
        axes = [own if used else own[:1] for own, used in zip(middles, pattern, strict=True)]
        states = (matters == pattern).all(axis=1)
        first[states] = len(readings)
        strides[states] = pattern * [math.prod(map(len, axes[place + 1 :])) for place in range(len(axes))]
        readings += itertools.product(*axes)
    return np.array(readings).reshape(len(readings), len(bands)), first, strides


def _middles(cuts: Floats) -> Floats:
    """Halfway between a band's arithmetic and geometric means, which suits a rate that falls like a power."""
    edges = np.concatenate([[0.0], cuts, [1.15 * cuts.max(initial=0.0) + 0.5]])
    low, high = edges[:-1], edges[1:]
    return np.asarray(((low + high) / 2 + np.sqrt(low * high)) / 2)
