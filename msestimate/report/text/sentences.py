"""Findings as sentences and rows of tables, for both the report and the terminal."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from msestimate.core.display.tables import Line, argument_text, estimate_lines
from msestimate.core.estimate import Estimate
from msestimate.inference.fit import description
from msestimate.inference.fit.base import Fit
from msestimate.report.findings import (
    RESERVING_QUANTILE,
    Answer,
    Findings,
    ModelFindings,
    Projection,
    Refusal,
    Result,
    SideBySide,
    Valuation,
)

_LISTED = 12  # rows of one result, in a summary
_NPV_FIGURES = {
    "std": "Standard deviation between lives",
    "quantile 0.5": "Median",
    "quantile 0.95": "Exceeded by at most 1 life in 20",
    RESERVING_QUANTILE: "Exceeded by at most 1 life in 200 (VaR)",
    "tail_mean 0.995": "Mean of the costliest 1 in 200 (TVaR)",
}


def model_name(model: ModelFindings) -> str:
    return f"Model {model.name}" + (" (prior alone: no estimate)" if model.fit.method == "prior" else "")


def interval_name(fit: Fit | None) -> str:
    """A result that rests on no fit has intervals only if it was made from counts."""
    return description.interval_name(fit.method if fit else "")


def line(label: str, answer: Answer, unit: str = "") -> Line:
    """An answer that is one number."""
    (only,) = lines(answer)
    return replace(only, label=label, unit=unit if only.numbers else "")


def lines(answer: Answer) -> list[Line]:
    """A line for each label of an answer."""
    if isinstance(answer, Refusal):
        return [Line("all", refusal=answer.reason)]
    return estimate_lines(answer)


def with_intervals(answer: Answer) -> str:
    """The end of a figure's caption."""
    return "" if isinstance(answer, Refusal) or answer.ensemble.certain else ", with 95% intervals"


def medians(answer: Answer) -> str:
    """The end of the caption of a table with a total."""
    are_medians = isinstance(answer, Estimate) and not (answer.ensemble.has_mle or answer.ensemble.certain)
    return ". Estimates are medians, which need not add up." if are_medians else ""


def under_each_model(result: SideBySide) -> list[Line]:
    """The heaviest first, as in the plot."""
    names = sorted(result.answers, key=lambda name: -result.weights.get(name, -1))
    return [line(name, result.answers[name]) for name in names]


def data_notes(findings: Findings) -> list[str]:
    """All that was dropped, merged or assumed: in reading each file, and then by each model."""
    several = len(findings.data) > 1
    return [
        *(f"{source.name}: {note}" if several else note for source in findings.data for note in source.notes),
        *findings.notes,
        *(f"Model {model.name}: {note}" for model in findings.models for note in findings.data_notes(model)),
    ]


def has_intervals(rows: Iterable[Line]) -> bool:
    return any(row.numbers and row.numbers.interval for row in rows)


def result_lines(results: Iterable[Result], *, headline: bool = False) -> list[Line]:
    """The results that are short enough to list. A headline takes only the total of those that have one."""
    found = []
    for result in (result for result in results if result.headline or not headline):
        answer = result.answer
        if headline and isinstance(answer, Estimate) and "total" in answer.coords.get("state", ()):
            answer = answer.sel(state="total")
        if isinstance(answer, Refusal):
            found.append(line(result.title, answer))
        elif isinstance(answer, Estimate) and answer.values[0].size <= _LISTED:
            found += estimate_lines(answer, result.title)
    return found


def headlines(life: Projection) -> Iterator[Line]:
    """The few numbers that open a report."""
    yield line(expectancy_name(life), total_of(life.expectancy), "years")
    for valuation in life.valuations:
        name = valuation.name
        if valuation.premium is not None:
            yield line(f"{premium_basis(valuation).title()} premium for {name}", valuation.premium, "a year")
        yield line(f"Expected present value of {name} benefits", valuation.present_value)
        if (worst := valuation.npv_figures.get(RESERVING_QUANTILE)) is not None:
            yield line(f"Present value of {name} benefits that at most 1 life in 200 exceeds", worst)


def premium_basis(valuation: Valuation) -> str:
    """A premium is gross if it pays for the contract's expenses too."""
    return "gross" if valuation.terms.get("expenses") else "net"


def valuation_lines(valuation: Valuation) -> Iterator[Line]:
    if valuation.premium is not None:
        yield line(f"{premium_basis(valuation).title()} level premium", valuation.premium, "a year")
    yield line("Expected present value of benefits", valuation.present_value)


def npv_lines(valuation: Valuation) -> list[Line]:
    return [line(_NPV_FIGURES[label], figure) for label, figure in valuation.npv_figures.items()]


def total_of(expectancy: Answer) -> Answer:
    return expectancy if isinstance(expectancy, Refusal) else expectancy["total"]


def caveats(life: Projection) -> list[str]:
    """Where the headline figures go beyond the data."""
    answers = {"life expectancy": total_of(life.expectancy)}
    answers |= {f"expected present value of {v.name} benefits": v.present_value for v in life.valuations}
    shares = {name: a.beyond_data or 0 for name, a in answers.items() if not isinstance(a, Refusal)}
    parts = [f"{share:.1%} of the {name}" for name, share in shares.items() if share >= 0.0005]
    found = [f"Extrapolated beyond the ages or times observed: {'; '.join(parts)}."] if parts else []
    return [*found, *(life.rates.notes if isinstance(life.rates, Estimate) else ())]


def extrapolated(results: Iterable[Result]) -> list[str]:
    """The same for a topic's headlines."""
    return beyond_the_data(*(it.answer for it in results if it.headline and isinstance(it.answer, Estimate)))


def beyond_the_data(*answers: Estimate) -> list[str]:
    most = max(
        (np.nanmax([0, *np.ravel(it.beyond_data)]) for it in answers if it.beyond_data is not None), default=0
    )
    return [f"Up to {most:.1%} of a figure rests on ages or times beyond those observed."] * bool(
        most >= 0.0005
    )


def expectancy_name(life: Projection) -> str:
    return "Life expectancy" + ("" if life.horizon is None else f" up to year {life.horizon:g}")


def start_of(life: Projection) -> str:
    """Such as ``Starts in state well, at age 50, with dage 30``."""
    start = life.start
    state = start.get("state")
    parts = ["A person drawn from a cohort"] if "average" in start else []
    if "profiles" in start:
        parts[0] += f" of {len(start['profiles']):,} profiles"
    if state is not None:
        parts.append(
            f"starts in a mix of states ({argument_text(state)})"
            if isinstance(state, Mapping)
            else f"starts in state {argument_text(state)}"
        )
    elif "profiles" not in start:
        parts.append("starts in the health of all who are alive")
    if "duration" in start:
        parts.append(f"after {argument_text(start['duration'])} years in it")
    parts += [f"at {clock} {argument_text(start[clock])}" for clock in ("age", "time") if clock in start]
    # A year takes no separator of thousands.
    parts += [f"at {clock} {value}" for clock, value in start.get("clocks", {}).items()]
    parts += [f"holding {clock} from {value}" for clock, value in start.get("hold", {}).items()]
    if start.get("covariates"):
        parts.append(
            "with "
            + " and ".join(
                f"{name} {argument_text(value) if isinstance(value, list) else value}"
                for name, value in start["covariates"].items()
            )
        )
    parts += [
        f"{key} {argument_text(value)}" for key, value in start.items() if key.startswith(("hold_", "groups"))
    ]
    if start.get("average", True) is not True:
        parts.append(f"weighted {argument_text(start['average'])}")
    text = ", ".join(parts).replace("are alive, at age", "are alive at age")
    return text[0].upper() + text[1:]


def payment_dates(terms: Mapping[str, Any]) -> str:
    dated = "frequency" in terms or "premium_frequency" in terms
    return "" if dated else " Annuities and premiums are paid continuously."


def said_of(life: Projection, fit: Fit) -> list[str]:
    """The notes that have a place of their own, and need no repeating beside a result."""
    return [*notes_on(life), *fit.notes]


def notes_on(life: Projection) -> list[str]:
    """The notes of a life's answers. One that only some answers carry says which."""
    answers = {"Rates": life.rates, "Life expectancy": life.expectancy, "Probabilities": life.probabilities}
    others = {state: it for state, it in life.expectancy_by_start.items() if it is not life.expectancy}
    answers |= {f"Life expectancy from {state}": it for state, it in others.items()}
    for valuation in life.valuations:
        answers[f"Present value of {valuation.name}"] = valuation.present_value
        answers[f"Premium for {valuation.name}"] = valuation.premium
        answers |= {f"NPV of {valuation.name} ({label})": it for label, it in valuation.npv_figures.items()}
    names_by_note: dict[str, list[str]] = {}
    for name, answer in answers.items():
        for note in answer.notes if isinstance(answer, Estimate) else ():
            names_by_note.setdefault(note, []).append(name)
    return [
        note if {"Life expectancy", "Probabilities"} <= set(names) else f"{'; '.join(names)}: {note}"
        for note, names in names_by_note.items()
    ]
