"""Frequency weights and survey weights, one for each subject of a panel."""

import numpy as np

from msestimate.core.arrays import Floats, opens_run
from msestimate.core.errors import DataError, counted
from msestimate.observations.files import columns
from msestimate.observations.files.columns import MISSING
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.files.table import Table


def read_weights(
    table: Table, subject: str, weight: str | None, survey_weight: str | None
) -> tuple[Table, Floats | None]:
    """The table without its subjects of weight zero, and the weight of each row that is left."""
    if weight is not None and survey_weight is not None:
        raise DataError("Give `weight` (a number of people) or `survey_weight` (from sampling), not both.")
    name, argument = (survey_weight, "survey_weight") if weight is None else (weight, "weight")
    if name is None:
        return table, None
    subjects, names = columns.as_names(table.column(subject, "subject"))
    where = RowNames.of_subjects(table.row_names, subjects, names)
    table.check_points([name])
    weights, has_subject = columns.as_numbers(table.column(name, argument), where), subjects != MISSING
    where.refuse_values(
        has_subject & ~(weights >= 0),
        weights,
        f"Column {name!r} is the `{argument}`, so every row needs a number that is at least 0.",
        "Fill them in. A weight of 0 leaves a subject out.",
    )
    order = np.flatnonzero(has_subject)[np.argsort(subjects[has_subject], kind="stable")]
    differs = np.flatnonzero(~opens_run(subjects[order]) & opens_run(weights[order]))
    if len(differs):
        pairs = np.column_stack([order[differs - 1], order[differs]])
        raise where.error(
            f"Column {name!r} is the `{argument}`, so it must be the same on all rows of a subject.",
            pairs,
            "Give each subject one weight, such as that of the first row.",
            lambda n: " and ".join(str(weight) for weight in weights[pairs[n]].tolist()),
        )
    kept = ~has_subject | (weights > 0)
    if kept.all():
        return table, weights
    if not (has_subject & kept).any():
        raise DataError(f"Every subject has a weight of zero. Check column {name!r}.")
    note = f"Dropped {counted(len(np.unique(subjects[~kept])), 'subject')} with a weight of zero."
    return table.take(kept).with_notes(note), weights[kept]
