"""Reading a square table of transition counts: a row for each origin, a column for each destination."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.errors import DataError, quoted
from msestimate.core.state_names import key_of, name_of, namesakes
from msestimate.observations.files import columns
from msestimate.observations.files.parsing.total_rows import TOTAL_LABEL
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Table


def as_square(table: Table, *, indexed: bool) -> pd.DataFrame | None:
    """The table with its states as the index, if it plainly is square. A file is not `indexed`."""
    frame = table.frame
    if frame.columns[-1].startswith("(column ") and frame.iloc[:, -1].isna().all():
        frame = frame.iloc[:, :-1]  # each line ends in a separator
    if frame.empty:
        return None
    layouts = [frame.drop(columns=end).set_axis(frame[end].tolist()) for end in frame.columns[[0, -1]]]
    if frame.iloc[:, -1].dtype.kind != "O":
        layouts.pop()  # counts in a last column could pass for the numbers of states
    if indexed:
        layouts.insert(0, frame.set_axis(table.row_names.tolist()))
    for layout in layouts:
        headers = list(map(name_of, layout.columns))
        if len(layout) <= len(headers) and set(map(key_of, layout.index)) <= set(map(key_of, headers)):
            layout = layout.set_axis([namesakes(name_of(name), headers)[0] for name in layout.index])
            if layout.index.is_unique:
                table.check_points(layout.columns)
                return layout
    return None


def from_array(array: Any, states: Sequence[Any] | None) -> pd.DataFrame:
    """An array with its states. Rows may be lacking at the end, for absorbing states."""
    if states is None or isinstance(states, str):
        raise DataError("An array of counts needs `states`: a list with the name of each column.")
    values, names = np.array(array, dtype=object), list(states)
    if values.ndim != 2 or values.shape[1] != len(names) or not 0 < len(values) <= len(names):
        raise DataError(
            f"With {len(names)} `states`, the counts need {len(names)} columns and at most as many rows, "
            f"but their shape is {values.shape}."
        )
    return pd.DataFrame(values, index=names[: len(values)], columns=names)


def _without_margins(square: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """Drop a last column, then a last row, that is called a total and adds up the others."""
    notes = []
    for noun in ("column", "row"):
        if square.shape[1] > 2 and re.fullmatch(TOTAL_LABEL, name_of(square.columns[-1]), re.IGNORECASE):
            values = square.apply(pd.to_numeric, errors="coerce").to_numpy(float, na_value=np.nan)
            if np.allclose(values[:, :-1].sum(axis=1), values[:, -1], rtol=1e-3):
                square = square.iloc[:, :-1]
                notes.append(f"Dropped the last {noun}, which holds totals.")
        square = square.T
    return square, notes


def as_rows(square: pd.DataFrame, notes: tuple[str, ...] = ()) -> Table:
    """One row for each entry, with columns `from`, `to` and `count`. Rows are called after their entry."""
    square, dropped = _without_margins(square)
    origins, destinations = ([name_of(name) for name in axis] for axis in square.axes)
    if repeated := [name for name, n in Counter(destinations).items() if n > 1]:
        raise DataError(f"Each state needs one column, but {quoted(repeated)} repeats. Add them together.")
    if margins := [name for name in destinations if re.fullmatch(TOTAL_LABEL, name.casefold())]:
        raise DataError(f"{quoted(margins)} looks like a total, not a state. Remove the table's margins.")
    origin, destination = np.repeat(origins, len(destinations)), np.tile(destinations, len(origins))
    names = np.array([f"'{a}', column '{b}'" for a, b in zip(origin, destination, strict=True)])
    where = RowNames.without_subjects(names)
    counts = columns.as_numbers(pd.Series(square.to_numpy(dtype=object).ravel(), name="count"), where)
    if np.isnan(counts).any():
        rule = "Every entry of a square table needs a count."
        raise where.error(rule, np.flatnonzero(np.isnan(counts)), "Write 0 where nobody made the transition.")
    totals = counts.reshape(square.shape).sum(axis=1)
    if (counts != counts.round()).any() and np.allclose(totals[totals > 0], 1, atol=0.02):
        raise DataError(
            "Each row adds to one, so these are probabilities, not counts. Multiply each row by its number "
            "of people, or use transition_matrix."
        )
    rows = {"from": origin, "to": pd.Categorical(destination, destinations), "count": counts}
    return Table(pd.DataFrame(rows), names, (*notes, *dropped))
