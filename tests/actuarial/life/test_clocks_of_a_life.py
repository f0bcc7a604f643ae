"""Lives with clocks under fitted, averaged and known rates: their arguments, and results draw by draw."""

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

CELLS = pd.DataFrame(
    {"from": ["H", "S", "S"], "to": ["S", "D", "D"], "duration": [0, 0, 1], "duration_width": [1, 1, 2]}
).assign(events=[125, 200, 20], exposure=[1000, 200, 200])
KNOWN = ms.known(
    {"H -> S": lambda year: 0.1 * (year - 2000), "S -> D": lambda duration: 1 + duration},
    clocks={"year": "running", "duration": "state"},
)


def fitted(formula, cells=CELLS):
    model = ms.MultiState({"H -> S": "~ 1", "S -> D": formula}, clocks={"duration": "state"})
    return model.fit(ms.Exposures(cells), draws=200, seed=1)


@pytest.fixture(scope="module")
def fit():
    return fitted("~ bands(duration, [1])")


def years_sick(fit):
    early, late = fit.rates(clocks={"duration": [0.5, 2]})["S -> D"].values.T
    return (1 - np.exp(-early)) / early + np.exp(-early) / late


def test_every_draw_follows_its_own_rates(fit):
    years = fit.life(state="H").expectancy()
    np.testing.assert_allclose(years["S"].values, years_sick(fit), rtol=1e-5)


def test_the_years_beyond_the_longest_duration_observed_are_stated():
    fit = fitted("~ duration")
    life = fit.life(state="S")
    beyond = 1 - float(life.expectancy(fit.observed["duration"][1])["S"] / life.expectancy()["S"])
    assert life.expectancy()["S"].beyond_data == pytest.approx(beyond, rel=1e-3)


def test_an_average_follows_the_durations_of_the_models_that_have_them(fit):
    both = ms.average({"bands": fit, "constant": fitted("~ 1", CELLS[:2])}, weights="equal", seed=1)
    years = both.life(state="H").expectancy()["S"]
    np.testing.assert_allclose(years.values[1:], years_sick(both)[1:], rtol=1e-5)
    assert float(years) == pytest.approx((4.310915 + 1) / 2, rel=1e-5)


def test_one_duration_serves_an_average_of_a_clock_and_of_phases(fit):
    rates = {"H -> S": 0.125, "S -> D": lambda duration: np.where(duration < 1, 1, 0.1)}
    histories = (
        ms.known(rates, clocks={"duration": "state"}).life(state="H").simulate(400, seed=1, horizon=30)
    )
    panel = histories.exact_panel()
    phased = ms.MultiState(list(rates), phases={"S": 2}).fit(panel, draws=200, seed=1)
    both = ms.average({"clock": fit, "phases": phased}, weights="equal", seed=1)
    first, second, mixed = (
        float(one.life(state="S", duration=2).expectancy()["S"]) for one in (fit, phased, both)
    )
    assert mixed == pytest.approx((first + second) / 2, rel=1e-5)
    assert both.rates(duration=2).point == pytest.approx(
        (fit.rates(duration=2).point + phased.rates(duration=2).point) / 2
    )


def test_lists_and_tables_take_clocks(fit):
    expected = [4.310915, 10]
    listed = fit.life(state="S", clocks={"duration": [0, 1]})
    assert listed.expectancy()["total"].point == pytest.approx(expected, rel=1e-5)
    tabled = fit.lives(pd.DataFrame({"state": "S", "duration": [0, 1]}))
    assert tabled.expectancy()["total"].point == pytest.approx(expected, rel=1e-5)


def test_known_rates_at_any_readings():
    rates = KNOWN.rates(clocks={"year": 2030, "duration": [0, 2]}, hold={"year": 2020})
    assert rates.point.ravel() == pytest.approx([2, 1, 2, 3])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({}, "running clock 'year', so give its value"),
        ({"clocks": {"yaer": 2020}}, "no clock 'yaer'.*'year'"),
        ({"clocks": {"age": 60}}, "Pass age as age="),
        ({"clocks": {"year": 2020, "duration": -1}}, "cannot be negative"),
        ({"clocks": {"year": 2020}, "covariates": {"year": 2021}}, "both in `clocks` and as a covariate"),
        ({"clocks": {"year": 2020}, "hold": {"period": 2020}}, "no clock 'period'"),
        ({"clocks": {"year": 1990}}, "must be a number from 0 everywhere, but at year 1990"),
    ],
)
def test_mistakes_in_the_clocks_of_a_life_are_named(arguments, message):
    with pytest.raises(ms.ModelError, match=message):
        KNOWN.life(state="H", **arguments)


def test_mistakes_in_the_clocks_of_known_rates_are_named():
    with pytest.raises(ms.ModelError, match="takes 'd'"):
        ms.known({"S -> D": lambda d: d}, clocks={"duration": "state"})
    with pytest.raises(ms.ModelError, match="runs only in 'S'"):
        ms.known({"H -> S": lambda claim: claim, "S -> D": 1}, clocks={"claim": ["S"]})
    with pytest.warns(ms.FitWarning, match="no declared clock, so it is given the age"):
        ms.known({"S -> D": lambda duration: duration})
