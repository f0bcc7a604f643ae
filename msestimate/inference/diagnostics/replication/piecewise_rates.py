"""A model's rates as constant on short pieces of each interval of follow-up."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints, closes_run, expand
from msestimate.inference.diagnostics.protocols import Draw, GeneratingModel, Values

INSTANT = 1e-9  # years: what rounding may leave between two readings of one moment

# The work grows with the rates, and an extreme draw may have any. So they are capped where the stays
# are too short to be observed.
_MOST_STAYS = 500.0  # in the mean time between visits
_FASTEST = 1e4  # a year, where every transition is observed


def split(length: Floats, clocks: Sequence[tuple[Floats, Floats]]) -> tuple[Ints, Floats, Floats]:
    """Each part's interval, and its start and end in years from the interval's start.

    Each clock is its reading at the start of every interval, and the rising readings at which to cut.
    """
    owners, starts = [np.arange(len(length))], [np.zeros(len(length))]
    for reading, cuts in clocks:
        first, last = (
            np.searchsorted(cuts, reading + INSTANT),
            np.searchsorted(cuts, reading + length - INSTANT),
        )
        owner, position = expand(np.maximum(last - first, 0))
        owners.append(owner)
        starts.append(cuts[first[owner] + position] - reading[owner])
    owner, start = np.concatenate(owners), np.concatenate(starts)
    order = np.lexsort((start, owner))
    owner, start = owner[order], start[order]
    return owner, start, np.where(closes_run(owner), length[owner], np.roll(start, -1))


def later(values: Values, clocks: Collection[str], row: Ints, years: Floats) -> dict[str, Any]:
    """These rows of a table, with the clocks advanced by so many years."""
    return {name: column[row] + years if name in clocks else column[row] for name, column in values.items()}


class PiecewiseRates:
    """The pieces of intervals, which each have fixed covariates and at least one piece."""

    def __init__(
        self,
        model: GeneratingModel,
        values: Values,
        clocks: Collection[str],
        start: Floats,
        stop: Floats,
        exact: Flags,
    ) -> None:
        """`values` have the clocks at each interval's start. It is `exact` if every transition is dated."""
        breaks = [(values[clock], cuts) for clock, cuts in model.breaks().items()]
        owner, begin, end = split(stop - start, breaks)
        steps = np.maximum(np.ceil((end - begin) / model.longest_piece), 1).astype(np.int64)
        part, position = expand(steps)
        length = ((end - begin) / steps)[part]
        self.interval, offset = owner[part], begin[part] + position * length
        self.starts = start[self.interval] + offset
        self.stops = np.where(closes_run(self.interval), stop[self.interval], np.roll(self.starts, -1))
        last = np.flatnonzero(closes_run(self.interval))
        self.ranges = np.column_stack([np.append(0, last[:-1] + 1), last])  # by interval: its first and last
        self._origin = model.phases.hidden.origin
        self._ceiling = np.where(
            exact[self.interval], _FASTEST, _MOST_STAYS / max(np.mean(stop - start), INSTANT)
        )
        self._evaluate = model.rates(later(values, clocks, self.interval, offset + length / 2), length)
        self._cache: dict[Draw, Floats] = {}

    def rates(self, draw: Draw) -> Floats:
        """By piece and transition."""
        if draw not in self._cache:
            rates, origin = self._evaluate(draw), self._origin
            if rates.max() * len(origin) > self._ceiling.min():
                rates = rates / np.maximum(rates @ (origin[:, None] == origin) / self._ceiling[:, None], 1)
            self._cache = {key: cached for key, cached in self._cache.items() if key is None}
            self._cache[draw] = np.ascontiguousarray(rates)
        return self._cache[draw]
