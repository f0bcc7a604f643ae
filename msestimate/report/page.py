"""A study's findings as one HTML page, which needs no other file and no network."""

import base64
from collections.abc import Mapping

import pandas as pd

from msestimate.report import comparison_tables, executive_summary, figures, layout
from msestimate.report.findings import Findings
from msestimate.report.templating import template

# Each is a file in templates/sections. One that has nothing to show is left out.
_SECTIONS = {
    "data": "Data",
    "models": "States and models",
    "rates": "Rates",
    "expectancies": "Expectancies",
    "premiums": "Premiums",
    "reserves": "Reserves",
    "distributions": "NPV distributions",
    "further": "Further results",
    "notes": "Extrapolation and other notes",
    "comparison": "Comparison of the models",
    "checks": "Checks of fit",
    "priors": "Priors",
    "rerun": "To run this again",
}
_LARGEST_WORKBOOK = 2_000_000  # bytes, to be carried inside the page


def render(
    findings: Findings, exports: Mapping[str, pd.DataFrame] | None = None, workbook: bytes = b""
) -> str:
    """`exports` are the tables that were written to files of their own, by name."""
    context = {
        "findings": findings,
        "files": {id(table): name for name, table in (exports or {}).items()},
        "workbook": base64.b64encode(workbook).decode() if len(workbook) <= _LARGEST_WORKBOOK else "",
        **{"figures": figures, "layout": layout, "opening": executive_summary, "rankings": comparison_tables},
    }
    bodies = {name: template(f"sections/{name}.html").render(context).strip() for name in _SECTIONS}
    sections = [(name, _SECTIONS[name], body) for name, body in bodies.items() if body]
    return template("report.html").render(context, sections=sections)
