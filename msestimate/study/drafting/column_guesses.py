"""What kind of data a table seems to be, and which column is which."""

import numpy as np
import pandas as pd

from msestimate.observations.files.table import Table
from msestimate.observations.tables.count_matrix import as_square
from msestimate.study.drafting.column_headings import Guesses, named, words
from msestimate.study.drafting.event_time_guesses import guess_event_times
from msestimate.study.errors import StudyError

_MOST_STATES = 10
_LONGEST_LIFE = 125


def guess_columns(table: Table) -> Guesses:
    frame = table.frame
    layouts = {
        "exposures": ("origin", "destination", "exposure", "events"),
        "counts": ("origin", "destination", "count"),
        "deaths": ("exposure", "deaths"),
    }
    is_panel = len(named(frame, ("subject", "state"))) == 2
    for kind, roles in layouts.items():
        found = named(frame, roles)
        if len(found) == len(roles) and not (kind == "deaths" and is_panel):
            return _cells(frame, kind, found)
    if {"qx", "lx"} & {"".join(words(name)) for name in frame.columns}:
        raise StudyError(
            'This is a life table, which needs no fitting. Write a model with kind = "life_table".'
        )
    guesses = Guesses()
    if as_square(table, indexed=False) is not None:
        guesses.add("kind", "counts", "a square table of people, by earlier state (rows) and later state")
        guesses.add("interval", 1, "the years between the two observations")
        return guesses
    event_times = guess_event_times(frame)
    if event_times and named(frame, ["subject", "entry"]):
        return event_times
    guesses.add("kind", "panel", "a row for each person and visit")
    try:
        _panel(frame, guesses)
    except StudyError:
        if event_times:
            return event_times
        raise
    return guesses


def _cells(frame: pd.DataFrame, kind: str, found: dict[str, str]) -> Guesses:
    guesses = Guesses()
    guesses.add("kind", kind, "from the headings")
    extras = ("width", "age", *(["interval"] if kind == "counts" else []))
    for role, name in (found | named(frame, extras, found.values())).items():
        guesses.add(
            role, name, "in years, by its heading" if role in ("exposure", "interval") else "by its heading"
        )
    if kind == "counts" and "interval" not in guesses.values:
        guesses.add("interval", 1, "the years between the two observations")
    ages = frame[guesses.values["age"]] if "age" in guesses.values else None
    if ages is not None and "width" not in guesses.values and pd.api.types.is_numeric_dtype(ages):
        steps = np.diff(np.unique(ages.dropna()))
        if len(steps) and np.allclose(steps, steps[0]):
            guesses.add("width", float(steps[0]), "each age opens a band of so many years")
        elif kind != "counts":
            guesses.add(
                "width", 1, "the ages are unevenly spaced: if they open wider bands, name a column of widths"
            )
    return guesses


def _panel(frame: pd.DataFrame, guesses: Guesses) -> None:
    found = named(frame, ("subject", "state", "birth", "time"))
    birth = found.pop("birth", None)
    for role in ("subject", "time", "state"):
        if role in found:
            guesses.add(role, found[role], "by its heading")
            continue
        others = [name for name in frame.columns if name not in (*found.values(), birth)]
        if role == "state":
            others.sort(key=lambda name: frame[name].nunique())
        name = next((name for name in others if _could_be(role, frame, name, found.get("subject"))), None)
        if name is None:
            raise StudyError(
                f"No column looks like the {role} of a panel, and the headings are not those of other data. "
                "A panel has subject, time and state; exposures have from, to, events and exposure; deaths "
                "have age, deaths and exposure; counts have from, to and count; a row for each person has "
                "entry, end, and onset or died. Rename the columns so."
            )
        found[role] = name
        guesses.add(role, name, "by its contents alone")
    people, times = frame.groupby(found["subject"]), frame[found["time"]]
    if pd.api.types.is_numeric_dtype(times):
        span = (people[found["time"]].max() - people[found["time"]].min()).max()
        units = [unit for unit in ("months", "days") if {unit, unit[:-1]} & set(words(found["time"]))]
        guesses.add(
            "unit",
            units[0] if units else "days" if span > _LONGEST_LIFE else "years",
            'what the times count: "years", "months" or "days"',
        )
    if age := named(frame, ["age"], [found["subject"], found["state"]]).get("age"):
        if pd.api.types.is_numeric_dtype(frame[age]) and people[age].nunique().max() == 1:
            guesses.add("entry_age", age, "it stays the same for each subject")
        else:
            guesses.add("age", age, "the age at each row")
    elif birth:
        guesses.add("birth", birth, "by its heading")


def _could_be(role: str, frame: pd.DataFrame, name: str, subject: str | None) -> bool:
    distinct = frame[name].nunique()
    if role == "subject":
        has_fractions = pd.api.types.is_float_dtype(frame[name]) and (frame[name] % 1 > 0).any()
        return bool(1 < distinct < len(frame) and not has_fractions)
    within = frame.groupby(subject)[name]
    if role == "time":
        return bool(within.nunique().sum() >= 0.95 * len(frame))
    return bool(distinct <= _MOST_STATES and within.nunique().max() > 1)
