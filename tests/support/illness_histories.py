"""Histories of an illness–death model with a duration, drawn by inverting the hazards in closed form."""

import numpy as np
import pandas as pd

DURATION = {"duration": "state"}


def early_then_late(exponentials, early=1.0, late=0.1):
    """Stays whose rate changes after one year."""
    return np.where(exponentials < early, exponentials / early, 1 + (exponentials - early) / late)


def weibull(shape, scale=3.0):
    return lambda exponentials: scale * exponentials ** (1 / shape)


def lives(n, stay=early_then_late, *, onset=0.125, death=0.0, seed=1):
    """By person, the times of onset (infinite without one) and of death."""
    rng = np.random.default_rng(seed)
    leaves = rng.exponential(1 / (onset + death), n)
    falls_ill = rng.random(n) < onset / (onset + death)
    dies = leaves + np.where(falls_ill, stay(rng.exponential(1, n)), 0)
    return np.where(falls_ill, leaves, np.inf), dies


def exact_rows(onsets, deaths, end=30.0):
    rows = []
    for subject, (ill, dead) in enumerate(zip(onsets, deaths, strict=True)):
        own = [(0.0, "H"), *[(ill, "S")] * int(ill < end)]
        own.append((dead, "D") if dead < end else (end, own[-1][1]))
        rows += [(subject, *row) for row in own]
    return _frame(rows)


def visit_rows(onsets, deaths, visits):
    """The state at each visit, and the exact time of death."""
    rows = []
    for subject, (ill, dead) in enumerate(zip(onsets, deaths, strict=True)):
        rows += [(subject, time, "S" if ill <= time else "H") for time in visits if time < dead]
        rows += [(subject, dead, "D")] * int(dead < visits[-1])
    return _frame(rows)


def _frame(rows):
    frame = pd.DataFrame(rows, columns=["subject", "time", "state"])
    return frame.assign(age=50 + frame.subject % 20 + frame.time, year=2000 + frame.subject % 7 + frame.time)
