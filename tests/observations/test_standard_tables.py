"""Reading standard tables, and looking up their rates."""

import json

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.observations.published.table_rates import TableRates

from saved_forms import SELECT, ULTIMATE, xtbml

BY_SEX = pd.DataFrame(
    {"age": [60, 65, 70, 60, 70], "sex": list("FFFMM"), "rate": [0.01, 0.02, 0.04, 0.03, 0.06]}
)


def points(**columns):
    return {name: np.array(values) for name, values in columns.items()}


def probabilities(table, **columns):
    return -np.expm1(-TableRates(table).at(points(**columns)))


def test_a_row_holds_up_to_the_next_row_of_its_own_level():
    rates = TableRates(ms.standard_table(BY_SEX.sample(frac=1, random_state=0)))
    at = points(age=[59.9, 60, 64.9, 65, 67, 74.9, 75, 79.9, 80, 62], sex=list("FFFFMFFMMX"))
    inside = ~rates.outside(at)
    assert inside.tolist() == [False, True, True, True, True, True, False, True, True, False]
    assert rates.at(at)[inside].tolist() == [0.01, 0.01, 0.02, 0.03, 0.04, 0.06, 0.06]
    assert np.flatnonzero(rates.undefined(at)).tolist() == [0, 9]
    assert rates.breaks("age").tolist() == [65, 70]


def test_a_number_is_matched_exactly_unless_it_is_a_clock():
    table = ms.standard_table({"year": [2000, 2005], "duration": [0, 0], "rate": [0.2, 0.1]})
    at = points(year=[2000, 2003, 2009, 2010], duration=[0, 0, 50, 0])
    assert TableRates(table).outside(at).tolist() == [False, True, True, True]
    assert TableRates(table, ["year", "duration"]).outside(at).tolist() == [False, False, False, True]


def test_integrals_and_averages_are_cut_at_every_step():
    rows = {"age": [60, 60, 61, 61], "duration": [0, 0.5] * 2, "rate": [1.0, 2.0, 3.0, 4.0]}
    rates = TableRates(ms.standard_table(rows), ["duration"])
    start = points(age=[60.25, 60.75, 61], duration=[0, 0, 0])
    assert rates.integrated(start, np.array([1.0, 1.0, 0.0])) == pytest.approx([2, 3, 0])
    assert rates.averaged(start, points(age=[1, 0.25, 0], duration=[1, 2, 0])) == pytest.approx([2, 1.75, 3])


def test_a_select_table_goes_by_attained_age_and_whole_policy_years(tmp_path):
    (path := tmp_path / "select.xml").write_text(xtbml(SELECT, ULTIMATE))
    table = ms.standard_table(path)
    found = probabilities(table, age=[60, 61.5, 61.5, 62, 62, 64], policy_duration=[0, 0.9, 1, 1, 2, 30])
    assert found == pytest.approx([0.1, 0.15, 0.2, 0.25, 0.4, 0.6])
    assert TableRates(table).outside(points(age=[62, 60], policy_duration=[0, 5])).all()
    chosen = ms.standard_table(path, where={"issue_age": 61})
    assert probabilities(chosen, age=[61, 62, 63]) == pytest.approx([0.15, 0.25, 0.5])


def test_the_societys_policy_years_count_from_one(tmp_path):
    lapses = xtbml((["Duration"], {1: 0.1, 2: 0.05}), content="Termination Voluntary")
    (path := tmp_path / "lapses.xml").write_text(lapses)
    with pytest.raises(ms.DataError, match="q='value'"):
        ms.standard_table(path)
    table = ms.standard_table(path, q="value")
    assert probabilities(table, policy_duration=[0.5, 1.5, 9]) == pytest.approx([0.1, 0.05, 0.05])


def test_survivors_abridged_probabilities_and_life_tables_agree():
    lx = {"age": [60, 65, 70], "lx": [1000, 900, 720]}
    qx = {"age": ["60-64", "65-69", "70+"], "qx": [100, 200, 1000]}
    for table in (lx, ms.life_table(lx, closing="hold"), ms.standard_table(qx, abridged=True, per=1000)):
        rates = TableRates(ms.standard_table(table))
        assert rates.at(points(age=[62, 69, 90])) == pytest.approx(-np.log([0.9, 0.8, 0.8]) / 5)
        assert rates.outside(points(age=[69, 70])).tolist() == [False, True]


def test_a_scale_by_age_compounds_in_whole_years():
    scale = {"F": {"age": [60, 61], "improvement": [0.02, 0.01]}, "M": {"age": [60], "improvement": [0.03]}}
    base = {"age": [60, 61, 62], "q": [0.1, 0.2, 0.3]}
    table = ms.standard_table({"F": base, "M": base}, by="sex", improvement=scale, base_year=2020)
    found = probabilities(table, age=[60, 62, 61, 60], year=[2020.9, 2030.5, 2022, 2018], sex=list("FFMF"))
    assert found == pytest.approx([0.1, 0.3 * 0.99**10, 0.2 * 0.97**2, 0.1 / 0.98**2])


def test_a_scale_by_age_and_year_goes_on_with_its_last_year(tmp_path):
    scale = {60: {2014: 0.05, 2015: 0.01, 2016: 0.02}, 61: {2014: 0.0, 2015: 0.03, 2016: -0.01}}
    (path := tmp_path / "scale.xml").write_text(xtbml((["Age", "Year"], scale), content="Projection Scale"))
    table = ms.standard_table({"age": [60, 61], "q": [0.1, 0.2]}, improvement=path, base_year=2014)
    table = ms.StandardTable._restored(json.loads(json.dumps(table._plain(), allow_nan=False)))
    found = probabilities(table, age=[60, 60, 60, 61], year=[2013, 2014, 2015, 2018])
    assert found == pytest.approx([0.1 / 0.95, 0.1, 0.1 * 0.99, 0.2 * 0.97 * 1.01**3])
    assert TableRates(table).outside(points(age=[60, 60], year=[2012.9, 2100])).tolist() == [True, False]


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        ({"age": [60], "mortality": [0.1]}, {}, "needs a column 'rate' or 'q'"),
        ({"age": [60, 61], "q": [0.1, 1.5]}, {}, r"from 0 to 1\.\n  row 1"),
        ({"age": [60, 61], "rate": [-4, -3]}, {}, "not their logarithms"),
        ({"age": [60, 61], "rate": [8, 90]}, {}, "per=1000"),
        ({"age": [60, 60], "rate": [0.1, 0.2]}, {}, "one row for each age"),
        ({"age": [60, 61, 62], "rate": [0.1, None, 0.2]}, {}, "empty between two ages.*\n  at age 61"),
        ({"age": ["60-64", "70-74"], "rate": [0.1, 0.2]}, {}, "at age 65"),
        ({"age": [60, 65], "qx": [0.1, 0.2]}, {}, "abridged"),
        ({"age": [60, 61], "sex": ["F", None], "q": [0.1, 0.2]}, {}, "needs a value in column 'sex'"),
        ({"F": BY_SEX, "M": BY_SEX}, {}, "by='sex'"),
        (BY_SEX, {"improvement": 0.01}, "base_year"),
        (BY_SEX, {"improvement": 1.5, "base_year": 2020}, "Divide percentages"),
        (
            BY_SEX,
            {"improvement": {"year": [2030], "improvement": [0.01]}, "base_year": 2020},
            "starts in 2030",
        ),
        (BY_SEX, {"improvement": {"year": [1], "improvement": [0.01]}, "base_year": 2020}, "calendar years"),
        (BY_SEX, {"rename": {"gender": "sex"}}, "which the table lacks"),
        (0.1, {}, "not float"),
    ],
)
def test_a_faulty_table_is_refused(source, options, message):
    with pytest.raises(ms.DataError, match=message):
        ms.standard_table(source, **options)
