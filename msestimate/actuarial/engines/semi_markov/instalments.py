"""The dates of instalments that a Lexis grid must hold.

Every date costs steps in every cohort. Where the probability of being paid is smooth, a long run of dates is
therefore summed by Gregory's formula: as a continuous annuity, corrected by weights on the dates at each end.
"""

from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Flags, Floats, closes_run, opens_run

_END_WEIGHTS = np.array([469.0, -177.0, 87.0, -19.0]) / 720  # with differences up to the third
_SHORTEST_RUN = 14  # dates
_FIRST_DATES = 12  # within which a claim under way at the start may end too fast for the formula


@dataclass(frozen=True)
class Instalments:
    """Multiples of an instalment on some dates, and spans in which the annuity is paid continuously."""

    dates: Floats
    weights: Floats
    spans: Floats  # the beginning and the end of each in turn

    @classmethod
    def all(cls, dates: Floats) -> "Instalments":
        return cls(dates, np.ones(len(dates)), np.empty(0))

    @classmethod
    def thinned(cls, dates: Floats, starts: Floats, bends: Floats) -> "Instalments":
        """`bends` are the times at which what is expected to be paid may jump or bend."""
        first_dates = np.searchsorted(dates, starts)[:, None] + np.arange(_FIRST_DATES)
        bends = np.union1d(bends, dates[first_dates[first_dates < len(dates)]])
        run = np.searchsorted(bends, dates - 1e-9) + np.searchsorted(bends, dates + 1e-9)
        firsts, lasts = np.flatnonzero(opens_run(run)), np.flatnonzero(closes_run(run))
        weights, spans = np.ones(len(dates)), []
        for first, last in zip(firsts, lasts, strict=True):
            if last - first + 1 >= _SHORTEST_RUN:
                own = weights[first : last + 1]
                own[:] = 0.0
                own[: len(_END_WEIGHTS)] = own[::-1][: len(_END_WEIGHTS)] = _END_WEIGHTS
                spans += [dates[first], dates[last]]
        return cls(dates[weights != 0], weights[weights != 0], np.array(spans))

    def weight_on(self, times: Floats) -> Floats:
        """Zero where a time is no date."""
        place = np.searchsorted(self.dates, times)
        return np.where(
            np.append(self.dates, np.inf)[place] == times, np.append(self.weights, 0.0)[place], 0.0
        )

    def flowing(self, times: Floats) -> Flags:
        """Whether each time lies in a span."""
        return np.asarray(np.searchsorted(self.spans, times, side="right") % 2 == 1)
