"""Random paths of people whose rates depend on durations, for `Life.simulate`."""

import math

import numpy as np

from msestimate.actuarial.engines.occupancy.infinite_results import NEVER_DIE
from msestimate.actuarial.engines.path_dependent.rate_cells import RateCells, horizon
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError
from msestimate.actuarial.process.initial_distribution import mean_start, start_in
from msestimate.actuarial.process.risk_classes import RiskClass
from msestimate.core.arrays import Floats, Ints, closes_run, opens_run
from msestimate.core.errors import ModelError, NoValueError
from msestimate.markov.simulation.lexis_paths import simulate_paths
from msestimate.markov.simulation.paths import TooManyTransitionsError

_BATCH = 2**16  # paths
_FURTHEST = 1e6  # years


def paths_by_duration(
    risk_class: RiskClass, columns: Ints, end: float, rng: np.random.Generator
) -> tuple[Ints, Floats, Ints]:
    """The person, time and visible state of each start and transition. Person i has `columns[i]`."""
    rates, first_point = risk_class.intensities, int(rng.integers(2**43))
    try:
        last = horizon(rates, mean_start(risk_class.start), 0.0, end, np.ones_like)
        person, time, state = _paths(risk_class, columns, last, first_point)
        # Each person keeps their random numbers, so going further does not favour short lives.
        while last < end and rates.graph.live[state[closes_run(person)]].any():
            if math.isinf(end) and last > _FURTHEST:
                raise NeverEndsError
            last = min(4 * last, end)
            person, time, state = _paths(risk_class, columns, last, first_point)
    except NeverEndsError:
        raise ModelError(f"These paths have no end: {NEVER_DIE}") from None
    except TooManyTransitionsError:
        raise NoValueError(
            "These lives have too many transitions to simulate. Give a horizon, in years, or a shorter one."
        ) from None
    state = rates.phases.state[state]
    seen = opens_run(person) | opens_run(state)
    return person[seen], time[seen], state[seen]


def _paths(risk_class: RiskClass, columns: Ints, end: float, first_point: int) -> tuple[Ints, Floats, Ints]:
    """In order of person and time, with hidden phases."""
    rates, found = risk_class.intensities, []
    readings = np.array([one.start for one in rates.durations])
    cells = RateCells(rates, 0.0, end, readings)
    for column in np.unique(columns)[:, None]:
        sets, everyone = (
            cells.sets(column, start_in(risk_class.start, column)),
            np.flatnonzero(columns == column),
        )
        for who in np.array_split(everyone, 1 + len(everyone) // _BATCH):
            points = range(first_point, first_point + len(who))
            paths, _ = simulate_paths(rates.graph, cells.cells, sets, readings, points, quasi=False)
            found.append((who, np.zeros(len(who)), paths.states))
            found.append(
                (who.repeat(np.diff(paths.bounds)), paths.times, rates.graph.destination[paths.transitions])
            )
            first_point = points.stop
    person, time, state = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(person, kind="stable")
    return person[order], time[order], state[order]
