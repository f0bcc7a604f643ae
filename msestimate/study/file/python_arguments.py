"""From a table of a study file to the arguments of a Python call, and to the questions put to its result.

A table's keys are the arguments of one function, and the names in a `Menu` of questions about its result.
A question is another function, so its value is again such a table. The functions are listed in
`available_results.py`, `sources.py`, `models.py` and `valuation_sections.py`.
"""

import hashlib
import inspect
import os
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from types import UnionType
from typing import Any, Union, get_args, get_origin

import pandas as pd

from msestimate.actuarial.life.lives import Lives
from msestimate.core.errors import ModelError
from msestimate.observations.files.table import read_table
from msestimate.study.errors import Problems, StudyError
from msestimate.study.file.key_validation import Keys, checked, key, keys_of, optional, shown, table_of

CONTEXT = ("ax", "contract", "life", "sources")  # arguments that the study fills in
_NAMES = ("states", "into")  # lists whose numbers are names, and so make no axis


class Inputs:
    """The files that a study reads, by their paths from the study file."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.sha256: dict[str, str] = {}
        self.notes: list[str] = []

    def path(self, name: str) -> Path:
        path = self.folder / name
        if os.path.isfile(path) and os.access(path, os.R_OK):  # or else its reader says what is wrong
            with path.open("rb") as file:
                self.sha256[name] = hashlib.file_digest(file, "sha256").hexdigest()
        return path

    def frame(self, name: str) -> pd.DataFrame:
        table = read_table(self.path(name))
        table.check_points(table.frame.columns)
        self.notes += [f"{name}: {note}" for note in table.notes]
        return table.frame

    def digests(self, value: Any) -> Any:
        """A part of the study with the SHA-256 of each file beside its name."""
        if isinstance(value, dict):
            return {name: self.digests(item) for name, item in value.items()}
        return [value, self.sha256[value]] if isinstance(value, str) and value in self.sha256 else value


@dataclass(frozen=True)
class Menu:
    """The questions that one kind of object answers, by their keys."""

    questions: Mapping[str, "Question"] = field(default_factory=dict)
    defaults: Mapping[str, Any] = field(default_factory=dict)  # asked unless the study says otherwise

    def defaults_beside(self, asked: Collection[str]) -> dict[str, Any]:
        """Without those that the study asks under another key, since a method may have two."""
        replaced = {self.questions[name].function for name in asked if name not in self.defaults}
        return {
            name: it for name, it in self.defaults.items() if self.questions[name].function not in replaced
        }


@dataclass(frozen=True)
class Question:
    """A method, or a function whose first argument is what it is asked of."""

    function: Callable[..., Any]
    title: str
    then: Menu | None = None  # for an answer that is an object with questions of its own
    name: str | None = None  # in results.csv, if not the function's
    of: Callable[..., Any] | None = None  # the first argument, from the subject and the context
    shown: Callable[[Any], Any] | None = None  # makes an `Estimate` or a DataFrame of the answer
    headline: bool = False  # it is repeated at the top of the report
    export: bool = False  # the answer is a table for a file of its own

    @property
    def quantity(self) -> str:
        return self.function.__name__ if self.name is None else self.name

    @property
    def parameters(self) -> list[str]:
        return list(inspect.signature(self.function).parameters)

    @property
    def keys(self) -> Keys:
        return keys_of(self.function, without=[self.parameters[0], *CONTEXT])


@dataclass(frozen=True)
class Ask:
    """A question with its arguments: one call to make."""

    question: Question
    arguments: Mapping[str, Any] = field(default_factory=dict)
    label: str = ""  # what tells it from the same question with other arguments
    then: tuple["Ask", ...] = ()
    default: bool = False  # the study did not ask for it


def called(ask: Ask, context: Mapping[str, Any], subject: Any) -> Any:
    """The answer of `subject`. `context` has the arguments that the study fills in."""
    if isinstance(subject, Lives):
        return subject.map(partial(called, ask, context))
    question, name = ask.question, ask.question.function.__name__
    arguments = {key: value for key, value in context.items() if key in question.parameters} | {
        **ask.arguments
    }
    if question.of:
        subject = question.of(subject, **context)
    if question.parameters[0] != "self":
        found = question.function(subject, **arguments)
    elif hasattr(subject, name):
        found = getattr(subject, name)(**arguments)
    else:
        raise ModelError(f"This kind of model has no `{name}`. Leave it out.")
    return question.shown(found) if question.shown else found


def read_call(
    given: Any, keys: Keys, inputs: Inputs, menu: Menu | None = None
) -> tuple[dict[str, Any], tuple[Ask, ...]]:
    """A table's arguments, with its files found, and the questions that it asks."""
    table, problems, menu = table_of(given), Problems(), menu or Menu()
    questions = {name: question for name, question in menu.questions.items() if name not in keys}
    asked = {name: table.pop(name) for name in list(table) if name in questions}
    arguments: dict[str, Any] = {}
    asks: list[Ask] = []
    with problems.within():
        arguments = _arguments(table, keys, inputs, questions)
    for name, value in {**menu.defaults_beside(asked), **asked}.items():
        with problems.within(name):
            asks += [replace(ask, default=name not in asked) for ask in _asks(questions[name], value, inputs)]
    problems.tell()
    return arguments, tuple(asks)


def _arguments(table: dict[str, Any], keys: Keys, inputs: Inputs, others: Collection[str]) -> dict[str, Any]:
    spelt = {name: _in_toml(parameter) for name, parameter in keys.items()}
    if "source" in keys:  # a `file`, or the figures themselves
        if "source" in table and "file" in table:
            raise StudyError("`file` and `source` both give the figures. Keep one.")
        needed = keys["source"].default is inspect.Parameter.empty and "source" not in table
        spelt |= {"file": key("file", str, required=needed), "source": spelt["source"].replace(default=None)}
    arguments = checked(table, spelt | optional(**dict.fromkeys(others, Any)))
    file = arguments.pop("file", None) if "source" in keys else None
    found = {name: _with_tables(name, value, keys[name], inputs) for name, value in arguments.items()}
    return found if file is None else {**found, "source": inputs.path(file)}


def _takes(parameter: inspect.Parameter, kind: type) -> bool:
    annotation = parameter.annotation
    options = get_args(annotation) if get_origin(annotation) in (Union, UnionType) else [annotation]
    return any(kind in (option, get_origin(option)) for option in options)


def _in_toml(parameter: inspect.Parameter) -> inspect.Parameter:
    """For a DataFrame, a study gives the name of a file or a list of rows."""
    if not _takes(parameter, pd.DataFrame):
        return parameter
    return parameter.replace(annotation=parameter.annotation | str | list[dict[str, Any]])


def _with_tables(name: str, value: Any, parameter: inspect.Parameter, inputs: Inputs) -> Any:
    if not _takes(parameter, pd.DataFrame):
        return inputs.path(value) if name == "source" and isinstance(value, str) else value
    if isinstance(value, str):
        return inputs.path(value) if _takes(parameter, os.PathLike) else inputs.frame(value)
    if isinstance(value, dict):
        return {label: _with_tables(name, item, parameter, inputs) for label, item in value.items()}
    return pd.DataFrame(value) if _is_rows(value) and _takes(parameter, os.PathLike) else value


def _is_rows(value: Any) -> bool:
    return isinstance(value, list) and bool(value) and all(isinstance(row, dict) for row in value)


def _asks(question: Question, value: Any, inputs: Inputs) -> list[Ask]:
    """`true`, `false`, a table of arguments, a list of such tables, or else the first argument alone."""
    keys = question.keys
    if isinstance(value, bool):
        tables: list[dict[str, Any]] = [{}] if value else []
    elif isinstance(value, dict) or _is_rows(value):
        tables = [value] if isinstance(value, dict) else value
    elif keys:
        tables = [{next(iter(keys)): value}]
    else:
        raise StudyError(f"This must be true, false or a table, not {shown(value)}.")
    asks = []
    for table in tables:
        arguments, then = read_call(table, keys | optional(label=str), inputs, question.then)
        label = arguments.pop("label", None) or _label(table, keys)
        asks.append(Ask(question, arguments, label, then))
    if len({ask.label for ask in asks}) < len(asks):
        raise StudyError('The results of these could not be told apart. Give each its own label = "...".')
    return asks


def _label(table: Mapping[str, Any], keys: Keys) -> str:
    """The arguments, but for lists that become an axis and tables that every such question has."""
    words = []
    for name in (name for name in keys if name in table):
        value, required = table[name], keys[name].default is inspect.Parameter.empty
        is_axis = isinstance(value, list) and name not in _NAMES and all(map(_is_number, value))
        if is_axis or (required and (isinstance(value, dict) or _takes(keys[name], pd.DataFrame))):
            continue
        text = shown(value).replace('"', "")
        if value is True:
            words.append(name)
        else:
            words.append(text if name in ("p", "x", "at", "times", "states") else f"{name} {text}")
    return ", ".join(words)


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float)
