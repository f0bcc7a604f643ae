"""The representation of a phase-type distribution, from a user's arrays or from a life."""

from typing import Any

import numpy as np

from msestimate.actuarial.engines.time_grid.grid import rates_at
from msestimate.actuarial.process.initial_distribution import start_in
from msestimate.actuarial.process.intensities import Intensities
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError
from msestimate.core.state_graph import Graph
from msestimate.markov.phase_type.absorption_time import Absorption

_ROUNDING = 1e-12  # by which a sum may pass its limit, relative to its terms


def given_absorption(initial: Any, generator: Any) -> Absorption:
    start = _array(initial, 1, "`initial` is a list of chances, one for each phase, as [0.7, 0.3]")
    matrix = _array(generator, 2, "`generator` is a square table of rates, as [[-2, 1], [0, -3]]")
    n = len(start)
    if matrix.shape != (n, n):
        raise ModelError(
            f"`initial` has {n} entries, so `generator` must be {n} by {n}, not {matrix.shape[0]} by "
            f"{matrix.shape[1]}. Leave the absorbing state out of both."
        )
    if start.min() < 0 or not 0 < start.sum() <= 1 + _ROUNDING:
        raise ModelError(
            f"The chances in `initial` cannot be negative, and add up to above 0 and at most 1. The least is "
            f"{start.min():g} and the total {start.sum():.12g}. Correct them, or divide by the total."
        )
    table = np.column_stack([matrix - np.diag(matrix.diagonal()), _exit_rates(matrix)])
    origin, destination = np.nonzero(table)
    at_once = 1 - start.sum()
    start = np.append(start, at_once if at_once > _ROUNDING else 0.0)
    return Absorption(
        _graph(n, origin, destination), table[origin, destination, None], start[:, None] / start.sum()
    )


def _array(given: Any, axes: int, rule: str) -> Floats:
    array = np.asarray(given, dtype=object)
    if array.ndim != axes or not array.size or not all(map(is_number, array.ravel())):
        raise ModelError(f"{rule}. Give numbers only, in that shape.")
    if not np.isfinite(values := array.astype(float)).all():
        raise ModelError(f"{rule}. Every entry must be finite.")
    return values


def _exit_rates(matrix: Floats) -> Floats:
    for row, column in np.argwhere((matrix < 0) & ~np.eye(len(matrix), dtype=bool))[:1]:
        raise ModelError(
            "Off its diagonal `generator` holds rates, which cannot be negative, but "
            f"generator[{row}][{column}] is {matrix[row, column]:g}."
        )
    exits, sizes = -matrix.sum(axis=1), np.abs(matrix.diagonal())
    for row in np.flatnonzero(exits < -_ROUNDING * sizes)[:1]:
        raise ModelError(
            f"A row of `generator` adds up to 0 or less, but generator[{row}] adds up to {-exits[row]:g}. "
            "Put minus the whole exit rate on the diagonal, with each phase's rates in its row, not its "
            "column."
        )
    # A row such as [-0.3, 0.1, 0.2] is meant to add up to zero.
    noise = np.finfo(float).eps * sizes * np.count_nonzero(matrix, axis=1)
    exits = np.where(exits > noise, exits, 0.0)
    if not exits.any():
        raise ModelError(
            "Every row of `generator` adds up to 0, so nobody is ever absorbed. Give the sub-generator: "
            "leave out the row and the column of the absorbing state."
        )
    return exits


def absorption_of(life: RiskMixture) -> Absorption:
    """The live phases of each kind of person side by side. Kinds with the same rates share them."""
    graph, columns = life._phases.hidden, np.arange(life._ensemble.columns)
    if graph.live.all():
        raise ModelError("The model has no absorbing state, so nobody dies. Add one, or call sojourn.")
    kinds: dict[bytes, tuple[Floats, Floats]] = {}
    for risk_class in (risk_class for risk_class in life._risk_classes if risk_class.weight):
        rates = _constant(risk_class.intensities, columns)
        _, others = kinds.get(rates.tobytes(), (None, 0.0))
        kinds[rates.tobytes()] = rates, others + risk_class.weight * start_in(risk_class.start, columns)
    all_rates, starts = map(np.array, zip(*kinds.values(), strict=True))
    live = int(graph.live.sum())
    place = np.where(
        graph.live, np.cumsum(graph.live) - 1 + live * np.arange(len(kinds))[:, None], live * len(kinds)
    )
    return Absorption(
        _graph(live * len(kinds), place[:, graph.origin].ravel(), place[:, graph.destination].ravel()),
        all_rates.reshape(-1, len(columns)),
        np.vstack([*starts[:, graph.live], starts[:, ~graph.live].sum(axis=(0, 1))]),
    )


def _constant(intensities: Intensities, columns: Ints) -> Floats:
    """By transition and column."""
    changing = intensities.smooth and intensities.constant_from > 0
    edges = np.unique([0.0, *intensities.breaks])
    if not changing:
        first, *later = (
            rates_at(intensities, np.array([time]), columns)[0]
            for time in edges + np.diff(edges, append=edges[-1] + 2) / 2
        )
        if all(np.array_equal(first, rates) for rates in later):
            return first
    raise ModelError(
        "A lifetime is phase-type only if the rates are constant, but this life's change with age or time. "
        "Use life.survival(times), life.expectancy() or life.simulate(n), which allow that. For a phase-type "
        "law of aging, fit PhaseTypeAging."
    )


def _graph(phases: int, origin: Ints, destination: Ints) -> Graph:
    return Graph(
        tuple(map(str, range(phases + 1))), tuple(zip(origin.tolist(), destination.tolist(), strict=True))
    )
