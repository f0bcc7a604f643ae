"""The report's tables of several answers, of the data, and of what a rerun needs."""

import math
import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

from msestimate import __version__
from msestimate.core.display.tables import Grid, Table, cell_text, frame_table, summary_part, transition_table
from msestimate.core.estimate import Estimate
from msestimate.core.rounding import rounded, trimmed
from msestimate.inference.fit.base import Fit
from msestimate.models.aging.fit import AgingFit
from msestimate.models.multistate.prediction.fit import Fitted
from msestimate.models.published.calibration.calibrated_fit import CalibratedFit
from msestimate.models.published.table_fit import TableFit
from msestimate.report.findings import NUMBERS, Answer, Findings, Refusal
from msestimate.report.text.sentences import interval_name, lines, method_name

_DIAGNOSTICS = {"r_hat": ("R-hat", ".3f"), "ess_bulk": ("bulk ESS", ",.0f"), "ess_tail": ("tail ESS", ",.0f")}
_GIVEN = ("known", "table", "matrix")
_LIBRARIES = ("numpy", "scipy", "pandas", "numba")
_SAMPLERS = ("pymc", "nutpie", "arviz")


def grid(answers: Mapping[str, Answer]) -> Grid:
    """A row for each answer. All have the same labels."""
    rows = {name: lines(answer) for name, answer in answers.items()}
    whole = [rows[name] for name, answer in answers.items() if not isinstance(answer, Refusal)]
    return Grid([cell.label for cell in whole[0]] if whole else [""], rows)


def by_age(answer: Estimate) -> Grid:
    return grid({f"{age:g}": answer.sel(age=age) for age in answer.coords["age"]})


def data_summary(data: Any) -> dict[str, str] | Table:
    if isinstance(data, TableFit):
        starts = data.table().index
        return {"rows": f"{len(starts):,}", "first age": str(starts[0]), "last age": str(starts[-1])}
    return summary_part(data.summary())


def moves(data: Any) -> Table | None:
    if not hasattr(data, "moves"):
        return None
    return transition_table(data.moves())


def coefficients(fit: Fit) -> Table | None:
    """None for an average, and for rates that were given and so have no coefficients but their own logs."""
    if fit.method == "average":
        return None
    aging = isinstance(fit, AgingFit)
    if fit.method in _GIVEN:
        return (
            frame_table(fit.summary()[["estimate"]].rename(columns={"estimate": "value"})) if aging else None
        )
    summary = fit.summary()
    extra = list(summary.columns.drop(NUMBERS))
    if fit.method == "calibration" and not summary["sd"].any():
        return frame_table(summary[["estimate"]])
    if aging and not summary["sd"].any():
        return frame_table(summary[["estimate", *extra]])
    rows = []
    for label, row in summary.iterrows():
        numbers = rounded(row["estimate"], row["lower"], row["upper"])
        rows.append(
            [label, numbers.estimate, numbers.interval, *(_diagnostic(key, row[key]) for key in extra)]
        )
    headings = [_DIAGNOSTICS[key][0] if key in _DIAGNOSTICS else key.replace("_", " ") for key in extra]
    return Table(["parameter" if aging else "coefficient", "estimate", interval_name(fit), *headings], rows)


def assumptions(fit: Fit) -> tuple[str, dict[str, Any]]:
    """A caption, and what the model assumes."""
    if not isinstance(fit, AgingFit):
        return "The formula of each log rate", fit.model.formulas
    given = {name: value for name, value in fit.model._arguments().items() if value}
    return "The aging model", {name.replace("_", " "): value for name, value in given.items()}


def fit_summary(fit: Fit) -> dict[str, str]:
    facts = {"method": method_name(fit)}
    if isinstance(fit, Fitted):
        facts["data"] = fit._record.data.describe()
        facts |= {"family": fit.family} if fit._record.cells else {}
    if isinstance(fit, AgingFit) and fit._record.data:
        facts["data"] = fit._record.data.describe()
        facts |= {"family": fit.family} if fit._record.cells else {}
    if fit.method not in (*_GIVEN, "prior") or not fit.converged:
        facts["converged"] = "yes" if fit.converged else "NO: see the warnings"
    if fit.method == "mle":
        figures = {"−2 log-likelihood": -2 * fit.loglik, "AIC": fit.aic}
        facts |= {name: f"{value:,.2f}" for name, value in figures.items() if not math.isnan(value)}
    if isinstance(fit, CalibratedFit):
        facts |= {
            "loss": trimmed(fit.loss, 4),
            "root mean square error in a probability": trimmed(fit.error, 3),
        }
    return facts


def provenance(findings: Findings) -> dict[str, str]:
    """What a rerun needs besides the study file."""
    sampled = any(model.fit.method in ("bayes", "laplace") for model in findings.models)
    libraries = [f"{name} {version(name)}" for name in _LIBRARIES + (_SAMPLERS if sampled else ())]
    return {
        **{f"SHA-256 of {name}": digest for name, digest in findings.sha256.items()},
        **{f"seed of model {it.name}": str(it.fit.seed) for it in findings.models if it.fit.seed is not None},
        "versions": ", ".join(
            [f"msestimate {__version__}", f"Python {platform.python_version()}", *libraries]
        ),
    }


def _diagnostic(key: str, value: float | str) -> str:
    if isinstance(value, str):
        return value
    if key not in _DIAGNOSTICS:
        return cell_text(value)
    return "n/a" if math.isnan(value) else format(value, _DIAGNOSTICS[key][1])
