"""The distribution of an amount over simulated policies, in each draw."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from msestimate.actuarial.engines.distributions.base import Tabulated
from msestimate.actuarial.engines.distributions.quasi_monte_carlo import Sample
from msestimate.actuarial.engines.moments.present_values import Valuation
from msestimate.actuarial.engines.path_dependent.control_variates import FEW_COLUMNS, first_column
from msestimate.actuarial.engines.path_dependent.simulated_policies import (
    REPLICATES,
    Batch,
    Payer,
    SimulatedPolicies,
    in_threads,
    run,
)
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.distributions.histograms import Histogram, bin_edges

_OWN_EVENTS, _MOST_OWN = 2**25, 2**21
_SHARED_EVENTS, _MOST_SHARED, _MOST_WITH_AMOUNTS = 2**22, 2**20, 2**18
_LEFT_EVENTS = 2**27
_TAIL, _THINNING = 1 / 32, 16  # every path in this upper share is kept, and one in so many of the others
_LEAST_EFFECTIVE = 2**11  # paths


class SimulatedDistribution(Tabulated):
    """`payer` gives the amount by path with one column's amounts, which depend on `others` too.

    The moments are found elsewhere, and the policies are set up only when a figure needs them.
    """

    def __init__(
        self,
        benefits: Valuation,
        policies: Callable[[], SimulatedPolicies],
        payer: Callable[[int], Payer],
        others: Sequence[Floats],
        *,
        mean: Floats,
        variance: Callable[[], Floats],
        notes: tuple[str, ...],
    ) -> None:
        self.ensemble, self.reason, self.notes, self.mean = benefits.ensemble, benefits.reason, notes, mean
        self._benefits, self._policies, self._payer, self._others = benefits, policies, payer, others
        self._variance = variance

    @property
    def beyond_data(self) -> Floats | None:
        return self._benefits.beyond_data

    @cached_property
    def variance(self) -> Floats:
        return self._variance()

    def _tabulate(self) -> list[Histogram]:
        policies, columns = self._policies(), range(self.ensemble.columns)
        found: dict[int, Histogram] = self._shared(policies) if len(columns) > FEW_COLUMNS else {}
        if self.ensemble.has_mle or len(columns) == 1:
            count = len(policies.points or ()) or policies.affordable(_OWN_EVENTS, _MOST_OWN)
            found[0] = self._alone(policies, 0, count)
        left = [column for column in columns if column not in found]
        count = policies.affordable(_LEFT_EVENTS / max(len(left), 1), _MOST_OWN // 4)
        return [found.get(column) or self._alone(policies, column, count) for column in columns]

    def _alone(self, policies: SimulatedPolicies, column: int, count: int) -> Histogram:
        payer = self._payer(column)

        def thinned(batch: Batch, weights: Floats) -> tuple[Floats, Floats]:
            values = payer(batch.paths)
            kept, standing_for = _thinned(values, batch, _THINNING // 4 if count > 2**17 else 1)
            return values[kept], weights[kept] * standing_for

        values, weights = zip(*run(policies.alone(column, count, thinned)), strict=True)
        return _sample(np.concatenate(values), np.concatenate(weights), _replicates(values)).own_histogram()

    def _shared(self, policies: SimulatedPolicies) -> dict[int, Histogram]:
        """The histograms of the columns that shared paths can serve."""
        chosen, shares = policies.representatives(self._others, first_column(self.mean[None]))
        payers = [self._payer(column) for column in chosen]
        count = policies.affordable(_SHARED_EVENTS, _MOST_SHARED if len(chosen) == 1 else _MOST_WITH_AMOUNTS)

        def thinned(replicate: int) -> tuple[Batch, Floats, Floats]:
            batch = policies.shared(count, replicate)
            values = np.column_stack([payer(batch.paths) for payer in payers])
            kept, standing_for = _thinned(values[:, 0], batch, int(np.clip(count // 2**15, 1, _THINNING)))
            return batch.subset(kept, standing_for), values[kept], standing_for

        batches, by_replicate, standing_for = zip(*in_threads(thinned, range(REPLICATES)), strict=True)
        values, replicates = np.concatenate(by_replicate), _replicates(by_replicate)
        common = _sample(values[:, 0], np.concatenate(standing_for), replicates) if len(chosen) == 1 else None

        def of_tile(columns: Ints) -> dict[int, Histogram]:
            weights = np.concatenate(list(policies.weights(batches, columns)))
            totals = weights.sum(axis=0)
            served = totals**2 > _LEAST_EFFECTIVE * np.einsum("ij,ij->j", weights, weights)
            served &= np.abs(totals / REPLICATES - 1) < 0.1
            if common is None:
                own = partial(_with_own_amounts, values, replicates)
                return {
                    c: own(shares[:, c], w) for c, w in zip(columns[served], weights.T[served], strict=True)
                }
            paths = np.arange(len(values))
            sums = (
                csr_array((np.ones(len(paths)), (common.cells, paths)), shape=(common.size, len(paths)))
                @ weights
            )
            return {
                c: common.histogram(cells) for c, cells in zip(columns[served], sums.T[served], strict=True)
            }

        tiles = in_threads(of_tile, policies.tiles(np.arange(self.ensemble.columns)))
        return {column: histogram for tile in tiles for column, histogram in tile.items()}


def _thinned(values: Floats, batch: Batch, thinning: int) -> tuple[Ints, Floats]:
    """The paths that are kept, and how many each stands for. Those of the body lead their risk class."""
    leading = np.concatenate(
        [np.arange(len(own.states)) < len(own.states) // thinning for own in batch.paths]
    )
    in_tail = values > np.quantile(values[leading], 1 - _TAIL, method="lower")
    kept = np.flatnonzero(leading | in_tail)
    return kept, np.where(in_tail[kept], 1.0, thinning)


def _replicates(values: Sequence[Floats]) -> Ints:
    return np.repeat(np.arange(len(values)), [len(own) for own in values])


def _with_own_amounts(values: Floats, replicates: Ints, shares: Floats, weights: Floats) -> Histogram:
    """From values by path and representative column. What is the same in all of those stays exactly so."""
    with np.errstate(invalid="ignore"):
        own = values[:, 0] + np.nan_to_num((values - values[:, :1]) @ shares)
    return _sample(own, weights, replicates).own_histogram()


def _sample(values: Floats, weights: Floats, replicates: Ints) -> Sample:
    order = np.argsort(values)
    ordered, cells = values[order], replicates.copy()
    edges = bin_edges(ordered, weights[order])
    cells[order] += REPLICATES * np.repeat(np.arange(len(edges) - 1), np.diff(edges))
    return Sample(ordered[edges[:-1]], ordered[edges[1:] - 1], cells, weights, [])
