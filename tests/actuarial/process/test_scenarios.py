"""Scenarios that scale rates by transition, age and year."""

import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import lognorm, norm

import msestimate as ms
from msestimate.core.ensemble import Ensemble

from valuation_twins import ageing_cav, life_of

RECOVERY = {"H -> S": 0.1, "H -> D": 0.01, "S -> D": 0.2, "S -> H": 0.2}
DEATH = np.linspace(0.05, 0.15, 200)


def gompertz(age):
    return 0.01 * math.exp(0.1 * (age - 60))


def test_the_worked_solution_whose_rate_rises_fivefold_at_30():
    lives = ms.known(RECOVERY).life(state=["H", "S"], age=0).scenario({"H -> S": 5}, ages=(30, None))
    assert lives.qalys({"H": 1, "S": 0.5}).point == pytest.approx([16.2071, 9.1616], abs=5e-5)


@pytest.mark.parametrize(
    ("limits", "begin", "end"),
    [
        ({}, 0, 20),
        ({"ages": [63.3, 71.7]}, 3.3, 11.7),
        ({"ages": (40, math.inf), "years": (0, 2.5)}, 0, 2.5),
        ({"years": (8, None), "ages": (None, 65)}, 0, 0),
        ({"ages": (0, 50)}, 0, 0),
    ],
)
def test_a_window_of_ages_or_years_under_gompertz(limits, begin, end):
    life = ms.known({"H -> D": gompertz}).life(state="H", age=60).scenario(0.4, **limits)
    hazard = 0.1 * math.expm1(2) - 0.6 * 0.1 * (math.exp(0.1 * end) - math.exp(0.1 * begin))
    assert float(life.survival(20)) == pytest.approx(math.exp(-hazard), rel=1e-7)


def test_a_window_holds_in_every_draw_and_in_money():
    life = life_of({"H -> D": DEATH}, age=60.0)
    spared = life.scenario({"D": 0}, ages=(70, 75))
    gain = spared.expectancy()["total"] - life.expectancy()["total"]
    np.testing.assert_allclose(gain.values, 5 * np.exp(-10 * DEATH))
    value = life.scenario(2, years=(5, None)).present_value(ms.Contract(annuity={"H": 1}, force=0.03))
    alive = np.exp(-5 * (DEATH + 0.03))
    np.testing.assert_allclose(value.values, (1 - alive) / (DEATH + 0.03) + alive / (2 * DEATH + 0.03))


def test_each_member_of_a_cohort_meets_the_age_limit_at_its_own_time():
    cohort = ms.known({"H -> D": 0.1}).life(state="H", age=[60, 80]).average()
    exact = (10 - 5 * math.exp(-1) + 5) / 2
    assert float(cohort.scenario(2, ages=(70, None)).expectancy()["total"]) == pytest.approx(exact)


def test_transitions_are_chosen_by_transition_destination_and_origin():
    life = ms.known(RECOVERY).life(state="H")
    for changed, rates in [
        (life.scenario({"D": 2}), {"H -> D": 0.02, "S -> D": 0.4}),
        (life.scenario({"D": 2}, states="S"), {"S -> D": 0.4}),
        (life.scenario(2, states=["S"]), {"S -> D": 0.4, "S -> H": 0.4}),
        (life.scenario({"D": 2, "H->D": 3}), {"H -> D": 0.06, "S -> D": 0.4}),
        (life.scenario({"S": 2}).scenario({"S": 2}), {"H -> S": 0.4}),
    ]:
        exact = ms.known(RECOVERY | rates).life(state="H").expectancy().point
        assert changed.expectancy().point == pytest.approx(exact)
    assert repr(changed).count("Scenario: every rate into 'S' × 2.") == 2


def test_no_change_is_exactly_no_difference():
    life = ms.Life(ageing_cav(50), 1)
    assert (life.scenario(1).expectancy() - life.expectancy())["total"].interval() == (0, 0)


def test_an_uncertain_factor_is_paired_by_draw():
    factor = ms.Estimate(np.linspace(0.5, 2, 200), Ensemble("draws", 200), name="effect")
    for life, rate in [(life_of({"H -> D": DEATH}), DEATH), (life_of({"H -> D": 0.1}), 0.1)]:
        np.testing.assert_allclose(life.scenario(factor).expectancy()["H"].values, 1 / (rate * factor.values))


@pytest.mark.parametrize(
    ("scale", "limits", "message"),
    [
        ({}, {}, "needs a rate"),
        ({"H -> X": 2}, {}, "'H -> S'"),
        ({"S": -0.2}, {}, "give 0.8"),
        ({"S": "2"}, {}, "finite number"),
        (math.inf, {}, "finite number"),
        ({"H -> S": 2}, {"states": ["S"]}, "changes no transition"),
        (2, {"ages": (70, None)}, "no age"),
        (2, {"years": (5, 5)}, "two rising"),
        (2, {"years": 5}, "from, until"),
    ],
)
def test_a_bad_scenario_is_refused(scale, limits, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.known(RECOVERY).life(state="H").scenario(scale, **limits)


@pytest.mark.parametrize("factor", [(0.5, 2), lognorm(math.log(2) / norm.ppf(0.975))], ids=["range", "scipy"])
def test_judgement_gives_known_rates_an_interval(factor):
    life = ms.known({"alive -> dead": 0.1}).life(state="alive")
    years = life.scenario({"dead": factor}).expectancy()["total"]
    assert float(years) == pytest.approx(10)
    assert years.interval() == pytest.approx((5, 20), rel=0.01)
    assert "× 1 (by judgement, 95% from 0.5 to 2)" in years.notes[-1]
    assert (years - life.scenario({"dead": factor}).expectancy()["total"]).interval() == (0, 0)


def test_judgement_adds_to_parameter_risk_and_is_independent_between_transitions():
    cells = pd.DataFrame({"from": ["H", "S"], "to": ["S", "D"], "events": 100, "exposure": 1000})
    life = ms.MultiState(["H -> S", "S -> D"]).fit(ms.Exposures(cells), draws=2000, seed=1).life(state="H")
    judged = life.scenario({"H -> S": (0.4, 0.625), "S -> D": (0.4, 0.625)}).expectancy()
    logs = np.log(judged.values[1:, :2])
    assert judged.point[:2] == pytest.approx([20, 20])
    assert logs.std(axis=0) == pytest.approx(math.hypot(0.1, math.log(1.25) / 1.96), rel=4 / math.sqrt(4000))
    assert abs(np.corrcoef(logs.T)[0, 1]) < 4 / math.sqrt(2000)


@pytest.mark.parametrize("factor", [(2, 1), (0, 1), (1, 2, 3), norm(1, 1)])
def test_a_judgement_must_be_of_a_positive_factor(factor):
    with pytest.raises(ms.ModelError, match=r"two rising numbers above 0|cannot be negative"):
        ms.known(RECOVERY).life(state="H").scenario({"H -> S": factor})
