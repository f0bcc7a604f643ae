"""Exposure to the day: stays are cut on several clocks at once, and added straight into cells.

Dates are whole days. A day lies in the cell that holds its beginning, and an event dated d in the cell of
the day before, so an event on a boundary belongs to the cell that ends there. The pieces of a stay are never
stored: the cells are the slots of a hash table, so memory grows with the cells alone.
"""

from typing import NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.compiler.jit import helper, inlined, kernel

# The columns of the sums. The events of each outcome follow them.
DAYS, REPORTED_DAYS, ANNIVERSARIES, EVENTS = range(4)
SAME_DAY = 0.5  # the days lived in a stay that ends in an event on the day that it is first observed
_NEVER = 2**40
_EMPTY = -1
_FIRST_SLOTS = 2**14


class Stays(NamedTuple):
    """Stays in one state. Each array is by stay."""

    begin: Ints
    observed_from: Ints
    stop: Ints  # the first day that is not spent in the state
    outcome: Ints  # the kind of event on that day, from 0, or -1 for none
    group: Ints
    weight: Floats
    issue: Ints  # the day that anniversaries count from
    zeros: Ints  # by clock and stay: the day on which the clock reads zero


class Cuts(NamedTuple):
    """The inner cuts of each clock, as arrays by clock and cut."""

    in_months: Flags  # by clock: whether it counts calendar months from its zero, or else days
    count: Ints  # by clock
    whole: Ints  # months or days
    fraction: Floats  # of the month that follows


class Calendar(NamedTuple):
    month_of: Ints  # by day
    first_days: Ints  # by month


class Window(NamedTuple):
    """The days of a study."""

    first: int
    last: int
    reported: Floats  # from `first` up to each day, the sum of the shares of claims that are known
    lead: int  # an anniversary is counted so many days early. If it is negative, none is counted.


def cells_of_stays(
    stays: Stays, cuts: Cuts, calendar: Calendar, window: Window, outcomes: int
) -> tuple[Ints, Floats]:
    """The key of each cell and its sums. The digits of a key are the group, then the band of each clock."""
    most_new = 2 * int(cuts.count.sum()) + 4  # the cells that one stay can add
    slots, done, parts = max(_FIRST_SLOTS, 1 << (4 * most_new).bit_length()), 0, []
    while True:
        keys, sums = np.full(slots, _EMPTY), np.zeros((slots, EVENTS + outcomes))
        done = _add_stays(done, slots // 2 - most_new, stays, cuts, calendar, window, keys, sums)
        parts.append((keys[keys != _EMPTY], sums[keys != _EMPTY]))
        if done == len(stays.stop):
            return merged(parts)
        slots *= 4


def merged(parts: list[tuple[Ints, Floats]]) -> tuple[Ints, Floats]:
    """Several tables of cells as one, in the order of the keys."""
    keys, cell = np.unique(np.concatenate([keys for keys, _ in parts]), return_inverse=True)
    sums = np.concatenate([sums for _, sums in parts])
    return keys, np.column_stack([np.bincount(cell, column, len(keys)) for column in sums.T])


@kernel
def _add_stays(
    first_stay: int,
    room: int,
    stays: Stays,
    cuts: Cuts,
    calendar: Calendar,
    window: Window,
    keys: Ints,
    sums: Floats,
) -> int:
    """Add stays until more than `room` slots are taken, and return the first stay that was not added."""
    clocks = len(cuts.count)
    bands, ends, taken = np.zeros(clocks, np.int64), np.zeros(clocks, np.int64), np.zeros(1, np.int64)
    for i in range(first_stay, len(stays.stop)):
        if taken[0] > room:
            return i
        weight, stop = stays.weight[i], np.int64(stays.stop[i])
        entry = max(np.int64(stays.observed_from[i]), window.first)
        day, last = entry, min(stop, window.last + 1)
        for c in range(clocks):
            bands[c] = _band(cuts, calendar, c, stays.zeros[c, i], day)
            ends[c] = _cut_day(cuts, calendar, c, stays.zeros[c, i], bands[c])
        while day < last:
            until, key = last, stays.group[i]
            for c in range(clocks):
                while ends[c] <= day:
                    bands[c] += 1
                    ends[c] = _cut_day(cuts, calendar, c, stays.zeros[c, i], bands[c])
                until = min(until, ends[c])
                key = key * (cuts.count[c] + 1) + bands[c]
            slot = _slot(keys, taken, key)
            sums[slot, DAYS] += weight * (until - day)
            reported = window.reported[until - window.first] - window.reported[day - window.first]
            sums[slot, REPORTED_DAYS] += weight * reported
            day = until
        if stays.outcome[i] >= 0 and entry <= stop <= window.last:
            eve = max(stop - 1, np.int64(stays.observed_from[i]))
            slot = _slot(keys, taken, _key_on(stays, cuts, calendar, i, eve))
            sums[slot, EVENTS + stays.outcome[i]] += weight
            if stop == entry:
                share = window.reported[stop + 1 - window.first] - window.reported[stop - window.first]
                sums[slot, DAYS] += weight * SAME_DAY
                sums[slot, REPORTED_DAYS] += weight * SAME_DAY * share
        if window.lead >= 0:
            _add_anniversaries(stays, cuts, calendar, window, i, keys, taken, sums)
    return len(stays.stop)


@helper
def _add_anniversaries(
    stays: Stays,
    cuts: Cuts,
    calendar: Calendar,
    window: Window,
    i: int,
    keys: Ints,
    taken: Ints,
    sums: Floats,
) -> None:
    """Count the anniversaries that a stay reaches, each in the cell that ends there."""
    issue, last = stays.issue[i], min(stays.stop[i], window.last)
    for years in range(1, (last - issue) // 365 + 2):
        day = _months_later(calendar, issue, 12 * years) - window.lead
        if stays.begin[i] < day <= last and day >= window.first:
            slot = _slot(keys, taken, _key_on(stays, cuts, calendar, i, day - 1))
            sums[slot, ANNIVERSARIES] += stays.weight[i]


@helper
def _key_on(stays: Stays, cuts: Cuts, calendar: Calendar, i: int, day: int) -> int:
    key = stays.group[i]
    for c in range(len(cuts.count)):
        key = key * (cuts.count[c] + 1) + _band(cuts, calendar, c, stays.zeros[c, i], day)
    return key  # type: ignore[no-any-return]


@inlined
def _band(cuts: Cuts, calendar: Calendar, clock: int, zero: int, day: int) -> int:
    """The number of cuts that the clock has reached as the day begins."""
    low, high = 0, cuts.count[clock]
    while low < high:
        middle = (low + high) // 2
        if _cut_day(cuts, calendar, clock, zero, middle) <= day:
            low = middle + 1
        else:
            high = middle
    return low


@inlined
def _cut_day(cuts: Cuts, calendar: Calendar, clock: int, zero: int, cut: int) -> int:
    if cut == cuts.count[clock]:
        return _NEVER
    whole, fraction = cuts.whole[clock, cut], cuts.fraction[clock, cut]
    if not cuts.in_months[clock]:
        return zero + whole  # type: ignore[no-any-return]
    day = _months_later(calendar, zero, whole)
    if fraction > 0:
        day += int(fraction * (_months_later(calendar, zero, whole + 1) - day) + 0.5)
    return day


@inlined
def _months_later(calendar: Calendar, day: int, months: int) -> int:
    """The same day of a later month, or that month's last day if it is shorter."""
    month = calendar.month_of[day]
    later = min(month + months, len(calendar.first_days) - 2)
    same = calendar.first_days[later] + day - calendar.first_days[month]
    return min(same, calendar.first_days[later + 1] - 1)  # type: ignore[no-any-return]


@inlined
def _slot(keys: Ints, taken: Ints, key: int) -> int:
    """The slot of a cell, by Fibonacci hashing and linear probing (Knuth, 1973)."""
    mask = len(keys) - 1
    slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask
    while keys[slot] != key:
        if keys[slot] == _EMPTY:
            keys[slot] = key
            taken[0] += 1
        else:
            slot = (slot + 1) & mask
    return slot  # type: ignore[return-value]
