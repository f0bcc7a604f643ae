"""What a fit keeps of how its fitting went."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

from msestimate.inference.dispersion import POISSON
from msestimate.observations.provenance import Provenance


@dataclass(frozen=True)
class Record:
    """It is saved as JSON under these names. The defaults are those of parameters that were given."""

    loglik: float = math.nan
    converged: bool = True
    seed: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    data: Provenance | None = None
    family: str = POISSON
    cells: dict[str, dict[str, Any]] = field(default_factory=dict)  # the rows of `fit.dispersion()`

    @classmethod
    def restored(cls, values: Mapping[str, Any]) -> Self:
        """From JSON. Fields that an earlier format lacks take their defaults."""
        data = values["data"] and Provenance(**_fields_of(Provenance, values["data"]))
        return cls(**_fields_of(cls, {**values, "data": data}))


def _fields_of(kind: Any, values: Mapping[str, Any]) -> dict[str, Any]:
    """The arguments of a dataclass, whose tuples JSON has made into lists."""
    given = {field.name: values[field.name] for field in fields(kind) if field.name in values}
    return {name: tuple(value) if isinstance(value, list) else value for name, value in given.items()}
