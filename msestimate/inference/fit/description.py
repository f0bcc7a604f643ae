"""What a fit says about itself, as plain data, for a notebook and for the report of a study.

`Fit._description` has defaults that suit any family of models. A family replaces the fields that it has
more to say about, so that neither the report nor the study needs to know its classes.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

import pandas as pd

from msestimate.core.display.notebook import card, text_card
from msestimate.core.display.state_diagram import StateDiagram
from msestimate.core.display.tables import Table, cell_text, frame_table
from msestimate.core.estimate import Estimate
from msestimate.core.rounding import rounded
from msestimate.observations.provenance import Provenance

_FROM_SAMPLE_SIZE = "interval from the stated sample size"
# By `fit.method`: its name in words, and the name of its intervals.
_METHODS = {
    "bayes": ("Bayesian sampling", "credible interval"),
    "laplace": ("Laplace's approximation", "approximate credible interval"),
    "average": ("an average of models", "interval"),
    "mle": ("maximum likelihood", "confidence interval"),
    "prior": ("draws from the prior alone", "prior range"),
    "known": ("rates as given", "interval"),
    "table": ("a published table", "interval"),
    "matrix": ("a published transition matrix", _FROM_SAMPLE_SIZE),
    "calibration": ("calibration to a transition matrix", _FROM_SAMPLE_SIZE),
}
_NOT_ESTIMATED = ("known", "table", "matrix", "prior")
_DIAGNOSTICS = {"r_hat": ("R-hat", ".3f"), "ess_bulk": ("bulk ESS", ",.0f"), "ess_tail": ("tail ESS", ",.0f")}


@dataclass(frozen=True)
class ModelDescription:
    diagram: StateDiagram
    variables: tuple[str, ...]  # the clocks and covariates that the rates depend on
    assumptions: Mapping[str, Any] = field(default_factory=dict)
    assumptions_caption: str = "The formula of each log rate"
    phased_states: tuple[str, ...] = ()  # whose exit rates depend on the time spent in them
    latent_states: bool = False  # nobody observes the live states, so a life starts as "alive" at an age


@dataclass(frozen=True)
class Exhibit:
    """A table that a report gives without being asked. With a `quantity` it is in results.csv too."""

    title: str
    compute: Callable[[], Estimate | pd.DataFrame]
    quantity: str = ""
    label: str = ""


@dataclass(frozen=True)
class PriorTable:
    title: str
    compute: Callable[[Any], pd.DataFrame]  # from the data that were fitted


@dataclass(frozen=True)
class MortalityCurve:
    """The fit is of one curve of mortality for each group, which a report shows before the parameters.

    Such a fit has the methods `survival`, `expectancy` and `health_distribution`, each by age.
    """

    levels: tuple[str, ...]  # of the group
    # From the data and any stated size: by level, the `start`, `end`, `deaths` and `exposure` of age bands.
    crude_rates: Callable[[Any, float | None], Mapping[str, pd.DataFrame]]


@dataclass(frozen=True)
class FitDescription:
    model: ModelDescription
    data: Provenance | None = None
    facts: Mapping[str, str] = field(default_factory=dict)  # beyond the method, the data and the likelihood
    family: str = ""  # the distribution of the events in any exposures
    bootstrapped: bool = False
    row_name: str = "parameter"  # what a row of `summary()` is; "" if it is not worth showing
    summary_caption: str = "Parameters"
    summary_note: str = ""  # how to read that table
    exhibits: tuple[Exhibit, ...] = ()
    priors: PriorTable | None = None
    gompertz_makeham: bool = False  # the rates are written as γ + 10^(α·age + β)
    curve: MortalityCurve | None = None


class Described(Protocol):
    """What the functions below need of a `Fit`."""

    @property
    def method(self) -> str: ...

    @property
    def loglik(self) -> float: ...

    @property
    def aic(self) -> float: ...

    @property
    def converged(self) -> bool: ...

    @property
    def notes(self) -> tuple[str, ...]: ...

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def summary(self) -> pd.DataFrame: ...

    def _description(self) -> FitDescription: ...


def method_name(fit: Described) -> str:
    resampled = " with a bootstrap" if fit._description().bootstrapped else ""
    return _METHODS.get(fit.method, (fit.method, ""))[0] + resampled


def interval_name(method: str) -> str:
    """Such as "95% credible interval"."""
    return f"95% {_METHODS.get(method, ('', 'interval'))[1]}"


def fit_facts(fit: Described) -> dict[str, str]:
    """The method, the data, convergence and the measures of fit, in words."""
    description, facts = fit._description(), {"method": method_name(fit)}
    if description.data is not None:
        facts["data"] = description.data.describe()
    if description.family:
        facts["family"] = description.family
    if fit.method not in _NOT_ESTIMATED or not fit.converged:
        facts["converged"] = "yes" if fit.converged else "NO: see the warnings"
    if fit.method == "mle":
        figures = {"−2 log-likelihood": -2 * fit.loglik, "AIC": fit.aic}
        facts |= {name: f"{value:,.2f}" for name, value in figures.items() if not math.isnan(value)}
    return {**facts, **description.facts}


def parameter_table(fit: Described) -> Table | None:
    """The fit's `summary()`, rounded to its intervals. None if the fit has no parameters worth showing."""
    row_name = fit._description().row_name
    if not row_name:
        return None
    summary = fit.summary()
    if fit.method == "known":
        return frame_table(summary[["estimate"]].rename(columns={"estimate": "value"}))
    extra = list(summary.columns.drop(["estimate", "sd", "lower", "upper"]))
    if (summary["sd"] == 0).all():
        return frame_table(summary[["estimate", *extra]])
    rows = []
    for label, row in summary.iterrows():
        numbers = rounded(row["estimate"], row["lower"], row["upper"])
        rows.append([label, numbers.estimate, numbers.interval, *(_cell(key, row[key]) for key in extra)])
    headings = [_DIAGNOSTICS[key][0] if key in _DIAGNOSTICS else key.replace("_", " ") for key in extra]
    return Table([row_name, "estimate", interval_name(fit.method), *headings], rows)


def fit_card(fit: Described) -> str:
    """HTML for a notebook. A fit with no table of parameters shows its text, which lists its rates."""
    parameters = parameter_table(fit)
    if parameters is None:
        return text_card(repr(fit))
    facts = fit_facts(fit)
    title = f"Fit by {facts.pop('method')}"
    return card(title, facts, parameters, notes=fit.notes, warnings=fit.warnings)


def _cell(column: str, value: float | str) -> str:
    if isinstance(value, str) or column not in _DIAGNOSTICS:
        return cell_text(value)
    return "n/a" if math.isnan(value) else format(value, _DIAGNOSTICS[column][1])
