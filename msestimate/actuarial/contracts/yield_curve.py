"""A term structure of interest, from spot rates."""

import math
from collections.abc import Mapping

import numpy as np

from msestimate.actuarial.contracts.discounting import Discounting, force_of, start_of
from msestimate.core.errors import ModelError

_TERMS = "terms in years, such as 1 and 10"


class YieldCurve:
    """Annual effective spot rates as {term in years: rate}, to use as the `interest` of a `Contract`.

    A payment due in t years, where t is one of the terms, is discounted by (1 + rate)⁻ᵗ. The forward rate
    is constant from each term to the next, and the last forward rate goes on for ever. Terms count from the
    start of the life, or from the date at which `Policies` are valued. Later reserves use the forward rates.
    """

    def __init__(self, spot: Mapping[float | str, float]) -> None:
        if not hasattr(spot, "items") or not len(spot):
            raise ModelError(f"A yield curve is {{term: spot rate}}, as {{1: 0.02, 10: 0.03}}, not {spot!r}.")
        rates = {start_of(term, "a yield curve", _TERMS): rate for term, rate in spot.items()}
        if len(rates) < len(spot):
            raise ModelError(f"The yield curve names one term twice, in {spot!r}. Keep one rate for each.")
        self.spot = {term: rates[term] for term in sorted(rates)}
        forces = {term: force_of("interest", rate) for term, rate in self.spot.items()}
        # The rate at a term of zero discounts nothing, so it counts only if it stands alone.
        terms = np.array([term for term in forces if term] or [0.0])
        if not terms.any():
            self._discounting = Discounting(forces=(forces[0.0],))
            return
        accumulated = np.array([term * forces[term] for term in terms])
        forwards = np.diff(accumulated, prepend=0.0) / np.diff(terms, prepend=0.0)
        self._discounting = Discounting((0.0, *terms[:-1].tolist()), tuple(forwards.tolist()))

    @property
    def forward(self) -> dict[float, float]:
        """The annual effective forward rates, as {from_year: rate}."""
        return dict(zip(self._discounting.starts, map(math.expm1, self._discounting.forces), strict=True))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, YieldCurve) and self.spot == other.spot

    def __hash__(self) -> int:
        return hash(tuple(self.spot.items()))

    def __repr__(self) -> str:
        listed = ", ".join(f"{term:g}: {rate:g}" for term, rate in self.spot.items())
        return f"YieldCurve({{{listed}}})"
