import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from cohorts import ILLNESS, cav_model, cav_panel, simulate, table

TRUTH = ms.known(ILLNESS)
HISTORY = [(1, 0, "H"), (1, 1, "H"), (1, 2.5, "S"), (2, 0, "H"), (2, 2, "H")]


def score(frame, **options):
    return TRUTH.score(ms.Panel(frame, **options))


def test_it_prints_a_summary_and_the_transition_counts():
    panel = cav_panel(labels={1: "well", 2: "mild", 3: "severe", 4: "dead"})
    assert panel.transition_counts().to_numpy().tolist() == [
        [1367, 204, 44, 148],
        [46, 134, 54, 48],
        [4, 13, 107, 55],
    ]
    assert list(panel.transition_counts().columns) == ["well", "mild", "severe", "dead"]
    assert "622 subjects and 2,846 rows" in repr(panel)
    assert "1367" in repr(panel)
    assert panel.moves().equals(panel.transition_counts())


def test_shuffled_rows_give_the_same_fit():
    model = cav_model({"1 -> 2": "~ age + cumrej"})
    shuffled = model.fit(cav_panel(ms.datasets.cav().sample(frac=1, random_state=0)))
    pd.testing.assert_frame_equal(shuffled.summary(), model.fit(cav_panel()).summary())


def test_the_users_table_is_neither_changed_nor_followed():
    frame = table(*HISTORY)
    panel, before = ms.Panel(frame), score(frame)
    pd.testing.assert_frame_equal(frame, table(*HISTORY))
    frame["time"] *= 2
    assert TRUTH.score(panel) == before


@pytest.mark.parametrize(("unit", "per_year"), [("months", 12), ("days", 365.25)])
def test_units_are_converted_to_years(unit, per_year):
    frame = table(*HISTORY)
    assert score(frame.assign(time=frame.time * per_year), unit=unit) == pytest.approx(score(frame))


@pytest.mark.parametrize("form", [lambda d: d, lambda d: d.dt.strftime("%Y-%m-%d"), lambda d: d.dt.date])
def test_dates_count_from_each_subjects_first_row(form):
    frame = simulate(ILLNESS, 80, seed=1)
    days = np.ceil(frame.time * 365.25) + frame.groupby("subject").cumcount()
    dates = pd.Timestamp("1995-03-01") + pd.to_timedelta(days + 37 * frame.subject, unit="D")
    model = ms.MultiState({"H -> S": "~ time", "H -> D": "~ 1", "S -> H": "~ 1", "S -> D": "~ 1"})
    dated = model.fit(ms.Panel(frame.assign(time=form(dates)), exact_entry=["D"]))
    counted = model.fit(ms.Panel(frame.assign(time=days), unit="days", exact_entry=["D"]))
    pd.testing.assert_frame_equal(dated.summary(), counted.summary())


def test_dates_that_could_be_day_first_or_month_first_are_refused():
    with pytest.raises(ms.DataError, match="day-first or month-first"):
        ms.Panel(table((1, "01/02/2020", "H"), (1, "03/04/2020", "S")))


def test_late_entry_counts_only_the_time_observed():
    frame = table((1, 5, "H"), (1, 7, "D"))
    assert ms.known({"H -> D": 0.1}).score(ms.Panel(frame, exact=True)) == pytest.approx(
        np.log(0.1) - 0.1 * 2
    )


def test_two_states_at_one_time_are_refused_by_subject_and_rows():
    with pytest.raises(ms.DataError, match="subject 7, rows 1 and 2"):
        ms.Panel(table((7, 0, "H"), (7, 1, "H"), (7, 1, "S")))


def test_a_stated_rule_settles_a_death_on_the_day_of_a_visit():
    rows = [*HISTORY, (3, 0, "H"), (3, 1, "D"), (3, 1, "S")]
    with pytest.raises(ms.DataError, match="ties="):
        ms.Panel(table(*rows), exact_entry=["D"])
    without_death = score(table(*rows[:-2], rows[-1]))
    both = score(table(*rows), exact_entry=["D"], ties="visit_first")
    assert both == pytest.approx(without_death + np.log(ILLNESS["S -> D"]))
    assert score(table(*rows), exact_entry=["D"], ties="drop_visit") == score(
        table(*rows[:-1]), exact_entry=["D"]
    )


def test_a_transition_the_model_cannot_make_is_refused_but_a_skipped_state_is_not():
    model, fine = ms.MultiState(["1 -> 2", "2 -> 3"]), [("b", 0, 1), ("b", 1, 3), ("c", 0, 1), ("c", 1, 1)]
    model.check(ms.Panel(table(*fine)))
    with pytest.raises(ms.DataError, match="subject a, rows 4 and 5: '2' then '1'"):
        model.fit(ms.Panel(table(*fine, ("a", 0, 2), ("a", 1, 1))))


def test_a_history_that_is_impossible_only_through_a_censored_row_is_refused():
    frame = table((1, 0, 2), (1, 1, 99), (1, 2, 1))
    with pytest.raises(ms.DataError, match="subject 1, rows 1 and 2"):
        ms.MultiState(["1 -> 2", "2 -> 3"]).check(ms.Panel(frame, censored={99: [1, 2]}))


def test_an_exact_change_of_state_needs_its_own_transition():
    with pytest.raises(ms.DataError, match="no transition that could"):
        ms.MultiState(["1 -> 2", "2 -> 3"]).check(ms.Panel(table((1, 0, 1), (1, 1, 3)), exact=True))


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_a_repeated_death_is_dropped_and_counted_but_a_revival_is_refused():
    model, rows = ms.MultiState(["H -> D"]), [(1, 0, "H"), (1, 1, "D"), (2, 0, "H"), (2, 3, "H")]
    fit = model.fit(ms.Panel(table(*rows, (1, 2, "D")), exact_entry=["D"]))
    assert float(fit.rates()) == pytest.approx(1 / 4, rel=1e-4)
    assert "Dropped 1 row repeating an absorbing state." in fit.notes
    with pytest.raises(ms.DataError, match=r"(?s)absorbing.*subject 1"):
        model.fit(ms.Panel(table(*rows, (1, 2, "H"))))


def test_a_state_that_the_model_lacks_is_quoted():
    with pytest.raises(ms.DataError, match="lacks 'Sick'"):
        score(table(*HISTORY, (2, 3, "Sick")))


@pytest.mark.parametrize("visit", [0, 2, -1])
def test_a_missing_covariate_matters_except_at_the_last_visit(visit):
    frame = ms.datasets.cav().astype({"dage": float})
    model, row = cav_model({"1 -> 2": "~ dage"}), frame.index[frame.PTNUM == 100002][visit]
    gappy = frame.assign(dage=frame.dage.mask(frame.index == row))
    if visit == -1:
        assert model.fit(cav_panel(gappy)).loglik == model.fit(cav_panel(frame)).loglik
        return
    with pytest.raises(ms.DataError, match=f"subject 100002, row {row}: no 'dage'"):
        model.fit(cav_panel(gappy))
    fit = model.fit(cav_panel(gappy, missing="drop"))
    assert fit.loglik == model.fit(cav_panel(frame.drop(row))).loglik
    assert "Dropped 1 row with no value for 'dage'." in fit.notes


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_dropping_a_row_of_an_exact_history_does_not_invent_a_stay():
    rows = [(1, 0, "H", 0), (1, 1, "S", None), (1, 3, "H", 1), (1, 4, "H", 1), (2, 0, "H", 1), (2, 2, "S", 1)]
    rows += [(2, 3, "H", 0), (2, 5, "H", 0)]
    fit = ms.MultiState({"H -> S": "~ x", "S -> H": "~ 1"}).fit(
        ms.Panel(table(*rows, columns=["x"]), exact=True, missing="drop")
    )
    assert fit.rates(covariates={"x": 0}).point == pytest.approx([1 / 3, 1], rel=1e-4)


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_subjects_with_one_row_are_counted():
    panel = ms.Panel(table((1, 0, "H"), (1, 1, "D"), (2, 0, "H"), (2, 1, "H"), (3, 0, "H")))
    assert panel.summary()["subjects with one row"] == 1
    assert "Left out 1 subject with only one usable row." in ms.MultiState(["H -> D"]).fit(panel).notes


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_follow_ups_that_all_end_in_an_event_give_a_warning():
    frame = table((1, 0, "H"), (1, 1, "D"), (2, 0, "H"), (2, 3, "D"), (3, 0, "H"))
    with pytest.warns(ms.FitWarning, match="right-censored rows"):
        ms.MultiState(["H -> D"]).fit(ms.Panel(frame, exact=True))


def test_an_age_that_stands_still_is_an_error_that_offers_entry_age():
    frame = ms.datasets.cav()
    frame["age"] = frame.groupby("PTNUM").age.transform("first")
    model = cav_model({"1 -> 4": "~ age"})
    with pytest.raises(ms.DataError, match="entry_age='age'"):
        model.fit(cav_panel(frame))
    assert model.fit(cav_panel(frame, entry_age="age")).loglik == pytest.approx(
        model.fit(cav_panel()).loglik, abs=1e-6
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time": "tme"}, "Did you mean 'time'"),
        ({"unit": "weeks"}, "'years', 'months', 'days'"),
        ({"missing": "ignore"}, "'error', 'drop'"),
        ({"exact": "state"}, "true or false"),
        ({"labels": ["H"]}, "must be a dict"),
        ({"censored": {99: []}}, "must list the states"),
        ({"exact_entry": ["dead"]}, "'dead', which the model lacks"),
        ({"age": "time", "entry_age": "time"}, "not both"),
    ],
)
def test_bad_options_are_explained(options, message):
    with pytest.raises(ms.DataError, match=message):
        score(table(*HISTORY), **options)


@pytest.mark.parametrize("time", ["soon", np.inf, None])
def test_a_bad_time_is_refused_by_row(time):
    with pytest.raises(ms.DataError, match="subject 2, row 5"):
        ms.Panel(table(*HISTORY, (2, time, "H")))


def test_a_missing_age_follows_from_the_subjects_other_rows_and_is_counted():
    frame = table(
        (1, 0, "H", None),
        (1, 2, "H", 62),
        (1, 3, "D", None),
        (2, 0, "H", 50),
        (2, 1, "H", 51),
        columns=["age"],
    )
    panel = ms.Panel(frame, exact=True)
    assert "Worked out 2 missing ages from other rows." in panel.notes
    hazard = (63**2 - 60**2 + 51**2 - 50**2) / 2000
    assert ms.known({"H -> D": lambda age: age / 1000}).score(panel) == pytest.approx(np.log(0.063) - hazard)
