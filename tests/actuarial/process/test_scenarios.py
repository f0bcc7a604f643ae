import math

import numpy as np
import pytest
from scipy.stats import norm

import msestimate as ms
from msestimate.core.ensemble import Ensemble

from valuation_twins import ageing_cav, life_of

RECOVERY = {"H -> S": 0.1, "H -> D": 0.01, "S -> D": 0.2, "S -> H": 0.2}
DEATH = np.linspace(0.05, 0.15, 200)


def gompertz(age):
    return 0.01 * math.exp(0.1 * (age - 60))


def result(values, name="QALYs", key="fit"):
    return ms.Estimate(np.asarray(values, dtype=float), Ensemble(key, len(values)), name=name)


def compared(cost, gain):
    return ms.cost_effectiveness(
        costs={"old": 100, "new": result(100 + cost, "cost")}, effects={"old": 10, "new": result(10 + gain)}
    )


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


def test_moves_are_chosen_by_transition_destination_and_origin():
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
    factor = result(np.linspace(0.5, 2, 200), "effect", "draws")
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
        ({"H -> S": 2}, {"states": ["S"]}, "changes no move"),
        (2, {"ages": (70, None)}, "no age"),
        (2, {"years": (5, 5)}, "two rising"),
        (2, {"years": 5}, "from, until"),
    ],
)
def test_a_bad_scenario_is_refused(scale, limits, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.known(RECOVERY).life(state="H").scenario(scale, **limits)


def test_cost_per_life_year_in_closed_form():
    usual = life_of({"H -> D": DEATH})
    treated, care = usual.scenario(0.5), ms.Contract(annuity={"H": 100}, force=0.03)
    comparison = ms.cost_effectiveness(
        costs={"treated": treated.present_value(care) + 5000, "usual": usual.present_value(care)},
        effects={"usual": usual.expectancy(), "treated": treated.expectancy()},
        baseline="usual",
    )
    cost = 5000 + 100 / (DEATH / 2 + 0.03) - 100 / (DEATH + 0.03)
    np.testing.assert_allclose(comparison.extra_cost().values, cost)
    np.testing.assert_allclose(comparison.gain().values, 1 / DEATH)
    np.testing.assert_allclose(comparison.ratio().values, cost * DEATH)
    np.testing.assert_allclose(comparison.net_benefit([0, 600])[600].values, 600 / DEATH - cost)
    assert float(comparison.acceptability(600)) == np.mean(cost * DEATH < 600)
    assert comparison.summary().loc[("treated", "cost per life-year gained"), "estimate"] == float(
        comparison.ratio()
    )


def test_a_gain_that_changes_sign_leaves_the_ratio_unbounded():
    gain = norm.ppf((np.arange(1000) + 0.5) / 1000, 1, 1)
    comparison = compared(np.full(1000, 50.0), gain)
    with pytest.warns(ms.FitWarning, match="changes sign in 159 of 1,000 draws"):
        ratio = comparison.ratio()
    assert ratio.interval() == (pytest.approx(50 / 2.96, rel=0.01), math.inf)
    assert float(ratio) == pytest.approx(50, rel=1e-4)
    prices = np.array([25, 50, 1e4])
    assert comparison.acceptability(prices).point == pytest.approx(norm.sf(50 / prices, 1, 1), abs=1e-3)
    assert "changes sign" in repr(comparison)


@pytest.mark.parametrize(
    ("cost", "gain", "reading"),
    [(-5, 1, "gains health and saves money"), (5, -1, "saves nothing"), (-5, -1, "saving per QALY lost")],
)
def test_a_ratio_that_is_no_price_says_so(cost, gain, reading):
    assert reading in compared(np.full(4, cost), np.full(4, gain)).ratio().notes[-1]


def test_no_gain_has_no_ratio_but_a_net_benefit():
    comparison = compared(np.full(4, 5), np.full(4, 1e-9))
    with pytest.raises(ms.ModelError, match="gains nothing"):
        comparison.ratio()
    assert float(comparison.net_benefit(1000)) == pytest.approx(-5, abs=1e-5)
    assert np.isnan(comparison.summary()["estimate"].iloc[-1])


def test_several_options_share_the_chance_of_being_best():
    comparison = ms.cost_effectiveness(
        costs={"none": 0, "a": 10, "b": 30},
        effects={"none": 0, "a": result([1] * 4), "b": result([1, 2, 2, 3])},
    )
    shares = comparison.acceptability([5, 15, 25])
    assert shares.coords["option"] == ["none", "a", "b"]
    np.testing.assert_allclose(shares.point, [[1, 0, 0], [0, 0.75, 0.25], [0, 0.25, 0.75]])
    assert comparison.ratio().point == pytest.approx([10, 15])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"costs": {"a": 1}}, "two options"),
        ({"costs": {"a": 1, "c": 2}}, "a cost and an effect"),
        ({"baseline": "c"}, "not an option"),
        ({"costs": {"a": 1, "b": "2"}}, "Estimate or a number"),
        ({"costs": {"a": 1, "b": life_of({"H -> D": 1}).survival([1, 2])}}, "one number"),
        ({"costs": {"a": 1, "b": result([1, 2], key="other")}}, "different fits"),
        ({"costs": {"a": 1, "b": result([1, math.inf])}}, "not finite in 1 of 2"),
        ({"effects": {"a": result([1, 2], "expectancy"), "b": result([2, 3])}}, "in one way"),
    ],
)
def test_a_bad_comparison_is_refused(change, message):
    arguments = {"costs": {"a": 1, "b": 2}, "effects": {"a": 1, "b": result([2, 3])}}
    with pytest.raises(ms.ModelError, match=message):
        ms.cost_effectiveness(**arguments | change)
