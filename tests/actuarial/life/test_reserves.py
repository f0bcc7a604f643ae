"""Reserves, losses, cash flows and loaded premiums, for one life and for a mix."""

import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import norm

from msestimate import Contract, Estimate, Life, ModelError, known, level_saving
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.ensemble import Ensemble

from valuation_twins import intensities_of, life_of, long_term_care

SICKNESS = {"H -> S": 0.05, "H -> D": 0.02, "S -> D": 0.25}
INCOME = Contract(annuity={"S": 1}, premium_states=["H"], force=0.03)
ASSURANCE = Contract(lump_sum={"D": 1}, premium_states=["A"], force=0.03)


def test_long_term_care_reserves():
    contract = Contract(annuity={2: 6000, 3: 18000, 4: 36000}, premium_states=[1], interest=0.03)
    reserves = life_of(long_term_care()).reserves(contract, at=10)
    assert reserves.coords == {"state": ["1", "2", "3", "4"]}
    assert reserves.point == pytest.approx([5821.505823, 29061.817354, 39647.072162, 35594.173017], rel=1e-6)


def test_a_reserve_is_accurate_at_ages_that_nobody_reaches():
    life = known({"A -> D": lambda age: 0.01 * math.exp(0.1 * (age - 60))}).life(state="A", age=60)
    times = np.array([0, 30, 60, 90])

    def annuity(rate):
        return quad(lambda t: math.exp(-0.03 * t - 10 * rate * math.expm1(0.1 * t)), 0, min(80, 40 / rate))[0]

    reserves = life.reserves(Contract(annuity={"A": 1}, force=0.03), at=times)
    assert reserves["A"].point == pytest.approx([annuity(0.01 * math.exp(0.1 * t)) for t in times], rel=1e-5)
    assert "no premium is charged" in reserves.notes[-1]


def test_the_reserve_of_a_claim_depends_on_how_long_it_has_run():
    durations = np.array([0, 0.1, 0.25, 2, 3.25, 9])
    reserves = life_of(SICKNESS).reserves(
        INCOME.replace(waiting=0.25, benefit_years=3), at=[0, 7], claim_duration=durations
    )
    begins, ends = np.maximum(0.25 - durations, 0), np.maximum(3.25 - durations, 0)
    assert list(reserves.coords) == ["time", "claim_duration", "state"]
    np.testing.assert_allclose(
        reserves["S"].point, [(np.exp(-0.28 * begins) - np.exp(-0.28 * ends)) / 0.28] * 2, atol=1e-12
    )
    np.testing.assert_allclose(reserves["H"].point, 0, atol=1e-12)


def test_a_reserve_comes_before_instalments_in_advance_and_after_those_in_arrears():
    life, kept = life_of({"A -> D": 0.1}), math.exp(-0.13)
    contract = Contract(
        annuity={"A": 1},
        premium_states=["A"],
        premium=0.4,
        force=0.03,
        frequency=1,
        timing="arrears",
        term=3,
        indexation=0.1,
    )
    exact = [1.1**2 * kept + 1.1**3 * kept**2 - 0.4 * (1 + kept), 1.1**3 * kept**0.5, 0, 0]
    assert life.reserves(contract, at=[1, 2.5, 3, 4])["A"].point == pytest.approx(exact)


def test_every_draw_is_charged_one_premium():
    death = np.linspace(0.05, 0.15, 21)
    life, exact = life_of({"A -> D": death}), (death - 0.1) / (death + 0.03)
    np.testing.assert_allclose(life.reserves(ASSURANCE, at=5)["A"].values, exact, atol=1e-12)
    np.testing.assert_allclose(
        life.cash_flows(ASSURANCE, years=1)[1, "premiums"].values, -0.1 * np.expm1(-death) / death
    )
    loss = life.loss(ASSURANCE.replace(premium=life.premium(ASSURANCE)))
    np.testing.assert_allclose(loss.mean().values, exact, atol=1e-12)
    # The loss is (1 + P/δ)vᵀ − P/δ, which falls with the lifetime T.
    variances = (13 / 3) ** 2 * (death / (death + 0.06) - (death / (death + 0.03)) ** 2)
    assert loss.variance_split().point == pytest.approx(
        [variances.mean(), exact.var(), variances.mean() + exact.var()]
    )
    for level in (0.05, 0.5, 0.995):
        np.testing.assert_allclose(
            loss.quantile(level).values, 13 / 3 * level ** (0.03 / death) - 10 / 3, atol=0.003
        )


def test_equal_draws_show_no_parameter_risk_in_a_loss():
    loss = life_of({"A -> D": np.full(20, 0.1)}).loss(ASSURANCE)
    assert float(loss.variance_split()["doubt"]) == 0
    assert np.ptp(loss.quantile(0.9).values) == 0


def test_the_plot_of_a_loss_says_that_it_is_one():
    ax = life_of({"A -> D": 0.1}).loss(ASSURANCE).plot(Figure().subplots())
    assert "less the premiums" in ax.get_xlabel()
    assert ax.get_xlim()[0] < -3


def test_cash_flows_by_year():
    flows = life_of(SICKNESS).cash_flows(INCOME.replace(waiting=0.5, term=3, indexation=0.02, premium=0.2))

    def claims(t):
        return (
            1.02**t
            * 0.05
            / 0.18
            * (math.exp(-0.07 * (t - 0.5)) - math.exp(-0.25 * (t - 0.5)))
            * math.exp(-0.125)
        )

    assert flows.coords == {"year": [1, 2, 3], "flow": ["benefits", "premiums", "net"]}
    assert flows["benefits"].point == pytest.approx([quad(claims, max(k, 0.5), k + 1)[0] for k in range(3)])
    assert flows["premiums"].point == pytest.approx(-0.2 / 0.07 * np.diff(np.exp(-0.07 * np.arange(4))))
    pension = Contract(
        annuity={"A": 1}, premium_states=["A"], premium=1, force=0.03, frequency=1, timing="arrears"
    )
    flows = life_of({"A -> D": 0.5}).cash_flows(pension)
    assert flows[2].point == pytest.approx([math.exp(-1), math.exp(-0.5), math.exp(-1) - math.exp(-0.5)])
    assert flows.coords["year"][-1] == 28
    assert "go on after year 120" in life_of({"A -> D": 0.01}).cash_flows(pension).notes[-1]


def test_a_gross_premium_pays_for_every_expense():
    expenses = {
        "initial": 0.3,
        "yearly": 0.01,
        "initial_share": 0.5,
        "premium_share": 0.04,
        "benefit_share": 0.02,
    }
    sick = 10 * 0.05 / 0.28
    exact = (1.02 * sick + 0.3 + 0.01 * (10 + sick)) / (0.96 * 10 - 0.5)
    life = life_of(SICKNESS)
    assert float(life.gross_premium(INCOME, **expenses)) == pytest.approx(exact)
    assert float(life.gross_premium(INCOME)) == float(life.premium(INCOME))


def test_a_premium_loaded_for_one_life_for_many_and_for_parameter_risk_alone():
    death = np.linspace(0.05, 0.15, 21)
    life = life_of({"A -> D": death})
    lifetime = brentq(lambda t: np.mean(np.exp(-death * t)) - 0.9, 0, 50)
    assert float(life.loaded_premium(ASSURANCE, 0.9)) == pytest.approx(
        0.03 / math.expm1(0.03 * lifetime), rel=0.002
    )
    assert float(life.loaded_premium(ASSURANCE, 0.9, lives=math.inf)) == pytest.approx(0.14)

    premium, single = float(life.loaded_premium(ASSURANCE, 0.9, lives=500)), death / (death + 0.03)
    sd = (1 + premium / 0.03) * np.sqrt((death / (death + 0.06) - single**2) / 500)
    assert norm.cdf((premium - death) / (death + 0.03) / sd).mean() == pytest.approx(0.9)
    with pytest.raises(ModelError, match="No premium gives a probability"):
        life_of(SICKNESS, {"H": 0.8, "S": 0.2}).loaded_premium(INCOME, 0.9)


@pytest.mark.parametrize("draws", [1, 12])
def test_a_mix_of_lives(draws):
    death, weights, ages = (
        np.outer([0.05, 0.2], np.linspace(1, 1.2, draws)),
        np.array([0.3, 0.7]),
        [50.0, 58.0],
    )
    risk_classes = [
        RiskClass(intensities_of({"A -> D": rate}, age=age), np.array([1.0, 0.0]), weight)
        for rate, weight, age in zip(death, weights, ages, strict=True)
    ]
    life, single, annuity = Life._of(risk_classes), death / (death + 0.03), 1 / (death + 0.03)
    np.testing.assert_allclose(life.premium(ASSURANCE).values, weights @ single / (weights @ annuity))
    deferred = Contract(annuity={"A": {0: 0, 60: 1}}, force=0.03)
    np.testing.assert_allclose(
        life.present_value(deferred).values, weights @ (annuity * np.exp(-np.array([[10], [2]]) / annuity))
    )

    alive = weights[:, None] * np.exp(-10 * death)
    reserves = life.reserves(ASSURANCE.replace(premium=0.1), at=10)["A"].values
    np.testing.assert_allclose(reserves, (alive * (single - 0.1 * annuity)).sum(axis=0) / alive.sum(axis=0))
    np.testing.assert_allclose(
        life.cash_flows(ASSURANCE, years=1)[1, "benefits"].values, weights @ -np.expm1(-death)
    )

    npv = life.npv(ASSURANCE)
    np.testing.assert_allclose(
        npv.std().values ** 2, weights @ (death / (death + 0.06)) - (weights @ single) ** 2
    )
    for x in (0.3, 0.9):
        np.testing.assert_allclose(npv.cdf(x).values, weights @ x ** (death / 0.03), atol=5e-4)


def test_the_saving_that_funds_long_term_care():
    # Esquível et al. (2021) print 209.10 and 265.99 for these two.
    saving = level_saving(155_657, years=[35, 30], nominal=0.03)
    assert saving.point == pytest.approx([209.38, 266.45], abs=0.005)
    yearly = level_saving(1000, years=10, interest=0.05, frequency=1, timing="arrears")
    assert float(yearly) == pytest.approx(50 / (1.05**10 - 1))
    cost = Estimate(np.array([1200.0, 2400.0]), Ensemble("fit", 2), name="cost")
    np.testing.assert_allclose(level_saving(cost, years=[1, 2], interest=0).values, [[100, 50], [200, 100]])


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda life: life.reserves(INCOME, at=-1), "years since the start"),
        (lambda life: life.reserves(INCOME, at=1, claim_duration="3 months"), "years in a claim"),
        (lambda life: life.reserves(Contract(annuity={"D": 1}, interest=0), at=1), "reserve is infinite"),
        (lambda life: life.loss(INCOME.replace(premium_states=None)), "premium_states"),
        (lambda life: life.cash_flows(INCOME, years=2.5), "whole number"),
        (lambda life: life.gross_premium(INCOME, premium_share=5), "0.05 for 5%"),
        (lambda life: life.gross_premium(INCOME, initial=-1), "0 or more"),
        (lambda life: life.gross_premium(INCOME, premium_share=0.9, initial_share=2), "take all"),
        (lambda life: life.loaded_premium(INCOME, 95), "between 0 and 1"),
        (lambda life: life.loaded_premium(INCOME, 0.95, lives=0), "whole number"),
        (lambda life: life.premium(INCOME.replace(annuity={"S": {65: 1}})), "life has none"),
        (lambda life: life.premium(INCOME.scaled(2, states=["H"])), "pays nothing in"),
        (lambda life: life.premium(INCOME.scaled(2, states=["sick"])), "not a state"),
        (lambda _: level_saving(1, years=10), "exactly one of"),
        (lambda _: level_saving(1, years=0, interest=0), "at least one instalment"),
        (lambda _: level_saving("1", years=1, interest=0), "finite number"),
        (lambda _: level_saving(1, years=1, nominal=3), "0.03 for 3%"),
    ],
)
def test_a_question_with_no_answer_is_refused(question, message):
    with pytest.raises(ModelError, match=message):
        question(life_of(SICKNESS))
