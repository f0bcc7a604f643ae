"""Quasi-random lives under chosen draws, and the histograms of their present values.

The points are one fixed scrambled Sobol sequence, so results repeat exactly and all draws share their
noise. A high quantile rests on few paths, so the sequence is followed further for the top of the
distribution alone: each tier of values is estimated from a leading stretch of its own length. Cutting
each stretch into `_REPLICATES` parts gives a standard error.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from msestimate.actuarial.mesh import Mesh
from msestimate.actuarial.valuation import Valuation
from msestimate.arrays import Flags, Floats, Ints
from msestimate.markov.graph import closure
from msestimate.markov.histograms import SAME, Histogram, bin_edges
from msestimate.markov.occupancy import march
from msestimate.markov.paths import Events, Process, Rewards, events_of, present_values
from msestimate.markov.resolvent import product, years_for_ever

_REPLICATES = 8
_STRATUM = 2048  # paths
_FADED = 18.0  # the force times the years after which discounting leaves nothing: e⁻¹⁸ is 1.5e-8
_EARLY = np.geomspace(1 / 32, 8, 17)  # years; short first steps keep the lowest quantiles accurate

# From the whole distribution to its very top: each tier's share of it, and the paths followed for it.
Tiers: TypeAlias = Sequence[tuple[float, int]]


@dataclass(frozen=True)
class Sample:
    """Paths, each in one bin and one replicate."""

    lower: Floats
    upper: Floats
    cells: Ints  # bin × replicates + replicate
    weights: Floats
    events: Events

    @property
    def size(self) -> int:
        return len(self.lower) * _REPLICATES

    def own_histogram(self) -> Histogram:
        """The distribution under the rates that the paths were drawn from."""
        sums = np.bincount(self.cells, self.weights, self.size)
        return self.histogram(sums)

    def accounts_for(self, sums: Floats) -> bool:
        """Whether the weights in the cells add up to 1, as they do if the paths reach all that can happen."""
        totals = sums.reshape(-1, _REPLICATES).sum(axis=0)
        error = totals.std(ddof=1) * math.sqrt(_REPLICATES)
        return bool(abs(totals.sum() - 1) <= min(5 * error + 1e-4, 0.02))

    def histogram(self, sums: Floats) -> Histogram:
        """From the weight in each cell."""
        below = np.zeros((len(self.lower) + 1, _REPLICATES))
        np.cumsum(sums.reshape(-1, _REPLICATES), axis=0, out=below[1:])
        pooled = below.sum(axis=1)
        cdf = pooled / pooled[-1]
        spread = (below - np.outer(cdf, below[-1])).std(axis=1, ddof=1)
        error = spread * math.sqrt(_REPLICATES) / pooled[-1]
        return Histogram(self.lower, self.upper, cdf, error.astype(np.float32))


class Sampler:
    """The process behind a valuation, stopped where nothing more can be paid."""

    def __init__(self, valuation: Valuation) -> None:
        self.payments, self.start = valuation.payments, valuation.start
        self.graph = self.payments.intensities.graph
        self.mesh = _finer(valuation.mesh)
        self.settled = np.asarray(~self.graph.reachable[:, self.payments.paying].any(axis=1))
        self.lengths, self.forces = self.mesh.lengths, self.mesh.forces
        if self.mesh.endless:
            force = self.mesh.last_force
            self.lengths = np.append(self.lengths, _FADED / force if force > 0 else math.inf)
            self.forces = np.append(self.forces, force)

    def rates(self, columns: Ints) -> Floats:
        """By piece, transition and column."""
        rates = self.mesh.rates(columns)
        if self.mesh.endless:
            last = self.mesh.last_rates(columns)
            last[~self._pays_again(last, columns)[self.graph.origin]] = 0.0
            rates = np.concatenate([rates, last[None]])
        rates[:, self.settled[self.graph.origin]] = 0.0
        return rates

    def expected_moves(self, columns: Ints) -> Floats:
        graph, rates, finite = self.graph, self.rates(columns), np.isfinite(self.lengths)
        start = np.outer(self.start, np.ones(len(columns)))
        lengths = self.lengths[finite, None]
        ends, years = march(
            graph.origin, graph.destination, rates[finite], 0 * lengths[:, None], lengths, start
        )
        if not finite.all():
            rest = years_for_ever(graph, rates[-1], 0.0, ends[-1] if len(ends) else start)
            years = np.concatenate([years, rest[None]])
        return product(years[:, graph.origin], rates).sum(axis=(0, 1))

    def sample(
        self, rates: Floats, column: int, tiers: Tiers, pool: Executor | None = None, *, record: bool = False
    ) -> Sample | None:
        """Paths under an equal mixture of `rates`, with a column's amounts. None if one is too long."""
        process = Process.of(self.graph, self.start, self.settled, self.lengths, rates)
        amounts = self.payments.annuity[:, column], self.payments.lump_sum[:, column]
        rewards = Rewards.of(*amounts, self.forces, self.lengths)
        chunks = np.split(np.arange(tiers[-1][1]), _REPLICATES if pool else 1)
        followed = (pool.map if pool else map)(partial(present_values, process, rewards), chunks)
        values, counts = map(np.concatenate, zip(*followed, strict=True))
        if np.isnan(values).any():
            return None
        kept, stretch = _thinned(values, tiers)
        order = np.argsort(values[kept])
        kept, stretch = kept[order], stretch[order]
        ordered, weights, cells = values[kept], 1 / stretch, kept * _REPLICATES // stretch
        if len(tiers) > 1:
            weights = _calibrated(ordered, weights, cells, values)
        edges = bin_edges(ordered, weights)
        cells += _REPLICATES * np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        recorded = kept if record else kept[:0]
        events = events_of(process, rewards, recorded, counts[recorded])
        return Sample(ordered[edges[:-1]], ordered[edges[1:] - 1], cells, weights, events)

    def _pays_again(self, rates: Floats, columns: Ints) -> Flags:
        """Whether a payment can follow each state under unchanging rates, by state and column."""
        on_moves = self.graph.exit_rates(rates * (self.payments.lump_sum[:, columns] != 0)) > 0
        paying = on_moves | (self.payments.annuity[:, columns] != 0)
        return np.asarray((closure(self.graph.matrix(rates.T) > 0) & paying.T[:, None, :]).any(axis=2).T)


def _finer(mesh: Mesh) -> Mesh:
    """A mesh that is right for the time of each move, and not only for averages."""
    if not mesh.intensities.smooth:
        return mesh
    return replace(mesh, times=np.union1d(mesh.times, _EARLY[mesh.times[-1] > _EARLY]))


def _thinned(values: Floats, tiers: Tiers) -> tuple[Ints, Ints]:
    """The paths that lie within the stretch of their tier, and the length of that stretch."""
    leading, stretch = np.sort(values[: tiers[0][1]]), np.full(len(values), tiers[0][1])
    for share, paths in tiers[1:]:
        floor = leading[int((1 - share) * len(leading))]
        stretch[values > floor * (1 + math.copysign(SAME, floor))] = paths
    kept = np.flatnonzero(np.arange(len(values)) < stretch)
    return kept, stretch[kept]


def _calibrated(ordered: Floats, weights: Floats, replicates: Ints, values: Floats) -> Floats:
    """Weights of the paths kept, scaled so that each range of values has the mass it has among all paths."""
    cuts = np.unique(ordered[_STRATUM:-_STRATUM:_STRATUM])
    # An atom is a range of its own, unless that would leave a range too thin to scale.
    cuts = np.union1d(cuts, np.nextafter(cuts, np.inf))
    ranks = np.searchsorted(ordered, cuts)
    cuts = cuts[np.diff(ranks, prepend=0) >= _STRATUM // 8]
    cuts = cuts[np.searchsorted(ordered, cuts) <= len(ordered) - _STRATUM // 8]
    parts = np.sort(values.reshape(_REPLICATES, -1), axis=1)
    counts = [np.diff(np.searchsorted(part, cuts), prepend=0, append=len(part)) for part in parts]
    cells = np.searchsorted(cuts, ordered, side="right") * _REPLICATES + replicates
    return weights * np.transpose(counts).ravel()[cells] / len(values) / np.bincount(cells, weights)[cells]
