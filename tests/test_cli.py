import re
import subprocess
import sys

import pandas as pd
import pytest

import msestimate as ms
from msestimate.study.demo import copy_demo

from studies import NO_CONTRACT, NO_LIFE, QUICK, command, edited, write

TABLES = ["results.csv", "results.xlsx"]


def read_results(folder):
    return pd.read_csv(folder / "results.csv", keep_default_na=False)


def test_the_demo_prices_its_contract_and_warns_only_of_its_checks(tmp_path):
    done = command("demo", "--out", tmp_path)
    assert done.exit_code == 0
    (warning,) = (line for line in done.output.splitlines() if "Warning" in line)
    assert re.match(r"Warning: Model ageing fails \d+ checks of fit", warning)
    assert "priors" not in warning
    assert "monte carlo" not in warning
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "disease grades are taken as care levels" in page
    assert "95% credible interval" in page
    assert "R-hat" in page
    assert "owes little to the priors" in page
    posterior = ms.load(tmp_path / "ageing.nc")
    assert posterior.converged
    life = posterior.life(state="well", age=50, covariates={"dage": 30})
    care = ms.Contract(annuity={"mild": 6000, "severe": 36000}, premium_states=["well"], interest=0.03)
    row = read_results(tmp_path).set_index("quantity").loc["premium"]
    assert (row["lower"], row["upper"]) == pytest.approx(life.premium(care).interval(), rel=1e-12)


def test_the_demo_keeps_a_users_edits(tmp_path):
    study = copy_demo(tmp_path)
    study.write_text("# mine")
    done = command("demo", "--out", tmp_path)
    assert done.exit_code == 1
    assert "will not be overwritten" in done.stderr
    assert study.read_text() == "# mine"


def test_a_run_writes_its_files_beside_the_study_and_a_rerun_gives_the_same(tmp_path):
    study, first = write(tmp_path, edited(QUICK, "draws = 200", "draws = 20")), tmp_path / "study-output"
    done = command("run", study)
    assert done.exit_code == 0
    assert "Net premium for care" in done.stdout
    assert sorted(path.name for path in first.iterdir()) == ["constant.nc", "report.html", *TABLES]
    assert ",".join(read_results(first)) == "model,life,contract,quantity,label,estimate,sd,lower,upper"
    assert command("run", study, "--out", tmp_path / "a" / "b").exit_code == 0
    for name in ("report.html", *TABLES):
        assert (tmp_path / "a" / "b" / name).read_bytes() == (first / name).read_bytes()


def test_a_failed_run_keeps_the_earlier_results_and_says_so(tmp_path, monkeypatch):
    study, out = write(tmp_path, NO_CONTRACT), tmp_path / "study-output"
    command("run", study)
    before = {path: path.read_bytes() for path in out.iterdir()}

    def full_disk(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("msestimate.study.output.result_files.render", full_disk)
    done = command("run", write(tmp_path, edited(NO_CONTRACT, "seed = 1", "seed = 2")))
    assert done.exit_code == 1
    assert "No space left on device" in done.stderr
    assert "from an earlier run" in done.stderr
    assert {path: path.read_bytes() for path in out.iterdir() if path.suffix != ".pending"} == before
    monkeypatch.undo()
    assert "Reusing the fit" in command("run", study).stdout
    assert ms.load(out / "constant.nc").seed == 2
    assert set(out.iterdir()) == set(before)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.toml"], "Cannot read the study file"),
        (["."], "Cannot read the study file"),
        (["cav.csv"], "not valid TOML"),
        (["study.toml", "--out", "cav.csv"], "it is a file"),
    ],
)
def test_a_wrong_path_is_a_short_message(tmp_path, monkeypatch, arguments, message):
    write(tmp_path, QUICK)
    monkeypatch.chdir(tmp_path)
    done = command("run", *arguments)
    assert done.exit_code == 1
    assert message in done.stderr


def test_a_run_never_overwrites_its_data(tmp_path):
    study = write(tmp_path, edited(QUICK, "cav.csv", "results.csv"))
    (tmp_path / "cav.csv").rename(tmp_path / "results.csv")
    done = command("run", study, "--out", tmp_path)
    assert done.exit_code == 1
    assert "overwrite its own input" in done.stderr


def test_a_mistake_in_a_real_process_is_one_line(tmp_path):
    study = write(tmp_path, edited(QUICK, "interest =", "intrest ="))
    done = subprocess.run([sys.executable, "-m", "msestimate", "run", study], capture_output=True, text=True)
    assert done.returncode == 1
    (message,) = done.stderr.splitlines()
    assert message.startswith("Error: [contracts.care]: There is no key 'intrest'. Did you mean 'interest'?")


def test_help_loads_no_heavy_library():
    code = "import sys, msestimate.cli; print({'numba', 'pandas', 'pymc', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_version():
    assert command("--version").stdout == f"msestimate {ms.__version__}\n"


@pytest.mark.skipif(sys.platform == "win32", reason="It has no SIGINT to send.")
def test_ctrl_c_while_sampling_stops_the_run_and_keeps_no_half_fit(tmp_path):
    text = edited(NO_LIFE, '"mle"\ndraws = 200', '"bayes"\ndraws = 200_000')
    # The signal comes once the sampler is under way, however slow the machine.
    code = (
        "import os, signal, threading, nutpie; from msestimate import cli; sample = nutpie.sample; "
        "signal.signal(signal.SIGINT, signal.default_int_handler); "
        "stop = threading.Timer(1, os.kill, [os.getpid(), signal.SIGINT]); "
        "nutpie.sample = lambda *given, **named: stop.start() or sample(*given, **named); cli.app()"
    )
    arguments = [sys.executable, "-c", code, "run", write(tmp_path, text)]
    done = subprocess.run(arguments, capture_output=True, text=True, timeout=300)
    assert (done.returncode, done.stderr.strip()) == (130, "Error: Interrupted.")
    assert list((tmp_path / "study-output").iterdir()) == []
