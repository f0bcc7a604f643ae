"""From a table to its log-likelihood, against twins that read the table for themselves."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

import msestimate as ms
from msestimate.models.multistate.likelihood.likelihood import Likelihood

import twins
from cohorts import ILLNESS, simulate, table

STATES = ["H", "S", "D"]
SLOPES = {"H -> S": 0.08, "H -> D": 0.1, "S -> D": 0.05}


def linear_rates(coefficients, columns):
    """Rates for the twin, from a fit's printed coefficients and a function that gives each named column."""

    def rates_at(row, years):
        values, logs = {"Intercept": 1.0, **columns(row, years)}, dict.fromkeys(ILLNESS, 0.0)
        for label, coefficient in coefficients.items():
            transitions, _, name = label.partition(": ")
            for transition in transitions.split(", "):
                logs[transition] += coefficient * values[name]
        return {transition: np.exp(log) for transition, log in logs.items()}

    return rates_at


def twin_at_mle(fit, frame, columns, cuts=()):
    rates_at = linear_rates(fit.summary().estimate.to_dict(), columns)
    return twins.varying_loglik(frame, STATES, rates_at, exact_entry=["D"], cuts=cuts)


def test_snapshots_exact_rows_and_censored_rows_mix_row_by_row():
    rows = [
        (1, 0, "H", 0),
        (1, 1, "S", 1),
        (1, 1.5, "S", 1),
        (1, 3, "?", 0),
        (1, 4, "?", 0),
        (1, 4.5, "D", 0),
    ]
    rows += [(2, 2, "S", 0), (2, 3, "H", 0), (2, 5, "D", 1), (3, 0, "H", 0), (3, 2, "?", 0), (4, 0, "H", 0)]
    rows += [(4, 1, "H", 0)]
    panel = ms.Panel(
        table(*rows, columns=["seen"]), exact="seen", exact_entry=["D"], censored={"?": ["H", "S"]}
    )
    alive = ["H", "S"]
    histories = [
        [
            "H",
            (1, "S", "jumped"),
            (0.5, "S", "kept"),
            (1.5, alive, "snapshot"),
            (1, alive, "snapshot"),
            (0.5, "D", "entry"),
        ],
        ["S", (1, "H", "snapshot"), (2, "D", "jumped")],
        ["H", (2, alive, "snapshot")],
        ["H", (1, "H", "snapshot")],
    ]
    assert ms.known(ILLNESS).score(panel) == pytest.approx(
        twins.constant_loglik(histories, STATES, ILLNESS)[0], rel=1e-12
    )


def test_age_advances_across_gaps_of_ten_years():
    rates = {transition: rate / 4 for transition, rate in ILLNESS.items()}
    frame = simulate(rates, 300, seed=2, years=40, gap=10, slopes=SLOPES)
    model = ms.MultiState({transition: "~ age" if transition in SLOPES else "~ 1" for transition in ILLNESS})
    fit = model.fit(ms.Panel(frame, exact_entry=["D"]))
    expected = twin_at_mle(fit, frame, lambda row, years: {"age": row.age + years})
    assert fit.loglik == pytest.approx(expected, abs=1e-3)


def test_bands_curves_interactions_and_updated_covariates_agree_with_an_ode_solver():
    frame = simulate(ILLNESS, 150, seed=3, slopes=SLOPES)
    starts = frame[frame.subject.duplicated(keep="last")].iloc[::3]
    halfway = (frame.time.shift(-1)[starts.index] - starts.time) / 2
    updates = starts.assign(time=starts.time + halfway, age=starts.age + halfway, state=None, x=1 - starts.x)
    frame = pd.concat([frame, updates], ignore_index=True)
    model = ms.MultiState(
        {
            "H -> S": "~ age * x",
            "H -> D": "~ log(age)",
            "S -> H": "~ time",
            "S -> D": "~ bands(time, [3]) + x",
        },
        shared={"x": "all"},
    )

    def columns(row, years):
        age, time = row.age + years, row.time + years
        named = {"age": age, "x": row.x, "age:x": age * row.x, "log(age)": np.log(age), "time": time}
        return named | {"bands(time, [3])[from 3]": time >= 3}

    fit = model.fit(ms.Panel(frame, exact_entry=["D"]))
    assert fit.loglik == pytest.approx(twin_at_mle(fit, frame, columns, cuts=[3]), abs=1e-3)


def test_a_spline_of_age_gives_the_likelihood_of_the_rates_that_it_predicts():
    frame = simulate(ILLNESS, 150, seed=4, slopes=SLOPES)
    fit = ms.MultiState(dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ bs(age, df=4)"}).fit(
        ms.Panel(frame, exact_entry=["D"]), draws=2
    )
    ages = np.linspace(50, 78, 281)
    curves = CubicSpline(ages, np.log(fit.rates(age=ages).point))

    def rates_at(row, years):
        return dict(zip(ILLNESS, np.exp(curves(row.age + years)), strict=True))

    assert fit.loglik == pytest.approx(
        twins.varying_loglik(frame, STATES, rates_at, exact_entry=["D"]), abs=2e-3
    )


def test_the_gradient_by_coefficient_matches_differences():
    model = ms.MultiState(list(ILLNESS), formula="~ age + x + bands(time, [2])", shared={"x": "all"})
    likelihood = Likelihood.of(model._structure, ms.Panel(simulate(ILLNESS, 100, seed=5), exact_entry=["D"]))
    point = np.random.default_rng(5).normal(0, 0.02, len(likelihood.design.parameters))
    steps = 1e-6 * np.eye(len(point))
    differences = [
        (likelihood.by_chain(point + s) - likelihood.by_chain(point - s)).sum() / 2e-6 for s in steps
    ]
    assert likelihood.value_and_gradient(point)[1] == pytest.approx(differences, rel=1e-6, abs=1e-6)


def test_stepping_is_of_fourth_order():
    frame = table((1, 0, "H", 60), (1, 2.5, "S", 62.5), (2, 0, "H", 70), (2, 2.5, "H", 72.5), columns=["age"])
    likelihood = Likelihood.of(ms.MultiState(list(ILLNESS), formula="~ age")._structure, ms.Panel(frame))
    point = np.array([-8, 0.1, -9, 0.1, 2, -0.05, -4, 0.05])
    values = np.array([likelihood._halved(times).by_chain(point).sum() for times in (1, 2, 3)])
    assert np.diff(values)[0] / np.diff(values)[1] == pytest.approx(16, rel=0.05)


def test_a_list_of_sources_fits_like_one_table():
    frame, model = simulate(ILLNESS, 200, seed=6), ms.MultiState(list(ILLNESS), formula="~ x")
    halves = [ms.Panel(frame[frame.subject % 2 == odd], exact_entry=["D"]) for odd in (0, 1)]
    assert model.fit(halves).loglik == pytest.approx(
        model.fit(ms.Panel(frame, exact_entry=["D"])).loglik, abs=1e-8
    )


def test_rates_that_change_too_fast_for_the_steps_still_give_a_probability_and_its_gradient():
    frame = table((1, 0, "H", 60), (1, 2, "S", 62), (1, 4, "H", 64), (1, 6, "D", 66), columns=["age"])
    likelihood = Likelihood.of(ms.MultiState(list(ILLNESS), formula="~ age")._structure, ms.Panel(frame))
    point = np.array([-2, 0, -3, 0, 4 * 61, -4, -4 * 64, 4.0])
    steps = 1e-7 * np.eye(len(point))
    differences = [
        (likelihood.by_chain(point + s) - likelihood.by_chain(point - s)).sum() / 2e-7 for s in steps
    ]
    assert (likelihood.by_chain(point) < 0).all()
    assert likelihood.value_and_gradient(point)[1] == pytest.approx(differences, rel=1e-5, abs=1e-6)
