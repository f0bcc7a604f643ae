"""Calling the libraries that read each format, and choosing one of the tables in a file."""

import importlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from msestimate.core.errors import DataError, choices, quoted
from msestimate.core.names import namesakes
from msestimate.observations.files.reading_options import option


def extra(module: str, path: str, kind: str) -> Any:
    """A library that is not installed by default."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{path} is {kind}, which needs the package {module}. Run: pip install 'msestimate[formats]'"
        ) from None


@contextmanager
def read_as(path: str, kind: str) -> Iterator[None]:
    """Whatever a library raises on a damaged file becomes a `DataError`, even a panic of Rust code."""
    try:
        yield
    except (DataError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:
        cause = " ".join(str(error).split())[:200] or type(error).__name__
        raise DataError(
            f"{path} looks like {kind}, but cannot be read as one ({cause}). It may be damaged, cut short or "
            "protected by a password. Save or download it again."
        ) from None


def chosen(path: str, names: Sequence[str], wanted: str | int | None, key: str, noun: str) -> str:
    """The part of a file that the option `key` names or numbers, or else its only part."""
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
