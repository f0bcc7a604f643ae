import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy import stats

import msestimate as ms


def exposures_of(rates):
    rows = [(*transition.split(" -> "), *figures) for transition, figures in rates.items()]
    return ms.Exposures(pd.DataFrame(rows, columns=["from", "to", "events", "exposure"]))


# The first row and the two exposures are those of the first worked solution.
SICKNESS = exposures_of({"H -> S": (15, 625), "H -> D": (6, 625), "S -> D": (2, 35), "S -> H": (0, 35)})
QUEUE = exposures_of({"0 -> 1": (40, 10), "1 -> 2": (30, 15), "1 -> 0": (39, 15), "2 -> 1": (30, 8)})


@pytest.fixture(scope="module")
def diabetes():
    return ms.datasets.dmepi_exposures()


def test_the_first_worked_solution():
    table = ms.occurrence_exposure(SICKNESS, method="wald").summary()
    row = table.loc["H -> S"]
    assert row["rate"] == 0.024
    assert row["se"] == pytest.approx(0.0061968, abs=5e-8)
    assert row[["lower", "upper"]].round(3).tolist() == [0.012, 0.036]
    assert table.loc["S -> D", "exposure"] / row["exposure"] == 35 / 625
    assert table.loc["S -> D", "lower"] == 0


def test_exact_intervals_are_those_of_r():
    # poisson.test(15, 625), and again with conf.level = 0.9.
    rates = ms.occurrence_exposure(SICKNESS)
    for level, ends in (
        (0.95, [0.0134326178125, 0.0395843501944]),
        (0.9, [0.0147941287856, 0.0369554076162]),
    ):
        assert rates.summary(level).loc["H -> S", ["lower", "upper"]].tolist() == pytest.approx(
            ends, rel=1e-9
        )


@pytest.mark.parametrize("method", ["exact", "wald"])
def test_no_events_give_a_one_sided_bound(method):
    # poisson.test(0, 35, alternative = "less") in R.
    rates = ms.occurrence_exposure(SICKNESS, method=method)
    row = rates.summary().loc["S -> H"]
    assert row[["rate", "lower", "upper"]].tolist() == pytest.approx([0, 0, 0.085592350673])
    assert np.isnan(row["se"])
    assert "one-sided" in repr(rates)


def test_shared_rates_add_events_and_exposure_as_in_the_second_worked_solution():
    rates = ms.occurrence_exposure(QUEUE, shared_rates=[["0 -> 1", "1 -> 2"], ["1->0", "2->1"]])
    table = rates.summary().loc[["0 -> 1 = 1 -> 2", "1 -> 0 = 2 -> 1"]]
    assert table["rate"].tolist() == [70 / 25, 69 / 23]
    assert (table["se"] ** 2).tolist() == pytest.approx([2.8**2 / 70, 3**2 / 69])
    assert rates.region("1 -> 2", "2 -> 1").estimate == (2.8, 3)
    with pytest.raises(ms.ModelError, match="not shared"):
        rates.equality_test("0 -> 1", "1 -> 2")


def test_the_three_tests_of_equal_rates():
    # From R: poisson.test(c(6, 2), c(625, 35)), and the null deviance of the Poisson GLM of those counts.
    rates = ms.occurrence_exposure(SICKNESS)
    assert rates.equality_test("H -> D", "S -> D").p_value == pytest.approx(0.0636090314817)
    assert rates.equality_test("H -> D", "S -> D", method="likelihood").statistic == pytest.approx(
        3.404063004
    )
    wald = ms.occurrence_exposure(QUEUE).equality_test("0 -> 1", "1 -> 2", method="wald")
    assert wald.statistic == pytest.approx((4 - 2) / np.sqrt(4 / 10 + 2 / 15))
    assert wald.p_value == pytest.approx(stats.chi2.sf(7.5, 1))
    assert "ratio 2," in repr(wald)


def test_a_method_that_does_not_apply_is_refused():
    with pytest.raises(ms.ModelError, match="'S -> H' has no events"):
        ms.occurrence_exposure(SICKNESS).region("H -> S", "S -> H")
    fractional = ms.occurrence_exposure(exposures_of({"a -> b": (1.5, 9), "b -> a": (2, 9)}))
    with pytest.raises(ms.ModelError, match="whole numbers"):
        fractional.equality_test("a -> b", "b -> a")


def test_the_ellipse_reaches_as_far_as_chi_squared_on_two_degrees():
    region = ms.occurrence_exposure(QUEUE).region("0 -> 1", "1 -> 2")
    reach = np.sqrt(-2 * np.log(0.05) * 4**2 / 40)
    assert region.contains(4 + 0.999 * reach, 2) is True
    assert region.contains(4 + 1.001 * reach, 2) is False
    assert region.boundary()[:, 0].max() == pytest.approx(4 + reach)


@pytest.mark.parametrize("second", ["S -> D", "S -> H"])
def test_the_likelihood_region_ends_where_the_likelihood_has_fallen_enough(second):
    region = ms.occurrence_exposure(SICKNESS).region("H -> S", second, level=0.9, method="likelihood")
    events, years = np.array([15, 2 if second == "S -> D" else 0]), np.array([625, 35])
    edge = region.boundary()
    edge = edge[edge[:, 1] > 0]
    fall = (stats.poisson.logpmf(events, events) - stats.poisson.logpmf(events, edge * years)).sum(axis=1)
    assert fall == pytest.approx(-np.log(0.1))
    assert region.contains(*(region.estimate + 0.999 * (edge - region.estimate)).T).all()
    assert not region.contains(*(region.estimate + 1.001 * (edge - region.estimate)).T).any()


def test_cells_are_pooled_by_columns_and_bands(diabetes):
    assert len(ms.occurrence_exposure(diabetes).summary()) == 12_595
    rates = ms.occurrence_exposure(diabetes, by="sex", bands={"age": 10, "year": [2006]})
    raw = ms.datasets.dmepi().query("sex == 'F' and 60 <= A < 70 and P >= 2006")
    rate = raw["D.DM"].sum() / raw["Y.DM"].sum()
    assert rates.summary().loc[("diabetes -> dead", "F", 60, 2006), "rate"] == pytest.approx(rate)
    test = rates.equality_test(("diabetes -> dead", "F", 60, 2006), ("well -> dead", "F", 60, 2006))
    assert test.ratio == pytest.approx(rate / (raw["D.nD"].sum() / raw["Y.nD"].sum()))
    with pytest.raises(ms.ModelError, match=r"\(transition, sex, age, year\)"):
        rates.equality_test("diabetes -> dead", "well -> dead")
    with pytest.raises(ms.DataError, match=r"crosses the cut at 62\.5"):
        ms.occurrence_exposure(diabetes, bands={"age": [62.5]})
    with pytest.raises(ms.DataError, match="Did you mean 'sex'"):
        ms.occurrence_exposure(diabetes, by=["Sex"])


def test_a_cell_without_a_covariate_is_not_lost():
    table = pd.DataFrame({"deaths": [1, 2], "exposure": 10, "sex": ["F", None]})
    rates = ms.occurrence_exposure(ms.Exposures.from_deaths(table))
    assert rates.summary()["events"].tolist() == [1, 2]
    assert "no value for 'sex'" in rates.notes[-1]


def test_plots_show_the_rates_and_the_region(diabetes):
    rates = ms.occurrence_exposure(diabetes, by=[], bands={"age": 20})
    ax = rates.plot(Figure().subplots())
    assert ax.lines[0].get_xdata().tolist() == [10, 30, 50, 70, 90]
    assert ax.lines[0].get_ydata().tolist() == rates.summary().loc["well -> diabetes", "rate"].tolist()
    pooled = ms.occurrence_exposure(SICKNESS)
    assert [tick.get_text() for tick in pooled.plot(Figure().subplots()).get_yticklabels()][1] == "H -> S"
    ax = pooled.region("H -> S", "H -> D").plot(Figure().subplots())
    assert ax.get_xlabel() == "H -> S (rate a year)"
    assert ax.lines[0].get_xydata().tolist() == [[0.024, 0.0096]]
    with pytest.raises(ms.ModelError, match="too many"):
        ms.occurrence_exposure(diabetes).plot(Figure().subplots())
