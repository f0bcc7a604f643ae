"""The package's errors and its warning, and helpers for wording them."""

import difflib
import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)


class DataError(ValueError):
    """The data are malformed, or the model cannot have produced them."""


class ModelError(ValueError):
    """A model, a contract or a question put to a fit has no valid answer."""


class NoValueError(ModelError):
    """The question is sound, but these rates give it no value: it is infinite, or beyond computing."""


class FitWarning(UserWarning):
    """A result was computed, but there is a reason to doubt it."""


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """List this thread's `FitWarning`s instead of issuing them. `catch_warnings` would act on all threads."""
    messages: list[str] = []
    token = _collected.set(messages)
    try:
        yield messages
    finally:
        _collected.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the first line outside this package."""
    if (messages := _collected.get()) is not None:
        messages.append(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").split(".")[0] == "msestimate":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, FitWarning, stacklevel=level)


def quoted(names: Iterable[object], most: int = 30) -> str:
    """Names as they appear in a message: ``'a', 'b', 'c'``."""
    texts = [repr(str(name)) for name in names]
    rest = f" and {len(texts) - most} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest if texts else "none"


def choices(given: object, valid: Iterable[object]) -> str:
    """The end of a message about an unknown name: the nearest valid one, then all of them."""
    names = {str(name).casefold(): str(name) for name in valid}
    close = difflib.get_close_matches(str(given).casefold(), names, n=1)
    hint = f"Did you mean {names[close[0]]!r}? " if close else ""
    return f"{hint}The choices are: {quoted(names.values())}."


def counted(n: int, noun: str) -> str:
    """``1 row`` or ``2,846 rows``."""
    return f"{n:,} {noun}" + ("" if n == 1 else "s")
