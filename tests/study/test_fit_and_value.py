"""Studies run to their numbers. Figures for cav and psor are from R's msm 1.7."""

import numpy as np
import pytest
from scipy.linalg import expm

import msestimate as ms
from msestimate.core.errors import warn
from msestimate.report.findings import Refusal

from studies import NO_CONTRACT, NO_LIFE, QUICK, edited, model, results, run
from valuation_twins import CAV as MSM_RATES

PRICE = QUICK + "npv = false\n"  # the distribution is the slow part
CARE = np.array([0, 6000, 36000])


def live_generator():
    q = np.zeros((4, 4))
    for transition, rate in MSM_RATES.items():
        q[int(transition[0]) - 1, int(transition[-1]) - 1] = rate
    return (q - np.diag(q.sum(axis=1)))[:3, :3]


def discounted_years(interest):
    return np.linalg.inv(np.log1p(interest) * np.eye(3) - live_generator())


@pytest.fixture(scope="module")
def example(tmp_path_factory):
    return results(run(tmp_path_factory.mktemp("example"), QUICK))


def test_rates_and_years_match_msm(example):
    estimate = example["estimate"]["constant"]
    assert estimate["", "", "rates"].to_dict() == pytest.approx(MSM_RATES, rel=1e-3)
    years = {"1": 8.816374752, "2": 2.229900533, "3": 1.747845266, "total": 12.794120551}
    assert estimate["new_patient", "", "expectancy"].to_dict() == pytest.approx(years, rel=1e-3)
    assert estimate["new_patient", "", "probabilities", "10: 4"] == pytest.approx(0.5051985842, rel=1e-3)


def test_each_starting_state_has_its_own_expectancy(example):
    by_start = example["estimate"]["constant", "new_patient", "", "expectancy_by_start"]
    found = [[by_start[f"{start}: {state}"] for state in "123"] for start in "123"]
    assert found == pytest.approx(discounted_years(0), rel=1e-3)


def test_money_matches_the_closed_form(example):
    care, years = example.loc["constant", "new_patient", "care"], discounted_years(0.03)[0]
    assert care["estimate"]["present_value", ""] == pytest.approx(years @ CARE, rel=1e-3)
    assert care["estimate"]["premium", ""] == pytest.approx(years @ CARE / years[0], rel=1e-3)
    assert ((care["lower"] < care["estimate"]) & (care["estimate"] < care["upper"])).all()


def test_reserves_come_unasked_and_match_the_closed_form(example):
    years = discounted_years(0.03)
    premium = years[0] @ CARE / years[0, 0]
    reserves = example["estimate"]["constant", "new_patient", "care", "reserves"]
    found = [reserves[f"10: {state}"] for state in "123"]
    assert found == pytest.approx(years @ CARE - premium * years[:, 0], rel=1e-3, abs=1e-3)


def test_expectancies_by_age_come_once_for_lives_that_differ_only_in_age(tmp_path):
    text = edited(NO_LIFE, "[models.constant]", '[models.m]\nformula = "~ age"\nshared = { age = "all" }')
    text += "".join(f'[lives.at_{age}]\nstate = "2"\nage = {age}\nhorizon = 10\n' for age in (30, 60))
    table = results(run(tmp_path, text))["estimate"]["m"]
    by_age = table["at_30", "", "expectancy_by_age"]
    assert by_age["age 60: total"] == pytest.approx(table["at_60", "", "expectancy", "total"], rel=1e-5)
    assert "expectancy_by_age" not in table["at_60", ""].index.get_level_values("quantity")


def test_each_npv_label_holds_the_figure_that_it_names(tmp_path):
    text = NO_CONTRACT + "[contracts.pension]\nannuity = { 1 = 1 }\nforce = 0\n"
    text = text.replace('"2 -> 1", ', "").replace('"3 -> 2", ', "")
    cav = ms.datasets.cav()
    table = results(run(tmp_path, text, cav.assign(state=cav["statemax"])))["estimate"]["constant"]
    # Without recovery, the time in the first state is exponential.
    mean = 1 / (table["", "", "rates", "1 -> 2"] + table["", "", "rates", "1 -> 4"])
    expected = {f"quantile {p}": -mean * np.log(1 - p) for p in (0.5, 0.95, 0.995)}
    expected |= {"std": mean, "tail_mean 0.995": expected["quantile 0.995"] + mean}
    assert table["new_patient", "pension", "npv"].to_dict() == pytest.approx(expected, rel=1e-3)
    assert "premium" not in table["new_patient", "pension"].index.get_level_values("quantity")


def test_a_mix_of_states_a_horizon_and_stepped_interest(tmp_path):
    text = edited(PRICE, 'state = "1"', "state = { 1 = 0.75, 2 = 0.25 }\nhorizon = 10")
    text = edited(text, "interest = 0.03", 'interest = { 0 = 0.05, "2.5" = 0.01 }')
    table = results(run(tmp_path, text))["estimate"]["constant", "new_patient"]
    mix, q = np.array([0.75, 0.25, 0]), live_generator()
    within_ten = mix @ (np.eye(3) - expm(10 * q)) @ discounted_years(0)
    assert table["", "expectancy", "total"] == pytest.approx(within_ten.sum(), rel=1e-3)
    at_step = expm(2.5 * q) / 1.05**2.5
    years = mix @ ((np.eye(3) - at_step) @ discounted_years(0.05) + at_step @ discounted_years(0.01))
    assert table["care", "present_value", ""] == pytest.approx(years @ CARE, rel=1e-3)


def test_each_model_gets_only_its_own_covariates(tmp_path):
    text = edited(NO_CONTRACT, 'state = "1"', 'state = "1"\nage = 50\ncovariates = { dage = 30 }')
    table = results(run(tmp_path, text + model("donor", "~ dage") + model("age", "~ age")))["estimate"]
    rate = table["donor", "new_patient", "", "rates", "1 -> 2"]
    assert rate == pytest.approx(0.06789171857 * np.exp(30 * 0.02201440332), rel=1e-3)
    assert table["constant", "new_patient", "", "expectancy", "total"] == pytest.approx(12.7941, rel=1e-3)
    assert table["age", "new_patient", "", "expectancy", "total"] == pytest.approx(10.6701, rel=1e-3)


def test_labels_and_censored_states(tmp_path):
    cav = ms.datasets.cav()
    cav.loc[(cav.index % 3 == 2) & cav["state"].isin([2, 3]), "state"] = 99
    options = 'exact_entry = ["dead"]\nlabels = { 4 = "dead" }\ncensored = { 99 = [2, 3] }'
    text = edited(NO_LIFE, 'exact_entry = ["4"]', options).replace("-> 4", "-> dead")
    assert -2 * run(tmp_path, text, cav).models[0].fit.loglik == pytest.approx(3794.765482, abs=0.002)


def test_shared_coefficients(tmp_path):
    text = """
        data = { file = "cav.csv", subject = "ptnum", time = "months", missing = "drop" }
        fit = { method = "mle", seed = 1, draws = 200 }
        [models.shared]
        transitions = ["1 -> 2", "2 -> 3", "3 -> 4"]
        formula = "~ ollwsdrt + hieffusn"
        shared = { hieffusn = "all", ollwsdrt = ["1 -> 2", "2 -> 3"] }
    """
    fit = run(tmp_path, text, ms.datasets.psor()).models[0].fit
    assert -2 * fit.loglik == pytest.approx(1114.899461, abs=0.002)


def test_an_infinite_expectancy_is_refused_and_the_rest_is_answered(tmp_path):
    text = edited(PRICE, '"1 -> 4", ', "").replace(', "2 -> 4"', "").replace(', "3 -> 4"', "")
    cav = ms.datasets.cav()
    findings = run(tmp_path, edited(text, 'exact_entry = ["4"]', "") + "term = 5", cav[cav["state"] < 4])
    life, table = findings.models[0].lives[0], results(findings).loc["constant", "new_patient"]
    assert isinstance(life.expectancy, Refusal)
    assert any(life.expectancy.reason in warning for warning in findings.warnings)
    assert table.loc["", "expectancy"].index.tolist() == [f"refused: {life.expectancy.reason}"]
    assert table.loc["", "expectancy"].isna().all(axis=None)
    assert table["estimate"]["care", "premium", ""] > 0


def test_a_fits_warning_is_kept_once(tmp_path):
    findings = run(tmp_path, edited(NO_LIFE, "[models.constant]", '[models.sex]\nformula = "~ sex"'))
    assert findings.warnings == tuple(f"Model sex: {text}" for text in findings.models[0].fit.warnings)
    assert "'sex' on '2 -> 4' is unbounded" in findings.warnings[0]


def test_a_warning_in_valuing_is_kept_with_its_place(tmp_path, monkeypatch):
    premium = ms.Life.premium
    monkeypatch.setattr(ms.Life, "premium", lambda *given: warn("Doubtful.") or premium(*given))
    found = run(tmp_path, PRICE + "term = 1").warnings
    assert found == ("Model constant, life new_patient, contract care: Doubtful.",)


def test_a_warning_about_a_contracts_terms_is_kept(tmp_path):
    (warning,) = run(tmp_path, edited(PRICE, "interest = 0.03", "interest = 3\nterm = 1")).warnings
    assert warning.startswith("Contract care: With interest=3")


@pytest.mark.parametrize(("missing", "warnings"), [([], 0), ([1, 8], 1)])
def test_models_fitted_to_different_rows_are_flagged(tmp_path, missing, warnings):
    cav = ms.datasets.cav()
    text = edited(NO_LIFE, 'time = "years"', 'time = "years"\nmissing = "drop"') + model("donor", "~ dage")
    findings = run(tmp_path, text, cav.assign(dage=cav["dage"].mask(cav.index.isin(missing))))
    assert ["different rows" in warning for warning in findings.warnings] == [True] * warnings


def test_an_infinite_present_value_refuses_the_whole_contract_with_one_warning(tmp_path):
    findings = run(tmp_path, edited(QUICK, "interest = 0.03", "discount = 1.5"))
    care = results(findings).loc["constant", "new_patient", "care"]
    assert len(care) == 7
    assert care.isna().all(axis=None)
    (warning,) = findings.warnings
    assert "contract care: Refused to give the present value" in warning
