"""The moments and the distribution of a sum of discounted payments along a Markov chain.

For the distribution, Govorun, Latouche and Loisel (2015) condition on the first step: S = X + v·S'. Here the
same recursion runs forward, which lets the matrices, the amounts and the discounting change from step to
step. Each step adds its payments to the joint distribution of the state and the sum so far.

That distribution is held in two parts. Atoms with at least the mass `least` keep their exact values. Lighter
ones go onto a grid: each is split between the two points beside it, so that the mean is kept.
"""

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel

_NOTHING = 1e-18
_SAME = 1e-13


@kernel
def step_back(
    origin: Ints,
    destination: Ints,
    probabilities: Floats,
    paid: Floats,
    paid_variance: Floats,
    on_pairs: Floats,
    v: float,
    mean: Floats,
    variance: Floats,
) -> tuple[Floats, Floats]:
    """The mean and variance of the sum a step earlier, by state and column. Zero times infinity is zero.

    `paid` is the mean of what is paid for beginning the step in a state. `on_pairs` is by pair of states and
    column, as the probabilities are, or has no rows.
    """
    expected, earlier = np.zeros_like(mean), paid_variance.copy()
    nothing = np.zeros(mean.shape[1])
    for pair in range(len(origin)):
        lump, later = on_pairs[pair] if len(on_pairs) else nothing, mean[destination[pair]]
        p, target = probabilities[pair], expected[origin[pair]]
        for column in range(len(p)):
            target[column] += p[column] * (lump[column] + v * later[column]) if p[column] > 0.0 else 0.0
    for pair in range(len(origin)):
        lump, later = on_pairs[pair] if len(on_pairs) else nothing, mean[destination[pair]]
        p, target = probabilities[pair], earlier[origin[pair]]
        centre, later_variance = expected[origin[pair]], variance[destination[pair]]
        for column in range(len(p)):
            gap = lump[column] + v * later[column] - centre[column]
            square = gap * gap + v * v * later_variance[column]
            target[column] += p[column] * square if p[column] > 0.0 else 0.0
    return expected + paid, earlier


@kernel
def accumulate(
    start: Floats,
    at_start: Floats,
    factors: Floats,
    matrix_of: Ints,
    rows: Ints,
    destination: Ints,
    probabilities: Floats,
    lumps: Floats,
    table_of: Ints,
    amounts: Floats,
    shares: Floats,
    settled: Flags,
    grid: Floats,
    least: float,
) -> tuple[Floats, Floats, Floats]:
    """The mass at each point of the grid, and the values and masses of the atoms, whose values may repeat.

    Starting in state s pays `at_start[s]`. Step k has the sparse matrix `matrix_of[k]`, in which the entries
    of state s run from `rows[matrix, s]` to `rows[matrix, s + 1]`, and each pays its entry of `lumps`.
    Beginning the step in s pays `amounts[table, s, m]` with the probability `shares[table, s, m]`, where the
    table is `table_of[k]`. Both are multiplied by `factors[k]`. Nothing more is paid from a `settled` state.
    """
    size = len(start)
    gridded, paid, done = np.zeros((size, len(grid))), np.zeros((size, len(grid))), np.zeros(len(grid))
    values, states, masses = at_start.copy(), np.arange(size), start.copy()
    kept_values, kept_masses, arrived = [0.0], [0.0], np.zeros(size)
    for step in range(len(factors)):
        row, table, factor = rows[matrix_of[step]], table_of[step], factors[step]
        ends = settled | (step == len(factors) - 1)
        _pay_grid(gridded, paid, amounts[table], shares[table], factor, grid)
        values, states, masses = _pay_atoms(
            values, states, masses, paid, amounts[table], shares[table], factor, grid, least
        )
        _advance_grid(paid, gridded, done, row, destination, probabilities, lumps, factor, ends, grid)
        values, states, masses = _pay_lumps(
            values, states, masses, row, destination, probabilities, lumps, factor
        )
        order, first = np.argsort(values), 0
        next_values, next_states, next_masses = [0.0], [0], [0.0]
        while first < len(order):
            value, finished = values[order[first]], 0.0
            while first < len(order) and values[order[first]] <= value * (1 + _SAME):
                state, mass = states[order[first]], masses[order[first]]
                if state >= size:
                    arrived[state - size] += mass
                else:
                    for entry in range(row[state], row[state + 1]):
                        if lumps[entry] == 0.0:
                            arrived[destination[entry]] += mass * probabilities[entry]
                first += 1
            for to in range(size):
                if ends[to]:
                    finished += arrived[to]
                elif arrived[to] >= least or (value == 0.0 and arrived[to] > 0.0):
                    next_values.append(value)
                    next_states.append(to)
                    next_masses.append(arrived[to])
                elif arrived[to] > _NOTHING:
                    _split(gridded[to], grid, value, arrived[to])
                arrived[to] = 0.0
            if finished >= least or value == 0.0:
                kept_values.append(value)
                kept_masses.append(finished)
            else:
                _split(done, grid, value, finished)
        values, states, masses = np.array(next_values), np.array(next_states), np.array(next_masses)
    return done, np.array(kept_values), np.array(kept_masses)


@helper
def _pay_grid(
    gridded: Floats, paid: Floats, amounts: Floats, shares: Floats, factor: float, grid: Floats
) -> None:
    """Set `paid` to the mass on the grid, raised by what each state pays."""
    for state in range(len(gridded)):
        source, target = gridded[state], paid[state]
        for i in range(len(grid)):
            target[i] = 0.0
        for m in range(amounts.shape[1]):
            if shares[state, m] != 0.0:
                _add_shifted(source, target, shares[state, m], factor * amounts[state, m], grid)


@helper
def _add_shifted(source: Floats, target: Floats, share: float, shift: float, grid: Floats) -> None:
    """Add a share of `source`, raised by `shift`. What would pass the last point stays on it."""
    low = 0
    for i in range(len(grid)):
        if source[i] > _NOTHING:
            value, mass = min(grid[i] + shift, grid[-1]), share * source[i]
            low = max(low, i - 1)
            while grid[low + 1] < value:
                low += 1
            upper = mass * (value - grid[low]) / (grid[low + 1] - grid[low])
            target[low] += mass - upper
            target[low + 1] += upper


@helper
def _pay_atoms(
    values: Floats,
    states: Ints,
    masses: Floats,
    paid: Floats,
    amounts: Floats,
    shares: Floats,
    factor: float,
    grid: Floats,
    least: float,
) -> tuple[Floats, Ints, Floats]:
    """The atoms after what each state pays. A piece too light to add up to an atom again joins `paid`."""
    new_values, new_states, new_masses = [0.0], [0], [0.0]
    for k in range(len(values)):
        state = states[k]
        for m in range(amounts.shape[1]):
            value, mass = values[k] + factor * amounts[state, m], masses[k] * shares[state, m]
            if mass >= least / 4 or (value == 0.0 and mass > 0.0):
                new_values.append(value)
                new_states.append(state)
                new_masses.append(mass)
            elif mass > 0.0:
                _split(paid[state], grid, value, mass)
    return np.array(new_values), np.array(new_states), np.array(new_masses)


@helper
def _pay_lumps(
    values: Floats,
    states: Ints,
    masses: Floats,
    row: Ints,
    destination: Ints,
    probabilities: Floats,
    lumps: Floats,
    factor: float,
) -> tuple[Floats, Ints, Floats]:
    """The atoms, and one more for each transition that pays. Its state is the size plus its destination."""
    new_values, new_states, new_masses = [0.0], [0], [0.0]
    for k in range(len(values)):
        new_values.append(values[k])
        new_states.append(states[k])
        new_masses.append(masses[k])
        for entry in range(row[states[k]], row[states[k] + 1]):
            if lumps[entry] != 0.0:
                new_values.append(values[k] + factor * lumps[entry])
                new_states.append(len(row) - 1 + destination[entry])
                new_masses.append(masses[k] * probabilities[entry])
    return np.array(new_values), np.array(new_states), np.array(new_masses)


@helper
def _advance_grid(
    paid: Floats,
    gridded: Floats,
    done: Floats,
    row: Ints,
    destination: Ints,
    probabilities: Floats,
    lumps: Floats,
    factor: float,
    ends: Flags,
    grid: Floats,
) -> None:
    """Set `gridded` to the mass `paid` after the step's transitions. What `ends` is added to `done`."""
    for state in range(len(gridded)):
        for i in range(len(done)):
            gridded[state, i] = 0.0
    for state in range(len(gridded)):
        source, total, low, high = paid[state], 0.0, len(done), 0
        for i in range(len(done)):
            if source[i] > _NOTHING:
                total, low, high = total + source[i], min(low, i), i + 1
        for entry in range(row[state], row[state + 1]):
            to, probability = destination[entry], probabilities[entry]
            if probability * total <= _NOTHING:
                continue
            whole = done if ends[to] else gridded[to]
            if lumps[entry] != 0.0:
                _add_shifted(source, whole, probability, factor * lumps[entry], grid)
            else:
                target, part = whole[low:high], source[low:high]
                for i in range(len(part)):
                    target[i] += probability * part[i]


@helper
def _split(target: Floats, grid: Floats, value: float, mass: float) -> None:
    """Share a mass between the two points beside its value."""
    value, low, high = min(value, grid[-1]), 0, len(grid) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if grid[middle] <= value else (low, middle)
    upper = mass * (value - grid[low]) / (grid[high] - grid[low])
    target[low] += mass - upper
    target[high] += upper
