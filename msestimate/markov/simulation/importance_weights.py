"""Importance weights, with which paths simulated under a few sets of rates serve many others.

With Hᵢ the cumulative hazard of leaving state i, a path's log density is the sum over its transitions i → j
of log qᵢⱼ(t) − Hᵢ(t) + Hⱼ(t), less the last state's H at the end. Within a piece each term is a straight
line in t, so it is read from a table. A path's weight under one set of rates is its density there over
its density under the mixture that it was drawn from (Hesterberg, 1995).
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.simulation.paths import Events, states_before

SETS_IN_TABLE = 64  # sets of rates that are weighted together, by SIMD instructions
_LARGEST = 1e30


def density_table(graph: Graph, lengths: Floats, rates: Floats) -> Floats:
    """Intercepts and slopes by event code, from rates by piece, transition and set.

    The last set is repeated until there are `SETS_IN_TABLE`.
    """
    rates = _filled(rates)
    exits = graph.exit_rates(rates)
    hazards = np.zeros_like(exits)
    np.cumsum(exits[:-1] * lengths[:-1, None, None], axis=0, out=hazards[1:])
    lines = np.stack([hazards, exits], axis=2)
    transitions = lines[:, graph.destination] - lines[:, graph.origin]
    transitions[:, :, 0] += np.log(np.maximum(rates, 1e-300))
    table = np.clip(np.concatenate([transitions, -lines], axis=1), -_LARGEST, _LARGEST)
    # Single precision doubles the speed. Hazards too large for it spoil the weights' sum, which is checked.
    return table.astype(np.float32, order="C").reshape(-1, 2, SETS_IN_TABLE)


def with_starts(table: Floats, starts: Floats) -> Floats:
    """The table with a row for starting in each state, from the probabilities by state and set."""
    logs = np.log(np.maximum(_filled(starts), 1e-300))
    return np.concatenate([table, np.stack([logs, 0 * logs], axis=1).astype(np.float32)])


def with_start_events(graph: Graph, pieces: int, events: Events) -> Events:
    """Each path opened by an event that reads its row of `with_starts`."""
    stayed, firsts = states_before(graph), np.cumsum(events.counts) - events.counts
    codes = pieces * len(stayed) + stayed[events.codes[firsts] % len(stayed)]
    return Events(
        events.counts + 1, np.insert(events.codes, firsts, codes), np.insert(events.offsets, firsts, 0.0)
    )


def mixture_densities(table: Floats, sets: int, events: Events) -> Floats:
    """Each path's log density under an equal mixture of the table's first `sets` sets of rates."""
    densities = np.empty(len(events.counts))
    _mixture_densities(table, sets, *events, densities)
    return densities


def add_weights(table: Floats, events: Events, baseline: Floats, cells: Ints, sums: Floats) -> None:
    """Add each path's exp(log density − `baseline`) to its cell of `sums`, which is by cell and set."""
    _add_weights(table, *events, baseline, cells, sums)


def _filled(by_set: Floats) -> Floats:
    return by_set[..., np.minimum(np.arange(SETS_IN_TABLE), by_set.shape[-1] - 1)]


@kernel
def _mixture_densities(
    table: Floats, sets: int, counts: Ints, codes: Ints, offsets: Floats, densities: Floats
) -> None:
    total, first = np.zeros(sets), 0
    for path in range(len(counts)):
        for event in range(first, first + counts[path]):
            for s in range(sets):
                total[s] += table[codes[event], 0, s] + offsets[event] * table[codes[event], 1, s]
        first, largest, mixed = first + counts[path], total[0], 0.0
        for s in range(sets):
            largest = max(largest, total[s])
        for s in range(sets):
            mixed += math.exp(total[s] - largest)
            total[s] = 0.0
        densities[path] = largest + math.log(mixed / sets)


@kernel
def _add_weights(
    table: Floats, counts: Ints, codes: Ints, offsets: Floats, baseline: Floats, cells: Ints, sums: Floats
) -> None:
    sets, single = table.shape[2], np.float32
    total, first = np.zeros(sets, dtype=np.float32), 0
    for path in range(len(counts)):
        for event in range(first, first + counts[path]):
            code, offset = codes[event], single(min(offsets[event], _LARGEST))
            for s in range(sets):
                total[s] += table[code, 0, s] + offset * table[code, 1, s]
        first, cell, base = first + counts[path], cells[path], single(baseline[path])
        for s in range(sets):
            # exp(x) as exp(x/64)⁶⁴, since the library's exp does not vectorise. A weight far above 1
            # spoils the sum whatever its exact size.
            x = (total[s] - base) * single(1 / 64)
            x = x if x < single(0.5) else single(0.5)
            y = single(1 / 120) + x * (single(1 / 720) + x * single(1 / 5040))
            y = single(1 / 2) + x * (single(1 / 6) + x * (single(1 / 24) + x * y))
            y = single(1) + x * (single(1) + x * y) if x > single(-0.6) else single(0)
            y = y * y * (y * y)
            y = y * y * (y * y)
            sums[cell, s] += y * y * (y * y)
            total[s] = 0
