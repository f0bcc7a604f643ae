"""Aging models with given parameters, their likelihood, and `fit`."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms
from msestimate.markov.phase_type.coxian_derivatives import Series
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.likelihood.likelihood import AgingLikelihood, Noise
from msestimate.models.aging.mortality_data import read_mortality

import aging_twins as twins
from aging_twins import ADULTS

STATES = 20
MODEL = ms.PhaseTypeAging("reduced", states=STATES)
RATES = twins.reduced_rates(STATES, **ADULTS)
TRUTH = MODEL.given(ADULTS)
CELLS = twins.expected_cells(RATES, 50_000)


def exposures(frame):
    return ms.Exposures.from_deaths(frame, age="age")


def people(n, seed=0):
    """Late entry and censoring."""
    rng = np.random.default_rng(seed)
    death, entry = twins.lifetimes(RATES, n, rng), rng.uniform(0, 70, n)
    end = entry + rng.uniform(5, 60, n)
    frame = pd.DataFrame({"entry_age": entry, "exit_age": np.minimum(death, end), "died": death < end})
    return frame[death > entry]


def panel_of(frame, **options):
    first = pd.DataFrame({"age": frame.entry_age, "state": "alive"})
    last = pd.DataFrame({"age": frame.exit_age, "state": np.where(frame.died, "dead", "alive")})
    rows = pd.concat([first, last]).rename_axis("subject").reset_index()
    return ms.Panel(rows.assign(time=rows.age), age="age", **options)


def test_published_parameters_give_govoruns_figures_with_their_caveat():
    # From the dense generator: the mean state and complete expectancy at 40, and those alive at 100.
    fit = ms.PhaseTypeAging("lin-liu", last_state="stays").given("sweden-1911")
    assert fit.health_distribution(40).point @ np.arange(1, 201) == pytest.approx(90.17, abs=0.005)
    assert float(fit.expectancy(40)) == pytest.approx(37.007, abs=5e-4)
    assert float(fit.life(age=40).expectancy()["total"]) == pytest.approx(37.007, abs=5e-4)
    assert float(fit.survival(100)) == pytest.approx(0.045, abs=5e-4)
    assert "not been compared" in repr(fit.life(state="90").expectancy())


@pytest.mark.parametrize("last_state", ["dies", "stays"])
@pytest.mark.parametrize("shape", [-0.3, 0.0, 0.05])
def test_the_curve_is_that_of_the_dense_generator(last_state, shape):
    parameters, ages = ADULTS | {"shape": shape}, [80, 0, 33.3, 400]
    fit = ms.PhaseTypeAging("reduced", states=STATES, last_state=last_state).given(parameters)
    rates = twins.reduced_rates(STATES, **parameters, dies=last_state == "dies")
    alive = twins.survival(rates, ages)
    np.testing.assert_allclose(fit.survival(ages).point, alive, rtol=1e-9)
    np.testing.assert_allclose(fit.rates(age=ages).point[:, 0], twins.density(rates, ages) / alive, rtol=1e-9)
    mixes = twins.occupancy(rates, ages) / alive[:, None]
    np.testing.assert_allclose(fit.health_distribution(ages).point, mixes, atol=1e-10)
    years = np.linalg.solve(-twins.generator(*rates), np.ones(STATES))
    np.testing.assert_allclose(fit.expectancy(ages).point, mixes @ years, rtol=1e-9)
    assert float(fit.life(state=7).expectancy()["total"]) == pytest.approx(years[6])
    np.testing.assert_allclose(fit.life(age=[80, 0]).expectancy()["total"].point, mixes[:2] @ years)


def test_the_compiled_gradient_and_slopes_match_differences_of_the_twin():
    rng, ages = np.random.default_rng(0), np.array([0, 0.5, 7.0, 40.0])
    rates = np.array([[*rng.uniform(0.1, 2, 5), 0], rng.uniform(0.01, 0.5, 6)])
    direction = rng.normal(size=rates.shape) * (rates > 0)
    frame = pd.DataFrame({"entry_age": ages[:-1], "exit_age": ages[1:], "died": [True, False, True]})

    def loglik(rates):
        entered, left = twins.survival(rates, ages[:-1]), twins.survival(rates, ages[1:])
        return np.log(np.where(frame.died, twins.density(rates, ages[1:]), left) / entered).sum()

    def slope(function):
        return (function(rates + 1e-6 * direction) - function(rates - 1e-6 * direction)) / 2e-6

    found = Series(ages).curve(*rates).survival_slopes(direction[:1], direction[1:])[:, 0]
    np.testing.assert_allclose(found, slope(lambda r: twins.survival(r, ages)), rtol=1e-6, atol=1e-12)
    reading = AgingLikelihood(read_mortality(ms.Lifetimes(frame), None, None).whole).read(rates, Noise())
    assert reading.value == pytest.approx(loglik(rates), rel=1e-10)
    assert reading.by_rates @ direction.ravel() == pytest.approx(slope(loglik))


@pytest.mark.parametrize("n", [40, 1500])  # the second has too many ages to read one by one
def test_the_likelihood_of_lifetimes_is_the_twins(n):
    frame = people(n)
    entered, left = twins.survival(RATES, frame.entry_age), twins.survival(RATES, frame.exit_age)
    dated = np.log(np.where(frame.died, twins.density(RATES, frame.exit_age), left) / entered).sum()
    undated = np.log(np.where(frame.died, entered - left, left) / entered).sum()
    assert TRUTH.score(ms.Lifetimes(frame)) == pytest.approx(dated, abs=1e-6)
    assert TRUTH.score(panel_of(frame, exact_entry=["dead"])) == pytest.approx(dated, abs=1e-6)
    assert TRUTH.score(panel_of(frame)) == pytest.approx(undated, abs=1e-6)
    assert TRUTH.score(ms.Lifetimes(frame.rename(columns=str.title))) == pytest.approx(dated, abs=1e-6)
    assert TRUTH.score(ms.Lifetimes(frame.assign(n=3), weight="n")) == pytest.approx(3 * dated, abs=1e-5)


def test_cells_take_their_average_rate_under_both_laws_of_counts():
    frame = pd.DataFrame({"age": [0, 1, 5, 40, 80], "w": [1, 4, 35, 40, 20], "deaths": [0, 5, 30, 200, 150]})
    frame["exposure"] = 1000.0 * frame.w
    data = ms.Exposures.from_deaths(frame, age="age", width="w")
    means = 1000 * np.log(twins.survival(RATES, frame.age) / twins.survival(RATES, frame.age + frame.w))
    assert TRUTH.score([data, data]) == pytest.approx(2 * stats.poisson.logpmf(frame.deaths, means).sum())
    found = Problem.of(MODEL, data, None).searches[0].likelihood.read(np.array(RATES), Noise(3.0, True))
    assert found.value == pytest.approx(stats.nbinom.logpmf(frame.deaths, means / 2, 1 / 3).sum())


@pytest.mark.parametrize("last_state", ["dies", "stays"])
@pytest.mark.parametrize("kind", ["lin-liu", "reduced"])
def test_the_gradient_of_the_search_matches_differences(kind, last_state):
    model = ms.PhaseTypeAging(kind, states=STATES, last_state=last_state)
    data = [
        exposures(CELLS.assign(deaths=5.0, exposure=300.0)),
        ms.Lifetimes(people(60)),
        panel_of(people(30)),
    ]
    search = Problem.of(model, data, None).searches[0]
    coordinates = search.coordinates
    point = coordinates.centre + 0.2 * coordinates.sd * np.random.default_rng(1).normal(
        size=len(coordinates.sd)
    )
    np.testing.assert_allclose(coordinates.rates(point)[0], model._law.rates(coordinates.parameters(point)))
    steps = 1e-5 * np.eye(len(point))
    differences = [(search.surface(point + h)[0] - search.surface(point - h)[0]) / 2e-5 for h in steps]
    np.testing.assert_allclose(search.surface(point)[1]()[0], differences, rtol=1e-5, atol=1e-5)


def test_noiseless_cells_give_back_the_parameters():
    fit = MODEL.fit(
        exposures(CELLS.assign(deaths=CELLS.deaths * 100, exposure=CELLS.exposure * 100)), draws=2
    )
    assert fit.converged
    np.testing.assert_allclose(fit.summary().estimate, list(ADULTS.values()), rtol=0.01)
    assert fit.deviance < 1e-3
    assert fit.aic == pytest.approx(8 - 2 * fit.loglik)


def test_lifetimes_give_a_band_around_the_truth():
    data = ms.Lifetimes(people(4000))
    fit = MODEL.fit(data, draws=100)
    years = fit.expectancy([40, 65]).summary()
    assert fit.converged
    assert (abs(years.estimate - TRUTH.expectancy([40, 65]).point) < 3 * years.sd).all()
    assert 0 <= fit.loglik - TRUTH.score(data) < stats.chi2.ppf(0.999, 4) / 2


def test_a_life_table_has_bands_only_with_a_size():
    table = ms.life_table(age=30, qx=list(-np.expm1(-CELLS.deaths / CELLS.exposure)), closing="hold")
    bare = MODEL.fit(table)
    assert bare.expectancy(40).interval() == pytest.approx([float(TRUTH.expectancy(40))] * 2, abs=0.002)
    assert np.isnan(bare.loglik)
    small, large = (MODEL.fit(table, size=n, draws=100).expectancy(40) for n in (2000, 200_000))
    assert small.summary().sd.item() / large.summary().sd.item() == pytest.approx(10, rel=0.1)
    assert "stated size of 2,000" in repr(small)
    with pytest.raises(ms.ModelError, match="size"):
        MODEL.sample(table)


@pytest.fixture(scope="module")
def swedes(outside_data):
    table = pd.read_csv(outside_data / "sweden_cohorts_1811_1861_1911.csv")
    rows = table.query("cohort == 1911 and sex == 'male' and age < 100")
    return rows, ms.PhaseTypeAging("lin-liu").fit(exposures(rows), draws=400)


def test_swedish_men_born_in_1911_are_fitted_from_default_starts(swedes):
    rows, fit = swedes
    crude = np.exp(-(rows.deaths / rows.exposure).cumsum())
    assert fit.converged
    assert fit.deviance <= 420
    assert abs(fit.survival(list(range(1, 101))).point - crude).max() < 0.007
    status = fit.summary().status
    assert (status["aging_rate"], status["scale"], status["onward_2"]) == (
        "ok",
        "unidentified",
        "unidentified",
    )
    again = fit.model.given(fit.summary().estimate.to_dict())
    assert again.score(exposures(rows)) == pytest.approx(fit.loglik)


@pytest.mark.parametrize("age", [0, 40, 65])
def test_the_band_of_life_expectancy_is_as_wide_as_scaled_poisson_noise(swedes, age):
    rows, fit = swedes
    rows = rows[rows.age >= age]
    rates = (rows.deaths / rows.exposure).to_numpy()
    lived = np.exp(rates / 2 - rates.cumsum())
    later = lived[::-1].cumsum()[::-1] - lived / 2  # the years lost for each unit of a cell's rate
    sd = np.sqrt(fit.dispersion()["dispersion"].item() * (later**2 * rates / rows.exposure).sum())
    # Four standard errors of a standard deviation from 400 draws.
    assert fit.expectancy(age).summary().sd.item() == pytest.approx(sd, rel=4 / np.sqrt(800))


def test_adult_data_need_no_developmental_states_and_poisson_bands_are_doubted(swedes):
    model = ms.PhaseTypeAging("lin-liu", fixed={"exponent": 7})
    with pytest.warns(ms.FitWarning, match="overdispersed"):
        fit = model.fit(exposures(swedes[0].query("age >= 30")), draws=2, family="poisson")
    assert "onward_1" not in fit.model.parameters
    assert fit.summary().loc["exponent", ["estimate", "status"]].tolist() == [pytest.approx(7), "held"]
    assert float(fit.expectancy(40)) == pytest.approx(35.54, abs=0.1)
    assert "cover ages 30 to 100" in repr(fit.survival(50))


def test_a_model_that_cannot_follow_the_data_says_so(swedes):
    with pytest.warns(ms.FitWarning, match="does not suit"):
        MODEL.fit(exposures(swedes[0]), draws=2)


@pytest.mark.parametrize("make", [lambda: TRUTH, lambda: MODEL.fit(exposures(CELLS), draws=5)])
def test_a_saved_fit_is_the_same_and_pairs_with_the_original(make, tmp_path):
    fit = make()
    fit.save(tmp_path / "fit.nc")
    loaded = ms.load(tmp_path / "fit.nc")
    assert (repr(loaded), loaded.method) == (repr(fit), fit.method)
    assert not (loaded.expectancy(40) - fit.expectancy(40)).values.any()


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda: ms.PhaseTypeAging("linliu"), "Did you mean 'lin-liu'"),
        (lambda: ms.PhaseTypeAging("reduced", priors={"lifespan": [120, 100]}), "95% range"),
        (lambda: ms.PhaseTypeAging("reduced", fixed={"exponent": 6}), "cannot name"),
        (lambda: MODEL.given({"lifespan": 100}), "Add 'first_death'"),
        (lambda: MODEL.given(ADULTS | {"last_death": -1}), "above zero"),
        (lambda: MODEL.given("sweden-1911"), "200 states"),
        (lambda: TRUTH.life(), "Give an age"),
        (lambda: TRUTH.survival(-1), "from 0"),
        (lambda: TRUTH.life(age=40, covariates={"sex": "F"}), "no covariate"),
        (lambda: ms.PhaseTypeAging("reduced", group="sex").fit(exposures(CELLS)), "Use `sample`"),
        (lambda: MODEL.fit(exposures(CELLS), size=10), "life table"),
        (lambda: MODEL.fit(exposures(CELLS[:3])), "at least"),
        (lambda: MODEL.fit(CELLS), "from_deaths"),
        (lambda: ms.Lifetimes(people(9).assign(exit_age=0)), "before entering"),
        (lambda: ms.Lifetimes(people(9).assign(died=2)), "true or false"),
    ],
)
def test_bad_input_is_refused(act, message):
    with pytest.raises((ms.ModelError, ms.DataError), match=message):
        act()
