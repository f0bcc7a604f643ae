"""Means over simulated policies in every draw, with the contract without its path rules as control variate.

With Y what a path pays and X what it would pay without those rules, the estimate is Ȳ + β(E[X] − X̄), where
E[X] is exact and β comes from regression (Glasserman, 2004). If the rules never bite, the result is exact.

One column is simulated alone, on as many paths as its error needs. The others share fewer paths, which tell
only how each differs from that one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from msestimate.actuarial.engines.path_dependent.simulated_policies import (
    REPLICATES,
    Batch,
    Payer,
    SimulatedPolicies,
    in_threads,
    run,
)
from msestimate.actuarial.engines.time_grid.grid import spread_over
from msestimate.core.arrays import Flags, Floats, Ints

TOLERANCE = 0.002
FEW_COLUMNS = 8  # which are as quick to simulate one by one
_OWN_ERROR, _SHARED_ERROR = TOLERANCE / 3, TOLERANCE / 2  # the standard errors to aim at
_PILOT_PATHS, _FEWEST_SHARED, _MOST_SHARED = 2**14, 2**15, 2**17
# So many paths are nearly always enough, so two similar contracts or scenarios get the very same ones.
_FEWEST_OWN, _MOST_OWN = 2**19, 2**23
_OWN_EVENTS, _SHARED_EVENTS, _LEFT_EVENTS = 2**26, 2**21, 2**28
_LEAST_EFFECTIVE = 0.05  # share of the paths
_PILOT_COLUMNS = 24


@dataclass(frozen=True)
class Question:
    """Quantities to average. After them come the control variates of the first few, in that order."""

    payer: Callable[[int], Payer]  # from the column of the amounts to values by path and quantity
    exact: Floats  # the means of the control variates, by column
    others: Sequence[Floats]  # amounts by column that the values depend on, beside the contract's
    figure: Callable[
        [Floats, Ints], Floats
    ]  # from means by quantity, replicate and column to those that are judged


@dataclass(frozen=True)
class Averages:
    means: Floats  # by quantity and column
    replicates: Floats  # by quantity, replicate and column
    first: int  # the column that was simulated alone


def controlled_means(policies: SimulatedPolicies, question: Question, *, rough: bool = False) -> Averages:
    """With `rough`, the draws get no more than the fewest paths."""
    return _Estimator(policies, question, rough).averages()


def relative_errors(figures: Floats) -> Floats:
    """The standard error of each column's mean over the replicates, relative to it."""
    with np.errstate(invalid="ignore", divide="ignore"):
        errors = figures.std(axis=-2, ddof=1) / math.sqrt(REPLICATES) / np.abs(figures.mean(axis=-2))
    return np.where(np.isfinite(errors), errors, 0.0)


def first_column(exact: Floats) -> int:
    """The MLE, or else the first draw whose values are finite."""
    return int(np.isfinite(exact).all(axis=0).argmax())


def means_alone(policies: SimulatedPolicies, payer: Payer, column: int, count: int) -> Floats:
    """By replicate and quantity."""
    return np.array(run(policies.alone(column, count, partial(_mean_of, payer))))


def means_shared(
    policies: SimulatedPolicies, batches: Sequence[Batch], values: Sequence[Floats], columns: Ints
) -> tuple[Floats, Flags]:
    """Means by replicate, quantity and column, and whether each column had enough effective paths."""

    def of_tile(tile: Ints) -> tuple[Floats, Flags]:
        sums, totals, squares = [], [], np.zeros(len(tile))
        for own, weights in zip(values, policies.weights(batches, tile), strict=True):
            sums.append(own.T @ weights)
            totals.append(weights.sum(axis=0))
            squares += np.einsum("ij,ij->j", weights, weights)
        total = np.mean(totals, axis=0) + 1e-300
        mean = np.mean(sums, axis=0) / total
        # A replicate is the linear part of the ratio of the two sums, so their mean is that ratio.
        replicates = mean + (np.array(sums) - mean * np.array(totals)[:, None]) / total
        effective = (total * len(values)) ** 2 / (squares + 1e-300)
        return replicates, (effective > _LEAST_EFFECTIVE * sum(map(len, values))) & (np.abs(total - 1) < 0.1)

    means, served = zip(*in_threads(of_tile, policies.tiles(columns)), strict=True)
    return np.concatenate(means, axis=-1), np.concatenate(served)


def _mean_of(payer: Payer, batch: Batch, weights: Floats) -> Floats:
    return np.asarray(weights @ payer(batch.paths))


class _Estimator:
    def __init__(self, policies: SimulatedPolicies, question: Question, rough: bool) -> None:
        self._policies, self._question, self._rough = policies, question, rough
        self._first = first_column(question.exact)
        self._payer = question.payer(self._first)
        self._fixed = len(policies.points) if policies.points else None
        self._slopes = self._regression()

    def averages(self) -> Averages:
        own, count = self._first_alone()
        columns = np.arange(self._policies.ensemble.columns)
        found = np.repeat(own, len(columns), axis=-1)
        left = np.delete(columns, self._first)
        if len(columns) > FEW_COLUMNS:
            served = self._share(found, own)
            left = left[~served[left]]
            count = self._fixed or self._policies.affordable(_LEFT_EVENTS / max(len(left), 1), _MOST_SHARED)
        for column in left.tolist():
            found[..., [column]] = self._alone(self._question.payer(column), column, count)
        return Averages(found.mean(axis=1), found, self._first)

    def _regression(self) -> Floats:
        """β, by quantity and control variate. Where the paths cannot tell, a quantity follows its own."""

        def sample(batch: Batch, weights: Floats) -> Floats:
            return np.column_stack([weights, self._payer(batch.paths)])

        count = min(self._fixed or _PILOT_PATHS, _PILOT_PATHS)
        table = np.concatenate([job() for job in self._policies.alone(self._first, count, sample)])
        weights, values = table[:, 0], table[:, 1:]
        sizes = np.sqrt(weights @ values**2)
        values = (values - np.average(values, axis=0, weights=weights)) * np.sqrt(weights)[:, None]
        paid, controls = np.split(values, [-len(self._question.exact)], axis=1)
        own = np.eye(paid.shape[1], controls.shape[1])
        # A control variate that is the same on all paths varies only by rounding.
        sizes = np.where(
            np.linalg.norm(controls, axis=0) > 1e-7 * sizes[paid.shape[1] :], sizes[paid.shape[1] :], np.inf
        )
        fitted = np.linalg.lstsq(controls / sizes, paid - controls @ own.T, rcond=1e-4)[0]
        return np.asarray(own + fitted.T / sizes)

    def _controlled(self, means: Floats, columns: Ints) -> Floats:
        """From means by replicate, quantity and column, to those by quantity, replicate and column."""
        paid, controls = np.split(means, [len(self._slopes)], axis=1)
        with np.errstate(invalid="ignore"):
            return np.asarray(paid + self._slopes @ (self._question.exact[:, columns] - controls)).swapaxes(
                0, 1
            )

    def _alone(self, payer: Payer, column: int, count: int) -> Floats:
        return self._controlled(
            means_alone(self._policies, payer, column, count)[..., None], np.array([column])
        )

    def _error(self, means: Floats, columns: Ints) -> Floats:
        return np.asarray(relative_errors(self._question.figure(means, columns)).max(axis=0))

    def _first_alone(self) -> tuple[Floats, int]:
        most = self._fixed or self._policies.affordable(_OWN_EVENTS, _MOST_OWN)
        count = self._fixed or min(_FEWEST_OWN, max(most // 8, _PILOT_PATHS))
        while True:
            own = self._alone(self._payer, self._first, count)
            error = self._error(own, np.array([self._first]))[0]
            if error <= _OWN_ERROR or count >= most:
                return own, count
            count = min(most, count * _factor(error / _OWN_ERROR))

    def _share(self, found: Floats, own: Floats) -> Flags:
        """Fill in the columns that shared paths can serve, and mark them."""
        policies, columns = self._policies, np.arange(found.shape[-1])
        most = self._fixed or policies.affordable(
            _SHARED_EVENTS, _FEWEST_SHARED if self._rough else _MOST_SHARED
        )
        count = self._fixed or min(most, _FEWEST_SHARED)
        weighted = self._weighted(count, own)
        pilot = np.union1d(self._first, spread_over(columns[2:-2], _PILOT_COLUMNS))
        means, served = weighted(pilot)
        if served.mean() < 0.5:
            return np.zeros(len(columns), dtype=bool)
        error = np.quantile(self._error(means, pilot)[served], 0.9)
        if error > _SHARED_ERROR and count < most:
            weighted = self._weighted(min(most, count * _factor(error / _SHARED_ERROR)), own)
        means, served = weighted(columns)
        found[..., served] = means[..., served]
        return served

    def _weighted(self, count: int, own: Floats) -> Callable[[Ints], tuple[Floats, Flags]]:
        """From columns, the first among them, to their means on shared paths and whether those served."""
        policies = self._policies
        chosen, shares = policies.representatives(self._question.others, self._first)
        batches = in_threads(partial(policies.shared, count), range(REPLICATES))
        payers = [self._question.payer(column) for column in chosen]
        values = in_threads(lambda batch: np.hstack([payer(batch.paths) for payer in payers]), batches)

        def weighted(columns: Ints) -> tuple[Floats, Flags]:
            means, served = means_shared(policies, batches, values, columns)
            means = means.reshape(REPLICATES, len(chosen), -1, len(columns))
            means = self._controlled(np.einsum("rkqc,kc->rqc", means, shares[:, columns]), columns)
            place = np.searchsorted(columns, self._first)
            return _anchored(means, means[..., [place]], own) if served[place] else means, served

        return weighted


def _anchored(means: Floats, first: Floats, own: Floats) -> Floats:
    """Move every column in proportion, so that the `first` has the means of its `own` simulation."""
    with np.errstate(invalid="ignore", divide="ignore"):
        sizes = np.nan_to_num(means.mean(axis=1, keepdims=True) / first.mean(axis=1, keepdims=True), nan=1.0)
    return np.asarray(means + sizes.clip(0, 4) * (own - first))


def _factor(excess: float) -> int:
    """By which to multiply the paths, so as to divide their error by `excess`."""
    return int(2 ** math.ceil(2 * math.log2(excess)))
