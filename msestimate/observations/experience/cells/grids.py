"""How finely a rate needs its cells: on the clocks and by the columns that it depends on."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.observations.files.columns import DAYS_PER_YEAR
from msestimate.observations.published.table_rates import TableRates
from msestimate.observations.tables.lexis_splitting import TOLERANCE

AGE, YEAR, POLICY_DURATION, CLAIM_DURATION = "age", "year", "policy_duration", "claim_duration"
CLOCK_NAMES = (AGE, YEAR, POLICY_DURATION, CLAIM_DURATION)
_WIDTHS = (1, 1 / 2, 1 / 4, 1 / 12, 1 / 24)  # years
_FEWEST_CELLS, _CELLS_PER_COEFFICIENT = 10, 3  # along a curve
_NEAR_ZERO = np.concatenate(
    [np.array([4, 7, 14, 21]) / DAYS_PER_YEAR, np.arange(1, 12) / 12, np.arange(4, 13) / 4]
)


def width_name(clock: str) -> str:
    """The column of a cell's width, as `Exposures` names it."""
    return "width" if clock == AGE else f"{clock}_width"


@dataclass(frozen=True)
class ClockUse:
    """How a rate depends on one clock."""

    cuts: frozenset[float] = frozenset()  # where it may jump or bend
    coefficients: int = 0  # of any curve between the cuts
    steep: bool = False  # whether that may be steep near zero, as a logarithm is
    seasonal: bool = False
    whole_years: bool = False  # whether a curve must be taken on no finer grid

    def __or__(self, other: "ClockUse") -> "ClockUse":
        return ClockUse(
            self.cuts | other.cuts,
            max(self.coefficients, other.coefficients),
            self.steep or other.steep,
            self.seasonal or other.seasonal,
            self.whole_years or other.whole_years,
        )

    def edges(self, clock: str, low: float, high: float) -> Floats:
        """The edges of cells for readings from `low` to `high`.

        The rate is constant between its cuts, or else taken on a grid. That depends little on the formula,
        so that the log-likelihoods of rival models share what error it leaves.
        """
        cuts, width = [np.array(sorted(self.cuts))], 1.0
        if clock == AGE:  # a fit reads the range of its ages from the middles of its cells
            cuts.append(np.array([np.floor(low) + 1, np.ceil(high) - 1]))
        if self.coefficients:
            cells = max(_FEWEST_CELLS, _CELLS_PER_COEFFICIENT * self.coefficients)
            wide = [width for width in _WIDTHS if (high - low) / width >= cells and not self.seasonal]
            width = 1.0 if self.whole_years else wide[0] if wide else _WIDTHS[-1]
            cuts.append(np.arange(np.floor(low / width), np.ceil(high / width)) * width)
            if (self.steep or clock == CLAIM_DURATION) and not self.whole_years:
                cuts.append(_NEAR_ZERO)
        if self.whole_years:
            low, high = np.floor(low), np.ceil(high - TOLERANCE)
        inner = np.unique(np.concatenate(cuts).round(12))
        return np.concatenate([[low], inner[(inner > low + TOLERANCE) & (inner < high - TOLERANCE)], [high]])


CURVE = ClockUse(coefficients=1, steep=True)  # of any form


# The bands by which a model is checked on a clock, whether or not it uses it.
BROAD_BANDS = {
    AGE: ClockUse(frozenset(range(0, 130, 5))),
    YEAR: ClockUse(frozenset(range(1800, 2100))),
    POLICY_DURATION: ClockUse(frozenset([1, 2, 5, 10, 20])),
    CLAIM_DURATION: ClockUse(frozenset([0.25, 0.5, 1, 2, 4])),
}


@dataclass(frozen=True)
class Needs:
    """What one transition's rate depends on."""

    clocks: Mapping[str, ClockUse] = field(default_factory=dict)
    columns: tuple[str, ...] = ()
    tables: tuple[TableRates, ...] = field(default=(), compare=False)  # which must cover the time at risk
    is_fixed: bool = False  # whether the model's likelihood holds only for cells on just these clocks

    def __or__(self, other: "Needs") -> "Needs":
        clocks = {
            name: self.clocks.get(name, ClockUse()) | other.clocks.get(name, ClockUse())
            for name in (*self.clocks, *other.clocks)
        }
        columns = tuple(dict.fromkeys((*self.columns, *other.columns)))
        return Needs(clocks, columns, self.tables + other.tables, self.is_fixed or other.is_fixed)
