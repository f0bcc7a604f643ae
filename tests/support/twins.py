"""Plain SciPy twins of the panel likelihood. They share no code with the package."""

from itertools import pairwise

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm, expm_frechet


def generator(states, rates):
    matrix = np.zeros((len(states), len(states)))
    for move, rate in rates.items():
        origin, destination = (states.index(name) for name in move.split(" -> "))
        matrix[origin, destination] += rate
        matrix[origin, origin] -= rate
    return matrix


def constant_loglik(histories, states, rates):
    """The log-likelihood, and its gradient by log rate, through `expm` and its Fréchet derivative.

    A history is a first state, then steps of (length, states allowed at the end, kind).
    """
    q = generator(states, rates)
    changes = [generator(states, {move: rate}) for move, rate in rates.items()]
    value, gradient = 0.0, np.zeros(len(rates))
    for first, *steps in histories:
        vector, tangents = np.isin(states, first) * 1.0, np.zeros((len(rates), len(states)))
        for length, allowed, kind in steps:
            pairs = [_step(q, change, length, kind) for change in changes]
            seen, matrix = np.isin(states, allowed), pairs[0][0]
            tangents = (tangents @ matrix + np.array([vector @ derivative for _, derivative in pairs])) * seen
            vector = vector @ matrix * seen
        value += np.log(vector.sum())
        gradient += tangents.sum(axis=1) / vector.sum()
    return value, gradient


def _step(q, change, length, kind):
    def diagonal(matrix):
        return np.diag(np.diag(matrix))

    kept = kind in ("kept", "jumped")
    drift, nudge = (diagonal(q), diagonal(change)) if kept else (q, change)
    matrix, derivative = expm(drift * length), expm_frechet(drift * length, nudge * length)[1]
    if kind in ("snapshot", "kept"):
        return matrix, derivative
    jumps = q - diagonal(q)
    return matrix @ jumps, derivative @ jumps + matrix @ (change - diagonal(change))


def varying_loglik(frame, states, rates_at, *, exact_entry=(), cuts=()):
    """The log-likelihood by an ODE solver. `rates_at(row, years since that row)` gives a dict of rates.

    A row without a state only changes the covariates. Rates may jump at the times in `cuts`.
    """
    total = 0.0
    for _, rows in frame.sort_values("time").groupby("subject"):
        rows = list(rows.itertuples())
        vector = np.isin(states, rows[0].state) * 1.0
        for row, following in pairwise(rows):

            def q(time, row=row):
                return generator(states, rates_at(row, time - row.time))

            for start, end in pairwise(
                [row.time, *(c for c in cuts if row.time < c < following.time), following.time]
            ):
                span = (start + 1e-12, end - 1e-12)
                vector = solve_ivp(lambda t, p: p @ q(t), span, vector, "DOP853", rtol=1e-10, atol=1e-13).y[
                    :, -1
                ]
            if following.state in exact_entry:
                vector = (vector * ~np.isin(states, following.state)) @ q(following.time - 1e-12)
            if isinstance(following.state, str):
                vector = vector * np.isin(states, following.state)
        total += np.log(vector.sum())
    return total
