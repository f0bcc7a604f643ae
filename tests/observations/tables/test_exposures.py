import numpy as np
import pandas as pd
import pytest

import msestimate as ms


def cells(*rows, columns=()):
    return pd.DataFrame(list(rows), columns=["from", "to", "events", "exposure", *columns])


def test_cells_keep_fractional_events_and_drop_empty_ones():
    table = cells((1, 2, 1.5, 10, 60), (1, 2, 0, 0, 61), (1, 2, 0, 4, 62), columns=["age"])
    exposures = ms.Exposures(table, labels={1: "well", 2: "dead"})
    assert exposures.notes == ("Dropped 1 cell with no exposure and no events.",)
    assert exposures.summary().loc["well -> dead"].tolist() == pytest.approx([2, 1.5, 14, 1.5 / 14])
    assert exposures.to_frame()["age"].tolist() == [60, 62]
    assert exposures._clock("age").tolist() == [60.5, 62.5]
    assert "ages: 60 to 63" in repr(exposures)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        (("a", "b", 2, 0), "Events need exposure"),
        (("a", "b", -1, 5), "'events' cannot be negative"),
        (("a", "b", 1, -5), "'exposure' cannot be negative"),
        (("a", "b", None, 5), "needs a value in column 'events'"),
        (("a", None, 1, 5), "needs a value in column 'to'"),
        (("a", "b", 1, np.inf), "finite numbers"),
        (("a", "b", "<5", 9), "finite numbers"),
        (("a", "a", 1, 5), "name one state twice"),
    ],
)
def test_a_bad_cell_is_refused_by_row(row, message):
    with pytest.raises(ms.DataError, match=rf"(?s){message}.*row 11"):
        ms.Exposures(cells(("a", "b", 1, 5), row).set_axis([10, 11]))


def test_incomplete_rows_can_be_dropped_and_counted():
    exposures = ms.Exposures(cells(("a", "b", 1, 5), ("a", "b", None, 5), (None, "b", 1, 2)), missing="drop")
    assert exposures.to_frame()["exposure"].tolist() == [5]
    assert len(exposures.notes) == 2


def test_clocks_are_at_mid_cell_and_survive_a_round_trip():
    table = cells(("a", "b", 1, 5, 0, 1, 2000), ("a", "b", 1, 5, 1, 4, 2005), columns=["A", "n", "P"])
    exposures = ms.Exposures(table, age="A", width="n", time="P", time_width=5)
    again = ms.Exposures(exposures.to_frame(), width="width", time_width="time_width")
    assert exposures._clock_columns == {"A": "age", "P": "time"}
    for one in (exposures, again):
        assert one._clock("age").tolist() == [0.5, 3]
        assert one._clock("time").tolist() == [2002.5, 2007.5]
    with pytest.warns(ms.FitWarning, match="Pass width='width'"):
        ms.Exposures(exposures.to_frame(), time_width=5)


def test_a_fault_in_an_undeclared_clock_waits_for_a_model_that_uses_it():
    table = cells(("a", "b", 1, 5, "old"), columns=["age"])
    exposures = ms.Exposures(table)
    with pytest.raises(ms.DataError, match="'old'"):
        exposures._clock("age")
    with pytest.raises(ms.DataError, match="Pass time="):
        exposures._clock("time")
    with pytest.raises(ms.DataError, match="'old'"):
        ms.Exposures(table, age="age")


@pytest.mark.parametrize("width", [0, -1, np.nan, True, "none"])
def test_a_width_must_be_a_positive_number_or_a_column(width):
    with pytest.raises(ms.DataError, match="`width`"):
        ms.Exposures(cells(("a", "b", 1, 5)), width=width)


@pytest.mark.parametrize(("width", "hint"), [(1, "mostly step by 5"), (5, "only 1 apart")])
def test_a_width_that_does_not_fit_the_ages_is_noted(width, hint):
    table = pd.DataFrame({"age": [0, 1, 5, 10, 15, 20], "deaths": 1, "exposure": 9})
    assert hint in ms.Exposures.from_deaths(table, width=width).notes[0]


def test_rows_left_out_for_want_of_events_are_noted():
    exposures = ms.Exposures(cells(("a", "b", 1, 5), ("a", "b", 1, 5), ("a", "c", 1, 5)))
    assert "out of 'a' differ in exposure" in exposures.notes[0]


def test_a_row_of_totals_is_dropped_if_it_says_so_and_otherwise_refused():
    table = pd.DataFrame({"age": [60, 61, 62, None], "deaths": [1, 1, 1, 3], "exposure": [9, 9, 9, 27]})
    labelled = ms.Exposures.from_deaths(table.assign(age=[60, 61, 62, "Total"]), age="age")
    assert labelled.summary()["events"].item() == 3
    assert "Dropped 1 row of totals" in labelled.notes[0]
    with pytest.raises(ms.DataError, match=r"total of the others.\n  row 3"):
        ms.Exposures.from_deaths(table)
    assert ms.Exposures.from_deaths(table.assign(age=range(60, 64))).summary()["events"].item() == 6


def test_groups_are_names_in_the_order_of_their_numbers():
    exposures = ms.Exposures(cells(*(("a", "b", 1, 5, g) for g in (10, 9, None)), columns=["county"]))
    groups = exposures._levels("county")
    assert groups.levels == ("9", "10")
    np.testing.assert_array_equal(groups.values, [1, 0, np.nan])
    with pytest.raises(ms.DataError, match="Did you mean 'county'"):
        exposures._covariate("country")


def test_shares_of_total_mortality_accept_rounding_and_a_rest():
    table = pd.DataFrame({"deaths": [1, 2], "exposure": 50, "p": [0.2, 0.33], "q": [0.8, 0.66]})
    exposures = ms.Exposures.from_deaths(table, shares={"sick": "p", "well": "q"})
    assert exposures.transitions == ("alive -> dead",)
    assert exposures.to_frame()["share of sick"].tolist() == pytest.approx([0.2, 1 / 3])
    assert "rounded shares of 1 cell" in exposures.notes[0]
    rest = ms.Exposures.from_deaths(table, shares={"sick": "p", "well": "rest"})
    assert rest.to_frame()["share of well"].tolist() == pytest.approx([0.8, 0.67])
    for shares, message in (
        ({"sick": "p", "well": 0.5}, "add to one"),
        ({"sick": 0.7, "frail": 0.7, "well": "rest"}, "add to one"),
        ({"sick": 20, "well": 80}, "percentages"),
        ({"dead": 1}, "live state"),
    ):
        with pytest.raises(ms.DataError, match=message):
            ms.Exposures.from_deaths(table, shares=shares)


def test_dmepi_has_the_totals_that_r_gives():
    # colSums(DMepi[, 4:8]) in R, with Epi 2.47.
    exposures = ms.datasets.dmepi_exposures()
    totals = exposures.summary().loc[["well -> diabetes", "well -> dead", "diabetes -> dead"]]
    assert ms.datasets.dmepi().shape == (4200, 8)
    assert totals["events"].tolist() == [372_726, 978_145, 169_555]
    assert totals["exposure"].tolist() == pytest.approx([111005283.4322] * 2 + [3937547.63863], rel=1e-11)
    assert exposures.notes == ("Dropped 5 cells with no exposure and no events.",)
    assert ms.datasets.dmepi_exposures(ages=(40, 89)).summary()["cells"].tolist() == [2100] * 3


def test_swedish_cohorts_are_read_with_their_empty_oldest_ages(outside_data):
    file = outside_data / "sweden_cohorts_1811_1861_1911.csv"
    exposures, raw = ms.Exposures.from_deaths(file), pd.read_csv(file)
    assert len(exposures.to_frame()) == (raw["exposure"] > 0).sum() < len(raw)
    assert exposures.summary()["events"].item() == pytest.approx(raw["deaths"].sum())
