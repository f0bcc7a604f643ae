"""A synthetic block of long-term-care policies, simulated from known rates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError
from msestimate.observations.files.columns import DAYS_PER_YEAR

PREFIX = "synthetic-"  # of every policy's identifier, so that the label outlasts any export
_STATES = ("active", "home", "facility", "dead", "lapsed", "exhausted")
_FIRST_ISSUE, _END = np.datetime64("2005-01-01"), np.datetime64("2024-12-31")
_ISSUE_YEARS, _ISSUE_AGES = 17, (55, 80)
_POOL_YEARS = 5.0  # of benefit, over all claims
_BENEFITS = (24_000, 36_000, 48_000, 72_000)  # a year


class _Rate(NamedTuple):
    """At age 75 in 2015, a man's rate is `levels` in the bands that `cuts` make of his duration."""

    origin: int
    destination: int
    levels: tuple[float, ...]
    cuts: tuple[float, ...] = ()  # of the policy's duration if active, or else of the claim's
    age: float = 0.0
    female: float = 0.0
    year: float = 0.0


_RATES = (
    _Rate(0, 1, (0.006, 0.009, 0.012), (2, 5), age=0.11, female=0.25),
    _Rate(0, 2, (0.005,), age=0.13, female=0.25),
    _Rate(0, 3, (0.020,), age=0.10, female=-0.35, year=-0.015),
    _Rate(0, 4, (0.060, 0.030, 0.010), (1, 5)),
    _Rate(1, 0, (0.60, 0.25, 0.05), (0.25, 1)),
    _Rate(1, 2, (0.20,)),
    _Rate(1, 3, (0.45, 0.25, 0.16), (0.25, 1), age=0.03),
    _Rate(2, 3, (0.70, 0.40, 0.28), (0.25, 1), age=0.03),
)


class CareBlock(NamedTuple):
    """Two synthetic files, for ``Experience(*block, ...)``."""

    policies: pd.DataFrame
    claims: pd.DataFrame


def care_block(n: int = 10_000, seed: int = 0) -> CareBlock:
    """`n` synthetic long-term-care policies and their claims, up to 2024-12-31. No real person is in them.

    Policies are issued from 2005 to 2021, at ages 55 to 80. Each has a `sex`, a `benefit` a year and a pool
    of five years of it. Its `status` is "active", "dead", "lapsed", or "exhausted" once the pool is empty,
    which is censoring. A row of claims has a `site`, "home" or "facility", and the amount `paid`.

    The true rates are those of a man aged 75 in 2015, times exp(slope × (age − 75)), exp(effect) for a woman
    and, for active deaths, exp(−0.015 × (year − 2015)).

    | Transition | Rate a year | Slope of age | Effect of "F" |
    |---|---|---|---|
    | active -> home | 0.006, from `policy_duration` 2 0.009, from 5 0.012 | 0.11 | 0.25 |
    | active -> facility | 0.005 | 0.13 | 0.25 |
    | active -> dead | 0.02 | 0.10 | −0.35 |
    | active -> lapsed | 0.06, from `policy_duration` 1 0.03, from 5 0.01 | | |
    | home -> active | 0.6, from `claim_duration` 0.25 0.25, from 1 0.05 | | |
    | home -> facility | 0.2 | | |
    | home -> dead | 0.45, from `claim_duration` 0.25 0.25, from 1 0.16 | 0.03 | |
    | facility -> dead | 0.7, from `claim_duration` 0.25 0.4, from 1 0.28 | 0.03 | |
    """
    for name, value, least in (("n", n, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise DataError(f"`{name}` must be a whole number of at least {least}, not {value!r}.")
    lives = _Lives(n, np.random.default_rng(seed))
    lives.run()
    block = CareBlock(lives.policies(), lives.claims())
    for table in block:
        table.attrs["notes"] = ("These data are synthetic.",)
    return block


class _Lives:
    """Times are in years of 365.25 days from the first issue."""

    def __init__(self, n: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._issue = rng.integers(0, round(_ISSUE_YEARS * DAYS_PER_YEAR), n) / DAYS_PER_YEAR
        self._birth = self._issue - np.round(rng.uniform(*_ISSUE_AGES, n) * DAYS_PER_YEAR) / DAYS_PER_YEAR
        self._female, self._benefit = rng.random(n) < 0.55, rng.choice(_BENEFITS, n)
        self._end = ((_END - _FIRST_ISSUE).astype(int) + 1) / DAYS_PER_YEAR
        self._state, self._now = np.zeros(n, dtype=int), self._issue.copy()
        self._onset, self._entered, self._pool = np.zeros(n), np.zeros(n), np.full(n, _POOL_YEARS)
        self._stays: list[tuple[Ints, Ints, Floats, Floats]] = []  # policy, site, start and end

    def run(self) -> None:
        """Each step takes a life to its next transition, or to the next cut of a rate."""
        while len(who := np.flatnonzero((self._state <= 2) & (self._now < self._end))):
            state, now = self._state[who], self._now[who]
            until, after = np.full(len(who), self._end), state.copy()
            empty = np.where(state > 0, now + self._pool[who], np.inf)
            after[empty < until], until = _STATES.index("exhausted"), np.minimum(until, empty)
            for rate in _RATES:
                own = np.flatnonzero(state == rate.origin)
                event, cut = self._next(rate, who[own])
                sooner = np.minimum(event, cut) < until[own]
                until[own[sooner]] = np.minimum(event, cut)[sooner]
                after[own[sooner]] = np.where(event < cut, rate.destination, rate.origin)[sooner]
            self._pool[who] -= np.where(state > 0, until - now, 0.0)
            closed = (state > 0) & ((after != state) | (until >= self._end))
            self._stays.append((who[closed], state[closed], self._entered[who[closed]], until[closed]))
            self._entered[who[after != state]] = until[after != state]
            self._onset[who[state == 0]] = until[state == 0]
            # Dates could not show a recovery and another event on one day.
            tomorrow = (np.floor(until * DAYS_PER_YEAR + 1e-6) + 1) / DAYS_PER_YEAR
            self._state[who], self._now[who] = after, np.where((state > 0) & (after == 0), tomorrow, until)

    def _next(self, rate: _Rate, who: Ints) -> tuple[Floats, Floats]:
        """The time of the event, by inverting Gompertz's distribution, and that of the rate's next cut."""
        now, zero = self._now[who], (self._onset if rate.origin else self._issue)[who]
        band = np.searchsorted(rate.cuts, now - zero + 1e-9)
        effects = rate.age * (now - self._birth[who] - 75) + rate.female * self._female[who]
        present = np.array(rate.levels)[band] * np.exp(effects + rate.year * (now - 10))
        wait, slope = self._rng.exponential(size=len(who)) / present, rate.age + rate.year
        wait = np.log1p(slope * wait) / slope if slope else wait
        return now + wait, zero + np.array([*rate.cuts, np.inf])[band]

    def policies(self) -> pd.DataFrame:
        ended = self._state > 2
        return pd.DataFrame(
            {
                "policy": _identifiers(np.arange(len(ended))),
                "birth_date": _dates(self._birth),
                "issue_date": _dates(self._issue),
                "termination_date": _dates(self._now).where(ended),
                "status": np.array(_STATES, dtype=object)[np.where(ended, self._state, 0)],
                "sex": np.array(["M", "F"], dtype=object)[self._female.astype(int)],
                "benefit": self._benefit,
            }
        )

    def claims(self) -> pd.DataFrame:
        stays = [np.concatenate(column) for column in zip(*self._stays, strict=True)]
        order = np.lexsort((stays[2], stays[0]))
        who, site, start, end = (column[order] for column in stays)
        return pd.DataFrame(
            {
                "policy": _identifiers(who),
                "start_date": _dates(start),
                "end_date": _dates(end).where(end < self._end),
                "site": np.array(_STATES, dtype=object)[site],
                "paid": np.round(self._benefit[who] * (end - start)),
            }
        )


def _identifiers(numbers: Ints) -> pd.Series:
    return pd.Series([f"{PREFIX}{number + 1}" for number in numbers.tolist()], dtype=str)


def _dates(years: Floats) -> pd.Series:
    days = np.floor(years * DAYS_PER_YEAR + 1e-6).astype(int)
    return pd.Series((_FIRST_ISSUE + days).astype("datetime64[s]"))
