"""A streamed file must give what the same rows give in memory."""

import numpy as np
import pandas as pd
import pyarrow
import pytest
from pyarrow import parquet

import msestimate as ms
from msestimate.observations.files import batch_reader
from msestimate.observations.register import streaming

RULES = [
    {},
    {"gaps": "death", "reassign": 0.4, "absent_years": 2, "first_year": 2008},
    {"gaps": "recovery", "longest_gap": 1, "disappearance": "censor", "onset": True},
]


@pytest.fixture(autouse=True)
def small_files_are_streamed(monkeypatch):
    for name, value in {"_LEAST_BYTES": 0, "_FALLBACK_ROWS": 0, "_PART": 1000}.items():
        monkeypatch.setattr(streaming, name, value)
    monkeypatch.setattr(batch_reader, "_BLOCK", 2**15)
    monkeypatch.setattr(batch_reader, "_BATCH", 900)


@pytest.fixture(scope="module")
def rows():
    rng = np.random.default_rng(0)
    subject, year = rng.integers(700, size=3000), rng.integers(2007, 2013, size=3000)
    return pd.DataFrame(
        {
            "subject": subject,
            "year": year,
            "age": year - 1950.5 + subject % 3,
            "sex": np.where(subject % 2, "F", "M"),
            "present": (rng.random(3000) < 0.7).astype(int),
            "unused": "x",
        }
    )


def cells(register):
    frame = register.to_counts().to_frame().astype({"from": str, "to": str, "sex": str})
    return frame.set_index(["sex", "time", "age", "from", "to"])["count"].sort_index()


def assert_same(streamed, whole):
    assert streamed._totals is not None
    pd.testing.assert_series_equal(cells(streamed), cells(whole), rtol=1e-12)
    assert streamed.patterns().to_dict() == whole.patterns().to_dict()


@pytest.mark.parametrize(("name", "rules"), list(zip(["r.parquet", "r.csv", "r.csv.gz"], RULES, strict=True)))
def test_counts_patterns_and_notes_are_those_of_the_whole(tmp_path, rows, name, rules):
    path = tmp_path / name
    rows.to_parquet(path) if name.endswith("parquet") else rows.to_csv(path, index=False)
    streamed, whole = (ms.Register(source, covariates=["sex"], **rules) for source in (path, rows))
    assert_same(streamed, whole)
    assert repr(streamed) == repr(whole)


def test_a_panel_or_a_seed_reads_the_file_again(tmp_path, rows):
    rows.to_parquet(path := tmp_path / "r.parquet")
    streamed, whole = (ms.Register(source, **RULES[1]) for source in (path, rows))
    assert streamed.to_counts(seed=1).to_frame().equals(whole.to_counts(seed=1).to_frame())
    assert repr(streamed.to_panel(seed=1)) == repr(whole.to_panel(seed=1))


def test_the_spelling_of_a_file_is_read_as_in_a_small_one(tmp_path, rows):
    """Only the very last date shows that days come first, and a subject is spelt in three ways."""
    days = ["02/12/"] * (len(rows) - 1) + ["25/12/"]
    spelt = [(f"{n}", f" {n} ", f"{n}.0")[row % 3] for row, n in enumerate(rows["subject"])]
    written = rows.assign(subject=spelt, year=days + rows["year"].astype(str)).rename(columns=str.title)
    written.loc[5, "Subject"] = "NA"
    text = written.to_csv(index=False, sep=";", decimal=",")
    (path := tmp_path / "r.csv").write_text(f"\ufeffClaims, all regions\n\n{text}", encoding="utf-8")
    streamed = ms.Register(path, covariates=["sex"], missing="drop")
    assert_same(streamed, ms.Register(rows.drop(index=5), covariates=["sex"]))
    assert "Dropped 1 row without a subject, a year or a mark of presence." in streamed.notes


def test_parquet_with_dates_categories_and_text_identifiers(tmp_path, rows):
    dates = pd.to_datetime(rows["year"].astype(str) + "-12-01")
    typed = rows.assign(
        subject="P" + rows["subject"].astype(str), year=dates, sex=rows["sex"].astype("category")
    )
    typed.to_parquet(path := tmp_path / "r.parquet", row_group_size=500)
    assert_same(ms.Register(path, covariates=["sex"]), ms.Register(rows, covariates=["sex"]))


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ("9,soon,50,F,1,x", r"row 3002: 'soon'"),
        (",2009,50,F,1,x", r"needs a subject(.|\n)*row 3002"),
        ("9,2012,5,F,1,x", r"advance with the years(.|\n)*subject 9, rows \d+ and 3002"),
        ("9000,2015,50,F,1,x", "no entry at all in 2013"),
        ("Source: claims", "a field for each column"),
    ],
)
def test_faults_are_named_by_their_row(tmp_path, rows, last, message):
    (path := tmp_path / "r.csv").write_text(f"{rows.to_csv(index=False)}{last}\n")
    with pytest.raises(ms.DataError, match=message):
        ms.Register(path)


def test_an_irregular_file_of_moderate_size_is_read_whole(tmp_path, rows, monkeypatch):
    monkeypatch.setattr(streaming, "_FALLBACK_ROWS", 10_000)
    (path := tmp_path / "r.csv").write_text(f"{rows.to_csv(index=False)}Source: claims\n")
    assert ms.Register(path).patterns().equals(ms.Register(rows).patterns())


def test_a_dropped_row_does_not_extend_the_years(tmp_path, rows):
    (path := tmp_path / "r.csv").write_text(f"{rows.to_csv(index=False)},1900,50,F,1,x\n9,2013,50,F,,x\n")
    assert_same(ms.Register(path, covariates=["sex"], missing="drop"), ms.Register(rows, covariates=["sex"]))


def test_an_unmatched_quote_hides_no_rows(tmp_path, rows, monkeypatch):
    monkeypatch.setattr(batch_reader, "_HEAD", 1000)
    lines = rows.to_csv(index=False).splitlines()
    for row in (2000, 2050):
        lines[row] = lines[row].replace("x", '"x')
    (path := tmp_path / "r.csv").write_text("\n".join(lines))
    with pytest.raises(ms.DataError, match=r"Row 2051 of .* is not valid CSV"):
        ms.Register(path)


def test_a_quoted_value_may_hold_a_line_break(tmp_path, rows):
    rows.assign(unused=np.where(rows.index == 2000, "a\nb", "x")).to_csv(
        path := tmp_path / "r.gz", index=False
    )
    assert_same(ms.Register(path, covariates=["sex"]), ms.Register(rows, covariates=["sex"]))


def test_points_that_only_an_unused_column_settles_are_not_guessed(tmp_path, rows, monkeypatch):
    written = rows.drop(columns="age").assign(income="12.080", unused="0,5")
    written.to_csv(path := tmp_path / "r.csv", index=False, sep=";")
    with pytest.raises(ms.DataError, match="could mark thousands"):
        ms.Register(path, covariates=["income"])
    monkeypatch.setattr(streaming, "_FALLBACK_ROWS", 10_000)
    assert set(ms.Register(path, covariates=["income"]).to_counts().to_frame()["income"]) == {12_080}


def test_an_identifier_that_is_not_a_number_is_missing(tmp_path, rows):
    table = pyarrow.table(rows).set_column(0, "subject", [np.append(rows["subject"][:-1], np.nan)])
    parquet.write_table(table, path := tmp_path / "r.parquet")
    with pytest.raises(ms.DataError, match=r"needs a subject(.|\n)*row 3000"):
        ms.Register(path)


@pytest.mark.parametrize(("level", "encoding"), [(' "é"', "utf-8"), ("é", "cp1252")])
def test_levels_after_a_space_or_under_a_byte_order_mark(tmp_path, rows, level, encoding):
    text = rows.to_csv(index=False).replace(",F,", f",{level},")
    (path := tmp_path / "r.csv").write_text(text, encoding="utf-8-sig")
    register = ms.Register(path, covariates=["sex"], reading={"encoding": encoding})
    assert set(register.to_counts().to_frame()["sex"]) == {"M", "é"}
