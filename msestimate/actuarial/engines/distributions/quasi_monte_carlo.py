"""Quasi-Monte Carlo simulation of lives under chosen draws, and the histograms of their present values.

The points are one fixed scrambled Sobol sequence, so results repeat exactly and all draws share their
noise. A high quantile rests on few paths, so the sequence is followed further for the upper tail alone:
each tier of values is estimated from its own number of leading points. Cutting those points into
`_REPLICATES` parts gives a standard error.
"""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from msestimate.actuarial.engines.distributions.risk_class_paths import RiskClassPaths
from msestimate.actuarial.engines.moments.present_values import Valuation
from msestimate.actuarial.engines.time_grid.payment_grid import timeline_of
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.distributions.histograms import SAME, Histogram, bin_edges
from msestimate.markov.simulation.path_present_values import PathPayments
from msestimate.markov.simulation.paths import Events, TooManyTransitionsError
from msestimate.markov.simulation.quasi_random_paths import RateMixture, mixture_uniforms

_REPLICATES = 8
_STRATUM = 2048  # paths

# From the whole distribution to its far tail: each tier's share of it, and the paths simulated for it.
Tiers: TypeAlias = Sequence[tuple[float, int]]


@dataclass(frozen=True)
class Sample:
    """Paths, each in one bin and one replicate."""

    lower: Floats
    upper: Floats
    cells: Ints  # bin × replicates + replicate
    weights: Floats
    records: list[tuple[Ints, Events]]  # for each risk class, the paths that belong to it and their events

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
        sd = (below - np.outer(cdf, below[-1])).std(axis=1, ddof=1)
        error = sd * math.sqrt(_REPLICATES) / pooled[-1]
        return Histogram(self.lower, self.upper, cdf, error.astype(np.float32))


class Sampler:
    """The lives behind a valuation, and an amount for each.

    The amount is the value of the benefits, less `premium` times that of the premiums if there are any. If
    `premium` is None it is the one value over the other.
    """

    def __init__(self, benefits: Valuation, premiums: Valuation | None, premium: float | None) -> None:
        self.ensemble, self._premium, timelines = benefits.ensemble, premium, benefits.timelines
        if premiums:
            timelines = [
                timeline_of(streams, risk_class.start, product=False, stops=np.zeros(1))
                for *streams, risk_class in zip(
                    benefits.payments, premiums.payments, benefits.risk_classes, strict=True
                )
            ]
        # Each risk class has its own share of the unit interval, in which a path's mixture uniform falls.
        bounds = np.append(0.0, np.cumsum([risk_class.weight for risk_class in benefits.risk_classes]))
        self._bounds = bounds / bounds[-1]
        self.risk_classes = [
            RiskClassPaths(timeline, risk_class.start, share)
            for timeline, risk_class, share in zip(
                timelines, benefits.risk_classes, pairwise(self._bounds), strict=True
            )
        ]

    def rates(self, columns: Ints) -> list[Floats]:
        """For each risk class, by piece, transition and column."""
        return [risk_class.rates(columns) for risk_class in self.risk_classes]

    def expected_transitions(self) -> Floats:
        """The mean number of transitions in a path, by column."""
        return np.diff(self._bounds) @ [risk_class.expected_transitions() for risk_class in self.risk_classes]

    def expected_claims(self) -> float:
        """The mean number of claims in a path, in the first column."""
        return float(np.diff(self._bounds) @ [one.expected_claims() for one in self.risk_classes])

    def common_scale(self) -> Floats | None:
        """Each column's amounts as a positive multiple of the first's, if they are one."""
        streams = slice(1 if self._premium is None else None)
        sizes = [
            term.size
            for risk_class in self.risk_classes
            for one in risk_class.streams[streams]
            for term in one.terms
        ]
        amounts = np.array([np.broadcast_to(size, self.ensemble.columns) for size in sizes])
        if not amounts.any():
            return np.ones(self.ensemble.columns)
        with np.errstate(all="ignore"):
            largest = amounts[np.abs(amounts[:, 0]).argmax()]
            scale = largest / largest[0]
            proportional = np.allclose(amounts, np.outer(amounts[:, 0], scale), rtol=1e-12, atol=0)
        return scale if proportional and np.all((scale > 0) & np.isfinite(scale)) else None

    def sample(
        self,
        rates: Sequence[Floats],
        columns: Ints,
        column: int,
        tiers: Tiers,
        pool: Executor | None = None,
        *,
        record: bool = False,
        first: int = 0,
    ) -> Sample | None:
        """Paths under an equal mixture of each risk class's `rates`, with the amounts of one `column`.

        `columns` are those of the rates, and `first` is the number of the first path. With `record`, the
        events are kept for importance weights. The result is None if the paths cannot be simulated.
        """
        mixtures = [
            risk_class.mixture(own, columns) for risk_class, own in zip(self.risk_classes, rates, strict=True)
        ]
        paths = np.arange(tiers[-1][1])
        values = np.empty(len(paths))
        try:
            for risk_class, mixture, taken in zip(
                self.risk_classes, mixtures, self._by_risk_class(first + paths), strict=True
            ):
                chunks = np.array_split(
                    first + taken, _REPLICATES if pool and len(taken) > _STRATUM * 32 else 1
                )
                amounts = partial(self._amounts, risk_class, mixture, risk_class.payments(column))
                values[taken] = np.concatenate(list((pool.map if pool else map)(amounts, chunks)))
        except TooManyTransitionsError:
            return None
        if np.isnan(values).any():
            return None
        kept, sample_size = _thinned(values, tiers)
        order = np.argsort(values[kept])
        kept, sample_size = kept[order], sample_size[order]
        ordered, weights, cells = values[kept], 1 / sample_size, kept * _REPLICATES // sample_size
        if len(tiers) > 1:
            weights = _post_stratified(ordered, weights, cells, values)
        edges = bin_edges(ordered, weights)
        cells += _REPLICATES * np.repeat(np.arange(len(edges) - 1), np.diff(edges))
        taken_by = (
            zip(self.risk_classes, mixtures, self._by_risk_class(first + kept), strict=True) if record else []
        )
        records = [
            (members, risk_class.recorded(mixture, first + kept[members]))
            for risk_class, mixture, members in taken_by
        ]
        return Sample(ordered[edges[:-1]], ordered[edges[1:] - 1], cells, weights, records)

    def _by_risk_class(self, paths: Ints) -> list[Ints]:
        """For each risk class, the positions of the paths that belong to it."""
        if len(self.risk_classes) == 1:
            return [np.arange(len(paths))]
        chosen = (np.searchsorted(self._bounds, mixture_uniforms(paths)) - 1).astype(np.int32)
        return np.split(
            np.argsort(chosen, kind="stable"),
            np.bincount(chosen, minlength=len(self.risk_classes)).cumsum()[:-1],
        )

    def _amounts(
        self, risk_class: RiskClassPaths, mixture: RateMixture, streams: Sequence[PathPayments], paths: Ints
    ) -> Floats:
        amounts = [np.empty(0)]
        for events in mixture.batches(paths):
            paid, *due = (risk_class.present_values(stream, events) for stream in streams)
            with np.errstate(all="ignore"):
                if due and self._premium is None:
                    paid = np.where(paid > 0, paid / due[0], 0.0)
                elif due:
                    paid = np.where(np.isinf(paid), paid, paid - self._premium * due[0])
            amounts.append(paid)
        return np.concatenate(amounts)


def _thinned(values: Floats, tiers: Tiers) -> tuple[Ints, Ints]:
    """The paths that are among the leading points of their tier, and the number of those points."""
    leading, sample_size = np.sort(values[: tiers[0][1]]), np.full(len(values), tiers[0][1])
    for share, paths in tiers[1:]:
        floor = leading[int((1 - share) * len(leading))]
        sample_size[values > floor * (1 + math.copysign(SAME, floor))] = paths
    kept = np.flatnonzero(np.arange(len(values)) < sample_size)
    return kept, sample_size[kept]


def _post_stratified(ordered: Floats, weights: Floats, replicates: Ints, values: Floats) -> Floats:
    """Weights of the paths kept, scaled so that each range of values has its mass among all the paths."""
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
