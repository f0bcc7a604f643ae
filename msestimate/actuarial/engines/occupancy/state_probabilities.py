"""State probabilities, prevalence, and complete and curtate expectancies, for one risk class of a life."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.occupancy.expected_years import accrue
from msestimate.actuarial.engines.semi_markov import occupancy as semi_markov
from msestimate.actuarial.engines.time_grid.grid import Mesh
from msestimate.actuarial.engines.time_grid.grid_planning import plan
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats, Ints
from msestimate.markov.uniformization.magnus import subdivide

_ANNIVERSARIES = (150, 2000)  # the fewest and the most that are counted one by one
_SETTLING = 50  # years for which the counting goes on after a rate has last jumped or bent
_FEW_SURVIVORS = 0.05
_FEW_UNDER_STEPS = 1e-6
_MOST_PARTS = 200
_EXTINCT = 1e-90  # survival, not far below which the planning stops following the rates


def in_blocks(risk_class: RiskClass, times: Floats) -> Iterator[tuple[Ints, Floats]]:
    """A few columns at a time, and their probabilities by time, phase and column."""
    if risk_class.intensities.durations:
        found = semi_markov.probabilities(risk_class.intensities, risk_class.start, times)
        yield np.arange(found.shape[-1]), found
        return
    grid = plan(
        risk_class.intensities, risk_class.start, end=times.max(), discounting=Discounting(), stops=times
    )
    edges = np.searchsorted(grid.edges, times)
    for columns in grid.blocks():
        yield columns, grid.march(grid.rates(columns), start_in(risk_class.start, columns))[0][edges]


def probabilities(risk_class: RiskClass, times: Floats) -> Floats:
    """By time, phase and column."""
    rates = risk_class.intensities
    found = np.empty((len(times), len(rates.graph.states), rates.ensemble.columns))
    for columns, block in in_blocks(risk_class, times):
        found[..., columns[0] : columns[-1] + 1] = block
    return found


def survival(risk_class: RiskClass, times: Floats) -> Floats:
    """By time and column."""
    live = risk_class.intensities.graph.live
    return np.hstack([block[:, live].sum(axis=1) for _, block in in_blocks(risk_class, times)])


def among_survivors(risk_class: RiskClass, times: Floats) -> tuple[Floats, Floats]:
    """The survivors' shares by time, live phase and column, and log survival by time and column.

    The probabilities are rescaled as they fall, so that they neither underflow nor become too small for the
    step control to notice their errors.
    """
    live = risk_class.intensities.graph.live
    if risk_class.intensities.durations:
        return _among_survivors_by_duration(risk_class, times)
    shares = probabilities(risk_class, times)[:, live]
    alive = shares.sum(axis=1)
    # Rates that are constant between breaks need no step control, and stay accurate at far lower survival.
    if alive.min() >= (_FEW_SURVIVORS if risk_class.intensities.smooth else _FEW_UNDER_STEPS):
        shares /= alive[:, None]
        return shares, np.log(alive)
    central = alive[:, 0] if risk_class.intensities.ensemble.has_mle else np.median(alive, axis=1)
    extinct = central < _EXTINCT
    times = np.where(extinct, 0.0, times)
    growth = _offsetting(times, central)
    grid = plan(risk_class.intensities, risk_class.start, end=times.max(), discounting=growth, stops=times)
    # Even under constant rates, steps are short enough for survival not to underflow in an outlying draw.
    yearly = subdivide(grid.times, np.clip(np.ceil(np.diff(grid.times)), 1, _MOST_PARTS))
    grid = replace(grid, discounting=Discounting(), times=yearly)
    asked = np.searchsorted(grid.times, times)
    log_alive = np.empty_like(alive)
    for columns in grid.blocks():
        found, logs = _rescaled(grid, grid.rates(columns), start_in(risk_class.start, columns))
        shares[..., columns], log_alive[:, columns] = found[asked][:, live], logs[asked]
    return shares, np.where(extinct[:, None], -np.inf, log_alive)


def _among_survivors_by_duration(risk_class: RiskClass, times: Floats) -> tuple[Floats, Floats]:
    rates = risk_class.intensities
    shares = semi_markov.probabilities(rates, risk_class.start, times, of_survivors=True)[:, rates.graph.live]
    alive = shares.sum(axis=1)
    central = alive[:, 0] if rates.ensemble.has_mle else np.median(alive, axis=1)
    with np.errstate(divide="ignore"):
        logs = np.where(central[:, None] < semi_markov.FEWEST_SURVIVORS, -np.inf, np.log(alive))
    return shares / np.where(alive > 0, alive, 1.0)[:, None], logs


def _offsetting(times: Floats, alive: Floats) -> Discounting:
    """Negative forces that bring survival back to one at each of the times."""
    starts, first = np.unique(np.append(0.0, times), return_index=True)
    forces = np.diff(np.log(np.append(1.0, alive)[first])) / np.diff(starts)
    return Discounting(tuple(starts.tolist()), (*forces.tolist(), 0.0))


def _rescaled(grid: Mesh, rates: Floats, start: Floats) -> tuple[Floats, Floats]:
    """At each of the grid's times, the survivors' shares and log survival."""
    live, steps = grid.intensities.graph.live[:, None], len(grid.times) - 1
    pieces, mass = len(rates) // max(steps, 1), start
    shares, logs = [], []
    for step in range(steps + 1):
        alive = (mass * live).sum(axis=0)
        with np.errstate(divide="ignore"):
            logs.append(np.log(alive))
        shares.append(mass * live / np.where(alive > 0, alive, 1.0))
        if step < steps:
            one = replace(grid, times=grid.times[step : step + 2])
            mass = one.march(rates[step * pieces : (step + 1) * pieces], shares[-1])[0][-1]
    return np.array(shares), np.cumsum(logs, axis=0)


def years(risk_class: RiskClass, end: float, discounting: Discounting) -> Floats:
    """∫ v(t) pⱼ(t) dt, by part (within the data, then beyond), live phase and column."""
    live = risk_class.intensities.graph.live
    if risk_class.intensities.durations:
        accrued = semi_markov.accrued(risk_class.intensities, risk_class.start, end, discounting)
        return accrued[:, np.flatnonzero(live)]
    grid = plan(risk_class.intensities, risk_class.start, end=end, discounting=discounting, counted=live)
    return accrue(grid, risk_class.start).years[:, live]


def whole_years(risk_class: RiskClass, end: float, discounting: Discounting) -> Floats:
    """Σ v(k) pⱼ(k) over the anniversaries k = 1, 2, … up to `end`, laid out as in `years`.

    Whatever is left after 150 years changes slowly, and there Gregory's formula gives the sum from the
    integral: it adds f(k)/2 + (f(k) − f(k − 1))/12 at the upper end and takes it off at the lower.
    """
    rates, live = risk_class.intensities, risk_class.intensities.graph.live
    if rates.durations:
        return semi_markov.whole_years(rates, risk_class.start, end, discounting)[:, live]
    last = end if math.isinf(end) else float(math.floor(end))
    settled = math.ceil(max((*rates.breaks, *discounting.starts))) + _SETTLING
    counted = int(min(last, np.clip(settled, *_ANNIVERSARIES)))
    stops = np.append(np.arange(counted + 1.0), [last - 1, last] if counted < last < math.inf else [])
    grid = plan(rates, risk_class.start, end=last, discounting=discounting, counted=live, stops=stops)
    edges = np.searchsorted(grid.edges, stops)
    first, final = rates.observed or (0.0, math.inf)
    anniversaries = stops[1 : counted + 1]
    beyond = (anniversaries < first) | (anniversaries > final)
    sums, early = [], []
    with np.errstate(over="ignore", invalid="ignore"):
        for columns in grid.blocks():
            masses, areas = grid.march(grid.rates(columns), start_in(risk_class.start, columns))
            at_stops = masses[edges][:, live]
            each = at_stops[1 : counted + 1]
            sums.append([each[~beyond].sum(axis=0), each[beyond].sum(axis=0)])
            if counted < last:
                upper = _end_term(at_stops) if last < math.inf else 0.0
                early.append(areas[: edges[counted], live].sum(axis=0) + _end_term(each) - upper)
        parts = np.concatenate(sums, axis=-1)
        if early:
            whole = accrue(grid, risk_class.start).years[:, live].sum(axis=0)
            rest = whole - np.concatenate(early, axis=-1)
            # Where nothing is left, the difference is only rounding.
            parts[int(counted >= final)] += np.where(np.abs(rest) < 1e-13 * whole, 0.0, rest)
    return parts


def _end_term(values: Floats) -> Floats:
    return np.asarray(values[-1] / 2 + (values[-1] - values[-2]) / 12)
