"""Lives drawn jump by jump, and what three kinds of study would see of them.

It is the outside truth of the coverage and calibration studies, so it imports nothing of the package.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd


@dataclass(frozen=True)
class Paths:
    """By person and jump. Column 0 is the start, and a jump that never comes is at infinity."""

    names: np.ndarray  # of the states. The last is death.
    times: np.ndarray
    states: np.ndarray

    @property
    def deaths(self):
        return np.where(self.states == len(self.names) - 1, self.times, np.inf).min(axis=1)

    def at(self, moments):
        """The state by person and moment."""
        passed = (self.times[:, None, :] <= moments[..., None]).sum(axis=-1)
        return np.take_along_axis(self.states, passed - 1, axis=1)


def live(rates, n, rng):
    """`n` whole lives from the first state. A rate is a number, or has one for each person."""
    moves = [move.split(" -> ") for move in rates]
    origins = list(dict.fromkeys(origin for origin, _ in moves))
    names = origins + list({destination for _, destination in moves} - set(origins))
    table = np.zeros((n, len(names), len(names)))
    for (origin, destination), rate in zip(moves, rates.values(), strict=True):
        table[:, names.index(origin), names.index(destination)] = rate
    times, states = [np.zeros(n)], [np.zeros(n, dtype=int)]
    while (states[-1] < len(origins)).any():
        with np.errstate(divide="ignore"):
            waits = rng.exponential(size=(n, len(names))) / table[np.arange(n), states[-1]]
        times.append(times[-1] + waits.min(axis=1))
        states.append(np.where(np.isfinite(times[-1]), waits.argmin(axis=1), states[-1]))
    return Paths(np.array(names), np.transpose(times), np.transpose(states))


def visits(paths, years, rng):
    """A row for each visit, about a year apart, and one on the day of a death before the last planned."""
    n, deaths = len(paths.times), paths.deaths[:, None]
    planned = np.column_stack([np.zeros(n), rng.uniform(0.5, 1.5, (n, years)).cumsum(axis=1)])
    missed = (planned > deaths).cumsum(axis=1)
    moments, seen = np.minimum(planned, deaths), missed <= 1
    states = paths.names[paths.at(moments)[seen]]
    return pd.DataFrame({"subject": np.nonzero(seen)[0], "time": moments[seen], "state": states})


def exposure_cells(paths, years, moves, people=slice(None)):
    """The events and the years at risk of each move."""
    times, states = paths.times[people], paths.names[paths.states[people]]
    stays, rows = np.diff(np.minimum(times, years), axis=1), []
    for origin, destination in (move.split(" -> ") for move in moves):
        there = states[:, :-1] == origin
        made = there & (states[:, 1:] == destination) & (times[:, 1:] <= years)
        rows.append({"from": origin, "to": destination, "events": made.sum(), "exposure": stays[there].sum()})
    return pd.DataFrame(rows)


def snapshots(paths, years):
    """How many were in one state at a new year, and in another at the next."""
    states, n = paths.at(np.arange(years + 1.0)[None]), len(paths.names)
    counts = np.bincount((states[:, :-1] * n + states[:, 1:]).ravel(), minlength=n * n).reshape(n, n)[:-1]
    origin, destination = np.nonzero(counts)
    pairs = {"from": paths.names[origin], "to": paths.names[destination]}
    return pd.DataFrame(pairs | {"count": counts[origin, destination]})


def deaths_by_age(paths, ages):
    """Deaths and years lived in each year of age, for paths that start at birth."""
    past = paths.deaths[:, None] - np.asarray(ages)
    columns = {"deaths": ((past >= 0) & (past < 1)).sum(axis=0), "exposure": past.clip(0, 1).sum(axis=0)}
    return pd.DataFrame({"age": ages, **columns})
