"""The moments at which a likelihood needs rates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from msestimate.arrays import Floats, Ints
from msestimate.models.design import Design
from msestimate.models.variables import Values


@dataclass(frozen=True)
class Points:
    matrix: Floats  # the design's columns at each
    levels: Ints  # by point and grouping

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        if len(parts) == 1:
            return parts[0]
        return cls(np.vstack([part.matrix for part in parts]), np.vstack([part.levels for part in parts]))

    def loadings(self, design: Design) -> Any:
        """The sparse map from the groups' effects to log rates, by point and part in one axis."""
        groups, n, width = design.groups, len(self.matrix), len(design.parts)
        rows, columns, sizes = [], [], []
        for component, centre, own in zip(groups.components, groups.centres, groups.slices, strict=True):
            for part in design.parts_of(component.transitions):
                rows.append(np.arange(n) * width + part)
                columns.append(own.start + self.levels[:, list(groups.levels).index(component.grouping)])
                sizes.append(self.matrix[:, component.column] - centre)
        at = np.concatenate(rows), np.concatenate(columns)
        return sparse.csr_array((np.concatenate(sizes), at), shape=(n * width, groups.size))


def locate(design: Design, table: Values, row: Ints, later: Floats | None = None) -> tuple[Points, Ints]:
    """The points of some rows of a table, perhaps some years `later`, and the position of each among them."""
    if not table:
        return Points(design.matrix({}, 1, {}), np.zeros((1, 0), dtype=np.int64)), np.zeros_like(row)
    values = {name: table[name][row] for name in design.variables}
    if later is not None:
        values |= {clock: values[clock] + later for clock in design.clocks}
    matrix = design.matrix(values, len(row), design.default_holds())
    levels = design.groups.codes(table, len(next(iter(table.values()))))[row]
    if later is not None and design.smooth_clocks:  # hardly any would repeat
        return Points(matrix, levels), np.arange(len(matrix))
    first, position = distinct_rows(np.hstack([matrix, levels]))
    return Points(matrix[first], levels[first]), position


def distinct_rows(table: Any) -> tuple[Ints, Ints]:
    """One row of each kind, and each row's position among those. It is faster than `np.unique` by row."""
    packed = np.packbits(table, axis=1) if table.dtype == bool else table
    if packed.shape[1] > 1:
        packed = np.ascontiguousarray(packed).view(f"V{packed.shape[1] * packed.itemsize}")
    _, first, position = np.unique(packed.ravel(), return_index=True, return_inverse=True)
    return first, position
