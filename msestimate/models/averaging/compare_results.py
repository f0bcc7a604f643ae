"""`compare_results`: one result, such as a premium, under each model and under their average."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from msestimate.actuarial.life.stacked_results import attributed
from msestimate.core.display.notebook import MOST_ROWS, card, text_card
from msestimate.core.display.tables import estimate_lines
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.estimate import Estimate, readable, tail_of
from msestimate.core.result_axes import is_numeric
from msestimate.inference.comparison.comparability import named_fits
from msestimate.inference.fit.base import Fit
from msestimate.models.averaging.average import average, mixed
from msestimate.models.averaging.averaged_fit import AveragedFit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

AVERAGE = "average"
_MOST_PLOTTED_LABELS = 12


class ModelResults:
    """One result under each model, and under their average. `results[name]` is an `Estimate`."""

    def __init__(self, estimates: Mapping[str, Estimate], weights: Any = None, level: float = 0.95) -> None:
        """`weights` are by name. A result without one, such as the average's, comes last."""
        tail_of(level)
        self.weights = pd.Series({} if weights is None else weights, dtype=float).reindex(list(estimates))
        self.weights = self.weights.sort_values(ascending=False, kind="stable").rename("weight")
        self.estimates, self._level = {name: estimates[name] for name in self.weights.index}, level
        if len({tuple(estimate.coords) for estimate in estimates.values()}) > 1:
            raise ModelError(
                "The models give results with different axes. Pick one label of each, as in ['total']."
            )

    def __getitem__(self, name: str) -> Estimate:
        if name not in self.estimates:
            raise ModelError(f"There is no model {name!r}. {choices(name, self.estimates)}")
        return self.estimates[name]

    @property
    def name(self) -> str:
        """What the result is, such as "premium"."""
        return next(iter(self.estimates.values())).name

    def summary(self, level: float | None = None) -> pd.DataFrame:
        """A row for each model and label, with the columns weight, estimate, sd, lower and upper."""
        tables = {
            name: one.summary(self._level if level is None else level) for name, one in self.estimates.items()
        }
        table = pd.concat(tables, names=["model"])
        table.insert(0, "weight", self.weights[table.index.get_level_values(0)].to_numpy())
        return table if next(iter(self.estimates.values())).coords else table.droplevel(1)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Each model's estimate and interval, or its curve beside the average's band."""
        from msestimate.plotting.results_by_model import plot_curves_by_model, plot_points_by_model

        coords = next(iter(self.estimates.values())).coords
        long = {dim: labels for dim, labels in coords.items() if len(labels) > 1}
        dim, labels = next(iter(long.items()), (None, []))
        is_curve = len(labels) > 2 and is_numeric(labels)
        if len(long) > 1 or (not is_curve and len(labels) > _MOST_PLOTTED_LABELS):
            raise ModelError(
                f"One plot cannot show {self.name!r} by model and by {quoted(long)} at once. Let the "
                "question pick a label, as in result['total']."
            )
        results = {name: one._plotted(self._level) for name, one in self.estimates.items()}
        if dim and is_curve:
            return plot_curves_by_model(results, self.weights.to_dict(), dim, self._level, ax)
        return plot_points_by_model(results, self.weights.to_dict(), dim, self._level, ax)

    def _repr_html_(self) -> str:
        rows = []
        for name, estimate in self.estimates.items():
            whose = name if np.isnan(weight := self.weights[name]) else f"{name} (weight {weight:.0%})"
            rows += estimate_lines(estimate, whose)
        if len(rows) > MOST_ROWS or self._level != 0.95:
            return text_card(repr(self))
        return card(f"{self.name} under each model", rows, notes=self._notes())

    def _notes(self) -> list[str]:
        models = {repr(name): one.notes for name, one in self.estimates.items() if name != AVERAGE}
        return list(attributed(list(models.values()), list(models)))

    def __repr__(self) -> str:
        table = self.summary().to_string(
            float_format=readable, formatters={"weight": "{:.3f}".format}, na_rep="", max_rows=60
        )
        notes = (f"Note: {note}" for note in self._notes())
        return "\n".join([f"{self.name} under each model ({100 * self._level:g}% intervals)", table, *notes])


def compare_results(
    fits: Mapping[str, Fit],
    question: Callable[[Any], Estimate],
    *,
    weights: Any = None,
    data: Any = None,
    level: float = 0.95,
) -> ModelResults:
    """A result under each model and under their `average`, whose `weights` and `data` these are.

    `question` takes a fit and gives an `Estimate`, as ``lambda fit: fit.life(state="well").premium(cover)``.
    It may name the covariates of all the models: each uses its own.
    """
    found = named_fits(fits)
    if AVERAGE in found:
        raise ModelError(f"The name {AVERAGE!r} is kept for the average of the models. Rename that fit.")
    if not callable(question):
        raise ModelError("`question` is a function of a fit, as in lambda fit: fit.life(...).premium(cover).")
    tail_of(level)
    whole = average(found, weights=weights, data=data)
    estimates = {name: _under_model(name, whole, question) for name in found}
    return ModelResults(
        estimates | {AVERAGE: _under_average(whole, question, estimates)}, whole.weights, level
    )


def _under_model(name: str, whole: AveragedFit, question: Callable[[Any], Estimate]) -> Estimate:
    """A fit that refuses the question is asked as an average of itself alone, which ignores others' terms."""
    try:
        answer = question(whole.fits[name])
    except (ModelError, TypeError):
        try:
            answer = question(mixed(whole.fits, 1.0 * (np.array(list(whole.fits)) == name), 0))
        except ModelError as fault:
            raise ModelError(f"For {name!r}: {fault}") from None
    if not isinstance(answer, Estimate):
        raise ModelError(f"The question must return an Estimate, not a {type(answer).__name__}.")
    return answer


def _under_average(
    whole: AveragedFit, question: Callable[[Any], Estimate], each: Mapping[str, Estimate]
) -> Estimate:
    """What an average cannot answer, such as a Gompertz coefficient, is pooled from its models."""
    try:
        return question(whole)
    except AttributeError:
        own = [each[name] for name in whole._drawn]
        paired = (one.ensemble == fit._ensemble for one, fit in zip(own, whole._drawn.values(), strict=True))
        if not all(paired) or any(one.coords != own[0].coords for one in own):
            raise
    values, notes = (
        whole._mixture.gathered([one.values for one in own]),
        whole._notes_of([o.notes for o in own]),
    )
    return Estimate(values, whole._ensemble, name=own[0].name, coords=own[0].coords, notes=notes)
