"""Paths of a Markov process whose rates are linear in time within each cell of a grid.

A stay ends when the integral of its exit rate reaches a standard exponential variate, which within a cell
is the root of a quadratic. The move is then chosen in proportion to the rates at that very time.
"""

import math

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel

_SPARE_LIVES = 100  # whose allowance of moves the first life may draw on


@kernel
def walk(
    edges: Floats,
    rates: Floats,
    exits: Floats,
    first_move: Ints,
    destination: Ints,
    starts: Ints,
    columns: Ints,
    most: int,
    rng: np.random.Generator,
) -> tuple[Ints, Floats, Ints]:
    """The life, time and state of each start and each move. Empty if lives average over `most` moves.

    `rates` is by column, transition, cell and side (the cell's beginning, then its end), and `exits` the
    same by state. Transitions are sorted by origin, and those of state i begin at `first_move[i]`. The last
    edge may be infinite, if both sides of that cell are equal.
    """
    lives, times, states = [0], [0.0], [0]
    for life in range(len(starts)):
        state, column, cell, offset, time = starts[life], columns[life], 0, 0.0, 0.0
        while True:
            if len(lives) > most * (life + _SPARE_LIVES):
                return np.empty(0, np.int64), np.empty(0), np.empty(0, np.int64)
            lives.append(life)
            times.append(time)
            states.append(state)
            if first_move[state] == first_move[state + 1]:
                break
            cell, offset = _leaving(edges, exits[column, state], cell, offset, rng.standard_exponential())
            if cell == len(edges) - 1:
                break
            # Under a huge rate, two moves would otherwise be given the same time.
            time = max(edges[cell] + offset, np.nextafter(time, math.inf))
            part = offset / (edges[cell + 1] - edges[cell])
            left = rng.random() * _between(exits[column, state, cell], part)
            move = first_move[state]
            while move < first_move[state + 1] - 1:
                left -= _between(rates[column, move, cell], part)
                if left < 0:
                    break
                move += 1
            state = destination[move]
    return np.array(lives)[1:], np.array(times)[1:], np.array(states)[1:]


@helper
def _leaving(edges: Floats, exits: Floats, cell: int, offset: float, hazard: float) -> tuple[int, float]:
    """The cell, and the time within it, at which `hazard` is used up. Past the last cell if it never is."""
    while cell < len(edges) - 1:
        length = edges[cell + 1] - edges[cell]
        now, last = _between(exits[cell], offset / length), exits[cell, 1]
        available = (now + last) / 2 * (length - offset) if now + last > 0 else 0.0
        if hazard < available:
            slope = (last - exits[cell, 0]) / length
            root = math.sqrt(max(now * now + 2 * slope * hazard, 0.0)) if slope else now
            return cell, min(offset + 2 * hazard / (now + root), length)
        cell, offset, hazard = cell + 1, 0.0, hazard - available
    return cell, 0.0


@helper
def _between(sides: Floats, part: float) -> float:
    return float(sides[0] + (sides[1] - sides[0]) * part)
