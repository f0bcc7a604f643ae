"""What a study found: the one source of the report, the terminal's summary and results.csv."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import pandas as pd

from msestimate.core.display.tables import Table, cell_labels, index_labels
from msestimate.core.estimate import Estimate
from msestimate.inference.fit.base import Fit
from msestimate.inference.fit.description import FitDescription

TABULATED_YEARS = (1.0, 5.0, 10.0, 20.0, 50.0)  # the years at which state probabilities are tabulated
RESERVING_QUANTILE = "quantile 0.995"
NUMBERS = ["estimate", "sd", "lower", "upper"]


def with_estimate(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """A table of which results.csv holds only a part: this column as its estimate, and any interval."""
    table.attrs = {"estimate": column}
    return table


@dataclass(frozen=True)
class Refusal:
    """Stands where a quantity has no valid value, so that it cannot go missing unnoticed."""

    reason: str


Answer: TypeAlias = Estimate | Refusal


@dataclass(frozen=True)
class Result:
    """The answer to one question: rows of results.csv, and a table or a plot in the report."""

    quantity: str  # empty if it is for the report alone
    label: str  # opens the label of each row
    title: str
    answer: Answer | pd.DataFrame | None = None
    image: str = ""
    notes: tuple[str, ...] = ()
    headline: bool = False
    export: bool = False  # the answer goes to a file of its own
    plain: bool = False  # a table without a plot
    unasked: bool = False  # the terminal leaves it out

    def rows(self) -> list[list[Any]]:
        """Each label with its `NUMBERS`. A figure that has no interval leaves the last three empty."""
        answer = self.answer
        if isinstance(answer, Refusal):
            return [[f"{self.label} refused: {answer.reason}".lstrip(), *[math.nan] * len(NUMBERS)]]
        if answer is None or self.export or not self.quantity:
            return []
        if isinstance(answer, Estimate):
            table = answer.summary()[NUMBERS[:1] if answer.ensemble.certain else NUMBERS]
            labels = cell_labels(answer.coords)
        else:
            table = answer.rename(columns={answer.attrs.get("estimate"): "estimate"})
            labels = index_labels(answer)
        return [
            [f"{self.label} {own}".lstrip() if own else self.label.removesuffix(":"), *numbers]
            for own, numbers in zip(labels, table.reindex(columns=NUMBERS).to_numpy().tolist(), strict=True)
        ]


@dataclass(frozen=True)
class Topic:
    """Results under one heading, with their `life` and `contract` in results.csv."""

    title: str
    results: tuple[Result, ...]
    life: str = ""
    contract: str = ""
    terms: Mapping[str, Any] = field(default_factory=dict)
    standard: bool = False  # it has the usual figures of many lives, or of a contract on them
    is_block: bool = False  # it is about a table of policies in force


@dataclass(frozen=True)
class Valuation:
    """One contract on one life."""

    name: str
    terms: Mapping[str, Any]  # the arguments of `Contract`
    present_value: Answer
    premium: Answer | None  # None if nobody pays one
    npv_plot: str | Refusal | None  # an image, drawn while valuing because its curves can raise warnings
    npv_figures: Mapping[str, Answer]  # by label, such as "quantile 0.995"
    results: tuple[Result, ...] = ()  # what else the study asks
    prior_caution: str = ""  # a sentence, if its price depends strongly on the priors


@dataclass(frozen=True)
class Projection:
    """One life under one model."""

    name: str
    start: Mapping[str, Any]  # the arguments of `Fit.life`
    horizon: float | None
    rates: Answer | None  # at the start; None if they are the same for every life
    rate_curves: Mapping[str, Answer]  # by clock, over the range of the data
    expectancy: Answer
    expectancy_by_start: Mapping[str, Answer]  # of the same person, started in each live state
    probabilities: Answer
    valuations: tuple[Valuation, ...]
    results: tuple[Result, ...] = ()  # what else the study asks
    expectancy_by_age: Answer | None = None  # of the same person, started at other ages

    def tabulated_probabilities(self) -> dict[str, Answer]:
        """The state probabilities at round numbers of years."""
        curves = self.probabilities
        if isinstance(curves, Refusal):
            return {"any": curves}
        times = curves.coords["time"]
        return {
            f"{year:g}": curves[year] for year in [t for t in TABULATED_YEARS if t in times] or times[-1:]
        }


@dataclass(frozen=True)
class CheckOutcome:
    """What one check of a model found."""

    title: str
    outcome: Literal["passed", "failed", "not run"]
    message: str
    advice: str = ""
    about: str = ""  # what the table and the image show
    table: pd.DataFrame | None = None
    image: str = ""


@dataclass(frozen=True)
class SideBySide:
    """One result under each model."""

    title: str
    answers: Mapping[str, Answer]
    weights: Mapping[str, float]


@dataclass(frozen=True)
class Comparison:
    rankings: tuple[pd.DataFrame, ...] = ()  # tables of `compare` and `cross_validate`
    results: tuple[SideBySide, ...] = ()
    notes: tuple[str, ...] = ()  # why some models are in no ranking


@dataclass(frozen=True)
class ModelFindings:
    name: str
    fit: Fit
    rates: Answer | None  # None if they depend on the life
    lives: tuple[Projection, ...]
    results: tuple[Result, ...] = ()  # about the fit itself
    topics: tuple[Topic, ...] = ()
    curve: tuple[Result, ...] = ()  # any mortality curve, which comes before the parameters
    observed_rates: tuple[Result, ...] = ()  # beside the model's
    checks: tuple[CheckOutcome, ...] | None = ()  # None if they were switched off
    check_notes: tuple[str, ...] = ()
    priors: Result | None = None

    @property
    def description(self) -> FitDescription:
        return self.fit._description()


@dataclass(frozen=True)
class DataFindings:
    name: str
    data: Any
    overview: Mapping[str, str] | Table
    transition_counts: pd.DataFrame | None
    notes: tuple[str, ...]  # what was guessed, dropped or merged in reading
    results: tuple[Result, ...]


@dataclass(frozen=True)
class Findings:
    title: str
    description: str
    study_text: str
    data: tuple[DataFindings, ...]
    sha256: Mapping[str, str]  # of each file that was read
    notes: tuple[str, ...]  # from reading files other than the data
    models: tuple[ModelFindings, ...]
    topics: tuple[Topic, ...]  # those that rest on no model
    warnings: tuple[str, ...]  # about the data or a fit, and every refusal
    comparison: Comparison = Comparison()

    def own_notes(self, model: ModelFindings) -> list[str]:
        """A fit's notes, but for those that it repeats from the data."""
        said = tuple(note for source in self.data for note in source.notes)
        return [note for note in model.fit.notes if not note.endswith(said)]

    def data_notes(self, model: ModelFindings) -> list[str]:
        """Those of its own notes that say which data this model left out."""
        provenance = model.description.data
        return [note for note in self.own_notes(model) if provenance and note in provenance.notes]

    def checks_with(self, outcome: str) -> list[tuple[str, CheckOutcome]]:
        """The checks with this outcome, each with its model's name."""
        every = [(model.name, check) for model in self.models for check in model.checks or ()]
        return [(name, check) for name, check in every if check.outcome == outcome]
