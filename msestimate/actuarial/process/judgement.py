"""Expert judgement about a factor, as one value for each draw.

The values are evenly spaced quantiles, shuffled by the factor's name. One judgement is therefore the same in
every life and scenario that it enters, and independent of the fit and of judgements under other names.
"""

import hashlib
import math
from typing import Any, Protocol, TypeAlias, runtime_checkable

import numpy as np
from scipy.special import ndtri

from msestimate.core.arguments import is_number
from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.errors import ModelError
from msestimate.core.estimate import Estimate, readable

# Known rates have no draws, so a judgement brings its own. An odd number has the median among them.
JUDGED = Ensemble("judgement", 1001)


@runtime_checkable
class HasQuantiles(Protocol):
    """A distribution of `scipy.stats`."""

    def ppf(self, probabilities: Any) -> Any: ...


Factor: TypeAlias = float | Estimate | tuple[float, float] | list[float] | HasQuantiles


def is_judgement(factor: object) -> bool:
    return isinstance(factor, tuple | list | HasQuantiles) or hasattr(factor, "icdf")


def judged(factor: Any, name: str, ensemble: Ensemble) -> tuple[Floats, str]:
    """The factor by column, with its median beside an MLE, and its description."""
    seed = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8])
    levels = (np.random.default_rng(seed).permutation(ensemble.draws) + 0.5) / ensemble.draws
    values = _quantiles(factor, np.append([0.025, 0.975, 0.5], levels), name)
    if not np.isfinite(values).all():
        raise ModelError(
            f"The distribution of the factor on {name} has no finite quantiles. Check its parameters."
        )
    low, high, median = (readable(float(f"{value:.3g}")) for value in values[:3])
    return values[3 - ensemble.has_mle :], f"{median} (by judgement, 95% from {low} to {high})"


def _quantiles(factor: Any, levels: Floats, name: str) -> Floats:
    if not isinstance(factor, tuple | list):
        return np.asarray(
            (factor.ppf if isinstance(factor, HasQuantiles) else factor.icdf)(levels), dtype=float
        )
    if not (len(factor) == 2 and all(map(is_number, factor)) and 0 < factor[0] <= factor[1] < math.inf):
        raise ModelError(
            f"A range for the factor on {name} is (low, high), two rising numbers above 0 that hold it with "
            f"95% probability, not {factor!r}."
        )
    low, high = np.log(factor)
    return np.asarray(np.exp((low + high) / 2 + (high - low) / 2 * ndtri(levels) / ndtri(0.975)))
