"""The terms of long-term care in a study file, and in its report."""

import pandas as pd
import pytest
from typer.testing import CliRunner

import msestimate as ms
from msestimate.cli import app

from studies import QUICK, edited, write

TERMS = """\
interest = { spot = { 1 = 0.02, 10 = 0.03 } }
pool = 60000
utilisation = { 3 = 0.8 }
waiting = 0.25
waiting_basis = "lifetime"
waiver = "after_waiting"
expenses = { initial = 500, premium_share = 0.1 }
npv = false
reserves = false
"""
STUDY = edited(edited(QUICK, "interest = 0.03\n", TERMS), "draws = 200", "draws = 100")


def test_the_terms_reach_the_premium_and_the_report(tmp_path):
    out = tmp_path / "out"
    finished = CliRunner().invoke(app, ["run", str(write(tmp_path, STUDY)), "--out", str(out)])
    assert finished.exit_code == 0, finished.output
    contract = ms.Contract(
        annuity={2: 6000, 3: 36000},
        premium_states=[1],
        interest=ms.YieldCurve({1: 0.02, 10: 0.03}),
        pool=60_000,
        utilisation={3: 0.8},
        waiting=0.25,
        waiting_basis="lifetime",
        waiver="after_waiting",
        expenses=ms.Expenses(initial=500, premium_share=0.1),
    )
    premium = ms.load(out / "constant.nc").life(state=1).premium(contract)
    rows = pd.read_csv(out / "results.csv").set_index("quantity")
    assert rows.loc["premium", "estimate"] == pytest.approx(float(premium), rel=1e-6)
    report = (out / "report.html").read_text(encoding="utf-8")
    for words in (
        "Gross level premium",
        "spot: (1: 0.02; 10: 0.03)",
        "initial: 500",
        "Numerical standard error",
    ):
        assert words in report


def test_a_misspelt_expense_is_named_before_any_fitting(tmp_path):
    study = write(tmp_path, edited(STUDY, "initial = 500", "inital = 500"))
    checked = CliRunner().invoke(app, ["check", str(study)])
    assert checked.exit_code
    assert "'inital'" in checked.output
