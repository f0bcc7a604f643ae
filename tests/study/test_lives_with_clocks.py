"""`clocks`, `hold` and uncertain factors in the lives and scenarios of a study file."""

import math

import pandas as pd
import pytest

from msestimate.report.text.sentences import start_of
from msestimate.study.errors import StudyError

from studies import edited, results, run

CELLS = pd.DataFrame(
    {
        "from": ["H", "H", "S", "S"],
        "to": ["S", "S", "D", "D"],
        "year": [2020, 2021, 2020, 2020],
        "year_width": 1,
        "claim": [0, 0, 0, 1],
        "claim_width": 1,
        "exposure": 4000,
        "events": [500, 250, 4000, 400],
    }
)
STUDY = """
check = false

[data]
kind = "exposures"
file = "cav.csv"

[models.clocks]
transitions = { "H -> S" = "~ bands(year, [2021])", "S -> D" = "~ bands(claim, [1])" }
clocks = { year = "running", claim = "state" }

[models.constant]
transitions = ["H -> S", "S -> D"]

[fit]
method = "mle"
draws = 100

[lives.new]
state = "H"
clocks = { year = 2020.5 }
hold = { year = 2020.5 }

[contracts.income]
annuity = { S = 1 }
force = 0.0
npv = false

[scenarios.care]
scale = { "H -> S" = [0.25, 1] }
"""


def test_each_model_takes_the_clocks_that_it_has(tmp_path):
    findings = run(tmp_path, STUDY, CELLS)
    table = results(findings)["estimate"]
    assert table["clocks", "new", "", "expectancy", "H"] == pytest.approx(8)
    assert table["clocks", "new", "", "expectancy", "S"] == pytest.approx(1 + 9 / math.e, rel=1e-5)
    assert table["constant", "new", "", "expectancy", "S"] == pytest.approx(8000 / 4400)
    by_duration = table["clocks", "new", "income", "reserves"].filter(like="by duration")
    assert by_duration.iloc[-1] == pytest.approx(10, rel=1e-5)
    assert table["clocks"].xs(("expectancy", "H"), level=["quantity", "label"]).max() == pytest.approx(16)
    life = findings.models[0].lives[0]
    assert start_of(life).endswith("at year 2020.5, holding year from 2020.5")
    assert set(life.rate_curves) == {"year", "claim"}


def test_a_clock_that_no_model_has_is_named(tmp_path):
    with pytest.raises(StudyError, match="No model of the study has the clock 'yaer'"):
        run(tmp_path, edited(STUDY, "hold = { year", "hold = { yaer"), CELLS)
