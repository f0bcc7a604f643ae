"""Posterior predictive checks: plain summaries of the data, among those of replicates."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Floats, closes_run, opens_run
from msestimate.core.errors import ModelError
from msestimate.inference.diagnostics import messages
from msestimate.inference.diagnostics.monte_carlo_test import (
    Finding,
    NullDistribution,
    PreparedCheck,
    Realisation,
    Statistics,
)
from msestimate.inference.diagnostics.replication.counts import CountsSimulator
from msestimate.inference.diagnostics.replication.exposures import ExposuresSimulator
from msestimate.inference.diagnostics.replication.panels import History, PanelSimulator
from msestimate.inference.diagnostics.results import Picture

_MOST_CHANGES = 3
_RESIDUAL_SCALE = 2.0  # people or events: the scale of a count's residual


def predictive(simulator: Any, statistic: Callable[[Any], Any] | None = None) -> PreparedCheck:
    """`statistic` takes data of the same kind as the source, and gives a number or several by name."""
    if isinstance(simulator, PanelSimulator):
        simulator.require_schedule()
    names, summarise = _built_in(simulator) if statistic is None else _users(simulator, statistic)
    observed = summarise(simulator.observed)
    scale = (
        np.full(len(observed), _RESIDUAL_SCALE)
        if statistic is None
        else 1e-9 * np.maximum(np.abs(observed), 1e-9)
    )

    def measure(realisation: Realisation) -> Statistics:
        return Statistics(
            observed if realisation.outcome is simulator.observed else summarise(realisation.outcome), scale
        )

    def judge(null: NullDistribution) -> Finding:
        table = pd.DataFrame({"statistic": names, **null.columns()})
        if statistic is None:
            table["lower"] = table["lower"].clip(0)
            table = table[(table["observed"] > 0) | (table["expected"] > 1e-6)].reset_index(drop=True)
        return Finding(
            table,
            null.largest(),
            Picture(
                "rows",
                ("statistic",),
                x_label="Distance from the replicates, in standard deviations",
                values="z",
            ),
            "Summaries of the data, against the same in replicates that are observed in the same way.",
            "The data look like those that the fit simulates.",
            f"The data do not look like those that the fit simulates. {messages.worst(table, ['statistic'])}",
            "People or cells may differ more than the model allows: try covariates, a group term or "
            "`phases`. Or a prior may be at odds with the data: see `check_priors`.",
        )

    return PreparedCheck("predictive", simulator, measure, judge, at_draws=True)


def _built_in(simulator: Any) -> tuple[list[str], Callable[[Any], Floats]]:
    if isinstance(simulator, ExposuresSimulator):
        return _of_cells(simulator)
    codes, n = simulator.codes, len(simulator.graph.states)
    changed = ~np.eye(n, dtype=bool)
    transitions = [f"{codes[a]} -> {codes[b]}" for a, b in zip(*np.nonzero(changed), strict=True)]
    if isinstance(simulator, CountsSimulator):
        return transitions, lambda counts: (np.eye(n)[simulator.origin].T @ counts)[changed]
    names = [f"people with {k} change{'s' * (k != 1)} of state" for k in range(_MOST_CHANGES)]
    names += [
        f"people with {_MOST_CHANGES} changes or more",
        *(f"people last seen in {c}" for c in codes[:n]),
    ]
    return [*transitions, *names], lambda history: _of_history(simulator, history, changed)


def _of_history(cohort: PanelSimulator, history: History, changed: Any) -> Floats:
    """Censored rows are left out."""
    n = len(changed)
    seen = history[history.has_state & (history.code < n)]
    changes_at = np.flatnonzero(~opens_run(seen.subject) & opens_run(seen.code))
    weight, last = cohort.weight[seen.subject], closes_run(seen.subject)
    transitions = np.bincount(
        seen.code[changes_at - 1] * n + seen.code[changes_at], weight[changes_at], n * n
    )
    changes = np.bincount(seen.subject[changes_at], minlength=len(cohort.weight)).clip(max=_MOST_CHANGES)
    people = np.bincount(changes, cohort.weight, _MOST_CHANGES + 1)
    return np.concatenate(
        [transitions[changed.ravel()], people, np.bincount(seen.code[last], weight[last], n)]
    )


def _of_cells(cells: ExposuresSimulator) -> tuple[list[str], Callable[[Any], Floats]]:
    what = ("events of", "cells without an event of", "most events in a cell of")

    def summarise(events: Floats) -> Floats:
        most = np.zeros(len(cells.kinds))
        np.maximum.at(most, cells.kind, events)
        return np.concatenate([np.bincount(cells.kind, events), np.bincount(cells.kind, events < 0.5), most])

    return [f"{text} {kind}" for text in what for kind in cells.kinds], summarise


def _users(simulator: Any, statistic: Callable[[Any], Any]) -> tuple[list[str], Callable[[Any], Floats]]:
    if not callable(statistic):
        raise ModelError(
            "`statistic` must be a function of the data, as in lambda data: data.summary()['rows']."
        )

    def named(outcome: Any) -> dict[str, Any]:
        found = statistic(simulator.as_data(outcome))
        several = isinstance(found, Mapping | pd.Series)
        return {str(name): value for name, value in found.items()} if several else {"statistic": found}

    names = list(named(simulator.observed))

    def summarise(outcome: Any) -> Floats:
        found = named(outcome)
        values = pd.to_numeric(pd.Series([found.get(name) for name in names], dtype=object), errors="coerce")
        if not len(values) or not np.isfinite(values).all():
            raise ModelError(
                "`statistic` must give a finite number, or a dict of them with the same names, for the "
                f"data and for every replicate. It gave {found!r}."
            )
        return np.asarray(values, dtype=float)

    return names, summarise
