"""Study files for the tests, on the cav cohort."""

import shutil
from dataclasses import replace
from pathlib import Path

import pandas as pd
from typer.testing import CliRunner

from msestimate import datasets
from msestimate.cli import app
from msestimate.study.analysis.fit_and_value import run_study
from msestimate.study.check import read_study
from msestimate.study.output.result_files import results_table

ROOT = Path(__file__).parents[2]
ODD = "<b>$5 & [bold] $^"  # special to HTML, to Rich and to matplotlib

EXAMPLE = """\
[data]
kind = "panel"                 # or "exposures", "counts", "deaths", ...
file = "cav.csv"
subject = "PTNUM"
time = "years"
exact_entry = ["4"]

[models.constant]
transitions = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]

[fit]
method = "bayes"               # or "mle"
seed = 1

[lives.new_patient]
state = "1"

[contracts.care]
annuity = { 2 = 6000, 3 = 36000 }
premium_states = ["1"]
interest = 0.03
"""
QUICK = "check = false\n" + EXAMPLE.replace('method = "bayes"', 'method = "mle"\ndraws = 200')
NO_CONTRACT = QUICK.partition("[contracts")[0]
NO_LIFE = QUICK.partition("[lives")[0]


def model(name, formula):
    """A further model, with `formula` on the two ways out of state 1."""
    others = "".join(
        f'"{transition}" = "~ 1"\n' for transition in ("2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4")
    )
    return f'\n[models.{name}.transitions]\n"1 -> 2" = "{formula}"\n"1 -> 4" = "{formula}"\n{others}'


def edited(text, old, new):
    assert text.count(old) == 1, f"{old!r} must occur once"
    return text.replace(old, new)


def write(folder, text, data=None):
    """Put the study in `folder`, with cav or `data` beside it as cav.csv."""
    if data is None:
        shutil.copy(datasets.path("cav"), folder)
    else:
        data.to_csv(folder / "cav.csv", index=False)
    path = folder / "study.toml"
    path.write_text(text, encoding="utf-8")
    return path


def command(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def unchecked(study):
    """The checks of fit take longer than all else in a small study."""
    return replace(study, models={name: replace(model, check=None) for name, model in study.models.items()})


def run(folder, text, data=None, *, check=False):
    study = read_study(write(folder, text, data))
    return run_study(study if check else unchecked(study))


def results(findings) -> pd.DataFrame:
    return results_table(findings).set_index(["model", "life", "contract", "quantity", "label"]).sort_index()
