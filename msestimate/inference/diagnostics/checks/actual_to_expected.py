"""Actual against expected events in exposures: by age band or group, cell by cell, and their dispersion."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import xlogy

from msestimate.core.arrays import Floats, Ints
from msestimate.core.clocks import CLOCKS
from msestimate.core.errors import DataError, quoted
from msestimate.inference.diagnostics import messages
from msestimate.inference.diagnostics.checks.transitions import counts_table
from msestimate.inference.diagnostics.grouping import band_labels, band_of, even_cuts, levels_of
from msestimate.inference.diagnostics.monte_carlo_test import (
    Finding,
    NullDistribution,
    PreparedCheck,
    Realisation,
    Statistics,
    require_kind,
)
from msestimate.inference.diagnostics.replication.exposures import ExposuresSimulator
from msestimate.inference.diagnostics.results import Picture

_BANDS = 8
_MOST_CELLS = 50_000  # whose residuals are kept for every replicate
_FEWEST_STEPS = 6  # between neighbouring ages or times, for a run to mean anything


def events(simulator: Any, by: str, cuts: Floats | None = None) -> PreparedCheck:
    cells = require_kind(simulator, ExposuresSimulator, "A check of actual against expected events")
    bands, band = (
        _clock_bands(cells, by, cuts)
        if by in (*CLOCKS, *cells.clocks)
        else levels_of(by, cells.column(by), cuts, cells.observed)
    )
    known = band >= 0
    if len(np.unique(band[known])) < 2 and cuts is None:
        raise DataError(f"The cells do not differ in {by!r}.")
    found, position = np.unique((cells.kind * len(bands) + band)[known], return_inverse=True)
    rows = bands.iloc[found % len(bands)].reset_index(drop=True)
    labels = ("transition", rows.columns[0])
    rows.insert(0, "transition", np.array(cells.kinds)[found // len(bands)])
    rows["exposure"] = np.bincount(position, cells.source._exposure[known])

    def measure(realisation: Realisation) -> Statistics:
        by_cell = realisation.outcome, *cells.moments(realisation.draw)
        return Statistics.of_counts(*(np.bincount(position, each[known]) for each in by_cell))

    def judge(null: NullDistribution) -> Finding:
        table = counts_table(rows, null)
        return Finding(
            table,
            null.worst_block(found // len(bands)),
            Picture("ratios", labels, y_label="Events"),
            f"Actual against expected events, by {by}.",
            f"The events by {by} are about as many as expected. {_overall(table)}",
            f"The events do not follow {by} as expected. {messages.worst(table, labels)} {_overall(table)}",
            messages.term_advice(cells.model, by, levels="start" not in bands, clocks=cells.clocks),
        )

    return PreparedCheck(f"events by {by}", cells, measure, judge)


def _overall(table: pd.DataFrame) -> str:
    observed, expected = table["observed"].sum(), table["expected"].sum()
    return f"In all there are {messages.amount(observed)}, where {messages.amount(expected)} are expected."


def _clock_bands(cells: ExposuresSimulator, clock: str, cuts: Floats | None) -> tuple[pd.DataFrame, Ints]:
    source = cells.source
    if clock not in source._starts:
        raise DataError(f"The data have no {clock}.")
    start, middle = source._start(clock), source._clock(clock)
    end = start + source._widths[clock]
    if cuts is None:
        # The root keeps the ages with few events from falling into one band. Every cut is the end of a cell.
        ends = np.unique(end[~np.isnan(end)])
        cuts = even_cuts(end, np.sqrt(cells.moments(None)[0]), _BANDS)
        cuts = np.unique(ends[np.searchsorted(ends, cuts + 1e-9).clip(1) - 1])
    return band_labels(clock, cuts, np.nanmin(start), np.nanmax(end)), band_of(middle, cuts)


def _by_cell(
    name: str, cells: ExposuresSimulator, judge: Callable[[NullDistribution, Ints], Finding]
) -> PreparedCheck:
    n, note = len(cells.kind), ""
    kept = np.arange(n)
    if n > _MOST_CELLS:
        kept = np.sort(np.random.default_rng(0).choice(n, _MOST_CELLS, replace=False))
        note = f" This rests on a random {_MOST_CELLS:,} of the {n:,} cells."

    def measure(realisation: Realisation) -> Statistics:
        return Statistics.of_counts(
            *(each[kept] for each in (realisation.outcome, *cells.moments(realisation.draw)))
        )

    def noted(null: NullDistribution) -> Finding:
        found = judge(null, kept)
        return replace(found, about=found.about + note)

    return PreparedCheck(name, cells, measure, noted)


def residuals(simulator: Any) -> PreparedCheck:
    """It looks for a cell far out of line, and for runs of residuals of one sign along any clock."""
    cells = require_kind(simulator, ExposuresSimulator, "A check of residuals")
    source = cells.source
    clocks = {clock: source._start(clock) for clock in source._starts}
    labels = ("transition", *clocks)
    rows = pd.DataFrame(
        {"row": source._where.rows[source._row], "transition": np.array(cells.kinds)[cells.kind]}
    )
    rows = rows.assign(**clocks, exposure=source._exposure)

    def judge(null: NullDistribution, kept: Ints) -> Finding:
        mean = np.asarray(null.statistics.expected)
        variance = cells.model.variance(mean, cells.kinds, cells.kind[kept])
        table = rows.iloc[kept].assign(**null.columns() | _cell_columns(cells.observed[kept], mean, variance))
        table = table.reset_index(drop=True)
        tests = {"outlier": np.abs(null.deviations).max(axis=1).clip(1)}
        for clock, readings in clocks.items():
            if (runs := _serial(null.deviations, cells.kind[kept], readings[kept])) is not None:
                tests[clock] = runs
        scores = np.array([(own - own.mean()) / max(own.std(), 1e-9) for own in tests.values()])
        along = [
            name for name, score in zip(tests, scores[:, 0], strict=True) if name in clocks and score > 2.3
        ]
        fault, advice = (
            "Some cells are far out of line.",
            "Look for errors in those rows, then at the dispersion.",
        )
        if along:
            fault = f"The residuals run in waves along {along[0]}, so the curve has the wrong shape."
            advice = messages.term_advice(cells.model, along[0], clocks=cells.clocks)
        return Finding(
            table,
            scores.max(axis=0),
            Picture("residuals", labels),
            "Each cell's events against its mean, with the 95% interval of its distribution, and its Pearson "
            "and deviance residuals.",
            "No cell is far out of line, and the residuals show no runs.",
            f"{fault} {messages.worst(table, [*labels, 'row'])}",
            advice,
        )

    return _by_cell("residuals", cells, judge)


def _cell_columns(events: Floats, mean: Floats, variance: Floats) -> dict[str, Floats]:
    """The 95% interval and residuals of Poisson events, or of negative binomial ones with that variance."""
    from scipy import stats  # slow to load

    mean, overdispersed = np.maximum(mean, 1e-300), variance > mean * (1 + 1e-6)
    tails, size = np.array([[0.025], [0.975]]), mean[overdispersed] ** 2 / (variance - mean)[overdispersed]
    interval = stats.poisson.ppf(tails, mean)
    interval[:, overdispersed] = stats.nbinom.ppf(
        tails, size, (mean / np.maximum(variance, mean))[overdispersed]
    )
    excess = events - mean
    excess[overdispersed] = (events[overdispersed] + size) * np.log1p(
        excess[overdispersed] / (mean[overdispersed] + size)
    )
    deviance = np.sqrt(np.maximum(2 * (xlogy(events, events) - events * np.log(mean) - excess), 0))
    return {
        "lower": interval[0],
        "upper": interval[1],
        "pearson": (events - mean) / np.sqrt(np.maximum(variance, mean)),
        "deviance": np.sign(events - mean) * deviance,
    }


def _serial(deviations: Floats, kind: Ints, readings: Floats) -> Floats | None:
    """By row, the correlation between neighbouring readings of one transition, or None if there are few."""
    known = np.flatnonzero(~np.isnan(readings))
    order = known[np.lexsort((readings[known], kind[known]))]
    steps = np.diff(readings[order], prepend=-np.inf), np.diff(kind[order], prepend=-1)
    first = np.flatnonzero((steps[0] != 0) | (steps[1] != 0))
    neighbours = np.diff(kind[order][first]) == 0
    if neighbours.sum() < _FEWEST_STEPS:
        return None
    pooled = np.add.reduceat(deviations[:, order], first, axis=1) / np.sqrt(np.diff(first, append=len(order)))
    return np.asarray((pooled[:, 1:] * pooled[:, :-1]) @ neighbours / ((pooled**2).sum(axis=1) + 1))


def dispersion(simulator: Any) -> PreparedCheck:
    cells = require_kind(simulator, ExposuresSimulator, "A check of dispersion")

    def judge(null: NullDistribution, kept: Ints) -> Finding:
        squares = null.deviations**2 @ np.eye(len(cells.kinds))[cells.kind[kept]]
        free = squares[1:].mean(axis=0) > 0.3
        if not free.any():
            raise DataError(
                "The fit has a coefficient for nearly every cell, so no scatter is left to judge."
            )
        ratios, names = squares[:, free] / squares[1:, free].mean(axis=0), np.array(cells.kinds)[free]
        lower, upper = np.quantile(ratios[1:], [0.025, 0.975], axis=0)
        z = (ratios[0] - 1) / ratios[1:].std(axis=0)
        figures = {"observed": ratios[0], "expected": 1.0, "lower": lower, "upper": upper, "z": z}
        table = pd.DataFrame(
            {
                "transition": names,
                "cells": np.bincount(cells.kind[kept], minlength=len(free))[free],
                **figures,
            }
        )
        roots, worst = np.cbrt(ratios), int(np.argmax(z))  # the root is nearly normal, however few the cells
        return Finding(
            table,
            ((roots - roots.mean(axis=0)) / roots.std(axis=0)).max(axis=1),
            Picture("rows", ("transition",), x_label="Scatter of the cells, as a multiple of the model's"),
            "The sum of squared residuals of each transition, as a multiple of its mean in replicates.",
            "The cells scatter no more than the model allows.",
            f"The cells scatter more than the model allows, so its intervals are too narrow: "
            f"{ratios[0, worst]:.3g} times as much in {quoted([names[worst]])}.",
            "Add the terms that the other checks ask for, or else pass family='negative-binomial'.",
        )

    return _by_cell("dispersion", cells, judge)
