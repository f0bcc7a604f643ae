"""What a policy pays and receives along recorded paths, when that depends on what has gone before.

Everything that flows is tabulated as a running total, which is a straight line between edges. An instalment
is a very short and steep piece, so it needs no rule of its own. A time is turned once into a position: the
number of its piece, plus the share of that piece that has passed.
"""

from typing import Any, NamedTuple

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.compiler.jit import inlined, kernel
from msestimate.markov.simulation.lexis_paths import Paths

KINDS = 5
# What is found for each path. Premiums are 1 a year. The slope is the refunds' derivative by the premium.
BENEFITS, PREMIUMS, EXPENSES, REFUNDS, REFUND_SLOPE = range(KINDS)
WITH_CONTROLS = 3  # the first of those, which a policy also has without the rules that depend on its past
# The rows of `Totals.shared`.
PREMIUMS_PAID, PREMIUMS_VALUE, EXPENSES_VALUE, GROWTH, DISCOUNT = range(5)
# The rows of `Totals.annuities`: before indexation, as paid, and discounted.
DRAWN, PAID, VALUE = range(3)
_EMPTY = 1 - 1e-9  # of a pool, so that rounding cannot leave a crumb for the next instalment


class Totals(NamedTuple):
    edges: Floats
    shared: Floats  # by row and edge
    annuities: Floats  # by three rows for each state, and edge
    lump_sums: Floats  # by transition and piece, before growth. It has no rows if there are none


class Conditions(NamedTuple):
    """The terms of a policy. The elimination period starts at diagnosis, which is `delay` after an onset."""

    destination: Ints
    live: Flags
    claims: Flags  # by state: whether its annuity is subject to the periods and the pool
    ill: Flags  # by state: the claim states, and others that have to be diagnosed
    premium_states: Flags
    refund_shares: Floats  # by transition
    claim_index: Floats  # by whole year of a claim, with the last for all later years
    waiting: float
    benefit_years: float
    delay: float
    lifetime_waiting: bool
    premiums_while_waiting: bool
    holds_lump_sums: bool  # whether those for entering an ill state wait for diagnosis
    premium: float


class Opening(NamedTuple):
    """Where every policy stands at `time`. Its first stay runs from then, even if it is valued from later."""

    time: float
    onset: float
    pool_left: float
    waiting_served: float  # in earlier claims
    premiums_paid: float
    benefits_received: float
    lump_sum_held: float


def accounts(
    paths: Paths, totals: Totals, conditions: Conditions, opening: Opening, periods: Floats
) -> Floats:
    """By path, kind of payment and period between the increasing times `periods`."""
    found = np.zeros((len(paths.states), KINDS, len(periods) - 1))
    positions = np.interp(periods, totals.edges, np.arange(len(totals.edges)))
    if opening.pool_left > 0:
        arguments: tuple[Any, ...] = (*paths, *totals, *conditions, *map(float, opening), positions, found)
        _accounts(*arguments)
    return found


@kernel
def _accounts(
    states: Ints,
    bounds: Ints,
    times: Floats,
    transitions: Ints,
    edges: Floats,
    shared: Floats,
    annuities: Floats,
    lump_sums: Floats,
    destination: Ints,
    live: Flags,
    claims: Flags,
    ill: Flags,
    premium_states: Flags,
    refund_shares: Floats,
    claim_index: Floats,
    waiting: float,
    benefit_years: float,
    delay: float,
    lifetime_waiting: bool,
    premiums_while_waiting: bool,
    holds_lump_sums: bool,
    premium: float,
    first_time: float,
    first_onset: float,
    pool: float,
    first_served: float,
    paid_before: float,
    first_received: float,
    first_held: float,
    periods: Floats,
    found: Floats,
) -> None:
    first_position, last_position, last_year = (
        _position(edges, first_time),
        len(edges) - 1.0,
        len(claim_index) - 1,
    )
    for path in range(len(states)):
        state, now, here = states[path], first_time, first_position
        diagnosis = claim_start = first_onset + delay
        left, served, held = pool * _EMPTY, first_served, first_held
        premiums, received = 0.0, first_received
        for event in range(bounds[path], bounds[path + 1] + 1):
            ends = event == bounds[path + 1]
            until = edges[-1] if ends else times[event]
            there = last_position if ends else _position(edges, until)
            row, payments_start = 3 * state, claim_start + waiting - served

            if claims[state]:
                begin, stop = max(now, payments_start), min(until, payments_start + benefit_years)
                year = min(int(max(begin - claim_start, 0.0)), last_year)
                low = here if begin == now else _position(edges, begin)
                while begin < stop:
                    begin = min(stop, claim_start + year + 1) if year < last_year else stop
                    high = there if begin == until else _position(edges, begin)
                    drawn = _gain(annuities, row + DRAWN, low, high)
                    if drawn >= left:
                        high = _reaching(annuities, row + DRAWN, low, high, left)
                        there, ends, begin = high, True, stop
                    left -= drawn
                    received += claim_index[year] * _gain(annuities, row + PAID, low, high)
                    _add(found, path, BENEFITS, periods, annuities, row + VALUE, low, high, claim_index[year])
                    low, year = high, year + 1
            else:
                received += _gain(annuities, row + PAID, here, there)
                _add(found, path, BENEFITS, periods, annuities, row + VALUE, here, there, 1.0)

            if held != 0.0 and diagnosis < until:
                known = _position(edges, diagnosis)
                if known <= there:
                    held *= _read(shared, GROWTH, known)
                    received += held
                    _add_at(found, path, BENEFITS, periods, known, held * _read(shared, DISCOUNT, known))
                held = 0.0

            waived = there if premium_states[state] else here
            if ill[state] and not premium_states[state]:
                waiver = payments_start if claims[state] and premiums_while_waiting else diagnosis
                if waiver > now:
                    waived = min(there, _position(edges, waiver))
            if waived > here:
                premiums += _gain(shared, PREMIUMS_PAID, here, waived)
                _add(found, path, PREMIUMS, periods, shared, PREMIUMS_VALUE, here, waived, 1.0)
            if live[state]:
                _add(found, path, EXPENSES, periods, shared, EXPENSES_VALUE, here, there, 1.0)
            if ends:
                break

            kind = transitions[event]
            entered, discount = destination[kind], _read(shared, DISCOUNT, there)
            balance = paid_before + premium * premiums - received
            if refund_shares[kind] > 0.0 and balance >= 0.0:
                received += refund_shares[kind] * balance
                _add_at(found, path, REFUNDS, periods, there, refund_shares[kind] * balance * discount)
                _add_at(found, path, REFUND_SLOPE, periods, there, refund_shares[kind] * premiums * discount)
            if not ill[entered]:
                held = 0.0
            elif not ill[state]:
                diagnosis = until + delay
            amount = lump_sums[kind, min(int(there), len(edges) - 2)] if len(lump_sums) else 0.0
            if holds_lump_sums and ill[entered] and diagnosis > until:
                held += amount
            elif amount != 0.0:
                amount *= _read(shared, GROWTH, there)
                if claims[state]:
                    amount *= claim_index[min(int(max(until - claim_start, 0.0)), last_year)]
                received += amount
                _add_at(found, path, BENEFITS, periods, there, amount * discount)
            if claims[entered] and not claims[state]:
                claim_start = max(until, diagnosis)
            if lifetime_waiting and claims[state] and not claims[entered]:
                served = min(waiting, served + max(until - claim_start, 0.0))
            state, now, here = entered, until, there


@inlined
def _position(edges: Floats, time: float) -> float:
    piece, width = 0, len(edges) - 1
    while width > 1:
        half = width >> 1
        piece, width = piece + half * (edges[piece + half] <= time), width - half
    return float(piece + min(max((time - edges[piece]) / (edges[piece + 1] - edges[piece]), 0.0), 1.0))


@inlined
def _read(totals: Floats, row: int, position: float) -> float:
    piece = min(int(position), totals.shape[1] - 2)
    return float(totals[row, piece] + (position - piece) * (totals[row, piece + 1] - totals[row, piece]))


@inlined
def _gain(totals: Floats, row: int, low: float, high: float) -> float:
    return _read(totals, row, high) - _read(totals, row, low)


@inlined
def _reaching(totals: Floats, row: int, low: float, high: float, gain: float) -> float:
    """The first position from `low` to `high` at which a total has gained so much."""
    target, piece = _read(totals, row, low) + gain, int(low)
    width = min(int(high), totals.shape[1] - 2) - piece + 1
    while width > 1:
        half = width >> 1
        piece, width = piece + half * (totals[row, piece + half] < target), width - half
    rise = totals[row, piece + 1] - totals[row, piece]
    return float(min(max(piece + (target - totals[row, piece]) / rise, low), high)) if rise > 0.0 else low


@inlined
def _add(
    found: Floats,
    path: int,
    kind: int,
    periods: Floats,
    totals: Floats,
    row: int,
    low: float,
    high: float,
    factor: float,
) -> None:
    """Share out what a total gains between two positions among the periods."""
    for period in range(int(_position(periods, low)), len(periods) - 1):
        begin, end = max(low, periods[period]), min(high, periods[period + 1])
        if begin >= high:
            break
        if end > begin:
            found[path, kind, period] += factor * _gain(totals, row, begin, end)


@inlined
def _add_at(found: Floats, path: int, kind: int, periods: Floats, position: float, amount: float) -> None:
    if periods[0] <= position < periods[-1]:
        found[path, kind, int(_position(periods, position))] += amount
