"""The sampler's density against a centred model written out plainly."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms
from msestimate.models.multistate.bayes import quadratic_expansion
from msestimate.models.multistate.bayes.estimation_setup import prepare
from msestimate.models.multistate.bayes.posterior_density import Density

from cohorts import ILLNESS, simulate


def density_of(model, data, family="poisson"):
    likelihood, priors, _ = prepare(model, data, family)
    return Density(likelihood, priors), priors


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


@pytest.mark.parametrize("many_levels", [60, 3])
def test_the_density_is_the_centred_models_times_the_jacobian(cells, many_levels, monkeypatch):
    monkeypatch.setattr(quadratic_expansion, "_MANY_LEVELS", many_levels)
    model = ms.MultiState(
        {"H -> S": "~ (1 + age | g) + (1 | h)", "H -> D": "~ age + (1 | g)"}, correlated=["g"]
    )
    density, priors = density_of(model, ms.Exposures(cells), "negative-binomial")
    assert priors.hierarchy.labels[:6] == [
        "H -> S: sd(Intercept | g)", "H -> S: sd(age | g)", "H -> S: sd(Intercept | h)",
        "H -> D: sd(Intercept | g)", "H -> D: sd(cell)", "H -> S: sd(cell)",
    ]  # fmt: skip
    g, h, age, sick = cells.g.map(ord) - 97, cells.h - 1, cells.age + 0.5, cells.to == "S"

    def plain(point):
        values = np.concatenate(density.unpack(point))
        fixed, (a, slope, b, c), spreads, (r1, r2, r3) = (
            values[:3],
            np.split(values[3:20], [5, 10, 12]),
            values[20:26],
            values[26:],
        )
        logs = np.where(
            sick, fixed[0] + a[g] + slope[g] * (age - 70.5) + b[h], fixed[1] + fixed[2] * age + c[g]
        )
        alpha = np.where(sick, spreads[5], spreads[4]) ** 2
        correlation = np.array([[1, r1, r2], [r1, 1, r3], [r2, r3, 1]])
        own = spreads[[0, 1, 3]]
        total = stats.nbinom.logpmf(cells.events, 1 / alpha, 1 / (1 + alpha * 100 * np.exp(logs))).sum()
        total += stats.multivariate_normal.logpdf(np.column_stack([a, slope, c]) / own, cov=correlation).sum()
        total += stats.norm.logpdf(b, scale=spreads[2]).sum() - 5 * np.log(own).sum()
        total += stats.norm.logpdf(np.linalg.solve(priors.normal.scale, fixed - priors.normal.centre)).sum()
        total += stats.halfnorm.logpdf(spreads, scale=priors.sd_prior.scale).sum() + np.log(
            np.linalg.det(correlation)
        )
        return total + np.linalg.slogdet(differences(lambda p: np.concatenate(density.unpack(p)), point))[1]

    points = density.mode + np.random.default_rng(1).normal(0, 0.6, (4, len(density.mode)))
    gaps = [density(point)[0] - plain(point) for point in points]
    assert gaps == pytest.approx([gaps[0]] * 4, abs=1e-5)
    assert density(points[0])[1] == pytest.approx(differences(lambda p: density(p)[0], points[0]), abs=1e-5)


def test_the_gradient_on_a_panel_with_a_frailty_a_smooth_a_constant_and_a_mean_stay():
    formulas = {
        "H -> S": "~ s(age, df=5) + (1 | subject)",
        "H -> D": "~ 1",
        "S -> H": "~ x",
        "S -> D": "~ makeham(age) + (1 | subject)",
    }
    model = ms.MultiState(formulas, shared={"(1 | subject)": "all"}, priors={"H": {"mean_stay": [3, 9]}})
    density, _ = density_of(model, ms.Panel(simulate(ILLNESS, 70, seed=1), exact_entry=["D"]))
    point = density.mode + np.random.default_rng(2).normal(0, 0.5, len(density.mode))
    assert density(point)[1] == pytest.approx(differences(lambda p: density(p)[0], point), abs=1e-5)


@pytest.mark.parametrize("exposure", [3.0, 1e6])
@pytest.mark.parametrize("levels", [8, 80])
def test_the_posterior_is_round_at_any_spread_for_small_groups_and_for_large(exposure, levels):
    rng = np.random.default_rng(3)
    frame = pd.DataFrame({"g": np.arange(levels), "region": np.arange(levels) % 4, "exposure": exposure})
    frame["deaths"] = rng.poisson(exposure * 0.1 * np.exp(rng.normal(0, 0.3, levels)))
    model = ms.MultiState({"alive -> dead": "~ (1 | region/g)"})
    density, _ = density_of(model, ms.Exposures.from_deaths(frame))
    for change in (-2.0, 0.5):  # in the log of the regions' spread, of which four regions say little
        point = density.mode + change * (np.arange(len(density.mode)) == len(density.mode) - 2)
        curvatures = np.linalg.eigvalsh(-differences(lambda p: density(p)[1], point, 1e-4)[:-2, :-2])
        assert (
            np.abs(np.log2(curvatures**-0.5)).max() < 1
        )  # each standard deviation is within a factor 2 of 1
