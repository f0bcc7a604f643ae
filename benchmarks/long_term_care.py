"""Time the premium of a long-term-care product with every feature, with its interval from 1,000 draws."""

from collections.abc import Callable
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from harness import finish, in_child, scale_row

import msestimate as ms

CLAIM_BANDS = [(0.0, 0.25), (0.25, 0.75), (1.0, 4.0)]  # the start and width of each
RATES = {  # at age 75, the slope in age, and the factor in each band of a claim
    "active -> home": (0.012, 0.11, None),
    "active -> facility": (0.005, 0.13, None),
    "active -> dead": (0.02, 0.10, None),
    "active -> lapsed": (0.01, 0.0, None),
    "home -> active": (0.15, -0.03, (4.0, 2.0, 0.4)),
    "home -> facility": (0.2, 0.02, (1.0, 1.0, 1.0)),
    "home -> dead": (0.15, 0.04, (2.5, 1.3, 1.0)),
    "facility -> dead": (0.25, 0.04, (2.5, 1.3, 1.0)),
}
PRODUCT = ms.Contract(
    annuity={"home": 36_500, "facility": 73_000},
    utilisation={"home": 0.7, "facility": 0.9},
    pool=219_000,
    indexation=0.03,
    indexation_at="anniversary",
    frequency=12,
    waiting=0.25,
    waiting_basis="lifetime",
    waiver="after_waiting",
    return_of_premium={"dead": 0.5},
    premium_states=["active"],
    interest=ms.YieldCurve({1: 0.03, 10: 0.04, 30: 0.045}),
    expenses=ms.Expenses(initial=800, yearly=80, premium_share=0.1, benefit_share=0.04, inflation=0.025),
)


def care_fit(draws: int) -> Any:
    """A fit to Poisson counts, with termination that depends on the years in claim."""
    rng, rows, formulas = np.random.default_rng(1), [], {}
    for name, (level, slope, factors) in RATES.items():
        formulas[name] = "~ age + bands(claim_duration, [0.25, 1])" if factors else "~ age"
        bands = zip(CLAIM_BANDS, factors, strict=True) if factors else [((np.nan, np.nan), 1.0)]
        for age, (band, factor) in product(range(55, 100), bands):
            years = 40 if factors else 2_000
            events = rng.poisson(years * factor * level * np.exp(slope * (age + 0.5 - 75)))
            rows.append((*name.split(" -> "), age, *band, events, years))
    columns = ["from", "to", "age", "claim_duration", "claim_duration_width", "events", "exposure"]
    cells = ms.Exposures(pd.DataFrame(rows, columns=columns), clocks={"claim_duration": ["home", "facility"]})
    return ms.MultiState(formulas).fit(cells, seed=1, draws=draws)


def premium(draws: int) -> Callable[[], Any]:
    fit = care_fit(draws)
    fit.life(state="active", age=80).premium(PRODUCT.replace(term=2))  # compiles or loads the kernels

    def work() -> tuple[float, float, float, float]:
        found = fit.life(state="active", age=60).premium(PRODUCT)
        error = next(note for note in found.notes if note.startswith("Numerical"))
        return float(found), *found.interval(), float(error.split()[-1].rstrip("%."))

    return work


def main() -> None:
    tenth, full = in_child(premium, 100), in_child(premium, 1000)
    point, lower, upper, error = full.answer
    work = "Premium of a long-term-care product with every feature, 1,000 draws"
    how = f"{point:,.0f} ({lower:,.0f} to {upper:,.0f}), numerical standard error {error:g}%"
    right = error < 0.2 and abs(tenth.answer[0] / point - 1) < 0.002
    finish([scale_row(work, tenth, full, seconds=5, right=right, how=how)])


if __name__ == "__main__":
    main()
