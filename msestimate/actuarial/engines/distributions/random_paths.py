"""Random paths of the people in one risk class, for `Life.simulate`."""

import math
from dataclasses import replace

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.actuarial.engines.occupancy import state_probabilities
from msestimate.actuarial.engines.occupancy.infinite_results import NEVER_DIE
from msestimate.actuarial.engines.time_grid.grid import Mesh, rates_at
from msestimate.actuarial.engines.time_grid.grid_planning import NeverEndsError, plan
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.risk_classes import ONE_SET, RiskClass
from msestimate.core.arrays import Floats, Ints, closes_run, opens_run
from msestimate.core.errors import ModelError, NoValueError
from msestimate.markov.simulation.paths import Process, TooManyTransitionsError, random_transitions
from msestimate.markov.uniformization import magnus

_CELLS_A_STEP = 8
_BLOCK = 2**21  # rates held in memory at once
_MOST_TRANSITIONS = 1000  # for the average life
_SPARE_LIVES = 100  # added to the number of lives in that average, so that a few long paths pass
_CENTURY = 100.0


def one_set_of_rates(risk_class: RiskClass) -> RiskClass:
    """The risk class without parameter risk."""
    rates = risk_class.intensities
    # In an average of models, a rate may be zero in some draws only, and its mean log would be for all.
    at_start = np.array([[0.0, *(one.start or 1.0 for one in rates.durations)]])
    zero = rates_at(rates, at_start, np.arange(rates.ensemble.columns))[0] == 0
    if risk_class.start.ndim == 1 and (
        rates.ensemble.has_mle or (zero.all(axis=1) == zero.any(axis=1)).all()
    ):
        return replace(risk_class, intensities=_at_estimate(rates))
    if rates.ensemble.has_mle:
        return risk_class.in_column(0)
    # A start belongs to its own draw's rates, so averaging the two apart would describe nobody.
    years = state_probabilities.years(risk_class, _CENTURY, Discounting()).sum(axis=(0, 1))
    return risk_class.in_column(int(np.argsort(years, kind="stable")[len(years) // 2]))


def _at_estimate(rates: Intensities) -> Intensities:
    """One set of rates: those at the MLE, or else at the mean of the draws' log rates."""
    ensemble = rates.ensemble
    if ensemble.columns == 1:
        return rates

    def centre(times: Floats) -> Floats:
        if ensemble.has_mle:
            return rates_at(rates, times, np.zeros(1, dtype=np.int64))
        with np.errstate(divide="ignore"):
            logs = np.log(rates_at(rates, times, np.arange(ensemble.columns)))
        return np.asarray(np.exp(logs.mean(axis=-1, keepdims=True)))

    def at(times: Floats, columns: Ints | None) -> Floats:
        chunks = 1 + len(times) * len(rates.graph.pairs) * ensemble.columns // _BLOCK
        return np.concatenate([centre(chunk) for chunk in np.array_split(times, chunks)])

    return replace(rates, at=at, ensemble=ONE_SET)


def paths_of(
    risk_class: RiskClass, columns: Ints, end: float, rng: np.random.Generator
) -> tuple[Ints, Floats, Ints]:
    """The person, time and visible state of each start and transition.

    Person i has the rates in `columns[i]`.
    """
    graph = risk_class.intensities.graph
    endless = ModelError(f"These paths have no end: {NEVER_DIE}")
    try:
        mesh = plan(
            risk_class.intensities,
            risk_class.start,
            end=end,
            discounting=Discounting(),
            counted=graph.live,
        )
    except NeverEndsError:
        raise endless from None
    times = _cells(mesh)
    starts = _first_states(risk_class.start, columns, rng)
    used, found = np.unique(columns), []
    blocks = 1 + 2 * len(used) * (len(times) + mesh.endless) * len(graph.pairs) // _BLOCK
    for block in np.array_split(used, min(len(used), blocks)):
        who = np.flatnonzero(np.isin(columns, block))
        try:
            person, time, state = _paths(
                mesh, times, block, np.searchsorted(block, columns[who]), starts[who], rng
            )
        except TooManyTransitionsError:
            raise NoValueError(
                f"These lives average over {_MOST_TRANSITIONS:,} transitions without reaching an absorbing "
                "state, such as death. Give a horizon, in years, or a shorter one."
            ) from None
        if mesh.endless and graph.live[state[closes_run(person)]].any():
            raise endless
        found.append((who[person], time, state))
    person, time, state = map(np.concatenate, zip(*found, strict=True))
    state = risk_class.intensities.phases.state[state]
    seen = opens_run(person) | opens_run(state)
    return person[seen], time[seen], state[seen]


def _paths(
    mesh: Mesh, times: Floats, columns: Ints, sets: Ints, starts: Ints, rng: np.random.Generator
) -> tuple[Ints, Floats, Ints]:
    """As `paths_of`, with hidden phases. Person i has the rates in `columns[sets[i]]`."""
    graph, edges = mesh.intensities.graph, np.append(times, math.inf) if mesh.endless else times
    lengths, (first, last) = np.diff(edges), _linear_rates(mesh, times, columns)
    process = Process.of(
        graph,
        len(lengths) * np.arange(len(columns) + 1),
        np.tile(lengths, len(columns)),
        first.reshape(-1, len(graph.pairs)),
        slopes=((last - first) / lengths[:, None]).reshape(-1, len(graph.pairs)),
        stopping=~graph.live,
    )
    found, count = [(np.arange(len(starts)), np.zeros(len(starts)), starts)], 0
    for batch in random_transitions(process, np.tile(edges[:-1], len(columns)), sets, starts, rng):
        found.append((batch.path, batch.time, graph.destination[batch.transition]))
        count += len(batch.path)
        if len(batch.path) and count > _MOST_TRANSITIONS * (batch.path[-1] + _SPARE_LIVES):
            raise TooManyTransitionsError
    person, time, state = map(np.concatenate, zip(*found, strict=True))
    order = np.argsort(person, kind="stable")
    return person[order], time[order], state[order]


def _first_states(start: Floats, columns: Ints, rng: np.random.Generator) -> Ints:
    if start.ndim == 1:
        return rng.choice(len(start), len(columns), p=start)
    uniforms, states = rng.random(len(columns)), np.zeros(len(columns), dtype=np.int64)
    below = np.cumsum(start, axis=1)
    for bounds in (below / below[:, -1:]).T:
        states += bounds[columns] <= uniforms
    return states


def _cells(mesh: Mesh) -> Floats:
    """The mesh's steps end at every jump and are short where rates bend, so finer ones are nearly linear."""
    if not mesh.intensities.smooth or len(mesh.times) == 1:
        return mesh.times
    return magnus.subdivide(mesh.times, np.full(len(mesh.times) - 1, _CELLS_A_STEP))


def _linear_rates(mesh: Mesh, times: Floats, columns: Ints) -> Floats:
    """The ends of the line through the rates at two Gauss nodes, by end, column, cell and transition."""
    at_nodes = rates_at(mesh.intensities, magnus.nodes(times), columns)
    early, late = at_nodes[0::2], at_nodes[1::2]
    mean = (early + late) / 2
    # A line that would dip below zero is tilted less, which keeps its integral.
    rise = np.clip((late - early) * math.sqrt(3) / 2, -mean, mean)
    ends = np.stack([mean - rise, mean + rise], axis=1)
    if mesh.endless:
        ends = np.concatenate([ends, np.stack([mesh.last_rates(columns)] * 2)[None]])
    return ends.transpose(1, 3, 0, 2)
