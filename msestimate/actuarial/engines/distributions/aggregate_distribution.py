"""The aggregate distribution of many lives, which are independent once the rates are given.

In each draw, every group's distribution for one life is adjusted to its exact mean and variance, and the
groups are then convolved.
"""

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from functools import cache, cached_property, partial, reduce
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np
from scipy.special import expit

from msestimate.actuarial.engines.distributions.base import Distribution, Tabulated
from msestimate.actuarial.engines.occupancy.infinite_results import are_strays
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError, warn
from msestimate.core.estimate import paired
from msestimate.markov.distributions.convolution import Summand, convolved, moment_matched, window
from msestimate.markov.distributions.histograms import Histogram

Run: TypeAlias = Callable[[Callable[[Any], Any], Sequence[Any]], list[Any]]

_LEVELS = np.union1d(np.linspace(0, 1, 101), expit(np.linspace(-16, 16, 129)))
_NEAR = 1e-9  # values this close, relative to their size, are one atom
_CERTAIN = 1e-7  # a standard deviation this small, relative to the mean, is rounding error
_WARNED_LACKING, _REFUSED_LACKING = 0.02, 0.1  # shares of the variance that the histograms lack
_ROUNDS, _SPLITS = 4, 64  # of splitting the most uneven bins
_UNEVEN = 5e-5  # the error that a bin may add to the cdf F, over √(F(1 − F))
_MOST_NOTES = 8
_FEW, _BLOCK = 8, 512  # columns
_FINE, _QUICK = {"terms": 4096, "points": 2**18}, {"terms": 512, "points": 2**12}


class AggregateDistribution(Tabulated):
    """The sum of so many independent copies of each distribution, all read at the same draw."""

    def __init__(self, groups: Sequence[tuple[Distribution, int]], run: Run) -> None:
        """`run` applies a function to each of some tasks, here or on an executor."""
        self._groups, self._run = groups, run
        self.ensemble = reduce(paired, (one.ensemble for one, _ in groups))
        self.notes = distinct_notes([one.notes for one, _ in groups])
        self.reason = next((one for one, _ in groups if not np.isfinite(one.mean).all()), groups[0][0]).reason
        self.mean = self._total([one.mean for one, _ in groups])
        self.beyond_data = None
        if any(one.beyond_data is not None for one, _ in groups):
            sizes = np.array([policies * np.median(np.abs(one.mean)) for one, policies in groups])
            shares = [0.0 if one.beyond_data is None else float(one.beyond_data) for one, _ in groups]
            self.beyond_data = np.asarray(sizes @ shares / (sizes.sum() or 1.0))

    @cached_property
    def variance(self) -> Floats:
        return self._total(self._run(attrgetter("variance"), [one for one, _ in self._groups]))

    def _total(self, each: Sequence[Floats]) -> Floats:
        with np.errstate(invalid="ignore"):
            total = sum(
                (n * one for one, (_, n) in zip(each, self._groups, strict=True)),
                np.zeros(self.ensemble.columns),
            )
        return np.where(np.isnan(total), np.inf, total)

    def _tabulate(self) -> list[Histogram]:
        # An outlying draw with an infinite moment has been counted in a warning, and stays infinite.
        infinite = ~np.isfinite(self.mean + self.variance)
        found, columns = [Histogram.at(np.inf)] * len(infinite), np.flatnonzero(~infinite)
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
            # A relative error in the variance changes a normal cdf by at most an eighth of it.
            sums = convolved(some, low[rows], high[rows], lacking[rows] / 8, **effort)
            for column, histogram in zip(columns[rows], sums, strict=True):
                found[column] = histogram
        return found

    def _check(self, lacking: Floats, columns: Ints) -> None:
        def matters(share: float) -> bool:
            marked = np.isin(np.arange(self.ensemble.columns), columns[lacking > share])
            return not are_strays(marked, self.ensemble)

        message = (
            f"Up to {lacking.max():.0%} of this portfolio's variance comes from outcomes too rare in one "
            "life to be tabulated, so its quantiles and probabilities would be off. mean() and std() are "
            "exact."
        )
        if matters(_REFUSED_LACKING):
            raise ModelError(message)
        if matters(_WARNED_LACKING):
            warn(message)

    def _batches(self, widths: Floats, columns: Ints) -> Iterator[tuple[Ints, dict[str, int]]]:
        """Rows of similar width, which can share their frequencies. One with no width is certain."""
        rows = np.flatnonzero(widths > 0)
        fine = (self.ensemble.columns <= _FEW) | (self.ensemble.has_mle & (columns[rows] == 0))
        for row in rows[fine]:
            yield np.array([row]), _FINE
        sizes = np.floor(2 * np.log2(widths[rows]))
        for size in np.unique(sizes[~fine]):
            similar = rows[~fine & (sizes == size)]
            yield from ((batch, _QUICK) for batch in np.array_split(similar, len(similar) // _BLOCK + 1))


def distinct_notes(notes: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Each note once. Hundreds of groups would otherwise each state their premium."""
    found = tuple(dict.fromkeys(note for own in notes for note in own))
    if len(found) <= _MOST_NOTES:
        return found
    shared = tuple(note for note in found if sum(note in own for own in notes) > len(notes) / 2)
    return (*shared, f"{len(found) - len(shared)} more notes, such as premiums, belong to single groups.")


def _summand(columns: Ints, group: tuple[Distribution, int]) -> tuple[Summand, Floats]:
    """A group on bins that all columns share, with its exact moments; and the variance that it lacks."""
    distribution, policies = group
    own, rows = np.unique(columns % distribution.ensemble.columns, return_inverse=True)
    mean, variance = distribution.mean[own], distribution.variance[own]
    # A copy is read, so that the large tables that it builds are freed before the next group's.
    lower, upper, below, error = _binned(copy(distribution), own)
    perturbed = np.maximum.accumulate(np.minimum(below + error, below[:, -1:]), axis=1)
    both = [np.maximum(np.diff(cdf, prepend=0.0), 0.0) for cdf in (below, perturbed)]
    for masses in both:
        # The first bin is an atom, which the shift takes to a certain amount.
        masses[variance <= (_CERTAIN * mean) ** 2] = np.arange(len(lower)) == 0
        masses[:] = moment_matched(lower, upper, masses / masses.sum(axis=1, keepdims=True), mean, variance)
    shift = mean - both[0] @ (lower + upper) / 2
    gaps = (lower + upper) / 2 - (mean - shift)[:, None]
    unmatched = np.abs((both[0] * (gaps**2 + (upper - lower) ** 2 / 12)).sum(axis=1) - variance)
    shift[np.abs(shift) < _NEAR * np.sqrt(variance) + 10 * _NEAR * np.abs(mean)] = 0.0
    return Summand(policies, lower, upper, both[0], both[1], shift).rows(rows), policies * unmatched[rows]


def _binned(distribution: Distribution, columns: Ints) -> tuple[Floats, Floats, Floats, Floats]:
    """Bins, and by column the cdf and its error at the top of each. The first column shapes the bins."""
    least, most = distribution.quantile(0.0)[columns], distribution.quantile(1.0)[columns]
    even = np.linspace(np.quantile(least, 0.02), np.quantile(most, 0.98), 129)
    ends = [np.quantile(ends, np.linspace(0, 1, 33), method="nearest") for ends in (least, most)]
    rounding = 1e-3 * _NEAR * (even[-1] - even[0]) + 1e-300

    def reach(points: Floats) -> Floats:
        return _NEAR * np.abs(points) + rounding

    @cache
    def cdf(x: float) -> float:
        return float(distribution.cdf(x)[0][columns[0]])

    points, added, levels = np.concatenate(ends), even, _LEVELS
    for _ in range(_ROUNDS):
        points = np.union1d(points, [distribution.quantile(level)[columns[0]] for level in levels])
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
    below, error = np.array(
        [[part[columns] for part in distribution.cdf(x)] for x in asked[order]]
    ).transpose(1, 2, 0)
    return np.append(points[0], tops[order][:-1]), tops[order], below, error
