"""Calendar years, seasons and cohorts, and clocks that nobody declared."""

import shutil

import h5netcdf
import numpy as np
import pandas as pd
import pytest
from illness_histories import exact_rows, lives, visit_rows
from scipy import integrate

import msestimate as ms

YEAR = {"year": "running"}


def improving(age, year):
    return 0.01 * np.exp(0.1 * (age - 60)) * 0.98 ** (year - 2025)


@pytest.fixture(scope="module")
def table():
    age, year = (axis.ravel() for axis in np.meshgrid(np.arange(50, 100), np.arange(2000, 2025)))
    return pd.DataFrame(
        {"age": age, "year": year, "exposure": 1e4, "deaths": 1e4 * improving(age + 0.5, year + 0.5)}
    )


def fitted(table, formula, **options):
    return ms.MultiState({"alive -> dead": formula}, **options).fit(ms.Exposures.from_deaths(table), draws=2)


def expectancy(fit, **start):
    return fit.life(state="alive", age=60, **start).expectancy()["total"]


@pytest.mark.parametrize("formula", ["~ age + year", "~ age + I(year - age)"])
def test_a_trend_goes_on_unless_it_is_held(table, formula):
    fit = fitted(table, formula, clocks=YEAR)
    assert float(expectancy(fit, clocks={"year": 2025})) == pytest.approx(23.028714, rel=1e-6)
    held = expectancy(fit, clocks={"year": 2025}, hold={"year": 2025})
    assert float(held) == pytest.approx(20.146425, rel=1e-6)


def test_a_trend_that_differs_by_age_goes_on_beyond_both_ranges(table):
    def rate(age, year):
        return improving(age, year) * np.exp(3e-4 * (age - 60) * (year - 2025))

    fit = fitted(
        table.assign(deaths=1e4 * rate(table.age + 0.5, table.year + 0.5)), "~ age * year", clocks=YEAR
    )
    assert float(fit.rates(age=110, clocks={"year": 2075})) == pytest.approx(rate(110, 2075), rel=1e-4)


def test_a_falling_trend_stops_with_age_so_that_everyone_dies(table):
    slow = table.assign(deaths=1e4 * 0.02 * np.exp(0.02 * (table.age - 59.5) - 0.01 * (table.year - 2024.5)))
    years = expectancy(fitted(slow, "~ age + year", clocks=YEAR), clocks={"year": 2025})

    def survival(t):
        return np.exp(-2 * np.expm1(0.01 * t))

    assert float(years) == pytest.approx(
        integrate.quad(survival, 0, 60)[0] + survival(60) / (0.02 * np.exp(0.6)), rel=1e-5
    )


def test_a_result_says_how_much_of_it_lies_beyond_the_years_observed(table):
    notes = " ".join(expectancy(fitted(table, "~ age + year", clocks=YEAR), clocks={"year": 2015}).notes)
    assert "The data cover year 2000 to 2025" in notes
    assert "%" in notes


def test_an_undeclared_year_gives_a_period_table_and_says_so(table):
    years = expectancy(
        fitted(table.rename(columns={"year": "period"}), "~ age + period"), covariates={"period": 2024.5}
    )
    assert float(years) == pytest.approx(20.146425, rel=1e-6)
    assert any("period table" in note and "clocks=" in note for note in years.notes)


@pytest.mark.parametrize("noise", [0, 0.003])
def test_age_year_and_year_of_birth_cannot_be_told_apart(noise):
    rows = exact_rows(*lives(200))
    born = (rows.year - rows.age).round(6) + noise * np.sin(rows.subject)
    model = ms.MultiState({"H -> S": "~ age", "S -> D": "~ age + year + born"}, clocks=YEAR)
    with pytest.raises(ms.ModelError, match="cannot tell") as refusal:
        model.fit(ms.Panel(rows.assign(born=born), exact=True))
    assert all(repr(name) in str(refusal.value) for name in ("age", "year", "born", "S -> D"))


def test_two_clocks_that_coincide_in_one_state_are_named():
    model = ms.MultiState(
        {"H -> S": "~ time + duration", "S -> D": "~ duration"}, clocks={"duration": "state"}
    )
    with pytest.raises(ms.ModelError, match="'H -> S', 'duration' follows from 'time'"):
        model.fit(ms.Panel(exact_rows(*lives(100)), exact=True))


def seasonal_hazard(coefficients, start, end):
    level, sine, cosine = coefficients

    def rate(year):
        return np.exp(level + sine * np.sin(2 * np.pi * year) + cosine * np.cos(2 * np.pi * year))

    return integrate.quad(rate, start, end, limit=200)[0]


@pytest.mark.parametrize("kind", ["panel", "counts"])
def test_a_season_runs_between_visits_and_in_predictions(kind):
    rng, n = np.random.default_rng(1), 300
    start, length = 2000 + rng.random(n), rng.uniform(0.6, 1.4, n)
    hazards = np.array(
        [seasonal_hazard([-0.5, 1, 0.3], a, a + b) for a, b in zip(start, length, strict=True)]
    )
    later = np.where(rng.random(n) < np.exp(-hazards), "alive", "dead")
    if kind == "counts":
        frame = pd.DataFrame({"from": "alive", "to": later, "count": 1, "years": length, "year": start})
        data = ms.Counts(frame, interval="years")
    else:
        first = pd.DataFrame({"time": 0.0, "state": "alive", "year": start})
        data = ms.Panel(
            pd.concat([first, pd.DataFrame({"time": length, "state": later})]).reset_index(names="subject")
        )
    model = ms.MultiState({"alive -> dead": "~ sin(2*pi*year) + cos(2*pi*year)"}, clocks=YEAR)
    fit = model.fit(data, draws=2)
    found = fit.summary()["estimate"].to_numpy()
    hazards = np.array([seasonal_hazard(found, a, a + b) for a, b in zip(start, length, strict=True)])
    loglik = np.where(later == "dead", np.log(-np.expm1(-hazards)), -hazards).sum()
    assert fit.loglik == pytest.approx(loglik, abs=2e-3)
    survival = fit.life(state="alive", clocks={"year": 2030.2}).survival(2.4)
    assert float(survival) == pytest.approx(np.exp(-seasonal_hazard(found, 2030.2, 2032.6)), rel=1e-5)


def test_dates_give_the_year():
    rows = exact_rows(*lives(100))
    dates = pd.Timestamp("2001-01-01") + pd.to_timedelta((rows.year - 2001) * 365.25, unit="D")
    model = ms.MultiState({"H -> S": "~ year", "S -> D": "~ 1"}, clocks=YEAR)
    dated = model.fit(ms.Panel(rows.drop(columns="year").assign(time=dates), exact=True))
    assert dated.loglik == pytest.approx(model.fit(ms.Panel(rows, exact=True)).loglik, abs=0.01)


def test_a_running_clock_that_stands_still_is_refused_unless_each_row_is_a_subject():
    onsets, deaths = lives(100)
    rows, model = (
        exact_rows(onsets, deaths),
        ms.MultiState({"H -> S": "~ year", "S -> D": "~ 1"}, clocks=YEAR),
    )
    entry = rows.assign(year=rows.year - rows.time)
    with pytest.raises(ms.DataError, match="must advance with time"):
        model.fit(ms.Panel(entry, exact=True))
    spells = rows.assign(stop=rows.groupby("subject").time.shift(-1), to=rows.state.shift(-1)).dropna()
    panel = ms.Panel.from_spells(spells.rename(columns={"time": "start"}))
    assert model.fit(panel).loglik == pytest.approx(model.fit(ms.Panel(rows, exact=True)).loglik)


@pytest.mark.parametrize("column", ["year", "whole_year", "months", "sick_for"])
def test_a_column_that_moves_with_time_is_named(column):
    rows = exact_rows(*lives(200), end=10)
    entered = rows.time.where(rows.state != rows.state.shift()).ffill().where(rows.time > 0, 0)
    rows = rows.assign(
        whole_year=rows.year // 1, months=12 * rows.year, sick_for=rows.time - entered + rows.subject % 2
    )
    with pytest.warns(ms.FitWarning, match=f"'{column}' moves with time.*clocks="):
        ms.MultiState({"H -> S": f"~ {column}", "S -> D": "~ 1"}).fit(ms.Panel(rows, exact=True))


def test_a_column_that_moves_with_time_is_named_after_aggregation():
    with pytest.warns(ms.FitWarning, match="'year' moves with time.*`period`"):
        ms.Exposures.from_panel(ms.Panel(exact_rows(*lives(50)), exact=True), covariates=["year"])
    counts = ms.Counts.from_panel(
        ms.Panel(visit_rows(*lives(200), np.arange(9.0)).query("state != 'D'")), covariates=["year"]
    )
    with pytest.warns(ms.FitWarning, match="'year' moves with time.*clocks="):
        ms.MultiState({"H -> S": "~ year"}).fit(counts)
    assert ms.MultiState({"H -> S": "~ year"}, clocks=YEAR).fit(counts).check_transitions(by="year").ok


def test_an_older_fit_with_a_duration_warns(tmp_path, request):
    saved = request.config.rootpath / "tests" / "storage" / "saved" / "format1-mle.nc"
    path = shutil.copy(saved, tmp_path)
    with h5netcdf.File(path, "a") as file:
        file.attrs["msestimate"] = file.attrs["msestimate"].replace("gender", "duration")
    with pytest.warns(ms.FitWarning, match="'duration'.*clocks="):
        fit = ms.load(path)
    person = {name: (seen.levels or [seen.low])[0] for name, seen in fit._design.variables.items()}
    with pytest.warns(ms.FitWarning, match="'duration'.*clocks="):
        fit.life(state=fit.model.states[0], age=50, covariates={n: person[n] for n in fit.model.covariates})
