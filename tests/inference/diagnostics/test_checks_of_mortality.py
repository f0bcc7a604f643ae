"""Checks of exposures, lifetimes and life tables pass a true model, and fail a wrong one."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import msestimate as ms
from msestimate.core.errors import collected_warnings

import misfits

GOMPERTZ = ms.MultiState({"alive -> dead": "~ age"})
AGING = {"lifespan": 100, "first_death": 0.002, "last_death": 0.6, "shape": 0.05}
AGES = np.arange(40, 90)


def gompertz(age):
    return 0.01 * np.exp(0.09 * (age - 60))


def fitted(frame, **options):
    with collected_warnings():  # of overdispersion
        return GOMPERTZ.fit(ms.Exposures.from_deaths(frame), **options)


def table_of(rate):
    return ms.life_table(age=AGES.tolist(), qx=(-np.expm1(-rate(AGES + 0.5))).tolist(), closing="hold")


@pytest.fixture(scope="module")
def true_fit():
    return fitted(misfits.deaths(1))


@pytest.fixture(scope="module")
def true_checks(true_fit):
    return true_fit.check([true_fit._origin.data, table_of(gompertz)], by="region")


@pytest.mark.parametrize(
    "name", ["events by age", "events by region", "residuals", "dispersion", "predictive", "life table"]
)
def test_passes_on_a_true_model(true_checks, name):
    check = true_checks[f"{name} (source {1 + (name == 'life table')})"]
    assert check.ok
    assert check.plot(Figure().subplots()).get_xlabel()


def test_residuals_and_expected_events_are_those_of_the_glm(true_fit):
    glm, table = true_fit.glm["alive -> dead"], true_fit.check_residuals().table
    for ours, theirs in (
        ("expected", glm.mu),
        ("pearson", glm.resid_pearson),
        ("deviance", glm.resid_deviance),
    ):
        assert table[ours].to_numpy() == pytest.approx(np.asarray(theirs), rel=1e-6)
    by_age = true_fit.check_events(cuts=[60]).table
    young = (table["age"] < 60).to_numpy()
    assert by_age["expected"].tolist() == pytest.approx([glm.mu[young].sum(), glm.mu[~young].sum()])
    assert by_age[["start", "end"]].to_numpy().tolist() == [[40, 60], [60, 90]]


def test_a_hump_shows_by_age_in_the_residuals_and_against_the_table():
    fit = fitted(misfits.deaths(1, hump=0.4))
    checks = fit.check()
    assert not checks["events by age"].ok
    assert "waves along age" in checks["residuals"].message
    humped = table_of(lambda age: gompertz(age) * np.exp(0.4 * np.exp(-(((age - 60.5) / 8) ** 2))))
    assert not fit.check_life_table(humped).ok


def test_a_region_that_differs_and_a_cell_that_is_wrong():
    frame = misfits.deaths(1)
    higher = frame.assign(exposure=frame["exposure"] * np.where(frame["region"] == "north", 0.85, 1))
    assert "Add C(region)" in fitted(higher).check_events(by="region").advice
    frame.loc[30, "deaths"] *= 2
    check = fitted(frame).check_residuals()
    assert not check.ok
    assert "at age 70 " in check.message


def test_scatter_shows_until_the_family_allows_for_it():
    frame = misfits.deaths(1, scatter=0.15)
    check = fitted(frame).check_dispersion()
    assert not check.ok
    assert check.table["observed"].item() == pytest.approx(
        fitted(frame).dispersion()["dispersion"].item(), rel=0.1
    )
    assert fitted(frame, family="negative-binomial").check().ok


def test_given_rates_and_tables_are_checked_against_data():
    deaths = ms.Exposures.from_deaths(misfits.deaths(1))
    assert ms.known({"alive -> dead": gompertz}).check(deaths).ok
    assert table_of(gompertz).check(deaths).ok
    check = table_of(lambda age: 0.9 * gompertz(age)).check_events(deaths)
    assert not check.ok
    assert check.table["observed"].sum() / check.table["expected"].sum() == pytest.approx(1 / 0.9, rel=0.02)


def test_the_error_against_a_table_is_that_of_the_rates():
    check = ms.known({"alive -> dead": 0.03}).check_life_table(
        table_of(lambda age: 0.02 + 0 * age), ages=[50, 60, 80]
    )
    assert check.table["error"].tolist() == pytest.approx([0.5, 0.5])
    assert check.table["table_survival"].tolist() == pytest.approx(np.exp([-0.2, -0.6]))
    assert "50.0% too high" in check.message
    with pytest.raises(ms.ModelError, match="Say which state"):
        ms.known(misfits.RATES).check_life_table(table_of(gompertz))


def lifetimes(aging, n, faster=1.0):
    """Walks through the states, seen from a late entry until twenty years on."""
    rng, (onward, death) = np.random.default_rng(1), aging.state_rates().point.T
    stays = rng.exponential(size=(n, len(death))) / (onward + faster * death)
    last = (rng.random(stays.shape) < faster * death / (onward + faster * death)).argmax(axis=1)
    dies, entry = stays.cumsum(axis=1)[np.arange(n), last], rng.uniform(30, 70, n)
    frame = pd.DataFrame(
        {"entry_age": entry, "exit_age": np.minimum(dies, entry + 20), "died": dies < entry + 20}
    )
    return ms.Lifetimes(frame[dies > entry])


def test_an_aging_model_against_lifetimes_with_late_entry():
    aging = ms.PhaseTypeAging("reduced", states=20).given(AGING)
    checks = aging.check(lifetimes(aging, 1000), replicates=100)
    assert checks.ok
    assert {"survival", "moves by age"} <= set(checks)
    assert not aging.check_survival(lifetimes(aging, 2000, faster=2.0), replicates=100).ok
    assert isinstance(aging.replicate(lifetimes(aging, 50), seed=1), ms.Lifetimes)


def test_a_fitted_aging_model_against_its_exposures():
    model = ms.PhaseTypeAging("reduced", states=20)
    survival = model.given(AGING).survival(list(range(40, 91))).point
    cells = pd.DataFrame({"age": AGES, "exposure": 5000.0})
    cells["deaths"] = np.random.default_rng(1).poisson(-5000 * np.diff(np.log(survival)))
    with collected_warnings():  # its parameters trade with each other
        fit = model.fit(ms.Exposures.from_deaths(cells), draws=100)
    checks = fit.check()
    assert checks.ok
    assert (checks["residuals"].table["deviance"] ** 2).sum() == pytest.approx(fit.deviance)
    assert not fit.check(ms.Exposures.from_deaths(misfits.deaths(1)))["events by age"].ok
