"""The transitions that a model expects in each part of a history, given the records before it.

Observed less expected transitions then have mean zero however the visits were timed, so long as the timing
rests only on what had been recorded. Visits that follow a death play no part.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, latest, opens_run
from msestimate.core.errors import DataError
from msestimate.inference.diagnostics.protocols import Draw
from msestimate.inference.diagnostics.replication.counts import CountsSimulator
from msestimate.inference.diagnostics.replication.panels import History, PanelSimulator
from msestimate.inference.diagnostics.replication.piecewise_rates import PiecewiseRates, split
from msestimate.markov.counting_processes.forward_filter import TRANSITION, UNOBSERVED, VISIT, forward_filter
from msestimate.observations.files.columns import MISSING
from msestimate.observations.panel.sorted_rows import ENTRY, JUMPED


@dataclass(frozen=True)
class ExpectedTransitions:
    """By part, which is a piece of follow-up or a cell of counts.

    The observed and expected transitions and their variance are by part and later state, with any weights.
    """

    place: Ints  # the interval or cell
    origin: Ints  # the code last recorded...
    earlier: Ints  # ...and the other one before it, or MISSING
    length: Floats  # years
    people: Floats
    visited: Flags  # whether it ends in a visit that leaves the time of any transition unknown
    readings: dict[str, Floats]  # at its end: each clock, "interval" since the last record, and "duration"
    observed: Floats
    expected: Floats
    variance: Floats
    shown: Floats  # by row of the history and state: 1 for the record, or a probability if it is censored

    @cached_property
    def figures(self) -> Floats:
        return np.hstack([self.observed, self.expected, self.variance])


def of_history(
    cohort: PanelSimulator, history: History, draw: Draw, cuts: Mapping[str, Floats]
) -> ExpectedTransitions:
    """`cuts` are the readings, on any of the scales, at which a part must end."""
    opens, stated, before = opens_run(history.subject), history.has_state, history.previous_code()
    row = np.flatnonzero(~opens)
    record, entry = latest(stated)[row - 1], latest(stated & (history.code != before))[row - 1]
    start = history.time[row - 1]
    length = history.time[row] - start
    readings = {
        "age": history.age[row] - length,
        "time": start,
        "interval": start - history.time[record],
        "duration": start - history.time[entry],
    }
    pieces, ranges, clocks = _rates_and_clocks(cohort, history, row)
    # Where the model's own "duration" does not matter, the years in the state stand in for it.
    readings |= {name: np.where(np.isnan(own), readings.get(name, own), own) for name, own in clocks.items()}
    owner, begin, end = split(length, [(readings[scale], own) for scale, own in cuts.items()])
    row, origin, place = row[owner], history.code[record][owner], history.row[row][owner]
    ending = np.where(np.isin(history.kind[row], (ENTRY, JUMPED)), TRANSITION, VISIT)
    ending[~closes_run(owner) | ~stated[row]] = UNOBSERVED

    phases, graph, exact = cohort.phases, cohort.phases.hidden, cohort.schedule.exact[place]
    records, first_states, first_phases = cohort.model.hidden_probabilities(draw)
    states, target = np.eye(len(records)), phases.state[graph.destination]
    likelihood = np.vstack([cohort.sets, records.T])[history.code + len(cohort.codes) * history.error_prone]
    opening, firsts = np.zeros((len(row), len(phases.state))), np.flatnonzero(opens)
    weights = likelihood[firsts] * np.where(history.error_prone[firsts, None], first_states, 1.0)
    opening[opens_run(history.subject[row])] = weights[:, phases.state] * first_phases
    dated = (phases.visible_transition >= 0) & (
        exact[:, None] | (cohort.dated[target] & (target != origin[:, None]))
    )
    flows, prior, posterior = forward_filter(
        pieces.rates(draw), pieces.stops, graph.origin, graph.destination,
        ranges[owner], start[owner, None] + np.column_stack([begin, end]), dated, ending,
        np.ascontiguousarray(likelihood[row][:, phases.state]), opening,
    )  # fmt: skip

    shown, ended = np.zeros((len(history), len(states))), ending != UNOBSERVED
    shown[row[ended]] = posterior[ended] @ states[phases.state]
    named = stated & (history.code < len(states))
    shown[named] = states[history.code[named]]
    visited, error_prone = (ending == VISIT) & ~exact, history.error_prone[row]
    at_visit = prior @ states[phases.state] * visited[:, None]
    at_visit[error_prone] = at_visit[error_prone] @ records
    dated_expected, weight = flows @ states[target], cohort.weight[history.subject[row], None]
    return ExpectedTransitions(
        place,
        origin,
        before[entry][owner],
        end - begin,
        weight[:, 0],
        visited,
        {scale: reading[owner] + end for scale, reading in readings.items()},
        weight * shown[row] * (visited | (ending == TRANSITION))[:, None],
        weight * (dated_expected + at_visit),
        weight**2 * (dated_expected + at_visit * (1 - at_visit)),
        shown,
    )


def _rates_and_clocks(
    cohort: PanelSimulator, history: History, row: Ints
) -> tuple[PiecewiseRates, Ints, dict[str, Floats]]:
    """The rates up to these rows, the pieces of each, and the declared clocks at the row before each."""
    interval, start = history.row[row], history.time[row - 1]
    elapsed = start - cohort.schedule.start[interval]
    clocks = {name: cohort.values[name][interval] + elapsed for name in cohort.clocks}
    if cohort.durations is None:
        return cohort.pieces, cohort.pieces.ranges[interval], clocks
    if not cohort.durations.are_shown:
        raise DataError(
            "The visits do not show when each stay began, so the transitions expected from a person's "
            "earlier records are not worked out. Use `check_survival` and `check_predictive`."
        )
    durations = {name: own[row - 1] for name, own in cohort.durations.of_history(history).items()}
    pieces = cohort.durations.pieces(interval, start, history.time[row], durations)
    return pieces, pieces.ranges, clocks | durations


def of_counts(cells: CountsSimulator, counts: Floats, draw: Draw) -> ExpectedTransitions:
    """The clocks are read in the middle of each cell's interval."""
    probabilities, people, n = cells.probabilities(draw), cells.people[:, None], len(counts)
    clocks = {
        clock: cells.source._clock(clock) + cells.length / 2
        if clock in cells.source._starts
        else np.full(n, np.nan)
        for clock in ("age", "time", *cells.clocks)
    }
    return ExpectedTransitions(
        np.arange(n),
        cells.origin,
        np.full(n, MISSING),
        cells.length,
        cells.people,
        np.ones(n, dtype=bool),
        clocks | {"interval": cells.length},
        counts,
        people * probabilities,
        people * probabilities * (1 - probabilities),
        counts / people,
    )
