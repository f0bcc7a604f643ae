"""Aging models in a study give what the Python interface gives, in a report of a readable length."""

import re

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.report.html.page import render

from studies import ROOT, command, edited, results, run, write

GIVEN = """\
[models.small]
kind = "reduced"
states = 40
given = { lifespan = 110, first_death = 0.001, last_death = 0.8, shape = -0.1 }
health_distribution = [40, 80]

[lives.old]
age = 70
moves = true
lifetime = { plot = false }

[lives.frail]
state = "35"

[costs_by_state.care]
costs = "cav.csv"
bounds = [0, 100]

[contracts.cover]
annuity = { costs_by_state = "care", "31..40" = 7 }
interest = 0.03
npv = false

[yearly_costs.bill]
costs = { costs_by_state = "care" }
interest = 0.02
npv = { quantile = false, tail_mean = false, plot = false }

[scenarios.treated]
scale = { alive = 0.9 }
states = "21..40"
costs = { costs_by_state = "care", "1..20" = 5 }
replace = { annuity = { costs_by_state = "care" } }

[cost_effectiveness.treated]
life = "old"
contract = "bill"
plot = false
plot_acceptability = false
"""
COSTS = pd.DataFrame({"age": [0, 30, 60, 90], "cost": [1.0, 3.0, 8.0, 15.0]})
PARAMETERS = {"lifespan": 110, "first_death": 0.001, "last_death": 0.8, "shape": -0.1}
FITTED = """\
check = false

[data]
kind = "deaths"
file = "cav.csv"
occurrence_exposure = false

[models.small]
kind = "reduced"
states = 40

[fit]
method = "mle"
draws = 10
seed = 1

[lives.old]
age = 70
"""


@pytest.fixture(scope="module")
def truth():
    return ms.PhaseTypeAging("reduced", states=40).given(PARAMETERS)


@pytest.fixture(scope="module")
def deaths(truth):
    """The expected deaths, so that a fit must find the truth."""
    ages = np.arange(40, 101)
    rates = -np.diff(np.log(truth.survival(ages.tolist()).point))
    return pd.DataFrame({"age": ages[:-1], "deaths": 5000 * rates, "exposure": 5000.0})


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    return run(tmp_path_factory.mktemp("aging"), GIVEN, COSTS)


def test_calibrated_costs_and_scenarios_are_those_of_python(findings, truth):
    table = results(findings)["estimate"]["small"]
    life, costs = truth.life(age=70), truth.life(age=0).costs_by_state(COSTS, bounds=(0, 100))
    treated = life.scenario({"alive": 0.9}, states="21..40")
    usual = float(ms.YearlyCosts(costs, interest=0.02).npv(life).mean())
    dearer = float(ms.YearlyCosts(costs + life.by_state({"1..20": 5}), interest=0.02).npv(treated).mean())
    cover = ms.Contract(annuity=costs + life.by_state({"31..40": 7}), interest=0.03)
    expected = {
        ("old", "", "expectancy", "total"): truth.expectancy(70),
        ("old", "", "lifetime", "mean"): truth.expectancy(70),
        ("old", "", "probabilities", "10: alive"): truth.survival(80, from_age=70),
        ("frail", "", "expectancy", "total"): truth.life(state="35").expectancy()["total"],
        ("", "", "health_distribution", "age 80: 30"): truth.health_distribution(80)["30"],
        ("costs by state care", "", "by_state", "33"): costs["33"],
        ("old", "cover", "present_value", ""): life.present_value(cover),
        ("old", "bill", "npv", "mean"): usual,
        ("old under treated", "bill", "npv", "difference mean"): dearer - usual,
        ("old under treated", "cover", "present_value", ""): treated.present_value(
            cover.replace(annuity=costs)
        ),
        ("cost-effectiveness treated", "", "extra_cost", ""): dearer - usual,
    }
    assert [table[key] for key in expected] == pytest.approx(list(map(float, expected.values())), rel=1e-6)


def test_the_report_puts_the_curve_first_and_lists_no_table_of_every_state(findings, truth):
    page = render(findings)
    places = [
        page.index(words) for words in ("Force of mortality", "<caption>Parameters", "The health distrib")
    ]
    assert places == sorted(places)
    assert max(table.count("<tr>") for table in page.split("<table")) <= 13
    years = truth.life(age=70).expectancy().sel(state=["37", "38", "39", "40"]).point.sum()
    shown = re.search(r'>37\.\.40</th>\s*<td class="estimate">([\d.]+)', page)[1]
    assert float(shown) == pytest.approx(years, rel=1e-4)


def test_a_fit_to_deaths_finds_the_truth_and_is_reused(tmp_path, deaths, truth):
    study = write(tmp_path, FITTED, deaths)
    assert command("run", study).exit_code == 0
    first = pd.read_csv(tmp_path / "study-output" / "results.csv")
    assert "Reusing the fit of model small" in command("run", study).output
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "study-output" / "results.csv"), first)
    years = first.set_index(["quantity", "label"]).sort_index().loc[("expectancy", "total")].squeeze()
    assert years["estimate"] == pytest.approx(float(truth.expectancy(70)), rel=1e-3)
    assert years["lower"] < years["upper"]
    assert "trades with" in (tmp_path / "study-output" / "report.html").read_text(encoding="utf-8")


def test_a_life_table_needs_its_size_only_for_intervals(tmp_path, deaths, truth):
    table = pd.DataFrame({"age": deaths["age"], "qx": -np.expm1(-deaths["deaths"] / deaths["exposure"])})
    text = edited(FITTED, '"deaths"', '"life_table"\nclosing = "hold"').replace(
        "occurrence_exposure = false", ""
    )
    assert "State its `size`" in command("check", write(tmp_path, text, table)).output
    found = results(run(tmp_path, edited(text, "states = 40", "states = 40\nsize = 5000"), table))
    years = found.loc[("small", "old", "", "expectancy", "total")]
    assert years["estimate"] == pytest.approx(float(truth.expectancy(70)), rel=1e-3)
    assert years["sd"] > 0


def test_lifetimes_are_fitted_as_in_python(tmp_path, truth):
    ages = truth.life(age=0).lifetime().sample(300, seed=1)
    table = pd.DataFrame({"exit_age": ages, "died": 1})
    text = edited(FITTED, '"deaths"', '"lifetimes"\nentry_age = 0').replace("occurrence_exposure = false", "")
    found = results(run(tmp_path, text, table)).loc[("small", "", "", "expectancy", "age 0"), "estimate"]
    assert found == pytest.approx(ages.mean(), abs=ages.std() / np.sqrt(len(ages)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("states = 40", 'states = 40\ngroup = "cohort"', 'Set method = "bayes"'),
        ("states = 40", "states = 40\nsize = 100", "behind a life table, and there is none"),
        ("age = 70", 'state = "41"', "'41', which is not a state"),
        ("age = 70", "horizon = 5", "Give an age"),
        ("age = 70", "age = 70\nduration = 1", "No model of the study has `phases`"),
        (
            "[fit]",
            '[models.k]\nkind = "known"\nrates = { "a -> b" = 1 }\n[fit]',
            "only an aging model needs none",
        ),
        ("[fit]", '[contracts.c]\nannuity = { costs_by_state = "x" }\n[fit]', "no [costs_by_state.x]"),
        ("[fit]", "[scenarios.s]\ncosts = { alive = 1 }\n[fit]", "it reaches none"),
    ],
)
def test_mistakes_are_found_before_fitting(tmp_path, deaths, old, new, message):
    cohorts = pd.concat([deaths.assign(cohort=1), deaths.assign(cohort=2)])
    outcome = command("check", write(tmp_path, edited(FITTED, old, new), cohorts))
    assert outcome.exit_code == 1
    assert message in outcome.output


@pytest.mark.parametrize(
    "pooling",
    [
        'group = "cohort"',
        'formula = { rise = "~ (1 | cohort)" }\n'
        'priors."sd(rise)" = { distribution = "HalfNormal", sigma = 0.2 }',
    ],
)
def test_a_pooled_model_is_checked_group_by_group(tmp_path, deaths, pooling):
    cohorts = pd.concat([deaths.assign(cohort=1), deaths.assign(cohort=2)])
    text = edited(edited(FITTED, '"mle"', '"bayes"'), "states = 40", f"states = 40\n{pooling}")
    assert command("check", write(tmp_path, text + 'groups = "population"', cohorts)).exit_code == 0
    assert command("check", write(tmp_path, text + "covariates = { cohort = 2 }", cohorts)).exit_code == 0
    assert command("check", write(tmp_path, text + "covariates = { cohort = 3 }", cohorts)).exit_code == 1


def test_the_manuals_example_passes_its_check(tmp_path):
    page = (ROOT / "docs" / "study-files.md").read_text(encoding="utf-8").partition("## Aging models")[2]
    outcome = command("check", write(tmp_path, re.search(r"```toml\n(.*?)```", page, flags=re.S)[1]))
    assert outcome.exit_code == 0
