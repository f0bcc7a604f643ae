"""Crude (occurrence–exposure) rates: events over exposure, with no model to link the cells.

With N events in E years the estimate is N/E, and its standard error √N/E. Estimates of different rates are
asymptotically independent, since the likelihood factorises. Rates that are shared add up their N and E.
"""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import stats

from msestimate.core.arrays import Floats
from msestimate.core.errors import DataError, ModelError, choices, counted, quoted
from msestimate.core.estimate import tail_of
from msestimate.core.state_names import name_of, transition_name
from msestimate.models.crude.two_rate_comparison import (
    ConfidenceRegion,
    EqualityTest,
    Pair,
    check_method,
    equality_test,
)
from msestimate.models.formula.shared_coefficients import listed_groups
from msestimate.observations.aggregation import format_count
from msestimate.observations.tables.exposures import Exposures
from msestimate.observations.tables.from_panel import WIDTHS
from msestimate.observations.tables.lexis_splitting import TOLERANCE, edges_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INTERVALS = ("exact", "wald")
_FIGURES = ("from", "to", "events", "exposure")


def occurrence_exposure(
    exposures: Exposures,
    *,
    by: str | Sequence[str] | None = None,
    bands: Mapping[str, float | Sequence[float]] | None = None,
    shared_rates: str | Sequence[str] | Sequence[Sequence[str]] | None = None,
    method: str = "exact",
) -> "CrudeRates":
    """Events over exposure, for each transition and cell.

    Parameters
    ----------
    by
        The columns that keep cells apart; all others are pooled. By default none is pooled, and ``[]`` gives
        one rate for each transition.
    bands
        Wider cells along a numeric column: a step or a list of cuts, as ``{"age": 5}``.
    shared_rates
        Transitions that have one rate: "all", a list, or a list of lists.
    method
        The confidence intervals: "exact" (Poisson, from the gamma distribution) or "wald" (± z standard
        errors, cut at zero).
    """
    if not isinstance(exposures, Exposures):
        raise DataError(
            f"Occurrence–exposure rates need Exposures, not {type(exposures).__name__}. Use "
            "Exposures(table), or Exposures.from_panel for fully observed histories."
        )
    check_method(method, _INTERVALS)
    if bands is not None and not isinstance(bands, Mapping):
        raise ModelError("`bands` must be a dict such as {'age': 5} or {'age': [60, 70]}.")
    cells, notes = exposures.to_frame(), list(exposures.notes)
    banded = {_column(exposures, cells, name, "bands"): cuts for name, cuts in (bands or {}).items()}
    for name, cuts in banded.items():
        _widen(cells, name, cuts)
    if by is None:
        keys = _all_keys(cells)
    else:
        keys = [_column(exposures, cells, name, "by") for name in ([by] if isinstance(by, str) else by)]
    keys = list(dict.fromkeys([*keys, *banded]))
    if "transition" in keys:
        raise DataError(
            "The rates have their own level 'transition'. Rename that column, or pool it by `by`."
        )
    if lacking := [name for name in keys if cells[name].isna().any()]:
        notes.append(f"Cells with no value for {quoted(lacking)} have rows of their own.")
    names = _rate_names(exposures.transitions, shared_rates)
    rate_names = (cells["from"] + " -> " + cells["to"]).map(names)
    cells["transition"] = pd.Categorical(rate_names, list(dict.fromkeys(names.values())))
    grouped = cells.groupby(["transition", *keys], dropna=False, observed=True)
    totals = grouped[["events", "exposure"]].sum().reset_index().astype({"transition": str})
    spans = {name: _span(cells, name, grouped.ngroup()) for name in keys if WIDTHS.get(name) in cells.columns}
    return CrudeRates(totals.set_index(["transition", *keys]), names, spans, method, tuple(notes))


class CrudeRates:
    """Occurrence–exposure estimates, made by `occurrence_exposure`.

    One rate is named by its transition, as ``"well -> sick"``. If there are several cells, add the value of
    each level of the table's index: ``("well -> sick", 60, "F")``.
    """

    def __init__(
        self,
        totals: pd.DataFrame,
        names: Mapping[str, str],
        spans: Mapping[str, Floats],
        method: str,
        notes: tuple[str, ...],
    ) -> None:
        self._totals, self._names, self._spans = totals, names, spans
        self.method, self.notes = method, notes

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """By transition and cell: `events`, `exposure`, `rate` a year, `se`, `lower` and `upper`.

        With no events there is no standard error, and `upper` is the one-sided bound −ln(1 − level)/E.
        """
        tail, (events, years) = tail_of(level), self._totals.to_numpy().T
        some = np.where(events > 0, events, np.nan)
        if self.method == "exact":
            lower, upper = stats.gamma.ppf(tail, some), stats.gamma.isf(tail, some + 1)
        else:
            lower, upper = (some + sign * stats.norm.isf(tail) * np.sqrt(some) for sign in (-1, 1))
        return self._totals.assign(
            rate=events / years,
            se=np.sqrt(some) / years,
            lower=np.fmax(lower, 0) / years,
            upper=np.where(events > 0, upper, -np.log1p(-level)) / years,
        )

    def equality_test(self, first: Any, second: Any, *, method: str = "exact") -> EqualityTest:
        """Test that two rates are equal.

        "exact" takes N₁, given N₁ + N₂, as binomial with probability E₁/(E₁ + E₂). "likelihood" is the
        likelihood-ratio test. "wald" takes (r₁ − r₂)/√(se₁² + se₂²) as standard normal.
        """
        return equality_test(self._pair(first, second), method)

    def region(
        self, first: Any, second: Any, *, level: float = 0.95, method: str = "wald"
    ) -> ConfidenceRegion:
        """The joint confidence region of two rates: an ellipse, or by "likelihood", for few events."""
        tail_of(level)
        return ConfidenceRegion(self._pair(first, second), level, method)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """The rates with 95% intervals: along age or another scale of time if there is one."""
        from msestimate.plotting.crude_rates import most_series, plot_crude_rates, scale_and_series

        table = self.summary()
        scale, series = scale_and_series(table, self._spans)
        if series.nunique() > most_series(scale):
            raise ModelError(
                f"{series.nunique():,} series are too many for one plot. Pool some columns, as with "
                "by=['age']."
            )
        return plot_crude_rates(table, self._spans, ax)

    def __repr__(self) -> str:
        table = self.summary()
        title = f"{counted(len(table), 'occurrence–exposure rate')} a year, with {self.method} 95% intervals"
        formats = {"events": format_count, "exposure": format_count}
        text = table.to_string(formatters=formats, float_format="{:.4g}".format, na_rep="", max_rows=40)
        bounded = ["With no events, `upper` is a one-sided bound."] if (table["events"] == 0).any() else []
        return "\n".join([title, *self.notes, text, *bounded])

    def _pair(self, first: Any, second: Any) -> Pair:
        rows = [self._find(first), self._find(second)]
        one, other = (", ".join(self._spelt()[row]) for row in rows)
        if rows[0] == rows[1]:
            raise ModelError(f"Both names lead to the rate {one!r}. Choose two rates that are not shared.")
        return Pair((one, other), *self._totals.to_numpy()[rows].T)

    def _spelt(self) -> Any:
        """The index as names, by row and level."""
        return self._totals.index.to_frame().astype(object).map(name_of).to_numpy()

    def _find(self, key: Any) -> int:
        transition, *values = key if isinstance(key, tuple | list) and key else (key,)
        if transition not in self._names.values():
            if transition_name(transition) not in self._names:
                raise ModelError(f"There is no rate for {transition!r}. {choices(transition, self._names)}")
            transition = self._names[transition_name(transition)]
        spelt, levels = self._spelt(), self._totals.index.names
        rows = np.flatnonzero(spelt[:, 0] == transition)
        if len(values) != len(levels) - 1 and (values or len(rows) > 1):
            raise ModelError(
                f"Name one rate as ({', '.join(levels)}), such as {tuple(spelt[rows[0]])}. To compare "
                "transitions over all cells, pass by=[] to occurrence_exposure."
            )
        for position, value in enumerate(map(name_of, values), start=1):
            present = spelt[rows, position]
            if value not in present:
                raise ModelError(
                    f"{transition!r} has no cell with {levels[position]} {value}. {choices(value, present)}"
                )
            rows = rows[present == value]
        return int(rows[0])


def _column(exposures: Exposures, cells: pd.DataFrame, name: str, argument: str) -> str:
    """A column of the cells. A clock may go by the name of the user's own column."""
    name = exposures._clock_columns.get(name, name)
    valid = [column for column in cells.columns if column not in _FIGURES]
    if name not in valid:
        if name in exposures._clock_faults:
            raise DataError(exposures._clock_faults[name])
        raise DataError(f"`{argument}` names {name!r}, which the cells do not have. {choices(name, valid)}")
    return name


def _all_keys(cells: pd.DataFrame) -> list[str]:
    """Every column that describes a cell. A width that follows from its lower bound adds nothing."""
    implied = [
        width
        for scale, width in WIDTHS.items()
        if {scale, width} <= set(cells.columns) and (cells.groupby(scale)[width].nunique() == 1).all()
    ]
    return [name for name in cells.columns if name not in (*_FIGURES, *implied)]


def _widen(cells: pd.DataFrame, name: str, cuts: float | Sequence[float]) -> None:
    """Move each cell to the band that holds it."""
    if cells[name].dtype.kind not in "iuf" or cells[name].isna().any():
        raise DataError(f"`bands` needs a number in column {name!r} for every cell.")
    low, width = cells[name].to_numpy(float), WIDTHS.get(name)
    high = low + (cells[width].to_numpy(float) if width in cells.columns else 3 * TOLERANCE)
    edges = edges_of(cuts, low.min(), high.max(), "bands")
    band = np.searchsorted(edges, low + TOLERANCE) - 1
    if (crosses := high > edges[band + 1] + TOLERANCE).any():
        n = crosses.argmax()
        raise DataError(
            f"The cell of {name} {low[n]:g} to {high[n]:g} crosses the cut at {edges[band[n] + 1]:g}, and "
            "its events cannot be divided. Choose `bands` that end where cells do."
        )
    cells[name] = edges[band]
    if width in cells.columns:
        cells[width] = np.diff(edges)[band]


def _span(cells: pd.DataFrame, scale: str, group: pd.Series) -> Floats:
    """By row of the table, the width of its cells along a scale."""
    return cells[WIDTHS[scale]].groupby(group).max().to_numpy()


def _rate_names(transitions: Sequence[str], shared_rates: Any) -> dict[str, str]:
    """For each transition, the name of its rate: all that share it, joined by "="."""
    groups = {transition: {transition} for transition in transitions}
    for members in listed_groups(shared_rates, transitions, "`shared_rates`") if shared_rates else []:
        joined = {transition for member in members for transition in groups[member]}
        groups |= dict.fromkeys(joined, joined)
    return {
        transition: " = ".join(other for other in transitions if other in groups[transition])
        for transition in transitions
    }
