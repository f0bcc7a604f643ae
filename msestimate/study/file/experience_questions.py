"""What a study can ask of an experience: about its data alone, and beside a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from msestimate.core.errors import ModelError
from msestimate.observations.experience.experience import Cuts, Experience
from msestimate.plotting.experience import plot_continuance, plot_ratios
from msestimate.report.findings import with_estimate
from msestimate.study.errors import within
from msestimate.study.file.python_arguments import Ask, Inputs, Menu, Question
from msestimate.study.file.standard_tables import read_standard_tables

_USUAL_CUTS: dict[str, Cuts] = {"age": 10, "policy_duration": [1, 2, 5, 10, 20], "year": 5}


def actual_to_expected(
    subject: Any,
    sources: Sequence[Any] = (),
    *,
    by: str | Sequence[str] = (),
    age: Cuts = None,
    year: Cuts = None,
    policy_duration: Cuts = None,
    claim_duration: Cuts = None,
    weight: str | None = None,
    level: float = 0.95,
    full_credibility: float = 1082,
    expected: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """Of a fit against its own experience, or of an experience against the tables `expected`."""
    if isinstance(subject, Experience) == (expected is None):
        raise ModelError(
            'Under [data], give tables, as in expected = { "active -> dead" = "table.csv" }. Under a model, '
            "leave `expected` out."
        )
    cuts = {"age": age, "year": year, "policy_duration": policy_duration, "claim_duration": claim_duration}
    options: dict[str, Any] = {"weight": weight, "level": level, "full_credibility": full_credibility, **cuts}
    experience = _experience_of(sources) if expected is None else subject
    return experience.actual_to_expected(subject if expected is None else expected, by=by, **options)


def continuance(fit: Any, sources: Sequence[Any]) -> pd.DataFrame:
    return _experience_of(sources).continuance(fit)


def _experience_of(sources: Sequence[Any]) -> Experience:
    found = [source.data for source in sources if isinstance(source.data, Experience)]
    if len(found) != 1:
        raise ModelError('This needs a model that is fitted to one source of kind = "experience".')
    return found[0]


def faults(experience: Experience) -> pd.DataFrame:
    return experience.faults


def _ratio_table(table: pd.DataFrame) -> pd.DataFrame:
    keys = list(table.columns[2 : list(table.columns).index("actual")])
    named = table.assign(transition=table["from"] + " -> " + table["to"]).drop(columns=["from", "to"])
    labels = {key: named[key].astype(object).where(named[key].notna(), "none") for key in keys}
    return with_estimate(named.assign(**labels).set_index(["transition", *keys]), "ratio")


def _continuance_table(table: pd.DataFrame) -> pd.DataFrame:
    """By quarter."""
    return with_estimate(table.iloc[::3].round({"claim_duration": 3}).set_index("claim_duration"), "observed")


def _figures_and_plot(figures: Any, plot: Any, title: str) -> Menu:
    questions = {"summary": Question(figures, "figures", name=""), "plot": Question(plot, title, name="plot")}
    return Menu(questions, {"summary": True, "plot": True})


RATIOS = Question(
    actual_to_expected, "Actual to expected", _figures_and_plot(_ratio_table, plot_ratios, "with intervals")
)
CONTINUANCE = Question(
    continuance, "Claim continuance", _figures_and_plot(_continuance_table, plot_continuance, "plotted")
)
_OF_DATA = (
    Question(
        Experience.reconciliation,
        "Reconciliation",
        shown=lambda table: with_estimate(table.set_index(["section", "item"]), "count"),
    ),
    Question(
        Experience.reporting_delay,
        "Share of claims in the records, by days since they began",
        shown=lambda table: with_estimate(table.set_index("days"), "share"),
    ),
    Question(
        Experience.unreported_claims,
        "Claims incurred but not reported",
        shown=lambda figures: with_estimate(figures.to_frame("claims").T, "estimate"),
    ),
    Question(Experience.exposures, "Events and exposure", shown=lambda cells: cells.to_frame(), export=True),
    Question(Experience.in_force, "Policies in force at the end", export=True),
    Question(faults, "Rows that were set aside", export=True),
    RATIOS,
)
QUESTIONS = {question.function.__name__: question for question in _OF_DATA}


def asks_of_data(
    experience: Experience, written: Mapping[str, Any], asked: Sequence[Ask], inputs: Inputs
) -> tuple[Ask, ...]:
    """The usual ones that the table `written` does not name, and those `asked`, with their tables read."""
    names = ["reconciliation", *["reporting_delay", "unreported_claims"] * experience._delay.has_reports]
    names += ["faults"] * (not experience.faults.empty)
    usual = (Ask(QUESTIONS[name], default=True) for name in names if name not in written)
    return (*usual, *(_with_tables(ask, inputs) for ask in asked))


def _with_tables(ask: Ask, inputs: Inputs) -> Ask:
    if "expected" not in ask.arguments:
        return ask
    with within("expected"):
        tables = read_standard_tables(ask.arguments["expected"], inputs)
    return replace(ask, arguments={**ask.arguments, "expected": tables})


def usual_asks_of_fit(fit: Any, sources: Sequence[Any], asked: Sequence[Ask]) -> list[Ask]:
    """Ratios on each clock, and continuance, beside a fit of one experience."""
    found = [source.data for source in sources if isinstance(source.data, Experience)]
    if len(found) != 1 or fit.method == "prior":
        return []
    histories = found[0]._histories

    def usual(question: Question, label: str = "", **arguments: Any) -> Ask:
        assert question.then is not None
        return Ask(
            question, arguments, label, tuple(map(Ask, question.then.questions.values())), default=True
        )

    clocks = [clock for clock in _USUAL_CUTS if clock != "age" or histories.policies.birth is not None]
    asks = [usual(RATIOS, f"by {clock}", **{clock: _USUAL_CUTS[clock]}) for clock in clocks]
    ends_claims = set(histories.live_states[1:]) & set(fit.model.live_states)
    if ends_claims and all(ask.question is not CONTINUANCE for ask in asked):
        asks.append(usual(CONTINUANCE))
    return [ask for ask in asks if all((ask.question, ask.label) != (it.question, it.label) for it in asked)]
