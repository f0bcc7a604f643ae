"""The moves of one risk_class of a life, its first arrival in a set of states, and the length of a stay.

Each question is put to the ordinary valuation, on a graph that has been rewired for it.
"""

from dataclasses import replace

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.occupancy import state_probabilities
from msestimate.actuarial.engines.occupancy.expected_years import Accrual, accrue
from msestimate.actuarial.engines.time_grid.grid import Mesh, rates_at
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError, plan
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Flags, Floats, Ints, opens_run
from msestimate.core.errors import ModelError
from msestimate.core.state_graph import Graph

_FAR = (1e4, 1e6)  # years: a total that is the same at both horizons has stopped growing
_SETTLED = 1e-6
_TICK = 2.0**-70  # a rate so slow that its chance of striking within t years is _TICK·t, to rounding


def totals(risk_class: RiskClass, end: float) -> Accrual:
    """Expected years and moves by visible state and transition. Those that grow for ever are infinite."""
    phases, found = (
        risk_class.intensities.phases,
        _totals(risk_class.intensities, risk_class.start, end, timed=False),
    )
    return Accrual(phases.by_state(found.years), phases.by_move(found.moves))


def arrival(risk_class: RiskClass, target: Flags, end: float, *, timed: bool = False) -> Floats:
    """By part and column, the chance of entering `target` by `end` without having started in it.

    With `timed` there is a leading axis: that chance, and then E[T; T ≤ end] for the time T of entry.
    """
    rates, graph = risk_class.intensities, risk_class.intensities.graph
    target = rates.phases.in_states(target)
    on_the_way = graph.reachable[:, target].any(axis=1) & ~target
    kept = np.flatnonzero(on_the_way[graph.origin])
    if not len(kept):
        return np.zeros((2,) * (1 + timed) + (rates.ensemble.columns,))
    # All that matters of a move off the way is whether it arrives, so two absorbing states are enough.
    n = int(on_the_way.sum())
    place = np.where(on_the_way, np.cumsum(on_the_way) - 1, np.where(target, n, n + 1))
    rewired = _rewired(rates, kept, place[graph.origin[kept]], place[graph.destination[kept]], n + 2)
    moves = _totals(rewired, _padded(risk_class.start[..., on_the_way], 2), end, timed=timed).moves
    arriving = np.flatnonzero(rewired.graph.destination == n)
    if not timed:
        return np.asarray(moves[:, arriving].sum(axis=1))
    weighted = moves[:, arriving + len(rewired.graph.pairs)] / _TICK
    return np.array([moves[:, arriving].sum(axis=1), weighted.sum(axis=1)])


def fresh_stays(risk_class: RiskClass, end: float) -> Floats:
    """The mean of a stay from the start, by part, live state and column: ∫ exp(−∫ exit rate) dt.

    In a state with phases it is what remains of the life's own stay, if it starts there, or else a new one.
    """
    rates, graph, phases = risk_class.intensities, risk_class.intensities.graph, risk_class.intensities.phases
    start = graph.live.astype(float)
    if phases.any_hidden:
        entering = on_entry(rates, np.zeros(1))[0]
        start = start * phases.within_states(np.atleast_2d(risk_class.start).T, entering).T
    n, every = len(graph.states), np.arange(len(graph.pairs))
    rewired = _rewired(rates, every, graph.origin, np.where(phases.move < 0, graph.destination, n), n + 1)
    years = _totals(rewired, _padded(start, 1), end, timed=False).years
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
        stay = RiskClass(_rewired(shifted, kept, *ends, own.sum() + 1), _padded(shares[own].T, 1))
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
        mesh = plan(rates, start, end=horizon, discounting=Discounting(), counted=rates.graph.live)
        return accrue(_with_clock(mesh), _padded(start, start.shape[-1])) if timed else accrue(mesh, start)

    def settled(near: Floats, far: Floats) -> Floats:
        still = np.abs(far.sum(axis=0) - near.sum(axis=0)) <= _SETTLED * far.sum(axis=0)
        return np.where(still, far, np.inf)

    try:
        return up_to(end)
    except NeverEndsError:
        # Some people stay for ever, yet a rate that dies away still gives a finite number of moves.
        near, far = map(up_to, _FAR)
        return Accrual(settled(near.years, far.years), settled(near.moves, far.moves))


def _rewired(rates: Intensities, kept: Ints, origin: Ints, destination: Ints, states: int) -> Intensities:
    """The `kept` transitions between new ends. Those that then join the same two states become one."""
    pairs, merged = np.unique(origin * states + destination, return_inverse=True)
    order = np.argsort(merged, kind="stable")
    firsts = np.flatnonzero(opens_run(merged[order]))

    def at(times: Floats, columns: Ints | None) -> Floats:
        return np.add.reduceat(rates_at(rates, times, _all(rates, columns))[:, kept[order]], firsts, axis=1)

    graph = Graph(tuple(map(str, range(states))), tuple(divmod(pair, states) for pair in pairs.tolist()))
    return replace(rates, graph=graph, at=at, visible=None)


def _all(rates: Intensities, columns: Ints | None) -> Ints:
    return np.arange(rates.ensemble.columns) if columns is None else columns


def _with_clock(mesh: Mesh) -> Mesh:
    """The mesh with a second copy of the states, which is entered at the rate `_TICK`.

    The copy holds _TICK·t·p(t), so its moves are those of the original weighted by their times. It is
    built from sums of positive terms alone, and so keeps its relative accuracy.
    """
    rates, graph = mesh.intensities, mesh.intensities.graph
    n, live = len(graph.states), np.flatnonzero(graph.live).tolist()
    pairs = (*graph.pairs, *((i + n, j + n) for i, j in graph.pairs), *((i, i + n) for i in live))

    def at(times: Floats, columns: Ints | None) -> Floats:
        own = rates.at(times, columns)
        return np.concatenate([own, own, np.full((len(own), len(live), own.shape[-1]), _TICK)], axis=1)

    doubled = Graph(tuple(map(str, range(2 * n))), pairs)
    return replace(mesh, intensities=replace(rates, graph=doubled, at=at, visible=None))
