"""Simulated lives and distributions when rates depend on durations."""

import math

import numpy as np
import pytest
from duration_twins import AGE, YEAR, annuity_values, care_life, simulated_stays
from scipy.stats import kstest, weibull_min

import msestimate as ms

IN_STATE = {"duration": "state"}


def test_simulated_years_agree_with_the_expectancies():
    life = care_life("facility", duration=0.25, claim=0.5)
    years = life.simulate(100_000, seed=1, horizon=8).years_in_state()
    errors = years.mean().to_numpy() - life.expectancy(8).point[:3]
    assert np.all(np.abs(errors) < 4 * years.sem().to_numpy())


def test_a_weibull_stay_is_simulated_to_its_end():
    life = ms.known({"S -> D": lambda duration: 0.5 / np.sqrt(duration)}, clocks=IN_STATE).life(state="S")
    stays = life.simulate(20_000, seed=1).years_in_state()["S"]
    assert kstest(stays, weibull_min(0.5).cdf).pvalue > 1e-3


def test_the_table_has_every_clock():
    simulation = care_life("home", duration=0.25, claim=0.5).simulate(300, seed=1, horizon=5)
    table = simulation.table
    before = table.groupby("subject").shift()
    transfers = table["state"].isin(["home", "facility"]) & before["state"].isin(["home", "facility"])
    np.testing.assert_allclose(table["year"] - YEAR, table["age"] - AGE, atol=1e-9)
    np.testing.assert_allclose(table["duration"], np.where(before["state"].isna(), 0.25, 0), atol=1e-12)
    assert transfers.any()
    np.testing.assert_allclose(
        table["claim"][transfers], (before["claim"] + before["years_in_state"])[transfers]
    )
    assert table["claim"][before["state"].eq("active") & table["state"].eq("home")].eq(0).all()
    assert table["claim"][table["state"].eq("active")].isna().all()
    assert {"year", "claim", "duration"} & set(simulation.visit_table([1, 2])) == {"year"}


def test_a_model_fitted_to_simulated_histories_finds_the_years_sick():
    rates = {"H -> S": 0.125, "S -> D": lambda duration: np.where(duration < 1, 1, 0.1)}
    panel = ms.known(rates, clocks=IN_STATE).life(state="H").simulate(4000, seed=1, horizon=30).exact_panel()
    fit = ms.MultiState({"H -> S": "~ 1", "S -> D": "~ bands(duration, [1])"}).fit(panel, draws=200, seed=1)
    life = fit.life(state="H")
    years = life.expectancy()["S"]
    assert abs(float(years) - 4.310915) < 4 * years.values.std()
    simulated = life.simulate(20_000, seed=2, rates="draws").years_in_state()["S"]
    assert abs(simulated.mean() - years.values.mean()) < 4 * simulated.sem()


def test_the_cured_cannot_be_simulated_for_ever():
    life = ms.known({"S -> D": lambda duration: 1.0 * (duration < 1)}, clocks=IN_STATE).life(state="S")
    with pytest.raises(ms.ModelError, match="no end"):
        life.simulate(100, seed=1)


def test_the_distribution_of_a_present_value_agrees_with_a_plain_simulation():
    n, amounts, terms = 100_000, {"home": 1, "facility": 2}, {"force": 0.03, "waiting": 0.5}
    paid = annuity_values(simulated_stays(n, 4, seed=2, state="home", claim=0.25), amounts, **terms)
    npv = care_life("home", claim=0.25).npv(ms.Contract(annuity=amounts, term=4, **terms))
    for amount in (0, 1, 4):
        share = np.mean(paid <= amount)
        assert abs(float(npv.cdf(amount)) - share) < 4 * math.sqrt(share * (1 - share) / n)
