"""What an aging fit keeps of how it was made."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from msestimate.observations.provenance import Provenance


@dataclass(frozen=True)
class AgingRecord:
    """The defaults are those of given parameters."""

    method: str = "known"
    loglik: float = math.nan
    estimated: int = 0  # parameters, for the AIC
    converged: bool = True
    seed: int | None = None
    notes: tuple[str, ...] = ()  # of the fit alone
    caveats: tuple[str, ...] = ()  # of the fit and of every result
    warnings: tuple[str, ...] = ()
    data: Provenance | None = None
    ages: tuple[float, float] | None = None  # the range of the data
    levels: tuple[str, ...] = ("",)  # of the groups
    family: str = "poisson"
    dispersion: float = 1.0  # a cell's variance over its mean, as the bands have it
    cells: dict[str, dict[str, float]] = field(default_factory=dict)  # the rows of `dispersion()`
    verdicts: dict[str, list[str]] = field(default_factory=dict)  # by label, the status and any partners

    @classmethod
    def restored(cls, values: Mapping[str, Any]) -> "AgingRecord":
        """From JSON, which has made lists of the tuples."""
        data = values["data"] and Provenance(**_with_tuples(values["data"]))
        fields: dict[str, Any] = _with_tuples(values) | {"data": data}
        return cls(**fields)


def _with_tuples(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: tuple(value) if isinstance(value, list) else value for name, value in values.items()}


def label_of(name: str, level: str) -> str:
    """``exponent``, or ``exponent[1911]`` for a group."""
    return f"{name}[{level}]" if level else name
