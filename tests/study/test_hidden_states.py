"""Misclassified states and phases in a study."""

import numpy as np
import pandas as pd
import pytest

from studies import command, results, run, write

MISCLASSIFIED = """\
check = false

[data]
file = "cav.csv"
subject = "PTNUM"
time = "years"
exact_entry = ["4"]
certain = "firstobs"

[fit]
method = "mle"
draws = 50

[models.errors]
transitions = ["1 -> 2", "1 -> 4", "2 -> 3", "2 -> 4", "3 -> 4"]
misclassified = ["1 -> 2", "2 -> 1", "2 -> 3", "3 -> 2"]
"""
PHASES = """\
[data]
kind = "spells"
file = "cav.csv"

[fit]
method = "mle"
draws = 50

[models.markov]
transitions = ["sick -> well"]

[models.phased]
transitions = ["sick -> well"]
phases = { sick = 2 }

[lives.claimant]
state = "sick"
duration = 3
"""


def test_the_probabilities_are_reported_and_records_are_written_only_on_request(tmp_path):
    folder = tmp_path / "study-output"
    assert command("run", write(tmp_path, MISCLASSIFIED)).exit_code == 0
    assert [path.name for path in folder.glob("*.csv")] == ["results.csv"]
    table = pd.read_csv(folder / "results.csv").set_index(["quantity", "label"])["estimate"].sort_index()
    assert table["misclassification", "2 -> 1"] == pytest.approx(0.17491, rel=1e-3)  # R's msm 1.7
    assert command("run", write(tmp_path, MISCLASSIFIED + "decode = true")).exit_code == 0
    decoded = pd.read_csv(folder / "errors-decode.csv")
    assert len(decoded) == 2846
    assert (decoded.groupby("subject")["likeliest"].diff().dropna() >= 0).all()
    assert str(decoded["subject"][0]) not in (folder / "report.html").read_text(encoding="utf-8")


def test_a_duration_reaches_the_model_with_phases_alone(tmp_path):
    rng = np.random.default_rng(1)
    stays = rng.exponential(0.25, 800) + (rng.random(800) < 0.4) * rng.exponential(3, 800)
    spells = pd.DataFrame({"subject": range(800), "start": 0, "stop": stays, "state": "sick", "to": "well"})
    table = results(run(tmp_path, PHASES, spells))
    assert table.loc[("markov", "claimant", "", "expectancy", "total"), "estimate"] == pytest.approx(
        stays.mean(), rel=1e-4
    )
    rest = table.loc[("phased", "claimant", "", "expectancy", "total")]
    assert abs(rest["estimate"] - 3) < 3 * rest["sd"]
    rates = table.loc[("phased", "", "", "rates")]
    for years, truth in ((0, 4 * 0.6), (5, 1 / 3)):
        rate = rates.loc[f"duration {years}: sick -> well"]
        assert abs(rate["estimate"] - truth) < 3 * rate["sd"]
