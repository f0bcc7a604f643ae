"""Exposure to the day, against a plain count and against cases worked by hand."""

from concurrent.futures import ThreadPoolExecutor
from datetime import date

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.observations.experience.cells import tabulation

from experience_twins import BLOCK, block_experience, claims, count_day_by_day, policies, random_files

YEAR = 365.25
START, END = date(2011, 1, 1), date(2013, 12, 31)


def cells(experience, transition=None, **cuts):
    frame = experience.exposures(**cuts).to_frame()
    return frame[frame["from"] + " -> " + frame["to"] == transition] if transition else frame


def events(experience):
    return {name: n for name, n in experience.summary()["events"].items() if n}


@pytest.mark.parametrize("seed", range(30))
def test_any_files_agree_with_a_count_day_by_day(seed):
    files = random_files(np.random.default_rng(seed), START, END)
    experience = ms.Experience(*files, start=START, end=END, claim_state="site", censoring=["exhausted"])
    table = cells(experience, age=1, year=0.25, policy_duration=1, claim_duration=[1, 2, 3, 4], by=["sex"])
    table = table.fillna({"claim_duration": -1})
    keys = ["age", "year", "policy_duration", "claim_duration", "sex"]
    days, counted = count_day_by_day(*files, START, END)
    assert table[table["events"] > 0].set_index(["from", "to", *keys])["events"].to_dict() == counted
    for (state, _), own in table.groupby(["from", "to"]):
        found = (own.set_index(["from", *keys])["exposure"] * YEAR).to_dict()
        assert found == pytest.approx({cell: n for cell, n in days.items() if cell[0] == state}, abs=1e-8)
    assert set(table["from"]) == {cell[0] for cell in days}
    for _, section in experience.reconciliation().groupby("section"):
        assert section["count"].iloc[:-1].sum() == section["count"].iloc[-1]


@pytest.mark.parametrize("seed", range(10))
def test_totals_are_the_same_however_they_are_cut(seed):
    rng, experience = np.random.default_rng(seed), block_experience(2000)
    ranges = {"age": (50, 100), "year": (2005, 2030), "policy_duration": (-1, 25), "claim_duration": (0, 6)}
    cuts = {
        clock: rng.uniform(0.2, 7) if rng.random() < 0.5 else np.sort(rng.uniform(*ends, 5)).tolist()
        for clock, ends in ranges.items()
        if rng.random() < 0.7
    }
    found = experience.exposures(**cuts, by=["sex", "benefit"][: seed % 3]).summary().drop(columns="cells")
    pd.testing.assert_frame_equal(found, experience.summary(), rtol=1e-12)


def test_a_lapse_on_an_anniversary_belongs_to_the_year_that_ends():
    experience = ms.Experience(policies(("2015-06-01", "2018-06-01", "lapsed")), end="2020-12-31")
    table = cells(experience, policy_duration=1)
    assert table[["policy_duration", "events"]].to_numpy().tolist() == [[0, 0], [1, 0], [2, 1]]
    assert (table["exposure"] * YEAR).tolist() == pytest.approx([366, 365, 365])


@pytest.mark.parametrize("never", [None, "", "NULL", "9999-12-31", "12/31/9999", "31DEC9999", "2999-12-31"])
def test_a_policy_without_a_termination_is_exposed_throughout(never):
    experience = ms.Experience(
        policies(("2005-01-01", never, "active")), start="2010-01-01", end="2014-12-31"
    )
    table = cells(experience, policy_duration=1)
    assert table["policy_duration"].tolist() == [5, 6, 7, 8, 9]
    assert table["exposure"].sum() == pytest.approx(1826 / YEAR)
    assert len(experience.in_force()) == 1


@pytest.mark.parametrize(
    ("death", "days", "deaths"),
    [("2015-01-31", 365, 0), ("2015-01-01", 365, 0), ("2014-12-31", 364, 1), ("2014-01-01", 0.5, 1)],
)
def test_the_study_includes_its_first_and_last_day_and_no_other(death, days, deaths):
    experience = ms.Experience(policies(("2005-03-01", death, "dead")), start="2014-01-01", end="2014-12-31")
    (row,) = cells(experience, year=1).itertuples()
    assert (row.to, row.year, row.events, row.exposure * YEAR) == ("dead", 2014, deaths, pytest.approx(days))


def test_a_claim_open_at_the_start_enters_with_its_duration():
    files = policies(("2005-01-01", None, "active")), claims((1, "2008-01-01", "2011-01-01"))
    experience = ms.Experience(*files, start="2010-01-01", end="2012-12-31")
    assert events(experience) == {"claim -> active": 1}
    (row,) = cells(experience, "claim -> active", claim_duration=1).itertuples()
    assert (row.claim_duration, row.exposure * YEAR) == (2, pytest.approx(365))


def test_a_transfer_is_no_new_claim():
    rows = claims((1, "2020-03-01", None), (1, "2019-03-01", "2020-03-01"), site=["facility", "home"])
    experience = ms.Experience(policies(("2010-01-01", "2020-09-01", "dead")), rows, **BLOCK)
    assert events(experience) == {"active -> home": 1, "home -> facility": 1, "facility -> dead": 1}
    assert cells(experience, "facility -> dead", claim_duration=1)["claim_duration"].tolist() == [1]


def test_exhaustion_is_censoring():
    files = policies(("2010-01-01", "2016-01-01", "Exhausted")), claims((1, "2013-01-01", "2016-01-01"))
    experience = ms.Experience(*files, end="2020-12-31", censoring=["exhausted"])
    assert events(experience) == {"active -> claim": 1}
    assert experience.summary().loc["claim -> dead", "exposure"] == pytest.approx(1095 / YEAR)
    assert experience.in_force().empty


def test_claims_a_few_days_apart_can_be_joined():
    rows = claims((1, "2015-01-01", "2015-12-28"), (1, "2016-01-01", "2016-06-28"))
    files = policies(("2010-01-01", "2016-07-01", "dead")), rows
    apart, joined = (ms.Experience(*files, end="2020-12-31", join_days=days) for days in (2, 4))
    assert events(apart) == {"active -> claim": 2, "active -> dead": 1, "claim -> active": 2}
    assert events(joined) == {"active -> claim": 1, "claim -> dead": 1}
    assert joined.summary().loc["claim -> dead", "exposure"] == pytest.approx(547 / YEAR)
    assert "Closed 2 gaps of at most 4 days" in joined.notes[0]


def test_end_dates_that_are_last_days_are_noticed():
    rows = claims(*((n, "2015-01-01", "2016-06-30") for n in range(1, 13)))
    with pytest.warns(ms.FitWarning, match="join_days=1"):
        ms.Experience(policies(*[("2010-01-01", "2016-07-01", "dead")] * 12), rows, end="2016-12-31")


def test_a_claim_is_observed_only_from_its_entry():
    rows = claims(
        (1, "2015-01-01", "2015-02-01"),
        (1, "2015-02-01", "2016-04-01"),
        (2, "2015-01-01", "2015-02-01"),
        site=["home", "facility", "home"],
        seen=["2015-04-01", None, "2015-04-01"],
    )
    experience = ms.Experience(
        policies(*[("2010-01-01", None, "active")] * 2), rows, claim_entry="seen", **BLOCK
    )
    assert events(experience) == {"active -> facility": 1, "facility -> active": 1}
    assert experience.summary().loc["facility -> active", "exposure"] == pytest.approx(366 / YEAR)
    assert "set aside: ended within the elimination period" in experience.reconciliation()["item"].tolist()


def test_a_column_of_the_claims_has_no_value_while_active():
    files = policies(("2010-01-01", None, "active")), claims((1, "2013-01-01", "2014-01-01"), cause="stroke")
    table = cells(ms.Experience(*files, end="2020-12-31"), by="cause")
    assert table.set_index("from")["cause"].fillna("").to_dict() == {"active": "", "claim": "stroke"}


def test_an_executor_and_small_chunks_change_nothing(monkeypatch):
    cuts = {"age": 1, "year": 1, "policy_duration": 0.5, "by": ["sex", "benefit"]}
    usual = cells(block_experience(2000), **cuts)
    monkeypatch.setattr(tabulation, "_CHUNK", 100)
    with ThreadPoolExecutor(2) as executor:
        shared = ms.Experience(*ms.datasets.care_block(2000, 1), executor=executor, **BLOCK)
        pd.testing.assert_frame_equal(cells(shared, **cuts), usual, check_exact=True)


def test_too_many_cells_are_refused(monkeypatch):
    monkeypatch.setattr(tabulation, "MOST_CELLS", 500)
    with pytest.raises(ms.DataError, match="Round any column"):
        block_experience(2000).exposures(age=1, year=1, by="benefit")


def test_the_policies_in_force_carry_their_clocks_and_what_was_paid():
    held = policies(
        ("2010-07-01", None, "active"),
        ("2012-01-01", "2021-06-01", "dead"),
        ("2012-01-01", "2020-12-31", "lapsed"),
        ("2021-01-01", None, "active"),
        sex=list("FMFM"),
        birth_date="1940-01-01",
    )
    rows = claims(
        (1, "2013-01-01", "2014-01-01"),
        (2, "2015-01-01", "2015-06-01"),
        (2, "2020-12-22", "2021-01-11"),
        (2, "2021-03-01", None),
        amount=[700, 50, 200, 999],
    )
    table = ms.Experience(held, rows, end="2020-12-31", claim_paid="amount").in_force()
    assert table.drop(columns="claim_duration").to_dict("list") == {
        "policy": [1, 2],
        "state": ["active", "claim"],
        "issue_state": ["active", "active"],
        "age": [81, 81],
        "years_in_force": [10.5, 9],
        "year": [2021, 2021],
        "policy_duration": [10.5, 9],
        "pool_used": [700, 150],
        "sex": ["F", "M"],
    }
    assert table["claim_duration"].tolist() == pytest.approx([np.nan, 10 / YEAR], nan_ok=True)
