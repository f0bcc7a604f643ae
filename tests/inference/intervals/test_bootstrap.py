"""Bootstraps against closed forms, and against fitting each resample from scratch."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms
from msestimate.core.parallel import task_rng
from msestimate.inference.diagnostics.replication.replicated_data import Replicas
from msestimate.models.multistate.mle.refits import Refits
from msestimate.observations.subsets import Resampler

from cohorts import ILLNESS, cav_model, cav_panel, deaths, simulate, two_visits

DYING = ms.MultiState(["H -> D"])


def counts(**moves):
    return ms.Counts(pd.DataFrame([(*move, n) for move, n in moves.items()], columns=["from", "to", "count"]))


def resamples(data, n, seed=0, by=None):
    resampler = Resampler(data, by)
    return [resampler.draw(task_rng(seed, number)) for number in range(n)]


def assert_follows(found, law):
    """Whole numbers, with the law's mean and variance to within four Monte Carlo errors."""
    mean, variance, kurtosis = law.stats("mvk")
    np.testing.assert_allclose(found, np.round(found), atol=1e-3)
    assert found.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / len(found)))
    assert found.var(ddof=1) == pytest.approx(variance, rel=4 * np.sqrt((2 + kurtosis) / len(found)))


@pytest.mark.parametrize("kind", ["subjects", "parametric"])
def test_twenty_deaths_in_a_hundred_are_binomial(kind):
    fit = DYING.fit(counts(HH=80, HD=20))
    boot = fit.bootstrap(150, kind=kind, seed=1)
    rates = boot.rates()["H -> D"]
    assert_follows(-100 * np.expm1(-rates.draws.values), stats.binom(100, 0.2))
    assert (float(rates), boot.loglik, boot.aic) == (float(fit.rates()["H -> D"]), fit.loglik, fit.aic)
    logs, row = np.log(rates.draws.values), boot.summary(0.8).iloc[0]
    assert [row.sd, row.lower, row.upper] == pytest.approx([logs.std(ddof=1), *np.quantile(logs, [0.1, 0.9])])
    assert boot.covariance().iloc[0, 0] == pytest.approx(row.sd**2)


def test_a_parametric_bootstrap_of_exposures_is_poisson():
    cells = ms.Exposures.from_deaths(pd.DataFrame({"deaths": [15], "exposure": [625]}))
    boot = ms.MultiState(["alive -> dead"]).fit(cells).bootstrap(150, kind="parametric")
    assert_follows(625 * boot.rates()["alive -> dead"].draws.values, stats.poisson(15))


def test_a_rate_of_zero_is_a_result():
    with pytest.warns(ms.FitWarning, match="2 fitted events"):
        fit = DYING.fit(data := counts(HH=48, HD=2))
    boot = fit.bootstrap(60)
    none = sum("D" not in own._destination for own in resamples(data, 60))
    assert none > 2
    assert (boot.resamples.failed, boot.resamples.limits) == (0, {"H -> D: Intercept": [none, 0]})
    assert (boot.rates().draws.values < 1e-6).sum() == none
    assert boot.summary().lower.item() == -np.inf
    assert "stands for zero or infinity" in repr(boot.life(state="H").expectancy())
    assert not boot.warnings
    assert "may be too short on one side" in repr(boot)


@pytest.mark.filterwarnings("ignore::msestimate.FitWarning")  # of resamples in which a rate is zero
def test_warm_starts_find_the_optimum_of_a_fit_from_scratch():
    model, panel = cav_model(), cav_panel()
    found = model.fit(panel).bootstrap(12, seed=2).rates().draws.values
    expected = [model.fit(own, draws=2).rates().point for own in resamples(panel, 12, seed=2)]
    np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-6)


def test_knots_stay_as_fitted_and_a_saved_bootstrap_loads(tmp_path):
    panel = ms.Panel(simulate({"H -> D": 0.1}, 200, seed=3, slopes={"H -> D": 0.05}), exact_entry=["D"])
    fit = ms.MultiState({"H -> D": "~ bands(age, [60, 66]) + x"}).fit(panel)
    boot = fit.bootstrap(10)
    assert boot._design is fit._design
    boot.save(tmp_path / "boot.nc")
    loaded = ms.load(tmp_path / "boot.nc")
    assert (loaded.resamples, repr(loaded)) == (boot.resamples, repr(boot))
    fit.save(tmp_path / "fit.nc")
    with pytest.raises(ms.ModelError, match="Pass them as `data`"):
        ms.load(tmp_path / "fit.nc").bootstrap(10)
    again = ms.load(tmp_path / "fit.nc").bootstrap(10, data=panel)
    pd.testing.assert_frame_equal(again.summary(), boot.summary())


def test_a_rate_that_the_fit_put_at_zero_keeps_its_bound():
    panel = ms.Panel(two_visits(HH=40, HS=20, SS=10, SD=10), exact=True)
    with pytest.warns(ms.FitWarning, match="boundary"):
        fit = ms.MultiState(["H -> S", "H -> D", "S -> D"]).fit(panel)
    boot = fit.bootstrap(80)
    drawn = boot.rates()["H -> D"].draws.values
    assert boot.summary().loc["H -> D: Intercept", "upper"] == pytest.approx(
        np.log(-np.log(0.05) / 60), abs=1e-3
    )
    # Half of the stand-ins are exponential with mean 1/60, and the rest are zero.
    assert 60 * drawn.mean() == pytest.approx(0.5, abs=4 * np.sqrt(0.75 / 80))


def test_groups_of_exposures_are_resampled_whole_and_a_lost_level_is_not_taken_as_known():
    rng = np.random.default_rng(5)
    frame = pd.DataFrame({"county": range(24), "exposure": 1000.0, "deaths": rng.integers(20, 80, 24)})
    cells = ms.Exposures.from_deaths(frame.assign(coast=(frame.county == 0).astype(int)))
    boot = (
        ms.MultiState({"alive -> dead": "~ coast"})
        .fit(cells, family="quasi-poisson")
        .bootstrap(30, by="county")
    )
    tables = [own.to_frame() for own in resamples(cells, 30, by="county")]
    inland = [own.events[own.coast == 0].mean() / 1000 for own in tables]
    np.testing.assert_allclose(boot.rates(covariates={"coast": 0}).draws.values[:, 0], inland, rtol=1e-4)
    lost = np.array([not own.coast.any() for own in tables])
    assert boot.resamples.undetermined == {"alive -> dead: coast": lost.sum()}
    assert np.log(boot.rates(covariates={"coast": 1}).draws.values[lost]).std() > 0.1


def test_failures_are_counted_and_reported(monkeypatch):
    usual, fit, calls = Refits.__call__, DYING.fit(counts(HH=80, HD=20)), iter(range(100))
    monkeypatch.setattr(Refits, "__call__", lambda *given: usual(*given) if next(calls) % 5 else None)
    with pytest.warns(ms.FitWarning, match="4 of 20 resamples failed .in 4, the optimiser did not converge"):
        boot = fit.bootstrap(20)
    assert (boot.resamples.failed, boot.resamples.kept, len(boot.rates().draws)) == (4, 16, 16)
    assert "4 of 20 resamples failed" in repr(boot.rates())
    monkeypatch.setattr(Refits, "__call__", lambda *given: None)
    with pytest.raises(ms.ModelError, match="no reliable interval"):
        fit.bootstrap(10)


def test_few_groups_give_a_warning():
    panel = ms.Panel(simulate(ILLNESS, 150, seed=1).assign(site=lambda f: f.subject % 4), exact_entry=["D"])
    with pytest.warns(ms.FitWarning, match="only 4 groups"):
        ms.MultiState(list(ILLNESS)).fit(panel).bootstrap(2, by="site")


def test_an_aging_model_is_refitted_to_each_resample(tmp_path):
    frame = deaths(lambda age: 2e-5 * np.exp(0.1 * age), seed=1, ages=range(50, 95, 3), exposure=500.0)
    cells = ms.Exposures.from_deaths(frame)
    model = ms.PhaseTypeAging("reduced", states=100)
    boot = (fit := model.fit(cells, draws=2, family="poisson")).bootstrap(6, kind="parametric", seed=1)
    afresh = model.fit(Replicas(fit, cells, seed=1).draw(task_rng(1, 5)), draws=2, family="poisson")
    assert boot.expectancy(65).draws.values[5] == pytest.approx(float(afresh.expectancy(65)), rel=1e-3)
    assert float(boot.expectancy(65)) == pytest.approx(float(fit.expectancy(65)), rel=1e-12)
    boot.save(tmp_path / "aging.nc")
    assert ms.load(tmp_path / "aging.nc").resamples == boot.resamples


def test_what_cannot_be_bootstrapped_is_refused():
    fit = DYING.fit(counts(HH=80, HD=20))
    cells = ms.Exposures.from_deaths(pd.DataFrame({"deaths": [15], "exposure": [625]}))
    for call, error, message in [
        (
            ms.MultiState(["alive -> dead"]).fit(cells).bootstrap,
            ms.DataError,
            "kind='parametric'.*by='county'",
        ),
        (ms.known(ILLNESS).bootstrap, ms.ModelError, "for a maximum-likelihood fit"),
        (fit.bootstrap(2).bootstrap, ms.ModelError, "already a bootstrap"),
        (lambda: fit.bootstrap(1), ms.ModelError, "`n` must be a whole number"),
        (lambda: fit.bootstrap(kind="subject"), ms.ModelError, "Did you mean 'subjects'"),
        (lambda: fit.bootstrap(kind="parametric", by="x"), ms.ModelError, "no groups"),
        (lambda: fit.bootstrap(data=counts(HH=80, HD=21)), ms.DataError, "not the data of the fit"),
    ]:
        with pytest.raises(error, match=message):
            call()
