import math

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate import Estimate, FitWarning, ModelError, YearlyCosts
from msestimate.core.ensemble import Ensemble

from discrete_twins import aging_life, enumerated, simulated_yearly, yearly_matrix, z_scores
from valuation_twins import life_of

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95, 0.995])
RATES = {"H -> S": 0.15, "H -> D": 0.05, "S -> H": 0.2, "S -> D": 0.3}
YEAR = yearly_matrix(RATES, "HSD")
RANDOM = {"H": {0: 0.8, 130: 0.2}, "S": {700: 0.6, 2900: 0.4}}


def gompertz(age):
    return ms.known({"A -> D": lambda age: 0.01 * math.exp(0.1 * (age - 60))}).life(state="A", age=age)


def surviving(age, years):
    return np.exp(-0.1 * np.exp(0.1 * (age - 60)) * np.expm1(0.1 * years))


def assert_distribution(npv, values, probabilities, tolerance):
    mean, cdf = values @ probabilities, np.cumsum(probabilities)
    assert float(npv.mean()) == pytest.approx(mean, rel=tolerance)
    assert float(npv.std()) == pytest.approx(math.sqrt((values - mean) ** 2 @ probabilities), rel=tolerance)
    heavy = np.argsort(probabilities)[-12:]
    assert npv.cdf(values[heavy] + 1e-8).point == pytest.approx(cdf[heavy], abs=1e-5)
    assert npv.cdf(values[heavy] - 1e-4).point == pytest.approx((cdf - probabilities)[heavy], abs=1e-5)
    quantiles = values[np.searchsorted(cdf, LEVELS)]
    assert npv.quantile(LEVELS).point == pytest.approx(quantiles, rel=1e-4)
    tails = quantiles + np.maximum(values - quantiles[:, None], 0) @ probabilities / (1 - LEVELS)
    assert npv.tail_value_at_risk(LEVELS).point == pytest.approx(tails, rel=1e-4)


@pytest.mark.parametrize("v", [0.93, 1.0, 1.25])
@pytest.mark.parametrize(
    "costs", [{"S": 1000}, RANDOM, {"alive": RANDOM["H"]}], ids=["constant", "random", "iid"]
)
def test_the_distribution_equals_an_enumeration_of_all_paths(costs, v):
    given = [costs.get(state, costs.get("alive", 0)) for state in "HS"]
    by_state = [cost if isinstance(cost, dict) else {cost: 1.0} for cost in [*given, 0]]
    truth = enumerated([YEAR] * 6, [0.7, 0.3, 0], by_state, v ** np.arange(6))
    life = ms.known(RATES).life(state={"H": 0.7, "S": 0.3})
    assert_distribution(YearlyCosts(costs, discount=v, term=6).npv(life), *truth, 1e-10)


@pytest.mark.parametrize("v", [0.9, 1.03])
def test_a_whole_life_against_a_simulation(v):
    npv = YearlyCosts(RANDOM, discount=v).npv(ms.known(RATES).life(state="H"))
    totals = simulated_yearly(YEAR, [1, 0, 0], list(RANDOM.values()), v, 1_000_000, seed=1)
    assert z_scores(npv.cdf, totals, LEVELS).max() < 4
    assert abs(float(npv.mean()) - totals.mean()) < 4 * totals.std() / math.sqrt(len(totals))
    squares = (totals - totals.mean()) ** 2
    assert abs(float(npv.std()) ** 2 - squares.mean()) < 4 * squares.std() / math.sqrt(len(totals))


def test_a_mix_of_ages_under_stepped_interest():
    years = np.arange(80)
    life = ms.Lives({"young": gompertz(60), "old": gompertz(80)}).average([1, 3])
    dying = -np.diff(0.25 * surviving(60, np.arange(81)) + 0.75 * surviving(80, np.arange(81)))
    factors = np.where(years < 5, 1.04**-years, 1.04**-5 * 0.98 ** (5.0 - years))
    npv = YearlyCosts({"A": 100}, interest={0: 0.04, 5: -0.02}).npv(life)
    assert_distribution(npv, 100 * np.cumsum(factors), dying, 1e-6)


def test_the_probability_of_no_cost_counts_claims_that_discounting_has_made_tiny():
    # Theorem 3.5 without its spare factor: H(0) = f(0)(I − f(0)P)⁻¹y.
    npv = YearlyCosts({"alive": {0: 0.99, 5: 0.01}}, discount=0.6).npv(
        ms.known({"A -> D": 0.01}).life(state="A")
    )
    staying = math.exp(-0.01)
    assert float(npv.cdf(0)) == pytest.approx(0.99 * (1 - staying) / (1 - 0.99 * staying), abs=1e-8)


@pytest.fixture(scope="module")
def aging_at_40():
    return aging_life()


# Moments from a linear solve with SciPy, and quantiles from 4 million simulated lives.
@pytest.mark.parametrize(
    ("v", "mean", "sd", "quantiles"),
    [
        (0.9, 55.28167057, 8.22907879, [41.35508, 52.58938, 56.56418, 60.06365, 64.81395, 69.28006]),
        (1.0, 268.8452459, 123.8654949, [74.90955, 183.6231, 263.7186, 343.7538, 480.5427, 669.6885]),
        (1.02, 453.7434129, 305.4020083, [84.95877, 248.2665, 402.0525, 589.0651, 991.6680, 1758.993]),
    ],
)
def test_the_aging_model_of_200_states(aging_at_40, v, mean, sd, quantiles):
    npv = YearlyCosts(dict(enumerate(np.linspace(1, 10, 200), 1)), discount=v).npv(aging_at_40)
    assert [float(npv.mean()), float(npv.std())] == pytest.approx([mean, sd], rel=1e-8)
    assert npv.quantile(LEVELS).point == pytest.approx(quantiles, rel=0.005)
    assert np.all(np.abs(npv.cdf(quantiles).point - LEVELS) < 4 * np.sqrt(LEVELS * (1 - LEVELS) / 4e6))


def test_the_limits_of_the_discount_factor(aging_at_40):
    # The last state is left at the rate 0.12169, so ρ = 0.8854, 1/ρ = 1.1294 and 1/√ρ = 1.0627.
    def npv(v):
        return YearlyCosts({"alive": 1}, discount=v).npv(aging_at_40)

    assert float(npv(1).mean()) == pytest.approx(37.507573, rel=1e-7)
    assert math.isfinite(float(npv(1.062).std()))
    with pytest.raises(ModelError, match="v²·ρ is 1 or more"):
        npv(1.129).std()
    with pytest.raises(ModelError, match="v·ρ is 1 or more"):
        npv(1.13)


def test_only_states_that_lead_to_costs_decide_what_is_finite():
    life = ms.known({"S -> R": 0.5, "R -> D": 0.01, "X -> S": 0.001}).life(state="S")
    assert float(YearlyCosts({"S": 1}, discount=1.2).npv(life).mean()) == pytest.approx(
        1 / (1 - 1.2 * math.exp(-0.5))
    )


def test_infinite_draws_are_counted():
    def npv(slow):
        return YearlyCosts({"A": 1}, force=-0.05).npv(
            life_of({"A -> D": np.where(np.arange(100) < slow, 0.04, 0.3)})
        )

    with pytest.warns(FitWarning, match="in 2 of 100 draws"):
        few = npv(2)
    assert np.isinf(few.mean().values).sum() == 2
    with pytest.raises(ModelError, match="in 30 of 100 draws"):
        npv(30)


def test_each_draw_is_valued_with_its_own_rates_and_amounts():
    scale = np.exp(0.3 * np.random.default_rng(0).normal(size=(5, 40)))
    ensemble = Ensemble("test", 39, has_mle=True)
    life = life_of(
        {transition: rate * scale[i] for i, (transition, rate) in enumerate(RATES.items())}, ensemble=ensemble
    )
    costs = {"H": RANDOM["H"], "S": Estimate(2000 * scale[4], ensemble, name="cost")}
    npv = YearlyCosts(costs, interest=0.03).npv(life)
    for column in (0, 7, 39):
        one = ms.known(
            {transition: rate * scale[i, column] for i, (transition, rate) in enumerate(RATES.items())}
        )
        alone = YearlyCosts(costs | {"S": 2000 * scale[4, column]}, interest=0.03).npv(one.life(state="H"))
        assert npv.std().values[column] == pytest.approx(float(alone.std()))
        assert npv.cdf(0).values[column] == pytest.approx(float(alone.cdf(0)))
        assert npv.quantile(0.995).values[column] == pytest.approx(float(alone.quantile(0.995)), rel=0.005)
        assert npv.tail_value_at_risk(0.995).values[column] == pytest.approx(
            float(alone.tail_value_at_risk(0.995)), rel=0.005
        )


def test_the_weights_match_the_mean_in_every_draw():
    scale = np.linspace(0.8, 1.5, 12)
    life, costs = (
        life_of({transition: rate * scale for transition, rate in RATES.items()}),
        YearlyCosts(RANDOM, discount=1.02),
    )
    iid = costs.matched(life).npv(life)
    assert iid.mean().values == pytest.approx(costs.npv(life).mean().values, rel=1e-10)
    assert np.all(iid.std().values < costs.npv(life).std().values)


def test_the_weights_of_costs_by_age():
    years, life = np.arange(90), gompertz(70)
    worth = 1.02**years * surviving(70, years)
    weights = YearlyCosts({"A": 1}, discount=1.02).weights(life).point
    assert weights[:30] == pytest.approx(worth[:30] / worth.sum(), abs=1e-8)
    iid = YearlyCosts.from_ages(lambda age: 1 + 0.09 * age, life, discount=1.02)
    assert float(iid.npv(life).mean()) == pytest.approx(worth @ (1 + 0.09 * (70 + years)), rel=1e-7)


def test_a_table_and_text_keys_spell_the_same_costs():
    rows = [
        (state, amount, probability)
        for state, distribution in RANDOM.items()
        for amount, probability in distribution.items()
    ]
    table = pd.DataFrame(rows, columns=["state", "cost", "probability"])
    text = {
        state: {str(amount): probability for amount, probability in distribution.items()}
        for state, distribution in RANDOM.items()
    }
    life = ms.known(RATES).life(state="H")
    assert (
        len({float(YearlyCosts(costs, discount=1).npv(life).std()) for costs in (RANDOM, table, text)}) == 1
    )


@pytest.mark.parametrize(
    ("costs", "options", "message"),
    [
        ({"S": 1}, {}, "exactly one of"),
        ({"S": -1}, {"discount": 1}, "at least 0"),
        ({"S": {500: 0.1}}, {"discount": 1}, "probability of no cost"),
        ({"S": {}}, {"discount": 1}, "add up to 1"),
        ({"s": 1}, {"discount": 1}, "Did you mean 'S'"),
        ({"S": 1}, {"discount": 1, "term": 2.5}, "whole number"),
        ({"D": 1}, {"discount": 1}, "infinite"),
    ],
)
def test_refusals(costs, options, message):
    with pytest.raises(ModelError, match=message):
        YearlyCosts(costs, **options).npv(ms.known(RATES).life(state="H"))
