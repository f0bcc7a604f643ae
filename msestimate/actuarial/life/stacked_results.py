"""The results of several lives stacked into one `Estimate`, with their notes merged."""

from collections import Counter
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from msestimate.core.errors import ModelError, counted
from msestimate.core.estimate import Estimate, paired
from msestimate.core.result_axes import Coords, is_numeric

_OWN_NOTES = 6  # notes that hold for only some of the lives, beyond which the rest are counted


def stacked(results: Sequence[Estimate], axes: Coords, who: Sequence[str]) -> Estimate:
    """`results` run over `axes` with the last one fastest, and `who` says in words whose each is."""
    first = results[0]
    if any(list(result.coords) != list(first.coords) for result in results):
        raise ModelError("These lives give results with different axes. Take each of them by itself.")
    ensemble = reduce(paired, (result.ensemble for result in results))
    inner = {dim: _union([result.coords[dim] for result in results]) for dim in first.coords}
    shape = tuple(map(len, inner.values()))
    values, beyond = (
        np.full((len(results), ensemble.columns, *shape), np.nan),
        np.zeros((len(results), *shape)),
    )
    places = {dim: {label: place for place, label in enumerate(labels)} for dim, labels in inner.items()}
    for i, result in enumerate(results):
        cells = np.ix_(*([places[dim][label] for label in labels] for dim, labels in result.coords.items()))
        own: Any = (slice(None), *cells)
        values[i][own] = result.values
        beyond[i : i + 1][own] = 0.0 if result._beyond is None else result._beyond
    notes = attributed([result._notes for result in results], who)
    if any(result.values.shape[1:] != shape for result in results):
        notes.append("Not every life has a result for every label. Those that it lacks are NaN.")
    coords = {f"profile_{dim}" if dim in inner else dim: labels for dim, labels in axes.items()} | inner
    full = tuple(map(len, coords.values()))
    return Estimate(
        np.moveaxis(values, 0, 1).reshape(ensemble.columns, *full),
        ensemble,
        name=first.name,
        coords=coords,
        notes=notes,
        beyond_data=None if all(result._beyond is None for result in results) else beyond.reshape(full),
    )


def _union(axes: Sequence[Sequence[Any]]) -> list[Any]:
    labels = list(dict.fromkeys(label for axis in axes for label in axis))
    return sorted(labels) if is_numeric(labels) and any(list(axis) != labels for axis in axes) else labels


def attributed(notes: Sequence[Sequence[str]], who: Sequence[str]) -> list[str]:
    """The notes that all have, and then those that only some have, with whose they are."""
    counts = Counter(note for own in notes for note in dict.fromkeys(own))
    shared = [note for note, count in counts.items() if count == len(notes)]
    some = [note for note, count in counts.items() if count < len(notes)]
    own = []
    for note in some[:_OWN_NOTES]:
        whose = [name for name, said in zip(who, notes, strict=True) if note in said]
        others = f" and {counted(len(whose) - 1, 'other')}" if len(whose) > 1 else ""
        own.append(f"For {whose[0]}{others}: {note}")
    if len(some) > _OWN_NOTES:
        own.append(f"The separate results have {counted(len(some) - _OWN_NOTES, 'more note')}.")
    return shared + own
