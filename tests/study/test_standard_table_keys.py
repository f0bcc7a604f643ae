"""`base` and `background` in a study file."""

import pandas as pd
import pytest

import msestimate as ms
from msestimate.study.errors import StudyError

STUDY = """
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

[models.given]
transitions = { "alive -> dead" = "~ 0" }
base = { "alive -> dead" = "women.csv" }

[fit]
method = "mle"
draws = 1024

[lives.woman]
state = "alive"
age = 60
covariates = { sex = "F" }
time = 2021
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "women.csv").write_text("age,rate\n60,0.1\n61,0.2\n")
    (tmp_path / "deaths.csv").write_text(
        "age,sex,time,deaths,exposure\n60,F,2021,147,1000\n61,F,2021,294,1000\n"
    )
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_study_reports_the_ratio_and_fits_again_when_the_table_changes(study, tmp_path):
    def ratio():
        ms.run(study, out=tmp_path / "out")
        results = pd.read_csv(tmp_path / "out" / "results.csv")
        return results.query("quantity == 'table_ratios'")["estimate"].item()

    assert ratio() == pytest.approx(1.5)
    assert "plus a table of 2 rates" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    (tmp_path / "women.csv").write_text("age,rate\n60,0.05\n61,0.1\n")
    assert ratio() == pytest.approx(3)


def test_a_mistake_in_a_table_has_its_place(study, tmp_path):
    study.write_text(STUDY.replace("base_year", "baseyear"))
    with pytest.raises(StudyError, match=r"ratio.*base: alive -> dead: There is no key 'baseyear'"):
        ms.run(study, out=tmp_path / "out")
