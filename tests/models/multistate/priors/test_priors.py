import numpy as np
import pandas as pd
import pytest
from scipy import stats

import msestimate as ms

from cohorts import ILLNESS, simulate

FORMULAS = {"H -> S": "~ age + x", "H -> D": "~ age + (1 | subject)", "S -> H": "~ 1", "S -> D": "~ x"}
STATED = {
    "H -> S": {"rate": [0.1, 0.4], "at": {"age": 70, "x": 1}},
    "S": {"mean_stay": [1, 4], "at": {"x": 0}},
    "age": {"hazard_ratio": [1.5, 3], "per": 10},
    "H->S: age": {"hazard_ratio": [0.98, 1.05]},
    "sd(Intercept | subject)": {"sd": [0.2, 0.8]},
}


@pytest.fixture(scope="module")
def panel():
    return ms.Panel(simulate(ILLNESS, 40, seed=1), exact_entry=["D"])


def has_range(draws, lower, upper):
    """Whether draws pass for the lognormal distribution with this 95% range."""
    distribution = stats.norm(np.log(lower * upper) / 2, np.log(upper / lower) / 2 / stats.norm.ppf(0.975))
    return stats.kstest(np.log(np.ravel(draws)), distribution.cdf).pvalue > 1e-3


def test_prior_draws_have_the_stated_ranges_through_the_same_life(panel, tmp_path):
    drawn = ms.MultiState(FORMULAS, priors=STATED).sample_prior(panel, seed=1, draws=4000)
    drawn.save(tmp_path / "prior.nc")
    prior = ms.load(tmp_path / "prior.nc")

    def rate(transition, age, x=0):
        return prior.rates(age=age, covariates={"x": x}, groups="new")[transition].draws

    assert has_range(rate("H -> S", 70, x=1), 0.1, 0.4)
    assert has_range(1 / (rate("S -> H", 60) + rate("S -> D", 60)), 1, 4)
    assert has_range(rate("H -> D", 65) / rate("H -> D", 55), 1.5, 3)
    assert has_range(rate("H -> S", 61) / rate("H -> S", 60), 0.98, 1.05)
    assert has_range(prior.idata.prior["spread"], 0.2, 0.8)
    years = prior.life(state="S", age=60, covariates={"x": 0}, groups="new").expectancy(horizon=5)
    assert "from the prior" in years.notes[0]
    assert prior.model.priors(panel).equals(ms.MultiState(FORMULAS, priors=STATED).priors(panel))


def test_sd_and_spread_are_one_prior_which_is_saved_and_listed_as_spread(panel, tmp_path):
    key = "sd(Intercept | subject)"
    new, old = (ms.MultiState(FORMULAS, priors={key: {name: [0, 0.8]}}) for name in ("sd", "spread"))
    pd.testing.assert_frame_equal(new.priors(panel), old.priors(panel))
    assert new.priors(panel).loc[f"H -> D: {key}", ["quantity", "source"]].tolist() == ["spread", "stated"]
    new.sample_prior(panel, seed=1, draws=8).save(tmp_path / "prior.nc")
    assert ms.load(tmp_path / "prior.nc").model._arguments()["priors"] == {key: {"spread": [0, 0.8]}}


def test_the_table_lists_every_key_and_its_rows_can_be_stated(panel):
    table = ms.MultiState(FORMULAS).priors(panel)
    assert table.quantity.value_counts().to_dict() == {
        "rate": 4,
        "hazard_ratio": 4,
        "mean_stay": 2,
        "spread": 1,
    }
    assert table.loc["S -> D: x", ["lower", "median", "upper"]].tolist() == pytest.approx(
        np.exp([-3.919928, 0, 3.919928])
    )
    rows = table[table.source == "default"]
    again = {key: {row.quantity: [row.lower, row.upper]} for key, row in rows.iterrows()}
    restated = ms.MultiState(FORMULAS, priors=again).priors(panel).loc[rows.index]
    assert (restated.source == "stated").all()
    assert restated.upper.tolist() == rows.upper.tolist()


def test_correlations_are_drawn_from_their_stated_distribution(panel):
    model = ms.MultiState(list(ILLNESS), formula="~ (1 | subject)", correlated=True)
    draws = model.sample_prior(panel, seed=1).idata.prior["correlation"].to_numpy()[0]
    distribution = stats.beta(3, 3, loc=-1, scale=2)  # each entry of an LKJ(2) matrix of four rows
    assert min(stats.kstest(column, distribution.cdf).pvalue for column in draws.T) > 1e-4
    assert model.priors(panel).upper.iloc[-1] == pytest.approx(distribution.ppf(0.975))


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"H -> S": [0.1, 0.2]}, "must be a dict"),
        ({"H -> S": {"rates": [0.1, 0.2]}}, "Did you mean 'rate'"),
        ({"H -> S": {"rate": [0.2, 0.1]}}, "must rise"),
        ({"H -> S": {"rate": 0.1}}, "two ends"),
        ({"H -> S": {"rate": [0.1, 0.2], "per": 2}}, "takes no 'per'"),
        ({"sd(Intercept | subject)": {"sd": [0, 1], "spread": [0, 1]}}, "takes no 'spread'"),
        ({"H -> S": {"sd": [0.1, 0.2]}}, "a standard deviation for 'H -> S', which has none"),
        ({"H -> X": {"rate": [0.1, 0.2]}}, "The choices are: 'H -> S'"),
        ({"H -> S": {"rate": [0.1, 0.2], "at": {"x": 1}}}, "needs 'age'"),
        ({"H -> S": {"rate": [0.1, 0.2], "at": {"age": 60}}}, "no value for 'x'"),
        ({"S": {"mean_stay": [1, 2]}, "S -> H": {"rate": [0.1, 0.2]}}, "same thing twice"),
    ],
)
def test_a_faulty_prior_is_explained(panel, priors, message):
    with pytest.raises(ms.ModelError, match=message):
        ms.MultiState(FORMULAS, priors=priors).check(panel)
