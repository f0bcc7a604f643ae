"""Reading the two files, their contradictions, and the reconciliation."""

import datetime

import pandas as pd
import pytest

import msestimate as ms
from msestimate.observations.files import coded_table

from experience_twins import BLOCK, block_experience, claims, policies

CUTS = {"age": 5, "year": 5, "policy_duration": [2], "claim_duration": [1], "by": ["sex", "benefit"]}


def faulty_files():
    held = policies(
        *[("2010-01-01", None, "active")] * 3,
        ("2010-01-01", "2015-01-01", "dead"),
        ("2010-01-01", None, "dead"),
        ("2010-01-01", "2009-01-01", "lapsed"),
        ("2010-01-01", "2012-01-01", "active"),
        ("2011-01-01", None, "active"),
        ("2012-01-01", None, "active"),
        ("2010-01-01", None, "active"),
        ("2010-01-01", "2015-01-01", "dead"),
        policy=[1, 2, 3, 4, 5, 6, 7, 8, 8, 3, 9],
    )
    rows = claims(
        (1, "2012-01-01", "2016-01-01"),
        (1, "2013-01-01", "2014-01-01"),
        (2, "2009-01-01", "2011-01-01"),
        (4, "2016-01-01", None),
        (77, "2012-01-01", None),
        (3, "2012-01-01", "2013-01-01"),
        (3, "2012-01-01", "2013-01-01"),
        (9, "2014-01-01", "2015-06-01"),
        (8, "2014-01-01", "2015-06-01"),
    )
    return held, rows


FAULTS = {
    "A policy appears twice, and its rows differ": [7, 8],
    "A policy appears twice, as a duplicate row": [9],
    "A policy terminates before its issue": [5],
    "A policy has a status of termination, but no date": [4],
    "A policy has a termination date, but a status in force": [6],
    "A claim has no policy": [4],
    "A claim starts before its policy's issue": [2],
    "A claim starts after the death or other termination of its policy": [3],
    "A claim ends after the death or other termination of its policy": [7],
    "A claim appears twice, as a duplicate row": [6],
    "Claims of one policy overlap": [0, 1],
}


def test_one_error_lists_every_kind_of_contradiction():
    with pytest.raises(ms.DataError, match="faults='drop'") as caught:
        ms.Experience(*faulty_files(), end="2020-12-31")
    assert caught.value.faults.groupby("fault")["row"].agg(list).to_dict() == FAULTS
    assert all(fault in str(caught.value) for fault in FAULTS)
    assert "overlap, in 2 rows of the claims: row 0 (policy 1), row 1 (policy 1)." in str(caught.value)


def test_faults_can_be_dropped_and_are_counted():
    experience = ms.Experience(*faulty_files(), end="2020-12-31", faults="drop")
    assert experience.faults.groupby("fault")["row"].agg(list).to_dict() == FAULTS
    assert experience.in_force()["policy"].tolist() == [3]
    counts = experience.reconciliation().set_index(["section", "item"])["count"].to_dict()
    assert [counts["policies", item] for item in ("read", "used")] == [11, 1]
    assert [counts["rows of claims", item] for item in ("read", "used")] == [9, 1]
    assert counts["policies", "set aside: one of its claims has a fault"] == -4
    for _, section in experience.reconciliation().groupby("section"):
        assert section["count"].iloc[:-1].sum() == section["count"].iloc[-1]


def test_the_reconciliation_matches_the_files():
    held, rows = ms.datasets.care_block(2000, 1)
    counts = block_experience(2000).reconciliation().set_index(["section", "item"])["count"].to_dict()
    gone = held["termination_date"] < "2010-01-01"
    assert counts["policies in force", "at the start"] == ((held["issue_date"] < "2010-01-01") & ~gone).sum()
    assert counts["policies in force", "exits: dead"] == -((held["status"] == "dead") & ~gone).sum()
    assert counts["policies in force", "at the end"] == (held["status"] == "active").sum()
    assert counts["open claims", "at the end"] == rows["end_date"].isna().sum()


def written(frame, form="%Y-%m-%d", never=""):
    dates = [name for name in frame if name.endswith("_date")]
    return frame.assign(**{name: frame[name].dt.strftime(form).fillna(never) for name in dates})


def as_serials(frame):
    dates = [name for name in frame if name.endswith("_date")]
    return frame.assign(**{n: (frame[n] - pd.Timestamp("1899-12-30")).dt.days.fillna(2958465) for n in dates})


FORMS = {
    "csv": lambda frame, path: written(frame, never="NULL").to_csv(path, index=False),
    "day-first": lambda frame, path: written(frame, "%d.%m.%Y", "31.12.9999").to_csv(path, sep=";"),
    "month-first": lambda frame, path: written(frame, "%m/%d/%Y").iloc[::-1].to_csv(path, index=False),
    "compact": lambda frame, path: written(frame, "%Y%m%d", "99991231").to_csv(path, index=False),
    "zoned": lambda frame, path: written(frame, "%Y-%m-%dT00:00:00+02:00").to_csv(path, index=False),
    "serials": lambda frame, path: as_serials(frame).to_csv(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
}


@pytest.mark.parametrize("in_batches", [False, True])
@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_file_gives_the_same_exposures(form, in_batches, tmp_path, monkeypatch):
    if in_batches:
        monkeypatch.setattr(coded_table, "_LEAST_BYTES", 0)
    paths = tmp_path / "policies", tmp_path / "claims"
    for frame, path in zip(ms.datasets.care_block(500, 1), paths, strict=True):
        FORMS[form](frame, path)
    experience = ms.Experience(*paths, reading={"dates": "excel"} if form == "serials" else None, **BLOCK)
    found, usual = (
        it.exposures(**CUTS).to_frame().sort_values(["sex", "benefit"], kind="stable", ignore_index=True)
        for it in (experience, block_experience(500))
    )
    pd.testing.assert_frame_equal(found, usual, check_dtype=False)
    assert "These data are synthetic." in experience.notes


def test_one_workbook_may_hold_both_files(tmp_path):
    block, path = ms.datasets.care_block(500, 1), tmp_path / "block.xlsx"
    with pd.ExcelWriter(path) as book:
        block.claims.to_excel(book, sheet_name="Claims", index=False)
        block.policies.to_excel(book, sheet_name="Policies", index=False)
    pd.testing.assert_frame_equal(
        ms.Experience(path, path, **BLOCK).summary(), block_experience(500).summary()
    )


def test_frames_of_other_types_are_read_alike():
    held, rows = ms.datasets.care_block(500, 1)
    never = held["termination_date"].dt.date.fillna(datetime.date(9999, 12, 31))
    held = held.assign(termination_date=never, status=held["status"].astype("category"))
    rows = rows.assign(start_date=rows["start_date"].dt.tz_localize("Asia/Tokyo"))
    found = ms.Experience(held, rows.convert_dtypes(dtype_backend="pyarrow"), **BLOCK)
    pd.testing.assert_frame_equal(found.summary(), block_experience(500).summary())


def test_identifiers_match_as_numbers_or_as_text():
    held = policies(*[("2010-01-01", None, "active")] * 3, policy=["7", " 007", "A1"])
    table = ms.Experience(held, claims((7.0, "2015-01-01", None)), end="2020-12-31").in_force()
    assert table.set_index("policy")["state"].to_dict() == {"7": "claim", "007": "active", "A1": "active"}


def test_statuses_take_labels_and_one_spelling():
    held = policies(
        *(("2010-01-01", "2012-02-03", status) for status in ("D", "Lapsed", "Lapsed", "LAPSED ", "X"))
    )
    experience = ms.Experience(held, end="2012-12-31", labels={"D": "dead", "X": "moved"}, censoring=["X"])
    assert experience.summary()["events"].to_dict() == {"active -> Lapsed": 3, "active -> dead": 1}


def test_dates_that_could_be_either_way_round_are_refused():
    held = policies(("01/02/2010", "03/04/2015", "dead"), birth_date="05/06/1940")
    with pytest.raises(ms.DataError, match=r"In the policies: .*reading=\{'dates': 'day-first'\}"):
        ms.Experience(held, end="2020-12-31")
    assert ms.Experience(held, end="2020-12-31", reading={"dates": "day-first"}).start.month == 2


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": "01/02/2020"}, "must be a date such as"),
        ({"end": 2020}, "must be a date such as"),
        ({"start": "2021-01-01"}, "after `end`"),
        ({"end": "2001-01-01"}, "No policy is in force"),
        ({"birth": "dob"}, "no column 'dob' for `birth`"),
        ({"claim_state": "site"}, "In the claims: The data have no column 'site'"),
        ({"claim_state": "kind"}, "'Active' is the state of a policy that is not in claim"),
        ({"claim_end": "bad"}, "row 0: '2016-02-30'"),
        ({"claim_end": "years"}, "must hold dates"),
        ({"join_days": 0.5}, "whole number of days"),
        ({"faults": "ignore"}, "not a rule"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    rows = claims((1, "2015-01-01", None), kind="Active", bad="2016-02-30", years=2016.5)
    with pytest.raises(ms.DataError, match=message):
        ms.Experience(policies(("2010-01-01", None, "active")), rows, **{"end": "2020-12-31"} | changes)


def test_a_lapse_study_needs_no_births():
    held = policies(("2010-01-01", "2012-01-01", "lapsed"), age=60).drop(columns="birth_date")
    experience = ms.Experience(held, end="2020-12-31")
    assert "Column 'age' is not used" in experience.notes[0]
    with pytest.raises(ms.DataError, match="no dates of birth"):
        experience.exposures(age=1)
