"""A product with every feature at once, against a day-by-day simulation."""

import functools
import math

import day_by_day
import numpy as np
import pytest
from day_by_day import DAYS, Product

import msestimate as ms

SPOT = {1: 0.02, 5: 0.03, 10: 0.035, 31: 0.04}
LIVES = 100_000
CONTRACT = ms.Contract(
    annuity={"home": 30_000, "facility": 60_000},
    lump_sum={"facility": 4_000},
    utilisation={"home": 0.7, "facility": 0.9},
    pool=120_000,
    indexation=0.04,
    indexation_at="anniversary",
    frequency=4,
    waiting=120 / DAYS,
    waiting_basis="lifetime",
    waiver="after_waiting",
    return_of_premium={"dead": 0.5},
    premium_states=["active"],
    premium_term=15,
    term=20,
    interest=ms.YieldCurve(SPOT),
    expenses=ms.Expenses(initial=900, yearly=200, premium_share=0.08, benefit_share=0.04, inflation=0.025),
)
# The other choice of every option: the contract's changes, and the same for the simulation.
OTHERS = (
    {
        "indexation_at": "claim",
        "indexation_kind": "simple",
        "timing": "arrears",
        "waiting_basis": "claim",
        "waiver": "claim",
        "diagnosis_delay": 0.25,
        "benefit_years": 2,
    },
    {
        "by_claim": True,
        "simple": True,
        "arrears": True,
        "lifetime": False,
        "after_waiting": False,
        "delay": 90,
        "benefit_period": 2 * DAYS,
    },
)


@functools.cache
def life():
    fit = ms.known(day_by_day.RATES, clocks={"claim_duration": ["home", "facility"]})
    return fit.life(state="active", age=day_by_day.AGE)


@functools.cache
def priced():
    return CONTRACT.replace(premium=float(life().premium(CONTRACT)))


@functools.cache
def simulated():
    return day_by_day.simulate(Product(priced().premium), SPOT, LIVES, seed=1)


def assert_mean(found, sample):
    assert float(found) == pytest.approx(sample.mean(), abs=4 * sample.std() / math.sqrt(len(sample)))


def test_the_premium_leaves_no_loss():
    assert_mean(0.0, simulated() @ [1, 1, -1])


def test_the_cash_flows_agree_and_add_up_to_the_reserve():
    totals = life().cash_flows(priced(), discounted=True).point.sum(axis=0)
    for total, sample in zip(totals[:3], simulated().T, strict=True):
        assert_mean(total, sample)
    assert totals[3] == pytest.approx(float(life().loss(priced()).mean()), abs=1e-9 * totals[0])
    assert totals[3] == pytest.approx(0, abs=1e-5 * totals[0])


def test_the_distribution_of_the_loss_agrees():
    losses, loss = simulated() @ [1, 1, -1], life().loss(priced())
    assert_mean(loss.std() ** 2, (losses - losses.mean()) ** 2)
    levels = [0.1, 0.5, 0.9, 0.995]
    for level, quantile in zip(levels, loss.quantile(levels).point, strict=True):
        assert_mean(level, losses <= quantile)


def test_later_reserves_agree_in_and_out_of_claim():
    reserves = life().reserves(priced(), at=6.5, claim_duration=0.75)
    later = functools.partial(
        day_by_day.simulate, Product(priced().premium), SPOT, LIVES, day=int(6.5 * DAYS)
    )
    assert_mean(reserves["home"], later(seed=2, state=day_by_day.HOME, days_in_claim=270) @ [1, 1, -1])
    assert_mean(reserves["active"], later(seed=3) @ [1, 1, -1])


def test_the_other_choice_of_every_option_agrees():
    contract = CONTRACT.replace(**OTHERS[0])
    premium = float(life().premium(contract))
    sample = day_by_day.simulate(Product(premium, **OTHERS[1]), SPOT, LIVES, seed=4)
    assert_mean(0.0, sample @ [1, 1, -1])
    assert_mean(life().present_value(contract), sample[:, 0])


def test_the_simulation_is_precise_enough_to_judge_by():
    losses = simulated() @ [1, 1, -1]
    error = losses.std() / math.sqrt(LIVES)
    assert error < 0.005 * np.mean(simulated()[:, 0])
