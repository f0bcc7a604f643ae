"""`msestimate init` drafts studies that run, and `msestimate check` tells every problem."""

import math
import shutil
import tomllib

import numpy as np
import pandas as pd
import pytest
from study.test_kinds import COUNTS, DEATHS, EXPOSURES, SQUARE

from msestimate import datasets
from msestimate.study.analysis.fit_and_value import run_study
from msestimate.study.check import read_study

from studies import QUICK, command, edited, results, unchecked, write


def drafted(folder, table):
    table.to_csv(folder / "my data.csv", index=False)
    done = command("init", folder / "my data.csv")
    assert done.exit_code == 0, done.output
    assert "To mend" not in done.output
    return folder / "my data.toml"


def run_quickly(study):
    return run_study(
        unchecked(read_study(study, edited(study.read_text("utf-8"), "seed = 1", "draws = 100")))
    )


def test_the_draft_for_cav_is_the_textbook_model(tmp_path):
    study = drafted(tmp_path, datasets.cav())
    assert -2 * run_quickly(study).models[0].fit.loglik == pytest.approx(3968.798, abs=0.002)  # R's msm
    data = study.read_text("utf-8").partition('file = "my data.csv"')[2].partition("[fit]")[0]
    assert all("# GUESS" in line for line in data.splitlines() if line and not line.startswith("#"))


@pytest.mark.parametrize(
    ("table", "kind", "rate"),
    [
        (EXPOSURES.set_axis(["From state", "To state", "Events", "PersonYears"], axis=1), "exposures", 0.025),
        (pd.DataFrame({"Age": [60, 65], "Deaths": [4, 6], "Exposure": [100, 300]}), "deaths", 0.025),
        (COUNTS.rename(columns={"count": "n"}), "counts", -math.log(0.8)),
        (SQUARE, "counts", -math.log(0.8)),
    ],
)
def test_each_kind_is_recognised_and_runs(tmp_path, table, kind, rate):
    study = drafted(tmp_path, table)
    assert tomllib.loads(study.read_text("utf-8"))["data"]["kind"] == kind
    found = results(run_quickly(study))["estimate"]["first", "", "", "rates", "alive -> dead"]
    assert found == pytest.approx(rate, rel=1e-4)


def test_bands_of_age_get_their_width_and_a_slope(tmp_path):
    draft = tomllib.loads(drafted(tmp_path, DEATHS[::5]).read_text("utf-8"))
    assert draft["data"]["width"] == 5
    assert draft["models"]["first"]["transitions"] == {"alive -> dead": "~ age"}


def test_a_panel_is_recognised_without_its_headings_and_names_stay_text(tmp_path):
    odd = 'a "b" \\ #c'
    cav = datasets.cav()
    cav.loc[(cav.index % 9 == 2) & cav["state"].isin([2, 3]), "state"] = 99
    table = pd.DataFrame({"wer": cav["PTNUM"], "wann": cav["years"], "wie": cav["state"].replace(2, odd)})
    draft = tomllib.loads(drafted(tmp_path, table.assign(**{"x\ny = 1": 0})).read_text("utf-8"))
    assert [draft["data"][key] for key in ("subject", "time", "state")] == ["wer", "wann", "wie"]
    assert set(draft["data"]["censored"]["99"]) == {"1", odd, "3"}
    assert f"1 -> {odd}" in draft["models"]["first"]["transitions"]


def test_init_never_overwrites_and_finds_its_data_from_another_folder(tmp_path):
    data, study = shutil.copy(datasets.path("psor"), tmp_path), tmp_path / "a" / "mine.toml"
    assert command("init", data, "--out", study).exit_code == 0
    assert tomllib.loads(study.read_text("utf-8"))["data"]["unit"] == "months"
    assert command("check", study).exit_code == 0
    study.write_text("# mine")
    done = command("init", data, "--out", study)
    assert (done.exit_code, study.read_text()) == (1, "# mine")
    assert "will not be overwritten" in done.stderr


def test_a_table_of_no_known_kind_gets_a_message_and_no_file(tmp_path):
    (tmp_path / "prices.csv").write_text("item,price\ntea,2.5\nmilk,1.5\n")
    done = command("init", tmp_path / "prices.csv")
    assert done.exit_code == 1
    assert "Rename the columns" in done.stderr
    assert not (tmp_path / "prices.toml").exists()


def test_faulty_data_are_drafted_with_their_problem_on_top(tmp_path):
    EXPOSURES.assign(exposure=-1).to_csv(tmp_path / "x.csv", index=False)
    assert "To mend first: [data]" in command("init", tmp_path / "x.csv").stdout
    assert (tmp_path / "x.toml").read_text("utf-8").startswith("# To mend first: [data]")


@pytest.mark.parametrize("verb", ["check", "run"])
@pytest.mark.parametrize("data", ["exact_entry", "exact_entri"])
def test_all_problems_are_told_in_one_go(tmp_path, monkeypatch, verb, data):
    monkeypatch.setattr(
        "msestimate.study.analysis.fit_and_value._fit", lambda *_: pytest.fail("A model was fitted.")
    )
    text = edited(QUICK, "exact_entry", data).replace("seed = 1", "sed = 1").replace("3 = 36", "7 = 36")
    text += '[lives.lost]\nstate = "9"\n[lives.two]\nstat = "1"\nage = "old"\n'
    done = command(verb, write(tmp_path, text))
    expected = [
        "'seed'",
        "'7'",
        "'9'",
        "mean 'state'",
        '"old"',
        *(["mean 'exact_entry'"] * (data == "exact_entri")),
    ]
    assert done.exit_code == 1
    assert f"There are {len(expected)} problems." in done.stderr
    assert [words for words in expected if words not in done.stderr] == []
    assert not (tmp_path / "study-output").exists()


def test_check_passes_a_sound_study_and_says_what_was_dropped(tmp_path, monkeypatch):
    monkeypatch.setattr(
        "msestimate.study.analysis.fit_and_value._fit", lambda *_: pytest.fail("A model was fitted.")
    )
    cav = datasets.cav()
    text = edited(QUICK, 'time = "years"', 'time = "years"\nmissing = "drop"')
    done = command("check", write(tmp_path, text, cav.assign(years=cav["years"].mask(cav.index == 3))))
    assert done.exit_code == 0
    assert "1 row" in done.stdout
    assert "has no problems" in done.stdout


def people(n=200):
    """Ages at entry, the last healthy visit, diagnosis and the end, beside a covariate that is no time."""
    rng = np.random.default_rng(1)
    entry, ill = rng.uniform(65, 85, n), rng.random(n) < 0.3
    well = entry + rng.uniform(0, 6, n)
    onset = np.where(ill, well + rng.uniform(0.5, 2, n), well)
    columns = {"t": onset + rng.uniform(0.1, 4, n), "r": onset, "bmi": rng.uniform(20, 35, n), "l": well}
    flags = {"sex": rng.random(n) < 0.5, "stroke": ill, "dead": rng.random(n) < 0.7}
    return pd.DataFrame({"id": range(n), **columns, "e": entry}).join(pd.DataFrame(flags).astype(int))


def test_a_row_for_each_person_is_recognised_by_the_order_of_its_times(tmp_path):
    draft = tomllib.loads(drafted(tmp_path, people()).read_text("utf-8"))
    roles = ("entry", "last_healthy", "onset", "end", "fell_ill", "died")
    assert [draft["data"][role] for role in roles] == ["e", "l", "r", "t", "stroke", "dead"]
    transitions = ["healthy -> stroke", "healthy -> dead", "stroke -> dead"]
    assert draft["models"]["first"]["transitions"] == dict.fromkeys(transitions, "~ age")


def test_dates_of_milestones_are_recognised_by_their_headings(tmp_path):
    ages, start = people(), pd.Timestamp("1930-01-01")
    dates = {name: (start + pd.to_timedelta(ages[name] * 365.25, "D")).dt.date for name in "ert"}
    table = pd.DataFrame(
        {"Born": start.date(), "Joined": dates["e"], "Exit": dates["t"], "Died": ages["dead"]}
    )
    table["Claim date"] = dates["r"].where(ages["stroke"] == 1)
    data = tomllib.loads(drafted(tmp_path, table).read_text("utf-8"))["data"]
    expected = {"birth": "Born", "entry": "Joined", "onset": "Claim date", "end": "Exit", "died": "Died"}
    assert data == {"file": "my data.csv", "kind": "events", **expected}


def test_paquid_goes_from_its_file_to_a_premium_with_an_interval(tmp_path, outside_data):
    data = shutil.copy(outside_data / "paquid_1000_dementia_death.csv", tmp_path)
    assert "To mend" not in command("init", data).output
    (study,) = tmp_path.glob("*.toml")
    draft, mark, contract = study.read_text("utf-8").partition("# [contracts")
    study.write_text(draft + (mark + contract).replace("# ", "") + "npv = false")
    table = results(run_quickly(study)).loc["first", "first"]
    premium, years = table.loc["cover", "premium", ""], table["estimate"]["", "expectancy"]
    assert premium["lower"] < premium["estimate"] < premium["upper"]
    # Claims come later than premiums, so interest makes the premium less than this ratio.
    assert 0.7 < premium["estimate"] / (10_000 * years["dementia"] / years["healthy"]) < 1
