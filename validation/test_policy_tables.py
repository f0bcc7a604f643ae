"""The errors of a table of policies under many draws: of its interpolation, and of the total's one shape."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.core.errors import collected_warnings

CARE = ms.Contract(annuity={3: 1}, lump_sum={4: 0.5}, premium_states=[1], interest=0.03)


@pytest.fixture(scope="module")
def fit():
    panel = ms.Panel(ms.datasets.cav(), subject="PTNUM", time="years", exact_entry=[4])
    transitions = dict.fromkeys(["2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"], "~ 1")
    return ms.MultiState({"1 -> 2": "~ age + dage", "1 -> 4": "~ age"} | transitions).fit(
        panel, draws=100, seed=1
    )


def test_the_default_tolerance_against_a_tight_one(fit):
    rng, n = np.random.default_rng(0), 3000
    term = rng.integers(5, 26, n)
    years = term * rng.random(n)
    table = pd.DataFrame(
        {
            "state": rng.choice([1, 2, 3], n, p=[0.8, 0.1, 0.1]),
            "age": rng.uniform(25, 60, n) + years,
            "years_in_force": years,
            "term": term,
            "dage": rng.integers(15, 55, n),
            "sum_insured": rng.lognormal(10, 0.6, n),
        }
    )
    usual, tight = ms.Policies(fit, table, CARE), ms.Policies(fit, table, CARE, tolerance=3e-6)
    columns = ["estimate", "lower", "upper"]
    premiums = np.abs(usual.premiums()[columns] / tight.premiums()[columns] - 1).to_numpy().max()
    mean = np.abs(usual.npv().mean().values / tight.npv().mean().values - 1).max()
    std = np.abs(usual.loss().std().values / tight.loss().std().values - 1).max()
    print(f"Worst errors: a premium {premiums:.0e}, the total's mean {mean:.0e} and its std {std:.0e}")
    assert premiums < 2e-4
    assert mean < 1e-4
    assert std < 5e-3


@pytest.mark.parametrize("each", [10, 1000])
def test_one_shape_for_all_draws_against_groups(fit, each):
    table = pd.DataFrame(
        {"state": 1, "age": [30, 45, 60], "dage": 30, "sum_insured": [3, 1, 2], "count": each}
    )
    cover = CARE.replace(term=10)
    groups = [
        (fit.life(state=1, age=one.age, covariates={"dage": 30}), cover.scaled(one.sum_insured), each)
        for one in table.itertuples()
    ]
    truth, levels = ms.Portfolio(groups).loss(), [0.05, 0.5, 0.995]
    with collected_warnings():  # a book of 30 is told that its quantiles are rough
        found = ms.Policies(fit, table, cover).loss().quantile(levels)
    errors = np.abs(found.values - truth.quantile(levels).values) / truth.std().values[:, None]
    print(f"{3 * each} policies: quantiles within {errors.max():.3f} standard deviations in every draw")
    assert errors.max() < 0.5 / np.sqrt(each)
