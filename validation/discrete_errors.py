"""Measure the numerical errors and times of yearly costs and portfolios. Run from the project's root."""

import itertools
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import msestimate as ms

sys.path.insert(0, str(Path(__file__).parent.parent / "tests" / "support"))

from discrete_twins import Claims, aging_life, enumerated, yearly_matrix
from valuation_twins import ageing_cav, life_of

LEVELS = np.array([0.25, 0.5, 0.75, 0.95, 0.995])
RATES = {"H -> S": 0.15, "H -> D": 0.05, "S -> H": 0.2, "S -> D": 0.3}
COSTS = [{0: 0.8, 130: 0.2}, {700: 0.6, 2900: 0.4}, {0: 1.0}]


def yearly_costs():
    print("Yearly costs for 10 years, against all paths: worst relative error")
    for draws, v in itertools.product((1, 9), (0.9, 1.0, 1.05)):
        life = life_of(RATES | {"S -> D": np.full(draws, 0.3)})
        npv = ms.YearlyCosts(dict(zip("HSD", COSTS, strict=True)), discount=v, term=10).npv(life)
        values, probabilities = enumerated(
            [yearly_matrix(RATES, "HSD")] * 10, [1, 0, 0], COSTS, v ** np.arange(10)
        )
        quantiles = values[np.searchsorted(np.cumsum(probabilities), LEVELS)]
        tails = quantiles + np.maximum(values - quantiles[:, None], 0) @ probabilities / (1 - LEVELS)
        size = np.maximum(quantiles, values @ probabilities)
        worst = np.abs((npv.quantile(LEVELS).point - quantiles) / size).max()
        worst_tail = np.abs(npv.tail_value_at_risk(LEVELS).point / tails - 1).max()
        print(f"  {draws} draws, v = {v}: quantile {worst:.3%}, TVaR {worst_tail:.3%}")


def portfolios():
    print("Portfolios of exponential claims, against the closed form: worst error")
    for probability, n in [
        *((0.2, n) for n in (2, 30, 1000, 500_000)),
        (1e-3, 1000),
        (1e-3, 500_000),
        (1e-4, 50_000),
    ]:
        life = ms.known({"H -> S": probability, "H -> D": 1 - probability, "S -> D": 0.25}).life(state="H")
        npv = ms.Portfolio([(life, ms.Contract(annuity={"S": 1}, interest=0), n)]).npv()
        truth, sd = Claims(n, probability, 4.0), float(npv.std())
        quantiles = np.array([truth.quantile(p) for p in LEVELS])
        amounts = np.union1d(quantiles, [0.0])
        errors = [
            np.abs(npv.quantile(LEVELS).point - quantiles).max() / sd,
            np.abs(npv.tail_value_at_risk(LEVELS).point - [truth.tail_mean(p) for p in LEVELS]).max() / sd,
            np.abs(npv.cdf(amounts).point - [truth.cdf(x) for x in amounts]).max(),
        ]
        print(
            "  probability {}, {} policies: quantile {:.1g} sd, TVaR {:.1g} sd, cdf {:.1g}".format(
                probability, n, *errors
            )
        )


def times():
    aging, life = aging_life(), ms.Life(ageing_cav(4000), "1")
    by_state = ms.YearlyCosts(dict(enumerate(np.linspace(1, 10, 200), 1)), discount=1.02)
    yearly = ms.YearlyCosts({2: {0: 0.5, 6000: 0.5}, 3: 36_000}, interest=0.03)
    cover = ms.Contract(annuity={2: 6000, 3: 36_000}, premium_states=[1], interest=0.03)
    tasks = {
        "200 states, moments": lambda: by_state.npv(aging).std(),
        "200 states, a quantile": lambda: by_state.npv(aging).quantile(0.995),
        "4,000 draws, moments": lambda: yearly.npv(life).std(),
        "4,000 draws, a quantile": lambda: yearly.npv(life).quantile(0.995),
        "4,000 draws, a portfolio's summary": lambda: ms.Portfolio([(life, cover, 100_000)]).summary(),
    }
    for name, task in tasks.items():
        start = time.process_time()
        task()
        print(f"{name}: {time.process_time() - start:.2f} s of processor time")


if __name__ == "__main__":
    # The errors that the warnings estimate are what is measured here.
    warnings.simplefilter("ignore", ms.FitWarning)
    yearly_costs()
    portfolios()
    times()
