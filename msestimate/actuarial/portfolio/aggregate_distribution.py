"""The law of a total over many lives, which are independent once the rates are given."""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cache, cached_property, partial, reduce
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit

from msestimate.actuarial.engines.distributions.by_draw import Law
from msestimate.actuarial.engines.distributions.on_grid import Tabulated, histogram_of
from msestimate.actuarial.engines.occupancy.infinite_results import are_strays
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, warn
from msestimate.core.estimate import paired
from msestimate.markov.distributions.convolution import Summand, Total, convolved, matched, support, window
from msestimate.markov.distributions.histograms import Histogram

Run: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

_LEVELS = np.union1d(np.linspace(0, 1, 101), expit(np.linspace(-16, 16, 129)))
_NEAR = 1e-9  # values this close, relative to their size, are one atom
_CERTAIN = 1e-7  # a standard deviation this small, relative to the mean, is rounding error
_DOUBTED_LACKING, _REFUSED_LACKING = 0.02, 0.1  # of the variance
_ROUNDS, _SPLITS = 4, 64  # of splitting the most uneven bins
_UNEVEN = 5e-5  # the error that a bin may add to the cdf F, over √(F(1 − F))
_MOST_NOTES = 8
_FEW, _BLOCK = 8, 512  # columns
_FINE, _QUICK = {"terms": 4096, "points": 2**18}, {"terms": 512, "points": 2**12}


class PortfolioLaw(Tabulated):
    """So many policies with each law. Every law is read at the same draw."""

    def __init__(self, groups: Sequence[tuple[Law, int]], run: Run) -> None:
        """`run` applies a function to each of some tasks, here or on an executor."""
        self._groups, self._run = groups, run
        self.ensemble = reduce(paired, (law.ensemble for law, _ in groups))
        self.notes = gathered([law.notes for law, _ in groups])
        self.reason = next((law for law, _ in groups if not np.isfinite(law.mean).all()), groups[0][0]).reason
        self.mean = self._total([law.mean for law, _ in groups])
        self.beyond_data = None
        if any(law.beyond_data is not None for law, _ in groups):
            sizes = np.array([policies * np.median(np.abs(law.mean)) for law, policies in groups])
            shares = [0.0 if law.beyond_data is None else float(law.beyond_data) for law, _ in groups]
            self.beyond_data = np.asarray(sizes @ shares / (sizes.sum() or 1.0))

    @cached_property
    def variance(self) -> Floats:
        return self._total(self._run(attrgetter("variance"), [law for law, _ in self._groups]))

    def _total(self, each: Sequence[Floats]) -> Floats:
        with np.errstate(invalid="ignore"):
            total = sum(
                (n * one for one, (_, n) in zip(each, self._groups, strict=True)),
                np.zeros(self.ensemble.columns),
            )
        return np.where(np.isnan(total), np.inf, total)

    def _tabulate(self) -> list[Histogram]:
        # A stray draw with an infinite moment has been counted in a warning, and stays infinite.
        endless = ~np.isfinite(self.mean + self.variance)
        found, columns = [Histogram.at(np.inf)] * len(endless), np.flatnonzero(~endless)
        summands, unmatched = zip(*self._run(partial(_summand, columns), self._groups), strict=True)
        sd = np.maximum(np.sqrt(self.variance[columns]), _CERTAIN * np.abs(self.mean[columns]))
        sd[sd == 0] = sd.max() or 1.0
        lacking = np.sum(unmatched, axis=0) / sd**2
        low, high = window(summands, sd)
        self._check(lacking * (sd > 1e-4 * np.abs(self.mean[columns])), columns)
        for column, value in zip(columns[high <= low], low[high <= low], strict=True):
            found[column] = Histogram.at(value)
        for rows, effort in self._batches(high - low, columns):
            some = [summand.rows(rows) for summand in summands]
            total, (least, most) = convolved(some, low[rows], high[rows], **effort), support(some)
            # A relative error in the variance moves a normal cdf by at most an eighth of it.
            spread = lacking[rows] / 8
            for row, column in enumerate(columns[rows]):
                found[column] = histogram_in(total, row, least[row], most[row], spread[row])
        return found

    def _check(self, lacking: Floats, columns: Ints) -> None:
        def matters(share: float) -> bool:
            marked = np.isin(np.arange(self.ensemble.columns), columns[lacking > share])
            return not are_strays(marked, self.ensemble)

        message = (
            f"Up to {lacking.max():.0%} of this portfolio's variance comes from outcomes too rare in one "
            "life to be tabulated, so its quantiles and chances would be off. mean() and std() are exact."
        )
        if matters(_REFUSED_LACKING):
            raise ModelError(message)
        if matters(_DOUBTED_LACKING):
            warn(message)

    def _batches(self, widths: Floats, columns: Ints) -> Iterator[tuple[Ints, dict[str, int]]]:
        """Rows of like width, which can share their frequencies. One with no width is certain."""
        rows = np.flatnonzero(widths > 0)
        fine = (self.ensemble.columns <= _FEW) | (self.ensemble.has_optimum & (columns[rows] == 0))
        for row in rows[fine]:
            yield np.array([row]), _FINE
        sizes = np.floor(2 * np.log2(widths[rows]))
        for size in np.unique(sizes[~fine]):
            alike = rows[~fine & (sizes == size)]
            yield from ((batch, _QUICK) for batch in np.array_split(alike, len(alike) // _BLOCK + 1))


def gathered(notes: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Each note once. Hundreds of groups would otherwise each state their premium."""
    found = tuple(dict.fromkeys(note for own in notes for note in own))
    if len(found) <= _MOST_NOTES:
        return found
    shared = tuple(note for note in found if sum(note in own for own in notes) > len(notes) / 2)
    return (*shared, f"{len(found) - len(shared)} more notes, such as premiums, belong to single groups.")


def _summand(columns: Ints, group: tuple[Law, int]) -> tuple[Summand, Floats]:
    """A law on bins that all columns share, with its exact moments; and the variance that it still lacks."""
    law, policies = group
    own, rows = np.unique(columns % law.ensemble.columns, return_inverse=True)
    mean, variance = law.mean[own], law.variance[own]
    # A copy is read, so that the large tables that it builds are freed before the next group's.
    lower, upper, below, error = _binned(copy(law), own)
    varied = np.maximum.accumulate(np.minimum(below + error, below[:, -1:]), axis=1)
    both = [np.maximum(np.diff(cdf, prepend=0.0), 0.0) for cdf in (below, varied)]
    for masses in both:
        # The first bin is an atom, which the shift moves to a certain amount.
        masses[variance <= (_CERTAIN * mean) ** 2] = np.arange(len(lower)) == 0
        masses[:] = matched(lower, upper, masses / masses.sum(axis=1, keepdims=True), mean, variance)
    shift = mean - both[0] @ (lower + upper) / 2
    gaps = (lower + upper) / 2 - (mean - shift)[:, None]
    unmatched = np.abs((both[0] * (gaps**2 + (upper - lower) ** 2 / 12)).sum(axis=1) - variance)
    shift[np.abs(shift) < _NEAR * np.sqrt(variance) + 10 * _NEAR * np.abs(mean)] = 0.0
    return Summand(policies, lower, upper, both[0], both[1], shift).rows(rows), policies * unmatched[rows]


def _binned(law: Law, columns: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """Bins, and by column the cdf and its error at the top of each. The first column shapes the bins."""
    least, most = law.quantile(0.0)[columns], law.quantile(1.0)[columns]
    ladder = np.linspace(np.quantile(least, 0.02), np.quantile(most, 0.98), 129)
    ends = [np.quantile(ends, np.linspace(0, 1, 33), method="nearest") for ends in (least, most)]
    rounding = 1e-3 * _NEAR * (ladder[-1] - ladder[0]) + 1e-300

    def reach(points: Floats) -> Floats:
        return _NEAR * np.abs(points) + rounding

    @cache
    def cdf(x: float) -> float:
        return float(law.cdf(x)[0][columns[0]])

    points, added, levels = np.concatenate(ends), ladder, _LEVELS
    for _ in range(_ROUNDS):
        points = np.union1d(points, [law.quantile(level)[columns[0]] for level in levels])
        points = points[np.diff(points, prepend=-np.inf) > 4 * reach(points)]
        points = np.union1d(points, added[np.abs(added[:, None] - points).min(axis=1) > 4 * reach(added)])
        before, after = (np.array([cdf(x) for x in points + side * reach(points)]) for side in (-1, 1))
        middles, halfway = (points[1:] + points[:-1]) / 2, (before[1:] + after[:-1]) / 2
        # A bin whose mass is uneven holds a gap, a steep slope or an atom. Its median finds the atom.
        uneven = np.abs([cdf(x) for x in middles] - halfway) / (
            np.sqrt(np.abs(halfway * (1 - halfway))) + 1e-4
        )
        worst = np.argsort(uneven)[-_SPLITS:]
        worst = worst[uneven[worst] > _UNEVEN]
        added, levels = middles[worst], halfway[worst]
    atoms = after - before > 1e-7
    atoms[0] = False
    tops = np.append(points, points[atoms])
    asked = np.append(points + reach(points), (points - reach(points))[atoms])
    order = np.argsort(asked)
    below, error = np.array([[part[columns] for part in law.cdf(x)] for x in asked[order]]).transpose(1, 2, 0)
    return np.append(points[0], tops[order][:-1]), tops[order], below, error


def histogram_in(total: Total, row: int, least: float, most: float, spread: float) -> Histogram:
    """One row, with whatever was blurred past the least or the greatest sum put back inside."""
    edges, below, kept = total.edges[row], total.below[row], total.masses[row] > 0
    inside = (edges > least) & (edges < most)
    bounded = np.concatenate([[max(least, edges[0])], edges[inside], [min(most, edges[-1])]])
    below = np.concatenate([[0.0], below[inside], below[-1:]]) * (below[-1] > 1e-9)
    error = np.interp(bounded, edges, total.error[row]) + 2 * spread * np.sqrt(np.abs(below * (1 - below)))
    return histogram_of(bounded, below, error, total.values[row, kept], total.masses[row, kept])
