"""Recognising a row of totals at either end of a table."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from msestimate.core.state_names import key_of

TOTAL_LABEL = (
    r"(grand |sub-?)?totals?( général| general)?:?|all( ages)?|sum|overall|both( sexes)?|"
    r"(ins)?gesamt|summe|summa|totaal|totale|totalt|toplam"
)
_ROUNDING = 1e-3


def total_row(frame: pd.DataFrame, as_text: Collection[str]) -> int | None:
    """The position of a row of totals, if there is one.

    "Total" may also be a state or a degree of disability, so the word alone is not enough. The row must add
    up the others, or start with the word and leave empty a column that they all fill.
    """
    keys = set(map(key_of, as_text))
    for position in (len(frame) - 1, 0) if len(frame) > 2 else ():
        row = frame.iloc[position]
        labels = [n for n, cell in row.items() if re.fullmatch(TOTAL_LABEL, str(cell), flags=re.IGNORECASE)]
        if not labels and (position == 0 or not row.isna().any()):
            continue
        others = frame.drop(index=frame.index[position])
        labels = [name for name in labels if not (others[name] == row[name]).any()]
        left_empty = row.isna() & others.notna().all()
        amounts = (name for name in frame if key_of(name) not in keys)
        sums = [found for name in amounts if (found := _adds_up(row[name], others[name])) is not None]
        if not labels:
            if left_empty.iloc[0] and len(sums) > 1 and all(sums):
                return position
            continue
        leads = labels[0] == frame.columns[0] and _says_total(row[labels])
        leads &= key_of(labels[0]) not in keys or not sums  # a state's row has figures that are no sums
        if 2 * sum(sums) >= len(sums) > 0 or (left_empty.any() and (any(sums) or leads)):
            return position
    return None


def _says_total(cells: pd.Series) -> bool:
    return not cells.str.fullmatch("all|both( sexes)?", case=False).all()


def _adds_up(cell: object, others: pd.Series) -> bool | None:
    """Whether a cell is the sum of the others, or None if that would show nothing."""
    total = pd.to_numeric(pd.Series([cell], dtype=object), errors="coerce").iloc[0]
    if pd.isna(total) or total == 0:
        return None
    values = pd.to_numeric(others.astype(object), errors="coerce").to_numpy(float, na_value=np.nan)
    with np.errstate(all="ignore"):
        return bool((np.nan_to_num(values) != 0).sum() > 1 and abs(np.nansum(values) / total - 1) < _ROUNDING)
