"""The term rw(year), on so many deaths that each year's rate is all but known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms

DEATH = "alive -> dead"
YEARS = np.arange(1990, 2020)
STEPS = np.random.default_rng(1).normal(-0.02, 0.03, len(YEARS) - 1)
RATES = 0.05 * np.exp(np.append(0, np.cumsum(STEPS)))


def deaths(frame, **options):
    return ms.Exposures.from_deaths(frame.assign(deaths=1e7 * frame["rate"], exposure=1e7), **options)


def sampled(formula, data):
    return ms.MultiState({DEATH: formula}).sample(data, seed=1, method="laplace", draws=4000)


def logs(fit, **at):
    """By draw and reading."""
    return np.log(fit.rates(**at).draws.transpose("draw", ...).to_numpy()).reshape(4000, -1)


@pytest.fixture(scope="module")
def fit():
    return sampled("~ rw(year)", deaths(pd.DataFrame({"year": YEARS, "rate": RATES})))


def test_forecasts_have_the_moments_of_a_random_walk_with_unknown_drift(fit):
    """After h years the variance is σ²(h + h²/n), averaged over the posterior of σ given n normal steps."""
    n, sds = len(STEPS), np.linspace(0.01, 0.1, 2000)
    density = stats.lognorm.pdf(sds, 1, scale=0.05) * sds ** (1 - n) * np.exp(-n * STEPS.var() / (2 * sds**2))
    ahead = np.array([1, 10, 40])
    sd = np.sqrt(np.average(sds**2, weights=density) * (ahead + ahead**2 / n))
    found = logs(fit, clocks={"year": 2019.5 + ahead})
    error = 4 / np.sqrt(2000)  # resampling leaves about half the draws distinct
    assert (np.abs(found.mean(axis=0) - np.log(RATES[-1]) - ahead * STEPS.mean()) < error * sd).all()
    assert found.std(axis=0) == pytest.approx(sd, rel=error / np.sqrt(2))
    assert np.exp(logs(fit, clocks={"year": YEARS + 0.5}).mean(axis=0)) == pytest.approx(RATES, rel=1e-3)


def test_a_life_follows_its_draws_own_path_also_after_loading(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    life = ms.load(tmp_path / "fit.nc").life(state="alive", clocks={"year": 2025})
    rates = np.exp(logs(fit, clocks={"year": 2025 + (np.arange(200) + 0.5) / 20}))
    survival = life.survival([10]).draws.to_numpy().ravel()
    assert survival == pytest.approx(np.exp(-10 * rates.mean(axis=1)), rel=1e-5)


def test_without_its_future_steps_each_draw_keeps_to_its_drift(fit):
    years = {"year": [2019.5, 2029.5, 2039.5]}
    steady = fit._without_trend_risk()
    assert np.diff(logs(steady, clocks=years), n=2) == pytest.approx(0, abs=1e-6)
    assert np.diff(logs(fit, clocks=years), n=2).std() > 0.1


def test_a_larger_portfolio_does_not_diversify_the_walk_away(fit):
    annuity = ms.Contract(annuity={"alive": 1}, interest=0.03, term=10, premium=0, premium_states=["alive"])
    life = fit.life(state="alive", clocks={"year": 2040})
    book = ms.Portfolio([(life, annuity, 10_000)]).loss().mean()
    assert book.draws.std() == pytest.approx(10_000 * float(life.present_value(annuity).draws.std()))
    steady = fit._without_trend_risk().life(state="alive", clocks={"year": 2040})
    assert book.draws.std() > 1.2 * 10_000 * steady.present_value(annuity).draws.std()


def test_a_held_year_stops_the_walk(fit):
    life = fit.life(state="alive", clocks={"year": 2025.5}, hold={"year": 2025.5})
    years = life.expectancy()["total"].draws.to_numpy()
    assert years == pytest.approx(np.exp(-logs(fit, clocks={"year": 2025.5})).ravel())


def test_the_walk_goes_on_in_time_too_and_is_common_to_ages_whose_drifts_differ():
    frame = pd.DataFrame({"time": np.tile(YEARS, 2), "age": np.repeat([60, 80], 30), "rate": 0.05})
    model = ms.MultiState({DEATH: "~ bands(age, [70]) + bands(age, [70]):time + rw(time)"})
    prior = model.sample_prior(deaths(frame, age="age", time="time"), seed=1, draws=4000)
    young, old = (logs(prior, age=age, time=[2030.5, 2031.5, 2032.5]) for age in (60, 80))
    assert np.diff(young, n=2).std() > 0.05
    assert np.diff(old - young).std() > 0.01
    assert np.diff(old - young, n=2) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ rw(age)", "calendar years"),
        ("~ rw(year - age)", r"Write it as rw\(year\)"),
        ("~ (rw(year) | county)", "nor rw"),
    ],
)
def test_a_walk_needs_a_calendar_clock(formula, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState({DEATH: formula})


def test_what_a_walk_cannot_answer_is_refused(fit):
    few = deaths(pd.DataFrame({"year": YEARS[:3], "rate": RATES[:3]}))
    with pytest.raises(ms.ModelError, match="at least 5 years"):
        fit.model.sample(few)
    with pytest.raises(ms.ModelError, match=r"'rw\(year\)'.*Use `sample`"):
        fit.model.fit(few)
    with pytest.raises(ms.ModelError, match="begins with the data, at year 1990"):
        fit.life(state="alive", clocks={"year": 1980}).expectancy()
