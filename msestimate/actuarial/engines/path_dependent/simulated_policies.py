"""Simulated policies: paths under a few draws, what they pay, and their weights under any other draw.

Path number i always takes the i-th point of one Sobol sequence. So all draws, contracts and scenarios share
their random numbers, and a result repeats exactly. Where there are many draws, paths from a mixture of some
serve them all, each weighted by its density in that draw over its density in the mixture (Hesterberg, 1995).
That makes a result a smooth function of the rates, which noise cannot scatter.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TypeAlias, TypeVar

import numpy as np
from scipy.sparse import csr_array
from scipy.special import logsumexp

from msestimate.actuarial.engines.contract_streams import ContractStreams
from msestimate.actuarial.engines.path_dependent.policy_terms import PolicyTerms, Position
from msestimate.actuarial.engines.path_dependent.rate_cells import RateCells, horizon
from msestimate.actuarial.engines.time_grid.grid import probes_of
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.engines.time_grid.payment_grid import slowest
from msestimate.actuarial.process.initial_distribution import mean_start, start_in
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import NoValueError
from msestimate.markov.compiler.blas_threads import one_blas_thread
from msestimate.markov.compiler.jit import thread_count
from msestimate.markov.interpolation.representatives import representatives
from msestimate.markov.simulation.lexis_paths import Paths, RateSets, simulate_paths
from msestimate.markov.simulation.paths import TooManyTransitionsError
from msestimate.markov.simulation.policy_accounts import Totals, accounts
from msestimate.markov.simulation.sobol import MOST_POINTS

REPLICATES = 8  # runs of points, whose differences give a standard error
_MIXED = 32  # draws
_FEWEST = 64  # paths of a risk class in one replicate
_TILE = 2**22  # numbers in the tables of the columns that are weighted together
_MOMENT = 1e-9  # years, for which even an expired policy is followed
_AMOUNT_ERROR = 1e-3

Item = TypeVar("Item")
Result = TypeVar("Result")
# From the paths of each risk class to values by path, and then by whatever else.
Payer: TypeAlias = Callable[[Sequence[Paths]], Floats]


@dataclass(frozen=True)
class Batch:
    """One replicate's paths, by risk class. If they are shared, they come with their log densities."""

    paths: list[Paths]
    coefficients: list[csr_array]
    baselines: list[Floats]  # the log of the mixture's density, times the number of paths that stand for all

    def subset(self, kept: Ints, weights: Floats) -> "Batch":
        """For weights alone: some paths, counted through the risk classes, each standing for several."""
        coefficients, baselines, first = [], [], 0
        for matrix, baseline in zip(self.coefficients, self.baselines, strict=True):
            own = (kept >= first) & (kept < first + len(baseline))
            coefficients.append(matrix[kept[own] - first])
            baselines.append(baseline[kept[own] - first] - np.log(weights[own]))
            first += len(baseline)
        return Batch([], coefficients, baselines)


class SimulatedPolicies:
    """One policy on a life, from a position on. The starts of the risk classes may add up to less than 1."""

    def __init__(
        self,
        streams: Sequence[ContractStreams],
        risk_classes: Sequence[RiskClass],
        position: Position | None = None,
        *,
        readings: Sequence[Floats] | None = None,
        years: int = 0,
    ) -> None:
        """`readings` are each risk class's durations then. The first `years` are followed in full."""
        self.ensemble, self.position = streams[0].intensities.ensemble, position or Position()
        self.points = streams[0].contract._points
        readings = readings or [np.array([one.start for one in own.intensities.durations]) for own in streams]
        self._classes = [
            _SimulatedClass(own, risk_class, self.position, durations, years)
            for own, risk_class, durations in zip(streams, risk_classes, readings, strict=True)
            if risk_class.start.any()
        ]

    def payer(
        self, column: int, premium: float | None, periods: Floats | None = None, *, discounted: bool = True
    ) -> Payer:
        """The `accounts` with one column's amounts. A premium of None leaves out the path rules."""
        periods = np.array([self.position.time, math.inf]) if periods is None else periods
        terms = []
        for own in self._classes:
            totals = own.totals(column, discounted)
            if premium is None:
                terms.append((totals, own.terms.without_path_rules(), own.terms.plain_opening()))
            else:
                terms.append(
                    (
                        totals,
                        own.terms.conditions(column, premium),
                        own.terms.opening(totals, column, premium),
                    )
                )
        return lambda paths: np.concatenate(
            [accounts(p, *t, periods) for p, t in zip(paths, terms, strict=True)]
        )

    def representatives(self, others: Iterable[Floats], first: int) -> tuple[Ints, Floats]:
        """Columns whose amounts and `others` stand for those of all, and their weights by column."""
        amounts = [*others, *(amount for own in self._classes for amount in own.amounts)]
        varying = np.array([amount for amount in amounts if len(amount) > 1]).reshape(
            -1, self.ensemble.columns
        )
        varying = np.where(np.isfinite(varying), varying, varying[:, [first]])
        scales = np.sqrt(np.mean(varying**2, axis=1, keepdims=True))
        points = np.unique((varying / np.where(scales > 0, scales, 1.0)).round(9), axis=0)
        return representatives(points.T, first, _AMOUNT_ERROR)

    def alone(
        self, column: int, count: int, reduce: Callable[[Batch, Floats], Result]
    ) -> Iterator[Callable[[], Result]]:
        """A job for each replicate of `count` paths in one column, which reduces them and their weights."""
        columns = np.array([column])
        sets = [own.sets(columns) for own in self._classes]

        def job(replicate: int) -> Result:
            paths = [
                own.paths(s, p)[0]
                for own, s, p in zip(self._classes, sets, self._points(count, replicate), strict=True)
            ]
            sizes = np.array([len(own.states) for own in paths])
            masses = np.array([own.mass(columns)[0] for own in self._classes])
            return reduce(Batch(paths, [], []), np.repeat(masses / sizes, sizes))

        return (partial(job, replicate) for replicate in range(REPLICATES))

    def shared(self, count: int, replicate: int) -> Batch:
        """One replicate of `count` paths from the mixture."""
        batch = Batch([], [], [])
        for own, points in zip(self._classes, self._points(count, replicate), strict=True):
            sets, terms = own.mixture
            paths, coefficients = own.paths(sets, points, record=True)
            assert coefficients is not None
            batch.paths.append(paths)
            batch.coefficients.append(coefficients)
            batch.baselines.append(
                logsumexp(coefficients @ terms, axis=1) + math.log(len(points) / terms.shape[1])
            )
        return batch

    def weights(self, batches: Sequence[Batch], columns: Ints) -> Iterator[Floats]:
        """For each shared batch, by path and column. In each column they add up to about 1."""
        tables = [own.sets(columns).density_terms() for own in self._classes]
        masses = [own.mass(columns) for own in self._classes]
        for batch in batches:
            parts = []
            for matrix, baseline, table, mass in zip(
                batch.coefficients, batch.baselines, tables, masses, strict=True
            ):
                logs = matrix @ table
                logs -= baseline[:, None]
                # So large a weight leaves a column too few effective paths, whatever its exact size.
                parts.append(np.exp(np.minimum(logs, 20.0, out=logs), out=logs) * mass)
            yield parts[0] if len(parts) == 1 else np.concatenate(parts)

    def tiles(self, columns: Ints) -> list[Ints]:
        """The columns in runs that can be weighted together."""
        width = np.clip(_TILE // sum(own.cells.size for own in self._classes), 4, 32)
        return np.array_split(columns, math.ceil(len(columns) / width))

    def affordable(self, events: float, most: int) -> int:
        """The number of paths, a power of two up to `most`, that have about so many transitions."""
        return int(2 ** np.clip(math.floor(math.log2(events / self._events_a_path)), 10, math.log2(most)))

    @cached_property
    def _events_a_path(self) -> float:
        def events(batch: Batch, _: Floats) -> float:
            return 1 + sum(len(own.times) for own in batch.paths) / sum(
                len(own.states) for own in batch.paths
            )

        return next(self.alone(0, 2**11, events))()

    def _points(self, count: int, replicate: int) -> list[range]:
        """The Sobol points of each risk class. The first always begin the sequence, whatever their number."""
        spacing = MOST_POINTS >> math.ceil(math.log2(len(self._classes)))
        runs = []
        for place, own in enumerate(self._classes):
            size = 2 ** math.ceil(math.log2(max(count * own.share / REPLICATES, _FEWEST)) - 1e-9)
            size = min(size, MOST_POINTS // REPLICATES)
            first = (self.points.start if self.points else 0) + place * spacing
            first = (first // size + replicate) * size % MOST_POINTS
            runs.append(range(first, first + size))
        return runs


def in_threads(work: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    with one_blas_thread(), ThreadPoolExecutor(min(thread_count(), 8)) as pool:
        return list(pool.map(work, items))


def run(jobs: Iterable[Callable[[], Result]]) -> list[Result]:
    return in_threads(lambda job: job(), jobs)


class _SimulatedClass:
    """One risk class, with its rates on cells and its payments as arrays."""

    def __init__(
        self,
        streams: ContractStreams,
        risk_class: RiskClass,
        position: Position,
        readings: Floats,
        years: int,
    ) -> None:
        self._streams, self._risk_class, self._readings = streams, risk_class, readings
        start = mean_start(risk_class.start)
        self.share, self._usual_start = risk_class.weight * start.sum(), start / start.sum()
        end = max(_end(streams, self._usual_start, position.time, years), position.time + _MOMENT)
        self.cells = RateCells(streams.intensities, position.time, end, readings)
        self.terms = PolicyTerms(streams, position, end, start)
        self._last_totals: dict[tuple[int, bool], Totals] = {}

    @property
    def amounts(self) -> list[Floats]:
        """All that may differ between columns, apart from the rates."""
        streams = self._streams
        sizes = [term.size for one in (streams.benefits, *streams.without_periods) for term in one.terms]
        return [*sizes, streams.pool, *(share for _, share in streams.refunds)]

    @cached_property
    def mixture(self) -> tuple[RateSets, Floats]:
        sets = self.sets(probes_of(self._streams.intensities.ensemble, _MIXED))
        return sets, sets.density_terms()

    def totals(self, column: int, discounted: bool) -> Totals:
        """The last are kept, since a contract and its control variate share them."""
        key = (column if any(len(amount) > 1 for amount in self.amounts) else 0, discounted)
        found = self._last_totals.get(key) or self.terms.totals(column, discounted=discounted)
        self._last_totals = {key: found}
        return found

    def mass(self, columns: Ints) -> Floats:
        return np.asarray(self._risk_class.weight * start_in(self._risk_class.start, columns).sum(axis=0))

    def sets(self, columns: Ints) -> RateSets:
        start = start_in(self._risk_class.start, columns)
        start = np.where(start.any(axis=0), start, self._usual_start[:, None])
        return self.cells.sets(columns, start / start.sum(axis=0))

    def paths(self, sets: RateSets, points: range, *, record: bool = False) -> tuple[Paths, csr_array | None]:
        try:
            return simulate_paths(
                self._streams.intensities.graph, self.cells.cells, sets, self._readings, points, record=record
            )
        except TooManyTransitionsError:
            raise NoValueError(
                "A life makes too many transitions to be simulated, which this result needs. Merge states "
                "that swap so fast, or give the contract a term."
            ) from None


def _end(streams: ContractStreams, start: Floats, begin: float, years: int) -> float:
    """The time after which nothing of any value is paid."""
    paid, graph = streams.benefits, streams.intensities.graph
    discounting = slowest([paid, *streams.without_periods], product=False)
    shaped, by_claim = [term for term in paid.terms if term.shape], streams.path.claim_indexation

    def profile(times: Floats) -> Floats:
        return sum((np.abs(term.profile(times)) for term in shaped), np.zeros(len(times)))

    usual = profile(begin + np.arange(3.0)).max() or 1.0

    def size(times: Floats) -> Floats:
        growth = np.maximum(profile(times) / usual, 1.0) * (by_claim.index(times) if by_claim else 1.0)
        worth = growth * np.exp(discounting.integral(np.array(begin)) - discounting.integral(times))
        return np.asarray(np.maximum(worth, times < years))

    try:
        end = horizon(streams.intensities, start, begin, paid.term, size)
        if graph.live[paid.paid_states].all():
            return end
        # An annuity in an absorbing state outlasts the life.
        ladder = end * 1.25 ** np.arange(40)
        return float(min(paid.term, *ladder[(size(ladder) < 1e-8) | (ladder >= paid.term)][:1], ladder[-1]))
    except NeverEndsError:
        raise NoValueError(
            "The policy may go on for ever, and discounting does not make its distant payments negligible, "
            "so it cannot be simulated. Give the contract a term."
        ) from None
