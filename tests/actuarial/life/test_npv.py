import math

import numpy as np
import pytest
from scipy.optimize import brentq

from msestimate import Contract, Estimate, FitWarning, Life, ModelError
from msestimate.core.ensemble import Ensemble

from valuation_twins import ageing_cav, life_of, long_term_care, random_case, simulate

LEVELS = np.array([0.05, 0.25, 0.5, 0.75, 0.95, 0.995])
YEARS_SICK = Contract(annuity={"S": 1}, interest=0)


def sickness(draws, width, seed=0):
    """Rates, the probability of a claim and the rate at which it ends. The years sick are exponential."""
    rng = np.random.default_rng(seed)
    onset, death, end = np.array([[0.1], [0.02], [0.25]]) * np.exp(width * rng.normal(size=(3, draws)))
    return {"H -> S": onset, "H -> D": death, "S -> D": end}, onset / (onset + death), end


def test_long_term_care_costs():
    life = life_of(long_term_care(), {1: 0.1343, 2: 0.5522, 3: 0.0871, 4: 0.2264})
    npv = life.npv(Contract(annuity={2: 6000, 3: 18000, 4: 36000}, interest=0))
    assert float(npv.mean()) == pytest.approx(79060.9208907733, rel=2e-6)
    assert float(npv.std()) == pytest.approx(61039.72203268082, rel=2e-6)
    # From 4 million simulated lives, whose own error at the lowest level is 0.7%.
    simulated = [2605.579, 33745.334, 68522.326, 109502.178, 197002.041, 310180.363]
    assert npv.quantile(LEVELS[1:]).point == pytest.approx(simulated[1:], rel=0.005)
    levels = np.append(0.03499425, LEVELS)
    assert np.all(np.abs(npv.cdf([0, *simulated]).point - levels) < 4 * np.sqrt(levels * (1 - levels) / 4e6))


def test_a_gompertz_annuity_from_its_lowest_quantiles_to_its_highest():
    levels = np.array([0.001, 0.005, *LEVELS, 0.9999])
    lifetime = 10 * np.log1p(-10 * np.log1p(-levels))
    npv = life_of({"A -> D": lambda t: 0.01 * np.exp(0.1 * t)}).npv(Contract(annuity={"A": 1}, force=0.03))
    assert npv.quantile(levels).point == pytest.approx(-np.expm1(-0.03 * lifetime) / 0.03, rel=0.001)


def test_term_insurance_has_an_atom_and_a_gap():
    npv = life_of({"A -> D": 0.01}).npv(Contract(lump_sum={"D": 1000}, force=0.03, term=10))
    assert npv.cdf([-1e-9, 0, 740, 1000]).point == pytest.approx([0, *[math.exp(-0.1)] * 2, 1], abs=1e-6)
    assert float(npv.quantile(0.9)) == 0
    levels = np.array([0.905, 0.95, 0.995])
    assert npv.quantile(levels).point == pytest.approx(1000 * levels**3, rel=1e-4)
    assert float(npv.tail_value_at_risk(0.95)) == pytest.approx(250 * (1 - 0.95**4) / 0.05, rel=1e-4)
    assert float(npv.tail_value_at_risk(0.5)) == pytest.approx(2 * float(npv.mean()), rel=1e-4)


def test_the_earlier_names_give_the_same_figures_under_their_own_labels():
    npv = life_of(sickness(3, 0.1)[0]).npv(YEARS_SICK)
    usual, earlier = npv.tail_value_at_risk(0.95), npv.tail_mean(0.95)
    np.testing.assert_array_equal(usual.values, earlier.values)
    assert (usual.name, earlier.name) == ("npv tail_value_at_risk 0.95", "npv tail_mean 0.95")
    usual, earlier = npv.variance_by_risk(), npv.variance_split()
    for label, old in [("process risk", "chance"), ("parameter risk", "doubt"), ("total", "total")]:
        assert float(usual[label]) == float(earlier[old]) > 0


def test_surviving_the_term_is_an_atom_whatever_the_path():
    rates = {"A -> B": 0.7, "B -> A": 0.4, "A -> D": 0.05, "B -> D": 0.05}
    npv = life_of(rates).npv(Contract(annuity={"A": 100, "B": 100}, force=0.03, term=10))
    whole = -100 * math.expm1(-0.3) / 0.03
    assert npv.cdf([whole - 1e-6, whole]).point == pytest.approx([-math.expm1(-0.5), 1], abs=5e-4)
    assert [float(npv.quantile(0.5)), float(npv.tail_value_at_risk(0.9))] == pytest.approx(
        [whole, whole], rel=1e-9
    )


def test_undiscounted_lump_sums_fall_on_a_lattice():
    npv = life_of({"H -> S": 1.0, "S -> H": 0.6, "S -> D": 0.4}).npv(
        Contract(lump_sum={"S": 0.1}, interest=0)
    )
    assert npv.cdf([0.1, 0.25, 0.3]).point == pytest.approx(1 - 0.6 ** np.array([1, 2, 3]), abs=1e-4)
    assert npv.quantile([0.3, 0.5, 0.995]).point == pytest.approx([0.1, 0.2, 1.1], rel=1e-12)
    with pytest.warns(FitWarning, match="gap between the possible amounts"):
        npv.quantile(1 - 0.6**5)


@pytest.mark.parametrize("seed", range(3))
def test_the_cdf_agrees_with_plain_simulation(seed):
    intensities, terms, end = random_case(seed)
    values = simulate(intensities, "0", **terms, end=end or 200, lives=200_000, seed=seed)
    npv = Life(intensities, "0").npv(Contract(**terms, term=end))
    amounts = np.unique(np.quantile(values, LEVELS)) * (1 + 1e-6)
    below = (values[:, None] <= amounts).mean(axis=0)
    assert np.all(np.abs(npv.cdf(amounts).point - below) <= 4 * np.sqrt(below * (1 - below) / len(values)))
    assert abs(float(npv.mean()) - values.mean()) < 4 * values.std() / math.sqrt(len(values))
    assert float(npv.tail_value_at_risk(1e-4)) == pytest.approx(float(npv.mean()), rel=5e-4)


def test_a_perpetuity_in_a_model_that_nobody_leaves():
    life = life_of({"A -> B": 0.05, "B -> C": 0.1, "C -> B": 0.1})
    npv = life.npv(Contract(annuity={"B": 1, "C": 1}, force=0.2))
    assert npv.quantile(LEVELS[2:]).point == pytest.approx(5 * LEVELS[2:] ** 4, rel=1e-3)


@pytest.mark.parametrize(("draws", "width"), [(500, 0.1), (200, 0.7)], ids=["narrow", "wide"])
def test_each_draw_and_the_predictive_distribution_match_their_closed_forms(draws, width):
    rates, claim, end = sickness(draws, width)
    npv = life_of(rates).npv(YEARS_SICK)
    for level in (0.95, 0.995):
        exact = np.log(claim / (1 - level)) / end
        np.testing.assert_allclose(npv.quantile(level).values, exact, rtol=0.005)
        np.testing.assert_allclose(npv.tail_value_at_risk(level).values, exact + 1 / end, rtol=0.005)
    np.testing.assert_allclose(npv.cdf(0).values, 1 - claim, atol=0.002)
    np.testing.assert_allclose(npv.std().values, np.sqrt(claim * (2 - claim)) / end)

    pooled = npv.predictive()
    top = brentq(lambda x: np.mean(claim * np.exp(-end * x)) - 0.005, 0, 1e4)
    assert float(pooled.quantile(0.995)) == pytest.approx(top, rel=0.002)
    beyond = np.mean(claim * np.exp(-end * top) / end) / 0.005
    assert float(pooled.tail_value_at_risk(0.995)) == pytest.approx(top + beyond, rel=0.002)
    assert float(pooled.quantile(0.1)) == 0
    assert float(pooled.std()) ** 2 == pytest.approx(np.mean(2 * claim / end**2) - np.mean(claim / end) ** 2)


def test_draws_with_ageing_rates_match_their_closed_forms():
    rng = np.random.default_rng(0)
    level, slope = 0.01 * np.exp(0.3 * rng.normal(size=200)), 0.1 + 0.015 * rng.normal(size=200)
    rates = {"A -> D": lambda t: level * np.exp(slope * np.minimum(t, 90))}
    npv = life_of(rates, smooth=True, constant_from=90.0).npv(Contract(lump_sum={"D": 1}, force=0.03))
    lifetime = np.log1p(-np.outer(slope / level, np.log(LEVELS))) / slope[:, None]
    np.testing.assert_allclose(npv.quantile(LEVELS).values, np.exp(-0.03 * lifetime), rtol=0.001)


def test_equal_draws_leave_no_parameter_risk_and_a_second_call_repeats_the_first():
    first, second = (Life(ageing_cav(20, width=0), 1).npv(Contract(annuity={3: 1}, force=0.03)) for _ in "12")
    assert np.ptp(first.quantile(0.995).values) == 0
    np.testing.assert_array_equal(first.quantile(0.995).values, second.quantile(0.995).values)


def test_the_mle_is_the_estimate_but_is_not_pooled():
    fitted = Ensemble("fit", 20, has_mle=True)
    npv = life_of({"S -> D": np.r_[0.1, np.full(20, 0.2)]}, ensemble=fitted).npv(YEARS_SICK)
    assert float(npv.quantile(0.5)) == pytest.approx(math.log(2) / 0.1, rel=0.001)
    assert float(npv.predictive().quantile(0.5)) == pytest.approx(math.log(2) / 0.2, rel=0.001)
    assert float(npv.predictive().mean()) == pytest.approx(5)
    assert "all draws pooled" in repr(npv.predictive().mean())


@pytest.mark.parametrize("fixed", [0, 1], ids=["one amount", "with a fixed amount"])
def test_an_uncertain_amount_is_paired_by_draw(fixed):
    rates, claim, end = sickness(12, 0.2)
    life = life_of(rates)
    cost = Estimate(np.linspace(1, 3, 12), life.expectancy().ensemble, name="cost")
    npv = life.npv(Contract(annuity={"S": cost}, lump_sum={"S": fixed}, interest=0))
    exact = fixed + cost.values * np.log(claim / 0.005) / end
    np.testing.assert_allclose(npv.quantile(0.995).values, exact, rtol=0.005)


def test_outlying_draws_with_huge_rates_or_none():
    rates, claim, end = sickness(100, 0.1)
    rates["H -> S"][3], claim[3], end[4], end[5] = math.exp(200), 1, math.exp(200), 0
    with pytest.warns(FitWarning, match="infinite in 1 of 100 draws"):
        npv = life_of(rates).npv(YEARS_SICK)
    with pytest.warns(FitWarning, match="infinite in 1 of 100 draws"):
        top = npv.quantile(0.95).values
    assert top[5] == math.inf
    finite = np.arange(100) != 5
    np.testing.assert_allclose(top[finite], np.log(claim / 0.05)[finite] / end[finite], rtol=0.005, atol=1e-9)
    exact = brentq(lambda x: np.mean(claim * np.exp(-end * x)) - 0.05, 0, 1e4)
    assert float(npv.predictive().quantile(0.95)) == pytest.approx(exact, rel=0.002)


def test_states_that_swap_too_fast_to_follow():
    def npv(fast):
        return life_of({"H -> S": fast, "S -> H": fast, "H -> D": 0.5, "S -> D": 0.5}).npv(YEARS_SICK)

    assert [float(npv(1e9).mean()), float(npv(1e9).std())] == pytest.approx([1, 1])
    with pytest.raises(ModelError, match="too many to follow"):
        npv(1e9).quantile(0.5)
    with pytest.warns(FitWarning, match="In 1 of 40 draws .* replaced by its mean"):
        npv(np.r_[np.full(39, 0.1), 1e9]).quantile(0.9)


@pytest.mark.parametrize("rate", [0.1, lambda t: 0.1 + 0 * t], ids=["number", "function"])
def test_a_variance_is_refused_when_it_is_infinite_though_the_mean_is_not(rate):
    def npv(force):
        return life_of({"A -> D": rate}).npv(Contract(lump_sum={"D": 1}, force=force))

    assert float(npv(-0.04).std()) == pytest.approx(math.sqrt(5 - (0.1 / 0.06) ** 2))
    assert float(npv(-0.06).mean()) == pytest.approx(2.5)
    with pytest.raises(ModelError, match=r"variance .* is infinite"):
        npv(-0.06).std()
    with pytest.raises(ModelError, match="present value is infinite"):
        npv(-0.11)


def test_a_tail_that_the_paths_cannot_reach_is_not_passed_over_in_silence():
    life = life_of({"A -> D": 0.1, "A -> B": 1e-10})
    npv = life.npv(Contract(annuity={"A": 1}, lump_sum={"B": 1e9}, interest=0))
    with pytest.warns(FitWarning, match="tail value at risk .* numerical standard error"):
        npv.tail_value_at_risk(0.995)
    with pytest.warns(FitWarning, match="handful of paths"):
        npv.quantile(1 - 1e-8)


def test_a_life_that_can_receive_nothing():
    npv = life_of({"H -> S": 0.1, "S -> D": 0.1}, "D").npv(YEARS_SICK)
    figures = [npv.mean(), npv.std(), npv.quantile(0.995), npv.tail_value_at_risk(0.5), 1 - npv.cdf(0)]
    assert [float(figure) for figure in figures] == [0] * 5


@pytest.mark.parametrize("level", [0, 1, 99.5, math.nan, "0.5", []])
def test_a_bad_level_is_refused(level):
    with pytest.raises(ModelError, match=r"[Ll]evel"):
        life_of({"S -> D": 0.1}).npv(YEARS_SICK).quantile(level)
