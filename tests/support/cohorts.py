"""Cohorts for tests: the real ones as panels, and simulated ones with a known truth."""

import numpy as np
import pandas as pd

import msestimate as ms

CAV_TRANSITIONS = ["1 -> 2", "1 -> 4", "2 -> 1", "2 -> 3", "2 -> 4", "3 -> 2", "3 -> 4"]
ILLNESS = {"H -> S": 0.15, "H -> D": 0.05, "S -> H": 0.2, "S -> D": 0.3}


def cav_panel(frame=None, **options):
    frame = ms.datasets.cav() if frame is None else frame
    return ms.Panel(frame, subject="PTNUM", time="years", **{"exact_entry": [4], **options})


def cav_model(formulas=None):
    return ms.MultiState({move: (formulas or {}).get(move, "~ 1") for move in CAV_TRANSITIONS})


def table(*rows, columns=()):
    return pd.DataFrame(list(rows), columns=["subject", "time", "state", *columns])


def two_visits(**counts):
    """People seen at times 0 and 1, as in two_visits(HH=80, HD=20)."""
    pairs = [pair for pair, count in counts.items() for _ in range(count)]
    return table(*((i, time, pair[time]) for i, pair in enumerate(pairs) for time in (0, 1)))


def simulate(rates, n, *, seed, years=8.0, gap=1.0, slopes=None, effects=None):
    """Visits about `gap` apart, from state H, with dated deaths (D).

    A rate is rates[move] · exp(slopes[move] · (age − 60) + effects[move] · x), for x of 0 or 1. Each waiting
    time inverts its cumulative hazard, so the paths are exact.
    """
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        age, x = rng.uniform(50, 70), int(rng.integers(2))
        visits = list(np.cumsum(rng.uniform(0.5, 1.5, int(2 * years / gap) + 1) * gap))
        visits, now, state = [0.0, *(visit for visit in visits if visit <= years)], 0.0, "H"
        while visits and state != "D":
            waits = {}
            for move, rate in rates.items():
                if move.startswith(state):
                    slope = (slopes or {}).get(move, 0.0)
                    current = rate * np.exp(slope * (age + now - 60) + (effects or {}).get(move, 0.0) * x)
                    hazard = rng.exponential() / current
                    waits[move[-1]] = np.log1p(slope * hazard) / slope if slope else hazard
            following = min(waits, key=waits.get)
            now += waits[following]
            while visits and visits[0] < now:
                rows.append((subject, visits[0], state, age + visits.pop(0), x))
            state = following
        # A death counts up to the last planned visit, which does not depend on the path.
        if visits:
            rows.append((subject, now, "D", age + now, x))
    return table(*rows, columns=["age", "x"])


def histories(rates, n, *, seed, years=6, slopes=None):
    """Every jump of people who start in H at a whole age, and a closing row for survivors."""
    rng, rows = np.random.default_rng(seed), []
    for subject in range(n):
        age, x, now, state = int(rng.integers(55, 65)), int(rng.integers(2)), 0.0, "H"
        while now < years:
            rows.append((subject, now, state, age + now, x))
            waits = {}
            for move in (move for move in rates if move.startswith(state)):
                slope = (slopes or {}).get(move, 0.0)
                hazard = rng.exponential() / (rates[move] * np.exp(slope * (age + now - 60)))
                waits[move[-1]] = np.log1p(slope * hazard) / slope if slope else hazard
            if not waits:
                break
            following = min(waits, key=waits.get)
            now += waits[following]
            if now >= years:
                rows.append((subject, years, state, age + years, x))
            state = following
    return table(*rows, columns=["age", "x"])


def deaths(rate, *, seed, ages=range(30, 95), exposure=5000.0, **columns):
    """Poisson deaths by single age, at `rate` of mid-cell age."""
    frame = pd.DataFrame({"age": ages, "exposure": exposure, **columns})
    return frame.assign(deaths=np.random.default_rng(seed).poisson(frame.exposure * rate(frame.age + 0.5)))
