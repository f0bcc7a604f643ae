"""Check a table of a study file against the signature of the Python call that it stands for."""

import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from difflib import get_close_matches
from typing import Any

from pydantic import ConfigDict, TypeAdapter, ValidationError

from msestimate.core.errors import choices
from msestimate.study.errors import Problems, StudyError

Keys = dict[str, inspect.Parameter]

# Strict, or `interest = true` would be a rate of 100%.
_STRICT = ConfigDict(strict=True, arbitrary_types_allowed=True)
_WANTED = {
    "bool_type": "true or false",
    "dict_type": "a table",
    "float_type": "a number",
    "int_type": "a whole number",
    "iterable_type": "a list",
    "list_type": "a list",
    "mapping_type": "a table",
    "sequence_str": "a list",
    "string_type": "text in quotes",
}
_MAY_BE_INFINITE = ("ages", "lives", "years")  # TOML has no None to leave an end open
_WANTED_CLASS = {"Collection": "a list", "Mapping": "a table", "Sequence": "a list"}


def keys_of(call: Callable[..., Any], *, without: Collection[str] = ()) -> Keys:
    """The named arguments of a function or class."""
    return {
        name: parameter
        for name, parameter in inspect.signature(call).parameters.items()
        if name not in ("self", *without) and parameter.kind is not parameter.VAR_KEYWORD
    }


def key(name: str, annotation: Any, *, required: bool = False) -> inspect.Parameter:
    """A key that stands for no argument, or takes other values than its argument does."""
    default = inspect.Parameter.empty if required else None
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=annotation)


def optional(**annotations: Any) -> Keys:
    return {name: key(name, annotation) for name, annotation in annotations.items()}


def table_of(value: Any) -> dict[str, Any]:
    """A copy of what must be a table."""
    if not isinstance(value, dict):
        raise StudyError(f"This must be a table under a heading in single brackets, not {shown(value)}.")
    return dict(value)


def checked(given: Any, keys: Keys) -> dict[str, Any]:
    """The table, if it has every key that is needed, no other, and values of the right types."""
    table, problems = table_of(given), Problems()
    for name, value in table.items():
        with problems.within():
            if name not in keys:
                raise StudyError(f"There is no key {name!r}. {choices(name, keys)}")
            _check_type(name, value, keys[name].annotation)
    # A misspelt key is one mistake, and not a missing key as well.
    meant = {
        near for name in table if name not in keys for near in get_close_matches(name.lower(), keys, n=1)
    }
    for name, parameter in keys.items():
        if parameter.default is parameter.empty and name not in {*table, *meant}:
            problems.add(f"The key {name!r} is missing. Add it.")
    problems.tell()
    return table


def switch(given: Any, call: Callable[..., Any], without: Collection[str]) -> dict[str, Any] | None:
    """The arguments of a call that may be left out: none for `true`, None for `false`, or else a table."""
    if isinstance(given, bool):
        return {} if given else None
    if not isinstance(given, dict):
        raise StudyError(f"This must be true, false or a table, not {shown(given)}.")
    return checked(given, keys_of(call, without=without))


def chosen(table: dict[str, Any], name: str, options: Collection[str], default: str) -> str:
    """Remove and return the key that decides which other keys a table takes."""
    choice = table.pop(name, default)
    if not isinstance(choice, str) or choice not in options:
        raise StudyError(f"`{name}` cannot be {shown(choice)}. {choices(choice, options)}")
    return choice


def shown(value: Any) -> str:
    """A value roughly as a study file spells it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{name} = {shown(item)}" for name, item in value.items()) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(shown, value)) + "]"
    return f'"{value}"' if isinstance(value, str) else str(value)


def _check_type(name: str, value: Any, annotation: Any) -> None:
    try:
        TypeAdapter(annotation, config=_STRICT).validate_python(value)
    except ValidationError as error:
        raise StudyError(_type_fault(name, value, error.errors())) from None
    odd = [x for x in _leaves(value) if isinstance(x, float) and not math.isfinite(x)]
    if annotation is not Any and any(math.isnan(x) or name not in _MAY_BE_INFINITE for x in odd):
        raise StudyError(f"`{name}` must be finite, not {shown(value)}. For no limit, leave the key out.")


def _type_fault(name: str, value: Any, errors: list[Any]) -> str:
    """Name the innermost wrong value: in ``{ mild = "6000" }`` the table is right and the amount is not."""
    inner = [error for error in errors if error["input"] is not value]
    # A table without the fixed key of one form, as `spot` is of a yield curve, was meant as another form.
    inner = [e for e in inner if (e["type"], e["loc"][-1]) != ("literal_error", "[key]")] or inner
    culprit = min((error["input"] for error in inner), key=lambda item: len(shown(item)), default=value)
    words = dict.fromkeys(_wanted(error) for error in inner or errors if error["input"] is culprit)
    wanted = " or ".join(filter(None, words)) or "of another type"
    fault = f"{'A value in ' if inner else ''}`{name}` must be {wanted}, not {shown(culprit)}."
    # TOML reads `2.5 = 0.02` as a table within a table.
    return fault + (
        ' A key with a dot needs quotes, as in "2.5".' if inner and isinstance(culprit, dict) else ""
    )


def _wanted(error: Any) -> str | None:
    if error["type"] == "literal_error":
        return str(error["ctx"]["expected"])
    return _WANTED.get(error["type"]) or _WANTED_CLASS.get(error.get("ctx", {}).get("class"))


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value
