"""Finding rows and chains that are the same, so that their work is done once.

Candidates come from sorting a hash, which is much quicker than sorting rows. They are then compared in full,
so a hash collision can only leave two equal things unmerged.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from msestimate.core.arrays import Ints, expand, opens_run

_MIXER, _HALF = np.uint64(0x9E3779B97F4A7C15), np.uint64(32)


def distinct_rows(columns: Sequence[Any]) -> tuple[Ints, Ints]:
    """The first occurrence of each distinct row, and each row's position among those."""
    same_as = _first_with_key(_hashes(columns))
    own = np.arange(len(same_as))
    for column in columns:
        same_as = np.where(column == column[same_as], same_as, own)
    first = same_as == own
    return own[first], (np.cumsum(first) - 1)[same_as]


def first_identical_chain(chain: Ints, columns: Sequence[Any]) -> Ints:
    """For each chain, the first that has the same rows in the same order. `chain` is each row's, rising."""
    sizes = np.bincount(chain)
    starts, position = np.cumsum(sizes) - sizes, expand(sizes)[1]
    same_as = _first_with_key(np.add.reduceat(_hashes([position, *columns]), starts))
    own = np.arange(len(sizes))
    same_as = np.where(sizes == sizes[same_as], same_as, own)
    rows = np.flatnonzero((same_as != own)[chain])
    counterparts = starts[same_as[chain[rows]]] + position[rows]
    for column in columns:
        different = chain[rows[column[rows] != column[counterparts]]]
        same_as[different] = different
    return same_as


def _hashes(columns: Iterable[Any]) -> Ints:
    hashes: Any = _MIXER
    for column in columns:
        hashes = hashes ^ (column.view(np.uint64) if column.dtype.itemsize == 8 else column.astype(np.uint64))
        for _ in range(2):  # whole numbers differ in their lowest bits, and round floats in their highest
            hashes ^= hashes >> _HALF
            hashes *= _MIXER
    return np.asarray(hashes)


def _first_with_key(keys: Ints) -> Ints:
    order = np.argsort(keys)
    opens = opens_run(keys[order])
    first = np.empty_like(order)
    first[order] = np.minimum.reduceat(order, np.flatnonzero(opens))[np.cumsum(opens) - 1]
    return first
