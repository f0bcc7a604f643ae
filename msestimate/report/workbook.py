"""A study's tables as an Excel workbook, unrounded."""

import io
import math
from collections.abc import Iterator
from datetime import datetime
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from msestimate.report.findings import Findings, Result
from msestimate.report.text import comparison_tables, executive_summary, tables

Captioned = tuple[str, pd.DataFrame]  # a table whose index is among its columns

_MOST_ROWS = 1_048_576  # of a sheet
_WIDEST = 60  # letters
_CREATED = datetime(2000, 1, 1)  # so that a rerun gives the same bytes


def workbook(findings: Findings, results: pd.DataFrame) -> bytes:
    """`results` is the table of results.csv. The other sheets have the report's other tables."""
    sheets = {
        "Results": [("", results)],
        "Warnings": [("", pd.DataFrame({"warning": executive_summary.all_warnings(findings)}))],
        "Data": _data(findings),
        "Experience": [it for data in findings.data for it in _whole_tables(data.name, *data.results)],
        "Actual to expected": [
            it for m in findings.models for it in _whole_tables(f"Model {m.name}", *m.results)
        ],
        "Models": _models(findings),
        "Observed rates": [
            it for m in findings.models for it in _frames(f"Model {m.name}", *m.observed_rates)
        ],
        "Comparison": [(comparison_tables.caption(it), _flat(it)) for it in findings.comparison.rankings],
        "Checks": _checks(findings),
        "Priors": [it for m in findings.models if m.priors for it in _frames(f"Model {m.name}", m.priors)],
        "Rerun": [("", pd.DataFrame(tables.provenance(findings).items(), columns=["item", "value"]))],
    }
    content = io.BytesIO()
    with xlsxwriter.Workbook(content, {"in_memory": True}) as book:
        book.set_properties({"title": findings.title[:255], "created": _CREATED})
        for name, found in sheets.items():
            if filled := [(caption, table) for caption, table in found if len(table)]:
                _write_sheet(book, name, filled)
    return content.getvalue()


def _data(findings: Findings) -> Iterator[Captioned]:
    for source in findings.data:
        yield source.name, _flat(pd.DataFrame(source.data.summary()))
        if source.transition_counts is not None:
            yield f"{source.name}: observed transitions", _flat(source.transition_counts.add_prefix("to "))
        yield f"{source.name}: dropped, merged or assumed", pd.DataFrame({"note": source.notes})


def _models(findings: Findings) -> Iterator[Captioned]:
    for model in findings.models:
        if model.description.row_name:
            yield f"Model {model.name}: coefficients", _flat(model.fit.summary())
        yield from _frames(f"Model {model.name}", *model.results)


def _checks(findings: Findings) -> Iterator[Captioned]:
    every = [(model.name, check) for model in findings.models for check in model.checks or ()]
    rows = [(name, it.title, it.outcome, it.message, it.advice) for name, it in every]
    yield "Outcomes", pd.DataFrame(rows, columns=["model", "check", "outcome", "finding", "advice"])
    yield from ((f"Model {name}: {it.title}", _flat(it.table)) for name, it in every if it.table is not None)


def _frames(owner: str, *results: Result) -> Iterator[Captioned]:
    """Those that results.csv lacks. Individual records stay in their own files."""
    for result in results:
        if isinstance(result.answer, pd.DataFrame) and not result.quantity and not result.export:
            yield f"{owner}: {result.title}", _flat(result.answer)


def _whole_tables(owner: str, *results: Result) -> Iterator[Captioned]:
    """Those of which results.csv has only a part."""
    for result in results:
        if isinstance(result.answer, pd.DataFrame) and "estimate" in result.answer.attrs:
            yield f"{owner}: {result.title}", _flat(result.answer)


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    if isinstance(table.index, pd.RangeIndex) and table.index.name is None:
        return table
    return table.reset_index(names=[name or "" for name in table.index.names], allow_duplicates=True)


def _write_sheet(book: Any, name: str, captioned: list[Captioned]) -> None:
    """The tables one under another. A lone table without a caption gets filters."""
    sheet, row = book.add_worksheet(name), 0
    bold, ruled = book.add_format({"bold": True}), book.add_format({"bold": True, "bottom": 1})
    widths: dict[int, int] = {}
    for caption, table in captioned:
        if caption:
            _write_text(sheet, row, 0, caption, bold)
            row += 1
        room = _MOST_ROWS - row - 2
        for column, heading in enumerate(table.columns):
            cells = table.iloc[:room, column].tolist()
            _write_text(sheet, row, column, str(heading), ruled)
            for below, cell in enumerate(cells, start=1):
                _write_cell(sheet, row + below, column, cell)
            longest = max(len(it) if isinstance(it, str) else 11 for it in (f"{heading}  ", *cells))
            widths[column] = max(widths.get(column, 0), min(longest + 2, _WIDEST))
        if len(table) > room:
            sheet.write_string(_MOST_ROWS - 1, 0, "A sheet holds no more rows. The rest are left out.", bold)
            break
        row += len(table) + 2
    for column, width in widths.items():
        sheet.set_column(column, column, width)
    if len(captioned) == 1 and not captioned[0][0]:
        sheet.freeze_panes(1, 0)
        sheet.autofilter(0, 0, min(len(captioned[0][1]), _MOST_ROWS - 1), len(widths) - 1)


def _write_cell(sheet: Any, row: int, column: int, value: object) -> None:
    """Never `sheet.write`, which would take a name such as "=1+1" for a formula."""
    if isinstance(value, bool | np.bool_):
        sheet.write_boolean(row, column, bool(value))
    elif isinstance(value, Real) and math.isfinite(value):
        sheet.write_number(row, column, value)
    elif value is not None and value is not pd.NA and value == value and value != "":
        _write_text(sheet, row, column, str(value))


def _write_text(sheet: Any, row: int, column: int, text: str, style: Any = None) -> None:
    """XlsxWriter would pass on "<r>...</r>" unescaped, as the XML of rich text."""
    sheet.write_string(row, column, f" {text}" if text.startswith("<r>") else text, style)
