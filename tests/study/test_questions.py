"""Every question, on rates whose answers have closed forms."""

import math

import numpy as np
import pandas as pd
import pytest

from msestimate.core.errors import ModelError
from msestimate.report.html.page import render
from msestimate.study.errors import StudyError

from studies import NO_CONTRACT, QUICK, edited, results, run

ONSET, DEATH, SICK_DEATH, FORCE = 0.05, 0.02, 0.25, 0.03
EXIT = ONSET + DEATH
HEALTHY, SICK = 1 / EXIT, ONSET / EXIT / SICK_DEATH  # years
CLAIM = 10_000 / (SICK_DEATH + FORCE)
ANNUITY = 1 / (EXIT + FORCE)
VALUE, PREMIUM = ONSET * CLAIM * ANNUITY, ONSET * CLAIM
SQUARE = ONSET / (EXIT + 2 * FORCE) * 2e8 / (SICK_DEATH + FORCE) / (SICK_DEATH + 2 * FORCE)
TREATED = 0.025 * CLAIM / (0.045 + FORCE)
GAIN = (1 + 0.5 * 0.025 / SICK_DEATH) / 0.045 - (HEALTHY + 0.5 * SICK)

KNOWN = """
[models.given]
kind = "known"
rates = { "healthy -> sick" = 0.05, "healthy -> dead" = 0.02, "sick -> dead" = 0.25 }

[lives.one]
state = "healthy"
age = 60
expectancy = { curtate = true }
qalys = { weights = { healthy = 1, sick = 0.5 } }
survival = [5, 10]
prevalence = 10
ever_reaches = true
age_at_onset = "sick"
years_to_onset = "sick"
sojourn = [{}, { states = ["healthy", "sick"] }]
moves = true
causes_of_death = { by = "origin" }
simulate = { n = 50, seed = 1, visit_table = [1, 2] }

[contracts.care]
annuity = { sick = 10000 }
premium_states = ["healthy"]
force = 0.03
gross_premium = { initial = 100, premium_share = 0.1 }
loaded_premium = { p = 0.9, lives = 100 }
level_saving = { years = 10, interest = 0 }
reserves = { at = [0, 5] }
cash_flows = { years = 3 }
npv = { cdf = 0, predictive = true, variance_split = true }
loss = { plot = false }

[yearly_costs.drugs]
costs = { healthy = 100 }
discount = 0.9
npv = { plot = false }

[scenarios.treated]
scale = { "healthy -> sick" = 0.5 }

[scenarios.cheaper]
scaled = { factor = 0.9, ages = [0, inf] }

[cost_effectiveness.treatment]
life = "one"
contract = "care"
scenarios = ["treated"]
upfront = { treated = 20000 }
qalys = { weights = { healthy = 1, sick = 0.5 } }
net_benefit = 5000

[portfolios.book]
groups = [{ life = "one", contract = "care", policies = 400 }]

[chains.yearly]
kind = "fit"
steps_per_year = 1
cost = { costs = { healthy = 1 }, state = "healthy", years = inf }

[chains.monthly]
probabilities = { "well -> ill" = 0.1, "ill -> dead" = 0.5 }
state_probabilities = { times = 0.25, state = "well" }
incidence_cost = { costs = { "well -> ill" = 500, ill = 100 }, years = inf }
prevalence_cost = { costs = { ill = 100 }, population = [{ state = "ill", count = 30 }], years = inf }
"""
MODEL = KNOWN.partition("[lives")[0]
CARE = (
    '[contracts.care]\nannuity = { sick = 10000 }\npremium_states = ["healthy"]\nforce = 0.03\nnpv = false\n'
)


def alive(t):
    return math.exp(-EXIT * t) + sick(t)


def sick(t):
    return ONSET / (SICK_DEATH - EXIT) * (math.exp(-EXIT * t) - math.exp(-SICK_DEATH * t))


@pytest.fixture(scope="module")
def findings(tmp_path_factory):
    return run(tmp_path_factory.mktemp("known"), KNOWN)


@pytest.fixture(scope="module")
def table(findings):
    return results(findings)


@pytest.mark.parametrize(
    ("life", "contract", "quantity", "label", "truth"),
    [
        ("one", "", "expectancy", "total", HEALTHY + SICK),
        ("one", "", "expectancy", "curtate: healthy", 1 / math.expm1(EXIT)),
        ("one", "", "qalys", "", HEALTHY + 0.5 * SICK),
        ("one", "", "survival", "10", alive(10)),
        ("one", "", "prevalence", "10: sick", sick(10) / alive(10)),
        ("one", "", "ever_reaches", "sick", ONSET / EXIT),
        ("one", "", "age_at_onset", "sick", 60 + HEALTHY),
        ("one", "", "years_to_onset", "sick", HEALTHY),
        ("one", "", "sojourn", "sick", 4),
        ("one", "", "sojourn", "[healthy, sick]", HEALTHY + SICK),
        ("one", "", "moves", "healthy -> dead", DEATH / EXIT),
        ("one", "", "causes_of_death", "by origin: sick", ONSET / EXIT),
        ("one", "care", "gross_premium", "initial 100, premium_share 0.1", (VALUE + 100) / (0.9 * ANNUITY)),
        ("one", "care", "level_saving", "years 10, interest 0", VALUE / 120),
        ("one", "care", "reserves", "5: sick", CLAIM),
        ("one", "care", "cash_flows", "years 3: 1: premiums", -PREMIUM * math.expm1(-EXIT) / EXIT),
        ("one", "care", "npv", "cdf 0", DEATH / EXIT),
        ("one", "care", "npv", "predictive mean", VALUE),
        ("one", "care", "npv", "variance_split chance", SQUARE - VALUE**2),
        ("one", "care", "loss", "mean", 0),
        ("one", "drugs", "npv", "mean", 100 / (1 - 0.9 * math.exp(-EXIT))),
        ("one under treated", "care", "present_value", "", TREATED),
        ("one under treated", "care", "premium", "difference", -PREMIUM / 2),
        ("one under treated", "", "qalys", "difference", GAIN),
        ("one under cheaper", "care", "present_value", "difference", -0.1 * VALUE),
        ("cost-effectiveness treatment", "", "ratio", "", (TREATED + 20_000 - VALUE) / GAIN),
        (
            "cost-effectiveness treatment",
            "",
            "net_benefit",
            "threshold 5000",
            5000 * GAIN - TREATED - 2e4 + VALUE,
        ),
        ("chain yearly", "", "cost", "state healthy, years inf: mean", -1 / math.expm1(-EXIT)),
    ],
)
def test_a_question_has_its_closed_form(table, life, contract, quantity, label, truth):
    found = table["estimate"]["given", life, contract, quantity, label]
    assert found == pytest.approx(truth, rel=1e-3, abs=1e-6)


def test_the_usual_names_give_the_figures_of_the_older_keys_under_their_own_labels(tmp_path, table):
    text = edited(KNOWN.partition("[yearly_costs")[0], "moves = true", "expected_transitions = true")
    text = edited(text, "variance_split", "variance_by_risk")
    text = edited(text, "loss = { plot = false }", "loss = { plot = false, tail_value_at_risk = 0.995 }")
    text += """
        [portfolios.book]
        groups = [{ life = "one", contract = "care", policies = 400 }]
        loss = false
        plot = false
        probability_of_loss = true
    """
    new, old = results(run(tmp_path, text))["estimate"]["given"], table["estimate"]["given"]
    pairs = {
        ("one", "", "expected_transitions", "healthy -> dead"): ("moves", "healthy -> dead"),
        ("one", "care", "npv", "variance_by_risk process risk"): ("npv", "variance_split chance"),
        ("one", "care", "loss", "tail_value_at_risk 0.995"): ("loss", "tail_mean 0.995"),
        ("portfolio book", "", "probability_of_loss", ""): ("chance_of_loss", ""),
    }
    for key, older in pairs.items():
        assert new[key] == pytest.approx(old[*key[:2], *older])
        assert (*key[:2], *older) not in new.index


def test_a_chain_needs_no_model(table):
    chain = table["estimate"]["", "chain monthly", ""]
    assert chain["probabilities", "0.25, state well: well"] == pytest.approx(0.9**3)
    assert chain["incidence_cost", "years inf: mean"] == pytest.approx(700)
    assert chain["prevalence_cost", "years inf: mean"] == pytest.approx(6000)


def test_a_portfolio_pools_process_risk(table):
    given = table["estimate"]["given"]
    assert given["portfolio book", "", "loss", "std"] == pytest.approx(
        20 * given["one", "care", "loss", "std"]
    )
    assert given["portfolio book", "", "chance_of_loss", ""] == pytest.approx(0.5, abs=0.02)
    assert given["one", "care", "loaded_premium"].item() > PREMIUM


def test_given_rates_have_no_intervals_and_every_row_has_its_own_key(findings, table):
    assert findings.warnings == ()
    assert table.index.is_unique
    assert table[["sd", "lower", "upper"]].isna().all(axis=None)
    page = render(findings).partition("<pre>")[0]
    for claim in ("95%", "maximum likelihood", "converged"):
        assert claim not in page


def test_ages_give_a_table_and_a_cohort_its_average(tmp_path):
    people = pd.DataFrame({"state": ["healthy", "sick"], "n": [3, 1]})
    people.to_csv(tmp_path / "people.csv", index=False)
    lives = """
        [lives.entry]
        state = "healthy"
        age = [50, 60]
        [lives.cohort]
        profiles = "people.csv"
        weight = "n"
        age = 60
        average = true
    """
    care = edited(CARE, "sick = 10000", "sick = { 0 = 10000, 70 = 0 }")
    findings = run(tmp_path, MODEL + lives + care)
    table = results(findings)["estimate"]["given"]
    assert table["cohort", "", "expectancy", "total"] == pytest.approx(0.75 * (HEALTHY + SICK) + 0.25 * 4)
    for age in (50, 60):
        t = np.linspace(0, 70 - age, 2001)
        value = np.trapezoid([10_000 * sick(u) * math.exp(-FORCE * u) for u in t], t)
        assert table["entry", "care", "premium", f"age {age}"] == pytest.approx(value / ANNUITY, rel=1e-4)
    assert "Net level premium a year: age 50" in render(findings)
    assert list(findings.sha256) == ["people.csv"]


def test_a_scenarios_difference_is_paired(tmp_path):
    findings = run(tmp_path, NO_CONTRACT + '[scenarios.better]\nscale = { "3 -> 4" = 0.99 }')
    table = results(findings).loc["constant", "new_patient under better", "", "expectancy"]
    assert 0 < table["lower"]["difference total"] < table["upper"]["difference total"] < 0.1
    assert table["sd"]["total"] > 0.3


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seed = 1", "seed = -1", r"\[models.constant\]: .*seed"),
        ("seed = 1", 'family = "quasi-poisson"', r"\[models.constant\]: `family` is the"),
        ('state = "1"', 'state = "1"\nsojurn = true', r"Did you mean 'sojourn'"),
        ('state = "1"', 'state = "1"\nsojourn = { state = "2" }', r"sojourn: .*Did you mean 'states'"),
        ('state = "1"', 'state = "1"\nsojourn = "7"', r"\[lives.new_patient\] under .*`sojourn 7`.*'7'"),
        ('state = "1"', 'state = "1"\nmoves = { by = "orign" }', r"`by` must be .*'origin'"),
        ('state = "1"', 'state = "1"\nqalys = { weights = { 1 = 1 } }', r"none for '2', '3'"),
        ('state = "1"', 'state = "1"\nage_at_onset = "2"', r"has no age"),
        ('state = "1"', 'state = "1"\nsurvival = [{ times = [1] }, { times = [2] }]', r"own label"),
        ('state = "1"', 'state = "1"\naverage = true', r"needs several people"),
        ('state = "1"', 'state = "1"\ngroups = "new"', r"No model .* group term"),
        ("interest = 0.03", "interest = 0.03\nreserves = true", r"reserves: The key 'at' is missing"),
        ("interest = 0.03", "interest = 0.03\nloss = { quantile = 99 }", r"\[contracts.care\] under .*99"),
        ("[fit]", "[scenarios.s]\nscale = { 9 = 0.5 }\n[fit]", r"\[scenarios.s\] under .*'9'"),
        ("[fit]", "[scenarios.s]\nreplace = { term = -1 }\n[fit]", r"\[scenarios.s\] under .*term"),
        ("[fit]", '[scenarios.s]\nscale = 2\nlives = ["new"]\n[fit]', r"no \[lives.new\]"),
        ("[fit]", "[yearly_costs.y]\ncosts = { 9 = 1 }\ndiscount = 1\n[fit]", r"\[yearly_costs.y\].*'9'"),
        ("[fit]", '[chains.c]\nkind = "fit"\ncost = { costs = { 9 = 1 } }\n[fit]', r"\[chains.c\].*'9'"),
        (
            "[fit]",
            '[portfolios.p]\ngroups = [{ life = "new_patient", contract = "care", policies = 1.5 }]\n[fit]',
            r"\[portfolios.p\].*whole number",
        ),
    ],
)
def test_a_mistake_in_a_question_is_found_before_fitting(tmp_path, monkeypatch, old, new, message):
    monkeypatch.setattr(
        "msestimate.study.analysis.fit_and_value._fit", lambda *_: pytest.fail("A model was fitted.")
    )
    with pytest.raises(StudyError, match=message) as caught:
        run(tmp_path, edited(QUICK, old, new))
    assert len(caught.value.args) == 1


def test_an_infinite_answer_is_a_refusal_and_no_mistake(tmp_path):
    findings = run(tmp_path, MODEL + '[lives.one]\nstate = "sick"\nexpectancy = { discount = 2 }')
    assert "Refused to give `expectancy discount 2`" in findings.warnings[0]


def test_a_figure_that_is_asked_again_has_one_row_and_a_different_one_its_own(tmp_path):
    life = '[lives.one]\nstate = "sick"\nhorizon = 5\nexpectancy = true\nprobabilities = [1, 3]'
    table = results(run(tmp_path, MODEL + life))["estimate"]
    assert table.index.is_unique
    years = table["given", "one", "", "expectancy"]
    assert (years["total"], years["no horizon: total"]) == pytest.approx((-4 * math.expm1(-1.25), 4))


def test_many_lives_whose_rates_are_undetermined_are_refused(tmp_path):
    text = edited(NO_CONTRACT, "[models.constant]", '[models.constant]\nformula = "~ sex"')
    text = edited(text, 'state = "1"', 'profiles = [{ state = "1", sex = 0 }, { state = "1", sex = 1 }]')
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("msestimate.models.multistate.mle.likelihood_fit.LikelihoodFit.lives", undetermined)
        findings = run(tmp_path, text)
    assert results(findings).index.tolist() == [
        ("constant", "new_patient", "", "expectancy", "refused: Unknown.")
    ]


def undetermined(*_, **__):
    raise ModelError("Unknown.")


def test_the_files_of_a_chain_are_found_beside_the_study(tmp_path):
    pd.DataFrame({"age": [0], "rate": [0.12]}).to_csv(tmp_path / "rates.csv", index=False)
    text = """
        [chains.lung]
        kind = "registry"
        incidence = "rates.csv"
        mortality = 0
        metastatic_share = 1
        progression = 0.1
        fatality = 0.5
        state_probabilities = { times = 1, state = "healthy", age = 60, label = "a year on" }
    """
    table = results(run(tmp_path, text))["estimate"]["", "chain lung", "", "probabilities"]
    assert table["a year on: healthy"] == pytest.approx(math.exp(-0.12))
