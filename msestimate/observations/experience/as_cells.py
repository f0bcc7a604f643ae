"""Data of any kind, with each `Experience` among them cut into the cells that a model needs."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from msestimate.observations.digests import hashed
from msestimate.observations.experience.cells.grids import CLOCK_NAMES, Needs
from msestimate.observations.experience.experience import Experience

_BY_CHANCE = 0.01  # of the policies of two blocks may agree in their numbers and dates of issue


def as_cells(data: Any, needs: Callable[[], Mapping[str, Needs]], by: Sequence[str] | None = None) -> Any:
    """With `by`, they are also cut by those columns and on every clock, which a check of the model needs."""
    listed = isinstance(data, list | tuple)
    sources = data if listed else [data]
    if not any(isinstance(source, Experience) for source in sources):
        return data
    own = needs()
    if by is not None and any(each.is_fixed for each in own.values()):
        columns = Needs(columns=tuple(name for name in by if name not in (*CLOCK_NAMES, "time")))
        own, by = {name: each | columns for name, each in own.items()}, None
    cut = [source._cells(own, by) if isinstance(source, Experience) else source for source in sources]
    return cut if listed else cut[0]


def shares_days(one: object, other: object) -> bool:
    """Whether two sources are experience studies that follow some of the same policies on the same days."""
    if not (isinstance(one, Experience) and isinstance(other, Experience)):
        return False
    if one.end < other.start or other.end < one.start:
        return False
    keys = [
        hashed(own.policies.identifiers.keys[own.used_policies], own.policies.issue[own.used_policies])
        for own in (one._histories, other._histories)
    ]
    return bool(np.isin(keys[0], keys[1]).mean() > _BY_CHANCE)
