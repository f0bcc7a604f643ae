"""The approximate posterior: against quadrature and NUTS where it is good, and warning where it is not."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import logsumexp

import msestimate as ms
from msestimate.inference.bayes.pareto_smoothing import Weights
from msestimate.inference.refitting import refit

from cohorts import ILLNESS, simulate, two_visits

DEATHS = ms.MultiState(["H -> D"])
POOLED = ms.MultiState({"alive -> dead": "~ (1 | g)"})


def laplace(model, data, seed=1, **options):
    return model.sample(data, method="laplace", seed=seed, progress=False, **options)


def groups(n, events, spread):
    rng = np.random.default_rng(0)
    deaths = rng.poisson(events * np.exp(rng.normal(0, spread, n)))
    return pd.DataFrame({"g": np.arange(n), "deaths": deaths, "exposure": 10.0 * events})


def assert_follows(draws, grid, log_density, size):
    """At three quantiles. Resampling adds to the weights' error at most that of one independent sample."""
    shares = np.exp(log_density - logsumexp(log_density))
    for p in (0.025, 0.5, 0.975):
        quantile = np.interp(p, shares.cumsum() - shares / 2, grid)
        assert abs((draws <= quantile).mean() - p) < 4 * np.sqrt(p * (1 - p) * (1 / size + 1 / draws.size))


@pytest.fixture(scope="module")
def few_deaths():
    return laplace(DEATHS, ms.Panel(two_visits(HH=56, HD=4)), draws=8000)


def test_the_weights_restore_the_skew_of_a_rate_with_few_events(few_deaths):
    prior, grid = few_deaths.prior_summary().iloc[0], np.linspace(-9, 1, 2000)
    logs = -56 * np.exp(grid) + 4 * np.log(-np.expm1(-np.exp(grid)))
    logs += stats.norm.logpdf(grid, prior.estimate, prior.sd)
    assert few_deaths.converged
    assert_follows(np.log(few_deaths.rates().draws.to_numpy()), grid, logs, few_deaths.effective_draws)


def test_a_panel_with_a_covariate_agrees_with_nuts():
    panel = ms.Panel(simulate(ILLNESS, 400, seed=8, years=4, effects={"H -> S": 0.5}), exact_entry=["D"])
    model = ms.MultiState(dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ x"})
    quick = laplace(model, panel)
    ours, exact = quick.summary(), model.sample(panel, seed=1, chains=2, tune=150, progress=False).summary()
    variance = 1 / quick.effective_draws + 1 / 2000
    assert (
        abs(ours.estimate - exact.estimate) / exact.sd < 4 * 1.25 * np.sqrt(variance + 1 / exact.ess_bulk)
    ).all()
    assert (abs(ours.sd / exact.sd - 1) < 4 * np.sqrt((variance + 1 / exact.ess_tail) / 2)).all()


@pytest.mark.parametrize(("n", "events", "spread"), [(12, 200, 0.3), (6, 50, 0.0)])
def test_a_spread_between_groups_matches_quadrature(n, events, spread):
    frame = groups(n, events, spread)
    fit = laplace(POOLED, ms.Exposures.from_deaths(frame), draws=4000)
    prior = fit.prior_summary().iloc[0]
    log_spreads, levels = np.linspace(-9, 1, 120), np.log(0.1) + np.linspace(-1, 1, 161)
    # Each group's likelihood is smooth on this grid of log rates, however narrow the law of its effect is.
    rates = np.log(0.1) + np.linspace(-2, 2, 641)
    each = stats.poisson.pmf(frame.deaths.to_numpy(), np.exp(rates)[:, None] * 10 * events)
    logs = []
    for tau in np.exp(log_spreads):
        law = np.exp(-(((rates - levels[:, None]) / tau) ** 2) / 2)
        by_level = np.log(law @ each / law.sum(axis=1, keepdims=True) + 1e-300).sum(axis=1)
        logs.append(logsumexp(by_level + stats.norm.logpdf(levels, prior.estimate, prior.sd)))
    logs = np.array(logs) + log_spreads + stats.halfnorm.logpdf(np.exp(log_spreads))
    assert fit.converged
    assert_follows(np.log(fit.idata.posterior["spread"].to_numpy()), log_spreads, logs, fit.effective_draws)


def test_many_groups_with_few_events_give_a_warning_and_keep_their_spread_of_draws():
    with pytest.warns(ms.FitWarning, match=r"approximation to be poor \(Pareto k.*method='nuts'"):
        fit = laplace(POOLED, ms.Exposures.from_deaths(groups(400, 2, 1.0)))
    rate = fit.rates(groups="new")
    assert not fit.converged
    assert len(np.unique(rate.draws)) == 2000
    assert any("cannot be trusted" in note for note in rate.notes)


def test_too_few_draws_give_a_warning_with_a_number_that_is_enough():
    panel = ms.Panel(two_visits(HH=800, HD=200))
    with pytest.warns(ms.FitWarning, match=r"effective draws \(need 400\).*draws=1000"):
        assert not laplace(DEATHS, panel, draws=300).converged
    assert laplace(DEATHS, panel, draws=1000).converged


def test_it_is_labelled_everywhere_and_after_loading(few_deaths, tmp_path):
    few_deaths.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert (repr(loaded), loaded.pareto_k) == (repr(few_deaths), few_deaths.pareto_k)
    for fit in (few_deaths, loaded):
        life = fit.life(state="H")
        premium = life.premium(ms.Contract(lump_sum={"D": 1}, premium_states=["H"], interest=0.03))
        assert (fit.method, repr(fit)[:21]) == ("laplace", "Approximate posterior")
        for labelled in (fit, fit.rates(), life.expectancy(), premium, 2 * premium):
            assert any("posterior is approximate" in note for note in labelled.notes)


def test_a_loaded_one_is_refitted_by_its_own_method(few_deaths, tmp_path):
    few_deaths.save(tmp_path / "fit.nc")
    again = refit(ms.load(tmp_path / "fit.nc"), ms.Panel(two_visits(HH=56, HD=4)))
    assert again.method == "laplace"


def test_a_seed_and_a_refit_give_the_same_draws(few_deaths):
    panel = ms.Panel(two_visits(HH=56, HD=4))
    assert refit(few_deaths, panel).rates().draws.equals(few_deaths.rates().draws)
    assert not refit(few_deaths, panel, seed=2).rates().draws.equals(few_deaths.rates().draws)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "laplce"}, "no method 'laplce'.*'laplace'"),
        ({"method": "laplace", "tune": 9}, "no 'tune'"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ms.ModelError, match=message):
        DEATHS.sample(ms.Panel(two_visits(HH=8, HD=2)), **options)


@pytest.mark.parametrize("k", [-0.3, 0.3, 1.0])
def test_the_shape_of_a_pareto_tail_is_recovered_and_its_quantiles_are_kept(k):
    ratios = stats.genpareto.ppf((np.arange(40_000) + 0.5) / 40_000, k)
    weights = Weights.smoothed(np.log(ratios))
    assert weights.pareto_k == pytest.approx((600 * k + 5) / 610, abs=0.01)  # a tail of 600, and the prior
    assert weights.shares[-300] / weights.shares[0] == pytest.approx(ratios[-300] / ratios[0], rel=0.01)


def test_impossible_points_are_never_resampled_and_a_lone_one_is_no_evidence():
    rng = np.random.default_rng(0)
    logs = np.r_[-np.inf, np.nan, rng.normal(size=500)]
    assert Weights.smoothed(logs).resample(rng).min() >= 2
    for hopeless in (np.full(100, -np.inf), np.r_[0.0, np.full(99, -1e4)]):
        assert Weights.smoothed(hopeless).pareto_k == np.inf


def test_a_heavy_tail_counts_only_if_it_is_large():
    tail = stats.genpareto.ppf((np.arange(2000) + 0.5) / 2000, 0.9)
    slight, large = (Weights.smoothed(np.log1p(size * tail)) for size in (1e-3, 1.0))
    assert slight.pareto_k == pytest.approx(large.pareto_k)
    assert (slight.usable, large.usable) == (True, False)
