"""The law of a life's discounted yearly costs, for every draw."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.contracts.payment_rules import widened
from msestimate.actuarial.engines.discrete_time.cost_moments import CostTable, Years, moved
from msestimate.actuarial.engines.distributions.interpolated_draws import Known, from_anchors, needs_anchors
from msestimate.actuarial.engines.distributions.on_grid import Tabulated, histogram_of
from msestimate.actuarial.engines.occupancy.infinite_results import finite
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import NoValueError
from msestimate.markov.distributions.discounted_sum import accumulate
from msestimate.markov.distributions.histograms import SAME, Histogram
from msestimate.markov.uniformization.resolvent import product
from msestimate.markov.uniformization.sparse_transition_matrix import Step

_MOST_YEARS = 20_000
_NOBODY = 1e-14  # of the people, too few to move a quantile. Their part of the mean is added to the tail
_FEW = 8  # columns
_REACH = 1e7  # the grid ends at no more than so many means, past which lies at most 1 in so many


@dataclass(frozen=True)
class Effort:
    nodes: int
    lightest: float  # an atom that is followed exactly
    atoms: int  # kept in the end
    negligible: float  # the share of the mean that is left when the years stop


_FINE, _QUICK = Effort(4096, 1e-6, 20_000, 1e-11), Effort(512, 4e-4, 192, 1e-7)


@dataclass(frozen=True)
class Walk:
    """One kind of person under one draw: the arguments of `accumulate` that describe the chain."""

    matrices: Floats
    start: Floats
    amounts: Floats
    chances: Floats
    factors: Floats
    settled: Flags

    def accumulated(self, nodes: Floats, lightest: float) -> tuple[Floats, Floats, Floats]:
        matrices, amounts, chances = map(np.ascontiguousarray, (self.matrices, self.amounts, self.chances))
        return accumulate(matrices, self.start, amounts, chances, self.factors, self.settled, nodes, lightest)


class YearlyLaw(Tabulated):
    """Refused if the mean is infinite."""

    def __init__(
        self,
        life: RiskMixture,
        table: CostTable,
        discounting: Discounting,
        term: float,
        ensemble: Ensemble,
        notes: Sequence[str],
    ) -> None:
        self.ensemble, self.notes, self._table, self._discounting = ensemble, tuple(notes), table, discounting
        self._active = np.asarray(life._phases.hidden.reachable[:, table.paying].any(axis=1))
        self.reason = _why(discounting, 1)
        self._risk_classes = [
            replace(one, intensities=widened(one.intensities, ensemble)) for one in life._risk_classes
        ]
        try:
            self._kinds = [Years(risk_class, table, discounting, term) for risk_class in self._risk_classes]
        except NeverEndsError:
            raise NoValueError(f"The present value is infinite: {self.reason}") from None
        # Discounted years begun, by column, kind of person, part (within the data, then beyond) and state.
        self.years, squares = map(np.concatenate, zip(*map(self._sums, self._blocks()), strict=True))
        first = np.concatenate([table.moment(1, columns) for columns in self._blocks()])
        parts = product(self.years, first[:, None, None]).sum(axis=3)
        self._means, self._square = parts.sum(axis=2), squares
        self.mean = finite(self._means.sum(axis=1), ensemble, "The present value", self.reason)
        self._missed, self.beyond_data = np.zeros(ensemble.columns), None
        if any(risk_class.intensities.observed for risk_class in life._risk_classes):
            with np.errstate(invalid="ignore"):
                shares = np.nan_to_num(parts[..., 1].sum(axis=1) / self.mean)
            self.beyond_data = np.asarray(shares[0] if ensemble.has_optimum else np.median(shares))

    @cached_property
    def variance(self) -> Floats:
        with np.errstate(invalid="ignore", over="ignore"):
            variance = self._square - self.mean**2
        what = "The variance of the present value"
        return np.maximum(finite(variance, self.ensemble, what, _why(self._discounting, 2)), 0.0)

    def excess(self, x: Floats | float) -> tuple[Floats, Floats]:
        # Whatever the table misses of the exact mean lies in the far tail.
        excess, error = super().excess(x)
        return excess + self._missed, error

    def yearly_means(self) -> list[Floats]:
        """Each year's part of the mean, by column and year, for each kind of person, until none is left."""
        found: list[list[Floats]] = [[] for _ in self._kinds]
        for columns in self._blocks():
            for kind, person in enumerate(self._kinds):
                found[kind].append(
                    self._course(kind, person.matrices(columns), columns, _FINE.negligible, 0.0)[0]
                )
        years = max(block.shape[1] for blocks in found for block in blocks)
        return [
            np.vstack([np.pad(one, ((0, 0), (0, years - one.shape[1]))) for one in blocks])
            for blocks in found
        ]

    def _blocks(self, only: Ints | None = None) -> list[Ints]:
        size = len(self._table.kind) * self._table.amounts.shape[2]
        width = min(min(person.block for person in self._kinds), max(1, 2**23 // size))
        columns = np.arange(self.ensemble.columns) if only is None else only
        return np.split(columns, columns[width::width])

    def _sums(self, columns: Ints) -> tuple[Floats, Floats]:
        sums = [
            (person.risk_class.weight, person.sums(person.matrices(columns), columns))
            for person in self._kinds
        ]
        years = np.stack([product(one.years, np.array(weight)) for weight, one in sums], axis=1)
        return years, np.sum([product(one.square, np.array(weight)) for weight, one in sums], axis=0)

    def _course(
        self, kind: int, matrices: Sequence[Step], columns: Ints, negligible: Floats | float, few: float
    ) -> tuple[Floats, Floats, Ints]:
        """Each year's part of the mean and the share who may still pay, and the years that a column needs.

        They end when a `negligible` share of the mean is left, or no more than the share `few` of the people.
        """
        person, first = self._kinds[kind], self._table.moment(1, columns)
        whole = self._means[columns, kind]
        parts, left, needed, so_far = [], [], np.where(np.isfinite(whole), 0, 1), np.zeros(len(columns))
        for year, mass in enumerate(person.chances(matrices, columns)):
            factor = person.risk_class.weight * self._discounting.factor(np.array(year))
            parts.append(product((mass * first).sum(axis=1), factor))
            left.append(mass[:, self._active].sum(axis=1))
            so_far += parts[-1]
            with np.errstate(invalid="ignore"):
                over = (whole - so_far <= negligible * whole) | (left[-1] < few) | (factor < 1e-30)
            needed[(needed == 0) & over] = year + 1
            if needed.all():
                break
            if year > _MOST_YEARS:
                raise NoValueError(
                    f"Costs still matter after {_MOST_YEARS:,} years, too long to follow. Give a "
                    "term. mean() and std() are still exact."
                )
        return np.transpose(parts), np.transpose(left), np.where(needed, needed, len(parts))

    def _tabulate(self) -> list[Histogram]:
        if not needs_anchors(self._risk_classes, self.ensemble):
            return self._in_full(np.arange(self.ensemble.columns), finest=True)

        def amounts(_: int, times: Floats, columns: Ints) -> list[Floats]:
            return [self._table.moment(1, columns).T[None]]

        with np.errstate(invalid="ignore", over="ignore"):
            known = Known(
                self.mean, self._square - self.mean**2, self._risk_classes, self._kinds[0].term, amounts
            )
        found = from_anchors(known, partial(self._in_full, finest=False), noisy=False)
        self._missed[:] = 0.0
        if self.ensemble.has_optimum:
            found[:1] = self._in_full(np.arange(1), finest=True)
        return found

    def _in_full(self, chosen: Ints, *, finest: bool) -> list[Histogram]:
        found = []
        for columns in self._blocks(chosen):
            # The optimum is the figure that is reported.
            fine = finest & ((self.ensemble.columns <= _FEW) | (self.ensemble.has_optimum & (columns == 0)))
            negligible = np.where(fine, _FINE.negligible, _QUICK.negligible)
            kinds = [self._walks(kind, columns, negligible) for kind in range(len(self._kinds))]
            for column, is_fine, *walks in zip(columns, fine, *kinds, strict=True):
                mean = self.mean[column]
                if mean == 0 or math.isinf(mean):
                    found.append(Histogram.at(mean))
                    continue
                nothing = sum(chance for _, chance in walks)
                histogram, reached = _histogram(
                    [walk for walk, _ in walks], mean, nothing, _FINE if is_fine else _QUICK
                )
                found.append(histogram)
                self._missed[column] = max(mean - reached, 0.0)
        return found

    def _walks(self, kind: int, columns: Ints, negligible: Floats) -> Iterator[tuple[Walk, float]]:
        """For each column, the chain and its share of the chance that nothing is ever paid."""
        person, (amounts, chances) = self._kinds[kind], self._table.of(columns)
        matrices, start = person.matrices(columns), person.risk_class.weight * person.start(columns)
        _, left, needed = self._course(kind, matrices, columns, negligible, _NOBODY)
        factors = np.minimum(self._discounting.factor(np.arange(needed.max(), dtype=float)), 1e200)
        settled = ~self._active
        nothing = _never_paid(matrices, start, (chances * (amounts == 0)).sum(axis=2), person.term)
        for row, years in enumerate(needed):
            dense = np.concatenate([step.dense(slice(row, row + 1)) for step in matrices])
            walk = Walk(dense, start[row].copy(), amounts[row], chances[row], factors[:years], settled)
            yield _lumped(walk, left[row, :years]), nothing[row]


def _lumped(walk: Walk, left: Floats) -> Walk:
    """If all states cost the same, only survival matters, and two states will do."""
    amounts, chances = walk.amounts[~walk.settled], walk.chances[~walk.settled]
    if len(amounts) < 2 or (amounts != amounts[0]).any() or (chances != chances[0]).any():
        return walk
    staying = np.minimum(np.append(left[1:], 0.0) / np.maximum(left, 1e-300), 1.0)
    matrices = np.stack([staying, 1 - staying, 0 * staying, 1 + 0 * staying], axis=1).reshape(-1, 2, 2)
    start = np.array([walk.start[~walk.settled].sum(), walk.start[walk.settled].sum()])
    amounts, chances = np.stack([amounts[0], 0 * amounts[0]]), np.stack([chances[0], chances[0]])
    return replace(
        walk,
        matrices=matrices,
        start=start,
        amounts=amounts,
        chances=chances,
        settled=np.array([False, True]),
    )


def _never_paid(matrices: Sequence[Step], start: Floats, free: Floats, term: float) -> Floats:
    """P(S = 0) by column, from the chance that a year in each state is `free`."""
    mass = start
    for year in range(len(matrices)):
        mass = moved(mass * free, matrices, year)
    if not mass.any():
        return mass.sum(axis=1)
    rest = np.linalg.matrix_power(
        free[:, :, None] * matrices[-1].dense(), int(min(term - len(matrices), 2**18))
    )
    return (mass * rest.sum(axis=2)).sum(axis=1)


def _histogram(walks: Sequence[Walk], mean: float, nothing: float, effort: Effort) -> tuple[Histogram, float]:
    """The distribution, and the part of the mean that it reaches. Its error is judged on half the nodes."""
    most = max(walk.factors.sum() * walk.amounts.max() for walk in walks)
    span = _span(walks)
    if most <= 8 * effort.nodes * span:
        # Every sum falls on a node, so the dust is exact.
        nodes = span * np.arange(round(most / span) + 2)
        dust, _, masses, _ = _accumulated(walks, nodes, nothing, replace(effort, lightest=2.0))
        dust[0] += masses[0]
        empty = np.zeros(2)
        return histogram_of(nodes[:2], empty, empty, nodes[dust > 1e-15], dust[dust > 1e-15]), float(
            dust @ nodes
        )
    scale = mean / max(1 - nothing, 1e-12)
    # Nodes are evenly spaced below the mean of those who pay, and by equal ratios far above it.
    nodes = scale * np.expm1(np.linspace(0, math.log1p(min(most / scale, _REACH)), effort.nodes + 1))
    dust, values, masses, grain = _accumulated(walks, nodes, nothing, effort)
    coarse = _accumulated(walks, nodes[::2].copy(), nothing, effort)[0]
    edges, below = _cells(nodes, dust)
    gap = np.abs(below - np.interp(edges, *_cells(nodes[::2], coarse)))
    # The gap passes through zero here and there, and cannot show the steps of the atoms that became dust.
    gap = np.maximum(gap, np.maximum(np.roll(gap, 2), np.roll(gap, -2)))
    cdf = below + np.cumsum(masses)[np.searchsorted(values, edges, side="right") - 1]
    # Half the nodes give four times the error.
    error = gap / 3 + np.minimum(np.append(dust, 0.0), grain) * np.abs(cdf * (1 - cdf))
    return histogram_of(edges, below, error, values, masses), dust @ nodes + values @ masses


def _span(walks: Sequence[Walk]) -> float:
    """An amount of which every undiscounted cost is a multiple, or else zero."""
    units = np.concatenate([walk.amounts.ravel() for walk in walks]) * 1e4
    if any((walk.factors != 1).any() for walk in walks) or units.max() > 1e15:
        return 0.0
    whole = np.rint(units)
    return np.gcd.reduce(whole.astype(np.int64)) / 1e4 if np.allclose(units, whole, 1e-13, 0) else 0.0


def _accumulated(
    walks: Sequence[Walk], nodes: Floats, nothing: float, effort: Effort
) -> tuple[Floats, Floats, Floats, float]:
    """The dust, the atoms, and the mass of the heaviest atom that may have become dust."""
    found = [walk.accumulated(nodes, effort.lightest) for walk in walks]
    dust = np.sum([part[0] for part in found], axis=0)
    values, masses = (np.concatenate([part[i] for part in found]) for i in (1, 2))
    order = np.argsort(values)
    values, masses = values[order], masses[order]
    opens = np.flatnonzero(np.diff(values, prepend=-1.0) > SAME / 10 * values)
    values, masses = values[opens], np.add.reduceat(masses, opens)
    # The first atom is at zero. Those whose first cost comes after the years followed pay next to nothing.
    dust[0], masses[0] = dust[0] + max(masses[0] - nothing, 0.0), min(masses[0], nothing)
    light = 1 + np.argsort(masses[1:])[: -effort.atoms]
    low = np.minimum(np.searchsorted(nodes, values[light], side="right"), len(nodes) - 1) - 1
    upper = masses[light] * np.minimum((values[light] - nodes[low]) / (nodes[low + 1] - nodes[low]), 1.0)
    dust += np.bincount(np.append(low, low + 1), np.append(masses[light] - upper, upper), len(nodes))
    return (
        dust,
        np.delete(values, light),
        np.delete(masses, light),
        masses[light].max(initial=effort.lightest),
    )


def _cells(nodes: Floats, dust: Floats) -> tuple[Floats, Floats]:
    """Edges halfway between the nodes, and the dust below each."""
    return np.concatenate([[0.0], (nodes[1:] + nodes[:-1]) / 2, nodes[-1:]]), np.append(0.0, np.cumsum(dust))


def _why(discounting: Discounting, power: int) -> str:
    v = math.exp(-discounting.forces[-1])
    if v < 1:
        return "a cost is too large to compute with. Check the amounts."
    return (
        f"v{'²' if power == 2 else ''}·ρ is 1 or more, where v = {v:.6g} is the yearly discount factor and ρ "
        "is the share who in the long run last another year in states that lead to costs. Give a term, or "
        "a lower discount factor."
    )
