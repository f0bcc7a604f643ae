"""The widths of cells on a clock, where the table gives only their lower bounds."""

import numpy as np

from msestimate.core.arrays import Floats, Ints


def widths_between(starts: Floats, ends: Ints) -> Floats:
    """By row, the step to its transition's next lower bound. `ends` holds the origin and the destination."""
    widths = np.full(len(starts), np.nan)
    transition = ends[0] * (ends.max() + 2) + ends[1]
    for own in np.unique(transition):
        rows = (transition == own) & ~np.isnan(starts)
        bounds, position = np.unique(starts[rows], return_inverse=True)
        steps = np.diff(bounds).round(12)
        widths[rows] = np.append(steps, steps[-1] if len(steps) else 1.0)[position]
    return widths
