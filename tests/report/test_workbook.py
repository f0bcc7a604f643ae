import io
import math
from dataclasses import replace

import openpyxl
import pandas as pd
import pytest

from msestimate.report.workbook import workbook

from studies import results

KEYS = ["model", "life", "contract", "quantity", "label"]


def test_the_first_sheet_has_the_results_unrounded(finished):
    folder, findings = finished
    sheet = pd.read_excel(folder / "results.xlsx", engine="calamine").fillna(dict.fromkeys(KEYS, ""))
    expected = results(findings)
    assert sheet.set_index(KEYS).sort_index().index.tolist() == expected.index.tolist()
    assert sheet.set_index(KEYS).sort_index().to_numpy() == pytest.approx(expected.to_numpy(), rel=1e-14)


def test_the_other_sheets_have_the_reports_other_tables(finished):
    folder, findings = finished
    book = openpyxl.load_workbook(folder / "results.xlsx")
    assert ",".join(book.sheetnames) == "Results,Warnings,Data,Models,Observed rates,Comparison,Checks,Rerun"
    _, headings, best, _ = book["Comparison"].values
    assert best[0] == "ageing"
    assert best[headings.index("aic")] == pytest.approx(findings.models[1].fit.aic)
    assert ("subjects", 622) in {row[:2] for row in book["Data"].values}


def test_text_stays_text(finished):
    names = ["=1+1", "{=A1}", "+1", "@x", "007", "https://example.org", "<r><t>x</t></r>"]
    table = pd.DataFrame({"=name": names, "estimate": [math.inf, math.nan, *range(5)]})
    book = openpyxl.load_workbook(io.BytesIO(workbook(replace(finished[1], warnings=("=2+2",)), table)))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not [cell.value for cell in cells if cell.data_type == "f" or cell.hyperlink]
    found, numbers = zip(*book["Results"].values, strict=True)
    assert [name.strip() for name in found] == ["=name", *names]
    assert numbers[1:4] == ("inf", None, 0)


def test_a_heading_or_a_caption_is_never_taken_for_xml(finished):
    name, findings = "<r>a & b</r>", finished[1]
    renamed = replace(findings, data=(replace(findings.data[0], name=name),))
    book = openpyxl.load_workbook(io.BytesIO(workbook(renamed, pd.DataFrame({name: [1]}))))
    assert [book[sheet]["A1"].value.strip() for sheet in ("Results", "Data")] == [name, name]
