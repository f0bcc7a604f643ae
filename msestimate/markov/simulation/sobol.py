"""One fixed scrambled Sobol sequence, of which a kernel can read any coordinate of any point."""

from functools import cache

import numpy as np

from msestimate.core.arrays import Ints
from msestimate.markov.compiler.jit import helper, inlined

MOST_POINTS = 2**23
DIMENSIONS = 16
_LOW_BITS = 14
_STRIDE = 1_000_000  # between the counters that `hashed_uniform` gives to successive points


@cache
def sobol_tables() -> tuple[Ints, Ints]:
    """Two tables whose rows, combined by exclusive or, give any point of the sequence."""
    from scipy.stats import qmc  # slow to import

    sequence = qmc.Sobol(DIMENSIONS, bits=32, rng=np.random.default_rng(0))
    points = [sequence.random(2**_LOW_BITS)]
    for _ in range(1, MOST_POINTS >> _LOW_BITS):
        points.append(sequence.random(1))
        sequence.fast_forward(2**_LOW_BITS - 1)
    low, high = np.split((np.concatenate(points) * 2.0**32).astype(np.uint32), [2**_LOW_BITS])
    return low, np.concatenate([low[:1], high]) ^ low[0]


@inlined
def sobol_uniform(low: Ints, high: Ints, point: int, dimension: int) -> float:
    """One coordinate of a point, from the two `sobol_tables`."""
    bits = low[point & ((1 << _LOW_BITS) - 1), dimension] ^ high[point >> _LOW_BITS, dimension]
    return float((bits + 0.5) / 4294967296.0)


@helper
def hashed_uniform(point: int, dimension: int) -> float:
    """A coordinate beyond those of the sequence, from the SplitMix64 mixer (Steele, Lea and Flood, 2014)."""
    z = (np.uint64(point) * np.uint64(_STRIDE) + np.uint64(dimension)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((z ^ (z >> np.uint64(31))) >> np.uint64(11)) / 9007199254740992.0
