"""Figures from Esquível, Guerreiro, Oliveira and Corte Real (2021), Risks 9(2):37."""

import numpy as np
import pandas as pd

import msestimate as ms

LIVE = ["autonomous", "light", "moderate", "severe"]
MATRIX, BY_AGE = ms.datasets.path("esquivel_matrix"), ms.datasets.path("esquivel_matrices_by_age")
MIX_AT_65 = dict(zip(LIVE, [0.1343, 0.5522, 0.0871, 0.2264], strict=True))
CARE = {"light": 6_000, "moderate": 18_000, "severe": 36_000}


def square(path):
    """The matrices in a file by age band, with the row of the dead, and with rows that add up to one."""
    rows = pd.read_csv(path)[[*LIVE, "dead"]].to_numpy().reshape(-1, 4, 5)
    rows = rows / rows.sum(axis=2, keepdims=True)
    return np.array([np.vstack([matrix, np.eye(5)[4]]) for matrix in rows])
