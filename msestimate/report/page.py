"""A study's findings as one HTML page, which needs no other file and no network."""

from jinja2 import Environment, PackageLoader, StrictUndefined

from msestimate.report import figures, tables, wording
from msestimate.report.findings import Findings, Refusal


def render(findings: Findings) -> str:
    environment = Environment(
        loader=PackageLoader("msestimate.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["refused"] = lambda answer: isinstance(answer, Refusal)
    environment.globals.update(figures=figures, tables=tables, wording=wording)
    return environment.get_template("report.html").render(findings=findings)
