"""`to_pymc` under PyMC's and ArviZ's own tools, and `from_idata` on what they give."""

import numpy as np
import pandas as pd
import pytensor
import pytest
import xarray as xr
from scipy import stats

import msestimate as ms
from msestimate.core.errors import collected_warnings

from cohorts import ILLNESS, cav_model, cav_panel, simulate
from pymc_tools import az, evaluated, pm

PLAIN = {"mode": "FAST_COMPILE"}  # for short runs, which would not repay compilation
NUTPIE = {"nuts_sampler": "nutpie", "chains": 4, "cores": 1, "random_seed": 2, "progressbar": False}
# The summaries of sample(seed=1, draws=2500) in the last release that had hand-written prior densities.
COLUMNS = ["estimate", "sd", "ess_bulk", "ess_tail"]
RELEASED_CAV = pd.DataFrame(
    [
        [-2.0601, 0.0706, 15345, 7415],
        [-3.1564, 0.1092, 13501, 7244],
        [-1.4976, 0.1496, 15070, 6957],
        [-1.0643, 0.1119, 11534, 7049],
        [-3.3947, 0.9178, 4009, 2721],
        [-2.0591, 0.2478, 13770, 7377],
        [-1.1748, 0.1235, 11386, 7310],
    ],
    columns=COLUMNS,
)
RELEASED_COUNTIES = pd.DataFrame(
    [
        [-11.828215, 0.246375, 22247, 7881],
        [0.110453, 0.003262, 22413, 7932],
        [0.079456, 0.019813, 18158, 6830],
    ],
    columns=COLUMNS,
)
COVER = ms.Contract(annuity={"2": 6000, "3": 36000}, premium_states=["1"], interest=0.03)


def assert_agree(one, other):
    """Of two summaries. Medians have a Monte Carlo error of 1.25 sd/√ESS."""
    one, other = one.reset_index(), other.reset_index()
    error = 1.25 * np.sqrt(one.sd**2 / one.ess_bulk + other.sd**2 / other.ess_bulk)
    assert (abs(one.estimate - other.estimate) < 4 * error).all()
    assert (abs(one.sd / other.sd - 1) < 4 * np.sqrt(1 / one.ess_tail + 1 / other.ess_tail)).all()


def as_trace(prior):
    """Draws from the prior, passed off as a posterior's."""
    return xr.DataTree.from_dict({"posterior": xr.Dataset(dict(prior.prior.data_vars))})


@pytest.fixture(scope="module")
def cav():
    model, panel = cav_model(), cav_panel()
    with model.to_pymc(panel) as pymc_model:
        pm.Deterministic("ratio", pymc_model["rate"][0] / pymc_model["rate"][1])
        pm.Deterministic("by_patient", pymc_model["rate"][0] * np.ones(622), dims="unit")
        trace = pm.sample(600, tune=200, **NUTPIE)
    return model, panel, pymc_model, trace


@pytest.fixture(scope="module")
def ours(cav):
    return cav[0].sample(cav[1], seed=1, progress=False)


def test_a_trace_of_pm_sample_is_a_fit_like_any_other(cav, ours, tmp_path):
    model, panel, _, trace = cav
    theirs = model.from_idata(trace, panel)
    assert theirs.converged
    assert_agree(theirs.summary(), ours.summary())
    premiums = [fit.life(state="1").premium(COVER) for fit in (theirs, ours)]
    assert float(premiums[0]) == pytest.approx(float(premiums[1]), abs=0.3 * premiums[1].values.std())
    assert theirs.check_priors(premiums[0]).ok
    theirs.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert loaded.idata.posterior["ratio"].shape == (4, 600)
    assert "unit" in theirs.idata.posterior.dims
    assert b"100002" not in (tmp_path / "fit.nc").read_bytes()  # the first patient
    assert abs(ms.compare({"theirs": loaded, "ours": ours})["elpd_diff"].min()) < 1


def test_pymcs_own_sampler_agrees(cav, ours):
    theirs = cav[0].sample(cav[1], seed=1, sampler="pymc", tune=200, chains=2, cores=1, progress=False)
    assert_agree(theirs.summary(), ours.summary())


def test_the_posterior_is_the_released_one(ours):
    assert_agree(ours.summary(), RELEASED_CAV)


@pytest.mark.filterwarnings("ignore:The events are overdispersed")  # a straight line in age is too simple
@pytest.mark.slow
def test_the_swedish_counties_agree_under_pm_sample_and_with_the_release(outside_data):
    frame = pd.read_csv(outside_data / "sweden_counties_2011_2015.csv")
    cells = ms.Exposures.from_deaths(
        frame.query("70 <= age < 80 and year == 2015 and sex == 'male'"), age="age"
    )
    model = ms.MultiState({"alive -> dead": "~ age + (1 | county)"})
    with model.to_pymc(cells):
        trace = pm.sample(tune=400, target_accept=0.9, **NUTPIE)
    assert trace.posterior["alive -> dead: Intercept | county"].dims == ("chain", "draw", "county")
    own = model.sample(cells, seed=1, progress=False).summary()
    assert_agree(model.from_idata(trace, cells).summary(), own)
    assert_agree(own, RELEASED_COUNTIES)


def test_the_log_likelihood_by_subject_is_the_fits_own(cav, ours):
    few = ours.idata.sel(draw=slice(0, 49))
    found = pm.compute_log_likelihood(
        few, model=cav[2], extend_inferencedata=False, progressbar=False, compile_kwargs={**PLAIN}
    )
    expected = ours.pointwise().isel(draw=slice(0, 50))
    assert found["observed"].to_numpy() == pytest.approx(expected.to_numpy(), abs=1e-9)
    assert found["unit"].to_numpy().tolist() == expected["unit"].to_numpy().tolist()


def test_the_posterior_predicts_each_subjects_changes_of_state(cav, ours):
    replicates = pm.sample_posterior_predictive(
        ours.idata.sel(draw=slice(0, 24)),
        model=cav[2],
        random_seed=1,
        progressbar=False,
        compile_kwargs={**PLAIN},
    )
    frame, seen = ms.datasets.cav(), replicates.observed_data["observed"].to_numpy()
    changes = frame.groupby("PTNUM").state.agg(lambda states: (states.diff().dropna() != 0).sum())
    assert seen.tolist() == changes.tolist()
    drawn = replicates.posterior_predictive["observed"].to_numpy().reshape(100, -1)
    assert abs(drawn.sum(axis=1).mean() - seen.sum()) < 3 * drawn.sum(axis=1).std() < 0.2 * seen.sum()
    assert np.corrcoef(drawn.mean(axis=0), seen)[0, 1] > 0.4  # those followed for longer change more often


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")  # PyMC 5 lacks the options that it offers
def test_the_mode_is_near_the_maximum_likelihood_estimate(cav):
    with pytensor.config.change_flags(**PLAIN):
        mode = pm.find_MAP(model=cav[2], progressbar=False)
    mle = cav[0].fit(cav[1]).summary()
    assert (np.abs(mode["coefficient"] - mle.estimate) < 0.3 * mle.sd).all()


@pytest.mark.parametrize("family", ["poisson", "negative-binomial"])
def test_sources_of_every_kind_have_their_own_terms_and_replicates(family):
    cells = ms.Exposures(pd.DataFrame({"from": "H", "to": "D", "events": [30, 50], "exposure": [400, 500]}))
    counts = ms.Counts(pd.DataFrame({"from": "H", "to": ["H", "D"], "count": [900, 100]}))
    panel = ms.Panel(pd.DataFrame({"subject": "a", "time": [0, 2], "state": ["H", "D"]}), exact_entry=["D"])
    model = ms.MultiState(["H -> D"], priors={"Intercept": pm.Normal.dist(np.log(0.1), 1e-9)})
    pymc_model = model.to_pymc([cells, counts, panel], family=family)
    sd = {"H -> D: sd(cell)": 0.5} if family != "poisson" else {}
    dies = -np.expm1(-0.1)
    events = [stats.nbinom(4, 4 / (4 + mean)) if sd else stats.poisson(mean) for mean in (40, 50)]
    expected = [events[0].logpmf(30), events[1].logpmf(50), 100 * np.log(dies) - 90, np.log(0.1) - 0.2]
    assert evaluated(pymc_model, {"H -> D: Intercept": np.log(0.1), **sd})["observed"] == pytest.approx(
        expected
    )
    drawn = pm.draw(pm.do(pymc_model, sd)["observed"], 300, random_seed=1, **PLAIN)
    for column, truth in zip(drawn.T, [*events, stats.binom(1000, dies)], strict=False):
        assert abs(column.mean() - truth.mean()) < 4 * truth.std() / np.sqrt(300)
        assert column.std() == pytest.approx(truth.std(), rel=0.25)


def test_pymc_draws_from_the_same_prior_as_sample_prior():
    panel = ms.Panel(simulate(ILLNESS, 12, seed=1).assign(g=lambda f: f.subject % 3), exact_entry=["D"])
    priors = {
        "H -> S: x": pm.Gamma.dist(2, 4),
        "S": {"mean_stay": [1, 4]},
        "correlation": pm.LKJCorr.dist(n=2, eta=5),
    }
    formulas = dict.fromkeys(ILLNESS, "~ 1") | {"H -> S": "~ x + (1 + x | g)"}
    model = ms.MultiState(formulas, priors=priors)
    names = ["coefficient", "effect", "spread", "correlation"]
    theirs = pm.sample_prior_predictive(
        500, model.to_pymc(panel), names, random_seed=1, compile_kwargs={**PLAIN}
    ).prior
    own = model.sample_prior(panel, seed=1).idata.prior
    for name in names:
        assert stats.ks_2samp(theirs[name][0], own[name][0]).pvalue.min() > 1e-3, name
    assert stats.kstest(own["correlation"][0, :, 0], stats.beta(5, 5, -1, 2).cdf).pvalue > 1e-3
    assert (
        stats.kstest(own["coefficient"].sel(parameter="H -> S: x")[0], stats.gamma(2, scale=0.25).cdf).pvalue
        > 1e-3
    )


def test_variables_of_the_users_own_take_the_place_of_coefficients():
    panel = ms.Panel(simulate(ILLNESS, 30, seed=1), exact_entry=["D"])
    model, labels = ms.MultiState(list(ILLNESS), formula="~ x"), ("H -> S: x", "H -> D: x")
    with pm.Model() as own:
        slopes = pm.Normal("slopes", 0, pm.HalfNormal("scale", 0.1), shape=2)
        assert model.to_pymc(panel, given={labels: slopes}) is own
        prior = pm.sample_prior_predictive(
            20,
            var_names=["slopes", "scale", "given", "standardised"],
            random_seed=1,
            compile_kwargs={**PLAIN},
        )
    with collected_warnings():
        fit = model.from_idata(as_trace(prior), panel)
    assert fit.idata.posterior["coefficient"].sel(parameter=list(labels)).values == pytest.approx(
        prior.prior["slopes"].values
    )
    assert any("not from NUTS" in note for note in fit.notes)
    with pytest.raises(ms.ModelError, match="prior is not known"):
        fit.check_priors()
    with pm.Model(), pytest.raises(ms.ModelError, match="one number for each of 'H -> S: x'"):
        model.to_pymc(panel, given={labels: pm.Normal("three", shape=3)})
    with pytest.raises(ms.ModelError, match="inside its `with`"):
        model.to_pymc(panel, given={labels: slopes})


@pytest.mark.parametrize(
    ("changes", "rows", "message"),
    [
        ({"formulas": {"1 -> 2": "~ sex"}}, None, r"'standardised' has the shape \(7,\)"),
        ({"priors": {"1 -> 2: Intercept": {"distribution": "Normal"}}}, None, "no '1 -> 2: Intercept'"),
        ({"default_priors": "fixed"}, None, "'coefficient' does not follow.*other priors"),
        ({}, "PTNUM > 100002", "'observed' differs from these data"),
    ],
)
def test_a_trace_of_another_model_or_of_other_data_is_refused(cav, changes, rows, message):
    options = {name: value for name, value in changes.items() if name != "formulas"}
    other = ms.MultiState(cav[0].formulas | changes.get("formulas", {}), **options)
    with pytest.raises(ms.ModelError, match=message):
        other.from_idata(cav[3], cav_panel(ms.datasets.cav().query(rows)) if rows else cav[1])


def test_what_is_no_trace_and_other_observed_values_are_refused(cav):
    with pytest.raises(ms.ModelError, match="must be a trace"):
        cav[0].from_idata({"coefficient": [1.0]}, cav[1])
    with pytest.raises(ms.ModelError, match="density only at the data"):
        pm.logp(cav[2]["observed"], np.zeros(622), warn_rvs=False)


def test_arviz_has_what_it_needs_for_loo_and_power_scaling(cav, ours):
    idata = cav[3].sel(draw=slice(0, 149)).copy()
    with cav[2]:
        pm.compute_log_likelihood(idata, progressbar=False, compile_kwargs={**PLAIN})
        pm.stats.compute_log_prior(idata, progressbar=False, compile_kwargs={**PLAIN})
    found = az.loo(idata)
    assert (found.elpd_loo if hasattr(found, "elpd_loo") else found.elpd) == pytest.approx(
        ours.loo().elpd.sum(), abs=2
    )
    expected = stats.norm.logpdf(idata.posterior["standardised"]).sum(axis=-1)
    assert idata.log_prior["standardised"].to_numpy() == pytest.approx(expected)
    assert "standardised[1 -> 2: Intercept]" in az.summary(ours.idata).index


def test_the_graph_shows_the_priors_the_effects_and_the_data():
    cells = ms.Exposures.from_deaths(pd.DataFrame({"group": list("abc"), "deaths": 9, "exposure": 100}))
    source = pm.model_to_graphviz(ms.MultiState({"alive -> dead": "~ (1 | group)"}).to_pymc(cells)).source
    assert all(word in source.lower() for word in ("halfnormal", "group_level (3)", "likelihood", "unit (3)"))
