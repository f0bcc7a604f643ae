"""A study's findings as one HTML page, which needs no other file and no network."""

from collections.abc import Mapping

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined

from msestimate.report import figures, layout, tables, wording
from msestimate.report.findings import Findings, Refusal


def render(findings: Findings, exports: Mapping[str, pd.DataFrame] | None = None) -> str:
    """`exports` are the tables that were written to files of their own, by name."""
    environment = Environment(
        loader=PackageLoader("msestimate.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["refused"] = lambda answer: isinstance(answer, Refusal)
    environment.globals.update(figures=figures, layout=layout, tables=tables, wording=wording)
    environment.globals["files"] = {id(table): name for name, table in (exports or {}).items()}
    return environment.get_template("report.html").render(findings=findings)
