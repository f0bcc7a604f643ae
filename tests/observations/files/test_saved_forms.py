"""Every kind of data, in every saved form, gives the figures of the clean table."""

import decimal
import gzip
import struct
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyarrow
import pyreadstat
import pytest
from pyarrow import feather

import msestimate as ms
from msestimate.core.size_limits import LIMITS

from saved_forms import FORMS, KINDS, saved


@pytest.mark.parametrize("kind", KINDS)
def test_every_saved_form_gives_the_clean_result(kind, tmp_path):
    table, figures = KINDS[kind]
    clean = figures(table)
    for form in FORMS:
        np.testing.assert_allclose(figures(saved(table, form, tmp_path)), clean, rtol=1e-9, err_msg=form)
    for source in (pyarrow.table(table), polars.from_pandas(table), polars.from_pandas(table).lazy()):
        np.testing.assert_allclose(figures(source), clean, rtol=1e-9, err_msg=type(source).__name__)


def test_arrow_types_keep_their_meaning():
    table = polars.DataFrame(
        {
            "subject": [2**60, 2**60 + 1, None],
            "state": polars.Series(["b", "a", "b"], dtype=polars.Categorical),
            "cost": [decimal.Decimal("1.10")] * 3,
            "tags": [[1], [2], []],
        }
    )
    read = ms.read_file(table)
    assert read["subject"].tolist()[:2] == [2**60, 2**60 + 1]
    assert read["state"].tolist() == ["b", "a", "b"]
    assert read["cost"].tolist() == [1.1] * 3


@pytest.mark.parametrize("writer", ["write_sav", "write_dta"])
def test_value_labels_are_used_only_where_every_code_has_one(tmp_path, writer):
    table = pd.DataFrame({"state": [1.0, 2.0, np.nan], "bmi": [20.0, 99.0, 30.0]})
    labels = {"state": {1: "well", 2: "sick"}, "bmi": {99: "refused"}}
    getattr(pyreadstat, writer)(table, str(tmp_path / "t"), variable_value_labels=labels)
    read = ms.read_file(tmp_path / "t")
    assert read["state"].tolist()[:2] == ["well", "sick"]
    assert "99 is 'refused'" in read.attrs["notes"][1]
    coded = ms.read_file(tmp_path / "t", reading={"value_labels": False, "missing_values": [99]})
    np.testing.assert_array_equal(coded.to_numpy(float), [[1, 20], [2, np.nan], [np.nan, 30]])


def test_a_workbook_with_several_sheets_of_data_asks_which(tmp_path):
    table, path = KINDS["deaths"][0], tmp_path / "book.xlsx"

    def write(**sheets):
        with pd.ExcelWriter(path) as book:
            for name, sheet in sheets.items():
                sheet.to_excel(book, sheet_name=name, index=False)

    write(Notes=pd.DataFrame({"About": ["Made in May"]}), Men=table)
    assert "Read sheet 'Men', and not 'Notes'." in ms.Exposures.from_deaths(path).notes
    write(Men=table, Women=table.head(2))
    with pytest.raises(ms.DataError, match=r"several sheets: 'Men', 'Women'.*reading=\{'sheet': 'Men'\}"):
        ms.Exposures.from_deaths(path)
    for sheet in ("women", 2):
        assert len(ms.Exposures.from_deaths(path, reading={"sheet": sheet}).to_frame()) == 2


def test_a_rarer_format_says_what_to_install(tmp_path, monkeypatch):
    path = saved(KINDS["deaths"][0], "spss", tmp_path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ms.DataError, match=r"pip install 'msestimate\[formats\]'"):
        ms.read_file(path)


def test_the_limit_on_cells_holds_for_each_packed_format(tmp_path, monkeypatch):
    monkeypatch.setitem(LIMITS, "table_cells", LIMITS["table_cells"]._replace(most=5))
    for form in ("parquet", "spss"):
        with pytest.raises(ms.DataError, match="The limit is 5 cells"):
            ms.read_file(saved(KINDS["deaths"][0], form, tmp_path))


_CAPPED = """
import resource, sys
from pathlib import Path
import msestimate as ms

ms.read_file(ms.datasets.path("psor"))
print(*{"python_calamine", "pyreadstat", "rdata", "polars"} & set(sys.modules))
import pyarrow.dataset, python_calamine
used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**29, used + 2**29))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in sys.argv[1:]:
    try:
        ms.read_file(path)
    except ms.DataError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="The caps are Linux's")
def test_files_that_expand_past_a_limit_are_refused_under_a_cap_on_memory_and_time(tmp_path):

    paths = [tmp_path / name for name in ("a.gz", "a.zip", "large.xlsx", "far.xlsx", "a.feather")]
    paths[0].write_bytes(gzip.compress(bytes(2**24)) * 200)
    for path, name in ((paths[1], "a.csv"), (paths[2], "[Content_Types].xml")):
        with zipfile.ZipFile(path, "w") as archive:
            archive.writestr(name, "a,b\n1,2\n")
        raw = bytearray(path.read_bytes())
        struct.pack_into("<I", raw, raw.index(b"PK\x01\x02") + 24, 2**31)  # the size once expanded
        path.write_bytes(raw)
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "age", 1
    book.save(paths[3])
    empty = pyarrow.table({f"c{i}": pyarrow.nulls(10**6) for i in range(251)})
    feather.write_feather(empty, paths[4])
    run = subprocess.run([sys.executable, "-c", _CAPPED, *paths], capture_output=True, text=True, timeout=120)
    loaded, *errors = run.stdout.splitlines()
    assert loaded == ""  # a CSV file needs none of these libraries
    limits = [*["1,073,741,824 bytes"] * 3, "50,000,000 cells", "250,000,000 cells"]
    assert [" ".join(error.split()[3:5]) for error in errors] == limits, run.stderr
