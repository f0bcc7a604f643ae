"""The templates of the report and of a notebook's displays. They escape every name."""

from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined, Template

from msestimate.report import sentences, tables
from msestimate.report.findings import Refusal


def template(name: str) -> Template:
    return _environment().get_template(name)


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("msestimate.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.tests["refused"] = lambda answer: isinstance(answer, Refusal)
    environment.globals.update(tables=tables, wording=sentences)
    return environment
