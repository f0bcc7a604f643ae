import math

import numpy as np
import pandas as pd
import pytest
from scipy.stats import kstest

import msestimate as ms
from msestimate.core.ensemble import Ensemble

from cohorts import ILLNESS
from valuation_twins import life_of, long_term_care, random_case

HEALTHY = ms.known(ILLNESS).life(state="H", age=60)


def assert_mean(sample, exact):
    """Within four Monte Carlo standard errors."""
    sample = np.asarray(sample, dtype=float)
    error = sample.std(axis=0) / math.sqrt(len(sample))
    np.testing.assert_array_less(np.abs(sample.mean(axis=0) - exact), 4 * error + 1e-12)


def assert_share(happened, probability):
    """Within four binomial standard errors, which hold even where the sample does not vary."""
    error = np.sqrt(probability * (1 - probability) / len(happened))
    np.testing.assert_array_less(np.abs(np.asarray(happened).mean(axis=0) - probability), 4 * error + 1e-12)


def lifetimes(life, n, **options):
    return life.simulate(n, seed=1, **options).years_in_state().sum(axis=1).to_numpy()


@pytest.mark.parametrize(
    ("rate", "hazard"),
    [
        (0.1, lambda t: 0.1 * t),
        (lambda t: 0.01 * math.exp(0.1 * t), lambda t: 0.1 * np.expm1(0.1 * t)),
        (lambda t: 1e-9 * math.exp(3 * t), lambda t: 1e-9 / 3 * np.expm1(3 * t)),
        (lambda t: 0.02 if t < 7.3001 else 2.0, lambda t: 0.02 * t + 1.98 * np.maximum(t - 7.3001, 0)),
        (lambda t: 0.02 * max(t - 3.3, 0), lambda t: 0.01 * np.maximum(t - 3.3, 0) ** 2),
        (lambda t: 1 / max(37.7 - t, 1e-9), lambda t: -np.log1p(-t / 37.7)),
    ],
    ids=["constant", "Gompertz", "exploding", "jump", "kink", "de Moivre"],
)
def test_each_lifetime_inverts_the_true_cumulative_hazard(rate, hazard):
    # Under one seed, a rate of 1 reveals the exponential variates that any other rate is given.
    variates = lifetimes(ms.known({"H -> D": 1}).life(state="H"), 20_000)
    assert kstest(variates, "expon").pvalue > 1e-3
    times = lifetimes(ms.known({"H -> D": rate}).life(state="H", age=0), 20_000)
    np.testing.assert_allclose(np.exp(-hazard(times)), np.exp(-variates), atol=2e-6)


@pytest.mark.parametrize("seed", range(6))
def test_random_models_agree_with_their_paths(seed):
    rates, _, horizon = random_case(seed)
    life = ms.Life(rates, {"0": 0.8, "1": 0.2})
    paths = life.simulate(30_000, seed=seed, horizon=horizon)
    table = paths.table
    assert_mean(paths.years_in_state(), life.expectancy(horizon).point[:-1])
    visits = pd.get_dummies(table["state"]).groupby(table["subject"]).sum()[list(life.states)]
    assert_share(visits > 0, life.ever_reaches(horizon=horizon).point)
    onset = table[table["state"] == "1"].groupby("subject")["time"].min()
    assert_mean(onset[onset > 0], float(life.years_to_onset("1", horizon=horizon)))
    before = table["state"].shift()[table["state"] == life.states[-1]]
    died_from = pd.get_dummies(before).reindex(columns=life.states[:-1], fill_value=False).to_numpy()
    everyone = np.pad(died_from, ((0, len(paths) - len(died_from)), (0, 0)))
    assert_share(everyone, life.causes_of_death(horizon, by="origin").point)


def test_long_term_care_paths():
    # The years by state from the mix of Esquível et al.'s Table 2, by an ODE solver.
    life = life_of(long_term_care(), {1: 0.1343, 2: 0.5522, 3: 0.0871, 4: 0.2264})
    assert_mean(life.simulate(200_000, seed=1).years_in_state(), [2.492926, 4.846421, 0.923092, 0.926854])


def test_an_instant_state_keeps_its_place_and_its_odds():
    life = ms.known({"H -> S": 0.1, "S -> A": 1e30, "S -> B": 3e30}).life(state="H")
    paths = life.simulate(5000, seed=1)
    table = paths.table
    assert (table["years_in_state"].dropna() > 0).all()
    assert_mean(table["state"][2::3] == "B", 0.75)
    assert paths.exact_panel().transition_counts().loc["H", "S"] == 5000


def test_paths_follow_the_estimate_or_a_draw_each():
    death = np.array([0.05, 0.1, 0.4])
    fitted = life_of({"H -> D": death}, ensemble=Ensemble("fit", 2, has_mle=True))
    assert_mean(lifetimes(fitted, 20_000), 20)
    assert_mean(lifetimes(life_of({"H -> D": death[1:]}), 20_000), 5)
    paths = fitted.simulate(20_000, seed=1, rates="draws")
    first = paths.table[paths.table["state"] == "H"]
    assert_mean(first["years_in_state"] * death[1:][first["draw"]], 1)
    assert_mean(first["draw"], 0.5)
    assert "one of 2 draws" in repr(paths)


def test_a_seed_repeats_the_paths_and_the_visits():
    first = HEALTHY.simulate(50)
    again = HEALTHY.simulate(50, seed=first.seed)
    assert first.table.equals(again.table)
    assert first.visit_table([1, 2], jitter=0.3).equals(again.visit_table([1, 2], jitter=0.3))
    assert not first.table.equals(HEALTHY.simulate(50, seed=first.seed + 1).table)


def test_visits_see_the_state_at_their_time():
    paths = HEALTHY.simulate(300, seed=2, horizon=6)
    seen = paths.visit_table([1, 2.5, 5], jitter=0.4, exact_deaths=False)
    truth = pd.merge_asof(seen.sort_values("time"), paths.table.sort_values("time"), on="time", by="subject")
    assert (truth["state_x"] == truth["state_y"]).all()
    assert not seen[seen["state"] == "D"]["subject"].duplicated().any()
    assert np.abs(seen["time"].to_numpy()[:, None] - [0, 1, 2.5, 5]).min(axis=1).max() == pytest.approx(
        0.4, abs=0.01
    )
    np.testing.assert_allclose(seen["age"], 60 + seen["time"])
    dated, deaths = (table[table["state"] == "D"]["time"] for table in (paths.visit_table([5]), paths.table))
    assert dated.tolist() == deaths[deaths <= 5].tolist()


def test_people_drop_out_at_the_rate_given():
    seen = life_of({"H -> D": 0.0}).simulate(5000, seed=3, horizon=4).visit_table([2, 4], dropout=0.2)
    assert_mean(seen.groupby("subject").size() == 3, math.exp(-0.8))


@pytest.mark.parametrize(
    "observed",
    [
        lambda paths: paths.observe(range(1, 8), jitter=0.3, dropout=0.15),
        lambda paths: paths.observe([1, 2, 4, 6], exact_deaths=False),
        lambda paths: paths.exact_panel(),
    ],
    ids=["dated deaths", "snapshots", "exact"],
)
def test_a_fit_to_the_simulated_panel_recovers_the_rates(observed):
    truth = ms.known(ILLNESS | {"H -> D": lambda age: 0.05 * math.exp(0.08 * (age - 60))})
    cohort = truth.life(state={"H": 0.8, "S": 0.2}, age=[50, 60, 70]).average()
    model = ms.MultiState(
        {transition: "~ age" if transition == "H -> D" else "~ 1" for transition in ILLNESS}
    )
    table = model.fit(observed(cohort.simulate(4000, seed=4, horizon=8)), seed=1).summary()
    exact = pd.Series({f"{transition}: Intercept": math.log(rate) for transition, rate in ILLNESS.items()})
    exact["H -> D: Intercept"] -= 0.08 * 60
    exact["H -> D: age"] = 0.08
    assert ((table["estimate"] - exact) / table["sd"]).abs().max(skipna=False) < 3.5


def test_a_panel_carries_the_covariates_and_the_clock_that_made_it():
    table = HEALTHY.simulate(1500, seed=5).visit_table(range(1, 6))
    model = ms.MultiState(list(ILLNESS), formula="~ arm + time")
    fit = model.fit(
        ms.Panel(table.assign(arm=np.where(table["subject"] % 2, "a", "b")), exact_entry=["D"]), seed=1
    )
    cohort = fit.life(state="H", time=2, covariates={"arm": ["a", "b"]}).average([1, 3])
    paths = cohort.simulate(2000, seed=6, horizon=3)
    starts = paths.table.groupby("subject").first()
    assert set(starts["time"]) == {2}
    assert_mean(starts["arm"] == "b", 0.75)
    assert math.isfinite(fit.score(paths.observe([1, 2, 3])))


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda: HEALTHY.simulate(0), "whole number from 1"),
        (lambda: HEALTHY.simulate(2.5), "whole number"),
        (lambda: HEALTHY.simulate(5, seed=-1), "seed"),
        (lambda: HEALTHY.simulate(5, rates="posterior"), "'draws'"),
        (lambda: HEALTHY.simulate(5).observe([0]), "after the start"),
        (lambda: HEALTHY.simulate(5).observe([1, 2], jitter=0.6), "within 0.5"),
        (lambda: HEALTHY.simulate(5).observe([1, 2], dropout=-1), "dropout"),
        (lambda: HEALTHY.simulate(5, horizon=2).observe([1, 2], jitter=0.1), "longer horizon"),
        (lambda: life_of({"A -> B": 1, "B -> A": 1}).simulate(5), "horizon"),
        (lambda: life_of({"A -> D": 0.0}).simulate(5), "horizon"),
        (lambda: life_of({"A -> D": lambda t: np.exp(-t)}).simulate(5), "horizon"),
    ],
)
def test_a_bad_simulation_is_refused(question, message):
    with pytest.raises(ms.ModelError, match=message):
        question()
