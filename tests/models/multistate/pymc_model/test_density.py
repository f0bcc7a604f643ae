"""The log density of `to_pymc`, against models written in plain PyMC and in SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import msestimate as ms
from msestimate.models.multistate.bayes.estimation_setup import prepare
from msestimate.models.multistate.bayes.sampling import density_of
from msestimate.models.multistate.pymc_model import layout

from cohorts import ILLNESS, simulate
from pymc_tools import evaluated, pm


def density_for(model, data, family="poisson"):
    return density_of(*prepare(model, data, family)[:2], data)


def differences(function, point, step=1e-6):
    return np.array(
        [(function(point + s) - function(point - s)) / (2 * step) for s in step * np.eye(len(point))]
    )


@pytest.fixture(scope="module")
def cells():
    rng = np.random.default_rng(0)
    index = pd.MultiIndex.from_product(
        [["S", "D"], list("abcde"), [1, 2], [60, 70, 80]], names=["to", "g", "h", "age"]
    )
    return index.to_frame(index=False).assign(
        **{"from": "H"}, exposure=100.0, events=rng.poisson(rng.gamma(3, 3, 60))
    )


def test_the_log_density_is_that_of_the_same_model_in_plain_pymc(cells):
    dead = cells[cells.to == "D"]
    priors = {
        "Intercept": pm.Normal.dist(-3, 2),
        "H -> D: h": pm.StudentT.dist(nu=4, mu=0.05, sigma=0.5),
        "sd(Intercept | g)": {"distribution": "Exponential", "lam": 2},
    }
    ours = ms.MultiState({"H -> D": "~ h + (1 | g)"}, priors=priors).to_pymc(
        ms.Exposures(dead), family="negative-binomial"
    )
    with pm.Model() as plain:
        level = pm.Normal("H -> D: Intercept", -3, 2)
        slope = pm.StudentT("H -> D: h", nu=4, mu=0.05, sigma=0.5)
        effects = pm.Normal(
            "H -> D: Intercept | g", 0, pm.Exponential("H -> D: sd(Intercept | g)", 2), shape=5
        )
        means = 100 * pm.math.exp(
            level + slope * dead.h.to_numpy() + effects[dead.g.map(ord).to_numpy() - 97]
        )
        alpha = pm.HalfNormal("H -> D: sd(cell)", 1) ** -2
        pm.NegativeBinomial("observed", mu=means, alpha=alpha, observed=dead.events.to_numpy())
    assert {each.name for each in ours.free_RVs} == {each.name for each in plain.free_RVs}
    rng = np.random.default_rng(1)
    values = {each.name: rng.uniform(0.1, 0.6, each.type.shape) for each in plain.free_RVs}
    values["H -> D: Intercept"] -= 3
    found, expected = (evaluated(model, values) for model in (ours, plain))
    for name, terms in expected.items():
        assert found[name].sum() == pytest.approx(terms.sum(), rel=1e-7), name
    assert found["observed"] == pytest.approx(expected["observed"])


@pytest.mark.parametrize("many_levels", [60, 3])
def test_the_samplers_density_is_the_centred_models_times_the_jacobian(cells, many_levels, monkeypatch):
    monkeypatch.setattr(layout, "_MANY_LEVELS", many_levels)
    model = ms.MultiState(
        {"H -> S": "~ (1 + age | g) + (1 | h)", "H -> D": "~ age + (1 | g)"}, correlated=["g"]
    )
    density = density_for(model, ms.Exposures(cells), "negative-binomial")
    priors = density.prior
    assert priors.hierarchy.labels[:6] == [
        "H -> S: sd(Intercept | g)", "H -> S: sd(age | g)", "H -> S: sd(Intercept | h)",
        "H -> D: sd(Intercept | g)", "H -> D: sd(cell)", "H -> S: sd(cell)",
    ]  # fmt: skip
    g, h, age, sick = cells.g.map(ord) - 97, cells.h - 1, cells.age + 0.5, cells.to == "S"
    natural = density._density.function(
        [density.model[name] for name in ("coefficient", "effect", "spread", "correlation")]
    )

    def plain(point):
        fixed, effects, sds, (r1, r2, r3) = natural(point)
        a, slope, b, c = np.split(effects, [5, 10, 12])
        logs = np.where(
            sick, fixed[0] + a[g] + slope[g] * (age - 70.5) + b[h], fixed[1] + fixed[2] * age + c[g]
        )
        alpha = np.where(sick, sds[5], sds[4]) ** 2
        correlation, own = np.array([[1, r1, r2], [r1, 1, r3], [r2, r3, 1]]), sds[[0, 1, 3]]
        total = stats.nbinom.logpmf(cells.events, 1 / alpha, 1 / (1 + alpha * 100 * np.exp(logs))).sum()
        total += stats.multivariate_normal.logpdf(np.column_stack([a, slope, c]) / own, cov=correlation).sum()
        total += stats.norm.logpdf(b, scale=sds[2]).sum() - 5 * np.log(own).sum()
        total += stats.norm.logpdf(np.linalg.solve(priors.normal.scale, fixed - priors.normal.centre)).sum()
        total += stats.halfnorm.logpdf(sds, scale=priors.sd_prior.scale).sum()
        total += np.log(np.linalg.det(correlation))
        return total + np.linalg.slogdet(differences(lambda p: np.concatenate(natural(p)), point))[1]

    points = density.mode + np.random.default_rng(1).normal(0, 0.6, (3, len(density.mode)))
    gaps = [density(point)[0] - plain(point) for point in points]
    assert gaps == pytest.approx([gaps[0]] * 3, abs=1e-5)
    assert density(points[0])[1] == pytest.approx(differences(density.value, points[0]), abs=1e-5)


def test_the_gradient_on_a_panel_with_a_frailty_a_smooth_a_constant_and_a_mean_stay():
    formulas = {
        "H -> S": "~ s(age, df=5) + (1 | subject)",
        "H -> D": "~ 1",
        "S -> H": "~ x",
        "S -> D": "~ makeham(age) + (1 | subject)",
    }
    model = ms.MultiState(formulas, shared={"(1 | subject)": "all"}, priors={"H": {"mean_stay": [3, 9]}})
    density = density_for(model, ms.Panel(simulate(ILLNESS, 70, seed=1), exact_entry=["D"]))
    point = density.mode + np.random.default_rng(2).normal(0, 0.5, len(density.mode))
    assert density(point)[1] == pytest.approx(differences(density.value, point), abs=1e-5)


def test_a_stated_mean_stay_is_a_variable_of_the_model():
    cells = ms.Exposures(pd.DataFrame({"from": "S", "to": ["H", "D"], "events": [9, 1], "exposure": 20}))
    model = ms.MultiState(["S -> H", "S -> D"], priors={"S": {"mean_stay": [2, 8]}}).to_pymc(cells)
    stated, logs = pm.draw([model["stated"], model["coefficient"]], 500, random_seed=1, mode="FAST_COMPILE")
    assert model.coords["stated_range"] == ("S (log exit rate)",)
    assert special.logsumexp(logs, axis=1) == pytest.approx(stated[:, 0])
    assert stats.kstest(-stated[:, 0], stats.norm(np.log(4), np.log(2) / 1.959964).cdf).pvalue > 1e-3


@pytest.mark.parametrize("exposure", [3.0, 1e6])
@pytest.mark.parametrize("levels", [8, 80])
def test_the_posterior_is_round_at_any_sd_for_small_groups_and_for_large(exposure, levels):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"g": np.arange(levels), "region": np.arange(levels) % 4, "exposure": exposure})
    frame["deaths"] = rng.poisson(exposure * 0.1 * np.exp(rng.normal(0, 0.3, levels)))
    model = ms.MultiState({"alive -> dead": "~ (1 | region/g)"})
    density = density_for(model, ms.Exposures.from_deaths(frame))
    for change in (-2.0, 0.5):  # in the log of the regions' sd, of which four regions say little
        point = density.mode + change * (np.arange(len(density.mode)) == len(density.mode) - 2)
        curvatures = np.linalg.eigvalsh(-differences(lambda p: density(p)[1], point, 1e-4)[:-2, :-2])
        assert np.abs(np.log2(curvatures**-0.5)).max() < 1  # each sd is within a factor of 2 of 1
