"""Stated limits on the size of an input, set well above real use and checked before anything is allocated."""

from typing import NamedTuple

from msestimate.errors import DataError


class Limit(NamedTuple):
    most: int
    what: str  # what is counted, as a message says it
    error: type[ValueError]


LIMITS = {
    "expanded_bytes": Limit(2**30, "bytes in a compressed file or a workbook, once expanded", DataError),
    "sheet_cells": Limit(50_000_000, "cells in a sheet, from A1 to its furthest value", DataError),
    "table_cells": Limit(250_000_000, "cells in a Parquet, Arrow, SAS or SPSS file", DataError),
}


def check_limit(name: str, value: float, remedy: str) -> None:
    """Refuse a `value` above the limit called `name` in `LIMITS`."""
    most, what, error = LIMITS[name]
    if value > most:
        raise error(f"The limit is {most:,} {what}, but this has at least {value:,.0f}. {remedy}")
