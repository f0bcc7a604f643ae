from collections import Counter
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from cohorts import cav_panel, table, two_visits

TRANSITIONS = ["H -> S", "H -> D", "S -> H", "S -> D"]
SURVIVOR = [("z", 0, "A"), ("z", 0.25, "A")]


def monthly_histories(seed):
    """Histories whose every time is a whole month, so that many events fall exactly on a cut."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(60):
        month, state = int(rng.integers(36)), "H"
        fixed = {"subject": subject, "w": rng.integers(1, 4), "born": -rng.integers(700, 760)}
        fixed |= {"already": rng.integers(20) / 12, "start": 2000 + month / 12}
        for _ in range(7):
            updates_only = bool(rows) and rows[-1]["subject"] == subject and rng.random() < 0.2
            state = (
                state
                if updates_only or not rows or rows[-1]["subject"] != subject
                else rng.choice(list("HHSSD"))
            )
            row = {"time": month, "state": None if updates_only else state, "x": rng.choice(["u", "v"])}
            rows.append(fixed | row | {"age": (month - fixed["born"]) / 12})
            month += int(rng.integers(1, 30))
            if state == "D":
                break
        rows[-1]["state"] = state
    return pd.DataFrame(rows)


def month_by_month(frame):
    """Exposure and events by state, x, age, five-year period and duration cut at 0.5 and 2, in integers."""
    years, events = Counter(), Counter()
    for _, own in frame.groupby("subject"):
        state, since = "H", round(12 * own["already"].iloc[0])
        for row, following in pairwise(own.itertuples()):
            for month in range(row.time, following.time):
                duration = 0 if since < 6 else 0.5 if since < 24 else 2
                cell = (state, row.x, (month - row.born) // 12, 2000 + month // 60 * 5, duration)
                years[cell] += row.w / 12
                since += 1
            if pd.notna(following.state) and following.state != state:
                events[cell, following.state] += row.w
                state, since = following.state, 0
    return years, events


@pytest.mark.parametrize("seed", range(3))
def test_splitting_agrees_with_a_count_of_months(seed):
    frame = monthly_histories(seed)
    panel = ms.Panel(frame.sample(frac=1, random_state=seed), unit="months", exact=True, weight="w")
    options = {"entry_period": "start", "entry_duration": "already", "covariates": ["x"]}
    cells = ms.Exposures.from_panel(
        panel, TRANSITIONS, age=1, period=5, duration=[0.5, 2], **options
    ).to_frame()
    years, events = month_by_month(frame)
    assert len(cells) == 2 * len(years)
    assert cells["events"].sum() == events.total()
    for cell in cells.to_dict("records"):
        key = tuple(cell[name] for name in ("from", "x", "age", "period", "duration"))
        assert cell["exposure"] == pytest.approx(years[key], abs=1e-9)
        assert cell["events"] == events[key, cell["to"]]


def test_entry_at_five_and_death_at_seven_is_two_years():
    panel = ms.Panel(table((1, 5, "A"), (1, 7, "D")), exact_entry=["D"])
    with pytest.warns(ms.FitWarning, match="right-censored rows"):
        cells = ms.Exposures.from_panel(panel, time=1).to_frame()
    assert cells[["time", "exposure", "events"]].to_numpy().tolist() == [[5, 1, 0], [6, 1, 1]]


def test_calendar_periods_follow_the_dates_through_a_leap_year():
    rows = [(1, "2019-07-01", "A"), (1, "2021-01-01", "D"), (2, "2020-12-31", "A"), (2, "2021-01-11", "A")]
    cells = ms.Exposures.from_panel(ms.Panel(table(*rows), exact_entry=["D"]), period=1).to_frame()
    assert cells["period"].tolist() == [2019, 2020, 2021]
    assert (cells["exposure"] * 365.25).tolist() == pytest.approx([184, 367, 10])
    assert cells["events"].tolist() == [0, 1, 0]


def test_follow_up_outside_the_cuts_gets_bands_of_its_own():
    panel = ms.Panel(table((1, 0, "A", 58.5), (1, 13, "A", 71.5), columns=["age"]))
    cells = ms.Exposures.from_panel(panel, ["A -> D"], age=[60, 70]).to_frame()
    assert cells[["age", "width", "exposure"]].to_numpy().tolist() == [
        [58, 2, 1.5],
        [60, 10, 10],
        [70, 2, 1.5],
    ]


def test_a_death_on_the_day_of_a_visit_needs_exposure_in_its_state():
    def convert(state):
        rows = table((1, 0, "A"), (1, 1, state), (1, 1, "D"), *SURVIVOR)
        return ms.Exposures.from_panel(
            ms.Panel(rows, exact=True, exact_entry=["D"], ties="visit_first"), time=1
        )

    assert convert("A").to_frame()[["time", "exposure", "events"]].to_numpy().tolist() == [[0, 1.25, 1]]
    with pytest.raises(ms.DataError, match=r"(?s)Events need exposure.*subject 1, row 2"):
        convert("B")


def test_a_dated_death_is_not_enough_if_another_path_leads_there():
    panel = ms.Panel(table((1, 0, "A"), (1, 2, "D"), *SURVIVOR), exact_entry=["D"])
    assert ms.Exposures.from_panel(panel, ["A -> D", "A -> E"]).summary()["events"].tolist() == [1, 0]
    with pytest.raises(ms.DataError, match=r"(?s)subject 1, rows 0 and 1.*exact=True"):
        ms.Exposures.from_panel(panel, ["A -> D", "A -> S", "S -> D"])


def test_dropping_an_incomplete_row_cannot_hide_a_transition():
    rows = [(1, 0, "A", 1, True), (1, 1, "B", None, True), (1, 2, "B", 1, False)]
    rows += [(*row, 1, True) for row in SURVIVOR]
    panel = ms.Panel(table(*rows, columns=["x", "seen"]), exact="seen", missing="drop")
    with pytest.raises(ms.DataError, match="time of every transition"):
        ms.Exposures.from_panel(panel, ["A -> B", "B -> D"], covariates=["x"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transitions": ["H -> S", "S -> H", "H -> D"]}, "must be in `transitions`"),
        ({"transitions": ["H -> S", "S -> H"]}, "never names 'D'"),
        ({"age": 0}, "step in years"),
        ({"age": "age"}, "must be a step"),
        ({"age": [70, 60]}, "must rise"),
        ({"covariates": ["age"]}, "argument of that name"),
        ({"covariates": ["y"]}, "no such column"),
        ({"entry_duration": "already"}, "Pass `duration` too"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Exposures.from_panel(ms.Panel(monthly_histories(0), unit="months", exact=True), **options)


@pytest.mark.parametrize("kind", [ms.Exposures, ms.Counts])
def test_what_a_table_cannot_hold_is_refused(kind):
    frame = two_visits(HH=2, HD=1).assign(w=2)
    with pytest.raises(ms.DataError, match="survey weights"):
        kind.from_panel(ms.Panel(frame, survey_weight="w"))
    with pytest.raises(ms.DataError, match="censoring code"):
        kind.from_panel(ms.Panel(frame, censored={"D": ["H", "S"]}))
    with pytest.raises(ms.DataError, match=r"[Ff]it the panel itself"):
        kind.from_panel(cav_panel())


def test_counts_hold_each_pair_of_visits():
    cav = ms.datasets.cav().assign(w=lambda frame: 1 + frame["PTNUM"] % 2)
    panel = cav_panel(cav, exact_entry=None, weight="w")
    counts = ms.Counts.from_panel(panel, covariates=["sex"], width=10)
    pd.testing.assert_frame_equal(counts.transition_counts(), panel.transition_counts())
    later = cav.groupby("PTNUM").shift(-1)
    pairs = cav.assign(years=(later["years"] - cav["years"]) * cav["w"], age=cav["age"] // 10 * 10)
    expected = pairs.dropna(subset="years").groupby(["sex", "age"])["years"].sum()
    cells = counts.to_frame().assign(years=lambda frame: frame["count"] * frame["interval"])
    assert cells.groupby(["sex", "age"])["years"].sum().to_dict() == pytest.approx(expected.to_dict())
    with pytest.raises(ms.DataError, match=r"covariates=\['time'\]"):
        counts._clock("time")


def test_counts_refuse_a_covariate_that_changes_between_visits():
    def convert(time):
        rows = table((1, 0, "H", 0), (1, time, None, 1), (1, 1, "H", 1), columns=["x"])
        return ms.Counts.from_panel(ms.Panel(rows), covariates=["x"])

    assert convert(0).to_frame()["x"].tolist() == [1]
    with pytest.raises(ms.DataError, match="'x' changes there"):
        convert(0.5)
