"""The tables that a fit gives without being asked, as its description lists them."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.description import Exhibit
from msestimate.report.findings import Result
from msestimate.study.analysis.answers import Asker, answers
from msestimate.study.analysis.mortality_curve import health_distributions
from msestimate.study.file import available_results
from msestimate.study.file.experience_questions import usual_asks_of_fit
from msestimate.study.file.models import Model
from msestimate.study.file.python_arguments import Ask, Question

_DURATIONS = (0, 0.1, 0.25, 0.5, 1, 2, 3, 5)


def fit_results(model: Model, fit: Fit, asker: Asker) -> Iterator[Result]:
    """What the fit shows by itself, and then what the study asks of it."""
    description = fit._description()
    yield from health_distributions(fit)
    yield from (_result(exhibit, asker) for exhibit in description.exhibits)
    if not rates_vary(fit):
        yield from answers(fit, duration_asks(fit, {}), asker)
    if set(description.model.variables) <= {"age"} and not fit.model.groups:
        yield from answers(fit, makeham_asks(fit, {}), asker)
    asks = [*usual_asks_of_fit(fit, model.sources, model.asks), *model.asks]
    yield from answers(fit, asks, asker, sources=model.sources)


def priors_of(model: Model, fit: Fit, asker: Asker) -> Result | None:
    priors = fit._description().priors
    if priors is None:
        return None
    return Result("", "", priors.title, asker.ask("the priors", partial(priors.compute, model.data)))


def rates_vary(fit: Fit) -> bool:
    """Whether the rates differ between people. A table's depend on age, though it has no formula."""
    return bool(fit._description().model.variables or fit.model.groups or fit.observed)


def duration_asks(fit: Fit, profile: Mapping[str, Any]) -> list[Ask]:
    """One person's rates out of the states that have phases, by the years spent there.

    An average gives none, since each of its models has phases of its own, and shows them.
    """
    phased = fit._description().model.phased_states
    if not phased or fit.method == "average":
        return []
    exits = [it for it in fit.model.transitions if it.partition(" -> ")[0] in phased]
    title = "Rates a year, by the years already spent in the state"
    question = Question(Fit.rates, title, shown=lambda rates: rates.sel(transition=exits))
    durations = [years for years in _DURATIONS if years <= profile.get("age", years)]
    return [Ask(question, {**profile, "duration": durations})]


def makeham_asks(fit: Fit, profile: Mapping[str, Any]) -> list[Ask]:
    """γ, α and β for one person, if the model is written in those terms. A mixture of groups has none."""
    if not fit._description().gompertz_makeham or "population" in str(profile.get("groups")):
        return []
    arguments = {name: profile[name] for name in ("time", "covariates", "groups") if name in profile}
    return [Ask(available_results.FIT.questions["gompertz_makeham"], arguments)]


def _result(exhibit: Exhibit, asker: Asker) -> Result:
    what = " ".join(filter(None, (exhibit.quantity, exhibit.label))) or exhibit.title
    answer = asker.ask(f"`{what}`", exhibit.compute)
    if not exhibit.label:
        return Result(exhibit.quantity, "", exhibit.title, answer)
    return Result(exhibit.quantity, f"{exhibit.label}:", f"{exhibit.title} ({exhibit.label})", answer)
