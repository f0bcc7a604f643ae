"""Array types and index arithmetic that every layer uses."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

# The names say what an array holds. They are not narrower, since NumPy's stubs lose the dtype in
# ordinary arithmetic and differ between the versions that the package supports.
Floats: TypeAlias = NDArray[Any]
Ints: TypeAlias = NDArray[Any]
Flags: TypeAlias = NDArray[Any]


def expand(counts: Ints) -> tuple[Ints, Ints]:
    """Give item i `counts[i]` parts; return each part's item and its position within that item."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]


def opens_run(keys: NDArray[Any]) -> Flags:
    """Mark the first entry of each run of equal keys."""
    opens = np.ones(len(keys), dtype=bool)
    opens[1:] = keys[1:] != keys[:-1]
    return opens


def closes_run(keys: NDArray[Any]) -> Flags:
    """Mark the last entry of each run of equal keys."""
    return opens_run(keys[::-1])[::-1]


def latest(marked: Flags) -> Ints:
    """For each entry, the index of the last marked entry at or before it, or -1."""
    return np.maximum.accumulate(np.where(marked, np.arange(len(marked)), -1))


def soonest(marked: Flags) -> Ints:
    """For each entry, the index of the first marked entry at or after it, or the length."""
    return len(marked) - 1 - latest(marked[::-1])[::-1]
