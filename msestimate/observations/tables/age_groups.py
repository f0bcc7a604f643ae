"""Parsing age groups such as ``65-69``, ``<1`` and ``110+``."""

import math
import re

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.state_names import name_of

REMEDY = (
    "Write an age, or a group such as <1, 60-64 or 85+. If a spreadsheet has turned groups such as 1-4 into "
    "dates, format the column as text and type them again."
)
_NUMBER = r"(\d+(?:\.\d+)?)"
_WORDS = re.compile(r"\b(aged?|ages|years?( old)?|yrs?|jahre?|ans)\b|(?<=\d)(years?|yrs?|y)\b|^y_?")
_RANGE = re.compile(rf"{_NUMBER}\s*(?:[-–—\u2011−]\s*<?|to(?: under)?|bis(?: unter)?)\s*{_NUMBER}")
_INTERVAL = re.compile(rf"\[{_NUMBER},\s*(?:{_NUMBER}|inf)\)")
_OPEN = re.compile(
    rf"{_NUMBER}\s*(?:\+|plus|(?:and|or|&) (?:over|above|older|more|up))|(?:>=|≥|ge)\s*{_NUMBER}"
)
_UNDER = re.compile(rf"(?:<|under|unter|less than|lt)\s*{_NUMBER}")


def bounds_of(label: object) -> tuple[float, float]:
    """The lower bound and the printed upper one. Each is NaN if there is none."""
    text = " ".join(_WORDS.sub(" ", name_of(label).lower()).split())
    if found := _RANGE.fullmatch(text) or _INTERVAL.fullmatch(text):
        return float(found[1]), float(found[2] or math.inf)
    if found := _OPEN.fullmatch(text):
        return float(found[1] or found[2]), math.inf
    if found := _UNDER.fullmatch(text):
        return 0.0, float(found[1])
    try:
        return round(float(text), 10) if "_" not in text else math.nan, math.nan
    except ValueError:
        return math.nan, math.nan


def groups_of(column: pd.Series) -> tuple[Floats, Floats] | None:
    """By row, the lower bound and the width, or None if the column names no group.

    The width is infinite for an open group, and NaN for a lone age unless there are ranges beside it.
    """
    if column.dtype.kind != "O":
        return None
    codes, labels = pd.factorize(column)
    low, high = np.array([*map(bounds_of, labels), (np.nan, np.nan)]).T
    low[(high < low) | np.isinf(low)] = np.nan
    if np.isnan(high + low).all():
        return None
    closed = np.isfinite(high + low)
    under = np.array(
        [*(bool(re.search(r"<|und|unter|less|lt|\)", str(text).lower())) for text in labels), False]
    )
    # 60-64 is followed by 65, and so is 60-65. A group that none follows is read as most others are.
    exclusive = under | (np.isin(high, low) & (high > low))
    inclusive = ~exclusive & (np.isin(high + 1, low) | (high == low))
    majority = np.sum(closed & inclusive & (low > 0)) - np.sum(closed & exclusive & (low > 0))
    with np.errstate(invalid="ignore"):
        usual = majority > 0 if majority else ((high - low) % 5 != 0) & (high % 1 == 0)
    width = high - low + (inclusive | (~exclusive & usual))
    if (closed & (high > 1)).any():
        width[np.isnan(high)] = 1.0
    return low[codes], width[codes]


def usual_open_width(low: Floats) -> Floats:
    """Six tenths of the way to 100, and at least 3 years: mid-cell is then near such a group's mean age."""
    return np.maximum(0.6 * (100 - low), 3.0)
