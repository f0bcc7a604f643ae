"""Observed against expected transitions in a panel or in counts: by group, all together, and by history."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError
from msestimate.inference.diagnostics import messages
from msestimate.inference.diagnostics.grouping import (
    Bands,
    band_labels,
    band_of,
    even_cuts,
    joined_cuts,
    levels_of,
)
from msestimate.inference.diagnostics.monte_carlo_test import (
    Finding,
    NullDistribution,
    PreparedCheck,
    Realisation,
    Statistics,
    require_kind,
)
from msestimate.inference.diagnostics.replication.counts import CountsSimulator
from msestimate.inference.diagnostics.replication.expected_transitions import ExpectedTransitions
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.inference.diagnostics.replication.piecewise_rates import INSTANT
from msestimate.inference.diagnostics.results import Picture

_BANDS = {"age": 4, "time": 4, "interval": 3, "duration": 3}
_CROSSED = {"time": 3, "interval": 3, "age": 2}
_REPEATS = ["after the first record of it", "after a later record of it"]
_ABOUT = (
    "Transitions from the state last recorded, against the number expected from each person's earlier records"
)


def by_group(simulator: Any, by: str, cuts: Floats | None = None) -> PreparedCheck:
    data = _of_data(require_kind(simulator, PanelSimulator | CountsSimulator, "A check of transitions"))
    bands = _scale(data, by, cuts) if by in data.readings else _levels(simulator, data, by, cuts)
    if len(bands) < 2:
        raise DataError(f"The data do not differ in {by!r}.")
    labels = ("transition", bands.labels.columns[0])

    def judge(table: pd.DataFrame, null: NullDistribution) -> Finding:
        return Finding(
            table,
            null.worst_block(table["transition"].factorize()[0]),
            Picture("ratios", labels, y_label="Transitions"),
            f"{_ABOUT}, by {by}.",
            f"The transitions by {by} are about as many as expected.",
            f"The transitions do not follow {by} as the model says. {messages.worst(table, labels)}",
            messages.term_advice(
                simulator.model, by, levels="start" not in bands.labels, clocks=simulator.clocks
            ),
        )

    return _prepared(f"transitions by {by}", simulator, data, [bands], judge)


def goodness(simulator: Any) -> PreparedCheck:
    """Pearson's test for panels, after Aguirre-Hernández and Farewell (2002)."""
    data = _of_data(require_kind(simulator, PanelSimulator | CountsSimulator, "The test of goodness of fit"))
    bands = Bands(pd.DataFrame(index=[0]), lambda parts: np.zeros_like(parts.place))
    for scale, n in _CROSSED.items():
        if not np.isnan(data.readings[scale]).any() and len(cuts := _default_cuts(data, scale, n)):
            bands = bands.crossed(_scale(data, scale, cuts))
    labels = ("transition", *bands.labels.columns)

    def judge(table: pd.DataFrame, null: NullDistribution) -> Finding:
        statistics = null.squares()
        figures = f"The statistic is {statistics[0]:.1f}, and 95% of replicates have at most "
        figures += f"{np.quantile(statistics[1:], 0.95):.1f}."
        return Finding(
            table,
            statistics,
            Picture("null", x_label="Sum of squared standardised residuals", values=statistics),
            f"{_ABOUT}, in {len(table):,} cells. The plot sets the sum of their squared residuals among "
            "those of replicates.",
            f"The transitions as a whole are as the model says. {figures}",
            f"The transitions as a whole are not as the model says. {figures} "
            + messages.worst(table, labels),
            "See the transitions by age, time and interval, and the Markov check, for what the model lacks.",
        )

    return _prepared("goodness of fit", simulator, data, [bands], judge)


def markov(simulator: Any) -> PreparedCheck:
    """Given the model's state, neither the time in it nor the way into it should predict a transition."""
    cohort = require_kind(simulator, PanelSimulator, "A check of the Markov assumption")
    data = _of_data(cohort)
    if cohort.graph.live.sum() < 2:
        raise DataError("With one live state there are no histories to tell apart.")
    ways = ["there from the start", *(f"came from {code}" for code in cohort.codes)]
    groupings = [_duration_bands(data, state) for state in np.flatnonzero(cohort.graph.live).tolist()]
    groupings.append(Bands(pd.DataFrame({"history": ways}), lambda parts: parts.earlier + 1))
    if data.visited.any():
        groupings.append(Bands(pd.DataFrame({"history": _REPEATS}), _recorded_before))
    labels = ("transition", "history")

    def judge(table: pd.DataFrame, null: NullDistribution) -> Finding:
        origin = table["transition"].str.partition(" -> ")[0].factorize()[0]
        grouping = table["history"].isin(ways) + 2 * table["history"].isin(_REPEATS)
        return Finding(
            table,
            null.worst_block(3 * origin + grouping.to_numpy()),
            Picture("ratios", labels, y_label="Transitions"),
            f"{_ABOUT}, by how long that state had been recorded, and by the state before it.",
            "The history says no more about the next transition than the model allows for.",
            "The next transition depends on the history, beyond what the model allows for. "
            + messages.worst(table, labels).replace(" at history ", ", "),
            "Give the state hidden `phases`, allow for wrong records with `misclassified`, or let people "
            "differ by covariates or a frailty, (1 | subject). A missing term in age or time shows here too. "
            "With exact times, a duration in `clocks` can take the place of phases.",
        )

    return _prepared("markov", cohort, data, groupings, judge)


def _duration_bands(data: ExpectedTransitions, state: int) -> Bands:
    """Stays in one state may last weeks and in another decades, so each has its own bands."""
    cuts = even_cuts(
        data.readings["duration"],
        _transitions_made(data) * (data.origin == state),
        _BANDS["duration"],
    )
    texts = band_labels("duration", cuts, 0, 0)["duration"]

    def of(parts: ExpectedTransitions) -> Ints:
        return np.where(parts.origin == state, band_of(parts.readings["duration"], cuts), -1)

    return Bands(pd.DataFrame({"history": texts + " years in the state"}), of, {"duration": cuts})


def _recorded_before(parts: ExpectedTransitions) -> Ints:
    return 1 * (parts.readings["duration"] > parts.readings["interval"] + INSTANT)


def _of_data(simulator: Any) -> ExpectedTransitions:
    return Realisation(simulator, simulator.observed).parts


def _transitions_made(parts: ExpectedTransitions) -> Floats:
    return np.asarray(
        (parts.observed * (parts.origin[:, None] != np.arange(parts.observed.shape[1]))).sum(axis=1)
    )


def _default_cuts(data: ExpectedTransitions, scale: str, n: int) -> Floats:
    """Bands with about as many transitions in each, or as many visits."""
    weights = data.observed.sum(axis=1) * data.visited if scale == "interval" else _transitions_made(data)
    return even_cuts(data.readings[scale], weights, n)


def _scale(data: ExpectedTransitions, scale: str, cuts: Floats | None) -> Bands:
    readings = data.readings[scale]
    if np.isnan(readings).all():
        raise DataError(f"The data have no {scale}.")
    if scale == "interval" and cuts is None and not data.visited.any():
        raise DataError(
            "Every transition was observed as it happened, so there are no intervals between visits."
        )
    cuts = _default_cuts(data, scale, _BANDS.get(scale, _BANDS["age"])) if cuts is None else cuts
    low = np.nanmin(readings - data.length) if scale not in ("interval", "duration") else 0.0
    labels = band_labels(scale, cuts, low, np.nanmax(readings))
    return Bands(labels, lambda parts: band_of(parts.readings[scale], cuts), {scale: cuts})


def _levels(simulator: Any, data: ExpectedTransitions, name: str, cuts: Floats | None) -> Bands:
    column = simulator.column(name)
    labels, level = levels_of(
        name, column, cuts, np.bincount(data.place, _transitions_made(data), len(column.values))
    )
    return Bands(labels, lambda parts: level[parts.place])


def _prepared(
    name: str,
    simulator: Any,
    data: ExpectedTransitions,
    groupings: Sequence[Bands],
    judge: Callable[[pd.DataFrame, NullDistribution], Finding],
) -> PreparedCheck:
    """Its cells are the transitions that could be observed in each band of each of the `groupings`."""
    codes, n = simulator.codes, data.observed.shape[1]
    labels = pd.concat([grouping.labels for grouping in groupings], ignore_index=True)
    cuts = joined_cuts(grouping.cuts for grouping in groupings)

    def sums(parts: ExpectedTransitions, figures: Floats) -> Floats:
        """Figures by part, added up by origin and band."""
        found, each = [], np.arange(len(figures) + 1)
        for grouping in groupings:
            band = grouping.of(parts)
            entries = 1.0 * (band >= 0), parts.origin * len(grouping) + band.clip(0), each
            totals = sparse.csc_array(entries, (len(codes) * len(grouping), len(figures))) @ figures
            found.append(totals.reshape(len(codes), len(grouping), -1))
        return np.concatenate(found, axis=1)

    data = Realisation(simulator, simulator.observed, cuts=cuts).parts
    size = sums(data, data.observed + data.expected).swapaxes(1, 2)
    years = sums(data, data.length * data.people)[..., 0]
    origin, arrival, band = np.nonzero((size > 1e-9) & ~np.eye(len(codes), n, dtype=bool)[..., None])
    if not len(origin):
        raise DataError("No transition was observed, and none was expected.")
    rows = labels.iloc[band].reset_index(drop=True).assign(exposure=years[origin, band])
    rows.insert(0, "transition", [f"{codes[a]} -> {codes[b]}" for a, b in zip(origin, arrival, strict=True)])

    def measure(realisation: Realisation) -> Statistics:
        totals = sums(realisation.parts, realisation.parts.figures).reshape(len(codes), len(labels), 3, n)
        return Statistics.of_counts(*totals[origin, band, :, arrival].T)

    return PreparedCheck(name, simulator, measure, lambda null: judge(counts_table(rows, null), null), cuts)


def counts_table(rows: pd.DataFrame, null: NullDistribution) -> pd.DataFrame:
    """Labels, then observed and expected counts with their interval, and the ratio of the two."""
    columns = null.columns()
    lower, upper = np.maximum([columns["lower"], columns["upper"]], 0)
    ratio = columns["observed"] / np.where(columns["expected"] > 0, columns["expected"], np.nan)
    return rows.assign(**columns | {"lower": lower, "upper": upper}, ratio=ratio)
