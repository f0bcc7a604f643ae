"""Hierarchical models on real data, and over many simulated cohorts."""

import time

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

from formula_fuzz import accepted


def test_the_districts_of_england_and_wales_converge_on_the_defaults(outside_data):
    frame = pd.read_csv(outside_data / "england_wales_districts_2014.csv")
    frame["width"] = frame.age_start.map({0: 1, 1: 4}).fillna(5)
    cells = ms.Exposures.from_deaths(frame, age="age_start", width="width", exposure="population")
    start = time.perf_counter()
    with pytest.warns(ms.FitWarning, match="overdispersed"):  # one line does not fit infants and the old
        posterior = ms.MultiState({"alive -> dead": "~ age + (1 | district)"}).sample(cells, seed=1)
    print(f"{time.perf_counter() - start:.0f} s\n{posterior}")
    assert posterior.converged
    assert len(posterior.group_effects().coords["group"]) == 347


@pytest.mark.parametrize("years", [(2011, 2014), (2014, 2014)])
def test_partial_pooling_of_swedish_counties_predicts_a_later_year(outside_data, years):
    frame = pd.read_csv(outside_data / "sweden_counties_2011_2015.csv")
    frame = frame[frame.age.between(30, 99) & (frame.exposure > 0)]
    past = ms.Exposures.from_deaths(frame[frame.year.between(*years)])
    counties = [ms.Exposures.from_deaths(own) for _, own in frame[frame.year == 2015].groupby("county")]

    def model(term):
        return ms.MultiState({"alive -> dead": f"~ sex * bs(age, df=5){term}"})

    def scores(fit):
        return np.array([fit.score(county) for county in counties])

    def gain_over(other):
        """In the log-likelihood of 2015, with its standard error from county to county."""
        gains = partial - scores(other)
        print(f"{gains.sum():.2f}, standard error {np.sqrt(len(gains)) * gains.std(ddof=1):.2f}")
        return gains.sum(), np.sqrt(len(gains)) * gains.std(ddof=1)

    partial = scores(model(" + (1 | county)").sample(past, seed=1))
    gain, error = gain_over(model("").fit(past))
    assert gain > 2 * error
    gain, error = gain_over(model(" + county").fit(past))
    assert gain > -2 * error


def test_paquids_dependency_converges_with_a_frailty(outside_data):
    frame = pd.read_csv(outside_data / "paquid_500_dependency_panel.csv")
    panel = ms.Panel(frame, subject="ID", time="age", age="age", state="HIER")
    worse, better = ["0 -> 1", "1 -> 2", "2 -> 3"], ["1 -> 0", "2 -> 1", "3 -> 2"]
    model = ms.MultiState(
        dict.fromkeys(worse, "~ age + (1 | ID)") | dict.fromkeys(better, "~ 1"), shared={"(1 | ID)": "all"}
    )
    start = time.perf_counter()
    posterior = model.sample(panel, seed=1)
    years = posterior.life(state="0", age=70, groups="population").expectancy(horizon=20)
    print(f"{time.perf_counter() - start:.0f} s\n{posterior}\n{years}")
    assert posterior.converged
    assert years["total"].draws.to_numpy() == pytest.approx(20)  # the panel has no deaths


@pytest.mark.parametrize("spread", [0.0, 0.5])
@pytest.mark.parametrize("expected", [0.5, 15, 1e4])
@pytest.mark.parametrize("groups", [4, 20, 200])
def test_groups_of_any_size_converge_on_the_defaults(groups, expected, spread):
    rng = np.random.default_rng(groups)
    frame = pd.DataFrame({"g": np.arange(groups), "exposure": expected / 0.1})
    frame["deaths"] = rng.poisson(expected * np.exp(spread * rng.standard_normal(groups)))
    posterior = ms.MultiState({"alive -> dead": "~ (1 | g)"}).sample(ms.Exposures.from_deaths(frame), seed=1)
    print("at the first try" if not posterior.notes else posterior.notes)
    assert posterior.converged


def test_many_mangled_formulas_raise_only_the_packages_own_errors():
    print(accepted(20_000, seed=2), "of 20,000 were valid")
