"""A model's `clocks` and `cell_rates` in a study file."""

import pandas as pd
import pytest
from illness_histories import exact_rows, lives

import msestimate as ms

STUDY = """
[data]
file = "histories.csv"
exact = true

[models.weibull]
transitions = { "H -> S" = "~ year", "S -> D" = "~ log(duration)" }
clocks = { year = "running", duration = "state" }
cell_rates = "midpoint"
check = false

[fit]
method = "mle"
draws = 100

[lives.new]
state = "H"
clocks = { year = 2010 }
"""


def test_a_study_fits_and_reports_its_clocks(tmp_path):
    exact_rows(*lives(200)).to_csv(tmp_path / "histories.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    folder = tmp_path / "out"
    ms.run(tmp_path / "study.toml", out=folder)
    fit = ms.load(folder / "weibull.nc")
    assert fit.model.clocks == {"year": "running", "duration": "state"}
    years = fit.life(state="H", clocks={"year": 2010}).expectancy()["total"]
    found = pd.read_csv(folder / "results.csv").query("quantity == 'expectancy' and label == 'total'")
    assert found["estimate"].item() == pytest.approx(float(years))
    assert "the years in the present state" in (folder / "report.html").read_text("utf-8")
