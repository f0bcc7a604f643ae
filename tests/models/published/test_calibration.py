"""Calibration against Esquível's tables and an ODE solver, and the saving of every published fit."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm, logm
from scipy.optimize import minimize

import msestimate as ms

import esquivel

# Table 4, by origin and destination.
GAMMA = np.array([[0, 40, 43, 44, 50], [40, 0, 42, 43, 50], [43, 39, 0, 40, 46], [44, 43, 42, 0, 42]]) / 1e5
ALPHA = np.array([[0, 60, 54, 52, 38], [60, 0, 56, 54, 37], [54, 61, 0, 61, 47], [52, 54, 56, 0, 54]]) / 1e3
BETA = np.broadcast_to([-5.46, -5.46, -5.46, -5.46, -4.12], (4, 5))
BEST = {"gamma": 1e-5, "alpha": -0.002, "beta": -1e-6}


def scheme(**arguments):
    with pytest.warns(ms.FitWarning, match="fits poorly"):
        return ms.calibrate(esquivel.MATRIX, family="esquivel", start_age=65, **arguments)


def solved(generator_at, first, last, n):
    """P(first, age) at each whole age after the first, from Kolmogorov's forward equations."""

    def slope(age, flat):
        return (flat.reshape(n, n) @ generator_at(age)).ravel()

    ages = np.arange(first + 1, last + 1)
    run = solve_ivp(slope, (first, last), np.eye(n).ravel(), "LSODA", ages, rtol=1e-10, atol=1e-12)
    return run.y.T.reshape(-1, n, n)


@pytest.mark.parametrize(
    ("tuning", "error"),
    [
        ((4e-4, -4e-5, -2e-4), 0.1787),
        ((1e-5, -0.01, -0.001), 0.1488),
        ((1e-7, -0.004, -1e-4), 0.1065),
        ((1e-5, -0.002, -1e-6), 0.0968),
    ],
)
def test_table_3_is_the_root_of_the_mean_squared_error(tuning, error):
    fit = scheme(fixed=dict(zip(BEST, tuning, strict=True)))
    assert fit.error == pytest.approx(error, abs=1e-4)
    assert fit.error == pytest.approx(math.sqrt(fit.loss / 800))


def test_the_best_tuning_gives_table_4_and_the_loss_of_an_ode_solver():
    fit, moves = scheme(fixed=BEST), GAMMA > 0
    form = fit.gompertz_makeham().summary().estimate.unstack().loc[list(fit.model.transitions)]
    assert form.gamma.round(5).tolist() == pytest.approx(GAMMA[moves])
    assert form.alpha.round(3).tolist() == pytest.approx(ALPHA[moves])
    assert form.beta.round(2).tolist() == pytest.approx(BETA[moves])

    def generator_at(age):
        rates = np.zeros((5, 5))
        rates[:4][moves] = form.gamma.to_numpy() + 10 ** (form.alpha.to_numpy() * age + form.beta.to_numpy())
        return rates - np.diag(rates.sum(axis=1))

    (matrix,), exact = esquivel.square(esquivel.MATRIX), solved(generator_at, 65, 105, 5)
    powers = [np.linalg.matrix_power(matrix, n) for n in range(1, 41)]
    assert fit.loss == pytest.approx(((exact - powers) ** 2).sum(), rel=1e-5)
    assert fit.life(state="severe", age=65).probabilities(10).point == pytest.approx(exact[9, 3], abs=1e-6)


def test_tuning_alpha_alone_and_then_all_three():
    alone = scheme(fixed={"gamma": 1e-5, "beta": -1e-6})
    assert alone.error == pytest.approx(0.0930, abs=5e-5)
    assert scheme().error < alone.error


def test_the_full_family_of_48_parameters_contains_the_matrix():
    fit = ms.calibrate(esquivel.MATRIX, start_age=65)
    assert len(fit.summary()) == 48
    assert fit.error < 1e-4
    assert fit.rates(age=90).point == pytest.approx(
        logm(esquivel.square(esquivel.MATRIX)[0])[:4][GAMMA > 0], abs=1e-4
    )
    assert fit.life(state="light", age=65).expectancy().ensemble.certain


def test_a_makeham_law_is_recovered_from_its_matrices_by_age():
    gamma, alpha, beta = np.array([[0.02, 0.005, 0.1], [0.04, 0.045, 0.02], [-4.0, -5.0, -2.2]])

    def generator_at(age):
        a, b, c = gamma + 10 ** (alpha * age + beta)
        return np.array([[-a - b, a, b], [0, -c, c], [0, 0, 0]])

    matrices = {age: solved(generator_at, age, age + 1, 3)[0].clip(0) for age in range(60, 90)}
    fit = ms.calibrate(matrices)
    form = fit.gompertz_makeham().summary().estimate.unstack()
    assert (
        pytest.approx(np.array([gamma, alpha, beta]), rel=1e-3)
        == form[["gamma", "alpha", "beta"]].to_numpy().T
    )
    assert fit.converged
    assert fit.observed == {"age": (60, 90)}


def test_a_model_that_cannot_match_reaches_the_minimum_that_scipy_finds():
    matrix = np.array([[0.8, 0.15, 0.05], [0, 0.7, 0.3], [0, 0, 1]])

    def loss(log_rate):
        rate = math.exp(log_rate[0]) * 2
        step = expm([[-rate, rate, 0], [0, -rate, rate], [0, 0, 0]])
        power = np.linalg.matrix_power
        return sum(((power(step, n) - power(matrix, n)) ** 2).sum() for n in range(1, 6))

    model = ms.MultiState(["1 -> 2", "2 -> 3"], shared_rates=["1 -> 2", "2 -> 3"])
    with pytest.warns(ms.FitWarning, match="fits poorly"):
        fit = ms.calibrate(ms.transition_matrix(matrix, interval=2), family=model, horizon=10)
    best = minimize(loss, [0.0])
    assert fit.loss == pytest.approx(best.fun, rel=1e-6)
    assert fit.summary().estimate.item() == pytest.approx(best.x[0], abs=1e-3)


def test_bands_of_age_find_the_same_life_as_the_matrices_own_generators():
    fit = ms.calibrate(esquivel.BY_AGE, family="~ bands(age, [72, 78, 82, 87])")
    assert fit.error < 1e-4
    assert float(fit.life(state=esquivel.MIX_AT_65, age=65).expectancy()["total"]) == pytest.approx(
        10.90, abs=0.005
    )


def test_ages_that_the_loss_hardly_sees_are_flagged():
    fit = ms.calibrate(esquivel.BY_AGE, family="gompertz", start_age=65)
    assert any("matched less well" in note for note in fit.life(state="light", age=95).expectancy().notes)


def test_a_sample_size_gives_the_binomial_standard_error():
    fit = ms.calibrate([[0.8, 0.2]], family="constant", sample_size=100, seed=1, draws=1000)
    rate = fit.rates().summary().iloc[0]
    assert rate.estimate == pytest.approx(0.223144, abs=1e-6)
    assert rate.sd == pytest.approx(0.05, abs=4 * 0.05 / math.sqrt(2000))
    assert any("stated sample size of 100" in note for note in fit.life(state="1").expectancy().notes)


def test_each_draw_of_the_full_family_follows_its_own_matrix():
    stated = {"sample_size": 23_894, "seed": 1, "draws": 20}
    fits = (
        ms.calibrate(esquivel.MATRIX, start_age=65, **stated),
        ms.transition_matrix(esquivel.MATRIX, **stated),
    )
    calibrated, exact = (fit.life(state="light", age=65).expectancy()["total"].draws.values for fit in fits)
    assert calibrated == pytest.approx(exact, abs=exact.std() / 20)


def test_a_calibration_scores_data():
    rows = pd.DataFrame({"subject": 1, "time": [0, 3], "state": ["light", "severe"], "age": [70, 73]})
    fit = scheme(fixed=BEST)
    chance = float(fit.life(state="light", age=70).probabilities(3)["severe"])
    assert fit.score(ms.Panel(rows, age="age")) == pytest.approx(math.log(chance), abs=1e-4)


@pytest.mark.parametrize(
    ("source", "arguments", "message"),
    [
        (esquivel.MATRIX, {}, "start_age=65"),
        (esquivel.MATRIX, {"family": "makehem"}, "Did you mean 'makeham'"),
        (esquivel.MATRIX, {"family": "~ sex"}, "only `age`, not 'sex'"),
        (esquivel.MATRIX, {"family": "constant", "horizon": 2.5}, "whole number"),
        (esquivel.MATRIX, {"family": "constant", "horizon": -1}, "Change `horizon`"),
        (esquivel.MATRIX, {"start_age": 65, "fixed": {"alpha": 0}}, "goes with"),
        (esquivel.MATRIX, {"start_age": 65, "family": "esquivel", "fixed": {"alfa": 0}}, "no parameter"),
        (
            esquivel.MATRIX,
            {"start_age": 65, "family": "esquivel", "fixed": BEST, "sample_size": 999},
            "fixed",
        ),
        (esquivel.MATRIX, {"start_age": 65, "family": "~ bands(age, [30])"}, "adds nothing"),
        (esquivel.BY_AGE, {"start_age": 50}, "from 60"),
        (esquivel.BY_AGE, {"family": "esquivel"}, "one matrix"),
        ([[0.8, 0.2]], {"start_age": 65, "family": "esquivel"}, "two or more live states"),
        ({60: [[0.8, 0.2]], 61: [[0.7, 0.3]]}, {"horizon": 5}, "end at age 62"),
    ],
)
def test_bad_calibrations_are_refused(source, arguments, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.calibrate(source, **arguments)


@pytest.mark.parametrize(
    "make",
    [
        lambda: ms.life_table(age=60, qx=[0.5, 0.9, 1]),
        lambda: ms.transition_matrix(esquivel.MATRIX),
        lambda: ms.transition_matrix(esquivel.BY_AGE, sample_size=5000, draws=20),
        lambda: ms.calibrate([[0.8, 0.2]], start_age=60, sample_size=500, draws=20),
        lambda: scheme(fixed=BEST),
    ],
)
def test_a_saved_fit_gives_the_same_results_and_pairs_with_the_original(make, tmp_path):
    fit = make()
    json.dumps(fit._contents(records=False)[0], allow_nan=False)
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert type(loaded) is type(fit)
    before, after = (one.life(state=fit.model.states[0], age=61).expectancy() for one in (fit, loaded))
    assert not (before - after).values.any()
    assert (after.notes, repr(loaded), loaded.seed) == (before.notes, repr(fit), fit.seed)
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
