"""The files of the Human Mortality Database and of the Society of Actuaries."""

import re

import numpy as np
import pytest

import msestimate as ms

from saved_forms import HMD_DEATHS, HMD_EXPOSURE, SELECT, SOA_EXPORT, ULTIMATE, xtbml


@pytest.fixture
def file(tmp_path):
    def write(content, name="table"):
        (tmp_path / name).write_bytes(content.encode("utf-8" if content.startswith("<") else "cp1252"))
        return tmp_path / name

    return write


def probabilities(fit):
    return -np.expm1(-fit.table().iloc[:, 0])


def test_hmd_files_with_titles_missing_values_and_an_open_age(file):
    paths = file(HMD_DEATHS, "Deaths_1x1.txt"), file(HMD_EXPOSURE, "Exposures_1x1.txt")
    read = ms.Exposures.from_hmd(*paths)
    assert read.to_frame()[["sex", "age", "width", "time", "events", "exposure"]].to_numpy().tolist() == [
        ["female", 108, 1, 2020, 4, 8],
        ["female", 109, 1, 2020, 3.5, 5],
        ["female", 110, 3, 2020, 1, 2],
        ["male", 108, 1, 2020, 2, 3],
    ]
    assert list(ms.read_file(paths[0])) == ["Year", "Age", "Female", "Male", "Total"]
    assert sum(note.startswith("Dropped 1 cell") for note in read.notes) == 2
    assert ms.Exposures.from_hmd(*paths, sex="Total", ages=[110, 110]).summary()["events"].item() == 2


@pytest.mark.parametrize(
    ("deaths", "message"),
    [
        ("<!DOCTYPE html>\n<html><title>Log in</title></html>", "web page"),
        (HMD_EXPOSURE, "holds exposure to risk"),
        (HMD_DEATHS.replace("Utopia", "Arcadia"), "one population"),
        (HMD_DEATHS.replace("2020", "2019"), "no year and age in common"),
        (HMD_DEATHS.replace("109", "108"), "Lexis"),
    ],
)
def test_the_wrong_hmd_file_is_named(file, deaths, message):
    with pytest.raises(ms.DataError, match=message):
        ms.Exposures.from_hmd(file(deaths, "Deaths_1x1.txt"), file(HMD_EXPOSURE))


@pytest.mark.parametrize("content", [xtbml(SELECT, ULTIMATE), SOA_EXPORT])
def test_select_rates_run_on_to_the_ultimate_ones(file, content):
    path = file(content)
    for issue, expected in (
        (60, {60: 0.1, 61: 0.2, 62: 0.4, 63: 0.5, 64: 0.6}),
        (61, {61: 0.15, 62: 0.25, 63: 0.5, 64: 0.6}),
        (62, {63: 0.3, 64: 0.6}),
        ("ultimate", {62: 0.4, 63: 0.5, 64: 0.6}),
    ):
        fit = ms.life_table(path, where={"issue_age": issue}, closing="uniform")
        assert probabilities(fit).to_dict() == pytest.approx(expected)
    assert ms.read_file(path)["qx"].isna().sum() == 1
    with pytest.raises(ms.DataError, match=r"select table\. Choose an age at issue"):
        ms.life_table(path)


def test_ultimate_rates_that_are_listed_by_age_at_issue_are_moved(file):
    def q(age):
        return round(0.001 * 1.1 ** (age - 40), 8)

    ages = range(40, 60)
    select = {age: {year + 1: q(age + year) for year in range(5)} for age in ages}
    for shift in (0, 5):
        path = file(xtbml((["Age", "Duration"], select), (["Age"], {age: q(age + shift) for age in ages})))
        found = probabilities(ms.life_table(path, where={"issue_age": 45}, closing="hold"))
        assert found.to_dict() == pytest.approx({age: q(age) for age in range(45, 60 + shift)})


@pytest.mark.parametrize("select", [SELECT, (["Age", "Duration=1"], {60: 0.1, 61: 0.15})])
def test_an_axis_with_one_point_may_be_left_out_of_the_values(file, select):
    path = file(xtbml(select, (["Age", "Duration=3"], {61: 0.2} | ULTIMATE[1])))
    found = probabilities(ms.life_table(path, where={"issue_age": 60}, closing="uniform"))
    assert found.to_dict() == pytest.approx({60: 0.1, 61: 0.2, 62: 0.4, 63: 0.5, 64: 0.6})


@pytest.mark.parametrize(("name", "further"), [("AM92", {}), ("92 Series", {42: {1: "", 2: 0.001044}})])
def test_select_rates_that_are_listed_by_attained_age(file, name, further):
    """The figures are AM92's, whose row of age 41 holds q[41] and q[40]+1."""
    select = {40: {1: 0.000788, 2: 0.000887}, 41: {1: 0.000851, 2: 0.000962}} | further
    path = file(xtbml((["Age", "Duration"], select), (["Age"], {42: 0.001104, 43: 0.001208}), name=name))
    found = probabilities(ms.life_table(path, where={"issue_age": 40}, closing="hold"))
    assert found.to_dict() == pytest.approx({40: 0.000788, 41: 0.000962, 42: 0.001104, 43: 0.001208})


def test_survivors_are_read_as_survivors(file):
    path = file(xtbml((["Age"], {0: 500, 1: 400, 2: 100, 3: 0}), content="Life Table"))
    assert probabilities(ms.life_table(path, closing="hold")).to_dict() == pytest.approx({0: 0.2, 1: 0.75})
    generations = {0: {1990: 1, 1991: 1}, 1: {1990: 0.8, 1991: 0.9}, 2: {1990: 0.4, 1991: 0.6}}
    for axes in (["Age", "Year"], ["Year", "Age"]):
        fit = ms.life_table(file(xtbml((axes, generations))), where={"birth_year": 1990}, closing="hold")
        assert probabilities(fit).to_dict() == pytest.approx({0: 0.2, 1: 0.5})


def test_five_year_steps_follow_the_axis(file):
    path = file(xtbml((["Age"], {60: 0.01, 65: 0.02, 70: 0.04})))
    with pytest.raises(ms.DataError, match="abridged"):
        ms.life_table(path)
    fit = ms.life_table(path, abridged=False, closing="hold")
    assert probabilities(fit).to_dict() == pytest.approx({60: 0.01, 65: 0.02, 70: 0.04})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            xtbml((["Age", "Year", "Duration"], {1: {2: {3: 0.1}}})),
            "cannot be read: its axes are 'Age', 'Year', 'Duration'",
        ),
        (xtbml(ULTIMATE, ULTIMATE), r"reading=\{'sheet': 1\}"),
        (xtbml(ULTIMATE, scaling=3), "scaling factor 3"),
        (xtbml(ULTIMATE, content="Projection Scale"), "no column 'qx'"),
        (xtbml(ULTIMATE, name="Adjustment Factors"), "Factors.*not yearly probabilities of death"),
        (xtbml((["Month", "Age"], {9: {40: 0.1}})), "not yearly probabilities of death"),
        (xtbml((["Age"], {60: 0.1, 61: "", 62: 1})), "may not be empty between"),
        (xtbml(ULTIMATE)[:-30], "not valid XML"),
        (xtbml(ULTIMATE).replace("\n", '<!DOCTYPE x [<!ENTITY a "b">]>'), "entities"),
        ('<?xml version="1.0"?><Workbook/>', "not an XTbML table"),
    ],
)
def test_a_layout_that_cannot_be_read_is_named(file, content, message):
    with pytest.raises(ms.DataError, match=message):
        ms.life_table(file(content))


def printed(path):
    return np.array(
        [line.replace("+", "").split() for line in path.read_text().splitlines()[3:]], dtype=float
    )


def test_the_real_hmd_files(outside_data):
    folder = outside_data / "formats"
    paths = [folder / f"hmd_SWE_{name}_1x1_excerpt.txt" for name in ("Deaths", "Exposures")]
    deaths, years = map(printed, paths)
    cells = ms.Exposures.from_hmd(*paths, sex="female").to_frame()[["time", "age", "events", "exposure"]]
    np.testing.assert_array_equal(cells, np.column_stack([deaths[:, :3], years[:, 2]]))
    australia = folder / "hmd_AUS_Deaths_1x1_v6_excerpt.txt"
    np.testing.assert_array_equal(
        ms.read_file(australia)[["Female", "Male", "Total"]], printed(australia)[:, 2:]
    )
    usa = folder / "hmd_USA_mltper_1x1_excerpt.txt"
    fit = ms.life_table(usa, where={"year": 2014})
    np.testing.assert_allclose(probabilities(fit), printed(usa)[:110, 3])
    assert float(fit.life(state="alive", age=0).expectancy()["total"]) == pytest.approx(76.67, abs=0.02)


@pytest.mark.parametrize(
    ("name", "pattern"), [("soa_t20.xml", r'<Y t="(\d+)">(.*?)<'), ("soa_t17.csv", r"\n(\d+),(\S+)")]
)
def test_the_real_soa_files(outside_data, name, pattern):
    path = outside_data / "formats" / name
    expected = np.array(re.findall(pattern, path.read_text("latin-1")), dtype=float)
    assert len(expected) == 101
    np.testing.assert_array_equal(ms.read_file(path), expected)
    fit = ms.life_table(path)
    np.testing.assert_allclose(probabilities(fit), expected[:100, 1])
    assert any("1980 CSO Basic Table – " in note for note in fit.notes)
