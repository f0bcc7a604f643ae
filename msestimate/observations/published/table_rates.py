"""Looking up the rates of a standard table, once it is known which of its columns are clocks.

A yearly probability q stands for the constant rate −ln(1 − q). An improvement scale f projects a figure from
its base year b as q(x, y) = q(x, y − 1) · (1 − f(x, y)), in whole calendar years, as the Society of
Actuaries' scales are applied. A scale's first and last ages serve all younger and older ones, and its last
year all later years.
"""

from collections.abc import Collection
from itertools import product

import numpy as np

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.core.clocks import CLOCKS
from msestimate.core.state_names import name_of
from msestimate.observations.files.row_errors import RowNames
from msestimate.observations.published.standard_table import Improvement, StandardTable
from msestimate.observations.published.table_grid import TableGrid, Values

PROJECTED_YEARS = 150  # on either side of the base year. Later years keep the rates of the last.
INSTANT = 1e-9  # years: follow-up that ends on a step was spent before it
# Where q is 1, deaths spread evenly over the year leave half a year to live.
_RATE_OF_CERTAIN_DEATH = 2.0


class TableRates:
    """`clocks` are the names of the clocks that the model or the data declare."""

    def __init__(self, table: StandardTable, clocks: Collection[str] = ()) -> None:
        self.table, self.variables = table, table.variables
        every = {*CLOCKS, *clocks, *table._implied_clocks}
        self.clocks = tuple(name for name in self.variables if name in every)
        self._grid = TableGrid(table._rows, self.clocks)
        self._projection = _Projection(table._improvement, self.clocks) if table._improvement else None

    def at(self, values: Values) -> Floats:
        """The rates at some points. One outside the table gets the nearest rate, or zero: see `outside`."""
        figures = np.nan_to_num(self._grid.nearest.ravel()[self._grid.locate(values)[0]])
        projected = figures * self._projection.factors(values) if self._projection else figures
        if not self.table._are_probabilities:
            return np.asarray(projected)
        certain = (figures == 1) | (projected >= 1)
        return np.where(certain, _RATE_OF_CERTAIN_DEATH, -np.log1p(-np.where(certain, 0.0, projected)))

    def outside(self, values: Values) -> Flags:
        """Whether no row of the table holds at each point."""
        lacking = self._grid.lacks(self._grid.own, values) | self.undefined(values)
        return lacking | (values["age"] >= self.table._last_age) if "age" in self.clocks else lacking

    def undefined(self, values: Values) -> Flags:
        """Whether a point has no rate even if the last rows are held, as they are in predictions."""
        lacking = self._grid.lacks(self._grid.held, values)
        return lacking | self._projection.lacks(values) if self._projection else lacking

    def breaks(self, clock: str) -> Floats:
        """The values of a clock at which a rate jumps."""
        own = self._grid.steps(clock)
        return np.union1d(own, self._projection.steps(clock)) if self._projection else own

    def integrated(self, values: Values, years: Floats) -> Floats:
        """∫ rate dt over so many years from each point, with every clock advancing."""
        breaks = {clock: np.append(self.breaks(clock), np.inf) for clock in self.clocks}
        total, lived, rows = np.zeros(len(years)), np.zeros(len(years)), np.flatnonzero(years > 0)
        while len(rows):
            now = {name: values[name][rows] for name in self.variables}
            now |= {clock: now[clock] + lived[rows] for clock in self.clocks}
            until = years[rows]
            for clock, points in breaks.items():
                following = points[np.searchsorted(points, now[clock] + INSTANT, side="right")]
                until = np.minimum(until, following - values[clock][rows])
            step = until - lived[rows]
            total[rows] += step * self.at(now | {clock: now[clock] + step / 2 for clock in self.clocks})
            lived[rows] = until
            rows = rows[until < years[rows]]
        return total

    def averaged(self, lower: Values, widths: Values) -> Floats:
        """The mean rate over cells, in which each clock is spread evenly from its `lower` bound."""
        pieces = [_pieces(self.breaks(c), np.asarray(lower[c]), np.asarray(widths[c])) for c in self.clocks]
        total = np.zeros(1)
        for chosen in product(*pieces):
            middles = {clock: middle for clock, (middle, _) in zip(self.clocks, chosen, strict=True)}
            share = np.prod([share for _, share in chosen], axis=0)
            total = total + share * self.at({**lower, **middles})
        return total

    def leaves(self, first: Values, last: Values, n: int) -> Flags:
        """Whether each of n stays or cells, from `first` to `last`, has an end outside the table."""
        first, last = self._just_inside(first, last)
        return np.broadcast_to(self.outside(first) | self.outside(last), n)

    def check_covers(self, first: Values, last: Values, where: RowNames, rows: Ints, whose: str) -> None:
        """Refuse those that do. `rows` are their positions in `where`, and `whose` is the transition."""
        bad = np.flatnonzero(self.leaves(first, last, len(rows)))
        if not len(bad):
            return
        bad, (first, last) = bad[np.unique(rows[bad], return_index=True)[1]], self._just_inside(first, last)
        early = self.outside(first)
        rule = f"The data must lie inside the table of {whose!r}, which covers {self.extent}."
        raise where.error(
            rule, rows[bad], self.remedy, lambda n: self.place(first if early[bad[n]] else last, bad[n])
        )

    def _just_inside(self, first: Values, last: Values) -> tuple[Values, Values]:
        first = {**first, **{clock: first[clock] + INSTANT / 2 for clock in self.clocks}}
        return first, {**first, **{c: np.maximum(last[c] - INSTANT, first[c]) for c in self.clocks}}

    @property
    def extent(self) -> str:
        """What the table covers, as in ``age 20 to 111; sex 'F', 'M'``."""
        described = self._grid.extent()
        if np.isfinite(self.table._last_age):
            described = [described[0].replace("and over", f"to {self.table._last_age:g}")]
        return "; ".join(dict.fromkeys(described + (self._projection.extent() if self._projection else [])))

    @property
    def remedy(self) -> str:
        numbers = [name for name, column in self.table._rows.keys.items() if column.dtype.kind != "U"]
        matched = [name for name in numbers if name not in self.clocks]
        sentences = ["Extend the table, code its columns as the data do, or leave these rows out."]
        sentences += ["A last age that is written like '85+' has no end."] * ("age" in self.clocks)
        sentences += [f"{name!r} must match exactly, unless it is declared in `clocks`." for name in matched]
        return " ".join(sentences)

    def place(self, values: Values, point: int) -> str:
        """One point, as in ``age 17.5, sex F``."""
        own = {name: values[name][point] for name in self.variables}
        own |= {clock: round(float(own[clock]), 3) for clock in self.clocks}
        return ", ".join(f"{name} {name_of(value)}" for name, value in own.items())


class _Projection:
    """The factors by which a scale changes the figures of the base year."""

    def __init__(self, improvement: Improvement, clocks: Collection[str]) -> None:
        self._clock, base = improvement.clock, improvement.base_year
        self._grid = grid = TableGrid(improvement.rows, clocks)
        axis = next((axis for axis in grid.axes if axis.name == self._clock), None)
        # The scale's first year leads from the year before it.
        first = base - PROJECTED_YEARS if axis is None else int(axis.points[0]) - 1
        self._years = np.arange(first, base + PROJECTED_YEARS + 1, dtype=float)
        logs = np.log1p(-np.nan_to_num(grid.nearest))
        if axis is None:
            yearly = np.repeat(logs[..., None], len(self._years), axis=-1)
        else:
            along = grid.axes.index(axis)
            yearly = np.moveaxis(np.take(logs, axis.locate(self._years)[0], axis=along), along, -1)
        sums = np.cumsum(yearly, axis=-1)
        self._factors = np.exp(sums - sums[..., base - first, None])
        self._others = [other for other in grid.axes if other is not axis]

    def factors(self, values: Values) -> Floats:
        year = np.searchsorted(self._years, np.round(values[self._clock], 10), side="right") - 1
        places = (axis.locate(np.asarray(values[axis.name]))[0] for axis in self._others)
        return np.asarray(self._factors[(*places, np.maximum(year, 0))])

    def lacks(self, values: Values) -> Flags:
        lacking = ~(np.round(values[self._clock], 10) >= self._years[0])
        for axis in self._others:
            if not axis.is_clock:
                lacking = lacking | ~axis.locate(np.asarray(values[axis.name]))[1]
        return np.asarray(lacking)

    def steps(self, clock: str) -> Floats:
        return self._years[1:] if clock == self._clock else self._grid.steps(clock)

    def extent(self) -> list[str]:
        each = zip(self._grid.axes, self._grid.extent(), strict=True)
        return [*(text for axis, text in each if not axis.is_clock), f"{self._clock} from {self._years[0]:g}"]


def _pieces(breaks: Floats, lower: Floats, width: Floats) -> list[tuple[Floats, Floats]]:
    """Cells cut at the breaks: the middle of the first piece of each and its share, then of the second..."""
    edges, upper = np.concatenate([[-np.inf], breaks, [np.inf]]), lower + width
    first = np.searchsorted(edges, lower + INSTANT, side="right") - 1
    count = np.searchsorted(edges, upper - INSTANT, side="right") - first
    if count.max() <= 1:
        return [(lower + width / 2, np.ones(len(lower)))]
    pieces = []
    for k in range(count.max()):
        low, high = (np.clip(edges[np.minimum(first + k + j, len(edges) - 1)], lower, upper) for j in (0, 1))
        share = np.divide(high - low, width, out=np.full(len(lower), float(k == 0)), where=width > 0)
        pieces.append(((low + high) / 2, share))
    return pieces
