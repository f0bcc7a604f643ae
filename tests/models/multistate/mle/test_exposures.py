import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import msestimate as ms
from msestimate.markov.likelihood.poisson import mixing

from cohorts import ILLNESS, deaths, histories, simulate
from r_figures import DMEPI

MORTALITY = ms.MultiState({"alive -> dead": "~ age"})
DIABETES = ms.MultiState(list(DMEPI), formula="~ age + C(sex, reference='M')")


def gompertz(age):
    return np.exp(-10 + 0.09 * age)


def cells(*rows, columns=()):
    return ms.Exposures(pd.DataFrame(list(rows), columns=["from", "to", "events", "exposure", *columns]))


def scattered(alpha, seed):
    noise = np.random.default_rng(seed).gamma(1 / alpha, alpha, 65)
    return deaths(lambda age: gompertz(age) * noise, seed=seed)


@pytest.fixture(scope="module")
def dmepi():
    return ms.datasets.dmepi_exposures(ages=(40, 89))


def test_dmepi_matches_r_and_warns_of_its_overdispersion(dmepi):
    with pytest.warns(ms.FitWarning, match="overdispersed.*quasi-poisson.*negative-binomial"):
        fit = DIABETES.fit(dmepi)
    table = fit.summary()
    for name, (coefficients, errors, deviance, dispersion) in DMEPI.items():
        own = table[table.index.str.startswith(name)]
        assert own.estimate.to_numpy() == pytest.approx(coefficients, abs=1e-8)
        assert own.sd.to_numpy() == pytest.approx(errors, rel=1e-6)
        assert fit.dispersion().loc[name, ["deviance", "dispersion"]].tolist() == pytest.approx(
            [deviance, dispersion], rel=1e-8
        )
        assert fit.glm[name].params.tolist() == own.estimate.tolist()
        assert fit.glm[name].deviance == pytest.approx(deviance, rel=1e-9)
    assert fit.loglik == pytest.approx(sum(result.llf for result in fit.glm.values()), abs=1e-6)


def test_quasi_poisson_scales_each_transition_by_its_own_dispersion(dmepi):
    fit = DIABETES.fit(dmepi, family="quasi-poisson")
    widened = [np.sqrt(dispersion) * np.array(errors) for _, errors, _, dispersion in DMEPI.values()]
    assert fit.summary().sd.to_numpy() == pytest.approx(np.ravel(widened), rel=1e-6)
    assert fit.glm["well -> dead"].bse.to_numpy() == pytest.approx(widened[1], rel=1e-6)


def test_the_negative_binomial_fit_is_the_maximum_of_scipys_law():
    frame = scattered(0.1, seed=1)

    def loss(p):
        mean, alpha = frame.exposure * np.exp(p[0] + p[1] * (frame.age - 59.5) / 10), np.exp(p[2])
        return -stats.nbinom.logpmf(frame.deaths, 1 / alpha, 1 / (1 + alpha * mean)).sum()

    best = optimize.minimize(loss, [-5, 1, -2], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-11})
    data = ms.Exposures.from_deaths(frame)
    fit = MORTALITY.fit(data, family="negative-binomial")
    assert (fit.loglik, fit.score(data), fit.aic) == pytest.approx((-best.fun, -best.fun, 6 + 2 * best.fun))
    assert fit.dispersion().alpha.item() == pytest.approx(np.exp(best.x[2]), rel=1e-5)
    assert fit.summary().sd.to_numpy() == pytest.approx(fit.glm["alive -> dead"].bse, rel=1e-6)


@pytest.mark.parametrize("alpha", [1e-14, 1e-7, 1e-3, 0.03, 0.04, 5.0])
def test_the_mixing_term_is_accurate_down_to_poissons_limit(alpha):
    import mpmath

    def exact(y, a):
        return mpmath.loggamma(y + 1 / a) - mpmath.loggamma(1 / a) + y * mpmath.log(a)

    events = np.array([0, 1, 2.5, 40, 1e4])
    value, slope = mixing(events, alpha)
    with mpmath.workdps(80):
        a = mpmath.mpf(alpha)
        assert value == pytest.approx([float(exact(y, a)) for y in events], rel=1e-10, abs=1e-10)
        slopes = [float((exact(y, a + a / 1e20) - exact(y, a)) / (a / 1e20)) for y in events]
        assert slope == pytest.approx(slopes, rel=1e-8, abs=1e-8)


def test_poisson_events_raise_no_alarm_and_need_no_extra_variance():
    fits = [
        MORTALITY.fit(ms.Exposures.from_deaths(deaths(gompertz, seed=s, exposure=200.0))) for s in range(20)
    ]
    assert not any(fit.warnings for fit in fits)
    smooth = deaths(gompertz, seed=0).assign(deaths=lambda f: f.exposure * gompertz(f.age + 0.5))
    data = ms.Exposures.from_deaths(smooth)
    plain = MORTALITY.fit(data).summary()
    assert plain.estimate.tolist() == pytest.approx([-10, 0.09], abs=1e-9)
    for family in ("quasi-poisson", "negative-binomial"):
        assert MORTALITY.fit(data, family=family).summary().sd.tolist() == pytest.approx(plain.sd.tolist())


def test_a_posterior_of_negative_binomial_cells_matches_a_grid():
    frame = scattered(0.2, seed=2).assign(exposure=lambda f: f.exposure * gompertz(f.age + 0.5))
    data, model = ms.Exposures.from_deaths(frame), ms.MultiState(["alive -> dead"])
    posterior = model.sample(data, seed=1, family="negative-binomial", progress=False)
    level, spread = np.meshgrid(np.linspace(-0.5, 0.5, 161), np.linspace(0.2, 0.9, 141))
    mean, alpha = frame.exposure.to_numpy() * np.exp(level[..., None]), spread[..., None] ** 2
    prior = posterior.prior_summary().iloc[0]
    density = stats.nbinom.logpmf(frame.deaths, 1 / alpha, 1 / (1 + alpha * mean)).sum(axis=-1)
    weights = special.softmax(density + stats.norm.logpdf(level, prior.estimate, prior.sd) - spread**2 / 2)
    table = posterior.summary()
    assert table.index.tolist() == ["alive -> dead: Intercept", "alive -> dead: sd(cell)"]
    for grid, name, (_, row) in zip(
        (level, spread), ("coefficient", "spread"), table.iterrows(), strict=True
    ):
        error = float(posterior.idata.posterior[name].mean()) - (weights * grid).sum()
        assert abs(error) < 4 * row.sd / np.sqrt(row.ess_bulk)


def test_fifteen_events_in_625_years():
    fit = ms.MultiState(["H -> S"]).fit(cells(("H", "S", 15, 625)))
    assert float(fit.rates()) == pytest.approx(0.024)
    assert 0.024 * fit.summary().sd.item() == pytest.approx(0.0061968, abs=5e-8)


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_no_events_give_a_one_sided_bound_and_leave_the_other_glm():
    with pytest.warns(ms.FitWarning, match="'H -> D' is at the boundary"):
        fit = ms.MultiState(["H -> S", "H -> D"]).fit(cells(("H", "S", 2.5, 100), ("H", "D", 0, 100)))
    assert np.exp(fit.summary().upper["H -> D: Intercept"]) == pytest.approx(-np.log(0.05) / 100, rel=1e-3)
    assert float(fit.rates()["H -> S"]) == pytest.approx(0.025)
    assert list(fit.glm) == ["H -> S"]


def test_transitions_that_share_a_rate_are_one_glm():
    model = ms.MultiState(["H -> D", "S -> D"], shared_rates=["H -> D", "S -> D"])
    fit = model.fit(cells(("H", "D", 10, 400), ("S", "D", 5, 100)))
    assert fit.rates().point == pytest.approx([0.03, 0.03])
    assert fit.glm["H -> D"] is fit.glm["S -> D"]


@pytest.mark.parametrize("formula", ["~ x", "~ bands(age, [60, 65]) + bands(time, [3])"])
def test_histories_give_the_same_fit_as_a_panel_and_as_exposures(formula):
    panel = ms.Panel(histories(ILLNESS, 400, seed=3), exact=True)
    split = ms.Exposures.from_panel(panel, list(ILLNESS), age=1, time=1, covariates=["x"])
    model = ms.MultiState(list(ILLNESS), formula=formula)
    one, other = (model.fit(data).summary()[["estimate", "sd"]].to_numpy() for data in (panel, split))
    assert other == pytest.approx(one, abs=1e-5)


def test_a_panel_and_a_table_of_deaths_add_their_log_likelihoods():
    panel = ms.Panel(simulate(ILLNESS, 150, seed=4), exact_entry=["D"])
    national = ms.Exposures.from_deaths(deaths(lambda age: 0.05, seed=4), origin="H", destination="D")
    # The table has no column x, and needs none.
    model = ms.MultiState({**dict.fromkeys(ILLNESS, "~ 1"), "H -> D": "~ age", "H -> S": "~ x"})
    both, alone = model.fit([panel, national]), model.fit(panel)
    assert both.loglik == pytest.approx(both.score(panel) + both.score(national), abs=1e-3)
    assert both.summary().sd["H -> D: age"] < alone.summary().sd["H -> D: age"] / 10
    assert "150 subjects" in repr(both)
    assert "65 exposure cells" in repr(both)


def test_total_mortality_is_the_states_rates_weighted_by_their_shares():
    share = np.linspace(0.05, 0.6, 30)
    frame = pd.DataFrame(
        {"exposure": 1e4, "sick": share, "deaths": 1e4 * (0.01 * (1 - share) + 0.08 * share)}
    )
    data = ms.Exposures.from_deaths(frame, shares={"S": "sick", "H": "rest"}, destination="D")
    assert ms.MultiState(["H -> D", "S -> D"]).fit(data).rates().point == pytest.approx(
        [0.01, 0.08], rel=1e-6
    )


def test_known_rates_score_exposures():
    frame = deaths(gompertz, seed=5)
    expected = stats.poisson.logpmf(frame.deaths, frame.exposure * gompertz(frame.age + 0.5)).sum()
    assert ms.known({"alive -> dead": gompertz}).score(ms.Exposures.from_deaths(frame)) == pytest.approx(
        expected
    )


def test_a_missing_covariate_is_refused_by_row_or_dropped_and_counted():
    frame = deaths(gompertz, seed=6, x=[np.nan, *np.arange(64) % 2])
    model = ms.MultiState({"alive -> dead": "~ age + x"})
    with pytest.raises(ms.DataError, match=r"(?s)'x'.*row 0.*missing='drop'"):
        model.fit(ms.Exposures.from_deaths(frame))
    fit = model.fit(ms.Exposures.from_deaths(frame, missing="drop"))
    assert "Dropped 1 cell with no value for 'x'." in fit.notes
    assert fit.loglik == pytest.approx(model.fit(ms.Exposures.from_deaths(frame[1:])).loglik)


@pytest.mark.parametrize(
    ("transitions", "options", "message"),
    [
        (["H -> D"], {}, "lacks 'H -> S'"),
        (["H -> S", "S -> D"], {}, "no exposure for 'S -> D'"),
        (["H -> S"], {"family": "quasi-poisson"}, "no more cells than coefficients"),
        (["H -> S"], {"family": "negative binomal"}, "Did you mean 'negative-binomial'"),
    ],
)
def test_data_that_do_not_suit_the_model_are_explained(transitions, options, message):
    with pytest.raises(ValueError, match=message):
        ms.MultiState(transitions).fit(cells(("H", "S", 15, 625)), **options)


def test_total_deaths_beside_several_live_states_ask_whose_they_are():
    with pytest.raises(ms.DataError, match=r"(?s)Source 2: .*`shares` for total mortality"):
        ms.MultiState(list(ILLNESS)).fit(
            [ms.Panel(simulate(ILLNESS, 20, seed=1)), ms.Exposures.from_deaths(deaths(gompertz, seed=1))]
        )


def test_a_family_needs_exposures_and_a_posterior_has_no_quasi_family():
    with pytest.raises(ms.ModelError, match="the data have none"):
        ms.MultiState(list(ILLNESS)).fit(ms.Panel(simulate(ILLNESS, 20, seed=1)), family="quasi-poisson")
    with pytest.raises(ms.ModelError, match="'negative-binomial'"):
        ms.MultiState(["H -> S"]).sample(cells(("H", "S", 15, 625)), family="quasi-poisson")
