import pytest

import msestimate as ms

from cohorts import ILLNESS

TEXT = "subject,time,state\n007,0,H\n007,1.5,S\n7,0,H\n7,2.25,H\n"


def read(tmp_path, content):
    path = tmp_path / "visits.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return ms.Panel(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.replace("007", "José").encode("cp1252"),
        TEXT.replace("007", "Jose\u0301", 1).replace("007", "José"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace(",", "\t"),
        TEXT.replace(",", ";").replace(".", ","),
        TEXT.replace(",", " , "),
        "\n" + TEXT.replace("S\n", "S\n,,\n\n"),
    ],
)
def test_ordinary_spellings_of_a_file_give_the_same_panel(tmp_path, content):
    panel = read(tmp_path, content)
    assert panel.summary()["subjects"] == 2
    assert ms.known(ILLNESS).score(panel) == ms.known(ILLNESS).score(read(tmp_path, TEXT))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "no rows"),
        ("<!DOCTYPE html><html>Sign in</html>", "web page"),
        (b"PK\x03\x04\x00\x00", "cut short"),
        (bytes(range(256)), "not a CSV file"),
        (TEXT.replace("007", "José").encode() + b"Jos\xe9,2,S\n", "Row 6 .* not UTF-8"),
        (TEXT + "7,3\n", "Row 6 .* has 2 fields"),
        (TEXT + '7,"3,H\n', "quotes"),
        (TEXT.replace("time", "state"), "'state' repeats"),
        (TEXT.replace("1.5", "1.5y"), "subject 007, row 3: '1.5y'"),
    ],
)
def test_a_faulty_file_is_explained(tmp_path, content, message):
    with pytest.raises(ms.DataError, match=message):
        read(tmp_path, content)


def test_a_missing_file_is_explained(tmp_path):
    with pytest.raises(ms.DataError, match="Check the path"):
        ms.Panel(tmp_path / "absent.csv")


def test_the_data_sets_ship_whole():
    assert (len(ms.datasets.cav()), len(ms.datasets.psor())) == (2846, 806)
    with pytest.raises(ms.DataError, match="Did you mean 'cav'"):
        ms.datasets.path("cavv")
