"""Exposure to the day: stays are cut on several clocks at once, and added straight into cells.

Dates are whole days. A day lies in the cell that holds its beginning, and an event dated d in the cell of
the day before, so an event on a boundary belongs to the cell that ends there. The pieces of a stay are never
stored: the cells are the slots of a hash table, so memory grows with the cells alone.
"""

from typing import Any, NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.compiler.jit import kernel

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
    number: Ints  # by clock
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
    most_new = 2 * int(cuts.number.sum()) + 4  # the cells that one stay can add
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
    """Add stays until more than `room` slots are taken, and return the first stay that was not added.

    The steps are closures, since numba would count references to every array that a helper is given.
    """
    in_months, counts, wholes, fractions = cuts
    month_of, first_days = calendar
    begins, observed_from, stops, outcomes, groups, weights, issues, zeros = stays
    first_day, last_day, reported, lead = window
    clocks, mask = len(counts), len(keys) - 1
    bands, ends, taken = np.zeros(clocks, np.int64), np.zeros(clocks, np.int64), np.zeros(1, np.int64)

    def months_later(day: int, months: int) -> Any:
        """The same day of a later month, or that month's last day if it is shorter."""
        later = min(month_of[day] + months, len(first_days) - 2)
        return min(first_days[later] + day - first_days[month_of[day]], first_days[later + 1] - 1)

    def cut_day(i: int, clock: int, cut: int) -> Any:
        if cut == counts[clock]:
            return _NEVER
        zero, whole = zeros[clock, i], wholes[clock, cut]
        day = months_later(zero, whole) if in_months[clock] else zero + whole
        if fractions[clock, cut] > 0:
            day += int(fractions[clock, cut] * (months_later(zero, whole + 1) - day) + 0.5)
        return day

    def key_on(i: int, day: int) -> Any:
        """Find the band of each clock as the day begins, by bisection."""
        key = groups[i]
        for clock in range(clocks):
            low, high = 0, counts[clock]
            while low < high:
                middle = (low + high) // 2
                low, high = (middle + 1, high) if cut_day(i, clock, middle) <= day else (low, middle)
            bands[clock] = low
            key = key * (counts[clock] + 1) + low
        return key

    def slot_of(key: int) -> Any:
        """By Fibonacci hashing and linear probing (Knuth, 1973)."""
        slot = np.int64((np.uint64(key) * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(32)) & mask
        while keys[slot] != key and keys[slot] != _EMPTY:
            slot = (slot + 1) & mask
        taken[0] += keys[slot] == _EMPTY
        keys[slot] = key
        return slot

    def add_days(i: int, slot: int, day: int, until: int, share: float) -> None:
        sums[slot, DAYS] += share * weights[i] * (until - day)
        sums[slot, REPORTED_DAYS] += (
            share * weights[i] * (reported[until - first_day] - reported[day - first_day])
        )

    for i in range(first_stay, len(stops)):
        if taken[0] > room:
            return i
        entry, stop = max(int(observed_from[i]), first_day), int(stops[i])
        day, last = entry, min(stop, last_day + 1)
        key_on(i, day)
        for clock in range(clocks):
            ends[clock] = cut_day(i, clock, bands[clock])
        while day < last:
            until, key = last, groups[i]
            for clock in range(clocks):
                while ends[clock] <= day:
                    bands[clock] += 1
                    ends[clock] = cut_day(i, clock, bands[clock])
                until = min(until, ends[clock])
                key = key * (counts[clock] + 1) + bands[clock]
            add_days(i, slot_of(key), day, until, 1.0)
            day = until
        if outcomes[i] >= 0 and entry <= stop <= last_day:
            slot = slot_of(key_on(i, max(stop - 1, observed_from[i])))
            sums[slot, EVENTS + outcomes[i]] += weights[i]
            add_days(i, slot, stop, stop + 1, SAME_DAY if stop == entry else 0.0)
        for years in range(1, (last - issues[i]) // 365 + 2 if lead >= 0 else 0):
            day = months_later(issues[i], 12 * years) - lead
            if begins[i] < day <= min(stop, last_day) and day >= first_day:
                sums[slot_of(key_on(i, day - 1)), ANNIVERSARIES] += weights[i]
    return len(stops)
