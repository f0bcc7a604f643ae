from itertools import product

import numpy as np
import pandas as pd
import pytest

import msestimate as ms

PATTERNS = pd.DataFrame(
    {"pattern": ["111", "110", "101", "100", "011", "010", "001"], "count": [500, 60, 50, 70, 90, 20, 100]}
)


def entries(*patterns):
    """A row for each subject and year from 2007, with a mark of presence."""
    rows = [(i, 2007 + n, int(mark)) for i, code in enumerate(patterns) for n, mark in enumerate(code)]
    return pd.DataFrame(rows, columns=["subject", "year", "present"])


def histories(panel):
    """The initials of each person's states."""
    frame = panel._table.frame
    return frame.groupby("subject", observed=True)["state"].agg(lambda s: "".join(x[0] for x in s)).to_dict()


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ({}, ["sssssd"]),
        ({"gaps": "recovery"}, ["swwssd"]),
        ({"gaps": "death"}, ["sd", "ssd"]),
        ({"gaps": "censor"}, ["s", "ssd"]),
        ({"disappearance": "censor"}, ["sssss"]),
        ({"disappearance": "recovery"}, ["sssssww"]),
        ({"longest_gap": 1}, ["sd", "ssd"]),
        ({"longest_gap": 2}, ["sssssd"]),
        ({"absent_years": 2}, ["sssssd"]),
        ({"absent_years": 3}, ["sssss"]),
        ({"onset": True, "gaps": "death"}, ["wsd", "ssd"]),
    ],
)
def test_each_rule_gives_its_history(rules, expected):
    found = histories(ms.Register(entries("01001100", "11111111", "00000000"), **rules).to_panel())
    assert [found[name] for name in ("0", "0 (2)") if name in found] == expected
    assert found["1"] == "s" * (9 - rules.get("absent_years", 1))
    assert found.get("2") == ("w" * 8 if rules.get("onset") else None)


def test_forty_percent_of_gaps_are_reassigned_as_in_akat():
    register = ms.Register.from_patterns(PATTERNS, first_year=2007, gaps="death", reassign=0.4)
    counts = register.to_counts().to_frame().set_index(["time", "to"])["count"]
    # 20 of the 50 with code 101 become 111. The other 30 count as 100 and, anew, as 001.
    assert counts.to_dict() == pytest.approx(
        {(2007, "sick"): 580, (2007, "dead"): 100, (2008, "sick"): 610, (2008, "dead"): 80}
    )
    assert [note.split(": ")[-1] for note in register.notes] == ["20 of 50.", "30.", "150.", "210."]
    assert register.patterns().to_dict() == PATTERNS.set_index("pattern")["count"].to_dict()
    assert "Register of 890 subjects, 2007 to 2009" in repr(register)


def test_a_seed_chooses_that_share_of_gaps_whatever_the_order_of_rows():
    frame = entries(*np.repeat(PATTERNS["pattern"], PATTERNS["count"]))
    register, shuffled = (ms.Register(f, gaps="death", reassign=0.4) for f in (frame, frame[::-1]))
    pd.testing.assert_frame_equal(
        register.to_panel(seed=1).transition_counts(), register.to_counts().transition_counts()
    )
    assert histories(register.to_panel(seed=1)) == histories(shuffled.to_panel(seed=1))
    assert histories(register.to_panel(seed=1)) != histories(register.to_panel(seed=2))
    with pytest.raises(ms.DataError, match="needs a `seed`"):
        register.to_panel()


@pytest.mark.parametrize("gaps", ["death", "recovery", "censor"])
def test_fractional_counts_are_the_mean_over_every_choice_of_gaps(gaps):
    def counts(first, second, **options):
        register = ms.Register(entries(f"1{first}1{second * 2}10", "1111111"), gaps=gaps, **options)
        return register.to_counts().to_frame().groupby(["time", "from", "to"])["count"].sum()

    probability = {"1": 0.3, "0": 0.7}
    cases = [probability[a] * probability[b] * counts(a, b) for a, b in product("01", repeat=2)]
    mean = pd.concat(cases).groupby(level=[0, 1, 2]).sum()
    assert counts("0", "0", reassign=0.3).to_dict() == pytest.approx(mean.to_dict())


def test_dated_entries_carry_their_ages_and_covariates_into_both_forms():
    rows = [
        ("007", "2007-03-01", 60, "F"),
        ("007", "2007-11-01", 61, None),
        ("007", "2009-12-01", 63, "F"),
        ("7", "2008-05-01", 40, "M"),
    ]
    frame = pd.DataFrame(rows, columns=["id", "date", "age", "sex"])
    register = ms.Register(frame, subject="id", year="date", covariates=["sex"], labels={"sick": "ihd"})
    columns = ["sex", "age", "time", "from", "to", "count"]
    from_panel = ms.Counts.from_panel(register.to_panel(), covariates=["sex", "age", "time"])
    for counts in (register.to_counts(), from_panel):
        assert counts.to_frame()[columns].to_numpy().tolist() == [
            ["F", 60, 2007, "ihd", "ihd", 1],
            ["F", 61, 2008, "ihd", "ihd", 1],
            ["M", 40, 2008, "ihd", "dead", 1],
        ]
    assert "Merged 1 row repeating a subject and year." in register.notes
    with pytest.raises(ms.DataError, match="subject 007, rows 0 and 1"):
        ms.Register(frame.fillna("M"), subject="id", year="date", covariates=["sex"])
    with pytest.raises(ms.DataError, match="advance with the years"):
        ms.Register(frame.assign(age=60), subject="id", year="date")
    with pytest.warns(ms.FitWarning, match="last_year=2008"):
        ms.Register(frame.replace("2009-12-01", "2009-06-01"), subject="id", year="date")


def test_nobody_is_well_before_birth():
    frame = entries("001", "000").assign(age=[None, None, 1, 50, 51, 52])
    assert histories(ms.Register(frame, onset=True).to_panel()) == {"0": "ws", "1": "www"}


def test_onset_warns_without_the_people_who_never_appear():
    with pytest.warns(ms.FitWarning, match="far too high"):
        ms.Register(entries("011", "111"), onset=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"gaps": "filled"}, "Did you mean 'fill'"),
        ({"reassign": 0.4}, "what the others are"),
        ({"gaps": "death", "reassign": 40}, "share from 0 to 1"),
        ({"absent_years": 3}, "too short"),
        ({"longest_gap": 0}, "at least 1"),
        ({"last_year": 2010}, "no entry at all in 2010"),
        ({"first_year": 2009}, "at least two years"),
        ({"labels": {"ill": "ihd"}}, "no state 'ill'"),
        ({"labels": {"sick": "dead"}}, "apart"),
    ],
)
def test_bad_rules_are_refused(options, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Register(entries("101", "111"), **options)


def test_codes_that_lost_their_leading_zeros_are_refused():
    for codes in ([111, 10], ["111", "10"]):
        with pytest.raises(ms.DataError, match="all its digits"):
            ms.Register.from_patterns(pd.DataFrame({"pattern": codes}), first_year=2007)
