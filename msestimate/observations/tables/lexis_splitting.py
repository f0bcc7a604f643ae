"""Cutting stretches of follow-up where they cross the cuts of a time scale: age, period or duration."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from numbers import Real
from typing import TypeAlias

import numpy as np

from msestimate.core.arrays import Floats, Ints, expand
from msestimate.core.errors import DataError

Cuts: TypeAlias = float | Sequence[float]

# Years, about 30 ms. An age worked out as 59.1 + 0.9 must count as being on the cut at 60.
TOLERANCE = 1e-9
_MOST_BANDS = 100_000


def edges_of(cuts: Cuts, low: float, high: float, argument: str) -> Floats:
    """The edges of bands that cover `low` to `high`, from a step or from a list of cuts.

    A step cuts at its multiples. A list is extended to the whole numbers just outside the range.
    """
    given = np.asarray(cuts, dtype=object)
    numeric = all(isinstance(cut, Real) and not isinstance(cut, bool) for cut in given.ravel())
    if not numeric or given.ndim > 1 or not given.size or np.isnan(values := given.astype(float)).any():
        raise DataError(f"`{argument}` must be a step such as 1, or cuts such as [60, 70], not {cuts!r}.")
    low, high = low + TOLERANCE, high - TOLERANCE
    if given.ndim == 0:
        step = float(values)
        if not 0 < step < np.inf or (high - low) / step > _MOST_BANDS:
            raise DataError(f"`{argument}` is a step in years, which cannot be {cuts!r}. Try 1.")
        first = np.floor(low / step)
        return (np.arange(first, max(np.ceil(high / step), first + 1) + 1) * step).round(12)
    values = values[np.isfinite(values)]
    if not len(values) or (np.diff(values) <= 0).any():
        raise DataError(f"The cuts in `{argument}` must rise, but they are {cuts!r}. Sort them.")
    below = [np.floor(low)] if low < values[0] else []
    above = [np.ceil(high)] if high > values[-1] else []
    return np.concatenate([below, values, above])


@dataclass(frozen=True)
class Pieces:
    """Parts of segments of follow-up, in order. Times are years since the start of the segment."""

    segment: Ints
    begin: Floats
    end: Floats
    bands: dict[str, Ints] = field(default_factory=dict)  # by scale, the band that each piece lies in

    @classmethod
    def whole(cls, lengths: Floats) -> "Pieces":
        return cls(np.arange(len(lengths)), np.zeros(len(lengths)), lengths)

    def split(self, scale: str, starts: Floats, edges: Floats) -> "Pieces":
        """Cut at the `edges` of a scale that reads `starts` at the start of each segment.

        A piece that ends on an edge lies in the band that ends there.
        """
        start, top = starts[self.segment], len(edges) - 2
        last = np.clip(np.searchsorted(edges, start + self.end - TOLERANCE) - 1, 0, top)
        first = np.clip(np.searchsorted(edges, start + self.begin + TOLERANCE) - 1, 0, last)
        piece, part = expand(last - first + 1)
        band = first[piece] + part
        return Pieces(
            self.segment[piece],
            np.where(part == 0, self.begin[piece], edges[band] - start[piece]),
            np.where(band == last[piece], self.end[piece], edges[band + 1] - start[piece]),
            {name: bands[piece] for name, bands in self.bands.items()} | {scale: band},
        )
