"""Evaluation points: the distinct rows of the design matrix at which a likelihood needs rates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Floats, Ints
from msestimate.markov.likelihood.log_linear_rates import LinearPredictor
from msestimate.models.formula.variables import Values
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.duplicate_rows import distinct_rows


@dataclass(frozen=True)
class Points:
    matrix: Floats  # by point and column of the design
    levels: Ints  # by point and grouping

    @classmethod
    def joined(cls, parts: Sequence["Points"]) -> "Points":
        if len(parts) == 1:
            return parts[0]
        return cls(np.vstack([part.matrix for part in parts]), np.vstack([part.levels for part in parts]))

    def predictor(self, design: Design) -> LinearPredictor:
        """The linear predictor at these points, in the arrays that the kernels take."""
        groups, (n, n_columns) = design.groups, self.matrix.shape
        terms = [(p.column, part, i) for i, p in enumerate(design.parameters) for part in p.parts]
        effects, loadings = (
            np.zeros((n, len(groups.slices)), dtype=np.int64),
            np.zeros((n, len(groups.slices))),
        )
        for c, component in enumerate(groups.components):
            terms += [(n_columns + c, part, 0) for part in design.parts_of(component.transitions)]
            level = self.levels[:, list(groups.levels).index(component.grouping)]
            effects[:, c] = len(design.parameters) + groups.slices[c].start + level
            loadings[:, c] = self.matrix[:, component.column] - groups.centres[c]
        table, transition = (
            np.array(sorted(terms), dtype=np.int64).reshape(-1, 3).T,
            design.fold.argmax(axis=1),
        )
        known = design.offsets(self.matrix), design.backgrounds(self.matrix)
        return LinearPredictor(
            self.matrix, effects, loadings, table, transition, len(design.parameters), *known
        )


def locate(design: Design, table: Values, row: Ints, later: Floats | None = None) -> tuple[Points, Ints]:
    """The points of some rows of a table, perhaps some years `later`, and the position of each among them."""
    if not table:
        return Points(design.matrix({}, 1, {}), np.zeros((1, 0), dtype=np.int64)), np.zeros_like(row)
    values = {name: table[name][row] for name in design.variables}
    values |= {own.key: table[own.key][row] for own in design.structure.tables if own.key in table}
    if later is not None:
        values |= {clock: values[clock] + later for clock in design.clocks}
    matrix = design.matrix(values, len(row), {})
    levels = design.groups.codes(table, len(next(iter(table.values()))))[row]
    first, position = distinct_rows([*matrix.T, *levels.T])
    return Points(matrix[first], levels[first]), position
