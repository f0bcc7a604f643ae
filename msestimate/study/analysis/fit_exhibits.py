"""The tables that a fit of each kind gives without being asked."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from msestimate.inference.dispersion import POISSON
from msestimate.inference.fit.base import Fit
from msestimate.models.aging.fit import AgingFit
from msestimate.models.averaging.averaged_fit import AveragedFit
from msestimate.models.multistate.bayes.posterior import Posterior
from msestimate.models.multistate.prediction.fit import Fitted
from msestimate.report.findings import Result
from msestimate.study.analysis.asking import Asker, answers
from msestimate.study.analysis.mortality_curve import aging_facts
from msestimate.study.file import questions
from msestimate.study.file.calls import Ask, Question
from msestimate.study.file.models import Model
from msestimate.study.file.plan import has_phases

# Methods that take no arguments and give a table, for the fits that have them.
_TABLES = {
    "table": "Rates a year, by the age at which each band starts",
    "distances": "Distance from each matrix",
}
_GROUP_EFFECTS = Question(Posterior.group_effects, "What each group adds to the log rate")
_MISCLASSIFICATION = Question(Fitted.misclassification, "Misclassification (true -> recorded)")
_FIRST_STATES = Question(Fitted.first_states, "True state at an uncertain first row")
_DURATIONS = (0, 0.1, 0.25, 0.5, 1, 2, 3, 5)


def fit_facts(model: Model, fit: Fit, asker: Asker) -> Iterator[Result]:
    if isinstance(fit, AgingFit):
        yield from aging_facts(model, fit, asker)
        return
    if isinstance(fit, AveragedFit):
        yield Result("", "", "The models that are averaged", fit.weights.to_frame())
    if isinstance(fit, Fitted) and fit.model._structure.hidden.errors:
        chances = [_MISCLASSIFICATION, *([_FIRST_STATES] if fit._design.openings[0] else [])]
        yield from answers(fit, map(Ask, chances), asker)
    if not rates_vary(fit):
        yield from answers(fit, duration_asks(fit, {}), asker)
    if isinstance(fit, Posterior):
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
    yield from answers(fit, model.asks, asker, sources=model.sources)


def priors_of(model: Model, fit: Fit, asker: Asker) -> Result | None:
    if isinstance(fit, Posterior):
        priors = partial(fit.model.priors, model.data, family=model.options.get("family", POISSON))
        return Result("", "", "Priors, as medians and 95% ranges", asker.ask("the priors", priors))
    if isinstance(fit, AgingFit) and model.method not in ("", "mle"):
        return Result("", "", "Priors, as 95% ranges", fit.model.priors())
    return None


def rates_vary(fit: Fit) -> bool:
    """Whether the rates differ between people. A table's depend on age, though it has no formula."""
    return isinstance(fit, AgingFit) or bool(fit.model.variables or fit.model.groups or fit.observed)


def duration_asks(fit: Fit, profile: Mapping[str, Any]) -> list[Ask]:
    """One person's rates out of the states that have phases, by the years spent there."""
    if isinstance(fit, AveragedFit) or not has_phases(fit.model):
        return []
    exits = [
        it for it in fit.model.transitions if it.partition(" -> ")[0] in fit.model._structure.hidden.counts
    ]
    title = "Rates a year, by the years already spent in the state"
    question = Question(Fit.rates, title, shown=lambda rates: rates.sel(transition=exits))
    durations = [years for years in _DURATIONS if years <= profile.get("age", years)]
    return [Ask(question, {**profile, "duration": durations})]


def makeham_asks(fit: Fit, profile: Mapping[str, Any]) -> list[Ask]:
    """γ, α and β for one person, if the model is written in those terms. A mixture of groups has none."""
    formulas = () if isinstance(fit, AveragedFit) else fit.model.formulas.values()
    calibrated = fit.method == "calibration" and "~ age" in formulas
    if not (calibrated or any("makeham" in text for text in formulas)) or "population" in str(
        profile.get("groups")
    ):
        return []
    arguments = {name: profile[name] for name in ("time", "covariates", "groups") if name in profile}
    return [Ask(questions.FIT.questions["gompertz_makeham"], arguments)]
