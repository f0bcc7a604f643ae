"""Several lives at once: their axes, their averages as a cohort, and tables of profiles."""

import inspect
import math

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.core.ensemble import Ensemble

from cohorts import cav_model, cav_panel
from valuation_twins import life_of

STEP = ms.known({"H -> S": lambda age: 0.05 if age < 65 else 0.1, "H -> D": 0.02, "S -> D": 0.25})
COVER = ms.Contract(annuity={"S": 1}, premium_states=["H"], force=0.03)
COHORT = pd.DataFrame({"state": [1, 2, 1], "age": [40, 55.5, 70], "dage": [20, 30, 70], "n": [6, 3, 1]})


@pytest.fixture(scope="module")
def fit():
    return cav_model({"1 -> 2": "~ dage", "1 -> 4": "~ age"}).fit(cav_panel(), seed=1)


def healthy_years(age, force=0.0):
    """The discounted years healthy under STEP, before and after the age of 65."""
    early, wait = 0.07 + force, max(65 - age, 0)
    return np.array([-math.expm1(-early * wait) / early, math.exp(-early * wait) / (0.12 + force)])


def test_the_table_of_premiums_by_entry_age():
    ages = [50, 60, 70]
    premiums = STEP.life(state="H", age=ages).premium(COVER)
    assert premiums.coords == {"age": ages}
    exact = [np.average([0.05, 0.1], weights=healthy_years(age, 0.03)) / 0.28 for age in ages]
    assert premiums.point == pytest.approx(exact, rel=1e-7)


def test_reserves_by_entry_age_each_charge_their_own_premium():
    reserves = STEP.life(state="H", age=[50, 70]).reserves(COVER, at=[0, 20])
    assert list(reserves.coords) == ["age", "time", "state"]
    shortfall = (0.1 - np.average([0.05, 0.1], weights=healthy_years(50, 0.03))) / 0.28 / 0.15
    np.testing.assert_allclose(reserves["H"].point, [[0, shortfall], [0, 0]], atol=1e-7)


def test_a_cohort_pays_one_premium_that_covers_all_its_claims():
    years = 3 * healthy_years(50, 0.03) + healthy_years(70, 0.03)
    lives = STEP.life(state="H", age=np.array([50, 70]))
    for weights in ([3, 1], {70: 0.25, 50: 0.75}, pd.Series([70, 50, 50, 50]).value_counts()[::-1]):
        premium = lives.average(weights).premium(COVER)
        assert float(premium) == pytest.approx(np.average([0.05, 0.1], weights=years) / 0.28, rel=1e-7)


def test_every_question_with_an_estimate_is_a_method_of_many_lives():
    questions = [
        name
        for name, method in inspect.getmembers(ms.Life, inspect.isfunction)
        if not name.startswith("_") and "Estimate" in str(inspect.signature(method).return_annotation)
    ]
    assert {"expectancy", "sojourn", "premium", "present_value"} <= set(questions)
    for name in questions:
        assert getattr(ms.Lives, name).__doc__ == getattr(ms.Life, name).__doc__


def test_each_list_is_an_axis(fit):
    lives = fit.life(state=[1, 2], age=[40, 60], covariates={"dage": [20, 30, 40]})
    probabilities = lives.probabilities([1, 2])
    assert list(probabilities.coords) == ["start_state", "age", "dage", "time", "state"]
    alone = fit.life(state=1, age=60, covariates={"dage": 30}).probabilities([1, 2])
    np.testing.assert_array_equal(probabilities.sel(dage=30, start_state=1, age=60).values, alone.values)
    np.testing.assert_array_equal(lives["1"][60, 30].probabilities([1, 2]).values, alone.values)
    assert (probabilities["1", 60, 30] - alone)[2, "4"].interval() == (0, 0)
    assert len(list(lives)) == len(lives) == 12


def test_a_table_of_profiles_and_its_mix(fit):
    lives = fit.lives(COHORT, weight="n")
    years = lives.expectancy()["total"]
    assert years.coords["profile"][1] == "start_state 2, age 55.5, dage 30"
    alone = fit.life(state=2, age=55.5, covariates={"dage": 30}).expectancy()["total"]
    np.testing.assert_array_equal(years.values[:, 1], alone.values)
    assert years.beyond_data[1] == alone.beyond_data
    assert any(note.startswith("For start_state 1, age 70, dage 70: dage = 70") for note in years.notes)
    mixed = lives.average().expectancy()["total"]
    np.testing.assert_allclose(mixed.values, years.values @ [0.6, 0.3, 0.1])
    shares = years.point * [6, 3, 1]
    assert mixed.beyond_data == pytest.approx(np.average(years.beyond_data, weights=shares))


def test_a_table_in_place_of_the_covariates(fit):
    rows = [{"profile": "young donor", "dage": 20}, {"profile": "old donor", "covariates": {"dage": 50}}]
    table = pd.DataFrame({"dage": [20, 50]}, index=["young donor", "old donor"])
    first, second = (fit.life(state=1, age=[50, 60], covariates=given).survival(5) for given in (rows, table))
    assert first.coords == second.coords == {"profile": ["young donor", "old donor"], "age": [50, 60]}
    np.testing.assert_array_equal(first.values, second.values)


def test_equal_rows_are_valued_once_and_counted_each():
    lives = STEP.lives(pd.DataFrame({"age": [50, 70, 50] * 300}), state="H")
    assert lives.coords["profile"][2] == "row 2"
    assert "a mix of 2" in repr(lives.average())
    exact = (2 * healthy_years(50).sum() + healthy_years(70).sum()) / 3
    assert float(lives.average().expectancy()["H"]) == pytest.approx(exact, rel=1e-7)


def test_named_lives_scenarios_and_any_function():
    life = STEP.life(state="H", age=70)
    lives = ms.Lives({"now": life, "halved": life.scenario({"S": 0.5})})
    assert lives.ever_reaches("S").point == pytest.approx([10 / 12, 5 / 7])
    assert lives.scenario({"H -> D": 5}).ever_reaches("S").point == pytest.approx([1 / 2, 1 / 3])
    assert lives.map(lambda one: 1 - one.ever_reaches("S")).point == pytest.approx([2 / 12, 2 / 7])


def test_labels_that_only_some_lives_have_are_nan():
    lives = STEP.life(state="H", age=[60, 61])
    alive = lives.map(lambda life: life.survival([0, 2] if life is lives[60] else [0, 1]))
    assert np.isnan(alive.point).tolist() == [[False, True, False], [False, False, True]]
    assert "NaN" in alive.notes[-1]


def test_what_only_one_life_can_do_says_so():
    with pytest.raises(AttributeError, match=r"lives\[60\].*average"):
        STEP.life(state="H", age=[60, 61]).npv(COVER)


@pytest.mark.parametrize(
    ("question", "message"),
    [
        (lambda fit: fit.lives(COHORT), "For .*no covariate 'n'"),
        (lambda fit: fit.lives(COHORT, weight="m"), "no column 'm'"),
        (lambda fit: fit.lives(COHORT, weight="n", age=50), "both a column"),
        (lambda fit: fit.lives(COHORT.drop(columns="state"), weight="n"), "starting state"),
        (lambda fit: fit.lives(COHORT.drop(columns="dage"), weight="n"), "no value for 'dage'"),
        (lambda fit: fit.lives(COHORT.assign(age=[40, None, 50]), weight="n"), "age nan.*finite number"),
        (lambda fit: fit.lives(COHORT.assign(n=[1, -1, 1]), weight="n"), "age 55.5.* is -1"),
        (lambda fit: fit.lives(COHORT.assign(profile="a"), weight="n"), "no two"),
        (lambda fit: fit.lives(COHORT[:0]), "at least one row"),
        (lambda _: STEP.life(state="H", age=[]), "one or more"),
        (lambda _: STEP.life(state="H", age=[60, 60]), "repeats"),
        (lambda _: STEP.life(state="H", age=[60, -1]), "For age -1"),
        (lambda _: STEP.life(state="H", age=[60, 70]).average([1]), "each of the 2"),
        (lambda _: STEP.life(state="H", age=[60, 70]).average([0, 0]), "Every weight is zero"),
        (lambda _: STEP.life(state="H", age=[60, 70]).average({60: 1}), "age 70 is None"),
        (lambda _: STEP.life(state=["H", "S"], age=60).age_at_onset("S"), "For start_state S"),
        (lambda _: STEP.life(state="H", age=[60]).map(repr), "must return an Estimate"),
        (lambda _: ms.Lives([STEP.life(state="H", age=60)]), "a name for each"),
        (
            lambda _: ms.Lives(
                {key: life_of({"H -> D": np.ones(2)}, None, Ensemble(key, 2)) for key in "ab"}
            ),
            "different fits",
        ),
    ],
)
def test_bad_profiles_are_refused(fit, question, message):
    with pytest.raises(ms.ModelError, match=message):
        question(fit)
