"""Importance sampling of the present value, which gives a histogram for every draw within a budget of work.

Similar draws share one set of paths, reweighted for each. Those whose error is then too large share a new
set among themselves, and what remains is simulated draw by draw. Where claims are rare, half of the
shared paths are drawn with claims made common, so that the distribution of a claim is still well known.
"""

import math
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np

from msestimate.actuarial.engines.distributions.quasi_monte_carlo import Sample, Sampler
from msestimate.actuarial.engines.distributions.regression_on_reference_draws import (
    REFERENCE_DRAWS,
    Known,
    from_reference_draws,
)
from msestimate.actuarial.engines.distributions.risk_class_paths import RiskClassPaths
from msestimate.actuarial.engines.occupancy.infinite_results import are_strays
from msestimate.actuarial.engines.time_grid.grid import spread_over
from msestimate.core.arrays import Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError, NoValueError, warn
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.markov.compiler.jit import thread_count
from msestimate.markov.distributions.histograms import Histogram
from msestimate.markov.simulation.importance_weights import SETS_IN_TABLE, add_weights, mixture_densities
from msestimate.markov.simulation.paths import Events
from msestimate.markov.simulation.sobol import MOST_POINTS

_ROUNDS = 3
_FEW = 8  # draws, which are as quick to simulate one by one
_ENOUGH = 200_000  # the effective sample size that a histogram must reach
# Budgets count events, or events times draws where paths are shared.
_SHARED_EVENTS, _SHARED_MOST = 2**22, 2**18
_ALONE_BUDGET, _ALONE_MOST = 2**27, 2**18
_ONE_DRAW_BUDGET, _ONE_DRAW_MOST = 2**26, 2**22
_REFERENCE_BUDGET = 2**29
_FEWEST_PATHS = 2**12
_RARE, _COMMON = 0.02, 0.5  # claims in a life
_MOST_RAISED = 1e4  # times, for the rate of a claim


def tabulate(sampler: Sampler, means: Floats) -> list[Histogram]:
    """A histogram for every column. `means` are the exact ones."""
    scale, events = sampler.common_scale(), 1 + sampler.expected_transitions()
    feasible = events <= _ONE_DRAW_BUDGET / _FEWEST_PATHS
    if not are_strays(~feasible, sampler.ensemble):
        raise _too_many_transitions()
    tabulation = _Tabulation(sampler, events, means, np.flatnonzero(feasible))
    with one_blas_thread(), ThreadPoolExecutor(min(thread_count(), 8)) as pool:
        for _ in range(0 if scale is None else _ROUNDS):
            if not tabulation.share(pool):
                break
        tabulation.simulate(pool, own_amounts=scale is None)
    scale = np.ones(len(events)) if scale is None else scale
    found = _completed(tabulation.found, sampler.ensemble, means / scale)
    return [replace(one, scale=factor) for one, factor in zip(found, scale, strict=True)]


def tabulate_by_regression(sampler: Sampler, known: Known) -> list[Histogram]:
    """For many states, where paths are too long to be shared. Each reference draw has its own paths."""
    events = 1 + sampler.expected_transitions()
    if not are_strays(events > _ONE_DRAW_BUDGET / _FEWEST_PATHS, sampler.ensemble):
        raise _too_many_transitions()
    paths = _power_of_two(
        _REFERENCE_BUDGET / REFERENCE_DRAWS / np.median(events), MOST_POINTS // (2 * REFERENCE_DRAWS)
    )

    def alone(place: int, column: Ints, rates: list[Floats]) -> Histogram:
        sample = sampler.sample(
            rates, column, int(column[0]), [(1.0, paths)], first=place * paths % MOST_POINTS
        )
        if sample is None:
            raise _too_many_transitions()
        return sample.own_histogram()

    def in_full(columns: Ints) -> list[Histogram]:
        with one_blas_thread(), ThreadPoolExecutor(min(thread_count(), 8)) as pool:
            return list(
                pool.map(alone, range(len(columns)), columns[:, None], map(sampler.rates, columns[:, None]))
            )

    return from_reference_draws(known, in_full, noisy=True)


class _Tabulation:
    """The best histogram so far for each column, and its effective sample size."""

    def __init__(self, sampler: Sampler, events: Floats, means: Floats, columns: Ints) -> None:
        self.sampler, self.events, self.means, self.columns = sampler, events, means, columns
        self.found: dict[int, Histogram] = {}
        self.sizes, self.enough = np.zeros(len(events)), np.full(len(events), _ENOUGH)
        if sampler.ensemble.has_mle:
            self.enough[0] *= 10  # it is the figure that is reported
        claims = sampler.expected_claims()
        self.raised = min(_COMMON / claims, _MOST_RAISED) if 0 < claims < _RARE else 1.0

    @property
    def imprecise(self) -> Ints:
        """The columns whose effective sample size is too small."""
        return self.columns[(self.sizes < self.enough)[self.columns]]

    def share(self, pool: Executor) -> bool:
        """Reweight one set of paths for the columns that need it. Say whether another round may help."""
        columns = self.imprecise
        if len(columns) <= (_FEW if self.raised == 1 else 0):
            return False
        columns = columns[self.events[columns] <= 8 * np.median(self.events[columns])]
        chosen = spread_over(columns, SETS_IN_TABLE if self.raised == 1 else SETS_IN_TABLE // 2)
        # Sorted by mean, neighbours in the mixture give similar paths, which suits quasi-random points.
        chosen = chosen[np.argsort(self.means[chosen], kind="stable")]
        paths = _power_of_two(_SHARED_EVENTS / self.events[chosen].mean(), _SHARED_MOST)
        tiers = [(1.0, paths), (1 / 16, 4 * paths), (1 / 64, 16 * paths)]
        chosen, rates = self._mixture(chosen)
        sample = self.sampler.sample(rates, chosen, 0, tiers, pool, record=True)
        if sample is None:
            return False
        baselines = [
            mixture_densities(risk_class.densities(own, chosen), len(chosen), events)
            - np.log(sample.weights[members])
            for risk_class, own, (members, events) in zip(
                self.sampler.risk_classes, rates, sample.records, strict=True
            )
        ]
        for block in np.array_split(columns, math.ceil(len(columns) / (8 * SETS_IN_TABLE))):
            sums = self._weighted(sample, baselines, block, pool)
            for column, cells in zip(block, sums, strict=False):
                if sample.accounts_for(cells):
                    self._offer(column, sample.histogram(cells))
                    if self.raised > 1 and (len(self.events) <= _FEW or self.enough[column] > _ENOUGH):
                        self.sizes[column] = math.inf  # paths of its own would meet far fewer claims
        return bool(np.mean(self.sizes[columns] >= _ENOUGH) > 0.2)

    def simulate(self, pool: Executor, *, own_amounts: bool) -> None:
        """Simulate paths of their own for the columns that are still too imprecise."""
        columns = self.imprecise
        budget = min(_ALONE_BUDGET * (4 if own_amounts else 1) / max(len(columns), 1), _ONE_DRAW_BUDGET)
        jobs, few = [], len(self.events) <= _FEW
        for column in columns:
            if len(self.events) <= 2 or self.enough[column] > _ENOUGH:
                paths = _power_of_two(_ONE_DRAW_BUDGET / self.events[column], _ONE_DRAW_MOST)
            else:
                paths = _power_of_two(budget / self.events[column], _ALONE_MOST * (4 if few else 1))
            # Quasi-random paths are worth a few times their number, so fewer than this would be no gain.
            if 2 * paths > self.sizes[column]:
                jobs.append((column, paths))

        def alone(
            job: tuple[int, int], rates: list[Floats], pool: Executor | None = None
        ) -> Histogram | None:
            tiers = [(1.0, job[1] // 2), (1 / 16, job[1])] if job[1] > 2**20 else [(1.0, job[1])]
            sample = self.sampler.sample(rates, np.array(job[:1]), job[0] if own_amounts else 0, tiers, pool)
            return None if sample is None else sample.own_histogram()

        width = max(8, 256 // len(self.sampler.risk_classes))
        for first in range(0, len(jobs), width):
            block = jobs[first : first + width]
            by_risk_class = self.sampler.rates(np.array([column for column, _ in block]))
            rates = [[own[..., i : i + 1] for own in by_risk_class] for i in range(len(block))]
            found = [alone(block[0], rates[0], pool)] if len(block) == 1 else pool.map(alone, block, rates)
            for (column, _), histogram in zip(block, found, strict=True):
                if histogram is not None:
                    self._offer(column, histogram)

    def _mixture(self, columns: Ints) -> tuple[Ints, list[Floats]]:
        """The columns and each risk class's rates, followed by copies in which rare claims are common."""
        rates = self.sampler.rates(columns)
        if self.raised == 1:
            return columns, rates
        factors = [np.where(one.claims, self.raised, 1.0)[:, None] for one in self.sampler.risk_classes]
        both = [np.concatenate([own, own * f], axis=-1) for own, f in zip(rates, factors, strict=True)]
        return np.tile(columns, 2), both

    def _weighted(self, sample: Sample, baselines: list[Floats], columns: Ints, pool: Executor) -> Floats:
        """The weight in each cell of the sample, by column (and then some spare rows) and cell."""
        sums = np.zeros((math.ceil(len(columns) / SETS_IN_TABLE), sample.size, SETS_IN_TABLE))
        for risk_class, baseline, (members, events) in zip(
            self.sampler.risk_classes, baselines, sample.records, strict=True
        ):
            rates = risk_class.rates(columns)
            tiles = [
                (rates[..., i : i + SETS_IN_TABLE], columns[i : i + SETS_IN_TABLE])
                for i in range(0, len(columns), SETS_IN_TABLE)
            ]
            list(
                pool.map(
                    partial(_add_weights, risk_class, events, baseline, sample.cells[members]), tiles, sums
                )
            )
        return sums.transpose(0, 2, 1).reshape(-1, sample.size)

    def _offer(self, column: int, histogram: Histogram) -> None:
        size = _effective_size(histogram)
        if size > self.sizes[column]:
            self.found[column], self.sizes[column] = histogram, size


def _add_weights(
    risk_class: RiskClassPaths,
    events: Events,
    baseline: Floats,
    cells: Ints,
    tile: tuple[Floats, Ints],
    sums: Floats,
) -> None:
    add_weights(risk_class.densities(*tile), events, baseline, cells, sums)


def _effective_size(histogram: Histogram) -> float:
    """The number of independent lives that would be as precise, in the body and in the upper tail."""
    below, size = histogram.below, math.inf
    for low, high in [(1e-4, 0.98), (0.98, 0.998)]:
        among = (below > low) & (below <= high)
        noise = np.sum(histogram.error[among].astype(float) ** 2)
        if noise > 0:
            size = min(size, np.sum(below[among] * (1 - below[among])) / noise)
    return size


def _power_of_two(allowed: float, most: int) -> int:
    return int(2 ** math.floor(math.log2(max(min(allowed, most), _FEWEST_PATHS))))


def _completed(found: dict[int, Histogram], ensemble: Ensemble, means: Floats) -> list[Histogram]:
    """A histogram for every column. An outlying draw that could not be simulated is put at its mean."""
    missing = np.array([column not in found for column in range(len(means))])
    if not are_strays(missing, ensemble):
        raise _too_many_transitions()
    if missing.any():
        warn(
            f"In {missing.sum():,} of {ensemble.draws:,} draws a life makes too many transitions to be "
            "simulated, so the distribution in each of them is replaced by its mean. Look for rates that "
            "the data barely determine."
        )
    return [found.get(column) or Histogram.at(means[column]) for column in range(len(means))]


def _too_many_transitions() -> ModelError:
    return NoValueError(
        f"A life makes more than {_ONE_DRAW_BUDGET // _FEWEST_PATHS:,} transitions on average, too many to "
        "follow for quantiles. Merge states that swap so fast, or set a term. mean() and std() are still "
        "exact."
    )
