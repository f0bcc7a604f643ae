"""A figure for every policy and draw, interpolated between a few policies that are valued in full.

These model points serve on two levels. Many are valued in one central column, which is cheap, and give each
policy's figure there. Fewer are valued in all columns, and give how that figure changes from draw to draw.
A group with few different policies has them all for model points, so nothing is interpolated.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from msestimate.actuarial.engines.distributions.aggregate_distribution import Run
from msestimate.actuarial.engines.time_grid.grid import spread_over
from msestimate.actuarial.portfolio.basis import Basis
from msestimate.actuarial.portfolio.policy_features import Group, with_units
from msestimate.actuarial.portfolio.policy_values import (
    KEPT,
    PREMIUMS,
    Figure,
    ModelPoint,
    level_premiums,
    means,
    valued,
)
from msestimate.actuarial.portfolio.shared_ends import by_shared_ends
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import ModelError
from msestimate.markov.interpolation.kriging import Effort, Interpolant, interpolated
from msestimate.markov.uniformization.resolvent import product

FEW_COLUMNS = 32  # which cost little more than one
_BATCH = 2**19  # numbers in the arrays of one batch of rows
_WITHIN, _ROUGHEST = 0.1, 2e-4  # a model point's own error: as a share of that aimed at, and at most
_CHECKS, _SLACK = 12, 10  # policies that are valued alone, and times the tolerance by which they may differ
_SMALL = 1e-3  # a figure below this share of the typical one has its changes measured against that share


class Efforts(NamedTuple):
    central: Effort
    draws: Effort


@dataclass(frozen=True)
class Valuer:
    """Values the model points of a frame of policies."""

    basis: Basis
    frame: pd.DataFrame
    central: int  # the column of the MLE, or of a typical draw
    run: Run

    def of(self, frame: pd.DataFrame) -> "Valuer":
        return replace(self, frame=with_units(self.basis, frame))

    def values(
        self,
        figure: Figure,
        group: Group,
        points: Ints,
        *,
        in_all: bool,
        error: float,
        known: dict[int, Floats],
    ) -> Floats:
        """By point, state, output and column. Each may be off by `error`. `known` keeps the answers."""
        new = [point for point in points.tolist() if point not in known]
        policies = self.frame.iloc[group.examples[new]].to_dict("records")
        # Where there is nothing to interpolate, no other points will average away the noise of a simulation.
        alone = len(points) == len(group.examples)
        tasks = [
            ModelPoint(policy, _states_of(group, point, alone), *(() if alone else (error, point)))
            for policy, point in zip(policies, new, strict=True)
        ]
        basis = self.basis if in_all else replace(self.basis, column=self.central)
        for point, task, found in zip(
            new, tasks, self.run(partial(valued, figure, basis), tasks), strict=True
        ):
            known[point] = np.zeros((len(group.states), *found.shape[1:]))
            known[point][[group.states.index(state) for state in task.states]] = found
        return np.array([known[point] for point in points.tolist()])


def _states_of(group: Group, point: int, alone: bool) -> list[str]:
    if not alone or group.in_every_state or len(group.states) == 1:
        return group.states
    return [group.states[state] for state in np.unique(group.state[group.point == point])]


class GroupValues:
    """A figure of each policy in a group. Arrays are by row, output and perhaps column."""

    def __init__(self, valuer: Valuer, group: Group, figure: Figure, efforts: Efforts) -> None:
        self.group, self._efforts, self._columns = group, efforts, valuer.basis.ensemble.columns
        self._valuer, self._figure, self._central_column = valuer, figure, valuer.central
        self._across_states = (PREMIUMS, KEPT) if figure is means else ()
        self._is_small = efforts.draws.takes_all(len(group.examples)) or self._columns <= FEW_COLUMNS
        errors = [min(_WITHIN * effort.tolerance, _ROUGHEST) for effort in efforts]
        self._in_all = partial(
            valuer.values, figure, group, in_all=True, error=errors[not self._is_small], known={}
        )
        self._in_one: Callable[[Ints], Floats] = partial(
            valuer.values, figure, group, in_all=False, error=errors[0], known={}
        )

    @property
    def errors(self) -> tuple[float, float]:
        """The typical relative error of a central figure, and of its changes if they were asked for."""
        central = self._central_level[0].error() if self._shared is None else self._shared[1]
        changes = vars(self).get("_changes")
        return central, changes.error() if changes else 0.0

    @cached_property
    def central(self) -> Floats:
        if self._shared is not None:
            return np.asarray(self._shared[0][self.group.point, self.group.state])
        level, sizes, at_points = self._central_level
        group, count = self.group, len(self.group.examples)
        points = np.array_split(np.arange(count), count * len(level.chosen) // _BATCH + 1)
        found = np.concatenate([level.at(some) for some in points]).reshape(count, *sizes.shape)
        found = sizes * np.sinh(found)
        found = np.where((at_points >= 0).all(axis=0), np.maximum(found, 0.0), found)
        found[:, ~np.isfinite(at_points).all(axis=0)] = np.inf
        found[level.chosen] = at_points
        return np.asarray(found[group.point, group.state])

    @cached_property
    def scales(self) -> Floats:
        """The sizes against which changes in the central figures are measured."""
        return _scales(self.central, self._central_level[1][self.group.state])

    def sums(self, amounts: Floats) -> Iterator[tuple[Ints, Floats]]:
        """Some places among the group's rows, and the sum of `amounts` times their outputs in each column."""
        central = product(amounts, self.central).sum(axis=1, keepdims=True)
        used = np.flatnonzero(amounts.any(axis=0))
        for places in _in_batches(self.group, self._columns):
            if self._columns == 1:
                yield places, central[places]
                continue
            sizes = (amounts[places] * self.scales[places])[:, None, used]
            weights = (self._changes.weights(self.group.point[places])[..., None] * sizes).reshape(
                len(places), -1
            )
            changes = self._changes_at_points[:, self.group.state[places[0]], used]
            yield places, central[places] + _combined(weights, changes.reshape(-1, self._columns))

    def totals(self, amounts: Floats, labels: Ints, count: int) -> Floats:
        """The sum of `amounts` times the figures for each of `count` labels, by label, output and column."""
        totals = np.zeros((count, self.central.shape[1], self._columns))
        with np.errstate(invalid="ignore"):
            np.add.at(totals[..., 0], labels, product(amounts, self.central))
            totals[..., 1:] = totals[..., :1]
            if self._columns > 1:
                shares = _shares(self._changes, self.group, amounts * self.scales, labels, count)
                for output, own in enumerate(shares):
                    changes = self._changes_at_points[:, :, output]
                    totals[:, output] += _combined(own.reshape(count, -1), changes.reshape(-1, self._columns))
        return totals

    @cached_property
    def _central_level(self) -> tuple[Interpolant, Floats, Floats]:
        """Figures are interpolated as asinh(figure / size), which is a logarithm that can pass zero."""
        sizes: list[Floats] = []

        def transformed(points: Ints) -> Floats:
            values = _finite(self._central_values(points))
            sizes[:] = sizes or [_typical(values, self._across_states)]
            return np.arcsinh(values / sizes[0]).reshape(len(points), -1)

        effort = self._efforts.central if self._shared is None else Effort.fixed(_CHECKS, 1)
        level = interpolated(self.group.features, transformed, effort)
        return level, sizes[0], self._central_values(level.chosen)

    @cached_property
    def _shared(self) -> tuple[Floats, float] | None:
        """The central figures by point from `by_shared_ends`, and their error, if a check bears them out."""
        valuer, group, effort = self._valuer, self.group, self._efforts.central
        if self._figure not in (means, level_premiums) or len(group.examples) <= effort.most:
            return None
        known: dict[int, Floats] = {}

        def values_of(frame: pd.DataFrame, figure: Figure, own: Group, points: Ints) -> Floats:
            error = _WITHIN * effort.tolerance
            return valuer.of(frame).values(figure, own, points, in_all=False, error=error, known=known)[
                ..., 0
            ]

        try:
            found = by_shared_ends(
                valuer.basis, valuer.frame.iloc[group.examples], group.states, values_of, effort
            )
        except ModelError:
            return None  # a longer policy may begin at an age for which an amount or a rate is not given
        if found is None:
            return None
        benefits, premiums = found[..., 0], found[..., 1]
        with np.errstate(invalid="ignore", divide="ignore"):
            outputs = (
                [benefits, 0 * benefits, premiums, premiums]
                if self._figure is means
                else [benefits / premiums]
            )
            found, checked = np.stack(outputs, axis=-1), spread_over(np.arange(len(found)), _CHECKS)
            truth = self._central_values(checked)
            errors = np.abs(found[checked] - truth) / np.hypot(truth, _typical(truth, self._across_states))
        by_point = errors.max(axis=(1, 2))
        return (found, float(np.median(by_point))) if by_point.max() <= _SLACK * effort.tolerance else None

    def _central_values(self, points: Ints) -> Floats:
        if self._is_small:
            return self._in_all(points)[..., self._central_column]
        return self._in_one(points)[..., 0]

    @cached_property
    def _changes(self) -> Interpolant:
        def changes(points: Ints) -> Floats:
            return _finite(self._relative_changes(points)).reshape(len(points), -1)

        return interpolated(self.group.features, changes, self._efforts.draws)

    @cached_property
    def _changes_at_points(self) -> Floats:
        return self._relative_changes(self._changes.chosen)

    def _relative_changes(self, points: Ints) -> Floats:
        values = self._in_all(points)
        central = values[..., self._central_column]
        with np.errstate(invalid="ignore"):
            return (values - central[..., None]) / _scales(central, self._central_level[1])[..., None]


def group_total(
    valuer: Valuer,
    group: Group,
    figure: Figure,
    scales: Floats,
    amounts: Floats,
    effort: Effort,
    *,
    in_all: bool,
) -> Floats:
    """The sum of `amounts` times a figure that has many outputs, by output and column.

    The group has one state, and `scales` and `amounts` are by row of the frame. The outputs come in as many
    equal runs as those have columns. Within each run, the figure over the row's scale is interpolated.
    """
    known: dict[int, Floats] = {}
    at_points = scales[group.examples]

    def relative(points: Ints) -> Floats:
        values = valuer.values(figure, group, points, in_all=in_all, error=_ROUGHEST, known=known)[:, 0]
        return (
            values.reshape(len(points), scales.shape[1], -1, values.shape[-1])
            / at_points[points, :, None, None]
        )

    level = interpolated(
        group.features, lambda points: _finite(relative(points)).reshape(len(points), -1), effort
    )
    shares = _shares(level, group, (amounts * scales)[group.rows], np.zeros_like(group.rows), 1)
    values = relative(level.chosen)
    total = np.concatenate([_combined(own[:, :, 0], values[:, run])[0] for run, own in enumerate(shares)])
    # Some weights are negative, which can take a sum that is all but zero below it.
    return np.maximum(total, 0.0) if (values >= 0).all() and (amounts[group.rows] >= 0).all() else total


def _in_batches(group: Group, width: int) -> Iterator[Ints]:
    """Places among the rows, a few at a time and all in one state."""
    for state in range(len(group.states)):
        places = np.flatnonzero(group.state == state)
        yield from np.array_split(places, min(len(places) * width // _BATCH + 1, len(places)))


def _shares(level: Interpolant, group: Group, amounts: Floats, labels: Ints, count: int) -> Floats:
    """The weights of the model points in sums over rows, by column of `amounts`, label, point and state."""
    shares = np.zeros((amounts.shape[1], count, len(level.chosen), len(group.states)))
    for places in _in_batches(group, len(level.chosen)):
        weights, rows = level.weights(group.point[places]), np.arange(len(places))
        for own, column in zip(shares, _finite(amounts[places]).T, strict=True):
            summing = csr_array((column, (labels[places], rows)), shape=(count, len(places)))
            own[..., group.state[places[0]]] += summing @ weights
    return shares


def _typical(values: Floats, across_states: Sequence[int]) -> Floats:
    """By state and output, the size below which a figure's error counts as it stands, not as a share of it.

    That is small beside the figure itself. For the outputs `across_states`, it is their size in the state
    where they are largest, since premiums that a claimant may one day pay again need few digits.
    """
    sizes = np.abs(values)
    sizes = np.maximum(np.median(sizes, axis=0), sizes.max(axis=0) / 100)
    shared = np.isin(np.arange(sizes.shape[1]), across_states) & (len(sizes) > 1)
    sizes = np.where(shared, sizes.max(axis=0), sizes / 50)
    return np.where(sizes > 0, sizes, 1.0)


def _scales(values: Floats, sizes: Floats) -> Floats:
    return np.asarray(np.hypot(_finite(values), _SMALL * sizes))


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0.0)


def _combined(weights: Floats, known: Any) -> Floats:
    """Their product, in which an outlying draw's infinity reaches only the sums that it has a weight in."""
    finite = np.isfinite(known)
    if finite.all():
        return np.tensordot(weights, known, axes=1)
    found = np.tensordot(weights, _finite(known), axes=1)
    return np.where(np.tensordot(weights != 0, ~finite, axes=1), np.inf, found)
