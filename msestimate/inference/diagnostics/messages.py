"""The sentences of a failed check: where the data depart most from the model, and what to try."""

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd

from msestimate.inference.diagnostics.protocols import GeneratingModel

_NAMED = 2  # rows in a message


def amount(number: float) -> str:
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"


def share(number: float) -> str:
    return f"{number:.1%}"


def worst(table: pd.DataFrame, labels: Sequence[str], shown: Callable[[float], str] = amount) -> str:
    """The rows furthest from their intervals. The first of `labels` is what each row counts."""
    order = np.argsort(-table["z"].abs().to_numpy(), kind="stable")[:_NAMED]
    found = []
    for place, (_, row) in enumerate(table.iloc[order].iterrows()):
        if place and abs(row["z"]) < 2:
            break
        where = " and ".join(
            f"{name} {f'{row[name]:g}' if isinstance(row[name], float) else row[name]}"
            for name in labels[1:]
            if not pd.isna(row[name])
        )
        found.append(
            f"{row[labels[0]]!r}{' at ' if where else ''}{where} ({shown(row['observed'])} observed, "
            f"{shown(row['expected'])} expected)"
        )
    return f"The widest gap{'s are' if len(found) > 1 else ' is'} in {' and in '.join(found)}."


def term_advice(model: GeneratingModel, by: str, *, levels: bool = False, clocks: Sequence[str] = ()) -> str:
    """What to try if the model misses an effect of `by`, which may have `levels` or be one of `clocks`."""
    if model.has_formulas and by in clocks:
        return f"Add bands({by}, [...]) to the formulas of those transitions, or more cuts if they have it."
    if not model.has_formulas and by not in ("interval", "duration"):
        return f"These rates take no formula. Fit a MultiState with a term in {by}, or try other rates."
    if by in ("interval", "duration"):
        return (
            "The rates may change with the time in a state (try `phases`), records may be wrong (try "
            "`misclassified`), or visits may have been prompted by a change of state, which biases any fit."
        )
    if levels:
        return f"Add C({by}) to the formulas of those transitions, or (1 | {by}) if it has many levels."
    return f"Add {by} to the formulas of those transitions, or bs({by}, df=4) if they have it already."
