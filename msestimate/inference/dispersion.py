"""How far counts of events scatter about a fit, and the families that allow for more than Poisson's."""

from typing import Any

import numpy as np
from scipy.special import chdtrc

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, choices

POISSON, QUASI, NEGATIVE_BINOMIAL = "poisson", "quasi-poisson", "negative-binomial"
_FAMILIES = {"fit": (POISSON, QUASI, NEGATIVE_BINOMIAL), "sample": (POISSON, NEGATIVE_BINOMIAL)}
SPARSE = 0.2  # expected events, below which one event in a cell would swamp Pearson's statistic
_NOTABLE = 1.2  # a dispersion that makes intervals a tenth too narrow
_UNLIKELY = 0.002


def family_named(given: object, method: str) -> str:
    """`method` is "fit" or "sample"."""
    family = str(given).strip().lower().replace("_", "-").replace(" ", "-")
    if family not in _FAMILIES[method]:
        raise ModelError(f"`{method}` has no family {given!r}. {choices(given, _FAMILIES[method])}")
    return family


def too_scattered(squares: Floats, means: Floats, used: float) -> bool:
    """Pearson's test, with the chi-squared distribution scaled to the statistic's variance in small cells."""
    left = len(squares) - used
    if left < 1 or squares.sum() < _NOTABLE * left:
        return False
    stretch = np.mean(1 + 0.5 / means)
    return bool(chdtrc(left / stretch, squares.sum() / stretch) < _UNLIKELY)


def overdispersion_warnings(table: dict[str, dict[str, Any]], method: str) -> list[str]:
    found = [f"{row['dispersion']:.3g} for {name!r}" for name, row in table.items() if row["overdispersed"]]
    if not found:
        return []
    options = " or ".join(f"family={family!r}" for family in _FAMILIES[method][1:])
    return [
        f"The events are overdispersed, so the intervals are too narrow: Pearson's dispersion is "
        f"{', '.join(found)}, where a Poisson count has 1. Pass {options} to widen them, or add terms that "
        "the rates lack."
    ]
