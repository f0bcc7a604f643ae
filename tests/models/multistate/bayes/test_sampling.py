from copy import copy

import numpy as np
import pytest
from scipy.integrate import quad

import msestimate as ms
from msestimate.inference.bayes import convergence
from msestimate.inference.bayes.arviz_versions import load_arviz
from msestimate.models.multistate.bayes import sampling
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.priors.default_prior import default_prior

from cohorts import ILLNESS, cav_model, cav_panel, simulate, two_visits

DEATHS = ms.MultiState(["H -> D"])


def sample(model, panel, seed=1, **options):
    return model.sample(panel, seed=seed, progress=False, **options)


@pytest.fixture(scope="module")
def few_deaths():
    return sample(DEATHS, ms.Panel(two_visits(HH=27, HD=3)))


def test_cav_converges_on_the_defaults():
    """validation/test_convergence.py adds covariates and other seeds."""
    posterior = sample(cav_model(), cav_panel())
    table = load_arviz().summary(posterior.idata, var_names=["coefficient"], round_to="none")
    assert posterior.converged
    assert table.r_hat.max() <= 1.01
    assert table[["ess_bulk", "ess_tail"]].min().min() >= 400
    assert not posterior.idata.sample_stats["diverging"].any()
    assert "coefficient[1 -> 2: Intercept]" in table.index


def test_the_posterior_matches_quadrature(few_deaths):
    prior = few_deaths.prior_summary().iloc[0]

    def density(x):
        return (
            np.exp(-27 * np.exp(x) - ((x - prior.estimate) / prior.sd) ** 2 / 2)
            * (-np.expm1(-np.exp(x))) ** 3
        )

    mass, first, second = (quad(lambda x, k=k: x**k * density(x), -12, 3, epsabs=0)[0] for k in range(3))
    table = load_arviz().summary(few_deaths.idata, var_names=["coefficient"], round_to="none").iloc[0]
    assert abs(table["mean"] - first / mass) < 4 * table.mcse_mean
    assert abs(table["sd"] - np.sqrt(second / mass - (first / mass) ** 2)) < 4 * table.mcse_sd


def test_a_large_cohort_agrees_with_maximum_likelihood():
    frame = simulate(ILLNESS, 3000, seed=8, years=4, effects={"H -> S": 0.5}).assign(
        x=lambda f: 100 * f.x + 2000
    )
    model, panel = (
        ms.MultiState(dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ x"}),
        ms.Panel(frame, exact_entry=["D"]),
    )
    mle, posterior = model.fit(panel).summary(), sample(model, panel).summary()
    # A median's Monte Carlo error is 1.25 sd/√ESS. Skewness parts it from the mode by about sd/√events.
    allowed = 4 * 1.25 / np.sqrt(posterior.ess_bulk) + 1 / np.sqrt((frame.state == "D").sum())
    assert (np.abs(posterior.estimate - mle.estimate) / mle.sd < allowed).all()
    assert (np.abs(posterior.sd / mle.sd - 1) < 4 / np.sqrt(2 * posterior.ess_tail)).all()


def test_the_same_seed_gives_the_same_draws(few_deaths):
    panel = ms.Panel(two_visits(HH=27, HD=3))
    assert sample(DEATHS, panel).rates().draws.equals(few_deaths.rates().draws)
    assert not sample(DEATHS, panel, seed=2).rates().draws.equals(few_deaths.rates().draws)


def test_idata_is_labelled_and_apart_from_the_fit(few_deaths):
    rate = few_deaths.idata.posterior["rate"].sel(transition="H -> D")
    assert rate.shape == (4, 1000)
    assert float(few_deaths.rates()) == pytest.approx(float(rate.median()))
    assert not np.shares_memory(
        few_deaths.idata.posterior["coefficient"].to_numpy(), few_deaths._draws.coefficients
    )


def test_a_short_run_warns_with_a_remedy():
    with pytest.warns(ms.FitWarning, match="not converged.*ESS.*draws=1000"):
        posterior = sample(DEATHS, ms.Panel(two_visits(HH=80, HD=20)), draws=50, tune=100, chains=1)
    assert not posterior.converged
    assert posterior.rates().draws.sizes["draw"] == 50


def test_a_run_that_falls_short_draws_on_until_it_passes_or_reaches_the_cap(monkeypatch):
    panel = ms.Panel(two_visits(HH=80, HD=20))
    monkeypatch.setattr(convergence, "SMALLEST_ESS", 2300)
    longer = sample(DEATHS, panel)
    assert longer.converged
    assert longer.rates().draws.sizes["draw"] == 4000 * 2 ** len(longer.notes) > 4000
    monkeypatch.setattr(convergence, "SMALLEST_ESS", 10**6)
    with pytest.warns(ms.FitWarning, match="not converged.*draws=16000"):
        capped = sample(DEATHS, panel, chains=2)
    assert capped.rates().draws.sizes["draw"] == 2 * 8000
    assert "4,000 draws a chain fell short" in capped.notes[-1]


@pytest.mark.parametrize(
    ("r_hat", "bulk", "tail", "divergences", "faults"),
    [
        (1.01, 400, 400, 0, 0),
        (1.0101, 400, 400, 0, 1),
        (1, 399, 399, 0, 2),
        (1, 400, 400, 1, 1),
        (np.nan, 400, np.nan, 0, 2),
    ],
)
def test_what_converged_means(r_hat, bulk, tail, divergences, faults):
    diagnostics = {
        "r_hat": np.array([1, r_hat]),
        "ess_bulk": np.array([900, bulk]),
        "ess_tail": np.array([900, tail]),
    }
    assert len(convergence.faults(["a", "b"], diagnostics, divergences)) == faults


def test_a_rate_that_rests_on_the_prior_is_named():
    with pytest.warns(ms.FitWarning, match="next to nothing about 'S -> D: Intercept', so"):
        sample(ms.MultiState(["H -> D", "S -> D"]), ms.Panel(two_visits(HH=80, HD=20)))


def test_the_prior_does_not_depend_on_units_or_origins():
    model, frame = cav_model({"1 -> 2": "~ dage + sex"}), ms.datasets.cav().drop(columns="age")
    moved = frame.assign(dage=365 * frame.dage + 1e4, sex=7 * frame.sex + 3, years=12 * frame.years)
    standard = np.random.default_rng(0).normal(size=9)
    logs = []
    for data in (frame, moved):
        likelihood = Likelihood.of(model._structure, cav_panel(data))
        rates = likelihood.rates(default_prior(likelihood).coefficients(standard))
        logs.append(np.log(rates[likelihood.mesh.point]))
    assert logs[1] + np.log(12) == pytest.approx(logs[0], abs=1e-8)


@pytest.mark.parametrize("options", [{"draws": 0}, {"chains": 1.5}, {"seed": "a"}, {"target_accept": 95}])
def test_bad_settings_are_explained(options):
    with pytest.raises(ms.ModelError, match=f"`{next(iter(options))}` must"):
        DEATHS.sample(ms.Panel(two_visits(HH=8, HD=2)), **options)


def test_steps_that_are_still_too_long_after_a_second_run_give_a_warning(monkeypatch):
    monkeypatch.setattr(sampling, "refined_at_draws", lambda likelihood, _: (copy(likelihood), []))
    with pytest.warns(ms.FitWarning, match="too fast for the steps"):
        posterior = sample(DEATHS, ms.Panel(two_visits(HH=80, HD=20)))
    assert "a run on shorter steps" in posterior.notes[-1]


def test_the_sampler_is_asked_for_a_progress_bar_by_default(monkeypatch):
    load_arviz()
    import nutpie

    asked, real = [], nutpie.sample

    def spy(*arguments, **options):
        asked.append(options["progress_bar"])
        return real(*arguments, **options)

    monkeypatch.setattr(nutpie, "sample", spy)
    DEATHS.sample(ms.Panel(two_visits(HH=80, HD=20)), seed=1)
    assert asked == [True]
