"""The posterior of an aging model."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.inference.bayes import arviz_versions
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.posterior_density import AgingDensity

import aging_twins as twins
from aging_twins import ADULTS

STATES = 20
TRUTHS = {"north": ADULTS, "south": ADULTS | {"lifespan": 98.0}, "east": ADULTS | {"first_death": 1.2e-3}}
POOLED = ms.PhaseTypeAging("reduced", states=STATES, group="region")


def regions():
    """Deaths whose variance is three times their mean."""
    cells = [
        twins.expected_cells(twins.reduced_rates(STATES, **truth), 20_000).assign(region=name)
        for name, truth in TRUTHS.items()
    ]
    frame = pd.concat(cells, ignore_index=True)
    frame["deaths"] = np.random.default_rng(0).negative_binomial(frame.deaths / 2, 1 / 3)
    return ms.Exposures.from_deaths(frame, age="age")


@pytest.mark.parametrize("group", [None, "region"])
@pytest.mark.parametrize("last_death", [(0.01, 0.4), (0.9, 1.0)])  # the second presses on the ceiling
def test_the_gradient_of_the_density_matches_differences(group, last_death):
    model = ms.PhaseTypeAging("reduced", states=STATES, group=group, priors={"death_at_80": last_death})
    searches = Problem.of(model, regions(), None).searches
    starts = np.array([search.coordinates.centre for search in searches])
    with np.errstate(all="ignore"):
        density = AgingDensity(searches, starts, *model._sampled_axes()[1:])
    point = density.mode + 0.3 * np.random.default_rng(1).normal(size=len(density.mode))
    differences = [(density(point + h)[0] - density(point - h)[0]) / 2e-5 for h in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(density(point)[1], differences, rtol=1e-4, atol=1e-4)


@pytest.fixture(scope="module")
def posterior():
    with pytest.warns(ms.FitWarning, match="has not converged"):  # too short for that, but enough for a band
        return POOLED.sample(regions(), seed=1, draws=150, tune=150, chains=2, progress=False)


def test_pooled_groups_recover_their_curves_and_the_dispersion(posterior):
    for region, truth in TRUTHS.items():
        found = posterior.expectancy(40, covariates={"region": region}).summary().iloc[0]
        true = float(ms.PhaseTypeAging("reduced", states=STATES).given(truth).expectancy(40))
        assert abs(found.estimate - true) < 3.5 * found.sd < 1.5
    dispersion = posterior.summary().loc["dispersion"]
    assert abs(dispersion.estimate - 3) < 3 * dispersion.sd < 1.2


def test_a_new_group_is_less_sure_than_a_known_one(posterior):
    known, new = (
        posterior.expectancy(40, covariates={"region": "east"}),
        posterior.expectancy(40, groups="new"),
    )
    assert new.summary().sd.item() > 3 * known.summary().sd.item()
    with pytest.raises(ms.ModelError, match="name a group"):
        posterior.life(age=40)


def test_a_life_starts_from_each_draws_own_health_distribution(posterior):
    who = {"covariates": {"region": "south"}}
    years = posterior.life(age=40, **who).expectancy()["total"]
    np.testing.assert_allclose(years.values, posterior.expectancy(40, **who).values, rtol=1e-6)


def test_a_saved_posterior_is_the_same_and_opens_in_arviz(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert (repr(loaded), loaded.method) == (repr(posterior), "bayes")
    opened = arviz_versions.load_arviz().from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        opened["posterior"]["coefficient"], loaded.idata["posterior"]["coefficient"]
    )
    assert opened["sample_stats"]["diverging"].shape == (2, 150)
