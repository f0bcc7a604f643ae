import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import msestimate as ms
from msestimate import Contract, Estimate, ModelError, Portfolio, YearlyCosts
from msestimate.core.ensemble import Ensemble

from discrete_twins import Claims, enumerated, yearly_matrix, z_scores
from valuation_twins import life_of

LEVELS = np.array([0.005, 0.25, 0.5, 0.95, 0.995])
YEARS_SICK = Contract(annuity={"S": 1}, interest=0)
TERM = Contract(lump_sum={"D": 1000}, interest=0, term=1)


def mortal(rate):
    return ms.known({"A -> D": rate}).life(state="A")


@pytest.mark.parametrize("n", [1, 2, 30, 500_000])
def test_a_binomial_number_of_exponential_claims(n):
    life = ms.known({"H -> S": 0.05, "H -> D": 0.2, "S -> D": 0.25}).life(state="H")
    npv, truth, sd = Portfolio([(life, YEARS_SICK, n)]).npv(), Claims(n, 0.2, 4.0), math.sqrt(5.76 * n)
    assert [float(npv.mean()), float(npv.std())] == pytest.approx([0.8 * n, sd])
    assert npv.quantile(LEVELS).point == pytest.approx([truth.quantile(p) for p in LEVELS], abs=0.002 * sd)
    assert npv.tail_value_at_risk(LEVELS).point == pytest.approx(
        [truth.tail_mean(p) for p in LEVELS], abs=0.002 * sd
    )
    assert npv.cdf([0, 0.8 * n]).point == pytest.approx([truth.cdf(0), truth.cdf(0.8 * n)], abs=1e-4)


@pytest.mark.parametrize(("claim", "n"), [(1e-3, 1000), (1e-4, 50_000)])
def test_the_tail_of_rare_claims(claim, n):
    life = ms.known({"H -> S": claim, "H -> D": 1 - claim, "S -> D": 0.25}).life(state="H")
    npv, truth = Portfolio([(life, YEARS_SICK, n)]).npv(), Claims(n, claim, 4.0)
    assert float(npv.tail_value_at_risk(0.995)) == pytest.approx(truth.tail_mean(0.995), rel=1e-3)
    assert float(npv.quantile(0.995)) == pytest.approx(truth.quantile(0.995), rel=1e-3)


@pytest.mark.parametrize("n", [3, 200_000])
def test_lump_sums_keep_their_lattice(n):
    other = Contract(lump_sum={"D": 2500}, interest=0, term=1)
    npv = Portfolio([(mortal(0.01), TERM, n), (mortal(0.3), other, 4)]).npv()
    few = stats.binom.pmf(np.arange(5), 4, -math.expm1(-0.3))
    amounts = 500 * np.arange(max(0, n // 50 - 600), n // 50 + 600)
    cdf = stats.binom.cdf((amounts[:, None] - 2500 * np.arange(5)) // 1000, n, -math.expm1(-0.01)) @ few
    assert npv.cdf(amounts[::7]).point == pytest.approx(cdf[::7], abs=1e-8)
    assert npv.quantile(LEVELS).point == pytest.approx(amounts[np.searchsorted(cdf, LEVELS)])


@pytest.mark.parametrize("n", [2, 25])
def test_the_loss_of_two_groups_against_a_simulation(n):
    insurance = Contract(lump_sum={"D": 1000}, premium_states=["A"], force=0.04, term=10, premium=25)
    pension = Contract(annuity={"A": 30}, force=0.04, premium=0)
    mix = ms.Lives({"fit": mortal(0.01), "frail": mortal(0.05)}).average([3, 1])
    book = Portfolio([(mix, insurance, n), (mortal(0.1), pension, 1)])
    rng, size = np.random.default_rng(1), 200_000
    deaths = rng.exponential(np.where(rng.random((size, n)) < 0.75, 100, 20))
    each = 1000 * np.exp(-0.04 * deaths) * (deaths < 10) + 625 * np.expm1(-0.04 * np.minimum(deaths, 10))
    losses = each.sum(axis=1) - 750 * np.expm1(-0.04 * rng.exponential(10, size))
    assert z_scores(book.loss().cdf, losses, LEVELS).max() < 4
    for capital in (0, 500):
        seen = np.mean(losses > capital)
        gap = float(book.probability_of_loss(capital=capital)) - seen
        assert abs(gap) < 4 * math.sqrt(seen * (1 - seen) / size)
    excess = np.maximum(losses - (quantile := np.quantile(losses, 0.95)), 0) / 0.05
    gap = float(book.loss().tail_value_at_risk(0.95)) - quantile - excess.mean()
    assert abs(gap) < 4 * excess.std() / math.sqrt(size)


def test_yearly_costs_add_up_as_a_convolution():
    rates, costs = {"H -> S": 0.15, "S -> D": 0.3}, [{0: 0.8, 1: 0.2}, {7: 0.6, 29: 0.4}, {0: 1.0}]
    values, probabilities = enumerated([yearly_matrix(rates, "HSD")] * 5, [1, 0, 0], costs, np.ones(5))
    one = np.bincount(values.astype(int), probabilities)
    cdf = np.cumsum(np.convolve(np.convolve(one, one), one))
    cover = YearlyCosts(dict(zip("HS", costs, strict=False)), discount=1, term=5)
    book = Portfolio([(ms.known(rates).life(state="H"), cover, 3)])
    assert book.npv().cdf(np.arange(200)).point == pytest.approx(cdf[:200], abs=1e-6)
    with pytest.raises(ModelError, match="no premiums"):
        book.loss()


@pytest.fixture(scope="module")
def uncertain():
    """Rates by draw, and a book in which each life's loss is 1000 less 40 for each year lived."""
    rates = 0.05 * np.exp(0.1 * np.random.default_rng(0).normal(size=60))
    life = life_of({"A -> D": rates}, ensemble=Ensemble("test", 59, has_mle=True))
    return rates, Portfolio(
        [(life, Contract(lump_sum={"D": 1000}, premium_states=["A"], interest=0), 10_000)]
    )


def test_parameter_risk_does_not_average_away(uncertain):
    rates, book = uncertain
    # One premium in all draws, and the years lived by all are gamma.
    paid = stats.gamma(10_000, scale=1000 * rates[0] / rates)
    loss, sd = book.loss(), paid.std()
    assert loss.mean().values == pytest.approx(1e7 - paid.mean(), abs=1e-3)
    process, parameter = paid.var()[1:].mean(), paid.mean()[1:].var()
    assert loss.variance_by_risk().point == pytest.approx([process, parameter, process + parameter])
    assert np.abs((loss.quantile(0.995).values - 1e7 + paid.ppf(0.005)) / sd).max() < 0.003
    assert book.probability_of_loss().values == pytest.approx(paid.cdf(1e7), abs=2e-4)
    earlier = book.chance_of_loss()
    assert earlier.name == "chance_of_loss"
    assert np.array_equal(earlier.values, book.probability_of_loss().values)
    at_risk = optimize.brentq(lambda x: paid.sf(1e7 - x)[1:].mean() - 0.995, 0, 1e7)
    table = book.summary()
    assert table.loc["value_at_risk", "predictive"] == pytest.approx(at_risk, rel=1e-3)
    assert table.loc["chance_of_loss", "predictive"] == pytest.approx(paid.cdf(1e7)[1:].mean(), abs=1e-4)


def test_equal_draws_show_no_parameter_risk():
    life = life_of({"H -> S": np.full(20, 0.1), "H -> D": 0.02, "S -> D": 0.25})
    npv = Portfolio([(life, YEARS_SICK, 300_000)]).npv()
    assert float(npv.variance_by_risk()["parameter risk"]) == 0
    assert np.ptp(npv.quantile(0.995).values) < 1e-6 * float(npv.std())


def test_an_uncertain_amount_pairs_with_known_rates():
    amount = Estimate(np.linspace(800, 1200, 12), Ensemble("test", 12), name="amount")
    cover = Contract(annuity={"A": amount}, interest=0)
    npv = Portfolio([(mortal(0.1), cover, 40), (mortal(1e9), TERM, 7)]).npv()
    assert npv.quantile(0.995).values == pytest.approx(
        7000 + amount.values * stats.gamma.ppf(0.995, 40, scale=10), rel=1e-3
    )


def test_many_lives_with_their_numbers():
    lives = ms.Lives({"fit": mortal(0.01), "frail": mortal(0.05)})
    dying = -np.expm1([-0.01, -0.05])
    for group, numbers in [
        ((10,), [10, 10]),
        (([30, 5],), [30, 5]),
        (({"frail": 2, "fit": 0},), [0, 2]),
        ((), [1, 1]),
    ]:
        book = Portfolio([(lives, TERM, *group)])
        assert book.policies == sum(numbers)
        assert float(book.npv().std()) == pytest.approx(1000 * math.sqrt(numbers @ (dying * (1 - dying))))


def test_claims_too_rare_to_tabulate_are_refused():
    life = ms.known({"H -> S": 1e-12, "H -> D": 1, "S -> D": 0.25}).life(state="H")
    npv = Portfolio([(life, YEARS_SICK, 10**9)]).npv()
    assert float(npv.mean()) == pytest.approx(0.004)
    with pytest.raises(ModelError, match="too rare"):
        npv.quantile(0.995)


def test_plots(uncertain):
    first, second = Figure().subplots(2)
    assert uncertain[1].plot(first) is first
    assert "Predictive" in [line.get_label() for line in first.lines]
    pensions = Portfolio([(life_of({"A -> D": uncertain[0]}), Contract(annuity={"A": 1}, interest=0), 500)])
    total = pensions.plot_pooling(second).lines[0].get_ydata()
    years = 1 / uncertain[0]
    assert total[[0, -1]] == pytest.approx(
        [math.sqrt(np.mean(years**2) + years.var()), years.std()], rel=1e-3
    )


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        (lambda: [], "at least one policy"),
        (lambda: (mortal(0.1), TERM, 5), "Each group is"),
        (lambda: [(TERM, mortal(0.1), 5)], "One has Contract, Life, int"),
        (lambda: [(mortal(0.1), TERM, 2.5)], "whole number"),
        (lambda: [(mortal(0.1), TERM, -1)], "whole number"),
        (
            lambda: [(life_of({"A -> D": np.ones(3)}, ensemble=Ensemble(key, 3)), TERM, 1) for key in "ab"],
            "two different fits",
        ),
    ],
)
def test_refusals(groups, message):
    with pytest.raises(ModelError, match=message):
        Portfolio(groups())
