"""Sensitivity to the priors, against quadrature, and Monte Carlo errors, against repeats."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.signal import lfilter

import msestimate as ms
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import collected_warnings
from msestimate.core.estimate import Estimate

import misfits
from misfits import RATES


def sampled(model, data, draws=2000):
    with collected_warnings():  # of short chains, and of data that say little
        return model.sample(data, seed=1, chains=2, draws=draws, tune=200, progress=False)


def one_rate(deaths, years, lower, upper):
    model = ms.MultiState(["alive -> dead"], priors={"alive -> dead": {"rate": [lower, upper]}})
    return sampled(model, ms.Exposures.from_deaths(pd.DataFrame({"deaths": [deaths], "exposure": [years]})))


def median_by_quadrature(deaths, years, lower, upper, power):
    logs, (low, high) = np.linspace(-12, 3, 30001), np.log([lower, upper])
    height = (
        deaths * logs
        - years * np.exp(logs)
        - power * ((logs - (low + high) / 2) / (high - low) * 3.92) ** 2 / 2
    )
    total = np.exp(height - height.max()).cumsum()
    return np.interp(0.5, total / total[-1], logs)


def test_passes_where_the_data_decide():
    fit = one_rate(500, 5000, 0.01, 1)
    checks = fit.check(results=fit.life(state="alive").expectancy()["total"], replicates=40)
    assert checks["priors"].ok
    assert checks["monte carlo"].ok
    for name in ("priors", "monte carlo"):
        assert checks[name].plot(Figure().subplots()).get_xlabel()


def test_a_prior_at_odds_with_the_data_fails_and_shifts_as_quadrature_says():
    case = 8, 100, 0.01, 0.2
    fit = one_rate(*case)
    row = fit.check_priors().table.iloc[0]
    error = 2 * (row["upper"] - row["lower"]) / 3.92 * 1.25 / np.sqrt(fit.summary()["ess_bulk"].item())
    for name, power in (("weaker", 0.5), ("estimate", 1), ("stronger", 2)):
        assert row[name] == pytest.approx(median_by_quadrature(*case, power), abs=2 * error)
    check = fit.check_priors(fit.rates())
    assert not check.ok
    assert "at odds" in check.advice

    later = ms.Exposures.from_deaths(pd.DataFrame({"deaths": [7], "exposure": [100]}))
    assert "at odds" in fit.check(later, results=fit.rates(), replicates=20)["priors"].advice
    assert not fit.check_priors(fit.rates(), data=later).ok


def test_a_prior_that_alone_decides_is_named_and_poor_weights_warn():
    with collected_warnings():
        assert "rests on the priors" in one_rate(0, 0.01, 0.05, 0.2).check_priors().advice
    fit = one_rate(300, 1000, 0.01, 0.02)
    with pytest.warns(ms.FitWarning, match="importance weights"):
        assert not fit.check_priors().ok
    with pytest.raises(ms.ModelError, match="this very posterior"):
        fit.check_priors(ms.known(RATES).rates())


def test_an_aging_posterior():
    fit = sampled(ms.PhaseTypeAging("reduced", states=20), ms.Exposures.from_deaths(misfits.deaths(1)), 500)
    with collected_warnings():  # so few draws give rough weights
        check = fit.check_priors(fit.rates(age=70))
    assert check.ok


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_monte_carlo_errors_match_the_sd_of_repeats(correlation):
    """Each of 300 columns is a repeat, so their sd is known to about 4%."""
    chains = lfilter([1.0], [1.0, -correlation], np.random.default_rng(1).normal(size=(4200, 300)), axis=0)[
        200:
    ]
    result = Estimate(chains, Ensemble("chains", 4000), name="x", coords={"repeat": list(range(300))})
    errors, sd = result.mc_error(), result.summary().std()
    for name in ("estimate", "lower", "upper"):
        assert errors[name].mean() == pytest.approx(sd[name], rel=0.16)


def test_too_few_draws_fail_and_an_mle_has_no_error():
    fit = ms.MultiState(list(RATES)).fit(ms.Panel(misfits.histories(100, 1), exact=True), draws=40)
    check = fit.check_monte_carlo(fit.rates())
    assert not check.ok
    assert "draws in all" in check.advice
    assert (check.table["estimate_error"] == 0).all()
    assert ms.known(RATES).rates().mc_error()[["estimate", "lower", "upper"]].eq(0).all(axis=None)
