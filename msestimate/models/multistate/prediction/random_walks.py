"""The future of each random walk, `rw(year)`, in each draw.

The steps inside the data are coefficients. Each later year adds one more, which is normal with the standard
deviation of that draw. The random numbers follow from the draws themselves, so every life of a fit meets the
same future, also after the fit has been saved and loaded.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from msestimate.core.arrays import Floats, Ints
from msestimate.models.multistate.design.clock_ranges import BEYOND_ANY_LIFE
from msestimate.models.multistate.design.design_matrix import Design, Parameter


@dataclass(frozen=True)
class FuturePath:
    clock: str
    last_year: float  # of the data
    last_step: Parameter  # its column has what multiplies the walk, from that year on
    levels: Floats  # by whole years after the last, and draw: the sum of the steps since then

    def add_to(self, logs: Floats, matrix: Floats, years: Floats, columns: Ints | slice) -> None:
        """Add to the log rates, which are by point, part and column of the ensemble."""
        later = np.clip(np.floor(years) - self.last_year, 0, len(self.levels) - 1).astype(np.int64)
        shifts = matrix[:, self.last_step.column, None] * self.levels[:, columns][later]
        for part in self.last_step.parts:
            logs[:, part] += shifts


def future_paths(design: Design, sds: Mapping[str, Floats], key: str) -> list[FuturePath]:
    """`sds` are by their labels in a summary, and `key` is the digest of the draws."""
    paths = []
    for number, (clock, last_year, step) in enumerate(design.walk_ends):
        sd = sds[f"{step.owner}: sd({step.smooth})"]
        steps = sd * _standard_normal((int(BEYOND_ANY_LIFE), len(sd)), [int(key[:16], 16), number])
        paths.append(FuturePath(clock, last_year, step, np.vstack([0 * sd, np.cumsum(steps, axis=0)])))
    return paths


def _standard_normal(shape: tuple[int, int], seed: list[int]) -> Floats:
    """From the raw bits, whose stream NumPy promises to keep from release to release."""
    bits = np.random.PCG64(seed).random_raw(shape)
    return np.asarray(ndtri(((bits >> np.uint64(12)) + 0.5) / 2.0**52))
