"""A study's findings as one HTML page, which needs no other file and no network."""

import base64
from collections.abc import Mapping

import pandas as pd
from jinja2 import Template

from msestimate.core.display.notebook import template_environment
from msestimate.core.display.tables import transition_table
from msestimate.inference.fit.description import fit_facts, parameter_table
from msestimate.report.findings import Findings, Refusal
from msestimate.report.html import figures, result_blocks
from msestimate.report.text import comparison_tables, executive_summary, sentences, tables

# Each is a file in templates/sections. One that has nothing to show is left out.
_SECTIONS = {
    "data": "Data",
    "models": "States and models",
    "rates": "Rates",
    "expectancies": "Expectancies",
    "premiums": "Premiums",
    "reserves": "Reserves",
    "distributions": "NPV distributions",
    "policies": "Policies in force",
    "further": "Further results",
    "notes": "Extrapolation and other notes",
    "comparison": "Comparison of the models",
    "checks": "Checks of fit",
    "priors": "Priors",
    "rerun": "To run this again",
}
_LARGEST_WORKBOOK = 2_000_000  # bytes, to be embedded in the page


def render(
    findings: Findings, exports: Mapping[str, pd.DataFrame] | None = None, workbook: bytes = b""
) -> str:
    """`exports` are the tables that were written to files of their own, by name."""
    context = {
        "findings": findings,
        "files": {id(table): name for name, table in (exports or {}).items()},
        "workbook": base64.b64encode(workbook).decode() if len(workbook) <= _LARGEST_WORKBOOK else "",
        **{
            "figures": figures,
            "layout": result_blocks,
            "opening": executive_summary,
            "rankings": comparison_tables,
        },
    }
    bodies = {name: _template(f"sections/{name}.html").render(context).strip() for name in _SECTIONS}
    sections = [(name, _SECTIONS[name], body) for name, body in bodies.items() if body]
    return _template("report.html").render(context, sections=sections)


def _template(name: str) -> Template:
    environment = template_environment(__package__)
    environment.tests["refused"] = lambda answer: isinstance(answer, Refusal)
    environment.globals.update(tables=tables, wording=sentences)
    environment.globals.update(
        fit_facts=fit_facts, parameter_table=parameter_table, transition_table=transition_table
    )
    return environment.get_template(name)
