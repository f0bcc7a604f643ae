"""First passage times into a set of states, sojourn times and numbers of transitions, for one risk class.

Each is an occupancy time or an expected number of transitions on a modified graph. For a first passage the
target is made absorbing, and for a sojourn every exit is.
"""

import math
from dataclasses import replace

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.occupancy import state_probabilities
from msestimate.actuarial.engines.occupancy.expected_years import Accrual, accrue
from msestimate.actuarial.engines.semi_markov.occupancy import accrued
from msestimate.actuarial.engines.time_grid.grid import Mesh, rates_at
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError, plan
from msestimate.actuarial.process.initial_distribution import mean_start
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Flags, Floats, Ints, opens_run
from msestimate.core.errors import ModelError
from msestimate.core.state_graph import Graph

_FAR = (1e4, 1e6)  # years: a total that is the same at both horizons has stopped growing
_CONVERGED = 1e-6
_EPSILON = 2.0**-70  # a rate so slow that its event has probability _EPSILON·t within t years, to rounding


def totals(risk_class: RiskClass, end: float) -> Accrual:
    """Expected years and transitions by visible state and transition. They may be infinite."""
    phases = risk_class.intensities.phases
    found = _totals(risk_class.intensities, risk_class.start, end, timed=False)
    return Accrual(phases.by_state(found.years), phases.by_transition(found.transitions))


def arrival(risk_class: RiskClass, target: Flags, end: float, *, timed: bool = False) -> Floats:
    """By part and column, the probability of entering `target` by `end` without having started in it.

    With `timed` there is a leading axis: that probability, and then E[T; T ≤ end] for the time T of entry.
    """
    rates, graph = risk_class.intensities, risk_class.intensities.graph
    target = rates.phases.in_states(target)
    on_the_way = graph.reachable[:, target].any(axis=1) & ~target
    kept = np.flatnonzero(on_the_way[graph.origin])
    if not len(kept):
        return np.zeros((2,) * (1 + timed) + (rates.ensemble.columns,))
    # All that matters of a transition out of these states is whether it enters the target, so two
    # absorbing states are enough.
    n = int(on_the_way.sum())
    place = np.where(on_the_way, np.cumsum(on_the_way) - 1, np.where(target, n, n + 1))
    modified = _on_new_graph(rates, kept, place[graph.origin[kept]], place[graph.destination[kept]], n + 2)
    counts = _totals(modified, _padded(risk_class.start[..., on_the_way], 2), end, timed=timed).transitions
    arriving = np.flatnonzero(modified.graph.destination == n)
    if not timed:
        return np.asarray(counts[:, arriving].sum(axis=1))
    weighted = counts[:, arriving + len(modified.graph.pairs)] / _EPSILON
    return np.array([counts[:, arriving].sum(axis=1), weighted.sum(axis=1)])


def stays_from_start(risk_class: RiskClass, end: float) -> Floats:
    """The mean of a stay from the start, by part, live state and column: ∫ exp(−∫ exit rate) dt.

    With phases or durations it is what remains of the life's own stay, if it starts there, or else a new one.
    """
    rates, graph, phases = risk_class.intensities, risk_class.intensities.graph, risk_class.intensities.phases
    start = graph.live.astype(float)
    if phases.any_hidden:
        entering = on_entry(rates, np.zeros(1))[0]
        start = start * phases.within_states(np.atleast_2d(risk_class.start).T, entering).T
    n, every = len(graph.states), np.arange(len(graph.pairs))
    modified = _on_new_graph(
        rates, every, graph.origin, np.where(phases.visible_transition < 0, graph.destination, n), n + 1
    )
    if any(one.start for one in rates.durations):
        own = mean_start(risk_class.start) > 0
        anew = replace(modified, durations=tuple(replace(one, start=0.0) for one in modified.durations))
        years = _totals(modified, _padded(start * own, 1), end, timed=False).years
        years += _totals(anew, _padded(start * ~own, 1), end, timed=False).years
    else:
        years = _totals(modified, _padded(start, 1), end, timed=False).years
    return phases.by_live_state(years[:, :n][:, graph.live])


def on_entry(rates: Intensities, times: Floats) -> Floats:
    """The share of each phase among those who enter its state, by time, phase and column."""
    return rates.phases.on_entry(rates_at(rates, times, _all(rates, None)))


def after_staying(rates: Intensities, time: float, years: float) -> Floats:
    """The share of each phase among those who at `time` have been in its state for `years`, by column.

    Before the life's start the rates are taken to be those at the start.
    """
    phases, began = rates.phases, time - years
    shares = on_entry(rates, np.array([max(began, 0.0)]))[0]
    if not years:
        return shares
    shifted = replace(
        rates,
        at=lambda times, columns: rates.at(np.maximum(times + began, 0.0), columns),
        breaks=tuple(year - began for year in (0.0, *rates.breaks) if year > began),
        constant_from=max(rates.constant_from - began, 0.0),
        observed=None,
    )
    for state in np.flatnonzero(np.bincount(phases.state) > 1):
        own = phases.state == state
        kept, place = np.flatnonzero(own[rates.graph.origin]), np.where(own, np.cumsum(own) - 1, own.sum())
        ends = place[rates.graph.origin[kept]], place[rates.graph.destination[kept]]
        stay = RiskClass(_on_new_graph(shifted, kept, *ends, own.sum() + 1), _padded(shares[own].T, 1))
        (shares[own],), (log_staying,) = state_probabilities.among_survivors(stay, np.array([years]))
        if np.isinf(log_staying).any():
            raise ModelError(
                f"Practically nobody stays in {phases.visible.states[state]!r} for {years:g} years, so the "
                "phase of such a claim is unknown. Give a shorter claim_duration."
            )
    return shares


def _padded(start: Floats, states: int) -> Floats:
    """A start with so many more states, which are empty."""
    return np.concatenate([start, np.zeros((*start.shape[:-1], states))], axis=-1)


def _totals(rates: Intensities, start: Floats, end: float, *, timed: bool) -> Accrual:
    def up_to(horizon: float) -> Accrual:
        if rates.durations:
            return _totals_by_duration(rates, start, horizon, timed=timed)
        grid = plan(rates, start, end=horizon, discounting=Discounting(), counted=rates.graph.live)
        if timed:
            return accrue(_weighted_by_time(grid), _padded(start, start.shape[-1]))
        return accrue(grid, start)

    def limit(near: Floats, far: Floats) -> Floats:
        converged = np.abs(far.sum(axis=0) - near.sum(axis=0)) <= _CONVERGED * far.sum(axis=0)
        return np.where(converged, far, np.inf)

    try:
        return up_to(end)
    except NeverEndsError:
        # Some people stay for ever, yet a rate that dies away gives a finite number of transitions.
        near, far = map(up_to, _FAR)
        return Accrual(limit(near.years, far.years), limit(near.transitions, far.transitions))


def _totals_by_duration(rates: Intensities, start: Floats, end: float, *, timed: bool) -> Accrual:
    """Laid out as for a Markov process."""
    found = accrued(rates, start, end, Discounting(), timed=timed)
    if math.isinf(end) and not np.isfinite(found).all():
        raise NeverEndsError
    years, transitions = np.split(found, [len(rates.graph.states)], axis=1)
    transitions[:, len(rates.graph.pairs) :] *= _EPSILON
    return Accrual(years, transitions)


def _on_new_graph(
    rates: Intensities, kept: Ints, origin: Ints, destination: Ints, states: int
) -> Intensities:
    """The `kept` transitions between new ends. Those that then join the same two states become one."""
    pairs, merged = np.unique(origin * states + destination, return_inverse=True)
    order = np.argsort(merged, kind="stable")
    firsts = np.flatnonzero(opens_run(merged[order]))

    def at(times: Floats, columns: Ints | None) -> Floats:
        return np.add.reduceat(rates_at(rates, times, _all(rates, columns))[:, kept[order]], firsts, axis=1)

    def merged_flags(flags: Flags) -> Flags:
        return np.asarray(np.logical_or.reduceat(flags[kept[order]], firsts))

    graph = Graph(tuple(map(str, range(states))), tuple(divmod(pair, states) for pair in pairs.tolist()))
    durations = tuple(
        replace(one, restarts=merged_flags(one.restarts), affects=merged_flags(one.affects))
        for one in rates.durations
    )
    return replace(rates, graph=graph, at=at, visible=None, durations=durations)


def _all(rates: Intensities, columns: Ints | None) -> Ints:
    return np.arange(rates.ensemble.columns) if columns is None else columns


def _weighted_by_time(grid: Mesh) -> Mesh:
    """The grid with a second copy of the states, which is entered at the rate `_EPSILON`.

    The copy holds _EPSILON·t·p(t), so its transitions are those of the original weighted by their times. It
    is built from sums of positive terms alone, and so keeps its relative accuracy.
    """
    rates, graph = grid.intensities, grid.intensities.graph
    n, live = len(graph.states), np.flatnonzero(graph.live).tolist()
    pairs = (*graph.pairs, *((i + n, j + n) for i, j in graph.pairs), *((i, i + n) for i in live))

    def at(times: Floats, columns: Ints | None) -> Floats:
        own = rates.at(times, columns)
        return np.concatenate([own, own, np.full((len(own), len(live), own.shape[-1]), _EPSILON)], axis=1)

    doubled = Graph(tuple(map(str, range(2 * n))), pairs)
    return replace(grid, intensities=replace(rates, graph=doubled, at=at, visible=None))
