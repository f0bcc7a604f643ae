"""Priors that are distributions, and default priors that do not look at the data."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import msestimate as ms
from msestimate.core.errors import collected_warnings
from msestimate.inference.bayes.distributions import Distribution

from cohorts import ILLNESS, simulate
from pymc_tools import pm

FORMULAS = dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ age + (1 + x | g)"}
SD = "H -> S: sd(Intercept | g)"
PAIR = "cor(H -> S: Intercept, H -> S: x | g)"


def panel_of(people, seed=1):
    return ms.Panel(simulate(ILLNESS, people, seed=seed).assign(g=lambda f: f.subject % 3), exact_entry=["D"])


@pytest.mark.parametrize(
    ("given", "twin"),
    [
        (pm.StudentT.dist(nu=4, mu=0.05, sigma=0.02), stats.t(4, 0.05, 0.02)),
        (pm.Normal.dist(1, tau=4), stats.norm(1, 0.5)),
        (pm.Gamma.dist(2, 10), stats.gamma(2, scale=0.1)),
        (pm.Exponential.dist(3), stats.expon(scale=1 / 3)),
        (pm.HalfNormal.dist(2), stats.halfnorm(scale=2)),
        (pm.InverseGamma.dist(2, 3), stats.invgamma(2, scale=3)),
        (pm.TruncatedNormal.dist(0, 1, lower=0.1), stats.truncnorm(0.1, np.inf)),
    ],
)
def test_a_distribution_survives_json_as_its_name_and_parameters(given, twin):
    text = json.dumps(Distribution.read(given, "The prior").plain(), allow_nan=False)
    again, points = Distribution.read(json.loads(text), "The prior"), twin.ppf([0.1, 0.6])
    assert again.logp(points) == pytest.approx(twin.logpdf(points), abs=1e-5)
    assert again.support == pytest.approx(twin.support())


@pytest.mark.parametrize("method", ["nuts", "laplace"])
def test_the_posterior_under_a_bounded_prior_matches_quadrature(method, tmp_path):
    cells = ms.Exposures.from_deaths(pd.DataFrame({"deaths": [4, 3], "exposure": 30.0}))
    prior = {"distribution": "TruncatedNormal", "mu": -1.0, "sigma": 0.5, "upper": -1.5}
    model = ms.MultiState(["alive -> dead"], priors={"alive -> dead: Intercept": prior})
    model.sample(cells, seed=1, method=method, progress=False).save(tmp_path / "fit.nc")
    fit = ms.load(tmp_path / "fit.nc")
    draws, grid = fit.idata.posterior["coefficient"].to_numpy().ravel(), np.linspace(-5, -1.5, 20_000)
    weights = special.softmax(7 * grid - 60 * np.exp(grid) + stats.norm.logpdf(grid, -1, 0.5))
    size = fit.summary().ess_bulk.item() if method == "nuts" else fit.effective_draws / 2
    assert abs(draws.mean() - weights @ grid) < 4 * draws.std() / np.sqrt(size)
    assert np.ptp(fit._log_densities().log_prior(None) - stats.norm.logpdf(draws, -1, 0.5)) < 1e-9
    assert fit.prior_summary().upper.item() < -1.5


def test_the_table_names_each_stated_distribution_and_a_mixture_is_saved_by_name(tmp_path):
    priors = {
        "age": pm.Normal.dist(0.05, 0.01),
        SD: pm.Exponential.dist(2),
        PAIR: pm.Uniform.dist(0, 1),
        "S -> D: Intercept": pm.NormalMixture.dist([0.5, 0.5], [-2, -1], [0.1, 0.1]),
    }
    model, panel = ms.MultiState(FORMULAS, priors=priors), panel_of(12)
    table = model.priors(panel)
    assert table.upper[["H -> S: age", SD, PAIR]].tolist() == pytest.approx(
        [np.exp(0.05 + 0.0196), np.log(40) / 2, 0.975], rel=1e-5
    )
    assert table.source[SD] == "stated: Exponential(lam=2)"
    model.sample_prior(panel, seed=1, draws=50).save(tmp_path / "prior.nc")
    loaded = ms.load(tmp_path / "prior.nc")
    assert loaded.idata.prior["correlation"].min() > 0
    with pytest.raises(ms.ModelError, match="Mixture whose parameters could not be saved"):
        loaded.model.sample(panel)


def test_fixed_defaults_are_the_same_for_any_data(tmp_path):
    model = ms.MultiState(FORMULAS, default_priors="fixed")
    one, other = (model.sample_prior(panel_of(people, people), seed=1) for people in (12, 40))
    pd.testing.assert_frame_equal(one.prior_summary(), other.prior_summary())
    intercept, slope = one.idata.prior["coefficient"].to_numpy()[0, :, :2].T
    assert stats.kstest(intercept + 60 * slope, stats.norm(-3, 5).cdf).pvalue > 1e-3
    one.save(tmp_path / "prior.nc")
    assert "default priors: fixed" in repr(ms.load(tmp_path / "prior.nc").model)


def test_fixed_defaults_warn_of_a_column_far_from_zero():
    cells = ms.Exposures.from_deaths(
        pd.DataFrame({"deaths": [400, 300], "exposure": 3e3, "cohort": [1950, 1951]})
    )
    model = ms.MultiState({"alive -> dead": "~ cohort"}, default_priors="fixed")
    with collected_warnings() as messages:
        model.sample(cells, method="laplace", seed=1, progress=False)
    assert "Centre it, as in I(cohort - 1950)" in messages[-1]


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({SD: pm.Normal.dist(0, 1)}, r"sd\(Intercept \| g\)' is Normal.*standard deviation. Use HalfNormal"),
        ({PAIR: pm.HalfNormal.dist(1)}, "must stay within -1 and 1"),
        ({"age": pm.Normal.dist(shape=2)}, "'age' must be the distribution of one number"),
        ({"age": pm.Poisson.dist(2)}, "discrete"),
        ({"age": pm.Flat.dist()}, "choose a proper distribution"),
        ({"age": pm.LKJCorr.dist(n=2, eta=2)}, "key 'correlation'"),
        ({"H -> S": pm.Gamma.dist(2, 10)}, "for a row of the summary.*H -> S: "),
        ({"age": {"distribution": "Student"}}, "Did you mean 'StudentT'"),
        ({"age": {"distribution": "Normal", "sd": 1}}, "no parameter 'sd'"),
        ({"age": {"distribution": "Normal", "sigma": -1}}, "Check its parameters"),
        ({"age": stats.norm()}, "or a PyMC distribution"),
        ({"S -> D": {"rate": [0.1, 1]}, "S -> D: Intercept": pm.Normal.dist()}, "same thing twice"),
    ],
)
def test_a_faulty_distribution_is_explained(priors, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState(FORMULAS, priors=priors).check(panel_of(12))


def test_a_variable_of_another_model_is_refused():
    with pm.Model(), pytest.raises(ms.ModelError, match=r"rests on 'slope'.*`\.dist`"):
        ms.MultiState(FORMULAS, priors={"age": pm.Normal("slope")})
