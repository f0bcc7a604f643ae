"""The standard tables of a study: each is the name of a file, or the arguments of `standard_table`."""

from typing import Any

from msestimate.observations.published.standard_table import StandardTable
from msestimate.observations.published.standard_table_reader import standard_table
from msestimate.study.errors import Problems, StudyError
from msestimate.study.file.key_validation import checked, keys_of, optional, shown, table_of
from msestimate.study.file.python_arguments import Inputs

_FILES = str | dict[str, str]  # one, or one for each level of `by`


def read_standard_tables(given: Any, inputs: Inputs) -> dict[str, StandardTable]:
    """By transition."""
    tables, problems = {}, Problems()
    for transition, value in table_of(given).items():
        with problems.within(transition):
            tables[transition] = _read({"file": value} if isinstance(value, str) else value, inputs)
    problems.tell()
    return tables


def _read(given: Any, inputs: Inputs) -> StandardTable:
    if not isinstance(given, dict):
        raise StudyError(f"This must be the name of a file, or a table with `file`, not {shown(given)}.")
    own = optional(file=_FILES, source=dict[str, Any], improvement=float | str | dict[str, Any])
    arguments = checked(given, keys_of(standard_table) | own)
    if ("file" in arguments) == ("source" in arguments):
        raise StudyError("Give either `file`, or the figures themselves as `source`.")
    if "file" in arguments:
        arguments["source"] = _paths(arguments.pop("file"), inputs)
    if "improvement" in arguments:
        arguments["improvement"] = _paths(arguments["improvement"], inputs)
    return standard_table(**arguments)


def _paths(value: Any, inputs: Inputs) -> Any:
    if isinstance(value, dict):
        return {name: _paths(item, inputs) for name, item in value.items()}
    return inputs.path(value) if isinstance(value, str) else value
