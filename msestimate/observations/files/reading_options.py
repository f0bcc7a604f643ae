"""The `reading` argument, which settles what a file leaves open."""

import codecs
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

from msestimate.core.errors import DataError, choices, quoted
from msestimate.core.state_names import namesakes

Reading: TypeAlias = Mapping[str, Any]

MISSING_RULES = ("error", "drop")
DATE_FORMS = ("day-first", "month-first", "year-first", "excel")
_SEPARATORS = {"tab": "\t", "space": " ", "\\t": "\t"}


@dataclass(frozen=True)
class Options:
    """The checked keys of `reading`. An option that is None is inferred from the file."""

    member: str | None = None
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    header: int | None = None
    decimal: str | None = None
    missing_values: tuple[str, ...] | None = None
    dates: str | None = None
    earliest_year: int | None = None
    value_labels: bool = True


def option(name: str, value: object) -> str:
    """An option as the user would write it, for the remedy in a message."""
    return f"reading={{{name!r}: {value!r}}}"


def check_rule(given: str, valid: Sequence[str], argument: str) -> None:
    """Check an argument that names a rule for awkward rows, such as `missing` or `ties`."""
    if given not in valid:
        raise DataError(f"{given!r} is not a rule for `{argument}`. {choices(given, valid)}")


def _is_count(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1


def _is_encoding(value: object) -> bool:
    try:
        return isinstance(value, str) and codecs.lookup(value) is not None and bool("a".encode(value))
    except (LookupError, ValueError):
        return False


def _is_separator(value: object) -> bool:
    return isinstance(value, str) and (value in _SEPARATORS or (len(value) == 1 and value not in '"\r\n'))


_CHECKS: dict[str, tuple[Callable[[Any], bool], str]] = {
    "member": (lambda v: isinstance(v, str), "the name of a file in the archive"),
    "sheet": (lambda v: isinstance(v, str) or _is_count(v), "a name, or a number from 1"),
    "encoding": (_is_encoding, "an encoding such as 'utf-8' or 'cp1250'"),
    "separator": (_is_separator, "one character, 'tab' or 'space'"),
    "header": (_is_count, "the number of the row that names the columns, from 1"),
    "decimal": (lambda v: isinstance(v, str) and v in (".", ","), "'.' or ','"),
    "missing_values": (
        lambda v: isinstance(v, list | tuple) and all(isinstance(one, str | int | float) for one in v),
        "a list such as ['NA', -99]",
    ),
    "dates": (lambda v: isinstance(v, str) and v in DATE_FORMS, " or ".join(map(repr, DATE_FORMS))),
    "earliest_year": (lambda v: _is_count(v) and 1000 <= v <= 3000, "a year such as 1920"),
    "value_labels": (lambda v: isinstance(v, bool), "true or false"),
}


def options_of(reading: Reading | None) -> Options:
    if reading is None:
        return Options()
    if not isinstance(reading, Mapping):
        raise DataError("`reading` must be a dict such as {'sheet': 'Claims', 'decimal': ','}.")
    for name, value in reading.items():
        if name not in _CHECKS:
            raise DataError(f"`reading` has no option {name!r}. {choices(name, _CHECKS)}")
        allows, wanted = _CHECKS[name]
        if not allows(value):
            raise DataError(f"In `reading`, {name!r} must be {wanted}, not {value!r}.")
    given = dict(reading)
    if "separator" in given:
        given["separator"] = _SEPARATORS.get(given["separator"], given["separator"])
    if "missing_values" in given:
        given["missing_values"] = tuple(str(value).strip() for value in given["missing_values"])
    return Options(**given)


def choose_part(path: str, names: Sequence[str], wanted: str | int | None, key: str, noun: str) -> str:
    """The sheet, member or table of a file that the option `key` names or numbers, or else its only one."""
    if not names:
        raise DataError(f"{path} holds no {noun} with data. Check that it is the right file.")
    if wanted is None:
        if len(names) > 1:
            raise DataError(
                f"{path} holds several {noun}s: {quoted(names)}. Choose one, as in {option(key, names[0])}."
            )
        return names[0]
    if len(found := namesakes(wanted, names)) == 1:
        return found[0]
    if isinstance(wanted, int) and wanted <= len(names):
        return names[wanted - 1]
    raise DataError(f"{path} has no {noun} {wanted!r}. {choices(wanted, names)}")
