import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import msestimate as ms

from cohorts import ILLNESS, deaths, simulate, table

CENTRES = ms.MultiState({"H -> D": "~ (1 | centre)"})


def centres(spread, seed):
    """20 centres of 30 people, followed for five years."""
    rng = np.random.default_rng(seed)
    rates = np.repeat(0.15 * np.exp(spread * rng.standard_normal(20)), 30)
    times = np.minimum(rng.exponential(1 / rates), 5)
    ends = [(i, t, "D" if t < 5 else "H", i // 30) for i, t in enumerate(times)]
    return table(*((i, 0, "H", centre) for i, _, _, centre in ends), *ends, columns=["centre"])


@pytest.fixture(scope="module", params=[0.5, 0.0])
def sampled(request):
    frame = centres(request.param, seed=1)
    return request.param, frame, CENTRES.sample(ms.Panel(frame, exact_entry=["D"]), seed=1, progress=False)


@pytest.fixture(scope="module")
def prior():
    """Prior draws are quick, and predict exactly as a posterior does."""
    frame = pd.concat(
        deaths(lambda age: 0.05, seed=0, ages=[60, 80], region=region, district=district, year=year)
        for region, district in ("n1", "n2", "s1")
        for year in (2020, 2021)
    )
    model = ms.MultiState(
        {"alive -> dead": "~ (1 | region/district) + (1 + age | year)"},
        priors={"alive -> dead": {"rate": [0.04, 0.06]}, "sd(age | year)": {"spread": [0, 0.02]}},
    )
    return model.sample_prior(ms.Exposures.from_deaths(frame), seed=1, draws=2000)


def test_the_spread_of_centres_is_recovered_at_the_first_try(sampled):
    spread, frame, posterior = sampled
    row = posterior.summary().loc["H -> D: sd(Intercept | centre)"]
    assert posterior.converged
    assert not posterior.notes
    assert row.lower < spread < row.upper if spread else row.upper < 0.3

    # The exact posterior, with each centre's effect integrated out on a grid.
    ends = (
        frame[frame.time > 0].assign(died=lambda f: f.state == "D").groupby("centre")[["died", "time"]].sum()
    )
    levels, spreads, z = np.linspace(-2.7, -1.1, 81), np.linspace(0.005, 1.495, 150), np.linspace(-6, 6, 121)
    logs = levels[:, None, None] + spreads[:, None] * z
    density = stats.norm.logpdf(levels, *posterior.prior_summary().iloc[0, :2])[:, None] - spreads**2 / 2
    for died, years in ends.to_numpy():
        density = density + special.logsumexp(died * logs - years * np.exp(logs) - z**2 / 2, axis=-1)
    error = float(posterior.idata.posterior["spread"].mean()) - special.softmax(density).sum(axis=0) @ spreads
    assert abs(error) < 4 * row.sd / np.sqrt(row.ess_bulk)


def test_a_life_says_whom_it_is_for(sampled, tmp_path):
    posterior = sampled[2]
    posterior.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    draws = {
        name: posterior.idata.posterior[name].to_numpy().reshape(4000, -1)
        for name in ("coefficient", "spread")
    }
    level, spread = draws["coefficient"][:, 0], draws["spread"][:, 0]
    effect = posterior.group_effects()["H -> D: Intercept", "7"].draws.to_numpy()
    assert repr(loaded) == repr(posterior)

    def years(fit, words, **whom):
        result = fit.life(state="H", **whom).expectancy()["total"]
        assert words in result.notes[0]
        return result.draws.to_numpy()

    assert years(loaded, "centre '7'", covariates={"centre": 7}) == pytest.approx(np.exp(-level - effect))
    assert years(loaded, "mixture of every centre", groups="population") == pytest.approx(
        np.exp(spread**2 / 2 - level)
    )
    new = years(loaded, "a new centre", groups="new")
    assert new.tolist() == years(posterior, "a new centre", groups="new").tolist()
    assert stats.kstest((np.log(new) + level) / spread, "norm").pvalue > 1e-3


def test_a_posterior_scores_its_own_groups_and_refuses_others(sampled):
    _, frame, posterior = sampled
    assert posterior.score(ms.Panel(frame, exact_entry=["D"])) == pytest.approx(posterior.loglik)
    assert np.isnan(posterior.aic)
    with pytest.raises(ms.DataError, match="no group '20' of 'centre'"):
        posterior.score(ms.Panel(frame.assign(centre=frame.centre + 1), exact_entry=["D"]))


def test_nested_and_crossed_effects_and_slopes_add_up(prior):
    rate = prior.rates(age=90, covariates={"region": "n", "district": 2, "year": 2021})
    effects = (
        prior.group_effects("region")["n"].draws.squeeze()
        + prior.group_effects("region:district")["n:2"].draws.squeeze()
        + prior.group_effects("year")["2021"].draws.to_numpy() @ [1, 90 - 70]
    )
    level = prior.idata.prior["coefficient"].to_numpy().ravel()
    assert np.log(rate.draws.to_numpy().ravel()) == pytest.approx(level + effects.to_numpy())
    assert "turn about age = 70" in " ".join(prior.notes)


def test_the_population_mixes_over_all_that_is_not_named(prior):
    spreads = prior.idata.prior["spread"].to_numpy()[0]
    variance = (spreads[:, :3] ** 2).sum(axis=1) + (10 * spreads[:, 3]) ** 2
    variance += 20 * spreads[:, 2] * spreads[:, 3] * prior.idata.prior["correlation"].to_numpy().ravel()
    expected = np.exp(prior.idata.prior["coefficient"].to_numpy().ravel() + variance / 2)
    found = prior.rates(age=80, groups="population").draws.to_numpy().ravel()
    assert found[variance < 4] == pytest.approx(expected[variance < 4], rel=1e-3)


def test_many_effects_are_mixed_within_the_stated_error():
    model = ms.MultiState(
        list(ILLNESS), formula="~ (1 | subject)", priors={"sd(Intercept | subject)": {"spread": [0.99, 1.01]}}
    )
    prior = model.sample_prior(ms.Panel(simulate(ILLNESS, 20, seed=1)), seed=1, draws=20)
    mixed = prior.rates(groups="population")
    level, spread = (prior.idata.prior[name].to_numpy()[0] for name in ("coefficient", "spread"))
    assert mixed.draws.to_numpy() == pytest.approx(np.exp(level + spread**2 / 2), rel=0.03)
    assert any("taken at" in note for note in mixed.notes)


@pytest.mark.parametrize(
    ("whom", "message"),
    [
        ({}, "Say which 'region'.*groups='new'.*groups='population'"),
        ({"covariates": {"region": "s", "district": 2, "year": 2020}}, "no group 's:2'"),
        (
            {"covariates": {"district": 1}, "groups": "new"},
            "'district' lies inside a group that is not named",
        ),
        ({"covariates": {"year": 2020}, "groups": {"year": "new"}}, "in both"),
        ({"groups": {"regoin": "new"}}, "Did you mean 'region'"),
        ({"groups": "north"}, "Name a group in `covariates`"),
        ({"covariates": {"sex": "F"}, "groups": "new"}, "no covariate 'sex'"),
    ],
)
def test_a_prediction_never_guesses_a_group(prior, whom, message):
    with pytest.raises(ms.ModelError, match=message):
        prior.life(state="alive", age=60, **whom)


@pytest.mark.slow
def test_a_smooth_follows_a_hump_on_counts_and_goes_on_straight():
    ages = np.arange(20.0, 80)

    def log_rate(age):
        return -7 + 0.05 * age + np.exp(-(((age - 40) / 8) ** 2))

    died = np.random.default_rng(2).binomial(20_000, -np.expm1(-np.exp(log_rate(ages + 0.5))))
    parts = [{"to": "H", "count": 20_000 - died}, {"to": "D", "count": died}]
    counts = ms.Counts(pd.concat(pd.DataFrame({"from": "H", "age": ages, **part}) for part in parts))
    posterior = ms.MultiState({"H -> D": "~ s(age)"}).sample(counts, seed=1, progress=False)
    logs = np.log(posterior.rates(age=[*ages, 90, 100, 110]).draws.to_numpy()[..., 0])
    assert posterior.converged
    assert posterior.summary().index.tolist() == [
        "H -> D: Intercept",
        "H -> D: s(age)[slope]",
        "H -> D: sd(s(age))",
    ]
    assert (np.abs(logs.mean(axis=0)[:60] - log_rate(ages)) < 3.5 * logs.std(axis=0)[:60]).all()
    assert logs.std(axis=0)[20] < 0.05  # a cell's own events would give 0.09
    assert np.diff(logs[:, 60:], 2) == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("formula", ["~ (1 | centre)", "~ s(time)"])
def test_fit_refuses_pooled_terms_and_points_to_sample(formula):
    with pytest.raises(ms.ModelError, match="Use `sample`"):
        ms.MultiState({"H -> D": formula}).fit(ms.Panel(centres(0.5, 1), exact_entry=["D"]))


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("(1|g)", ["(1 | g)"]),
        ("~ (x | a/b) + age", ["(1 + x | a)", "(1 + x | a:b)"]),
        ("~ age + (0 + x || `my g`) - 1 + (1|a:b)", ["(0 + x || my g)", "(1 | a:b)"]),
        ("~ I(x == 'a|b') + (1 | g)", ["(1 | g)"]),
    ],
)
def test_group_terms_are_read_and_survive_saving(formula, terms):
    model = ms.MultiState(["a -> b", "a -> c"], formula=formula, shared_rates=["a -> b", "a -> c"])
    assert model._structure.pooled_terms == terms
    assert repr(ms.MultiState(**model._arguments())) == repr(model)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ x * (1 | g)", "must be added"),
        ("~ log(1 | g)", "must be added"),
        ("~ (1 | log(g))", "Cannot read the group term"),
        ("~ ( | g)", "Cannot read the group term"),
        ("~ (1 | age)", "cannot be a group"),
        ("~ (s(age) | g)", "cannot hold s"),
    ],
)
def test_a_malformed_group_term_is_explained(formula, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState({"a -> b": formula})


def test_subjects_of_two_panels_keep_their_own_frailties():
    panels = [ms.Panel(simulate(ILLNESS, 5, seed=seed)) for seed in (1, 2)]
    prior = ms.MultiState(list(ILLNESS), formula="~ (1 | subject)").sample_prior(panels, draws=4)
    assert len(prior.group_effects().coords["group"]) == 10


def test_subjects_are_saved_only_on_request(tmp_path):
    frame = simulate(ILLNESS, 9, seed=1).assign(subject=lambda f: "patient-" + f.subject.astype(str))
    model = ms.MultiState(list(ILLNESS), formula="~ (1 | subject) + (1 | x)")
    prior, person = model.sample_prior(ms.Panel(frame), seed=1, draws=8), {"subject": "patient-3", "x": 1}
    prior.save(tmp_path / "plain.nc")
    prior.save(tmp_path / "whole.nc", records=True)
    plain, whole = ms.load(tmp_path / "plain.nc"), ms.load(tmp_path / "whole.nc")
    assert b"patient-" not in (tmp_path / "plain.nc").read_bytes()
    assert not (whole.rates(covariates=person) - prior.rates(covariates=person)).draws.any()
    new = [fit.rates(covariates={"x": 1}, groups="new") for fit in (plain, prior)]
    assert not (new[0] - new[1]).draws.any()
    with pytest.raises(ms.ModelError, match="records=True"):
        plain.rates(covariates=person)
