"""A long-term-care policy followed day by day, in plain steps. It shares no code with the package.

A year has 360 days. Instalments fall between days, and a transition at the noon of its day.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

ACTIVE, HOME, FACILITY, DEAD, LAPSED = range(5)
STATES = ("active", "home", "facility", "dead", "lapsed")
DAYS, AGE, SHORT_CLAIM = 360, 70, 0.5

RATES = {
    "active -> home": lambda age: 0.10 * np.exp(0.06 * (age - AGE)),
    "active -> facility": lambda age: 0.02 * np.exp(0.08 * (age - AGE)),
    "active -> dead": lambda age: 0.03 * np.exp(0.09 * (age - AGE)),
    "active -> lapsed": lambda age: 0.02 + 0 * age,
    "home -> active": lambda claim_duration: np.where(claim_duration < SHORT_CLAIM, 1.2, 0.2),
    "home -> facility": lambda age: 0.25 + 0 * age,
    "home -> dead": lambda age: 0.12 * np.exp(0.04 * (age - AGE)),
    "facility -> dead": lambda age, claim_duration: (
        np.where(claim_duration < SHORT_CLAIM, 0.6, 0.3) * np.exp(0.02 * (age - AGE))
    ),
}


class Product(NamedTuple):
    """Times are in days."""

    premium: float
    benefits: tuple = (0.0, 30_000.0, 60_000.0, 0.0, 0.0)
    utilisation: tuple = (1.0, 0.7, 0.9, 1.0, 1.0)
    on_entering_facility: float = 4_000.0
    pool: float = 120_000.0
    indexation: float = 0.04
    simple: bool = False
    by_claim: bool = False
    between_instalments: int = 90
    arrears: bool = False
    delay: int = 0
    waiting: int = 120
    lifetime: bool = True
    benefit_period: int = 10**6
    after_waiting: bool = True
    refund: float = 0.5
    premium_term: int = 15 * DAYS
    term: int = 20 * DAYS
    initial: float = 900.0
    yearly: float = 200.0
    premium_share: float = 0.08
    benefit_share: float = 0.04
    inflation: float = 0.025


def discount_factors(spot, days):
    """At each midnight and noon. Their logs are straight lines between the terms of the spot rates."""
    terms = np.array([0.0, *spot])
    logs = terms * np.log1p([0.0, *spot.values()])
    return np.exp(-np.interp(np.arange(2 * days + 2) / (2 * DAYS), terms, logs))


def simulate(product, spot, lives, seed, *, state=ACTIVE, day=0, days_in_claim=0):
    """The present values of the benefits, expenses and premiums of each life, from issue.

    A later `day` is reached by staying active, and then in `state` for the last `days_in_claim`.
    """
    ages = AGE + (np.arange(product.term) + 0.5) / DAYS
    hazards = np.zeros((product.term, 2, 5, 5))
    for name, rate in RATES.items():
        origin, destination = map(STATES.index, name.split(" -> "))
        for band, duration in enumerate((0.0, 1.0)):
            clocks = {"age": ages, "claim_duration": np.full_like(ages, duration)}
            arguments = {clock: clocks[clock] for clock in rate.__code__.co_varnames}
            hazards[:, band, origin, destination] = rate(**arguments) / DAYS
    factors, rng = discount_factors(spot, product.term), np.random.default_rng(seed)
    found = _lives(product, hazards, hazards.sum(axis=3), factors, lives, rng, state, day, days_in_claim)
    return found / factors[2 * day]


@numba.njit
def _index(product, days):
    years = math.floor(days / DAYS)
    return 1 + product.indexation * years if product.simple else (1 + product.indexation) ** years


@numba.njit
def _lives(product, hazards, exits, factors, lives, rng, later_state, first_day, days_in_claim):
    found = np.zeros((lives, 3))
    for life in range(lives):
        state, onset, pool, served, paying, paid, received, held = (
            ACTIVE,
            0.0,
            product.pool,
            0.0,
            0.0,
            0.0,
            0.0,
            0.0,
        )
        benefits = premiums = 0.0
        expenses, luck, until_instalment = product.initial * (first_day == 0), rng.exponential(), 0
        for day in range(product.term + 1):
            if day == first_day - days_in_claim:
                state, onset = later_state, float(day)
            ill = state in (HOME, FACILITY)
            if ill and held and day - onset >= product.delay:
                amount = held * (1.0 if product.by_claim else _index(product, day))
                benefits += amount * factors[2 * day]
                received, held = received + amount, 0.0
            if until_instalment == 0:
                until_instalment, share = product.between_instalments, product.between_instalments / DAYS
                worth = factors[2 * day] * (day >= first_day)
                diagnosed = day - onset - product.delay
                # The days since this claim's payments began, which are negative before then.
                paying = diagnosed - max(product.waiting - served, 0.0) if ill else -1.0
                if ill and product.arrears and 0 < paying <= product.benefit_period:
                    drawn = min(product.benefits[state] * product.utilisation[state] * share, pool)
                    amount = drawn * _index(product, (diagnosed if product.by_claim else day) - 0.25)
                    benefits += amount * worth * (day > first_day)
                    pool, received = pool - drawn, received + amount
                if day == product.term or pool < 1e-6:
                    break
                due = state == ACTIVE or (paying if product.after_waiting else diagnosed) < 0
                if due and day < product.premium_term:
                    premiums += product.premium * share * worth
                    paid += product.premium * share
                expenses += product.yearly * share * (1 + product.inflation) ** (day / DAYS) * worth
                if ill and not product.arrears and 0 <= paying < product.benefit_period:
                    drawn = min(product.benefits[state] * product.utilisation[state] * share, pool)
                    amount = drawn * _index(product, diagnosed if product.by_claim else day)
                    benefits += amount * worth
                    pool, received = pool - drawn, received + amount
                    if pool < 1e-6:
                        break
            until_instalment -= 1
            if day < first_day:
                continue
            noon = day + 0.5
            band = int(noon - onset > SHORT_CLAIM * DAYS)
            luck -= exits[day, band, state]
            if luck > 0:
                continue
            luck, choice, entered = rng.exponential(), rng.random() * exits[day, band, state], 0
            while choice >= hazards[day, band, state, entered]:
                choice -= hazards[day, band, state, entered]
                entered += 1
            if state == ACTIVE:
                onset = noon
            diagnosed = noon - onset - product.delay
            if entered == DEAD:
                benefits += product.refund * max(paid - received, 0.0) * factors[2 * day + 1]
            if entered == FACILITY and diagnosed < 0:
                held = product.on_entering_facility
            elif entered == FACILITY:
                amount = product.on_entering_facility * _index(
                    product, diagnosed if product.by_claim else noon
                )
                benefits += amount * factors[2 * day + 1]
                received += amount
            if entered == ACTIVE and product.lifetime:
                served += max(diagnosed, 0.0)
            state = entered
            if state in (DEAD, LAPSED):
                break
        found[life, 0], found[life, 2] = benefits, premiums
        found[life, 1] = expenses + product.benefit_share * benefits + product.premium_share * premiums
    return found
