"""The distribution of a sum of discounted yearly costs along a Markov chain.

Govorun, Latouche and Loisel (2015) condition on the first year: S = X + v·S'. Here the same recursion runs
forward, which lets the matrices and the discounting change from year to year. Each year adds its cost to
the joint law of the state and the sum so far, and then moves the state.

That law is held in two parts. Atoms with at least the mass `least` keep their exact values. Lighter ones
become dust on a grid of nodes: each is split between its two neighbours, so that the mean is kept.
"""

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel

_NOTHING = 1e-18
_SAME = 1e-13


@kernel
def accumulate(
    matrices: Floats,
    start: Floats,
    amounts: Floats,
    chances: Floats,
    factors: Floats,
    settled: Flags,
    nodes: Floats,
    least: float,
) -> tuple[Floats, Floats, Floats]:
    """The dust at each node, and the values and masses of the atoms, among which a value may repeat.

    A year begun in state s costs `amounts[s, m]` with the chance `chances[s, m]`, times that year's factor.
    The last matrix holds for the remaining years. Nothing more is paid from a `settled` state.
    """
    size = len(start)
    dust, paid, done = np.zeros((size, len(nodes))), np.zeros((size, len(nodes))), np.zeros(len(nodes))
    values, states, masses = np.zeros(size), np.arange(size), start.copy()
    kept_values, kept_masses, row = [0.0], [0.0], np.zeros(size)
    for year in range(len(factors)):
        matrix, last = matrices[min(year, len(matrices) - 1)], year == len(factors) - 1
        _pay_dust(dust, paid, amounts, chances, factors[year], nodes)
        values, states, masses = _pay_atoms(
            values, states, masses, paid, amounts, chances, factors[year], nodes, least
        )
        _move_dust(paid, dust, done, matrix, settled, last)
        order, first = np.argsort(values), 0
        next_values, next_states, next_masses = [0.0], [0], [0.0]
        while first < len(order):
            value, finished = values[order[first]], 0.0
            while first < len(order) and values[order[first]] <= value * (1 + _SAME):
                for to in range(size):
                    row[to] += masses[order[first]] * matrix[states[order[first]], to]
                first += 1
            for to in range(size):
                if settled[to] or last:
                    finished += row[to]
                elif row[to] >= least or (value == 0.0 and row[to] > 0.0):
                    next_values.append(value)
                    next_states.append(to)
                    next_masses.append(row[to])
                elif row[to] > _NOTHING:
                    _pour(dust[to], nodes, value, row[to])
                row[to] = 0.0
            if finished >= least or value == 0.0:
                kept_values.append(value)
                kept_masses.append(finished)
            else:
                _pour(done, nodes, value, finished)
        values, states, masses = np.array(next_values), np.array(next_states), np.array(next_masses)
    return done, np.array(kept_values), np.array(kept_masses)


@helper
def _pay_dust(
    dust: Floats, paid: Floats, amounts: Floats, chances: Floats, factor: float, nodes: Floats
) -> None:
    """Set `paid` to the dust, moved up by a year's cost. What would pass the last node stays on it."""
    for state in range(len(dust)):
        source, target = dust[state], paid[state]
        for i in range(len(nodes)):
            target[i] = 0.0
        for m in range(amounts.shape[1]):
            shift, chance, low = factor * amounts[state, m], chances[state, m], 0
            if chance == 0.0:
                continue
            for i in range(len(nodes)):
                if source[i] > _NOTHING:
                    value, mass = min(nodes[i] + shift, nodes[-1]), chance * source[i]
                    low = max(low, i - 1)
                    while nodes[low + 1] < value:
                        low += 1
                    upper = mass * (value - nodes[low]) / (nodes[low + 1] - nodes[low])
                    target[low] += mass - upper
                    target[low + 1] += upper


@helper
def _pay_atoms(
    values: Floats,
    states: Ints,
    masses: Floats,
    paid: Floats,
    amounts: Floats,
    chances: Floats,
    factor: float,
    nodes: Floats,
    least: float,
) -> tuple[Floats, Ints, Floats]:
    """The atoms after a year's cost. A piece too light to add up to an atom again joins the dust `paid`."""
    new_values, new_states, new_masses = [0.0], [0], [0.0]
    for k in range(len(values)):
        state = states[k]
        for m in range(amounts.shape[1]):
            value, mass = values[k] + factor * amounts[state, m], masses[k] * chances[state, m]
            if mass >= least / 4 or (value == 0.0 and mass > 0.0):
                new_values.append(value)
                new_states.append(state)
                new_masses.append(mass)
            elif mass > 0.0:
                _pour(paid[state], nodes, value, mass)
    return np.array(new_values), np.array(new_states), np.array(new_masses)


@helper
def _move_dust(paid: Floats, dust: Floats, done: Floats, matrix: Floats, settled: Flags, last: bool) -> None:
    for state in range(len(dust)):
        for i in range(len(done)):
            dust[state, i] = 0.0
    for state in range(len(dust)):
        source, total, low, high = paid[state], 0.0, len(done), 0
        for i in range(len(done)):
            if source[i] > _NOTHING:
                total, low, high = total + source[i], min(low, i), i + 1
        for to in range(len(dust)):
            chance = matrix[state, to]
            if chance * total > _NOTHING:
                target, part = (done if settled[to] or last else dust[to])[low:high], source[low:high]
                for i in range(len(part)):
                    target[i] += chance * part[i]


@helper
def _pour(target: Floats, nodes: Floats, value: float, mass: float) -> None:
    value, low, high = min(value, nodes[-1]), 0, len(nodes) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if nodes[middle] <= value else (low, middle)
    upper = mass * (value - nodes[low]) / (nodes[high] - nodes[low])
    target[low] += mass - upper
    target[high] += upper
