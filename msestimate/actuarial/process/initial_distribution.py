"""The initial distribution over the states: one row for all draws, or a row for each column."""

import numpy as np

from msestimate.core.arrays import Floats, Ints


def start_in(start: Floats, columns: Ints) -> Floats:
    """By state and column."""
    rows = np.atleast_2d(start)
    return rows[columns % len(rows)].T


def mean_start(start: Floats) -> Floats:
    """By state. It is above zero wherever any draw's is, so it serves to plan the work for all of them."""
    return np.asarray(np.atleast_2d(start).mean(axis=0))
