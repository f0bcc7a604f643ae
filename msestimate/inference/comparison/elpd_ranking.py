"""Ranking by expected log predictive density (elpd), with standard errors and stacking weights."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.optimize import minimize

from msestimate.core.arrays import Floats
from msestimate.core.errors import quoted, warn

_FEW_UNITS = 100


def ranked(scores: Mapping[str, Floats], copies: Floats) -> pd.DataFrame:
    """The table, from each model's log predictive density of one copy of each unit. The best is first."""
    names, table = list(scores), np.array(list(scores.values()))
    if impossible := [name for name, row in scores.items() if np.isneginf(row).any()]:
        warn(f"{quoted(impossible)} gives probability zero to some of the data that it did not see.")
    totals = table @ copies
    order = np.argsort(-totals, kind="stable")
    with np.errstate(invalid="ignore"):
        differences = table - table[order[0]]
        columns = {
            "elpd": totals,
            "se": _standard_errors(table, copies),
            "elpd_diff": differences @ copies,
            "diff_se": _standard_errors(differences, copies),
            "weight": stacking_weights(table, copies),
            "units": round(copies.sum()),
        }
    return pd.DataFrame(columns, index=pd.Index(names, name="model")).iloc[order]


def stacking_weights(scores: Floats, copies: Floats) -> Floats:
    """The mixture of the models that predicts best (Yao, Vehtari, Simpson and Gelman 2018)."""
    best, n = scores.max(axis=0), len(scores)
    possible = np.isfinite(best)
    densities, shares = np.exp(scores[:, possible] - best[possible]), copies[possible] / copies.sum()

    def loss(weights: Floats) -> tuple[float, Floats]:
        mixed = np.maximum(weights @ densities, 1e-100)
        return float(-shares @ np.log(mixed)), -densities @ (shares / mixed)

    found = minimize(
        loss,
        np.full(n, 1 / n),
        jac=True,
        method="SLSQP",
        bounds=[(0, 1)] * n,
        constraints={"type": "eq", "fun": lambda weights: weights.sum() - 1, "jac": np.ones_like},
        options={"ftol": 1e-14, "maxiter": 1000},
    )
    weights = np.where(found.x > 1e-9, found.x, 0.0)
    return np.asarray(weights / weights.sum())


def described(table: pd.DataFrame, criterion: str, notes: Sequence[str]) -> pd.DataFrame:
    """The table with its criterion and notes attached."""
    table.attrs = {"criterion": criterion, "notes": tuple(notes)}
    return table


def reading_notes(table: pd.DataFrame) -> list[str]:
    """How far the ranking can be trusted."""
    rest = table.iloc[1:]
    close = rest.index[-rest["elpd_diff"] < np.maximum(2 * rest["diff_se"], 4.0)]
    notes = [f"The data do not clearly prefer {table.index[0]!r} to {quoted(close)}."] if len(close) else []
    if table["units"].iloc[0] < _FEW_UNITS:
        notes.append(f"With fewer than {_FEW_UNITS} units, the standard errors tend to be too small.")
    return notes


def _standard_errors(table: Floats, copies: Floats) -> Floats:
    n = copies.sum()
    squares = (table - (table @ copies / n)[:, None]) ** 2 @ copies
    return np.asarray(np.sqrt(squares * n / (n - 1))) if n > 1 else np.full(len(table), np.nan)
