"""The first words of a report: what should stop a signature, and the answers as sentences."""

from collections.abc import Iterator
from typing import NamedTuple

from msestimate.core.errors import counted
from msestimate.report.findings import (
    RESERVING_QUANTILE,
    Answer,
    Findings,
    ModelFindings,
    Projection,
    Refusal,
    Valuation,
)
from msestimate.report.text.sentences import expectancy_name, line, premium_basis, total_of

_ESTIMATED = ("mle", "bayes", "laplace")


class Sentence(NamedTuple):
    """The `figure` is stressed."""

    before: str
    figure: str = ""
    after: str = ""


def all_warnings(findings: Findings) -> list[str]:
    """Every warning, and one for each model that fails a check and each price that rests on the priors."""
    found = list(findings.warnings)
    for model in findings.models:
        if failed := [check for check in model.checks or () if check.outcome == "failed"]:
            names, many = ", ".join(check.title for check in failed), counted(len(failed), "check")
            found.append(f"Model {model.name} fails {many} of fit ({names}). {failed[0].message}")
        found += [
            f"Model {model.name}, the price of {it.name} on {life.name}. {it.prior_caution}"
            for life in model.lives
            for it in life.valuations
            if it.prior_caution
        ]
    return found


def checks_summary(findings: Findings) -> str:
    """What was looked at and found sound, and what was not looked at."""
    passed = len(findings.checks_with("passed"))
    estimated = [model for model in findings.models if model.fit.method in _ESTIMATED]
    parts = []
    if estimated and all(model.fit.converged for model in estimated):
        parts.append("The fit converged." if len(estimated) == 1 else "Every fit converged.")
    if made := passed + len(findings.checks_with("failed")):
        parts.append(f"Of {counted(made, 'check')} of fit, {passed} found nothing wrong.")
        if skipped := len(findings.checks_with("not run")):
            parts.append(f"{skipped} more could not be run, and the report says why.")
    if untried := [
        it.name for it in estimated if it.checks and all(v.outcome == "not run" for v in it.checks)
    ]:
        parts.append(f"No check of fit could be made on model {', '.join(untried)}.")
    if unchecked := [model.name for model in estimated if model.checks is None]:
        parts.append(f"The checks of fit were switched off for model {', '.join(unchecked)}.")
    return " ".join([*parts, *([] if all_warnings(findings) else ["There are no warnings."])])


def leading(findings: Findings) -> tuple[ModelFindings, str] | None:
    """The model whose answers are put into sentences, and why it is that one."""
    models = {model.name: model for model in findings.models if model.lives and model.fit.method != "prior"}
    if not models:
        return None
    averages = [name for name, model in models.items() if model.fit.method == "average"]
    rankings = findings.comparison.rankings
    if len(findings.models) == 1:
        return findings.models[0], ""
    if averages:
        name, why = averages[0], "the average of other models"
    elif len({frozenset(table.index) for table in rankings}) == 1 and rankings[-1].index[0] in models:
        name, why = rankings[-1].index[0], "which the comparison ranks first"
    else:
        name, why = next(iter(models)), "the first in the study"
    return models[name], f"These words are for model {name}, {why}. The tables below have every model."


def sentences(findings: Findings, life: Projection) -> Iterator[Sentence]:
    other_models = [it for model in findings.models if model.fit.method != "prior" for it in model.lives]
    other_models = [it for it in other_models if it.name == life.name and it is not life]
    years = [total_of(it.expectancy) for it in other_models]
    yield _stated(expectancy_name(life), total_of(life.expectancy), " years", years)
    for valuation in life.valuations:
        others = [it for other in other_models for it in other.valuations if it.name == valuation.name]
        yield from _of_contract(valuation, others)


def _of_contract(valuation: Valuation, others: list[Valuation]) -> Iterator[Sentence]:
    name, other_values = valuation.name, [it.present_value for it in others]
    if valuation.premium is not None:
        premiums = [it.premium for it in others if it.premium is not None]
        yield _cautioned(
            _stated(
                f"The {premium_basis(valuation)} premium for {name}", valuation.premium, " a year", premiums
            ),
            valuation,
        )
        other_values = []
    value = _stated(
        f"The expected present value of {name} benefits", valuation.present_value, "", other_values
    )
    if valuation.premium is None:
        value = _cautioned(value, valuation)
    worst = valuation.npv_figures.get(RESERVING_QUANTILE)
    if worst is not None and (numbers := line("", worst).numbers):
        value = value._replace(
            after=f"{value.after} At most 1 life in 200 costs more than {numbers.estimate}."
        )
    yield value


def _cautioned(sentence: Sentence, valuation: Valuation) -> Sentence:
    return sentence._replace(after=f"{sentence.after} {valuation.prior_caution}".rstrip())


def _stated(subject: str, answer: Answer, unit: str, other_models: list[Answer]) -> Sentence:
    numbers = line("", answer).numbers
    if numbers is None:
        return Sentence(f"{subject} cannot be given. The warnings say why.")
    ending = f", with a 95% interval of {numbers.interval}." if numbers.interval else "."
    return Sentence(f"{subject} is ", numbers.estimate + unit, ending + _elsewhere(other_models))


def _elsewhere(other_models: list[Answer]) -> str:
    known = sorted((it for it in other_models if not isinstance(it, Refusal)), key=float)
    ends = dict.fromkeys(
        numbers.estimate for it in known[:1] + known[-1:] if (numbers := line("", it).numbers)
    )
    if not ends:
        return ""
    return f" The other {'model gives' if len(known) == 1 else 'models give'} {' to '.join(ends)}."
