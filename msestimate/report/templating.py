"""The templates of the report."""

from jinja2 import Template

from msestimate.core.display.notebook import template_environment
from msestimate.report import sentences, tables
from msestimate.report.findings import Refusal


def template(name: str) -> Template:
    environment = template_environment("msestimate.report")
    environment.tests["refused"] = lambda answer: isinstance(answer, Refusal)
    environment.globals.update(tables=tables, wording=sentences)
    return environment.get_template(name)
