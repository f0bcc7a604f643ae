"""The tables of `compare` and `cross_validate`, for a reader."""

import math
from collections.abc import Callable
from typing import Any

import pandas as pd

from msestimate.core.display.tables import Table

_CRITERIA = {
    "aic": ("AIC", "Lower is better. A model more than about 10 behind has next to no support."),
    "qaic": ("AIC, allowing for overdispersion", "Lower is better."),
    "loo": ("leave-one-out cross-validation", ""),
    "kfold": ("K-fold cross-validation", ""),
    "test": ("their score on later data", ""),
}
_OF_SCORES = (
    "The score (elpd) is the log of the probability that a model gives to data that it has not seen. Higher "
    "is better. A difference of less than two standard errors may be noise."
)


def _p_value(p: float) -> str:
    return "below 0.001" if p < 0.001 else f"of {p:.3f}"


_TENTHS = "{:,.1f}".format
# The workbook has every column.
_COLUMNS: dict[str, tuple[str, Callable[[Any], str]]] = {
    "weight": ("weight", "{:.0%}".format),
    "aic": ("AIC", _TENTHS),
    "aic_diff": ("behind the best", _TENTHS),
    "bic": ("BIC", _TENTHS),
    "loglik": ("log-likelihood", _TENTHS),
    "parameters": ("parameters", "{:,.0f}".format),
    "elpd": ("score", _TENTHS),
    "elpd_diff": ("less the best", _TENTHS),
    "diff_se": ("its standard error", _TENTHS),
    "p_loo": ("effective parameters", _TENTHS),
    "pareto_k": ("largest Pareto k", "{:.2f}".format),
}


def caption(ranking: pd.DataFrame) -> str:
    return f"The models by {_CRITERIA[ranking.attrs['criterion']][0]}, best first"


def table(ranking: pd.DataFrame) -> Table:
    shown = {name: how for name, how in _COLUMNS.items() if name in ranking}
    rows = [
        [
            str(model),
            *("n/a" if math.isnan(row[name]) else text(row[name]) for name, (_, text) in shown.items()),
        ]
        for model, row in ranking.iterrows()
    ]
    return Table(["model", *(heading for heading, _ in shown.values())], rows)


def notes(ranking: pd.DataFrame) -> list[str]:
    """How to read the table, each likelihood-ratio test, and what the comparison itself has to say."""
    tested = ranking[ranking["p_value"].notna()] if "p_value" in ranking else ranking[:0]
    tests = [
        f"The likelihood-ratio test ({row['test']}) of {model} against {row['against']}, which is nested in "
        f"it, gives {row['lr_statistic']:,.1f} and a p-value {_p_value(row['p_value'])}."
        for model, row in tested.iterrows()
    ]
    return [_CRITERIA[ranking.attrs["criterion"]][1] or _OF_SCORES, *tests, *ranking.attrs.get("notes", ())]
