"""Time and memory for the reserves of a block of long-term-care policies, with 1,000 draws.

    python benchmarks/policies.py [--share 0.1]

The model has three clocks. The product has a pool, an elimination period and indexation on anniversaries.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from harness import finish, in_child, scale_row

import msestimate as ms

IN_CLAIM = "bands(claim_duration, [0.25, 1])"
MODEL = {
    "active -> home": "~ age + sex + bands(policy_duration, [2, 5])",
    "active -> facility": "~ age + sex",
    "active -> dead": "~ age + sex + year",
    "active -> lapsed": "~ bands(policy_duration, [1, 5])",
    "home -> active": f"~ {IN_CLAIM}",
    "home -> facility": "~ 1",
    "home -> dead": f"~ age + {IN_CLAIM}",
    "facility -> dead": f"~ age + {IN_CLAIM}",
}
PRODUCT = ms.Contract(
    annuity={"home": 0.5, "facility": 1},
    premium_states=["active"],
    premium_frequency=1,
    interest=0.04,
    indexation=0.03,
    indexation_at="anniversary",
    utilisation=0.8,
    waiting=0.25,
    pool=5,
)
CHECKED = 40  # policies, which are also valued one by one


def block(n: int) -> tuple[Any, pd.DataFrame]:
    """A fit, and policies like those that its experience leaves in force, but all different."""
    files = ms.datasets.care_block(20_000, seed=1)
    experience = ms.Experience(*files, end="2024-12-31", claim_state="site", censoring=["exhausted"])
    rng, in_force = np.random.default_rng(2), experience.in_force()
    table = in_force.iloc[rng.integers(len(in_force), size=n)].reset_index(drop=True)
    later, size = rng.random(n), rng.integers(100, 300, n) * 365.0
    table = table[["state", "sex", "year", "claim_duration"]].assign(
        age=table["age"] + later + rng.random(n),
        years_in_force=table["years_in_force"] + later,
        sum_insured=size,
        waiting=rng.choice([30, 90, 180], n) / 365.25,
        pool=size * rng.choice([3, 5], n),
        pool_used=size * np.minimum(0.6 * table["claim_duration"].fillna(0), 2.9),
    )
    return ms.MultiState(MODEL).fit(experience, draws=1000, seed=1), table


def reserves(n: int) -> Callable[[], Any]:
    fit, table = block(n)
    ms.Policies(fit, table.head(1), PRODUCT.replace(term=30)).reserves()

    def work() -> Any:
        book = ms.Policies(fit, table, PRODUCT)
        found = book.reserves()
        book.total_reserves()
        return found["estimate"].head(CHECKED).tolist()

    return work


def error_of_total(n: int, found: list[float]) -> float:
    """In the sum of the first policies' reserves, as a share of the value of their benefits."""
    fit, table = block(n)
    alone = [ms.Policies(fit, table.iloc[[row]], PRODUCT) for row in range(len(found))]
    total = sum(float(book.loss().mean()) for book in alone)
    return abs(sum(found) - total) / sum(float(book.npv().mean()) for book in alone)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--share", type=float, default=1.0)
    n = round(1_000_000 * parser.parse_args().share)
    tenth, full = in_child(reserves, n // 10), in_child(reserves, n)
    gap = error_of_total(n, full.answer)
    work = f"Reserves for {n:,} different long-term-care policies with 1,000 draws (a tenth within 60 s)"
    how = f"the total of {CHECKED} policies within {gap:.2%} of their values one by one"
    finish([scale_row(work, tenth, full, seconds=300, right=gap < 2e-3, how=how), tenth.seconds < 60])
