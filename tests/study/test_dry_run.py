"""Mistakes that span tables are found before any fitting."""

import pytest

from msestimate.study.errors import StudyError

from studies import NO_LIFE, QUICK, edited, model, run

STATE = 'state = "1"'
ANNUITY = "annuity = { 2 = 6000, 3 = 36000 }"


@pytest.fixture(autouse=True)
def no_fitting(monkeypatch):
    monkeypatch.setattr(
        "msestimate.study.analysis.fit_and_value._fit", lambda *_: pytest.fail("A model was fitted.")
    )


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (STATE, 'state = "9"', r"\[lives.new_patient\].*'9'"),
        (STATE, "state = 4", r"\[lives.new_patient\].*a state that can be left"),
        (STATE, "state = { 1 = 0.5, 2 = 0.2 }", r"\[lives.new_patient\].*0.7"),
        (STATE, f"{STATE}\nage = -5", r"\[lives.new_patient\].*age"),
        (STATE, f"{STATE}\ncovariates = {{ dage = 30 }}", r"No model .* covariate 'dage'"),
        (STATE, f"{STATE}\ncovariates = {{ age = 30 }}", r"`age` is a clock"),
        (ANNUITY, "annuity = { 5 = 6000 }", r"\[contracts.care\].*'5'"),
        (ANNUITY, 'lump_sum = { "3 -> 1" = 100 }', r"\[contracts.care\].*'3 -> 1'"),
        ('premium_states = ["1"]', 'premium_states = ["well"]', r"\[contracts.care\].*'well'"),
        ('"2 -> 1", ', "", r"\[models.constant\].*100046"),
    ],
)
def test_a_mistake_in_one_table(tmp_path, old, new, message):
    with pytest.raises(StudyError, match=f"(?s){message}"):
        run(tmp_path, edited(QUICK, old, new))


@pytest.mark.parametrize(
    ("formula", "life", "message"),
    [
        ("~ age", "", r"under \[models.last\].*depend on age"),
        ("~ dage", "", r"under \[models.last\].*no value for 'dage'"),
        ("~ dage", "covariates = { dag = 30 }", r"No model .* 'dag'. Did you mean 'dage'"),
        ("~ dage", 'covariates = { dage = "old" }', r"under \[models.last\].*'dage' must be one finite"),
        ("~ C(sex)", "covariates = { sex = 2 }", r"under \[models.last\].*no level '2'"),
        ("~ time", 'hold_time_from = "never"', r"hold_time_from"),
        ("~ donor", "", r"\[models.last\].*no such column"),
    ],
)
def test_a_mistake_that_only_the_last_model_shows(tmp_path, formula, life, message):
    with pytest.raises(StudyError, match=message):
        run(tmp_path, edited(QUICK, STATE, f"{STATE}\n{life}") + model("last", formula))


def test_a_contract_needs_a_life(tmp_path):
    with pytest.raises(StudyError, match=r"\[lives"):
        run(tmp_path, NO_LIFE + "[contracts.care]" + QUICK.partition("[contracts.care]")[2])
