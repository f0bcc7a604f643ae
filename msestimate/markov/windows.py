"""Products of many overlapping runs of matrices, at a cost that does not grow with the length of a run.

A run is split at an anchor. The products from each matrix up to the anchor are stored, and the product
from the anchor onward is extended as the runs move on. Nothing is inverted, so stiff matrices are safe.
"""

import numpy as np

from msestimate.arrays import Floats, Ints
from msestimate.markov.jit import helper, kernel


def run_products(matrices: Floats, begins: Ints, ends: Ints, vectors: Floats) -> Floats:
    """M[begin] ⋯ M[end − 1] · vector for each run. It is quickest if `begins` and `ends` never fall.

    `matrices` is by position, row, entry and column, and `vectors` by run, entry and column.
    """
    results = np.empty(vectors.shape)
    _slide(matrices, begins, ends, np.ascontiguousarray(vectors)[:, :, None], results[:, :, None])
    return results


@kernel
def _slide(matrices: Floats, begins: Ints, ends: Ints, vectors: Floats, results: Floats) -> None:
    _, n, _, columns = matrices.shape
    identity = np.zeros((n, n, columns))
    for i in range(n):
        identity[i, i] = 1.0
    heads = np.empty(((ends - begins).max() + 1, n, n, columns))  # by distance from the anchor
    heads[0] = identity
    tail, spare, partial = identity.copy(), identity.copy(), np.empty((n, 1, columns))
    low, anchor, high = 0, -1, -1
    for run in range(len(begins)):
        begin, end = begins[run], ends[run]
        if not (low <= begin <= anchor and end >= high):
            low, anchor, high = begin, end, end
            tail[:] = identity
            for distance in range(1, end - begin + 1):
                _multiply(matrices[anchor - distance], heads[distance - 1], heads[distance])
        for position in range(high, end):
            _multiply(tail, matrices[position], spare)
            tail, spare = spare, tail
        high = end
        _multiply(tail, vectors[run], partial)
        _multiply(heads[anchor - begin], partial, results[run])


@helper
def _multiply(left: Floats, right: Floats, out: Floats) -> None:
    """Column by column. Layers and chains leave many zeros, which are skipped."""
    n, width, columns = right.shape
    out[:] = 0.0
    for i in range(n):
        for k in range(n):
            used = False
            for column in range(columns):
                used |= left[i, k, column] != 0.0
            if used:
                for j in range(width):
                    for column in range(columns):
                        out[i, j, column] += left[i, k, column] * right[k, j, column]
