"""Products of matrices over a sliding window, at a cost that does not grow with the length of the window.

Each run of matrices is cut at a split point. The products from each matrix up to that point (the heads) are
stored, and the product from there onward (the tail) is extended as the window advances. Nothing is inverted,
so stiff matrices are safe.
"""

from typing import Any

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.compiler.jit import helper, kernel
from msestimate.markov.compiler.simd import LANES, broadcast
from msestimate.markov.compiler.simd_arrays import any_set, load, load_first, scratch, store, store_first


def run_products(matrices: Floats, begins: Ints, ends: Ints, vectors: Floats) -> Floats:
    """M[begin] ⋯ M[end − 1] · vector for each run. It is quickest if `begins` and `ends` never fall.

    `matrices` is by position, row, entry and column, and `vectors` by run, entry and column.
    """
    results, n = np.empty(vectors.shape), vectors.shape[1]
    work = scratch(n * n * (int((ends - begins).max()) + 5) + 2 * n)
    _slide(np.ascontiguousarray(matrices), begins, ends, np.ascontiguousarray(vectors), results, work)
    return results


@kernel
def _slide(
    matrices: Floats, begins: Ints, ends: Ints, vectors: Floats, results: Floats, work: Floats
) -> None:
    _, n, _, columns = matrices.shape
    square = n * n * LANES
    # Places in `work`. The heads follow one another, by distance from the split point.
    tail, spare, matrix, vector = 0, square, 2 * square, 3 * square
    partial, heads = vector + n * LANES, vector + 2 * n * LANES
    one: Any = np.int64(1)  # a literal would get `_multiply` compiled twice
    _identity(work, heads, n)
    for first in range(0, columns, LANES):
        low, split, high = 0, -1, -1
        for run in range(len(begins)):
            begin, end = begins[run], ends[run]
            if not (low <= begin <= split and end >= high):
                low, split, high = begin, end, end
                _identity(work, tail, n)
                for distance in range(1, end - begin + 1):
                    _fetch(matrices, split - distance, n * n, first, work, matrix)
                    head = heads + distance * square
                    _multiply(work, matrix, head - square, head, n, n)
            for position in range(high, end):
                _fetch(matrices, position, n * n, first, work, matrix)
                _multiply(work, tail, matrix, spare, n, n)
                tail, spare = spare, tail
            high = end
            _fetch(vectors, run, n, first, work, vector)
            _multiply(work, tail, vector, partial, n, one)
            _multiply(work, heads + (split - begin) * square, partial, vector, n, one)
            for i in range(n):
                at = (run * n + i) * columns + first
                store_first(results, at, columns - first, load(work, vector + i * LANES))


@helper
def _fetch(table: Floats, item: int, rows: int, first: int, work: Floats, to: int) -> None:
    columns = table.shape[-1]
    for row in range(rows):
        store(
            work, to + row * LANES, load_first(table, (item * rows + row) * columns + first, columns - first)
        )


@helper
def _identity(work: Floats, to: int, n: int) -> None:
    for entry in range(n * n):
        store(work, to + entry * LANES, broadcast(0.0 if entry % (n + 1) else 1.0))


@helper
def _multiply(work: Floats, left: int, right: int, out: int, n: int, width: int) -> None:
    """A matrix product in each SIMD lane. Layers and chains leave many zeros, which are skipped."""
    for i in range(n):
        for j in range(width):
            store(work, out + (i * width + j) * LANES, broadcast(0.0))
        for k in range(n):
            entry = load(work, left + (i * n + k) * LANES)
            if any_set(entry):
                for j in range(width):
                    at = out + (i * width + j) * LANES
                    store(work, at, load(work, at) + entry * load(work, right + (k * width + j) * LANES))
