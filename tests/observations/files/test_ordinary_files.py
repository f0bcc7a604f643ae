"""One test for each way in which a file can mislead."""

import datetime

import numpy as np
import pandas as pd
import pytest

import msestimate as ms
from msestimate.observations.panel.follow_up import follow_up

from cohorts import table
from saved_forms import RATES


@pytest.fixture
def file(tmp_path):
    def write(content):
        path = tmp_path / "data.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


def noted(data, words):
    return any(words in note for note in (data.attrs["notes"] if hasattr(data, "attrs") else data.notes))


@pytest.mark.parametrize(
    ("content", "note"),
    [
        ("# Exported: 2022-11-18\n# Source: claims\nx,y\n1.5,2000\n3,40\n", "2 lines above"),
        ("Claims, by year\nx;y\n1,5;2000\n3;40\n", "decimal comma"),
        ("x;y\n1,5;2.000\n3;40\n", "thousands separators in 'y'"),
        ("x;y\n1.5;2'000\n3;40\n", "thousands separators in 'y'"),
        ('x,y\n1.5,"$2,000"\n3,$40\n', "currency signs"),
        ("x   y\n1,5   2000\n3   40\n", "decimal comma"),
        ("x,y\nyears,-\n1.5,2000\n3,40\n", "row of units"),
        ("x,y\n1.5,2000\nx,y\n3,40\n", "repeating the column names"),
        ("x,y\n---,---\n1.5,2000\n3,40\n(2 rows affected)\n", "remarks below"),
        ("```\nx,y\n1.5,2000\n3,40\n```\n", "1 line above"),
        ("x,y\n1.5,2000\n3,40\nTotal,2040\n", "row 4, which holds totals"),
        ("g,x,y\na,1.5,2000\nb,3,40\n,4.5,2040\n", "row 4, which holds totals"),
        ('x,y,\n"1.5" ,2000\n３,40,,\n', None),  # noqa: RUF001
    ],
)
def test_what_surrounds_a_table_is_skipped_and_noted(file, content, note):
    read = ms.read_file(file(content))
    assert read[["x", "y"]].to_numpy().tolist() == [[1.5, 2000], [3, 40]]
    assert noted(read, note) if note else not read.attrs["notes"]


@pytest.mark.parametrize(
    ("cells", "options"),
    [(";12.080\n2;9.100", {",": 12080, ".": 12.08}), (";12,080\n2;9,100", {",": 12.08, ".": 12080})],
)
def test_a_mark_that_may_be_decimal_or_thousands_is_asked_about(file, cells, options):
    path = file(f"deaths;exposure\n1{cells}\n")
    with pytest.raises(ms.DataError, match=r"reading=\{'decimal': ','\}"):
        ms.Exposures.from_deaths(path)
    for mark, first in options.items():
        assert ms.Exposures.from_deaths(path, reading={"decimal": mark}).to_frame()["exposure"][0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("deaths;exposure\n1;0,5\n2;1.5\n3;7,5\n", "'0,5'"),
        ("deaths;exposure\n1;0,5\n2;about 3\n3;7,5\n", "row 3: 'about 3'\n"),
        ("deaths,exposure\n1,1_0\n", "'1_0'"),
        ("deaths,exposure\n1,5\n2,unknown\n3,6\n", r"reading=\{'missing_values': \['unknown'\]\}"),
        ("deaths,exposure\n1,5\n2,#DIV/0!\n3,6\n", "#DIV/0!"),
        ("deaths,exposure\n1,5\n2,6\n3\n", "Row 4 .* has 1 fields"),
        ("deaths:exposure\n1:5\n", "name the separator"),
        ("DEATHS,Deaths,exposure\n1,2,5\n", "It could be 'DEATHS', 'Deaths'"),
        ('\n<!-- portal -->\n<html lang="en"><body>Sign in', "web page"),
        ('[{"deaths": 1}]', "JSON"),
        ("%PDF-1.7\n", "PDF"),
        (b"\x1f\x8b\x08\x00", "cut short"),
    ],
)
def test_a_fault_is_named(file, content, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Exposures.from_deaths(file(content))


@pytest.mark.parametrize(
    ("reading", "message"),
    [
        ({"seperator": ";"}, "Did you mean 'separator'"),
        ({"encoding": "hex"}, "an encoding"),
        ("utf-8", "a dict"),
    ],
)
def test_a_bad_option_is_explained(file, reading, message):
    with pytest.raises(ms.DataError, match=message):
        ms.read_file(file("x\n1\n"), reading=reading)


def test_stated_options_settle_the_layout(file):
    path = file("a:b\n1:2\nx:y\n-99:Łódź\n".encode("cp1250"))
    read = ms.read_file(
        path, reading={"separator": ":", "header": 3, "encoding": "cp1250", "missing_values": [-99]}
    )
    assert np.isnan(read["x"].item())
    assert read["y"].item() == "Łódź"


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["décédé", "Größe", "São João"]),
        ("cp1251", ["здоров", "болен", "умер"]),
        ("cp932", ["健康です", "要介護", "死亡した"]),
    ],
)
def test_a_code_page_is_recognised_and_noted(file, encoding, names):
    read = ms.read_file(file("\n".join(["n,state", *(f"1,{name}" for name in names)]).encode(encoding)))
    assert read["state"].tolist() == names
    assert noted(read, "not UTF-8")


def test_a_state_or_level_called_total_is_kept(file):
    degrees = ms.Exposures.from_deaths(
        file("disability,deaths,exposure\nnone,1,90\npartial,2,50\ntotal,9,30\n")
    )
    assert len(degrees.to_frame()) == 3
    assert "total" in ms.Panel(file("subject,time,state\n1,0,partial\n1,1,partial\n1,2,total\n")).states


def test_records_that_resemble_remarks_or_totals_are_kept(file):
    rows = "subject,time,state,x,y\n#1,2020-01-01,partial,1,1\n#1,2021-01-01,partial,1,1\n"
    for last in ("#1,2022-01-01,dead,,", "#1,2022-01-01,total,,"):
        assert ms.Panel(file(rows + last)).summary()["rows"] == 3


def test_an_age_called_total_is_dropped_even_if_rows_were_filtered_out(file):
    read = ms.Exposures.from_deaths(file("age,deaths,exposure\n60,1,9\n61,2,8\nTotal,50,700\n"))
    assert read.to_frame()["age"].tolist() == [60, 61]


def test_a_column_of_age_at_entry_with_a_capital_stays_a_covariate():
    rows = table((1, 0, "a", 60), (1, 2, "b", 60), (2, 0, "a", 70), (2, 3, "a", 70), columns=["Age"])
    assert not follow_up(ms.Panel(rows), absorbing=["b"], variables=["Age"]).warnings
    assert noted(ms.Register(rows.assign(year=[1, 3, 1, 2])), "'Age' is not the age at each entry")


def test_subtotals_and_margins_are_not_counted_twice(file):
    rows = "sex,age,deaths,exposure\nF,60,1,9\nM,60,2,8\nTotal,60,3,17\nF,61,1,7\nM,61,4,6\nTotal,61,5,13\n"
    assert ms.Exposures.from_deaths(file(rows)).summary()["events"].item() == 8
    square = ms.Counts(file(",a,b,Total\nA,8,2,10\nb,1,5,6\nTotal,9,7,16\n"))
    assert square.transition_counts().to_numpy().tolist() == [[8, 2], [1, 5]]


def test_codes_stay_apart_or_are_refused_if_a_spreadsheet_rounded_them(file):
    clinics = ms.Exposures.from_deaths(file("clinic,deaths,exposure\n007,1,5\n7,1,5\n"))
    assert clinics._levels("clinic").levels == ("007", "7")
    panel = ms.Panel(file("subject;time;state\n1e+05;0;1,0\n100000;0,5;2\n"))
    assert (panel.states, panel.summary()["subjects"]) == (("1", "2"), 1)
    with pytest.raises(ms.DataError, match="a spreadsheet has rounded"):
        ms.Panel(file("subject,time,state\n1.23457E+11,0,a\n1.23457E+11,1,b\n"))


def test_na_is_a_state_if_the_model_has_it_and_otherwise_missing(file):
    panel = ms.Panel(file("subject,time,state\n1,0,None\n1,1,NA\n1,3,None\n"))
    assert panel.summary()["rows without a state"] == 1
    assert ms.known({"None -> dead": 0.1}).score(panel) == pytest.approx(-0.3)
    swap = (1 - np.exp(-0.2 * np.array([1, 2]))) / 2
    assert ms.known({"None -> NA": 0.1, "NA -> None": 0.1}).score(panel) == pytest.approx(np.log(swap).sum())
    assert not noted(panel._matched(["None", "NA"]), "as missing")


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_na_as_a_level_is_asked_about(file):
    path = file("region,deaths,exposure\nEU,3,50\nNA,8,50\n")
    model = ms.MultiState({"alive -> dead": "~ region"})
    with pytest.raises(ms.DataError, match=r"If 'NA' is a name, pass reading=\{'missing_values': \[\]\}"):
        model.fit(ms.Exposures.from_deaths(path))
    fit = model.fit(ms.Exposures.from_deaths(path, reading={"missing_values": []}))
    assert float(fit.rates(covariates={"region": "NA"})["alive -> dead"]) == pytest.approx(0.16, rel=1e-5)


def test_case_and_spaces_in_states_do_not_matter():
    rows = [(1, 0, "well"), (1, 1, "well"), (1, 2, "dead"), (2, 0, "sick"), (2, 1, "dead")]
    typed = table(*rows).assign(state=["Well", "WELL ", "Dead", "si ck", "dead"])
    known = ms.known(RATES)
    for options in ({"exact": True}, {"exact_entry": ["DEAD"]}):
        assert known.score(ms.Panel(typed, **options)) == known.score(ms.Panel(table(*rows), **options))
    assert noted(ms.Panel(typed), "Read the state 'Well' as")
    assert ms.Panel(typed, labels={"well": "H"}).states[0] == "H"
    cells = pd.DataFrame({"from": ["Well", "WELL"], "to": ["well", "Dead"], "count": [8, 2]})
    assert ms.known({"well -> dead": 0.2}).score(ms.Counts(cells)) == pytest.approx(
        -1.6 + 2 * np.log(1 - np.exp(-0.2))
    )
    exposures = ms.Exposures(cells.tail(1).assign(events=2, exposure=10))
    assert ms.known({"well -> dead": 0.2}).score(exposures) == ms.known({"WELL -> Dead": 0.2}).score(
        exposures
    )


@pytest.mark.parametrize(("one", "other"), [("a", "A"), ("sick", "Sick")])
def test_states_that_a_model_tells_apart_only_by_case_stay_apart(one, other):
    panel = ms.Panel(table((1, 0, one), (1, 2, other), (2, 0, one), (2, 1, one)), exact=True)
    assert ms.known({f"{one} -> {other}": 0.5}).score(panel) == pytest.approx(np.log(0.5) - 1.5)
    assert ms.known({f"{one} -> dead": 0.5}).score(panel) == pytest.approx(-1.5)


@pytest.mark.filterwarnings("ignore:.*fitted events?")  # the data are tiny on purpose
def test_a_formula_finds_a_column_whatever_its_case_but_never_a_frozen_clock():
    cells = pd.DataFrame({"Age": [60, 61], "Smokes Daily": [0, 1], "Deaths": [3, 6], "EXPOSURE": [50, 50]})
    fit = ms.MultiState({"alive -> dead": "~ smokes_daily"}).fit(ms.Exposures.from_deaths(cells))
    assert float(fit.rates(covariates={"smokes_daily": 1})["alive -> dead"]) == pytest.approx(0.12, rel=1e-5)
    with pytest.raises(ms.DataError, match="Write `age`"):
        ms.MultiState({"alive -> dead": "~ AGE"}).fit(ms.Exposures.from_deaths(cells))


def test_years_lived_are_not_taken_for_survivors():
    with pytest.raises(ms.DataError, match="years lived"):
        ms.life_table({"Age": [0, 1], "Lx": [99, 50]})


def days(*times, **options):
    return ms.Panel(table(*((1, time, "a") for time in times)), **options).summary()["person-years"] * 365.25


@pytest.mark.parametrize(
    "times",
    [
        ("2/1/2020", "13/3/2020"),
        ("01-02-2020", "03-13-2020"),
        ("02.01.2020", "13.03.2020 00:00"),
        ("2020/1/2", "2020.03.13"),
        ("2-Jan-2020", "13 March 2020"),
        ("Thursday, January 2nd, 2020", "Mar. 13, 2020"),
        ("02JAN2020:12:00:00", "3/13/2020 12:00 PM"),
        ("2. Januar 2020", "13 de marzo de 2020"),
        (20200102, 20200313),
        (datetime.date(2020, 1, 2), "2020-03-13T00:00:00Z"),
    ],
)
def test_dates_in_every_form(times):
    assert days(*times) == pytest.approx(71)


@pytest.mark.parametrize(
    ("times", "message", "reading", "length"),
    [
        (("01/02/2020", "01/03/2020"), "01 February 2020 or 02 January 2020", {"dates": "month-first"}, 1),
        (("20-01-19", "21-01-19"), "day-first or year-first", {"dates": "year-first"}, 366),
        (("19/03/01", "20/07/01", "31/07/01"), "or year-first", {"dates": "year-first"}, 4505),
        (("02/01/19", "28/03/21", "31/02/20"), "row 2: '31/02/20'", None, None),
        ((43832, 43903), "Excel's dates", {"dates": "excel"}, 71),
        (("13/12/49", "13/12/50"), "century", {"earliest_year": 1900, "dates": "day-first"}, 365),
        (("13/01/2020", "01/14/2020"), "mix two orders", None, None),
        (("13/01/2020", "31/02/2020"), "row 1: '31/02/2020'", None, None),
        ((datetime.datetime(2020, 2, 1), "13/01/2020"), "swapped", None, None),
    ],
)
def test_ambiguous_dates_are_asked_about(times, message, reading, length):
    with pytest.raises(ms.DataError, match=message):
        days(*times)
    assert reading is None or days(*times, reading=reading) == pytest.approx(length)


def test_a_birth_gives_ages_and_helps_to_settle_the_order():
    rows = table((1, "01/02/2020", "a", "25/01/1950"), (1, "01/03/2020", "a", "25/01/1950"), columns=["dob"])
    ages = ms.Panel(rows, birth="dob")._records.age * 365.25
    assert ages == pytest.approx(
        [(datetime.date(2020, m, 1) - datetime.date(1950, 1, 25)).days for m in (2, 3)]
    )
    with pytest.raises(ms.DataError, match="century"):
        ms.Panel(rows.assign(dob="25/01/24"), birth="dob", reading={"dates": "day-first"})


@pytest.mark.parametrize(
    ("groups", "starts", "widths"),
    [
        (["<1", "1-4", "5 to 9", "110+"], [0, 1, 5, 110], [1, 4, 5, 3]),
        (["0", "1–4 years", "85 and over"], [0, 1, 85], [1, 4, 9]),
        (["60-65", "65-70", "[70, 80)"], [60, 65, 70], [5, 5, 10]),
        (["0-1", "1-4", "5-9"], [0, 1, 5], [1, 4, 5]),
        (["65-69"], [65], [5]),
    ],
)
def test_age_groups_give_their_widths(groups, starts, widths):
    cells = pd.DataFrame({"age": groups, "deaths": 1, "exposure": 9, "from": "a", "to": "a", "count": 2})
    for data in (ms.Exposures.from_deaths(cells), ms.Counts(cells)):
        assert data.to_frame()[["age", "width"]].to_numpy().T.tolist() == [starts, pytest.approx(widths)]


def test_an_open_group_states_its_rule_and_takes_another():
    cells = pd.DataFrame({"age": ["80-84", "85+"], "deaths": 1, "exposure": 9})
    assert noted(ms.Exposures.from_deaths(cells), "from 85 is taken as 9 years wide")
    assert ms.Exposures.from_deaths(cells, open_width=12).to_frame()["width"].tolist() == [5, 12]
    with pytest.raises(ms.DataError, match="give their own widths"):
        ms.Exposures.from_deaths(cells, width=10)
    with pytest.raises(ms.DataError, match="into dates"):
        ms.Exposures.from_deaths(cells.assign(age=["Oct-14", "15-19"]), age="age")


def test_the_middle_of_an_open_group_is_near_its_mean_age_in_sweden(outside_data):
    years = pd.read_csv(outside_data / "sweden_counties_2011_2015.csv").groupby("age")["exposure"].sum()
    for start in (65, 75, 85, 90, 95):
        group = ms.Exposures.from_deaths(pd.DataFrame({"age": [f"{start}+"], "deaths": 1, "exposure": 9}))
        mean = np.average(years.loc[start:].index + 0.5, weights=years.loc[start:])
        assert group._clock("age").item() == pytest.approx(mean, abs=1)


def test_the_age_groups_of_england_and_wales(outside_data):
    path = outside_data / "england_wales_districts_2014.csv"
    cells = ms.Exposures.from_deaths(path, age="age_group", exposure="population").to_frame()
    assert (cells["age"] == cells["age_start"]).all()
    assert cells.groupby("age")["width"].first().tolist()[:-1] == np.diff(np.unique(cells["age"])).tolist()


@pytest.mark.parametrize("ages", [["85+"], [84, "85+"]])
def test_a_table_of_rates_may_have_no_range_but_its_open_group(ages):
    fit = ms.rate_table({"age": ages, "alive -> dead": [0.2] * len(ages)})
    assert float(fit.life(state="alive", age=90).expectancy()["total"]) == pytest.approx(5)
