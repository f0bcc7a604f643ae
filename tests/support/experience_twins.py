"""Small files of policies and claims, a plain day-by-day count of them, and the synthetic block's truth."""

import bisect
import math
from collections import Counter
from datetime import date, timedelta
from functools import cache

import numpy as np
import pandas as pd
from dateutil.relativedelta import relativedelta

import msestimate as ms

DAY = timedelta(days=1)
BLOCK = {"start": "2010-01-01", "end": "2024-12-31", "claim_state": "site", "censoring": ["exhausted"]}
BY_CLAIM = "bands(claim_duration, [0.25, 1])"
FORMULAS = {
    "active -> home": "~ age + sex + bands(policy_duration, [2, 5])",
    "active -> facility": "~ age + sex",
    "active -> dead": "~ age + sex + year",
    "active -> lapsed": "~ bands(policy_duration, [1, 5])",
    "home -> active": f"~ {BY_CLAIM}",
    "home -> facility": "~ 1",
    "home -> dead": f"~ age + {BY_CLAIM}",
    "facility -> dead": f"~ age + {BY_CLAIM}",
}


def true_rates(age, sex, year, policy_duration, claim_duration):
    """Copied from the table in the docstring of `care_block`."""

    def band(levels, cuts, duration):
        return levels[bisect.bisect_right(cuts, duration)]

    older, female = age - 75, sex == "F"
    return {
        "active -> home": band([0.006, 0.009, 0.012], [2, 5], policy_duration)
        * math.exp(0.11 * older + 0.25 * female),
        "active -> facility": 0.005 * math.exp(0.13 * older + 0.25 * female),
        "active -> dead": 0.02 * math.exp(0.1 * older - 0.35 * female - 0.015 * (year - 2015)),
        "active -> lapsed": band([0.06, 0.03, 0.01], [1, 5], policy_duration),
        "home -> active": band([0.6, 0.25, 0.05], [0.25, 1], claim_duration),
        "home -> facility": 0.2,
        "home -> dead": band([0.45, 0.25, 0.16], [0.25, 1], claim_duration) * math.exp(0.03 * older),
        "facility -> dead": band([0.7, 0.4, 0.28], [0.25, 1], claim_duration) * math.exp(0.03 * older),
    }


@cache
def block_experience(n=20_000, seed=1):
    return ms.Experience(*ms.datasets.care_block(n, seed), claim_paid="paid", **BLOCK)


def policies(*rows, **columns):
    """Each row is (issue, termination, status). The policies are numbered from 1."""
    frame = pd.DataFrame(rows, columns=["issue_date", "termination_date", "status"])
    return frame.assign(**{"policy": np.arange(len(rows)) + 1, "birth_date": "1940-03-15"} | columns)


def claims(*rows, **columns):
    """Each row is (policy, start, end)."""
    return pd.DataFrame(rows, columns=["policy", "start_date", "end_date"]).assign(**columns)


def random_files(rng, start, end):
    """Dates crowd on anniversaries, leap days, the ends of months and the ends of the study."""
    special = [start - DAY, start, end, end + DAY, date(2012, 2, 29), date(2013, 2, 28), date(2013, 1, 1)]

    def later(day, issue):
        options = [day, day + DAY, day + DAY * int(rng.integers(500)), day + DAY * int(rng.integers(500))]
        options += [
            issue + relativedelta(years=day.year - issue.year + 1),
            special[rng.integers(len(special))],
        ]
        return max(day, options[rng.integers(len(options))])

    policy_rows, claim_rows = [], []
    for number in range(6):
        birth = [date(1940, 2, 29), date(1951, 12, 31), date(1935, 1, 1) + DAY * int(rng.integers(5000))]
        issue = [date(2008, 2, 29), date(2011, 1, 31), start + DAY * int(rng.integers(-600, 600))]
        day = issue = issue[rng.integers(3)]
        is_open = False
        for _ in range(rng.integers(4)):
            begin = later(day, issue)
            day = later(begin + DAY, issue)
            is_open = rng.random() < 0.2
            claim_rows.append((number, begin, None if is_open else day, rng.choice(["home", "facility"])))
            if is_open:
                break
        status = rng.choice(["active", "dead", "lapsed", "exhausted"])
        termination = None if status == "active" else later(day, issue)
        policy_rows.append(
            (number, birth[rng.integers(3)], issue, termination, status, rng.choice(["F", "M"]))
        )
    policy_rows.append((99, date(1950, 6, 1), start, None, "active", "F"))
    claim_rows.append((99, end + 5 * DAY, None, "home"))
    names = ["policy", "birth_date", "issue_date", "termination_date", "status", "sex"]
    return (
        pd.DataFrame(policy_rows, columns=names, dtype=object),
        pd.DataFrame(claim_rows, columns=["policy", "start_date", "end_date", "site"], dtype=object),
    )


def count_day_by_day(policy_rows, claim_rows, start, end):
    """Days by (state, *cell) and events by (from, to, *cell).

    A cell is the age, the calendar quarter, the policy year, the year of the claim or -1, and the sex.
    """
    days, events = Counter(), Counter()
    for policy in policy_rows.itertuples():
        rows = list(claim_rows[claim_rows["policy"] == policy.policy].itertuples())

        def cell(day, onset, policy=policy):
            age, years = (_whole_years(zero, day) for zero in (policy.birth_date, policy.issue_date))
            quarter = max(day, start).year + (max(day, start).month - 1) // 3 / 4
            claim = -1 if onset is None else sum((day - onset).days >= cut for cut in (365, 731, 1096, 1461))
            return age, quarter, years, claim, policy.sex

        state, onset, since, day = "active", None, policy.issue_date, policy.issue_date
        while day <= end and state is not None:
            begun = [row.site for row in rows if row.start_date == day]
            ends = day == policy.termination_date
            recovers = any(row.end_date == day for row in rows) and not begun and not ends
            for entered in [*begun, *["active"] * recovers, *[policy.status] * ends]:
                if entered not in (state, "exhausted") and day >= start:
                    place = cell(max(day - DAY, since), onset)
                    events[state, entered, *place] += 1
                    days[state, *place] += 0.5 * (day in (since, start))
                onset = None if entered == "active" else onset or day
                state, since = entered, day
            state = None if ends else state
            if state and day >= start:
                days[state, *cell(day, onset)] += 1
            day += DAY
    return +days, events


def _whole_years(zero, day):
    years = day.year - zero.year
    return years - (_anniversary(zero, years) > day)


@cache
def _anniversary(zero, years):
    return zero + relativedelta(years=years)
