"""What a study found: the one source of the report, the terminal's summary and results.csv."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

from msestimate.actuarial.estimate import Estimate
from msestimate.inference.fit import Fit
from msestimate.observations.panel import Panel

MILESTONES = (1.0, 5.0, 10.0, 20.0, 50.0)  # the years at which state probabilities are tabulated
RESERVING_QUANTILE = "quantile 0.995"


@dataclass(frozen=True)
class Refusal:
    """Stands where a quantity has no valid value, so that it cannot go missing unnoticed."""

    reason: str


Answer: TypeAlias = Estimate | Refusal


@dataclass(frozen=True)
class Valuation:
    """One contract on one life."""

    name: str
    terms: Mapping[str, Any]  # the arguments of `Contract`
    present_value: Answer
    premium: Answer | None  # None if nobody pays one
    npv_plot: str | Refusal  # an image, drawn while valuing because its curves can raise warnings
    npv_figures: Mapping[str, Answer]  # by label, such as "quantile 0.995"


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

    def milestones(self) -> dict[str, Answer]:
        """The state probabilities at round numbers of years."""
        curves = self.probabilities
        if isinstance(curves, Refusal):
            return {"any": curves}
        times = curves.coords["time"]
        return {f"{year:g}": curves[year] for year in [t for t in MILESTONES if t in times] or times[-1:]}


@dataclass(frozen=True)
class ModelFindings:
    name: str
    fit: Fit
    rates: Answer | None  # None if they depend on the life
    lives: tuple[Projection, ...]


@dataclass(frozen=True)
class Findings:
    title: str
    description: str
    study_text: str
    data: Panel
    data_name: str
    data_sha256: str
    models: tuple[ModelFindings, ...]
    warnings: tuple[str, ...]  # doubts about a fit, and every refusal
