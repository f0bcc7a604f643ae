"""Cost-effectiveness ratios, net benefits and acceptability, from paired draws."""

import math

import numpy as np
import pytest
from scipy.stats import norm

import msestimate as ms
from msestimate.core.ensemble import Ensemble

from valuation_twins import life_of

DEATH = np.linspace(0.05, 0.15, 200)


def result(values, name="QALYs", key="fit"):
    return ms.Estimate(np.asarray(values, dtype=float), Ensemble(key, len(values)), name=name)


def compared(cost, gain):
    return ms.cost_effectiveness(
        costs={"old": 100, "new": result(100 + cost, "cost")}, effects={"old": 10, "new": result(10 + gain)}
    )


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


def test_several_options_share_the_probability_of_being_best():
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
