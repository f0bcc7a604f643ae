"""The schedule of visits of a panel, with those that the dead would have had if they had lived.

The visits of the dead are cut short, yet a replicate in which they survive needs the rest. So each takes over
the later visits of someone else who was still followed then, and of a third person if that one died too. The
end of follow-up then has the distribution that the reverse Kaplan–Meier estimator gives it.
"""

from dataclasses import dataclass, fields

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, expand, opens_run
from msestimate.inference.diagnostics.replication.piecewise_rates import INSTANT

_NEIGHBOURS = 10  # visits, among which one like a given visit is drawn
_SURVIVORS = 30  # in each stratum of the times of entry
_MOST_STRATA = 20


@dataclass(frozen=True)
class Schedule:
    """Intervals with fixed covariates, by person and time."""

    person: Ints
    start: Floats
    stop: Floats
    segment: Ints  # the one of the data whose covariates it has
    exact: Flags  # whether every transition in it is observed
    visit: Ints  # the segment of the data that ends in a visit like the one at its end, or −1 without one

    def __getitem__(self, which: Ints | Flags) -> "Schedule":
        return Schedule(*(getattr(self, field.name)[which] for field in fields(self)))


def completed(seen: Schedule, died: Flags, rng: np.random.Generator) -> tuple[Schedule, Flags]:
    """The schedule with the visits after each death, and which of its intervals are in `seen`."""
    last = np.flatnonzero(closes_run(seen.person))
    entry = seen.start[opens_run(seen.person)]
    years = seen.stop - entry[seen.person]
    found = [_borrowed(seen, years, died, own, rng) for own in _strata(entry, seen.exact[last], died)]
    person, later, visit = (np.concatenate(part) for part in zip(*found, strict=True))
    # Nobody is followed past the end of the study, and every follow-up ends in a visit.
    stop = np.minimum(entry[person] + later, seen.stop.max())
    order = np.lexsort((stop, person))
    person, stop, visit = person[order], stop[order], visit[order]
    start = np.where(opens_run(person), seen.stop[last][person], np.roll(stop, 1))
    added = Schedule(person, start, stop, seen.segment[last][person], seen.exact[last][person], visit)
    added = added[stop > start + INSTANT]
    whole = Schedule(*(np.append(getattr(seen, f.name), getattr(added, f.name)) for f in fields(seen)))
    order = np.argsort(whole.person, kind="stable")
    return whole[order], order < len(seen.person)


def _strata(entry: Floats, exact: Flags, died: Flags) -> list[Flags]:
    """People who may take over each other's visits, being observed in one way from about the same time."""
    kinds = [exact, ~exact] if (exact & ~died).any() and (~exact & ~died).any() else [np.ones_like(exact)]
    strata = []
    for kind in kinds:
        entries = entry[kind & ~died]
        n = min(len(entries) // _SURVIVORS, _MOST_STRATA)
        cuts = np.unique(np.quantile(entries, np.arange(1, n) / n, method="lower")) if n > 1 else entries[:0]
        band = np.searchsorted(cuts[cuts < entries.max(initial=-np.inf)], entry)
        strata += [kind & (band == b) for b in np.unique(band[kind])]
    return strata


def _borrowed(
    seen: Schedule, years: Floats, died: Flags, members: Flags, rng: np.random.Generator
) -> tuple[Ints, Floats, Ints]:
    """The person, years since entry and kind of each visit that the dead of one stratum borrow."""
    ends = closes_run(seen.person)
    last, ranked = np.flatnonzero(ends), np.flatnonzero(members)
    ranked = ranked[np.argsort(years[last[ranked]], kind="stable")]
    # One axis, on which the people follow each other, lets one search find a row of any of them.
    spacing = years.max() + 1
    axis = years + spacing * seen.person
    alive = np.flatnonzero(members[seen.person] & (seen.visit >= 0) & ~(ends & died[seen.person]))
    alive = alive[np.argsort(years[alive], kind="stable")]

    person = np.flatnonzero(members & died)
    now, at_visit = years[last[person]], seen.visit[last[person]] >= 0
    found = [(person[:0], now[:0], person[:0])]
    while len(person):
        # After a dated death comes the rest of anyone followed for longer...
        longer = np.searchsorted(years[last[ranked]], now + INSTANT)
        donor = ranked[np.minimum(rng.integers(longer, np.maximum(len(ranked), longer + 1)), len(ranked) - 1)]
        after = np.searchsorted(axis, now + INSTANT + spacing * donor).clip(max=last[donor] + 1) - 1
        shift, goes_on = np.zeros(len(person)), longer < len(ranked)
        # ...and after a death found at a visit, what followed a visit like it, which may be nothing.
        if len(alive) and at_visit.any():
            like = alive[_near(years[alive], now[at_visit], rng)]
            donor[at_visit], after[at_visit] = seen.person[like], like
            shift[at_visit] = now[at_visit] - years[like]
            goes_on[at_visit] = now[at_visit] <= years[alive[-1]] + INSTANT
        owner, position = expand((last[donor] - after) * goes_on)
        row = after[owner] + 1 + position
        kept = (seen.visit[row] >= 0) | (row == last[ranked[-1]])
        found.append((person[owner][kept], (years[row] + shift[owner])[kept], seen.visit[row][kept]))
        end = years[last[donor]] + shift
        goes_on &= died[donor] & (end > now + INSTANT)
        person, now, at_visit = person[goes_on], end[goes_on], seen.visit[last[donor[goes_on]]] >= 0
    people, later, visits = (np.concatenate(part) for part in zip(*found, strict=True))
    return people, later, visits


def _near(times: Floats, wanted: Floats, rng: np.random.Generator) -> Ints:
    """For each wanted time, a random position among the equal ones of rising `times`, or else the nearest."""
    low, high = np.searchsorted(times, wanted - INSTANT), np.searchsorted(times, wanted + INSTANT)
    reach = np.where(high > low, 0, _NEIGHBOURS // 2)
    return rng.integers(np.maximum(low - reach, 0), np.minimum(high + reach, len(times)))
