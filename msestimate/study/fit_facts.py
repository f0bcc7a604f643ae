"""The tables that a fit of each kind gives without being asked."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from msestimate.inference.dispersion import POISSON
from msestimate.inference.fit import Fit
from msestimate.inference.fitted import Fitted
from msestimate.inference.posterior import Posterior
from msestimate.report.findings import Result
from msestimate.study import questions
from msestimate.study.asking import Asker, answers
from msestimate.study.calls import Ask, Question
from msestimate.study.models import Model

# Methods that take no arguments and give a table, for the fits that have them.
_TABLES = {
    "table": "Rates a year, by the age at which each band starts",
    "distances": "Distance from each matrix",
}
_GROUP_EFFECTS = Question(Posterior.group_effects, "What each group adds to the log rate")


def fit_facts(model: Model, fit: Fit, asker: Asker) -> Iterator[Result]:
    if isinstance(fit, Posterior):
        priors = partial(fit.model.priors, model.data, family=model.options.get("family", POISSON))
        yield Result("", "", "Priors, as medians and 95% ranges", asker.ask("the priors", priors))
        levels = fit._without_subjects()._design.groups.levels  # a subject's frailty is an individual record
        groups = [Ask(_GROUP_EFFECTS, {"group": name}, name) for name in levels if len(levels[name])]
        yield from answers(fit, groups, asker)
    if isinstance(fit, Fitted) and fit._record.cells:
        yield Result("", "", "Deviance and dispersion", fit.dispersion())
    for method, title in _TABLES.items():
        if hasattr(fit, method):
            yield Result("", "", title, getattr(fit, method)())
    if set(fit.model.variables) <= {"age"} and not fit.model.groups:
        yield from answers(fit, makeham_asks(fit, {}), asker)
    yield from answers(fit, model.asks, asker)


def rates_vary(fit: Fit) -> bool:
    """Whether the rates differ between people. A table's depend on age, though it has no formula."""
    return bool(fit.model.variables or fit.model.groups or fit.observed)


def makeham_asks(fit: Fit, profile: Mapping[str, Any]) -> list[Ask]:
    """γ, α and β for one person, if the model is written in those terms. A mixture of groups has none."""
    formulas = fit.model.formulas.values()
    calibrated = fit.method == "calibration" and "~ age" in formulas
    if not (calibrated or any("makeham" in text for text in formulas)) or "population" in str(
        profile.get("groups")
    ):
        return []
    arguments = {name: profile[name] for name in ("time", "covariates", "groups") if name in profile}
    return [Ask(questions.FIT.questions["gompertz_makeham"], arguments)]
