"""The error for a mistake in a study, and how it learns its place in the file."""

from collections.abc import Iterator
from contextlib import contextmanager

from msestimate.errors import DataError, ModelError


class StudyError(ValueError):
    """A study file, or the folder for its results, cannot be used."""


@contextmanager
def within(place: str) -> Iterator[None]:
    """Put `place`, such as ``[models.constant]``, before the message of any mistake in the block."""
    try:
        yield
    except (StudyError, DataError, ModelError) as mistake:
        raise StudyError(f"{place}: {mistake}") from mistake
