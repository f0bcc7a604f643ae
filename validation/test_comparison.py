"""Whether the tests hold their level, the criteria find the truth, and PSIS-LOO agrees with refits."""

import numpy as np
import pytest
from scipy import stats

import msestimate as ms
from msestimate.core.errors import collected_warnings

from cohorts import ILLNESS, deaths, simulate

REPEATS, LEVEL = 300, 0.05
CONSTANT = dict.fromkeys(ILLNESS, "~ 1")
NO_SUDDEN_DEATH = {name: rate for name, rate in ILLNESS.items() if name != "H -> D"}


def panel(rates, n, seed, **options):
    return ms.Panel(simulate(rates, n, seed=seed, **options), exact_entry=["D"])


def gompertz(seed):
    return ms.Exposures.from_deaths(deaths(lambda age: 1e-4 * np.exp(0.08 * age), seed=seed, exposure=2e4))


def mortality(formula):
    return ms.MultiState({"alive -> dead": formula})


# The data of a seed, the true model, the larger one and its family, and the name of the test.
NULLS = {
    "a covariate": (
        lambda seed: panel(ILLNESS, 200, seed),
        ms.MultiState(CONSTANT),
        (ms.MultiState(CONSTANT | {"H -> S": "~ x"}), "poisson"),
        "chi-squared",
    ),
    "a transition": (
        lambda seed: panel(NO_SUDDEN_DEATH, 200, seed),
        ms.MultiState(list(NO_SUDDEN_DEATH)),
        (ms.MultiState(CONSTANT), "poisson"),
        "boundary",
    ),
    "Makeham's constant": (
        gompertz,
        mortality("~ age"),
        (mortality("~ makeham(age)"), "poisson"),
        "boundary",
    ),
    "a dispersion": (gompertz, mortality("~ age"), (mortality("~ age"), "negative-binomial"), "boundary"),
}


@pytest.mark.parametrize("added", NULLS)
def test_the_likelihood_ratio_test_holds_its_level(added):
    data_of, small, (large, family), name = NULLS[added]
    rows = []
    with collected_warnings():
        for data in map(data_of, range(REPEATS)):
            fits = {"small": small.fit(data), "large": large.fit(data, family=family)}
            rows.append(ms.compare(fits).loc["large"])
    rejected = np.mean([row["p_value"] < LEVEL for row in rows])
    untested = sum(row["test"] != name for row in rows)
    print(f"\n{added}: {rejected:.1%} of {REPEATS} rejected at {LEVEL:.0%}; {untested} had no {name} test")
    assert untested <= 0.01 * REPEATS
    assert abs(rejected - LEVEL) < 3 * np.sqrt(LEVEL * (1 - LEVEL) / REPEATS)


def test_aic_and_loo_pick_the_true_model_when_the_effect_is_large():
    formulas = {"none": {}, "true": {"H -> S": "~ x"}, "wrong transition": {"S -> H": "~ x"}}
    models = {name: ms.MultiState(CONSTANT | own) for name, own in formulas.items()}
    effort, best = {"chains": 2, "draws": 300, "tune": 150, "progress": False}, []
    with collected_warnings():
        for seed in range(10):
            data = panel(ILLNESS, 300, seed, effects={"H -> S": 1.0})
            by_likelihood = {name: model.fit(data) for name, model in models.items()}
            posteriors = {name: model.sample(data, seed=seed, **effort) for name, model in models.items()}
            best.append([ms.compare(fits).index[0] for fits in (by_likelihood, posteriors)])
    print(f"\nAIC and LOO picked the true model in {(np.array(best) == 'true').sum(axis=0)} of 10")
    assert (np.array(best) == "true").all()


@pytest.mark.parametrize("formula", ["~ x", "~ 1 + (1 | subject)"])
def test_loo_agrees_with_refits_on_a_small_panel(formula):
    data, model = panel(ILLNESS, 30, 1, years=5.0), ms.MultiState(CONSTANT | {"H -> S": formula})
    with collected_warnings():
        posterior = model.sample(data, seed=1, chains=2, draws=300, tune=150, progress=False)
        terms = posterior.loo()
        refitted = ms.cross_validate({"refits": posterior}, folds=len(terms), progress=False)["elpd"].item()
    # A term's Monte Carlo variance is about its p_loo over the ESS. PSIS's errors are shared by all terms,
    # so they add up as those of the total log-likelihood, twice over.
    ess, p_loo = posterior.summary()["ess_bulk"].min(), terms["p_loo"].sum()
    error = np.sqrt((p_loo + 2 * p_loo) / ess)
    print(
        f"\n{formula}: PSIS {terms['elpd'].sum():.2f}, {len(terms)} refits {refitted:.2f}, Monte Carlo error "
        f"{error:.2f}, largest k {terms['pareto_k'].max():.2f}"
    )
    assert abs(terms["elpd"].sum() - refitted) < stats.norm.isf(0.001) * error
