"""A study that values the block which its own experience leaves in force."""

import pandas as pd
import pytest

import msestimate as ms

from studies import command

STUDY = """\
check = false

[data]
kind = "experience"
policies = "policies.csv"
claims = "claims.csv"
end = 2024-12-31
claim_paid = "paid"
censoring = ["exhausted"]

[models.care]
transitions = ["active -> claim", "active -> dead", "active -> lapsed", "claim -> active", "claim -> dead"]
formula = "~ sex"

[fit]
method = "mle"
draws = 20
seed = 1

[contracts.care]
annuity = { claim = 1 }
premium_states = ["active"]
interest = 0.03

[policies.block]
contract = "care"
columns = { sum_insured = "benefit" }
utilisation = true
total_reserves = { by = "sex" }
premium_increase = 0.6
rate_card = { ages = [60] }
"""


@pytest.fixture
def study(tmp_path):
    held, rows = ms.datasets.care_block(1500, 1)
    held.to_csv(tmp_path / "policies.csv", index=False)
    rows.assign(paid=0.7 * rows["paid"]).to_csv(tmp_path / "claims.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_the_block_is_valued_and_reported(study):
    result = command("run", study, "--out", study.parent / "out")
    assert result.exit_code == 0, result.output
    folder = study.parent / "out"
    found = (
        pd.read_csv(folder / "results.csv").query("life == 'policies block'").groupby("quantity")["estimate"]
    )
    share, each = found.get_group("utilisation").item(), pd.read_csv(next(folder.glob("*reserves*.csv")))
    assert share == pytest.approx(0.7, abs=0.002)
    assert found.get_group("total_reserves").sum() == pytest.approx(2 * each["estimate"].sum())
    cover = ms.Contract(annuity={"claim": 48_000 * share}, premium_states=["active"], interest=0.03)
    woman = ms.load(folder / "care.nc").life(state="active", covariates={"sex": "F"})
    assert found.get_group("rate_card").iloc[0] == pytest.approx(float(woman.premium(cover)), rel=1e-4)
    page = (folder / "report.html").read_text(encoding="utf-8")
    for title in (
        "Policies in force",
        "open claims",
        "trend risk",
        "lapse +10%",
        "Rate card",
        "Premium increase",
    ):
        assert title in page


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('by = "sex"', 'by = "sax"', "no column 'sax'"),
        ('contract = "care"', 'contract = "cure"', "There is no [contracts.cure]"),
        ('"benefit" }', '"amount" }', "'amount', which is no"),
    ],
)
def test_mistakes_are_found_before_fitting(study, old, new, message):
    study.write_text(STUDY.replace(old, new))
    result = command("check", study)
    assert result.exit_code != 0
    assert message in " ".join(result.output.split())
