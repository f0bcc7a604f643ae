"""Grouping observations into bands of age or time, or by the levels of a column."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from msestimate.core.arguments import numbers
from msestimate.core.arrays import Floats, Ints
from msestimate.core.errors import DataError, ModelError
from msestimate.core.state_names import name_of
from msestimate.inference.diagnostics.replication.piecewise_rates import INSTANT
from msestimate.observations.files.columns import Covariate

_MOST_VALUES = 12  # of a column of numbers that are taken as levels


@dataclass(frozen=True)
class Bands:
    """A row of `labels` for each band. `of` gives the band of each observation, or −1 for none."""

    labels: pd.DataFrame
    of: Callable[[Any], Ints]
    cuts: dict[str, Floats] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.labels)

    def crossed(self, other: "Bands") -> "Bands":
        def of(parts: Any) -> Ints:
            first, second = self.of(parts), other.of(parts)
            return np.where((first < 0) | (second < 0), -1, first * len(other) + second)

        left, right = (side.labels.drop(columns=["start", "end"], errors="ignore") for side in (self, other))
        return Bands(left.merge(right, how="cross"), of, self.cuts | other.cuts)


def joined_cuts(each: Iterable[dict[str, Floats]]) -> dict[str, Floats]:
    joined: dict[str, Floats] = {}
    for cuts in each:
        joined |= {
            scale: np.union1d(joined[scale], own) if scale in joined else own for scale, own in cuts.items()
        }
    return joined


def read_cuts(given: Sequence[float] | float, argument: str) -> Floats:
    found = np.unique(numbers(given, f"`{argument}` must be numbers"))
    if not len(found) or not np.isfinite(found).all():
        raise ModelError(f"`{argument}` must be a list of finite numbers, not {given!r}.")
    return found


def even_cuts(values: Floats, weights: Floats, bands: int) -> Floats:
    """Round numbers that divide the weight about evenly. A value on a cut is in the band below it."""
    known = ~np.isnan(values) & (weights > 0)
    values, weights = values[known], weights[known]
    if not len(values) or np.ptp(values) < 1e-6:
        return np.zeros(0)
    shares = [0.1, 0.9, *np.arange(1, bands) / bands]
    low, high, *cuts = np.quantile(values, shares, weights=weights, method="inverted_cdf")
    digits = 1 - math.floor(math.log10(high - low if high - low > 1e-6 else np.ptp(values)))
    rounded = np.unique(np.ceil((np.array(cuts) - INSTANT) * 10.0**digits) / 10.0**digits)
    inside = rounded[(rounded >= values.min() - INSTANT) & (rounded < values.max() - INSTANT)]
    return inside if len(inside) else np.array([values[values < values.max() - 1e-7].max()]).round(9)


def band_of(values: Floats, cuts: Floats) -> Ints:
    return np.where(np.isnan(values), -1, np.searchsorted(cuts, values - 2 * INSTANT))


def band_labels(name: str, cuts: Floats, low: float, high: float) -> pd.DataFrame:
    """`low` and `high` are the ends of the data."""
    texts = ["all"]
    if len(cuts):
        texts = [f"up to {cuts[0]:g}", *(f"{a:g} to {b:g}" for a, b in pairwise(cuts)), f"over {cuts[-1]:g}"]
    ends = np.array([min([low, *cuts]), *cuts, max([high, *cuts])])
    return pd.DataFrame({label_column(name): texts, "start": ends[:-1], "end": ends[1:]})


def label_column(name: str) -> str:
    """A column of the data may have the name of one of the table's own."""
    taken = (
        "transition",
        "state",
        "start",
        "end",
        "exposure",
        "observed",
        "expected",
        "lower",
        "upper",
        "z",
        "ratio",
    )
    return f"{name} (group)" if name in taken else name


def levels_of(
    name: str, column: Covariate, cuts: Floats | None, weights: Floats
) -> tuple[pd.DataFrame, Ints]:
    """The labels of a column's levels, or of its bands if it has many numbers, and each value's position."""
    values, known = column.values, ~np.isnan(column.values)
    if not known.any():
        raise DataError(f"Column {name!r} has no values.")
    if column.levels is not None and cuts is not None:
        raise ModelError(f"Column {name!r} holds names, which `cuts` cannot divide. Leave `cuts` out.")
    distinct = np.unique(values[known])
    if column.levels is None and (cuts is not None or len(distinct) > _MOST_VALUES):
        cuts = even_cuts(values, weights, 4) if cuts is None else cuts
        return band_labels(name, cuts, distinct[0], distinct[-1]), band_of(values, cuts)
    names = [column.levels[int(value)] if column.levels else name_of(value) for value in distinct.tolist()]
    return pd.DataFrame({label_column(name): names}), np.where(known, np.searchsorted(distinct, values), -1)


def round_grid(low: float, high: float, most: int) -> Floats:
    """At most about so many round numbers, evenly spaced, above `low` and up to `high`."""
    rough = (high - low) / most
    unit = 10.0 ** math.floor(math.log10(rough))
    step = next(unit * size for size in (1, 2, 2.5, 5, 10) if unit * size >= rough)
    return (np.arange(math.floor(low / step + 1e-9) + 1, math.floor(high / step + 1e-9) + 1) * step).round(9)
