"""Let paths that were drawn under a few sets of rates stand for many others.

With Hᵢ the cumulative hazard of leaving state i, a path's log density is the sum over its moves i → j of
log qᵢⱼ(t) − Hᵢ(t) + Hⱼ(t), less the last state's H at the end. Within a piece each term is a straight
line in t, so it is read from a table. A path's weight under one set of rates is its density there over
its density under the mixture that it was drawn from (Hesterberg, 1995).
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.core.state_graph import Graph
from msestimate.markov.compiler.jit import kernel
from msestimate.markov.simulation.paths import Events

LANES = 64  # sets of rates in one table
_LARGEST = 1e30


def density_table(graph: Graph, lengths: Floats, rates: Floats) -> Floats:
    """Intercepts and slopes by event code, from rates by piece, transition and at most `LANES` sets.

    Spare lanes repeat the last set.
    """
    rates = rates[..., np.minimum(np.arange(LANES), rates.shape[-1] - 1)]
    exits = graph.exit_rates(rates)
    hazards = np.zeros_like(exits)
    np.cumsum(exits[:-1] * lengths[:-1, None, None], axis=0, out=hazards[1:])
    lines = np.stack([hazards, exits], axis=2)
    moves = lines[:, graph.destination] - lines[:, graph.origin]
    moves[:, :, 0] += np.log(np.maximum(rates, 1e-300))
    table = np.clip(np.concatenate([moves, -lines], axis=1), -_LARGEST, _LARGEST)
    # Single precision doubles the speed. Hazards too large for it spoil the weights' sum, which is checked.
    return table.astype(np.float32, order="C").reshape(-1, 2, LANES)


def with_starts(table: Floats, starts: Floats) -> Floats:
    """The table with a row for starting in each state, from the chances by state and set."""
    logs = np.log(np.maximum(starts[:, np.minimum(np.arange(LANES), starts.shape[1] - 1)], 1e-300))
    return np.concatenate([table, np.stack([logs, 0 * logs], axis=1).astype(np.float32)])


def with_start_events(graph: Graph, pieces: int, events: Events) -> Events:
    """Each path opened by an event that reads its row of `with_starts`."""
    stayed, firsts = (
        np.append(graph.origin, np.arange(len(graph.states))),
        np.cumsum(events.counts) - events.counts,
    )
    codes = pieces * len(stayed) + stayed[events.codes[firsts] % len(stayed)]
    return Events(
        events.counts + 1, np.insert(events.codes, firsts, codes), np.insert(events.offsets, firsts, 0.0)
    )


def mixture_densities(table: Floats, sets: int, events: Events) -> Floats:
    """Each path's log density under an equal mixture of the table's first `sets` lanes."""
    densities = np.empty(len(events.counts))
    _mix(table, sets, *events, densities)
    return densities


def add_weights(table: Floats, events: Events, baseline: Floats, cells: Ints, sums: Floats) -> None:
    """Add each path's exp(log density − `baseline`) to its cell of `sums`, which is by cell and lane."""
    _weigh(table, *events, baseline, cells, sums)


@kernel
def _mix(table: Floats, sets: int, counts: Ints, codes: Ints, offsets: Floats, densities: Floats) -> None:
    total, first = np.zeros(sets), 0
    for path in range(len(counts)):
        for event in range(first, first + counts[path]):
            for lane in range(sets):
                total[lane] += table[codes[event], 0, lane] + offsets[event] * table[codes[event], 1, lane]
        first, top, mixed = first + counts[path], total[0], 0.0
        for lane in range(sets):
            top = max(top, total[lane])
        for lane in range(sets):
            mixed += math.exp(total[lane] - top)
            total[lane] = 0.0
        densities[path] = top + math.log(mixed / sets)


@kernel
def _weigh(
    table: Floats, counts: Ints, codes: Ints, offsets: Floats, baseline: Floats, cells: Ints, sums: Floats
) -> None:
    lanes, single = table.shape[2], np.float32
    total, first = np.zeros(lanes, dtype=np.float32), 0
    for path in range(len(counts)):
        for event in range(first, first + counts[path]):
            code, offset = codes[event], single(min(offsets[event], _LARGEST))
            for lane in range(lanes):
                total[lane] += table[code, 0, lane] + offset * table[code, 1, lane]
        first, cell, base = first + counts[path], cells[path], single(baseline[path])
        for lane in range(lanes):
            # exp(x) as exp(x/64)⁶⁴, since the library's exp does not vectorise. A weight far above 1
            # spoils the sum whatever its exact size.
            x = (total[lane] - base) * single(1 / 64)
            x = x if x < single(0.5) else single(0.5)
            y = single(1 / 120) + x * (single(1 / 720) + x * single(1 / 5040))
            y = single(1 / 2) + x * (single(1 / 6) + x * (single(1 / 24) + x * y))
            y = single(1) + x * (single(1) + x * y) if x > single(-0.6) else single(0)
            y = y * y * (y * y)
            y = y * y * (y * y)
            sums[cell, lane] += y * y * (y * y)
            total[lane] = 0
