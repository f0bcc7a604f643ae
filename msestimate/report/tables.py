"""The report's wider tables, as text."""

import math
import platform
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import version

from msestimate import __version__
from msestimate.inference.fit import Fit
from msestimate.observations.panel import Panel
from msestimate.report.digits import rounded
from msestimate.report.findings import Answer, Findings, Refusal
from msestimate.report.wording import Line, interval_name, lines, method_name

_DIAGNOSTICS = {"r_hat": ("R-hat", ".3f"), "ess_bulk": ("bulk ESS", ",.0f"), "ess_tail": ("tail ESS", ",.0f")}
_LIBRARIES = ("numpy", "scipy", "numba")
_SAMPLERS = ("pymc", "nutpie", "arviz")


@dataclass(frozen=True)
class Table:
    headings: list[str]
    rows: list[list[str]]  # each opens with its label


@dataclass(frozen=True)
class Grid:
    """Numbers with their intervals, by row and column."""

    headings: list[str]
    rows: dict[str, list[Line]]  # a refused row has one line


def grid(answers: Mapping[str, Answer]) -> Grid:
    """A row for each answer. All have the same labels."""
    rows = {name: lines(answer) for name, answer in answers.items()}
    whole = [rows[name] for name, answer in answers.items() if not isinstance(answer, Refusal)]
    return Grid([cell.label for cell in whole[0]] if whole else [""], rows)


def data_summary(data: Panel) -> dict[str, str]:
    return {name: f"{round(count, 1):,}" for name, count in data.summary().items() if count}


def moves(data: Panel) -> Table:
    counts = data.moves()
    rows = [[str(origin), *(f"{n:,}" for n in row)] for origin, *row in counts.itertuples()]
    return Table(["from", *(f"to {state}" for state in counts.columns)], rows)


def coefficients(fit: Fit) -> Table:
    summary = fit.summary()
    extra = list(summary.columns.drop(["estimate", "sd", "lower", "upper"]))
    rows = []
    for label, row in summary.iterrows():
        numbers = rounded(row["estimate"], row["lower"], row["upper"])
        rows.append(
            [label, numbers.estimate, numbers.interval, *(_diagnostic(key, row[key]) for key in extra)]
        )
    headings = [_DIAGNOSTICS[key][0] if key in _DIAGNOSTICS else key for key in extra]
    return Table(["coefficient", "estimate", interval_name(fit), *headings], rows)


def fit_summary(fit: Fit) -> dict[str, str]:
    facts = {"method": method_name(fit), "converged": "yes" if fit.converged else "NO: see the warnings"}
    if fit.method == "mle":
        facts |= {"−2 log-likelihood": f"{-2 * fit.loglik:,.2f}", "AIC": f"{fit.aic:,.2f}"}
    return facts


def provenance(findings: Findings) -> dict[str, str]:
    """What a rerun needs besides the study file."""
    sampled = any(model.fit.method == "bayes" for model in findings.models)
    libraries = [f"{name} {version(name)}" for name in _LIBRARIES + (_SAMPLERS if sampled else ())]
    return {
        "data file": findings.data_name,
        "its SHA-256": findings.data_sha256,
        **{f"seed of model {model.name}": str(model.fit.seed) for model in findings.models},
        "versions": ", ".join(
            [f"msestimate {__version__}", f"Python {platform.python_version()}", *libraries]
        ),
    }


def _diagnostic(key: str, value: float | str) -> str:
    if isinstance(value, str):
        return value
    return "n/a" if math.isnan(value) else format(value, _DIAGNOSTICS[key][1])
