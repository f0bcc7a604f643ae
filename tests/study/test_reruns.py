"""What an output folder holds after reruns, failures and odd names."""

import base64
import html
import re
import subprocess
import sys
import time

import pandas as pd
import pytest
from study.test_kinds import EXPOSURES, HISTORIES

import msestimate as ms
from msestimate.study.file.models import Model

from studies import command, edited, write

TWO = """
check = false
data = { kind = "exposures", file = "cav.csv", occurrence_exposure = false }
fit = { method = "mle", seed = 1, draws = 50 }
models.a = { transitions = ["alive -> dead"] }
models.b = { transitions = ["alive -> dead"], fit = { seed = 2 } }
"""


@pytest.fixture
def study(tmp_path):
    path = write(tmp_path, TWO, EXPOSURES)
    assert fitted(command("run", path)) == ["a", "b"]
    return path


def fitted(done):
    assert done.exit_code == 0, done.output
    return re.findall(r"Fitting model (\w+)", done.stdout)


def contents(study):
    return {path.name: path.read_bytes() for path in (study.parent / "study-output").iterdir()}


@pytest.mark.parametrize(
    ("old", "new", "refitted"),
    [
        ("seed = 1", "seed = 3", ["a"]),
        ("draws = 50", "draws = 60", ["a", "b"]),
        ('"cav.csv"', '"cav.csv", missing = "drop"', ["a", "b"]),
        ("fit = { seed = 2 }", 'fit = { seed = 2 }, formula = "~ 1"', ["b"]),
        ("models.a", 'title = "New"\nmodels.a', []),
    ],
)
def test_only_the_models_whose_inputs_changed_are_fitted_again(study, old, new, refitted):
    study.write_text(edited(TWO, old, new))
    assert fitted(command("run", study)) == refitted


def test_data_version_damage_and_the_flag_each_force_a_fit(study, monkeypatch):
    before = contents(study)
    assert fitted(command("run", study)) == []
    assert contents(study) == before
    assert fitted(command("run", study, "--refit")) == ["a", "b"]
    (study.parent / "study-output" / "a.nc").write_bytes(before["a.nc"][:-500])
    assert fitted(command("run", study)) == ["a"]
    write(study.parent, TWO, EXPOSURES.assign(events=16))
    assert fitted(command("run", study)) == ["a", "b"]
    monkeypatch.setattr("msestimate.study.file.models.__version__", "99")
    assert fitted(command("run", study)) == ["a", "b"]


def test_a_published_model_follows_its_file_and_the_model_that_it_uses(tmp_path):
    text = """
        models.table = { kind = "life_table", file = "cav.csv", closing = "hold" }
        [models.split]
        kind = "split_mortality"
        age = 60
        mortality = { model = "table" }
        prevalence = [0.1, 0.1]
        ratio = 2
    """
    for qx, expected in [(0.1, ["table", "split"]), (0.1, []), (0.2, ["table", "split"])]:
        study = write(tmp_path, text, pd.DataFrame({"age": [60, 61], "qx": qx}))
        assert fitted(command("run", study)) == expected


@pytest.mark.parametrize(
    ("failure", "seed", "status", "left"), [(RuntimeError, 3, 1, ["a"]), (KeyboardInterrupt, 2, 130, ["b"])]
)
def test_a_failed_or_interrupted_model_loses_nothing(study, monkeypatch, failure, seed, status, left):
    before, fit = contents(study), Model.fit

    def failing(self, others):
        if self.options["seed"] == seed:
            raise failure
        return fit(self, others)

    study.write_text(TWO.replace("seed = 1", "seed = 3").replace("draws = 50", "draws = 60"))
    with monkeypatch.context() as patch:
        patch.setattr(Model, "fit", failing)
        done = command("run", study)
    assert done.exit_code == status
    assert "the next run will reuse them" in done.stderr
    assert before.items() <= contents(study).items()
    assert fitted(command("run", study)) == left
    assert set(contents(study)) == set(before)


def test_a_killed_run_leaves_whole_files_and_its_rerun_gives_the_same(study):
    # The process is held in its second fit, so that the kill comes at the same point on any machine.
    code = (
        "import time; from msestimate import cli; "
        "from msestimate.study.analysis import fit_and_value as runner; "
        "fit = runner._fit; "
        "runner._fit = lambda it, *rest: time.sleep(300) if it.options['seed'] == 2 else fit(it, *rest); "
        "cli.app()"
    )
    out = study.parent / "killed"
    with subprocess.Popen(
        [sys.executable, "-c", code, "run", study, "--out", out], stdout=subprocess.DEVNULL
    ) as process:
        try:
            deadline = time.monotonic() + 200
            while (
                not (out / "a.nc.pending").exists() and process.poll() is None and time.monotonic() < deadline
            ):
                time.sleep(0.01)
        finally:
            process.kill()
    assert [path.name for path in out.iterdir()] == ["a.nc.pending"]
    assert ms.load(out / "a.nc.pending").converged
    (out / ".results.csv.123.part").write_text("model,li")
    assert fitted(command("run", study, "--out", out)) == ["b"]
    assert sorted(path.name for path in out.iterdir()) == sorted(contents(study))
    for name in ("results.csv", "report.html"):
        assert (out / name).read_bytes() == contents(study)[name]


def test_odd_names_stay_text_and_stay_in_the_folder(tmp_path):
    odd = "=1+1 <i>$\\frac$"  # special to a spreadsheet, to HTML and to matplotlib
    data = pd.DataFrame({"from": odd, "to": "@end", "events": [5, 6, 7, -0.0], "exposure": [90, 90, 90, 0]})
    text = f"""
        data = {{ kind = "exposures", file = "cav.csv" }}
        fit = {{ method = "mle", draws = 50 }}
        models.m = {{ transitions = ['{odd} -> @end'] }}
        [lives."-/../../up\\u001b"]
        state = '{odd}'
        simulate = {{ n = 3, seed = 1 }}
        probabilities = [1, 2, 3]
    """
    done = command("run", write(tmp_path, text, data.assign(age=[60, 61, 62, 63])))
    assert done.exit_code == 0, done.output
    assert "\x1b" not in done.output
    out = tmp_path / "study-output"
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cav.csv", "study-output", "study.toml"]
    for name in ("results.csv", "m-up-simulate-n_3_seed_1.csv"):
        cells = pd.read_csv(out / name).select_dtypes(exclude="number").fillna("").to_numpy().ravel()
        assert f"'{odd}" in cells
        assert not [cell for cell in cells if cell.startswith(("=", "+", "-", "@"))]
    page = (out / "report.html").read_text(encoding="utf-8")
    assert "<i>" not in page
    images = [base64.b64decode(image).decode() for image in re.findall(r'xml;base64,([^"]*)"', page)]
    assert sum(odd in html.unescape(image) for image in images) >= 3
    (dropped,) = (note for note in ms.Exposures(tmp_path / "cav.csv").notes if "ropped" in note)
    assert dropped in html.unescape(page)


@pytest.mark.parametrize("name", ["../up", "/up", "a/b", "a\\\\b", "..", "C:up", "nul"])
def test_a_models_name_cannot_leave_the_folder(tmp_path, name):
    done = command("run", write(tmp_path, edited(TWO, "models.a", f'models."{name}"'), EXPOSURES))
    assert done.exit_code == 1
    assert "not a safe file name" in done.stderr
    assert sorted(path.name for path in tmp_path.iterdir()) == ["cav.csv", "study.toml"]


@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of a file.")
def test_a_disk_without_room_for_a_fit_is_a_short_message(study):
    before = contents(study)
    code = (
        "from resource import *; from msestimate import cli; setrlimit(RLIMIT_FSIZE, [9000] * 2); cli.app()"
    )
    done = subprocess.run(
        [sys.executable, "-B", "-c", code, "run", study, "--refit"], capture_output=True, text=True
    )
    assert done.returncode == 1
    assert "File too large" in done.stderr
    assert "Traceback" not in done.stderr
    assert contents(study) == before


def test_frailties_stay_private_and_a_rerun_can_still_name_a_subject(tmp_path):
    text = """
        data = { file = "cav.csv", exact = true }
        fit = { method = "prior", seed = 1, draws = 50 }
        models.m = { transitions = ["alive -> dead"], formula = "~ 1 + (1 | subject)" }
        lives.one = { state = "alive", horizon = 5, groups = "new" }
    """
    people = HISTORIES.assign(subject="person " + HISTORIES["subject"].astype(str))
    study = write(tmp_path, text, people)
    assert command("run", study).exit_code == 0
    before = contents(study)
    assert not any(b"person 2" in content for content in before.values())
    assert "Reusing" in command("run", study).stdout
    assert contents(study)["results.csv"] == before["results.csv"]
    study.write_text(edited(text, 'groups = "new"', 'covariates = { subject = "person 2" }'))
    assert command("run", study).exit_code == 0
    assert b"refused" not in contents(study)["results.csv"]
