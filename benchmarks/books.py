"""Made-up fits and policies for the benchmarks of valuation, and a plain ODE solver to check them with."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import msestimate as ms

CARE = ms.Contract(annuity={2: 6_000, 3: 18_000, 4: 36_000}, premium_states=[1], interest=0.03)
HELD = 120.0  # the age from which a fitted rate stands still
FIVE_STATES = [(i, j) for i in range(1, 5) for j in range(1, 6) if i != j]


def care_rate(origin: int, destination: int, age: Any) -> Any:
    """Roughly the rates of long-term care: health worsens by steps, seldom improves, and ends in death."""
    if destination < origin:
        return 0.03 * np.exp(-0.01 * (age - 65))
    return (0.012 * origin if destination == 5 else 0.02 / (destination - origin)) * np.exp(0.08 * (age - 65))


def fitted(
    transitions: list[tuple[int, int]],
    rate: Callable[..., Any],
    formula: str,
    draws: int,
    covariates: Mapping[str, list[Any]] | None = None,
) -> Any:
    """A fit to Poisson counts from 10,000 years in each state. `rate` also takes any covariates."""
    levels = {"age": list(range(20, 100, 2)), **(covariates or {})}
    cells = pd.DataFrame(product(*levels.values()), columns=list(levels))
    years, rng = 10_000 / len(cells), np.random.default_rng(1)
    middles = dict(cells.assign(age=cells["age"] + 1))
    parts = [
        cells.assign(
            **{"from": i, "to": j}, events=rng.poisson(years * rate(i, j, **middles)), exposure=years
        )
        for i, j in transitions
    ]
    model = ms.MultiState([f"{i} -> {j}" for i, j in transitions], formula=formula)
    return model.fit(ms.Exposures(pd.concat(parts, ignore_index=True), width=2), seed=1, draws=draws)


def gompertz_lines(fit: Any, covariates: Mapping[str, Any] | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The log rates at age 0 and their slopes, by draw and transition. The MLE comes first."""
    logs = np.log(fit.rates(age=[50, 51], covariates=covariates).values)
    slopes = logs[:, 1] - logs[:, 0]
    return logs[:, 0] - 50 * slopes, slopes


def by_solver(
    transitions: list[tuple[int, int]],
    line: tuple[np.ndarray, np.ndarray],
    age: float,
    state: int,
    years: float,
    force: float,
    *,
    method: str = "LSODA",
    rtol: float = 1e-10,
    dense: bool = False,
) -> Any:
    """The forward equations for one draw. The solution has discounted probabilities, then their integrals."""
    origin, destination = np.transpose(transitions) - 1
    n, (levels, slopes) = destination.max() + 1, line
    flows = np.zeros((2 * n, len(transitions)))
    flows[origin, np.arange(len(transitions))], flows[destination, np.arange(len(transitions))] = -1, 1
    rest = np.vstack([-force * np.eye(n, 2 * n), np.eye(n, 2 * n)])

    def slope(t: float, y: np.ndarray) -> np.ndarray:
        return flows @ (np.exp(levels + slopes * min(age + t, HELD)) * y[origin]) + rest @ y

    start = np.eye(2 * n)[state - 1]
    return solve_ivp(slope, (0, years), start, method, rtol=rtol, atol=rtol / 100, dense_output=dense)


def insured_fit(draws: int) -> Any:
    def rate(i: int, j: int, age: Any, sex: Any, smoker: Any, bmi: Any) -> Any:
        risk = 0.3 * (sex == "M") + 0.5 * smoker + 0.03 * (bmi - 26)
        return care_rate(i, j, age) * np.exp(risk * (j > i))

    covariates = {"sex": ["F", "M"], "smoker": [0, 1], "bmi": [18, 26, 32, 40]}
    return fitted(FIVE_STATES, rate, "~ age + sex + smoker + bmi", draws, covariates)


PRODUCTS = {
    "care": ms.Contract(
        annuity={2: 0.25, 3: 0.5, 4: 1},
        premium_states=[1],
        interest=0.03,
        indexation=0.01,
        premium_frequency=1,
    ),
    "term": ms.Contract(annuity={3: 0.5, 4: 1}, lump_sum={5: 2}, premium_states=[1], interest=0.03),
}


def policies(n: int) -> pd.DataFrame:
    """Policies in force, all different: lifelong care with yearly premiums, and cover for 10 to 35 years."""
    rng = np.random.default_rng(2)
    lifelong, term = rng.random(n) < 0.5, rng.integers(10, 36, n)
    years = rng.random(n) * np.where(lifelong, 25, term)
    return pd.DataFrame(
        {
            "product": np.where(lifelong, "care", "term"),
            "state": rng.choice([1, 2, 3, 4], n, p=[0.88, 0.06, 0.04, 0.02]),
            "age": rng.uniform(25, 60, n) + years,
            "years_in_force": years,
            "term": np.where(lifelong, np.nan, term),
            "sum_insured": rng.lognormal(10, 0.6, n).round(),
            "sex": rng.choice(["F", "M"], n),
            "smoker": (rng.random(n) < 0.2).astype(int),
            "bmi": rng.normal(26, 3.5, n).clip(18, 40).round(1),
        }
    )
