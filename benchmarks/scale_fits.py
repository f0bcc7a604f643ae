"""Maximum likelihood at scale: a panel of a million intervals, and a sparse model of 30 states.

Lives are simulated jump by jump from known rates, which each fit must find again. Visits are irregular and
one covariate is continuous, so no two intervals are alike. Times run from a table to standard errors.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
from harness import finish, in_child, scale_row
from scipy.stats import norm

import msestimate as ms

Truth = dict[str, dict[str, float]]  # by transition and column: coefficients of the log rate
VISITS = 10  # at most, after the first
REFERENCE_AGE = 60.0


def four_states() -> Truth:
    rates = {"1 -> 2": 0.12, "1 -> D": 0.02, "2 -> 1": 0.22, "2 -> 3": 0.3, "2 -> D": 0.04, "3 -> 2": 0.13}
    rates["3 -> D"] = 0.2
    slopes = [0.03, 0.08, -0.02, 0.02, 0.06, -0.01, 0.04]
    return {
        move: {"Intercept": np.log(rate) - REFERENCE_AGE * slope, "age": slope, "x": 5 * slope, "sex": -0.2}
        for (move, rate), slope in zip(rates.items(), slopes, strict=True)
    }


def thirty_states() -> Truth:
    """Twenty-nine grades, each with a way up, a way down and a way to death."""
    truth = {f"{g} -> {g + 1}": {"Intercept": np.log(0.4)} for g in range(1, 29)}
    truth |= {f"{g + 1} -> {g}": {"Intercept": np.log(0.3)} for g in range(1, 29)}
    truth |= {f"{g} -> D": {"Intercept": np.log(0.04 + 0.004 * g)} for g in range(1, 30)}
    return {move: {**own, "x": 0.2} for move, own in truth.items()}


def simulate(truth: Truth, intervals: int) -> pd.DataFrame:
    rng, table = np.random.default_rng(intervals), pd.DataFrame(truth).T
    table = table.reindex(columns=["Intercept", "age", "x", "sex"], fill_value=0.0)
    ends = np.array([move.split(" -> ") for move in truth])
    names = np.append(np.setdiff1d(ends, ["D"]), "D")
    origin, destination = np.searchsorted(names, ends).T
    exits = [np.flatnonzero(origin == state) for state in range(len(names) - 1)]
    exits = np.array([np.pad(own, (0, max(map(len, exits)) - len(own)), constant_values=-1) for own in exits])
    n = intervals // 4  # more than enough
    entry, x, sex = rng.uniform(40, 75, n), rng.normal(size=n), rng.integers(0, 2, n)
    state, time = rng.integers(0, len(exits), n), np.zeros(n)
    rows = [(np.arange(n), time.copy(), state.copy())]
    for _ in range(VISITS):
        alive = moving = np.flatnonzero(state < len(exits))
        visit = time + rng.uniform(0.5, 1.5, n)
        while len(moving):
            moves = exits[state[moving]]
            level, slope, by_x, by_sex = (column[moves] for column in table.to_numpy().T)
            age = (entry + time)[moving, None]
            waits = rng.exponential(size=moves.shape) / np.exp(
                level + slope * age + by_x * x[moving, None] + by_sex * sex[moving, None]
            )
            with np.errstate(invalid="ignore", divide="ignore"):  # a falling rate may never fire
                waits = np.where(slope == 0, waits, np.log1p(slope * waits) / slope)
            waits[np.isnan(waits) | (moves < 0)] = np.inf
            time[moving] = np.minimum(time[moving] + waits.min(axis=1), visit[moving])
            moved = time[moving] < visit[moving]
            state[moving[moved]] = destination[moves[moved, waits[moved].argmin(axis=1)]]
            moving = moving[moved & (state[moving] < len(exits))]
        rows.append((alive, time[alive], state[alive]))
    who, when, seen = map(np.concatenate, zip(*rows, strict=True))
    kept = who <= np.searchsorted(np.cumsum(np.bincount(who) - 1), intervals)
    who, when, seen = who[kept], when[kept], names[seen[kept]]
    columns = {"subject": who, "time": when, "state": seen, "age": entry[who] + when}
    return pd.DataFrame(columns | {"x": x[who], "sex": sex[who]})


def fit(truth: Truth, visits: pd.DataFrame) -> float:
    """The largest error of a coefficient in standard errors, or NaN if the fit has failed."""
    formulas = {move: "~ " + " + ".join(list(own)[1:]) for move, own in truth.items()}
    found = ms.MultiState(formulas).fit(ms.Panel(visits, exact_entry=["D"]))
    true = pd.Series({f"{move}: {name}": value for move, own in truth.items() for name, value in own.items()})
    table = found.summary()
    return float(((table.estimate - true) / table.sd).abs().max(skipna=False)) if found.converged else np.nan


def prepare(model: str, intervals: int) -> Callable[[], float]:
    fit(four_states(), simulate(four_states(), 20_000))  # loads the kernels
    truth = {"four": four_states, "thirty": thirty_states}[model]()
    return partial(fit, truth, simulate(truth, intervals))


def size_row(work: str, model: str, intervals: int, coefficients: int, seconds: float | None) -> bool:
    tenth, full = (in_child(prepare, model, size) for size in (intervals // 10, intervals))
    how = f"all {coefficients} coefficients within {full.answer:.1f} standard errors of the truth"
    right = full.answer < norm.isf(0.0005 / coefficients)
    return scale_row(work, tenth, full, seconds=seconds, right=right, how=how)


if __name__ == "__main__":
    large = "`fit`: a million intervals, with age and two covariates on seven transitions"
    sparse = "`fit`: 30 states, 85 transitions with a covariate, 40,000 intervals"
    finish([size_row(large, "four", 1_000_000, 28, 60), size_row(sparse, "thirty", 40_000, 170, None)])
