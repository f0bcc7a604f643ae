import pytest

from studies import ODD, command, write

STUDY = f"""\
title = "{ODD}"

[data]
file = "cav.csv"
subject = "PTNUM"
time = "years"
labels = {{ 1 = "well", 2 = "mild", 3 = "{ODD}", 4 = "dead" }}
exact_entry = ["dead"]

[check]
replicates = 20

[models.constant]
check = false
transitions = [
    "well -> mild", "well -> dead", "mild -> well", "mild -> {ODD}", "mild -> dead",
    "{ODD} -> mild", "{ODD} -> dead",
]

[models.ageing.transitions]
"well -> mild" = "~ age"
"well -> dead" = "~ age"
"mild -> well" = "~ 1"
"mild -> {ODD}" = "~ 1"
"mild -> dead" = "~ 1"
"{ODD} -> mild" = "~ 1"
"{ODD} -> dead" = "~ 1"

[fit]
method = "mle"
draws = 100
seed = 1

[lives."=fifty"]
state = "well"
age = 50

[contracts.care]
annuity = {{ mild = 6000, "{ODD}" = 36000 }}
premium_states = ["well"]
interest = 0.03
"""


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """The folder and the findings of one run with every part of a report."""
    from msestimate.study.output import result_files

    study, seen, render = write(tmp_path_factory.mktemp("report"), STUDY), [], result_files.render
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            result_files, "render", lambda findings, *rest: seen.append(findings) or render(findings, *rest)
        )
        done = command("run", study)
    assert done.exit_code == 0, done.output
    return study.parent / "study-output", seen[0]
