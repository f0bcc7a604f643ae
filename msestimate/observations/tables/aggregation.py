"""Adding up the rows that fall in the same cell."""

from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Ints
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
