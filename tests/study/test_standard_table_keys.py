"""`base` and `background` in a study file."""

import pandas as pd
import pytest

import msestimate as ms
from msestimate.study.check import read_study
from msestimate.study.errors import StudyError

STUDY = """
check = false

[data]
kind = "deaths"
file = "deaths.csv"
age = "age"

[models.ratio]
transitions = ["alive -> dead"]

[models.ratio.base."alive -> dead"]
file = { F = "women.csv" }
by = "sex"
improvement = 0.02
base_year = 2020
rename = { year = "time" }

[models.excess]
transitions = ["alive -> dead"]
background = { "alive -> dead" = "women.csv" }

[fit]
method = "mle"
draws = 1024
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "women.csv").write_text("age,rate\n60,0.1\n61,0.2\n")
    (tmp_path / "deaths.csv").write_text(
        "age,sex,time,deaths,exposure\n60,F,2021,147,1000\n61,F,2021,294,1000\n"
    )
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_study_reports_the_ratio_and_names_its_tables(study, tmp_path):
    ms.run(study, out=tmp_path / "out")
    results = pd.read_csv(tmp_path / "out" / "results.csv")
    assert results.query("quantity == 'table_ratios'")["estimate"].item() == pytest.approx(1.5)
    assert "plus a table of 2 rates" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_a_changed_table_calls_for_a_new_fit(study, tmp_path):
    def fingerprints():
        return {model.fingerprint({}) for model in read_study(study).models.values()}

    before = fingerprints()
    assert fingerprints() == before
    (tmp_path / "women.csv").write_text("age,rate\n60,0.05\n61,0.1\n")
    assert fingerprints().isdisjoint(before)


def test_a_mistake_in_a_table_has_its_place(study, tmp_path):
    study.write_text(STUDY.replace("base_year", "baseyear"))
    with pytest.raises(StudyError, match=r"ratio.*base: alive -> dead: There is no key 'baseyear'"):
        ms.run(study, out=tmp_path / "out")
