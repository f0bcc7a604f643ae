"""Opening the two files, so that an error says which of them it is about."""

from collections.abc import Iterator
from contextlib import contextmanager

from msestimate.core.errors import DataError
from msestimate.observations.files.reading_options import Reading, options_of

_OF_ONE_FILE = ("member", "sheet", "header")  # options of `reading` that the claims do not share


def reading_of_claims(reading: Reading | None, own: Reading | None) -> Reading:
    options_of(own)
    shared = {name: value for name, value in (reading or {}).items() if name not in _OF_ONE_FILE}
    return {**shared, **(own or {})}


@contextmanager
def about(file: str) -> Iterator[None]:
    """Name the file in an error, and offer the option that reaches it."""
    try:
        yield
    except DataError as fault:
        message = str(fault)
        for name in _OF_ONE_FILE if file == "claims" else ():
            message = message.replace(f"reading={{{name!r}", f"claims_reading={{{name!r}")
        raise DataError(f"In the {file}: {message}") from None
