"""Back-test the forecasts of rw(year) on Danish mortality, and write the table in docs/validation.md.

    PYTHONPATH=tests/support python validation/trend_backtest.py

It reports how often the intervals held, and sets no bar: nothing says that mortality is a random walk.
"""

from itertools import product

import numpy as np
import pandas as pd
from evidence import publish

import msestimate as ms

DEATH = "alive -> dead"
MODELS = {
    "Random walk": "~ bs(age, df=4) + age:year + rw(year)",
    "Straight line": "~ bs(age, df=4) + age:year + year",
}
AGES = np.arange(60, 90)
LAST_YEARS = range(1988, 2009, 4)  # of the data that each forecast has seen
HORIZONS = {"1 to 5": (1, 5), "6 to 10": (6, 10), "11 to 24": (11, 24), "All": (1, 24)}
LEVELS = (0.8, 0.95)


def forecasts(formula, cells, last_year, rng):
    """For each later year, where the deaths at all the ages fell among the forecast's draws."""
    seen = ms.Exposures.from_deaths(cells[cells["year"] <= last_year], age="A", deaths="D", exposure="Y")
    model = ms.MultiState({DEATH: formula}, clocks={"year": "running"})
    fit = model.sample(seen, seed=1, method="laplace", family="negative-binomial")
    size = 1 / fit.dispersion()["alpha"].item()
    for year, own in cells[cells["year"] > last_year].groupby("year"):
        rates = fit.rates(age=AGES + 0.5, clocks={"year": year + 0.5}).draws
        means = rates.transpose("draw", ...).to_numpy().reshape(-1, len(AGES)) * own["Y"].to_numpy()
        totals = rng.poisson(rng.gamma(size, means / size)).sum(axis=1)
        yield {"ahead": year - last_year, "rank": np.mean(totals < own["D"].sum())}


def rows():
    yield ["Trend", "Years ahead", "Forecasts", "80% held", "95% held", "Below the 95% interval"], True
    data, rng = ms.datasets.mdk().rename(columns={"P": "year"}).sort_values("A"), np.random.default_rng(1)
    sexes = [cells for _, cells in data[data["A"].isin(AGES)].groupby("sex")]
    for name, formula in MODELS.items():
        runs = (forecasts(formula, cells, last, rng) for cells, last in product(sexes, LAST_YEARS))
        found = pd.DataFrame([row for run in runs for row in run])
        for label, horizon in HORIZONS.items():
            ranks = found.loc[found["ahead"].between(*horizon), "rank"]
            shares = [*((abs(ranks - 0.5) <= level / 2).mean() for level in LEVELS), (ranks < 0.025).mean()]
            yield [name, label, str(len(ranks)), *(f"{share:.0%}" for share in shares)], True


if __name__ == "__main__":
    publish("trend", rows())
