"""A simulated outcome as the likelihood's `ModelData`, without building and reading a new source of data."""

from dataclasses import fields, replace
from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, closes_run, latest, opens_run, soonest
from msestimate.inference.diagnostics.replication.counts import CountsSimulator
from msestimate.inference.diagnostics.replication.panels import History, PanelSimulator
from msestimate.inference.diagnostics.replication.piecewise_rates import later
from msestimate.inference.diagnostics.replication.replicated_data import Simulator
from msestimate.models.multistate.design.hidden_probabilities import CERTAIN, FIRST_PHASE, FIRST_STATE, LATER
from msestimate.models.multistate.design.terms_by_transition import Structure
from msestimate.models.multistate.likelihood.combined_sources import ModelData
from msestimate.models.multistate.likelihood.observed_intervals import Segments
from msestimate.models.multistate.likelihood.panel_clocks import chain_openings
from msestimate.observations.panel.sorted_rows import ENTRY, JUMPED, SNAPSHOT


def with_outcome(structure: Structure, observed: ModelData, simulator: Simulator, outcome: Any) -> ModelData:
    """What the model would read from ``simulator.as_data(outcome)``. It read `observed` from the source."""
    if isinstance(simulator, PanelSimulator):
        segments = _of_history(structure, simulator, outcome)
        if simulator.durations is not None:
            segments = _with_durations(observed, segments, simulator.durations.of_history(outcome), outcome)
        return replace(observed, segments=segments)
    if isinstance(simulator, CountsSimulator):
        assert observed.segments is not None
        return replace(observed, segments=_of_counts(observed.segments, outcome))
    assert observed.exposure_cells is not None
    return replace(observed, exposure_cells=replace(observed.exposure_cells, events=outcome))


def _with_durations(
    observed: ModelData, segments: Segments, by_row: dict[str, Floats], history: History
) -> Segments:
    begin = np.flatnonzero(~closes_run(history.subject))
    readings = {
        name: np.nan_to_num(own[begin], nan=observed.variables[name].high) for name, own in by_row.items()
    }
    opens_chain = chain_openings(observed.structure, segments, segments.opens_subject)
    return replace(segments, opens_chain=opens_chain, values=segments.values | readings)


def _of_counts(observed: Segments, counts: Floats) -> Segments:
    cell, state = np.nonzero(counts)
    kept = {f.name: getattr(observed, f.name)[cell] for f in fields(Segments) if f.name != "values"}
    kept |= {"arrival": np.eye(counts.shape[1], dtype=bool)[state], "weight": counts[cell, state]}
    return Segments(**kept, values={name: column[cell] for name, column in observed.values.items()})


def _of_history(structure: Structure, cohort: PanelSimulator, history: History) -> Segments:
    hidden, opens, stated = structure.hidden, opens_run(history.subject), history.has_state
    end = np.flatnonzero(~opens)
    origin, arrival, interval = latest(stated)[end - 1], soonest(stated)[end], history.row[end]
    true = np.vstack([cohort.sets, hidden.can_give])[:, structure.phases.state]
    true = true[history.code + len(cohort.codes) * history.error_prone]
    recorded, first = np.where(history.error_prone, history.code, CERTAIN), opens[origin]
    drawn = first & history.error_prone[origin]
    elapsed = history.time[end - 1] - cohort.schedule.start[interval]
    return Segments(
        opens_chain=stated[end - 1] & (first | (true[origin].sum(axis=1) == 1)),
        opens_subject=opens[end - 1],
        closes_span=stated[end],
        length=history.time[end] - history.time[end - 1],
        origin=true[origin],
        arrival=true[arrival],
        may_leave=np.isin(history.kind[arrival], (SNAPSHOT, ENTRY)),
        jumps=np.isin(history.kind[arrival], (ENTRY, JUMPED)),
        weight=cohort.weight[history.subject[end]],
        surveyed=np.full(len(end), cohort.source._survey),
        recorded=recorded[arrival],
        first_recorded=np.where(drawn, recorded[origin], CERTAIN),
        opening=np.where(drawn, FIRST_STATE, np.where(first & bool(hidden.counts), FIRST_PHASE, LATER)),
        values=later(cohort.values, cohort.every_clock, interval, elapsed),
    )
