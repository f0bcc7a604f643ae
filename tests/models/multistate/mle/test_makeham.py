import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import msestimate as ms

from cohorts import deaths, table

GAMMA, ALPHA, BETA = 0.002, 0.045, -4.8
MODEL = ms.MultiState({"alive -> dead": "~ makeham(age)"})


def rate(age, gamma=GAMMA, alpha=ALPHA, beta=BETA):
    return gamma + 10 ** (alpha * age + beta)


def hazard(start, end, gamma=GAMMA, alpha=ALPHA, beta=BETA):
    return gamma * (end - start) + (rate(end, 0, alpha, beta) - rate(start, 0, alpha, beta)) / (
        alpha * np.log(10)
    )


def form(fit, **person):
    return fit.gompertz_makeham(**person)["alive -> dead"]


def test_exact_exposures_give_back_the_law_and_covariates_multiply_all_of_it():
    frame = pd.concat(deaths(rate, seed=0, sex=sex) for sex in "FM").reset_index(drop=True)
    frame["deaths"] = frame.exposure * rate(frame.age + 0.5) * np.where(frame.sex == "M", 1.5, 1)
    fit = ms.MultiState({"alive -> dead": "~ makeham(age) + sex"}).fit(ms.Exposures.from_deaths(frame))
    assert form(fit, covariates={"sex": "F"}).point == pytest.approx([GAMMA, ALPHA, BETA], rel=1e-5)
    assert form(fit, covariates={"sex": "M"}).point == pytest.approx(
        [1.5 * GAMMA, ALPHA, BETA + np.log10(1.5)], rel=1e-5
    )
    assert "for sex = F:\n  alive -> dead: γ = 0.002, α = 0.045, β = -4.8" in repr(fit)
    years = integrate.quad(lambda t: np.exp(-hazard(60, 60 + t)), 0, 60)[0]
    life = fit.life(state="alive", age=60, covariates={"sex": "F"})
    assert float(life.expectancy()["total"]) == pytest.approx(years, rel=1e-5)


def test_exact_counts_give_back_the_law():
    ages = np.arange(30, 95, 5)
    stayed = 1e5 * np.exp(-hazard(ages, ages + 5))
    parts = [{"to": "alive", "count": stayed}, {"to": "dead", "count": 1e5 - stayed}]
    frame = pd.concat(pd.DataFrame({"from": "alive", "age": ages, **part}) for part in parts)
    assert form(MODEL.fit(ms.Counts(frame, interval=5))).point == pytest.approx(
        [GAMMA, ALPHA, BETA], rel=1e-4
    )


def test_a_panel_of_lifetimes_reaches_the_maximum_of_the_closed_form():
    rng = np.random.default_rng(1)
    entry, grid = rng.uniform(20, 85, 3000), np.linspace(0, 130, 13001)
    death = np.interp(hazard(0, entry) + rng.exponential(size=3000), hazard(0, grid), grid)
    end, died = np.minimum(death, entry + 15), death < entry + 15
    rows = [(i, 0, "alive", age) for i, age in enumerate(entry)]
    rows += [(i, end[i] - entry[i], "dead" if died[i] else "alive", end[i]) for i in range(3000)]

    def loss(p):
        law = p[0] / 1000, p[1] / 100, p[2]
        return hazard(entry, end, *law).sum() - np.log(rate(end[died], *law)).sum()

    best = optimize.minimize(
        loss, [2, 4.5, BETA], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-9}
    )
    fit = MODEL.fit(ms.Panel(table(*rows, columns=["age"]), exact=True))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-3)
    assert form(fit).point == pytest.approx(best.x / [1000, 100, 1], rel=1e-3)


def test_a_constant_that_the_data_never_need_is_at_the_boundary():
    frame = deaths(rate, seed=0).assign(deaths=lambda f: f.exposure * (rate(f.age + 0.5, 0) - 1e-4))
    data = ms.Exposures.from_deaths(frame)
    with pytest.warns(ms.FitWarning, match="Makeham constant of 'alive -> dead' is at the boundary"):
        fit = MODEL.fit(data)
    assert fit.loglik == pytest.approx(ms.MultiState({"alive -> dead": "~ age"}).fit(data).loglik, abs=1e-4)
    gamma, slope = (form(fit)[name].draws.to_numpy() for name in ("gamma", "alpha"))
    assert float(form(fit)["gamma"]) == form(fit)["gamma"].interval()[0] == 0
    assert np.corrcoef(gamma, slope)[0, 1] > 0.1  # a higher constant needs a steeper slope


def test_a_flat_rate_keeps_a_tight_band_though_the_constant_could_be_all_of_it():
    data = ms.Exposures.from_deaths(deaths(lambda age: 0.02, seed=1))
    with pytest.warns(ms.FitWarning, match="boundary"):
        fit = MODEL.fit(data)
    assert fit.rates(age=60)["alive -> dead"].interval() == pytest.approx((0.02, 0.02), rel=0.15)


def test_a_small_constant_has_the_interval_of_its_profile_likelihood():
    frame = deaths(rate, seed=0, exposure=500.0).assign(deaths=lambda f: f.exposure * rate(f.age + 0.5, 3e-4))

    def profile(gamma):
        def loss(p):
            mean = frame.exposure * rate(frame.age + 0.5, gamma, p[0] / 100, p[1])
            return (mean - frame.deaths * np.log(mean)).sum()

        return optimize.minimize(loss, [4.5, BETA], method="Nelder-Mead", options={"fatol": 1e-9}).fun

    upper = optimize.brentq(
        lambda gamma: 2 * (profile(gamma) - profile(3e-4)) - stats.chi2.isf(0.05, 1), 3e-4, 0.01
    )
    fit = MODEL.fit(ms.Exposures.from_deaths(frame))
    assert form(fit)["gamma"].interval() == pytest.approx((0, upper), rel=0.15, abs=1e-30)
    assert fit.summary().lower["alive -> dead: Makeham"] == -np.inf


def test_the_posterior_agrees_with_the_likelihood_when_deaths_are_many():
    data = ms.Exposures.from_deaths(deaths(rate, seed=2, exposure=1e5))
    fitted, sampled = (
        form(fit).summary() for fit in (MODEL.fit(data), MODEL.sample(data, seed=1, progress=False))
    )
    assert (np.abs(sampled.estimate - fitted.estimate) < 0.15 * fitted.sd).all()
    assert sampled.sd.to_numpy() == pytest.approx(fitted.sd, rel=0.1)


def test_shared_rates_share_the_constant_too():
    frame = deaths(rate, seed=3).rename(columns={"deaths": "events"})
    data = ms.Exposures(pd.concat(frame.assign(**{"from": origin, "to": "D"}) for origin in "HS"))
    model = ms.MultiState(["H -> D", "S -> D"], formula="~ makeham(age)", shared_rates=["H -> D", "S -> D"])
    assert model.fit(data).summary().index.str.removeprefix("H -> D, S -> D: ").tolist() == [
        "Intercept",
        "age",
        "Makeham",
    ]


@pytest.mark.parametrize("formula", ["~ makeham(age) * sex", "~ 0 + makeham(age)", "~ makeham(log(age))"])
def test_makeham_stands_alone(formula):
    with pytest.raises(ms.ModelError, match="must stand once"):
        ms.MultiState({"alive -> dead": formula})
