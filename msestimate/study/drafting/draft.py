"""A first study file for a data file, with every guess marked."""

import json
import os
import re
import shlex
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import opens_run
from msestimate.core.errors import DataError
from msestimate.observations.experience.experience import Experience
from msestimate.observations.files.table import read_table
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures
from msestimate.study.analysis.dry_run import check_study
from msestimate.study.check import read_study
from msestimate.study.drafting.column_guesses import guess_columns
from msestimate.study.drafting.column_headings import Guesses
from msestimate.study.drafting.experience_guesses import (
    first_formulas,
    guess_experience,
    is_policy_file,
    open_table,
)
from msestimate.study.errors import StudyError, within
from msestimate.study.file.sources import KINDS
from msestimate.study.warning_log import WarningLog

_UNKNOWN_STATE = re.compile(r"-1|-9+|99+|\?|unknown|censored|lost", re.IGNORECASE)
# Options that a reader's error may offer, and that a draft can take up.
_REMEDIES = {
    "missing": ("drop", "some rows lack a value, and are left out"),
    "ties": ("visit_first", "some visits fall at the very time of a death"),
}
_OVERDISPERSED = '# family = "quasi-poisson" # widens the intervals, if the run warns of overdispersion'
_UNREAD_MODEL = [
    "[models.first]",
    'transitions = ["well -> dead"] # GUESS: the transitions could not be read',
]
_ENOUGH_FOR_A_SLOPE = 30  # events


def write_draft(data: Path, study: Path | None = None, claims: Path | None = None) -> list[str]:
    """Write a study for these files, never over another file, and return what to tell the user."""
    study = study or data.parent / f"{data.name.partition('.')[0] or 'study'}.toml"
    if os.path.lexists(study):
        raise StudyError(f"{study} exists, and will not be overwritten. Give another --out, or delete it.")
    with within(str(data)), WarningLog().about(""):
        text = _draft(data, study) if claims is None else _draft_experience(data, claims, study)
    study.parent.mkdir(parents=True, exist_ok=True)
    try:
        check_study(read_study(study, text))
        problems = []
    except StudyError as mistakes:
        problems = [f"To mend first: {problem}" for problem in mistakes.args]
    file = study.open("x", encoding="utf-8")
    try:
        with file:
            file.write("".join(f"{_comment(problem)}\n" for problem in problems) + text)
    except BaseException:
        study.unlink()
        raise
    return [
        f"Wrote {study}. Read each line marked GUESS. For a premium, fill in the contract at its end.",
        f"Then type: msestimate run {shlex.quote(study.as_posix())}",
        *problems,
    ]


def _draft(path: Path, study: Path) -> str:
    frame = (table := read_table(path)).frame
    if is_policy_file(frame.columns.tolist()):
        return _draft_experience(path, None, study)
    guesses = guess_columns(table)
    try:
        data = _read(path, guesses)
        if guesses.values["kind"] == "panel":
            data = _with_kinds_of_row(path, data, frame, guesses)
        model = _model(data, guesses)
    except DataError:  # the check will name the fault
        model = _UNREAD_MODEL
    used = {value for value in guesses.values.values() if isinstance(value, str)}
    others = [name for name in frame.columns if name not in used]
    is_square = guesses.values["kind"] == "counts" and "count" not in guesses.values
    return _text({"file": path}, study, guesses, [] if is_square else others, model)


def _draft_experience(policies: Path, claims: Path | None, study: Path) -> str:
    files = {"policies": policies, **({"claims": claims} if claims else {})}
    tables = [open_table(path) for path in files.values()]
    guesses = guess_experience(tables[0], tables[1] if claims else None)
    arguments = {key: value for key, value in guesses.values.items() if key != "kind"}
    try:  # the check will list any faults, and the other policies give the model
        model = _model_of_experience(Experience(policies, claims, faults="drop", **arguments))
    except DataError:
        model = _UNREAD_MODEL
    others = [name for table in tables for name in table.names if name not in arguments.values()]
    return _text(files, study, guesses, list(dict.fromkeys(others)), model)


def _model_of_experience(experience: Experience) -> list[str]:
    formulas = list(first_formulas(experience))
    if not formulas:
        raise StudyError("No policy terminates or claims in these data, so there is no model to draft.")
    lines = ["# The log of each rate. The clocks are age, year, policy_duration and claim_duration."]
    lines.append("[models.first.transitions]")
    lines += [f"{_toml(name)} = {_toml(text)} # GUESS: {n:,.0f} seen" for name, text, n in formulas]
    lines += ["", "[lives.first]", 'state = "active"']
    if any("age" in text for _, text, _ in formulas):
        ages = experience.exposures(age=1).to_frame().groupby("age")["exposure"].sum()
        lines.append(f"age = {ages.idxmax():g} # GUESS: the age with the most exposure")
    if any("policy_duration" in text for _, text, _ in formulas):
        lines.append("clocks = { policy_duration = 0 } # a new policy")
    claim_states = experience._histories.live_states[1:]
    waiting = [f"# waiting = {days / 365.25:.4f}" for days in (experience._delay.elimination_days or ())[-1:]]
    return [*lines, *_contract(claim_states or ["active"], "active"), *waiting]


def _text(files: dict[str, Path], study: Path, guesses: Guesses, others: list[str], model: list[str]) -> str:
    relative = {
        key: Path(os.path.relpath(path.parent.resolve(), study.parent.resolve()), path.name)
        for key, path in files.items()
    }
    lines = [
        "# A draft by `msestimate init`. A wrong guess gives wrong numbers: read each line marked GUESS.",
        "",
        "[data]",
        *(f"{key} = {_toml(path.as_posix())}" for key, path in relative.items()),
        *(f"{key} = {_toml(value)} # GUESS: {guesses.reasons[key]}" for key, value in guesses.values.items()),
        *([_comment(f"Other columns, which formulas can use: {', '.join(others)}")] if others else []),
        "",
        "[fit]",
        'method = "mle" # or "bayes"',
        "seed = 1",
        *([_OVERDISPERSED] if guesses.values["kind"] in ("exposures", "deaths") else []),
        "",
        *model,
    ]
    return "\n".join(lines) + "\n"


def _read(path: Path, guesses: Guesses) -> Any:
    arguments = {key: value for key, value in guesses.values.items() if key != "kind"}
    try:
        return KINDS[guesses.values["kind"]].read(path, **arguments)
    except DataError as fault:
        for key, (value, reason) in _REMEDIES.items():
            if key not in arguments and key in str(fault) and value in str(fault):
                guesses.add(key, value, reason)
                with suppress(DataError):
                    return _read(path, guesses)
                del guesses.values[key]
        raise


def _with_kinds_of_row(path: Path, panel: Any, frame: pd.DataFrame, guesses: Guesses) -> Any:
    """The panel again, with its codes for an unknown state and its dated deaths."""
    unknown = [state for state in panel.states if _UNKNOWN_STATE.fullmatch(state)]
    live = {origin for origin, _ in _transition_counts(panel)}
    ends = [state for state in panel.states if state not in (*live, *unknown)]
    if unknown:
        alive = [state for state in panel.states if state not in (*ends, *unknown)]
        guesses.add("censored", dict.fromkeys(unknown, alive), "codes for a person alive in an unknown state")
    times = frame[guesses.values["time"]].dropna()
    on_waves = times.nunique() <= len(times) / 10 and times.nunique() <= 30
    if pd.api.types.is_numeric_dtype(times) and guesses.values.get("unit") == "years":
        on_waves |= bool(np.all(times % 1 == 0))
    if ends and on_waves:
        guesses.add(
            "exact_entry", [], "times fall on waves, so no state is dated. List any that is, such as death"
        )
    elif ends:
        guesses.add(
            "exact_entry", ends, "nobody leaves these, so they are taken as deaths with an exact date"
        )
    guesses.add("exact", False, "states are seen only at visits. Write true if each transition has a row")
    return _read(path, guesses)


def _transition_counts(data: Any) -> dict[tuple[str, str], float]:
    """How often each transition was seen. Exposures also have those that were only at risk."""
    if isinstance(data, Exposures):
        return dict(
            data.to_frame().groupby(["from", "to"], sort=False, observed=True)["events"].sum().items()
        )
    seen = data.transition_counts()
    return {(a, b): seen.loc[a, b] for a in seen.index for b in seen.columns if a != b and seen.loc[a, b]}


def _ages(data: Any, kind: str) -> list[float]:
    """The distinct ages of cells, or at entry. Visits start with constant rates, which always fit."""
    if kind == "events":
        records = data._records
        return pd.Series(records.age[opens_run(records.subject)]).dropna().unique().tolist()
    ages = data.to_frame().get("age") if isinstance(data, Exposures | Counts) else None
    return [] if ages is None or not pd.api.types.is_numeric_dtype(ages) else ages.dropna().unique().tolist()


def _model(data: Any, guesses: Guesses) -> list[str]:
    transitions = {
        transition: n
        for transition, n in _transition_counts(data).items()
        if set(transition) <= set(data.states)
    }
    if not transitions:
        raise StudyError("Nobody changes state in these data, so there is no model to draft.")
    live = list(dict.fromkeys(origin for origin, _ in transitions))
    ages = _ages(data, guesses.values["kind"])
    by_age = len(ages) > 2
    lines = ['# The log of each rate, such as "~ 1" (constant), "~ age + sex" or "~ makeham(age)".']
    lines.append("[models.first.transitions]")
    for (a, b), n in transitions.items():
        formula = "~ age" if by_age and n >= _ENOUGH_FOR_A_SLOPE else "~ 1"
        line = f"{_toml(f'{a} -> {b}')} = {_toml(formula)} # GUESS: {n:,.0f} seen"
        # Each step of a detour is commoner than the jump that it explains, so leaving that out cuts no path.
        detour = [c for c in live if min(transitions.get((a, c), 0), transitions.get((c, b), 0)) > n]
        if detour and b in live and not isinstance(data, Exposures):
            line = f"# {line}, perhaps by way of {_toml(detour[0])} between visits"
        lines.append(line)
    start = max(live, key=lambda state: sum(n for (a, _), n in transitions.items() if a == state))
    lines += ["", "[lives.first]", f"state = {_toml(start)} # GUESS: the state that is left most often"]
    if by_age:
        lines.append(f"age = {np.ceil(np.median(ages)):g} # GUESS: the middle of the ages")
    if all(b in live for _, b in transitions):
        lines.append("horizon = 10 # GUESS: years to count, since nobody dies in these data")
    return [*lines, *_contract(live[-1:], start)]


def _contract(paid_in: list[str], start: str) -> list[str]:
    return [
        "",
        "# For a premium, take the # off the lines below and put in your own terms. Amounts are a year.",
        "# [contracts.cover]",
        f"# annuity = {_toml(dict.fromkeys(paid_in, 10000))}",
        f"# premium_states = {_toml([start])}",
        "# interest = 0.03",
    ]


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(item)}" for key, item in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", r"\u007f")


def _comment(text: str) -> str:
    return "# " + re.sub(r"[\x00-\x1f\x7f]+", " ", text)
