"""Calling the libraries that read each format: one that is not installed, or one that fails on a file."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import pandas as pd

from msestimate.core.errors import DataError

FrameAndNotes = tuple[pd.DataFrame, list[str]]


def import_optional(module: str, path: str, kind: str) -> Any:
    """Import a library that is not installed by default, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise DataError(
            f"{path} is {kind}, which needs the package {module}. Run: pip install 'msestimate[formats]'"
        ) from None


@contextmanager
def reading_errors(path: str, kind: str) -> Iterator[None]:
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
