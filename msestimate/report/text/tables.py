"""The report's tables of several answers side by side, and of what a rerun needs."""

import platform
from collections.abc import Mapping
from importlib.metadata import version

from msestimate.core.display.tables import Grid
from msestimate.core.estimate import Estimate
from msestimate.core.version import __version__
from msestimate.report.findings import Answer, Findings, Refusal
from msestimate.report.text.sentences import lines

_LIBRARIES = ("numpy", "scipy", "pandas", "numba")
_SAMPLERS = ("pymc", "nutpie", "arviz")


def grid(answers: Mapping[str, Answer]) -> Grid:
    """A row for each answer. All have the same labels."""
    rows = {name: lines(answer) for name, answer in answers.items()}
    whole = [rows[name] for name, answer in answers.items() if not isinstance(answer, Refusal)]
    return Grid([cell.label for cell in whole[0]] if whole else [""], rows)


def by_age(answer: Estimate) -> Grid:
    return grid({f"{age:g}": answer.sel(age=age) for age in answer.coords["age"]})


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
