"""Events and exposure by cell, for the transitions out of one state."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, quoted
from msestimate.core.parallel import Executor, run_all
from msestimate.markov.counting_processes import lexis_cells
from msestimate.markov.counting_processes.lexis_cells import ANNIVERSARIES, DAYS, EVENTS, REPORTED_DAYS
from msestimate.observations.experience.cells.covariates import Covariates
from msestimate.observations.experience.cells.grids import (
    AGE,
    CLAIM_DURATION,
    POLICY_DURATION,
    YEAR,
    width_name,
)
from msestimate.observations.experience.cells.premium_dates import (
    PremiumDates,
    anniversary_exposure,
    on_anniversary,
)
from msestimate.observations.experience.cells.reporting_delay import ReportingDelay
from msestimate.observations.experience.records import days
from msestimate.observations.experience.records.histories import NO_EVENT, ActiveStays, ClaimStays, Histories
from msestimate.observations.files.columns import DAYS_PER_YEAR
from msestimate.observations.tables.lexis_splitting import TOLERANCE, Cuts, edges_of

MOST_CELLS = 2_000_000  # of one transition
_CHUNK, _AT_ONCE = 2**17, 16  # stays in a task, and tasks in memory
_SLACK = 4  # days by which the order of two spans in days may differ from their order in calendar months


@dataclass(frozen=True)
class Request:
    origins: Sequence[int]  # several are taken as one state
    destinations: Sequence[int]
    edges: Mapping[str, Floats]  # by clock
    columns: Sequence[str] = ()
    weights: Floats | None = None  # by policy
    count_anniversaries: bool = False  # for the terminations that fall on them


class Tabulator:
    def __init__(self, histories: Histories, executor: Executor) -> None:
        self.histories, self._executor = histories, executor
        self.covariates, self.delay = Covariates(histories), ReportingDelay(histories)
        self._ranges: dict[str, tuple[float, float]] = {}

    def __getstate__(self) -> dict[str, Any]:
        """A copy on a worker does its own work."""
        return vars(self) | {"_executor": None}

    @cached_property
    def premium_dates(self) -> PremiumDates:
        return PremiumDates.of(self.histories)

    def stays_in(self, state: int) -> ActiveStays | ClaimStays:
        in_claim = self.histories.in_claim
        return in_claim[in_claim.state == state] if state else self.histories.active

    def range_of(self, clock: str) -> tuple[float, float]:
        """The lowest and the highest reading of a clock in the study."""
        histories = self.histories
        if clock == YEAR:
            return days.year_of(histories.start), days.year_of(histories.end + 1)
        if clock not in self._ranges:
            kinds: list[ActiveStays | ClaimStays] = [histories.in_claim]
            firsts = range(0, 0 if clock == CLAIM_DURATION else len(histories.active.stop), _CHUNK)
            kinds += [histories.active[first : first + _CHUNK] for first in firsts]
            found = [self._range_in(clock, stays) for stays in kinds if len(stays.stop)] or [(0.0, 1.0)]
            low, high = min(low for low, _ in found), max(high for _, high in found)
            self._ranges[clock] = low, max(high, low + 1 / DAYS_PER_YEAR)
        return self._ranges[clock]

    def readings(self, clock: str, stays: ActiveStays | ClaimStays) -> tuple[Floats, Floats]:
        """A clock as each stay enters the study, and as it leaves."""
        zeros, start, end = self._zeros(clock, stays), self.histories.start, self.histories.end + 1
        entry, leaving = (np.clip(day, start, end) for day in (_observed_from(stays), stays.stop))
        if clock == CLAIM_DURATION:
            return (entry - zeros) / DAYS_PER_YEAR, (leaving - zeros) / DAYS_PER_YEAR
        origin = days.FIRST_YEAR * (clock == YEAR)
        return origin + days.years_between(zeros, entry), origin + days.years_between(zeros, leaving)

    def edges_from(self, clock: str, cuts: Cuts) -> Floats:
        """The edges of bands, from the user's width or list of cuts. A duration's first band starts at 0."""
        low, high = self.range_of(clock)
        edges = edges_of(cuts, low if clock in (AGE, YEAR) else 0.0, high, clock)
        first = np.searchsorted(edges, low + TOLERANCE, side="right") - 1
        return np.asarray(edges[max(first, 0) : np.searchsorted(edges, high - TOLERANCE) + 1])

    def cells(self, request: Request) -> list[pd.DataFrame]:
        """For each destination: `events`, `exposure`, each clock's lower bound and width, and the columns."""
        by_origin = [self._cells_from(origin, request) for origin in request.origins]
        return [_pooled(tables) for tables in zip(*by_origin, strict=True)]

    def _cells_from(self, origin: int, request: Request) -> list[pd.DataFrame]:
        stays = self.stays_in(origin)
        edges = {name: own for name, own in request.edges.items() if origin or name != CLAIM_DURATION}
        group, groups = self.covariates.groups(list(request.columns), stays)
        if len(groups) * math.prod(map(len, edges.values())) >= 2**62:
            raise _too_many_cells(request)
        counted = request.count_anniversaries and origin == 0
        due = [state for state in request.destinations if counted and state in self.premium_dates.shares]
        keys, sums = self._sums(request, stays, group, edges, due)
        bands: dict[str, Ints] = {}
        described: dict[str, Floats] = {}
        for clock in reversed(edges):
            keys, bands[clock] = np.divmod(keys, len(edges[clock]) - 1)
        for clock, own in edges.items():
            described |= {clock: own[bands[clock]], width_name(clock): np.diff(own)[bands[clock]]}
        cells = pd.concat([pd.DataFrame(described), groups.iloc[keys].reset_index(drop=True)], axis=1)
        tables = []
        for place, state in enumerate(request.destinations):
            is_claim = origin == 0 and state < len(self.histories.live_states)
            events, years = (
                sums[:, EVENTS + place],
                sums[:, REPORTED_DAYS if is_claim else DAYS] / DAYS_PER_YEAR,
            )
            if state in due:
                lapsed = sums[:, EVENTS + len(request.destinations) + due.index(state)]
                policy_year = bands.get(POLICY_DURATION, np.zeros(len(keys), dtype=int))
                reached = anniversary_exposure(sums[:, ANNIVERSARIES], lapsed, policy_year)
                share = self.premium_dates.shares[state]
                events, years = events + lapsed, share * reached + (1 - share) * years
            tables.append(cells.assign(events=events, exposure=years))
        return tables

    def _sums(
        self,
        request: Request,
        stays: ActiveStays | ClaimStays,
        group: Ints,
        edges: Mapping[str, Floats],
        due: list[int],
    ) -> tuple[Ints, Floats]:
        """The outcomes are the destinations, those of `due` on an anniversary, and any other event."""
        reported = np.append(0.0, np.cumsum(self.delay.known))
        lead = self.premium_dates.lead if due else -1
        outcomes = len(request.destinations) + len(due) + 1
        work = partial(
            lexis_cells.cells_of_stays,
            cuts=_cuts(edges),
            calendar=days.calendar(),
            window=lexis_cells.Window(self.histories.start, self.histories.end, reported, lead),
            outcomes=outcomes,
        )
        total = np.zeros(0, dtype=np.int64), np.zeros((0, EVENTS + outcomes))
        chunks = [slice(first, first + _CHUNK) for first in range(0, len(group), _CHUNK)]
        # Many groups make many cells, and a limit must be met before the memory is spent.
        step = _AT_ONCE if group.max(initial=0) < 100 else 2
        for first in range(0, len(chunks), step):
            tasks = [
                self._task(request, stays[it], group[it], list(edges), due) for it in chunks[first:][:step]
            ]
            total = lexis_cells.merged([total, *run_all(work, tasks, executor=self._executor)])
            if len(total[0]) > MOST_CELLS:
                raise _too_many_cells(request)
        return total

    def _task(
        self,
        request: Request,
        stays: ActiveStays | ClaimStays,
        group: Ints,
        clocks: list[str],
        due: list[int],
    ) -> lexis_cells.Stays:
        listed, issue = len(request.destinations), self.histories.policies.issue[stays.policy]
        by_state = np.full(len(self.histories.states) + 2, listed + len(due), dtype=np.int32)
        by_state[list(request.destinations)], by_state[NO_EVENT] = np.arange(listed), NO_EVENT
        outcome = by_state[stays.to]
        if isinstance(stays, ActiveStays):
            outcome[stays.known > self.delay.as_of] = NO_EVENT
        for place, state in enumerate(due):
            ended = np.flatnonzero(stays.to == state)
            on_due = on_anniversary(issue[ended], stays[ended], self.premium_dates.lead)
            outcome[ended[on_due]] = listed + place
        zeros = np.array([self._zeros(clock, stays) for clock in clocks], dtype=np.int32)
        return lexis_cells.Stays(
            stays.begin.astype(np.int32),
            _observed_from(stays).astype(np.int32),
            stays.stop.astype(np.int32),
            outcome,
            group.astype(np.int64),
            np.ones(len(group)) if request.weights is None else request.weights[stays.policy].astype(float),
            issue,
            zeros.reshape(len(clocks), len(group)),
        )

    def _zeros(self, clock: str, stays: ActiveStays | ClaimStays) -> Ints:
        """The day on which a clock reads zero, or for the year, reads the calendar's first."""
        policies = self.histories.policies
        if clock == YEAR:
            return np.zeros(len(stays.stop), dtype=np.int32)
        if clock == CLAIM_DURATION:
            assert isinstance(stays, ClaimStays)
            return stays.onset
        if clock == POLICY_DURATION:
            return np.asarray(policies.issue[stays.policy])
        if policies.birth is None:
            raise DataError("`age` is needed, but the policies have no dates of birth. Name them in `birth`.")
        return np.asarray(policies.birth[stays.policy])

    def _range_in(self, clock: str, stays: ActiveStays | ClaimStays) -> tuple[float, float]:
        zeros, start = self._zeros(clock, stays), self.histories.start
        last = np.minimum(stays.stop, self.histories.end + 1)
        # An event on the study's first day belongs to the day before.
        first = np.maximum(_observed_from(stays), start - (stays.stop == start).astype(np.int32))
        lowest, highest = first - zeros, last - zeros
        if clock == CLAIM_DURATION:
            return float(lowest.min()) / DAYS_PER_YEAR, float(highest.max()) / DAYS_PER_YEAR
        young, old = lowest <= lowest.min() + _SLACK, highest >= highest.max() - _SLACK
        low = 0.0 if lowest.min() == 0 else days.years_between(zeros[young], first[young]).min()
        return float(low), float(days.years_between(zeros[old], last[old]).max())


def _pooled(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, ignore_index=True)
    if keys := [name for name in table if name not in ("events", "exposure")]:
        return table.groupby(keys, dropna=False, as_index=False, observed=True).sum()
    return table.sum().to_frame().T


def _observed_from(stays: ActiveStays | ClaimStays) -> Ints:
    return stays.observed_from if isinstance(stays, ClaimStays) else stays.begin


def _cuts(edges: Mapping[str, Floats]) -> lexis_cells.Cuts:
    """A claim's duration is cut at the nearest whole day, and the other clocks by calendar months."""
    counts = np.array([len(own) - 2 for own in edges.values()], dtype=np.int64)
    whole = np.zeros((len(edges), counts.max(initial=0)), dtype=np.int64)
    fraction = np.zeros(whole.shape)
    for place, (clock, own) in enumerate(edges.items()):
        if clock == CLAIM_DURATION:
            whole[place, : counts[place]] = np.floor(own[1:-1] * DAYS_PER_YEAR + 0.5)
            continue
        months = 12 * (own[1:-1] - days.FIRST_YEAR * (clock == YEAR))
        whole[place, : counts[place]] = np.floor(months + 100 * TOLERANCE)
        fraction[place, : counts[place]] = months - whole[place, : counts[place]]
    in_months = np.array([clock != CLAIM_DURATION for clock in edges], dtype=bool)
    return lexis_cells.Cuts(in_months, counts, whole, fraction)


def _too_many_cells(request: Request) -> DataError:
    return DataError(
        f"Cutting by {quoted([*request.edges, *request.columns])} makes more than {MOST_CELLS:,} cells. "
        "Round any column that has many distinct values, or use fewer columns or wider bands."
    )
