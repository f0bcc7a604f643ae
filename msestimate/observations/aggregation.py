"""Adding up rows by cell or by pair of states, and printing the sums, which weights can make fractional."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, quoted


def cells_of(keys: Iterable[Any]) -> tuple[Ints, Ints]:
    """Number the distinct combinations of numeric keys in sorted order, with NaN as a last value.

    Returns each row's cell, and the first row of each cell.
    """
    frame = pd.DataFrame(dict(enumerate(keys)))
    cell = frame.groupby(list(frame.columns), dropna=False).ngroup().to_numpy()
    first = np.full(cell.max(initial=-1) + 1, len(cell))
    np.minimum.at(first, cell, np.arange(len(cell)))
    return cell, first


def kept_columns(covariates: Sequence[str] | str, reserved: Collection[str]) -> list[str]:
    """The names of the covariates to carry over, which must not hide a column of the result."""
    names = list(dict.fromkeys([covariates] if isinstance(covariates, str) else map(str, covariates)))
    if taken := [name for name in names if name in reserved]:
        raise DataError(
            f"`covariates` cannot hold {quoted(taken)}: the result has its own column of that name. "
            "Use the argument of that name if there is one, or else rename the column."
        )
    return names


def transition_count_table(
    states: Sequence[str], origin: Ints, destination: Ints, weights: Floats
) -> pd.DataFrame:
    """The sum of `weights` by origin (rows) and destination (columns). Empty rows are left out."""
    names, n = list(states), len(states)
    counts = whole_if_possible(np.bincount(origin * n + destination, weights, n * n)).reshape(n, n)
    table = pd.DataFrame(counts, index=pd.Index(names, name="from"), columns=pd.Index(names, name="to"))
    return table[counts.any(axis=1)]


def format_count(value: float) -> str:
    """``1,234`` or ``1,234.5``: a count that need not be whole."""
    return f"{value:,.2f}".rstrip("0").rstrip(".")


def whole_if_possible(values: Floats) -> Any:
    """Sums of weights as integers if they all are, so that they print as counts."""
    return values.astype(np.int64) if ((values == np.round(values)) & (values < 2**53)).all() else values
