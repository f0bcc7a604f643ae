"""Where rates with durations jump, bend or are singular, which is where steps must end."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from msestimate.actuarial.engines.time_grid.grid import probes_of, rates_at
from msestimate.actuarial.process.intensities import Duration, Intensities
from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import ModelError, quoted
from msestimate.core.state_graph import Graph, closure
from msestimate.markov.uniformization.discontinuities import find_corners

_BESIDE = 1e-8  # years on either side of a break
_JUMP = 1e-5  # a relative change
_USUAL = (1e-3, 0.37, 1.3, 7.7)  # readings at which the other clocks are kept, unlikely to be breaks


@dataclass(frozen=True)
class DurationFeatures:
    duration: Duration  # with its breaks known
    matters: Flags  # by state
    jumps: Floats  # the breaks at which a rate or a payment jumps
    singular: bool = False


@dataclass(frozen=True)
class RateFeatures:
    durations: tuple[DurationFeatures, ...]
    breaks: Floats  # years since the start
    jumps: Floats  # those at which a rate jumps
    timed_jumps: Floats  # those at which one does in a state where a duration matters
    onset_jumps: Floats  # those at which a rate jumps with the time of a restart, such as the age at onset
    singular: bool  # whether a rate is a power of the years since the start
    fastest: float  # a typical exit rate of the state that is left soonest
    shortest_cycle: float  # a typical stay on the quickest round trip through states where durations matter


def rate_features(rates: Intensities, begin: float, end: float, longest: float) -> RateFeatures:
    """For the years from `begin` to `end`, at the first of which no duration reads more than `longest`."""
    probe = _Probe(rates, begin, end, longest)
    if not rates.breaks_known:
        rates = probe.scanned()
    durations = tuple(probe.features(axis, one) for axis, one in enumerate(rates.durations))
    breaks = np.array([year for year in rates.breaks if begin + _BESIDE < year < end - _BESIDE])
    timed = np.any(
        [np.zeros(len(rates.graph.states), dtype=bool), *(one.matters for one in durations)], axis=0
    )
    jumping = probe.jumping(breaks)
    jumps = breaks[jumping.any(axis=1)], breaks[jumping[:, timed[rates.graph.origin]].any(axis=1)]
    singular = begin == 0 and _is_singular(partial(probe.at, readings=_USUAL[0]))
    return RateFeatures(
        durations,
        breaks,
        *jumps,
        probe.onset_jumps(breaks),
        singular,
        probe.fastest(),
        probe.shortest_cycle(timed),
    )


def states_where_it_matters(graph: Graph, restarts: Flags, direct: Flags) -> Flags:
    """The `direct` states, and those that lead to one without restarting a duration."""
    return np.asarray(closure(graph.matrix(1.0 * ~restarts) > 0)[:, direct].any(axis=1))


def check_nested(graph: Graph, durations: tuple[DurationFeatures, ...]) -> None:
    """Durations that each restart while the other runs on would need cohorts without end."""
    matter = np.array([one.matters[graph.destination] for one in durations])
    restart = np.array([one.duration.restarts for one in durations])
    outlasts = ((matter & ~restart)[:, None] & (matter & restart)).any(axis=2)
    circular = (outlasts & closure(outlasts).T).any(axis=1)
    if circular.any():
        names = [one.duration.name for one, marked in zip(durations, circular, strict=True) if marked]
        raise ModelError(
            f"Each of {quoted(names)} restarts while another runs on, so expected values cannot be found. "
            "Let one set of states lie within the other, or apart from it. `simulate` follows any clocks."
        )


class _Probe:
    """The rates of a few draws along lines of the Lexis diagram."""

    def __init__(self, rates: Intensities, begin: float, end: float, longest: float) -> None:
        self._rates, self._begin, self._end, self._longest = rates, begin, end, longest
        self._columns = probes_of(rates.ensemble, 3)

    def at(self, years: Floats | float, readings: Floats | float, axis: int | None = None) -> Floats:
        """By point, transition and column. The readings are of all durations, or else of one.

        In that case the others take several usual readings, whose rates count as further columns.
        """
        years, readings = np.broadcast_arrays(years, readings)
        count = len(self._rates.durations)
        points = np.column_stack([years, *[readings] * count])
        if axis is None or count == 1:
            return rates_at(self._rates, points, self._columns)
        others = np.append(False, np.arange(count) != axis)
        stacked = np.concatenate([np.where(others, usual, points) for usual in _USUAL])
        return np.concatenate(np.split(rates_at(self._rates, stacked, self._columns), len(_USUAL)), axis=2)

    def features(self, axis: int, duration: Duration) -> DurationFeatures:
        graph = self._rates.graph
        direct = np.isin(np.arange(len(graph.states)), graph.origin[duration.affects])
        breaks = np.array([cut for cut in duration.breaks if cut < self._end - self._begin + self._longest])
        years = np.maximum.outer(self._some_years, self._begin + breaks - self._longest)
        changed = self._changed(years.ravel(), np.tile(breaks, len(years)), (0, _BESIDE), axis)
        jumps = changed.any(axis=1).reshape(years.shape).any(axis=0)
        # Within a band of the age at onset a rate stays level, but the bands move with the duration.
        smooth = duration.smooth or math.isinf(duration.constant_from)
        duration = replace(duration, smooth=smooth, constant_from=max(duration.constant_from, _BESIDE))
        singular = duration.smooth and _is_singular(partial(self.at, self._some_years[1], axis=axis))
        matters = states_where_it_matters(graph, duration.restarts, direct)
        return DurationFeatures(duration, matters, breaks[jumps], singular)

    def jumping(self, breaks: Floats) -> Flags:
        """By break in time and transition."""
        readings = np.minimum.outer(_USUAL, breaks - self._begin + self._longest).ravel()
        changed = self._changed(np.tile(breaks, len(_USUAL)), readings, (_BESIDE, 0))
        return np.asarray(changed.reshape(len(_USUAL), len(breaks), changed.shape[1]).any(axis=0))

    def onset_jumps(self, breaks: Floats) -> Floats:
        changed = self._changed(breaks + _USUAL[1], np.full(len(breaks), _USUAL[1]), (0, _BESIDE))
        return breaks[changed.any(axis=1)]

    def _changed(
        self, years: Floats, readings: Floats, steps: tuple[float, float], axis: int | None = None
    ) -> Flags:
        """By point and transition: whether a rate jumps within these steps in time and in duration."""
        in_time, in_duration = steps
        years = np.append(years - in_time, years + in_time)
        readings = np.append(readings - in_duration, readings + in_duration)
        return _differ(*np.split(self.at(years, readings, axis), 2))

    def fastest(self) -> float:
        years = np.array([self._begin, min(self._begin + 10, self._end)]) + _BESIDE
        readings = np.array([0.05, 0.6]).repeat(len(years))
        exits = self._rates.graph.exit_rates(self.at(np.tile(years, 2) + readings, readings))
        return float(np.median(exits.max(axis=(0, 1))))

    def shortest_cycle(self, timed: Flags) -> float:
        graph = self._rates.graph
        if not _has_cycle(graph, timed):
            return math.inf
        readings = np.geomspace(1e-4, max(min(self._end - self._begin, 50), 1), 60)
        exits = np.median(graph.exit_rates(self.at(self._begin + readings, readings)), axis=2)
        hazards = np.cumsum(exits * np.diff(readings, prepend=0)[:, None], axis=0)
        stays = np.append(readings, math.inf)[np.count_nonzero(hazards < 1, axis=0)]
        return float(min(stay for stay in stays if _has_cycle(graph, timed & (stays <= stay))))

    def scanned(self) -> Intensities:
        """A user's functions, with their corners found and declared."""
        span, found = self._end - self._begin, [np.array(self._rates.breaks)]
        # Just after a restart, a jump with the time of that restart shows as a jump in time.
        for reading in (1e-11, *_USUAL[2:]) if self._rates.smooth else ():
            first = self._begin + max(reading - self._longest, 1e-4)
            if first < self._end:
                found.append(find_corners(partial(self.at, readings=reading), _cells(first, self._end)))
        breaks = np.unique(np.concatenate(found).round(9))
        durations = [self._scanned(axis, one, breaks, span) for axis, one in enumerate(self._rates.durations)]
        return replace(self._rates, breaks=tuple(breaks.tolist()), durations=tuple(durations))

    def _scanned(self, axis: int, duration: Duration, breaks: Floats, span: float) -> Duration:
        """Along a cohort's diagonal, a corner that is not at a break in time belongs to the duration."""
        found, longest = [np.array(duration.breaks)], span + self._longest
        for origin in (self._begin - self._longest, *self._some_years):
            first, last = max(self._begin - origin, 0) + 1e-4, self._end - origin
            if first < last:
                corners = find_corners(partial(self._along_diagonal, axis, origin), _cells(first, last))
                distances = np.abs((origin + corners)[:, None] - breaks).min(axis=1, initial=1)
                found.append(corners[distances > 1e-5])
        corners = np.unique(np.concatenate(found).round(9))
        corners = corners[np.diff(corners, prepend=-1) > 1e-6]
        edges = np.concatenate([[0.0], corners[corners < longest], [longest]])
        changing = self._changes(axis, edges)
        settled = math.inf if changing[-1] else edges[-2]
        return replace(
            duration,
            breaks=tuple(corners.tolist()),
            smooth=bool(changing.any()),
            constant_from=min(settled, duration.constant_from),
        )

    def _along_diagonal(self, axis: int, origin: float, readings: Floats) -> Floats:
        return self.at(origin + readings, readings, axis)

    def _changes(self, axis: int, edges: Floats) -> Flags:
        """Whether a rate changes with the duration between each two of its readings."""
        shares = np.geomspace(1e-4, 1 - 1e-4, 24)
        readings = edges[:-1, None] + np.diff(edges)[:, None] * shares
        some_years = np.append(self._some_years, np.linspace(self._begin, self._end, 12)[1:])
        years = np.maximum.outer(some_years, self._begin + readings - self._longest)
        own, first = (
            self.at(years.ravel(), np.broadcast_to(one, years.shape).ravel(), axis)
            for one in (readings, readings[:, :1])
        )
        differs = np.asarray(_differ(own, first, share=1e-12).any(axis=1))
        return np.asarray(differs.reshape(years.shape).any(axis=(0, 2)))

    @property
    def _some_years(self) -> Floats:
        return self._begin + min(self._end - self._begin, 50) * np.array([0.0137, 0.2171, 0.6113])


def _has_cycle(graph: Graph, within: Flags) -> bool:
    adjacent = graph.adjacent & within & within[:, None]
    return bool((adjacent & closure(adjacent).T).any())


def _cells(first: float, last: float) -> Floats:
    """Edges for a scan: geometric close to zero and far from it, and elsewhere a quarter apart."""
    edges = np.concatenate(
        [np.geomspace(1e-4, 1, 42), np.arange(1.26, 160, 0.25), 160 * 1.05 ** np.arange(300)]
    )
    return np.concatenate([[first], edges[(edges > first) & (edges < last)], [last]])


def _differ(one: Floats, other: Floats, *, share: float = _JUMP) -> Flags:
    """By point and transition."""
    return np.asarray((np.abs(one - other) > share * np.maximum(one, other)).any(axis=2))


def _is_singular(rates_after: Callable[[Floats], Floats]) -> bool:
    """Whether some rate is far from a straight line near zero, as a power is."""
    first, second, third = rates_after(np.array([1e-9, 1e-4, 2e-4]))
    return bool((np.abs(third - 2 * second + first) > _JUMP * np.maximum(first, third)).any())
