"""Findings in plain words, for the report and the terminal alike."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

from msestimate.actuarial.estimate import Estimate
from msestimate.inference.fit import Fit
from msestimate.report.digits import Rounded, rounded
from msestimate.report.findings import RESERVING_QUANTILE, Answer, Projection, Refusal, Valuation

_NPV_FIGURES = {
    "std": "Standard deviation between lives",
    "quantile 0.5": "Median",
    "quantile 0.95": "Exceeded by at most 1 life in 20",
    RESERVING_QUANTILE: "Exceeded by at most 1 life in 200",
    "tail_mean 0.995": "Mean of the costliest 1 in 200",
}


@dataclass(frozen=True)
class Line:
    """A row of a table: a number with its interval, or the reason why there is none."""

    label: str
    numbers: Rounded | None = None
    unit: str = ""
    refusal: str = ""


def method_name(fit: Fit) -> str:
    return "Bayesian sampling" if fit.method == "bayes" else "maximum likelihood"


def interval_name(fit: Fit) -> str:
    return f"95% {'credible' if fit.method == 'bayes' else 'confidence'} interval"


def line(label: str, answer: Answer, unit: str = "") -> Line:
    """An answer that is one number."""
    if isinstance(answer, Refusal):
        return Line(label, refusal=answer.reason)
    return Line(label, rounded(float(answer), *answer.interval()), unit)


def lines(answer: Answer) -> list[Line]:
    """A line for each label of an answer."""
    if isinstance(answer, Refusal):
        return [line("all", answer)]
    table = answer.summary()[["estimate", "lower", "upper"]]
    return [Line(str(label), rounded(*numbers)) for label, *numbers in table.itertuples()]


def headlines(life: Projection) -> Iterator[Line]:
    """The few numbers that a reader came for."""
    yield line(expectancy_name(life), total_of(life.expectancy), "years")
    for valuation in life.valuations:
        name = valuation.name
        if valuation.premium is not None:
            yield line(f"Net premium for {name}", valuation.premium, "a year")
        yield line(f"Expected present value of {name} benefits", valuation.present_value)
        worst = valuation.npv_figures[RESERVING_QUANTILE]
        yield line(f"Present value of {name} benefits that at most 1 life in 200 exceeds", worst)


def valuation_lines(valuation: Valuation) -> Iterator[Line]:
    if valuation.premium is not None:
        yield line("Net level premium", valuation.premium, "a year")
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


def expectancy_name(life: Projection) -> str:
    return "Life expectancy" + ("" if life.horizon is None else f" up to year {life.horizon:g}")


def start_of(life: Projection) -> str:
    """Such as ``Starts in state well, at age 50, with dage 30``."""
    start = life.start
    state = start["state"]
    parts = [
        f"Starts in a mix of states ({spelt(state)})"
        if isinstance(state, Mapping)
        else f"Starts in state {state}"
    ]
    parts += [f"at {clock} {spelt(start[clock])}" for clock in ("age", "time") if clock in start]
    if start.get("covariates"):
        parts.append("with " + " and ".join(f"{name} {value}" for name, value in start["covariates"].items()))
    parts += [f"{key} {spelt(value)}" for key, value in start.items() if key.startswith("hold_")]
    return ", ".join(parts)


def spelt(value: Any) -> str:
    """An argument's value for a reader, with every digit that was given."""
    if isinstance(value, Mapping):
        return "; ".join(f"{spelt(key)}: {spelt(item)}" for key, item in value.items())
    if isinstance(value, list | tuple):
        return ", ".join(map(spelt, value))
    if isinstance(value, int | float) and not isinstance(value, bool):
        return f"{value:,.15g}"
    return str(value)


def notes_on(life: Projection) -> list[str]:
    """The notes of a life's answers. One that only some answers carry says which."""
    answers = {"Rates": life.rates, "Life expectancy": life.expectancy, "Probabilities": life.probabilities}
    others = {state: it for state, it in life.expectancy_by_start.items() if it is not life.expectancy}
    answers |= {f"Life expectancy from {state}": it for state, it in others.items()}
    for valuation in life.valuations:
        answers[f"Present value of {valuation.name}"] = valuation.present_value
        answers[f"Premium for {valuation.name}"] = valuation.premium
        answers |= {f"NPV of {valuation.name} ({label})": it for label, it in valuation.npv_figures.items()}
    carriers: dict[str, list[str]] = {}
    for name, answer in answers.items():
        for note in answer.notes if isinstance(answer, Estimate) else ():
            carriers.setdefault(note, []).append(name)
    return [
        note if {"Life expectancy", "Probabilities"} <= set(names) else f"{'; '.join(names)}: {note}"
        for note, names in carriers.items()
    ]
