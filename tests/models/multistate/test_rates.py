"""Predictions: clocks, covariates, and the rules beyond the data."""

import math

import numpy as np
import pytest
from scipy.integrate import quad

import msestimate as ms

import twins
from cohorts import ILLNESS, cav_model, cav_panel, simulate


@pytest.fixture(scope="module")
def deaths():
    frame = simulate({"H -> D": 0.02}, 1500, seed=1, years=20, gap=5, slopes={"H -> D": 0.04})
    return frame.assign(group=np.where(frame.x, "north", "south"))


def fitted(frame, formula):
    return ms.MultiState({"H -> D": formula}).fit(ms.Panel(frame, exact_entry=["D"]), draws=64)


def log_rates(fit, **arguments):
    return np.log(fit.rates(**arguments).point).ravel()


def test_a_spline_keeps_its_knots_goes_on_straight_and_is_held_from_120(deaths):
    fit = fitted(deaths, "~ bs(age, df=4)")
    assert log_rates(fit, age=66) == pytest.approx(log_rates(fit, age=[55, 66, 80])[1], rel=1e-12)
    edge = fit.observed["age"][1]
    inside, at_edge, at_100, at_120, at_140 = log_rates(fit, age=[edge - 1e-4, edge, 100, 120, 140])
    slope = (at_edge - inside) / 1e-4
    assert [at_100, at_120] == pytest.approx(at_edge + slope * (np.array([100, 120]) - edge), abs=1e-3)
    assert at_140 == at_120


def test_a_result_states_the_rule_and_its_share_beyond_the_data(deaths):
    fit = fitted(deaths, "~ age")
    level, slope = fit.summary().estimate

    def survival(age):
        held = min(age, 120)
        hazard = (math.exp(slope * held) - math.exp(slope * 60)) / slope + (age - held) * math.exp(
            slope * 120
        )
        return math.exp(-math.exp(level) * hazard)

    years = fit.life(state="H", age=60).expectancy()["total"]
    assert float(years) == pytest.approx(quad(survival, 60, 400, points=[120])[0], rel=1e-6)
    assert years.beyond_data == pytest.approx(
        quad(survival, fit.observed["age"][1], 400)[0] / float(years), rel=1e-4
    )
    assert "straight line in the log rate, and is held from age 120" in repr(years)


def test_time_is_held_from_its_last_observed_value_unless_asked(deaths):
    fit = fitted(deaths, "~ time")
    (level, slope), last = fit.summary().estimate, fit.observed["time"][1]
    assert log_rates(fit, time=50) == pytest.approx(level + slope * last)
    assert log_rates(fit, time=50, hold_time_from=40) == pytest.approx(level + slope * 40)
    assert float(fit.life(state="H", time=30).expectancy()["total"]) == pytest.approx(
        math.exp(-level - slope * last)
    )


def test_age_can_be_held_from_the_edge_of_the_data(deaths):
    fit = fitted(deaths, "~ age")
    assert log_rates(fit, age=110, hold_age_from="data") == pytest.approx(
        log_rates(fit, age=fit.observed["age"][1])
    )


def test_a_life_passes_through_bands(deaths):
    fit = fitted(deaths, "~ bands(age, [70])")
    young, old = np.exp(log_rates(fit, age=[69.99, 70]))
    reach = math.exp(-young * (70 - 60.1))
    assert float(fit.life(state="H", age=60.1).expectancy()["total"]) == pytest.approx(
        (1 - reach) / young + reach / old
    )


def test_calendar_time_left_at_its_default_gives_a_warning(deaths):
    fit = fitted(deaths.assign(time=deaths.time + 2000), "~ time")
    with pytest.warns(ms.FitWarning, match="far before the data"):
        fit.life(state="H")


@pytest.mark.parametrize(
    ("covariates", "message"),
    [
        ({"group": "east"}, "no level 'east'.*'north', 'south'"),
        ({"gruop": "north"}, "no covariate 'gruop'.*Did you mean 'group'"),
        ({}, "no value for 'group'.*'north', 'south'"),
        ({"group": "north", "age": 60}, "is a clock"),
    ],
)
def test_a_prediction_never_guesses_a_covariate(deaths, covariates, message):
    with pytest.raises(ms.ModelError, match=message):
        fitted(deaths, "~ group").life(state="H", covariates=covariates)


def test_age_is_always_accepted_and_needed_only_when_used(deaths):
    constant = fitted(deaths, "~ 1")
    assert (
        constant.life(state="H", age=70)
        .expectancy()
        .draws.equals(constant.life(state="H").expectancy().draws)
    )
    with pytest.raises(ms.ModelError, match="depend on age"):
        fitted(deaths, "~ age").life(state="H")
    with pytest.raises(ms.ModelError, match="finite number"):
        constant.life(state="H", age=math.nan)


def test_one_profile_minus_itself_is_exactly_zero():
    fit = cav_model({"1 -> 2": "~ age + dage"}).fit(cav_panel(), draws=64)
    first, second = (
        fit.life(state=1, age=50, covariates={"dage": 30}).expectancy()["total"] for _ in range(2)
    )
    assert (float(first - second), (first - second).interval()) == (0, (0, 0))


def test_a_covariate_outside_the_data_is_noted():
    rates = cav_model({"1 -> 2": "~ dage"}).fit(cav_panel()).rates(covariates={"dage": 300})
    assert "dage = 300 is outside the data" in repr(rates)


def test_known_functions_of_age_give_rates_lives_and_scores():
    gompertz = ms.known({"H -> D": lambda age: 0.01 * math.exp(0.1 * (age - 60))})
    assert float(gompertz.rates(age=70)) == pytest.approx(0.01 * math.e)
    assert float(gompertz.life(state="H", age=60).expectancy()["total"]) == pytest.approx(20.146425, abs=1e-6)
    frame = simulate(ILLNESS, 40, seed=2)

    def rates_at(row, years):
        return ILLNESS | {"H -> S": 0.002 * (row.age + years)}

    given = ms.known(ILLNESS | {"H -> S": lambda age: 0.002 * age})
    expected = twins.varying_loglik(frame, ["H", "S", "D"], rates_at, exact_entry=["D"])
    assert given.score(ms.Panel(frame, exact_entry=["D"])) == pytest.approx(expected, abs=1e-3)


def test_a_known_rate_that_steps_is_scored_exactly():
    frame = simulate({"H -> D": 0.1}, 200, seed=3, gap=2)
    stepped = ms.known({"H -> D": lambda age: 0.05 if age < 62.3 else 0.2})
    ages = frame.groupby("subject").age.agg(["min", "max"])
    hazard = 0.05 * (ages["max"] - ages["min"]) + 0.15 * (ages["max"].clip(62.3) - ages["min"].clip(62.3))
    expected = np.log(np.where(frame.age[frame.state == "D"] < 62.3, 0.05, 0.2)).sum() - hazard.sum()
    assert stepped.score(ms.Panel(frame, exact_entry=["D"])) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("rate", [-0.1, math.nan, math.inf, "0.1", None, lambda age: -1, lambda age: None])
def test_a_bad_known_rate_is_refused(rate):
    with pytest.raises(ms.ModelError, match="The rate of 'H -> D' must be"):
        ms.known({"H -> D": rate}).life(state="H", age=60)
