"""Stated limits on the size of an input, set well above real use and checked before anything is allocated."""

from typing import NamedTuple

from msestimate.core.errors import DataError, ModelError


class Limit(NamedTuple):
    most: int
    what: str  # what is counted, as a message says it
    error: type[ValueError]


LIMITS = {
    "expanded_bytes": Limit(2**30, "bytes in a compressed file or a workbook, once expanded", DataError),
    "sheet_cells": Limit(50_000_000, "cells in a sheet, from A1 to its furthest value", DataError),
    "table_cells": Limit(250_000_000, "cells in a Parquet, Arrow, SAS or SPSS file", DataError),
    "states": Limit(2_000, "states in a model", ModelError),
    "transitions": Limit(10_000, "transitions in a model", ModelError),
    "formula_characters": Limit(20_000, "characters in a formula", ModelError),
    "formula_depth": Limit(100, "brackets within brackets, or operations within operations", ModelError),
    "formula_products": Limit(50_000, "products in multiplying out a formula", ModelError),
    "formula_terms": Limit(2_000, "terms in a formula", ModelError),
    "parameters": Limit(10_000, "coefficients in a model", ModelError),
    "design_cells": Limit(500_000_000, "numbers in a table of a model's columns", ModelError),
    "group_effects": Limit(200_000, "group effects in a model", ModelError),
    "dense_effects": Limit(5_000, "coefficients and effects outside the largest grouping", ModelError),
    "drawn_values": Limit(500_000_000, "drawn values: chains × draws × coefficients", ModelError),
    "simulated_lives": Limit(100_000_000, "lives in one simulation", ModelError),
}


def check_limit(name: str, value: float, remedy: str) -> None:
    """Refuse a `value` above the limit called `name` in `LIMITS`."""
    most, what, error = LIMITS[name]
    if value > most:
        raise error(f"The limit is {most:,} {what}, but this has at least {min(value, 1e18):,.0f}. {remedy}")
