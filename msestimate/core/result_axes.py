"""The labelled axes of a result: finding a label, and lining two results up."""

import math
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.core.state_names import name_of, transition_name

Coords: TypeAlias = Mapping[str, Sequence[Any]]


def is_numeric(labels: Sequence[Any]) -> bool:
    """Whether an axis holds numbers, such as times, rather than names."""
    return all(isinstance(label, Real) for label in labels)


def spelt(label: object) -> str:
    """A state or a transition in its one standard spelling."""
    text = name_of(label)
    return transition_name(text) if "->" in text or "→" in text else text


def shown(label: object) -> str:
    """A label, or a tuple with one from each axis, as it reads in a sentence."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)


def position(label: object, labels: Sequence[Any]) -> int | None:
    """Where a label stands on an axis, if anywhere."""
    if isinstance(label, Real) and is_numeric(labels):
        # 0.3 must find the 0.30000000000000004 that a range of times holds.
        gaps = [0.0 if label == known else abs(float(label) - known) for known in labels]
        nearest = int(np.argmin(gaps))
        return nearest if math.isclose(label, labels[nearest], rel_tol=1e-12) else None
    names = [name_of(known) for known in labels]
    name = name_of(label) if name_of(label) in names else spelt(label)
    return names.index(name) if name in names else None


def locate(label: object, coords: Coords) -> tuple[str, int]:
    """The dimension and position of a label.

    A number is sought only among numbers if an axis has them, so that a time that was not asked for
    cannot be taken for the state of the same name.
    """
    if not coords:
        raise ModelError(f"This result is a single number, with no label {label!r}. Use it as it is.")
    same_kind = [dim for dim, labels in coords.items() if is_numeric(labels) == isinstance(label, Real)]
    dims = same_kind or list(coords)
    for dim in dims:
        found = position(label, coords[dim])
        if found is not None:
            return dim, found
    valid = [name_of(known) for dim in dims for known in coords[dim]]
    raise ModelError(f"This result has no {' or '.join(dims)} {name_of(label)!r}. {choices(label, valid)}")


def aligned(values: Floats, coords: Coords, target: Coords) -> Floats:
    """Arrange values of shape (column, *coords) so that they broadcast against (column, *target)."""
    for axis, (dim, labels) in enumerate(coords.items(), start=1):
        if list(labels) != list(target[dim]):
            values = values.take(_order(dim, labels, target[dim]), axis=axis)
    axes = [1 + list(coords).index(dim) for dim in target if dim in coords]
    shape = [len(labels) if dim in coords else 1 for dim, labels in target.items()]
    return values.transpose(0, *axes).reshape(len(values), *shape)


def _order(dim: str, labels: Sequence[Any], wanted: Sequence[Any]) -> list[int]:
    order = [found for label in wanted if (found := position(label, labels)) is not None]
    if len(order) != len(wanted) or sorted(order) != list(range(len(labels))):
        raise ModelError(
            f"Two results combine label by label, but one has {dim} {quoted(wanted)} and the other "
            f"{quoted(labels)}. Ask for the same labels, or pick one from each, as in result['total']."
        )
    return order
