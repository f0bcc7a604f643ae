"""An experience study from the command line."""

import re
import tomllib

import openpyxl
import pandas as pd
import pytest

import msestimate as ms

from experience_twins import BLOCK
from studies import command, edited

QUESTIONS = """\
start = 2010-01-01
in_force = true
exposures = { policy_duration = 1 }
actual_to_expected = { by = "sex", weight = "benefit", expected = { "active -> dead" = "table.csv" } }

[fit]
draws = 50
"""


def drafted(folder, held, rows=None):
    files = {"policies.csv": held} | ({} if rows is None else {"claims.csv": rows})
    for name, frame in files.items():
        frame.to_csv(folder / name, index=False)
    result = command("init", *(folder / name for name in files))
    assert result.exit_code == 0, result.output
    return folder / "policies.toml"


def test_a_draft_runs_and_reports_the_reconciliation_and_the_ratios(tmp_path):
    held, rows = ms.datasets.care_block(3000, 1)
    held["sex"] = held["sex"].replace("F", "=1+1")
    headings = {
        "policy": "PolicyNo",
        "birth_date": "DOB",
        "start_date": "Incurred Date",
        "end_date": "Closed",
    }
    study = drafted(tmp_path, held.rename(columns=headings), rows.rename(columns=headings))
    data = tomllib.loads(study.read_text())["data"]
    assert (data["end"], data["censoring"], data["claim_state"]) == ("2024-12-31", ["exhausted"], "site")
    table = pd.DataFrame({"age": range(50, 111), "q": 0.02})
    table.to_csv(tmp_path / "table.csv", index=False)
    study.write_text("check = false\n" + edited(study.read_text(), "[fit]\n", QUESTIONS))

    result = command("run", study)
    assert result.exit_code == 0, result.output
    assert re.search(r"policies: read +3,000", result.output)
    assert "These data are synthetic." in result.output
    folder, experience = tmp_path / "policies-output", ms.Experience(held, rows, **BLOCK)
    found = pd.read_csv(folder / "results.csv").set_index(["quantity", "label"]).sort_index()["estimate"]
    assert (
        found["reconciliation", "policies in force: at the end"].item() == (held["status"] == "active").sum()
    )
    ratio = experience.actual_to_expected({"active -> dead": table}, by="sex", weight="benefit")["ratio"]
    assert found["actual_to_expected"].filter(like="weight").tolist() == pytest.approx(ratio.tolist())
    assert len(pd.read_csv(next(folder.glob("*in_force*")))) == (held["status"] == "active").sum()
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(
        title in page for title in ("Reconciliation", "Actual to expected (by age)", "Claim continuance")
    )
    book = openpyxl.load_workbook(next(folder.glob("*.xlsx")))
    cells = [cell for row in book["Experience"].iter_rows() for cell in row]
    assert {cell.data_type for cell in cells if cell.value == "=1+1"} == {"s"}
    assert "credibility" in [cell.value for cell in book["Actual to expected"][2]]


def test_check_lists_the_faults_in_the_data(tmp_path):
    held, rows = ms.datasets.care_block(300, 1)
    study = drafted(tmp_path, pd.concat([held, held.head(1)]), rows.replace(rows["policy"][0], "nobody"))
    result = command("check", study)
    assert result.exit_code == 1
    assert "appears twice, as a duplicate row, in 1 row of the policies: row 302" in result.output
    assert "A claim has no policy" in result.output
    study.write_text(edited(study.read_text(), "[data]\n", '[data]\nfaults = "drop"\n'))
    assert "has no problems" in command("check", study).output


def test_a_file_of_policies_alone_is_drafted_as_a_study_of_its_terminations(tmp_path):
    study = drafted(tmp_path, ms.datasets.care_block(3000, 1).policies)
    transitions = tomllib.loads(study.read_text())["models"]["first"]["transitions"]
    assert transitions == {"active -> dead": "~ age", "active -> lapsed": "~ bands(policy_duration, [1, 5])"}
    assert command("check", study).exit_code == 0
