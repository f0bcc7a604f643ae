"""Actual to expected, credibility and continuance."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from scipy.stats import chi2

import msestimate as ms

from experience_twins import FORMULAS, block_experience, policies

YEAR = 365.25
TABLE = {"active -> dead": pd.DataFrame({"age": [0, 70, 120], "rate": [0.1, 0.3, 0.3]})}


def two_lives(**columns):
    """Each turns 70 after 73 days. One lives 365 days in all, and the other dies after 181."""
    held = policies(("2010-01-01", None, "active"), ("2010-01-01", "2010-07-01", "dead"), **columns)
    return ms.Experience(held, end="2010-12-31")


def test_a_count_against_a_table_by_hand():
    (row,) = two_lives().actual_to_expected(TABLE).itertuples()
    expected = (2 * 73 * 0.1 + (292 + 108) * 0.3) / YEAR
    assert (row.to, row.actual, row.expected) == ("dead", 1, pytest.approx(expected))
    assert [row.lower, row.upper] == pytest.approx(chi2.ppf([0.025, 0.975], [2, 4]) / 2 / expected)
    assert row.credibility == pytest.approx(1082**-0.5)
    assert row.credibility_ratio == pytest.approx(1 + row.credibility * (1 / expected - 1))


def test_amounts_weigh_both_sides():
    table = two_lives(sum_insured=[10, 1000]).actual_to_expected(TABLE, weight="sum_insured", age=[70])
    assert table[["age", "actual"]].to_numpy().tolist() == [[69, 0], [70, 1000]]
    assert (table["expected"] * YEAR).tolist() == pytest.approx([7.3 * 1010, 0.3 * (2920 + 108_000)])


def test_ages_outside_the_table_are_refused():
    with pytest.raises(ms.DataError, match="must lie inside the table"):
        two_lives().actual_to_expected({"active -> dead": pd.DataFrame({"age": [70, 71], "rate": 0.1})})


def test_intervals_allow_for_amounts_and_pooling_helps():
    rng, groups, n = np.random.default_rng(1), 400, 100_000
    truth, group = rng.gamma(25, 1 / 25, groups), np.arange(n) % groups
    days = rng.exponential(YEAR / (0.2 * truth[group])).clip(max=2000)
    issue = pd.Timestamp("2010-01-01")
    table = {"issue_date": issue, "termination_date": issue + pd.to_timedelta(np.floor(days), "D")}
    held = pd.DataFrame(table | {"policy": range(n), "status": "dead", "group": group})
    experience = ms.Experience(held.assign(amount=rng.lognormal(0, 0.8, n)), end="2010-12-31")
    found = experience.actual_to_expected(ms.known({"active -> dead": 0.2}), by="group", weight="amount")
    covered = ((found["lower"] < truth) & (truth < found["upper"])).mean()
    assert abs(covered - 0.95) < 3 * np.sqrt(0.95 * 0.05 / groups)
    assert found["credibility"].mean() == pytest.approx(np.sqrt(45 / np.exp(0.64) / 1082), rel=0.1)
    misses = {name: ((found[name] - truth) ** 2).mean() for name in ("ratio", "pooled_ratio")}
    assert misses["pooled_ratio"] < 0.7 * misses["ratio"]


def test_a_fit_expects_what_it_was_fitted_to():
    experience = block_experience(2000)
    fit = ms.MultiState(FORMULAS).fit(experience)
    table = experience.actual_to_expected(fit, by=["sex"])
    assert list(table.columns[:9]) == [
        *["from", "to", "sex", "actual", "expected", "ratio", "lower", "upper", "credibility"]
    ]
    assert table.query("`from` == 'active' and to != 'lapsed'")["ratio"].tolist() == pytest.approx([1] * 6)
    by_clock = experience.actual_to_expected(fit, by="year", claim_duration=[1], age=10)
    assert by_clock["expected"].sum() == pytest.approx(table["actual"].sum())
    ax = experience.plot_actual_to_expected(fit, by="sex", ax=Figure().subplots())
    assert len(ax.containers) == len(FORMULAS)


def test_a_life_table_is_compared_with_the_deaths_from_every_state():
    experience, ages = block_experience(2000), pd.DataFrame({"age": range(121), "qx": 0.05})
    (row,) = experience.actual_to_expected(ms.life_table(ages)).itertuples()
    totals = experience.summary().filter(like="-> dead", axis=0).sum()
    assert [row.actual, row.expected] == pytest.approx([totals["events"], -np.log(0.95) * totals["exposure"]])


def test_continuance_follows_the_true_rates():
    experience = block_experience()
    truth = {"home -> active": 0.6, "home -> dead": 0.45, "facility -> dead": 1.05}
    table = experience.continuance(ms.known(truth))
    assert table["fitted"].tolist() == pytest.approx(np.exp(-1.05 * table["claim_duration"]))
    firsts = ms.datasets.care_block(20_000, 1).claims.query("'2010-01-01' <= start_date < '2023-12-31'")
    ends = firsts.assign(end=firsts["end_date"].fillna(pd.Timestamp("2030-01-01"))).groupby("policy")
    single = ends.agg(start=("start_date", "min"), end=("end", "max"), rows=("site", "size"))
    lasted = ((single["end"] - single["start"]).dt.days > 91).mean()
    assert table["observed"][3] == pytest.approx(lasted, abs=0.02)
    assert len(experience.plot_continuance(ms.known(truth), ax=Figure().subplots()).lines) == 2
