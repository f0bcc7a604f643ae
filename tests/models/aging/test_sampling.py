"""The posterior of an aging model."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.inference.bayes import arviz_versions

import aging_twins as twins

STATES = 20
POOLED = ms.PhaseTypeAging("reduced", states=STATES, formula="~ (1 | region)")
# The medians of 4,000 draws by the first release, whose density was written by hand, and their least ESS.
RELEASED, RELEASED_ESS = (
    {
        "lifespan[south]": 97.41,
        "first_death[south]": 4.135e-05,
        "last_death[south]": 0.4067,
        "shape[south]": 0.1676,
        "centre(lifespan)": 101.8,
        "centre(death_at_80)": 0.1375,
        "centre(rise)": 1.922,
        "centre(bend)": 1.396,
        "sd(lifespan)": 0.0503,
        "sd(death_at_80)": 0.1931,
        "sd(rise)": 0.1013,
        "sd(bend)": 0.4559,
        "dispersion": 2.806,
    },
    900,
)


def regions():
    return ms.Exposures.from_deaths(twins.regions(STATES), age="age")


@pytest.fixture(scope="module")
def posterior():
    with pytest.warns(ms.FitWarning, match="has not converged"):  # too short for that, but enough for a band
        return POOLED.sample(regions(), seed=1, draws=150, tune=150, chains=2, progress=False)


def test_pooled_groups_recover_their_curves_and_the_dispersion(posterior):
    for region, truth in twins.REGIONS.items():
        found = posterior.expectancy(40, covariates={"region": region}).summary().iloc[0]
        true = float(ms.PhaseTypeAging("reduced", states=STATES).given(truth).expectancy(40))
        assert abs(found.estimate - true) < 3.5 * found.sd < 1.5
    dispersion = posterior.summary().loc["dispersion"]
    assert abs(dispersion.estimate - 3) < 3 * dispersion.sd < 1.2


def test_the_posterior_is_that_of_the_first_release(posterior):
    """Half of the draws should lie below each median."""
    drawn, ess = posterior.idata["posterior"]["coefficient"], posterior.summary().ess_bulk
    for label, median in RELEASED.items():
        error = 0.5 * np.sqrt(1 / ess[label] + 1 / RELEASED_ESS)
        assert abs(float((drawn.sel(parameter=label) < median).mean()) - 0.5) < 4 * error, label


def test_group_effects_are_those_of_the_pymc_model(posterior):
    effects, drawn = posterior.group_effects(), posterior.idata["posterior"]["effect(rise)"]
    for region in twins.REGIONS:
        found = effects.sel(effect="rise", group=region).values
        np.testing.assert_allclose(found, drawn.sel(region=region).to_numpy().ravel(), atol=1e-8)
    with pytest.raises(ms.ModelError, match="no group 'cohort'"):
        posterior.group_effects("cohort")


def test_the_population_is_the_mean_over_groups_drawn_at_random(posterior):
    """For some draws, against groups that are simulated and weighted by the ceiling."""
    rng, drawn = np.random.default_rng(1), posterior.idata["posterior"].isel(chain=0)
    found, gaps, variances = posterior.survival(80, from_age=40, groups="population").values, [], []
    for draw in range(0, 150, 15):
        own, size = drawn.isel(draw=draw), 200
        quantities = {}
        for name in ("lifespan", "death_at_80", "rise", "bend"):
            centre, effects = float(own[f"centre({name})"]), rng.normal(0, float(own[f"sd({name})"]), size)
            quantities[name] = centre + effects if name == "bend" else centre * np.exp(effects)
        groups = pd.DataFrame(twins.reduced_parameters(**quantities))
        weights = np.exp(
            -2
            * np.log((groups.last_death + STATES / groups.lifespan) / (2 + STATES / groups.lifespan)).clip(0)
            ** 2
        )
        groups = groups[rng.random(size) < weights].to_dict("records")
        alive = np.array([twins.survival(twins.reduced_rates(STATES, **each), [40, 80]) for each in groups])
        gaps.append(found[draw] - np.mean(alive[:, 1] / alive[:, 0]))
        variances.append(np.var(alive[:, 1] / alive[:, 0]) / len(alive))
    assert abs(np.mean(gaps)) < 4 * np.sqrt(np.mean(variances) / len(gaps))


def test_a_life_of_the_population_mixes_the_groups_and_has_only_parameter_risk(posterior):
    mixed = posterior.expectancy(40, groups={"region": "population"})
    years = posterior.life(age=40, groups="population").expectancy()["total"]
    np.testing.assert_allclose(years.values, mixed.values, rtol=1e-6)
    assert mixed.values.std() < 0.8 * posterior.expectancy(40, groups="new").values.std()
    assert "population's mixture" in " ".join(years.notes)


@pytest.mark.parametrize(
    ("who", "message"),
    [
        ({"covariates": {"region": "west"}}, "no level 'west'"),
        ({"covariates": {"region": "east"}, "groups": "new"}, "Either name a group"),
        ({"groups": "east"}, "Name a group in `covariates`"),
        ({"groups": {"cohort": "new"}}, "`groups` takes"),
    ],
)
def test_a_prediction_never_guesses_a_group(posterior, who, message):
    with pytest.raises(ms.ModelError, match=message):
        posterior.expectancy(40, **who)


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
    assert loaded.idata["posterior"]["effect(rise)"].equals(posterior.idata["posterior"]["effect(rise)"])
    for groups in ("new", "population"):
        assert not (
            loaded.expectancy(40, groups=groups) - posterior.expectancy(40, groups=groups)
        ).draws.any()
    opened = arviz_versions.load_arviz().from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(
        opened["posterior"]["coefficient"], loaded.idata["posterior"]["coefficient"]
    )
    assert opened["sample_stats"]["diverging"].shape == (2, 150)
