"""The random effects that are unknown when a unit is predicted, and how they nest within the unit.

An effect is unknown if the fit never saw its group, or if the unit that is left out holds all the data on it.
Such effects are integrated out.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.errors import ModelError, quoted
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.random_effects import group_key
from msestimate.models.multistate.likelihood.combined_sources import ModelData
from msestimate.models.multistate.pointwise.adaptive_quadrature import Layer

_KNOWN = -1


@dataclass(frozen=True)
class _Grouping:
    """Arrays are by row: the segments, then the cells."""

    name: str
    seen: Ints  # the level's position in the fit, or 0 if it has none
    unknown: Ints  # a number for each pair of a unit and an unknown level, or _KNOWN


class UnknownEffects:
    """A design in which each leaf has its own level of every grouping with unknown effects.

    A leaf is a set of rows that share their unknown effects. Without any, the leaves are the units.
    """

    def __init__(
        self, design: Design, data: ModelData, units: Ints, alone: Flags, unseen: Collection[str]
    ) -> None:
        """`units` is by row. `alone` marks the units whose data are in the fit and are left out whole.

        The fit saw no level of the groupings `unseen`, whatever their names.
        """
        every = [
            _read(name, [] if name in unseen else levels, data, units, alone)
            for name, levels in design.groups.levels.items()
        ]
        order, parents, self.leaves = _nested([g for g in every if g.unknown.max() > _KNOWN], data, units)
        components = design.groups.components
        self.components = [[c for c, one in enumerate(components) if one.grouping == g.name] for g in order]
        self.layers = [Layer(parent, len(own)) for parent, own in zip(parents, self.components, strict=True)]
        n_leaves = len(parents[-1]) if order else 0
        levels, names, kept = {}, {}, {}
        for grouping in every:
            known = grouping.unknown == _KNOWN
            kept[grouping.name] = np.unique(grouping.seen[known])
            first_leaf = len(kept[grouping.name])
            level = np.where(
                known, np.searchsorted(kept[grouping.name], grouping.seen), first_leaf + self.leaves
            )
            labels = np.strings.zfill(np.arange(first_leaf + n_leaves * (not known.all())).astype(str), 10)
            levels[grouping.name], names[group_key(grouping.name)] = labels.tolist(), labels[level]
        self.design = Design.restore(design.structure, design.state() | {"groups": levels})
        self.data = with_values(data, names)
        n, slices = len(design.parameters), self.design.groups.slices
        self._from, self._to = [np.arange(n)], [np.arange(n)]
        for component, old, new in zip(components, design.groups.slices, slices, strict=True):
            if old.stop > old.start:  # a loaded fit may lack its subjects' effects
                self._from.append(n + old.start + kept[component.grouping])
                self._to.append(n + new.start + np.arange(len(kept[component.grouping])))
        ends = np.array([n + slices[c].stop for own in self.components for c in own], dtype=np.int64)
        self.places = ends - n_leaves + np.arange(n_leaves)[:, None]  # by leaf and effect

    def coefficients(self, fitted: Floats) -> Floats:
        """A fit's coefficients as this design has them, with every unknown effect at zero."""
        coefficients = np.zeros(len(self.design.parameters) + self.design.groups.size)
        for source, target in zip(self._from, self._to, strict=True):
            coefficients[target] = fitted[source]
        return coefficients


def by_row(data: ModelData, name: str) -> Any:
    return np.concatenate([part.values[name] for part in (data.segments, data.exposure_cells) if part])


def with_values(data: ModelData, columns: dict[str, Any]) -> ModelData:
    """The same with other values by row."""
    segments, exposure_cells = data.segments, data.exposure_cells
    n = len(segments.length) if segments else 0
    first, last = (
        {name: values[rows] for name, values in columns.items()} for rows in (np.s_[:n], np.s_[n:])
    )
    return replace(
        data,
        segments=segments and replace(segments, values=segments.values | first),
        exposure_cells=exposure_cells and replace(exposure_cells, values=exposure_cells.values | last),
    )


def _read(name: str, levels: Sequence[str], data: ModelData, units: Ints, alone: Flags) -> _Grouping:
    needed = np.ones(len(units), dtype=bool)
    if data.exposure_cells is not None:
        needed[-len(data.exposure_cells.events) :] = data.needed[group_key(name)]
    code, names = pd.factorize(by_row(data, group_key(name)))
    position = pd.Index(levels, dtype=object).get_indexer(names)
    pair = _pairs(units, code)
    holders = np.bincount(code[needed][np.unique(pair[needed], return_index=True)[1]], minlength=len(names))
    private = needed & (holders[code] == 1) & alone[units]
    # Importance sampling copes with a few such levels, and each grouping that is integrated out is costly.
    private &= 2 * len(np.unique(code[private])) >= np.count_nonzero(holders)
    unknown = needed & (private | (position[code] < 0))
    return _Grouping(name, np.maximum(position[code], 0), np.where(unknown, pair, _KNOWN))


def _nested(
    groupings: Sequence[_Grouping], data: ModelData, units: Ints
) -> tuple[Sequence[_Grouping], list[Ints], Ints]:
    """The groupings from the outermost in, each layer's parents, and each row's leaf."""
    chains = np.full(len(units), _KNOWN)
    if data.segments is not None:
        chains[: len(data.segments.length)] = data.segments.chain
    for order in permutations(sorted(groupings, key=lambda grouping: len(np.unique(grouping.unknown)))):
        # Rows that belong together join the unknown level that any of them has.
        labels: list[Ints] = []
        for grouping in reversed(order):
            label = grouping.unknown
            for together in (chains, *reversed(labels)):
                label = _joined(label, together)
            labels.insert(0, label)
        nodes, parents, nests = units, [], True
        for grouping, label in zip(order, labels, strict=True):
            inner = _pairs(nodes, label)
            parents.append(nodes[np.unique(inner, return_index=True)[1]])
            nodes, nests = inner, nests and _lies_within(grouping.unknown, inner)
        if nests and _lies_within(chains, nodes):
            return order, parents, nodes
    raise ModelError(
        f"A unit that is left out has several unknown effects of {quoted(g.name for g in groupings)}, which "
        "cross instead of nesting, so they cannot be integrated out. Leave out smaller units."
    )


def _pairs(first: Ints, second: Ints) -> Ints:
    """A number for each distinct pair."""
    return np.unique(first * (second.max() + 2) + second + 1, return_inverse=True)[1]


def _joined(label: Ints, together: Ints) -> Ints:
    shared = np.full(together.max() + 2, _KNOWN)
    np.maximum.at(shared, together, label)
    return np.where((label == _KNOWN) & (together != _KNOWN), shared[together], label)


def _lies_within(sets: Ints, nodes: Ints) -> bool:
    """Whether all the rows of each set are in one node."""
    rows = sets != _KNOWN
    return not rows.any() or len(np.unique(sets[rows])) == _pairs(sets[rows], nodes[rows]).max() + 1
