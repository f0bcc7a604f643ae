"""Cohorts on a Lexis diagram: people whose durations restarted at the same times, and the steps they take.

Along its own diagonal a cohort's durations are known, so its rates depend on time alone. Its steps end at
every time of the diagram and wherever one of its durations reaches a cut, so no rate jumps within a step.

A cohort is named by a key, which holds three numbers for each duration: when it was zero, since when it is
followed, and the place among the times until which. A duration that no longer matters is `UNTIMED`.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, expand, opens_run
from msestimate.markov.interpolation.piecewise_polynomial import lagrange

ORIGIN, SINCE, UNTIL = range(3)
UNTIMED = np.array([-np.inf, -np.inf, np.inf])
_SAME = 1e-9  # years, within which a cut is taken to fall on a time of the diagram


class TooManyStepsError(Exception):
    """The cohorts have more steps than were allowed."""


class DurationAxis(NamedTuple):
    """What the diagram needs to know of one duration."""

    restarts: Flags  # by transition
    matters: Flags  # by state: whether a rate there, or after transitions that keep it running, depends on it
    cuts: Floats  # increasing readings at which a step must end
    singular: bool  # whether a rate behaves like a power of it near zero
    constant_from: float


class Pooling(NamedTuple):
    """Values change smoothly with the origin of an old cohort, so those of a period are replaced by a few.

    That happens `delay` years after the period's end, or after its own length if that is longer.
    """

    periods: Floats  # their edges
    delay: float


class Steps(NamedTuple):
    """Steps in order of cohort and time. `low` and `high` count from the cohort's latest restart."""

    cohort: Ints
    interval: Ints  # of the diagram's times
    low: Floats
    high: Floats
    power: Floats  # the nodes are spaced evenly in the root of this order of the time since the restart
    closes: Flags  # whether it ends its interval


@dataclass(frozen=True)
class Diagram:
    """Increasing times, the durations, and the number of Gauss nodes in each step."""

    times: Floats
    axes: tuple[DurationAxis, ...]
    order: int
    pooling: Pooling | None = None

    @cached_property
    def nodes(self) -> Floats:
        return gauss(self.order)[0]

    def interval_of(self, times: Floats) -> Ints:
        return np.searchsorted(self.times, times, side="right") - 1

    def entries(self, axis: int, origins: Floats, since: Floats) -> Floats:
        """The part of a key for one duration, by cohort."""
        ends = origins + self.axes[axis].constant_from
        if self.pooling is not None:
            begins, period_ends = self._periods(origins)
            pooled = period_ends + np.maximum(self.pooling.delay, period_ends - begins)
            ends = np.where((origins == since) & (pooled + 2 * (period_ends - begins) < ends), pooled, ends)
        until = np.maximum(np.searchsorted(self.times, ends - _SAME), self.interval_of(since) + 1)
        entries = np.column_stack([origins, since, np.minimum(until, len(self.times) - 1)])
        return np.where((ends <= since)[:, None], UNTIMED, entries)

    def successors(self, keys: Floats) -> tuple[Ints, Floats, Floats]:
        """Who takes over when cohorts end: each successor's cohort by position, its key and its share."""
        owner, shares = np.arange(len(keys)), np.ones(len(keys))
        until = keys[:, :, UNTIL].min(axis=1)
        now, expired = self.times[until.astype(np.int64)], keys[:, :, UNTIL] == until[:, None]
        # An older duration rejoins the cohort that it came from. A younger one has none to join.
        latest = np.where(expired, keys[:, :, ORIGIN], -np.inf).max(axis=1)
        keys = keys.copy()
        keys[:, :, SINCE] = np.where(keys[:, :, ORIGIN] >= latest[:, None], now[:, None], keys[:, :, SINCE])
        for axis, duration in enumerate(self.axes):
            settled = keys[:, axis, ORIGIN] + duration.constant_from <= now[owner] + _SAME
            keys[settled & expired[owner, axis], axis] = UNTIMED
            pooled = ~settled & expired[owner, axis]
            if pooled.any():
                origins, weights = self._pooled(keys[pooled, axis, ORIGIN])
                row, _ = expand(np.where(pooled, weights.shape[1], 1))
                keys, owner, shares, pooled = keys[row], owner[row], shares[row], pooled[row]
                keys[pooled, axis] = self.entries(axis, origins.ravel(), now[owner[pooled]])
                shares[pooled] *= weights.ravel()
        return owner, keys, shares

    def steps(self, keys: Floats) -> Steps:
        """The steps of these cohorts, which are numbered from 0."""
        zero, times = latest_restart(keys), self.times
        begin = np.maximum(keys[:, :, SINCE].max(axis=1), times[0])
        first = self.interval_of(begin)
        last = np.minimum(keys[:, :, UNTIL].min(axis=1), len(times) - 1).astype(np.int64)
        cohort, place = expand(last - first)
        ends = [(cohort, times[first[cohort] + place + 1] - zero[cohort])]
        ends += [self._cuts(axis, keys, begin - zero, times[last] - zero) for axis in range(len(self.axes))]
        closes = np.arange(sum(len(part[0]) for part in ends)) < len(cohort)
        cohort, high = map(np.concatenate, zip(*ends, strict=True))
        order = np.lexsort((high, cohort))
        cohort, high, closes = cohort[order], high[order], closes[order]
        distinct = opens_run(cohort) | opens_run(high) | closes
        cohort, high, closes = cohort[distinct], high[distinct], closes[distinct]
        low = np.where(opens_run(cohort), (begin - zero)[cohort], np.roll(high, 1))
        interval = (last - np.cumsum(last - first))[cohort] + np.cumsum(closes) - closes
        singular = np.isfinite(keys[:, :, ORIGIN]) @ [axis.singular for axis in self.axes]
        power = np.where(singular[cohort] & (high > 2 * low), 2.0 * self.order, 1.0)
        return Steps(cohort, interval, low, high, power, closes | closes_run(cohort))

    def _cuts(self, axis: int, keys: Floats, begin: Floats, end: Floats) -> tuple[Ints, Floats]:
        """The cohort of each cut of one duration, and its time since that cohort's latest restart."""
        zero = latest_restart(keys)
        cuts = self.axes[axis].cuts - (zero - keys[:, axis, ORIGIN])[:, None]
        cohort, place = np.nonzero((cuts > begin[:, None] * (1 + _SAME)) & (cuts < end[:, None]))
        cuts = cuts[cohort, place]
        apart = self.interval_of(zero[cohort] + cuts - _SAME) == self.interval_of(zero[cohort] + cuts + _SAME)
        return cohort[apart], cuts[apart]

    def _periods(self, origins: Floats) -> tuple[Floats, Floats]:
        assert self.pooling is not None
        edges = self.pooling.periods
        period = np.clip(np.searchsorted(edges, origins, side="right") - 1, 0, len(edges) - 2)
        return edges[period], edges[period + 1]

    def _pooled(self, origins: Floats) -> tuple[Floats, Floats]:
        """The origins that stand for each of these, and their weights."""
        begins, ends = self._periods(origins)
        nodes = gauss(self.order + 2)[0]
        weights = lagrange(nodes, (origins - begins) / (ends - begins))
        return begins[:, None] + (ends - begins)[:, None] * nodes, weights


class Cohorts:
    """The cohorts met so far, each with a number and its steps."""

    def __init__(self, diagram: Diagram, most_steps: int) -> None:
        self.diagram, self._most_steps = diagram, most_steps
        self.keys = np.empty((0, len(diagram.axes), 3))
        self.steps = diagram.steps(self.keys)
        self.first_step = np.zeros(1, dtype=np.int64)  # by cohort, and then the number of steps
        self.zero = np.empty(0)  # by cohort: the time of its latest restart
        self._numbers: dict[tuple[float, ...], int] = {}
        self._ends = np.empty(0, dtype=complex)

    def numbers(self, keys: Floats) -> Ints:
        """The number of each key's cohort, which is added if it is new."""
        known, rows = self._numbers, keys.reshape(len(keys), 3 * keys.shape[1]).tolist()
        numbers = np.array([known.setdefault(tuple(row), len(known)) for row in rows], dtype=np.int64)
        distinct, first = np.unique(numbers, return_index=True)
        if len(known) > len(self.keys):
            self._add(keys[first[distinct >= len(self.keys)]])
        return numbers

    def step_at(self, cohorts: Ints, years: Floats) -> Ints:
        """The step of each cohort that holds so many years after its latest restart."""
        # Complex numbers sort by their real part and then their imaginary part.
        found = np.searchsorted(self._ends, cohorts + 1j * years, side="right")
        return np.minimum(found, self.first_step[cohorts + 1] - 1)

    def nodes(self, steps: Ints) -> Floats:
        """By step and node: the years since the cohort's latest restart."""
        low, high, power = self._roots(steps)
        return np.asarray((low + (high - low) * self.diagram.nodes) ** power)

    def spans(self, steps: Ints) -> Floats:
        """By step and node: the years that the node stands for."""
        low, high, power = self._roots(steps)
        nodes, weights = gauss(self.diagram.order)
        return np.asarray(weights * (high - low) * power * (low + (high - low) * nodes) ** (power - 1))

    def positions(self, steps: Ints, years: Floats) -> Floats:
        """Where years since the latest restart lie within steps, from 0 to 1. It inverts `nodes`."""
        low, high, power = self._roots(steps)
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.nan_to_num((years ** (1 / power) - low) / (high - low)).clip(0, 1)

    def times(self, steps: Ints, years: Floats) -> Floats:
        """Years since the latest restart as times, which rounding must not take out of their interval."""
        edges, interval = self.diagram.times, self.steps.interval[steps, None]
        times = self.zero[self.steps.cohort[steps], None] + years
        return np.clip(times, edges[interval], np.nextafter(edges, -np.inf)[interval + 1])

    def _roots(self, steps: Ints) -> tuple[Floats, Floats, Floats]:
        power = self.steps.power[steps, None]
        return self.steps.low[steps, None] ** (1 / power), self.steps.high[steps, None] ** (1 / power), power

    def _add(self, keys: Floats) -> None:
        intervals = np.minimum(keys[:, :, UNTIL].min(axis=1), len(self.diagram.times))
        intervals -= self.diagram.interval_of(keys[:, :, SINCE].max(axis=1))
        if self.first_step[-1] + intervals.sum() > self._most_steps:
            raise TooManyStepsError
        new = self.diagram.steps(keys)
        counts = np.bincount(new.cohort, minlength=len(keys))
        new = new._replace(cohort=new.cohort + len(self.keys))
        self.first_step = np.append(self.first_step, self.first_step[-1] + np.cumsum(counts))
        self.steps = Steps(*map(np.append, self.steps, new))
        self.keys = np.concatenate([self.keys, keys])
        self.zero = np.append(self.zero, latest_restart(keys))
        self._ends = np.append(self._ends, new.cohort + 1j * new.high)


def latest_restart(keys: Floats) -> Floats:
    """By cohort. Short durations count from here, since they would be lost in the rounding of a time."""
    latest = keys[:, :, ORIGIN].max(axis=1)
    return np.where(np.isfinite(latest), latest, 0.0)


@cache
def gauss(order: int) -> tuple[Floats, Floats]:
    """The nodes and weights of Gauss–Legendre quadrature on (0, 1)."""
    nodes, weights = np.polynomial.legendre.leggauss(order)
    return (1 + nodes) / 2, weights / 2
