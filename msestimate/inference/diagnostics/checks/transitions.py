"""Observed against expected moves in a panel or in counts: by band, all together, and by what went before."""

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
from msestimate.inference.diagnostics.monte_carlo_test import Contrast, Finding, Probe, Sample, Tally, need
from msestimate.inference.diagnostics.replication.forecasts import Parts
from msestimate.inference.diagnostics.replication.panels import PanelSimulator
from msestimate.inference.diagnostics.replication.tables import CountsSimulator
from msestimate.inference.diagnostics.replication.time_pieces import INSTANT
from msestimate.inference.diagnostics.results import Picture

_BANDS = {"age": 4, "time": 4, "interval": 3, "duration": 3}
_CROSSED = {"time": 3, "interval": 3, "age": 2}
_SIGHTINGS = ["after the first record of it", "after a later record of it"]
_ABOUT = "Moves from the state last recorded, against the number expected from each person's earlier records"


def moves(simulator: Any, by: str, cuts: Floats | None = None) -> Probe:
    seen = _observed(need(simulator, PanelSimulator | CountsSimulator, "A check of moves"))
    bands = (
        _scale(seen, by, cuts) if by in _BANDS and by in seen.readings else _levels(simulator, seen, by, cuts)
    )
    if len(bands) < 2:
        raise DataError(f"The data do not differ in {by!r}.")
    labels = ("transition", bands.labels.columns[0])

    def judge(table: pd.DataFrame, contrast: Contrast) -> Finding:
        return Finding(
            table,
            contrast.worst_block(table["transition"].factorize()[0]),
            Picture("ratios", labels, y_label="Moves"),
            f"{_ABOUT}, by {by}.",
            f"The moves by {by} are about as many as expected.",
            f"The moves do not follow {by} as the model says. {messages.worst(table, labels)}",
            messages.term_advice(simulator.model, by, levels="start" not in bands.labels),
        )

    return _probe(f"moves by {by}", simulator, seen, [bands], judge)


def goodness(simulator: Any) -> Probe:
    """Pearson's test for panels, after Aguirre-Hernández and Farewell (2002)."""
    seen = _observed(need(simulator, PanelSimulator | CountsSimulator, "The test of goodness of fit"))
    bands = Bands(pd.DataFrame(index=[0]), lambda parts: np.zeros_like(parts.place))
    for scale, n in _CROSSED.items():
        if not np.isnan(seen.readings[scale]).any() and len(cuts := _default_cuts(seen, scale, n)):
            bands = bands.crossed(_scale(seen, scale, cuts))
    labels = ("transition", *bands.labels.columns)

    def judge(table: pd.DataFrame, contrast: Contrast) -> Finding:
        statistics = contrast.squares()
        figures = f"The statistic is {statistics[0]:.1f}, and 95% of replicates have at most "
        figures += f"{np.quantile(statistics[1:], 0.95):.1f}."
        return Finding(
            table,
            statistics,
            Picture("null", x_label="Sum of squared standardised residuals", values=statistics),
            f"{_ABOUT}, in {len(table):,} cells. The plot sets the sum of their squared residuals among "
            "those of replicates.",
            f"The moves as a whole are as the model says. {figures}",
            f"The moves as a whole are not as the model says. {figures} {messages.worst(table, labels)}",
            "See the moves by age, time and interval, and the Markov check, for what the model lacks.",
        )

    return _probe("goodness of fit", simulator, seen, [bands], judge)


def markov(simulator: Any) -> Probe:
    """Given the model's own state, neither the time in a state nor the way into it should predict a move."""
    cohort = need(simulator, PanelSimulator, "A check of the Markov assumption")
    seen = _observed(cohort)
    if cohort.graph.live.sum() < 2:
        raise DataError("With one live state there are no histories to tell apart.")
    ways = ["there from the start", *(f"came from {code}" for code in cohort.codes)]
    layers = [_stays(seen, state) for state in np.flatnonzero(cohort.graph.live).tolist()]
    layers.append(Bands(pd.DataFrame({"history": ways}), lambda parts: parts.earlier + 1))
    if seen.visited.any():
        layers.append(Bands(pd.DataFrame({"history": _SIGHTINGS}), _seen_before))
    labels = ("transition", "history")

    def judge(table: pd.DataFrame, contrast: Contrast) -> Finding:
        origin = table["transition"].str.partition(" -> ")[0].factorize()[0]
        layer = table["history"].isin(ways) + 2 * table["history"].isin(_SIGHTINGS)
        return Finding(
            table,
            contrast.worst_block(3 * origin + layer.to_numpy()),
            Picture("ratios", labels, y_label="Moves"),
            f"{_ABOUT}, by how long that state had been recorded, and by the state before it.",
            "What went before says no more about the next move than the model allows for.",
            "The next move depends on the history, beyond what the model allows for. "
            + messages.worst(table, labels).replace(" at history ", ", "),
            "Give the state hidden `phases`, allow for wrong records with `misclassified`, or let people "
            "differ by covariates or a frailty, (1 | subject). A missing term in age or time shows here too.",
        )

    return _probe("markov", cohort, seen, layers, judge)


def _stays(seen: Parts, state: int) -> Bands:
    """Stays in one state may last weeks and in another decades, so each has its own bands."""
    cuts = even_cuts(seen.readings["duration"], _moved(seen) * (seen.origin == state), _BANDS["duration"])
    texts = band_labels("duration", cuts, 0, 0)["duration"]

    def of(parts: Parts) -> Ints:
        return np.where(parts.origin == state, band_of(parts.readings["duration"], cuts), -1)

    return Bands(pd.DataFrame({"history": texts + " years in the state"}), of, {"duration": cuts})


def _seen_before(parts: Parts) -> Ints:
    return 1 * (parts.readings["duration"] > parts.readings["interval"] + INSTANT)


def _observed(simulator: Any) -> Parts:
    return Sample(simulator, simulator.observed).parts


def _moved(parts: Parts) -> Floats:
    return np.asarray(
        (parts.observed * (parts.origin[:, None] != np.arange(parts.observed.shape[1]))).sum(axis=1)
    )


def _default_cuts(seen: Parts, scale: str, n: int) -> Floats:
    """Bands with about as many moves in each, or as many visits."""
    weights = seen.observed.sum(axis=1) * seen.visited if scale == "interval" else _moved(seen)
    return even_cuts(seen.readings[scale], weights, n)


def _scale(seen: Parts, scale: str, cuts: Floats | None) -> Bands:
    readings = seen.readings[scale]
    if np.isnan(readings).all():
        raise DataError(f"The data have no {scale}.")
    if scale == "interval" and cuts is None and not seen.visited.any():
        raise DataError("Every move was seen as it happened, so there are no intervals between visits.")
    cuts = _default_cuts(seen, scale, _BANDS[scale]) if cuts is None else cuts
    low = np.nanmin(readings - seen.length) if scale in ("age", "time") else 0.0
    labels = band_labels(scale, cuts, low, np.nanmax(readings))
    return Bands(labels, lambda parts: band_of(parts.readings[scale], cuts), {scale: cuts})


def _levels(simulator: Any, seen: Parts, name: str, cuts: Floats | None) -> Bands:
    column = simulator.column(name)
    labels, level = levels_of(name, column, cuts, np.bincount(seen.place, _moved(seen), len(column.values)))
    return Bands(labels, lambda parts: level[parts.place])


def _probe(
    name: str,
    simulator: Any,
    seen: Parts,
    layers: Sequence[Bands],
    judge: Callable[[pd.DataFrame, Contrast], Finding],
) -> Probe:
    """Its cells are the moves that could be seen in each band of each layer."""
    codes, n = simulator.codes, seen.observed.shape[1]
    labels = pd.concat([layer.labels for layer in layers], ignore_index=True)
    cuts = joined_cuts(layer.cuts for layer in layers)

    def sums(parts: Parts, figures: Floats) -> Floats:
        """Figures by part, added up by origin and band."""
        found, each = [], np.arange(len(figures) + 1)
        for layer in layers:
            band = layer.of(parts)
            entries = 1.0 * (band >= 0), parts.origin * len(layer) + band.clip(0), each
            totals = sparse.csc_array(entries, (len(codes) * len(layer), len(figures))) @ figures
            found.append(totals.reshape(len(codes), len(layer), -1))
        return np.concatenate(found, axis=1)

    seen = Sample(simulator, simulator.observed, cuts=cuts).parts
    size = sums(seen, seen.observed + seen.expected).swapaxes(1, 2)
    years = sums(seen, seen.length * seen.people)[..., 0]
    origin, arrival, band = np.nonzero((size > 1e-9) & ~np.eye(len(codes), n, dtype=bool)[..., None])
    if not len(origin):
        raise DataError("No move was seen, and none was expected.")
    rows = labels.iloc[band].reset_index(drop=True).assign(exposure=years[origin, band])
    rows.insert(0, "transition", [f"{codes[a]} -> {codes[b]}" for a, b in zip(origin, arrival, strict=True)])

    def measure(sample: Sample) -> Tally:
        totals = sums(sample.parts, sample.parts.figures).reshape(len(codes), len(labels), 3, n)
        return Tally.of_counts(*totals[origin, band, :, arrival].T)

    return Probe(
        name, simulator, measure, lambda contrast: judge(counts_table(rows, contrast), contrast), cuts
    )


def counts_table(rows: pd.DataFrame, contrast: Contrast) -> pd.DataFrame:
    """Labels, then observed and expected counts with their band, and the ratio of the two."""
    columns = contrast.columns()
    lower, upper = np.maximum([columns["lower"], columns["upper"]], 0)
    ratio = columns["observed"] / np.where(columns["expected"] > 0, columns["expected"], np.nan)
    return rows.assign(**columns | {"lower": lower, "upper": upper}, ratio=ratio)
