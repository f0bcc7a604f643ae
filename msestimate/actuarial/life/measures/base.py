"""What all measures of a life share: making an `Estimate`, with notes on extrapolation beyond the data."""

import math
from collections.abc import Sequence

import numpy as np

from msestimate.actuarial.engines.occupancy.expected_years import share_beyond
from msestimate.actuarial.process.risk_classes import RiskMixture
from msestimate.core.arrays import Floats
from msestimate.core.estimate import Estimate
from msestimate.core.result_axes import Coords


class Measures(RiskMixture):
    """The base of each group of the methods of `Life`."""

    def _estimate(
        self, values: Floats, name: str, coords: Coords, parts: Floats, notes: Sequence[str] = ()
    ) -> Estimate:
        """From values by column, and `parts` (within the data, then beyond) whose last axis is the column."""
        return Estimate(
            values,
            self._ensemble,
            name=name,
            coords=coords,
            notes=(*self._notes, *notes),
            beyond_data=share_beyond(parts, self._risk_classes[0].intensities),
        )

    def _by_time(self, values: Floats, times: Floats, name: str, **labels: Sequence[str]) -> Estimate:
        """From values by time, label and column. One time that is not in a list gives no axis."""
        by_column = np.moveaxis(values if times.ndim else values[0], -1, 0)
        np.minimum(by_column, 1.0, out=by_column)
        coords = {"time": times.tolist(), **labels} if times.ndim else labels
        notes = (*self._notes, *self._extrapolation(times.max()))
        return Estimate(by_column, self._ensemble, name=name, coords=coords, notes=notes)

    def _extrapolation(self, end: float) -> list[str]:
        """A note if any of the first `end` years lie outside the data."""
        spans = {risk_class.intensities.observed or (0.0, math.inf) for risk_class in self._risk_classes}
        first, last = max(span[0] for span in spans), min(span[1] for span in spans)
        if end == 0 or (first <= 0 and end <= last):
            return []
        if last <= max(first, 0) or end <= first:
            note = "All of these years lie beyond the ages or times observed"
            return [f"{note} for some of the mix." if len(spans) > 1 else f"{note}."]
        years = f"{max(first, 0):.3g} to {min(last, end):.3g}"
        whom = " for all of the mix" if len(spans) > 1 else ""
        return [f"Only years {years} lie within the ages or times observed{whom}."]
