"""Indexation: how benefits grow with the years since issue, or with those in a claim."""

from dataclasses import dataclass, field

import numpy as np

from msestimate.actuarial.contracts.amounts import DIGITS
from msestimate.actuarial.contracts.discounting import Discounting
from msestimate.core.arrays import Floats

MOMENTS = ("smooth", "anniversary", "claim")
KINDS = ("compound", "simple")


@dataclass(frozen=True)
class Indexation:
    """With a rate g, the index after t years is (1 + g)ᵗ if compound, and 1 + g·t if simple.

    Unless it is smooth, t counts whole years: since issue, or since the start of the present claim.
    """

    growth: Discounting = field(default_factory=Discounting)  # its force is log(1 + g)
    at: str = "smooth"
    kind: str = "compound"

    @property
    def is_exponential(self) -> bool:
        """Whether it can be taken off the force of interest."""
        return not any(self.growth.forces) or (self.at, self.kind) == ("smooth", "compound")

    @property
    def follows_claims(self) -> bool:
        return self.at == "claim" and not self.is_exponential

    def index(self, years: Floats, *, arrears: bool = False) -> Floats:
        """An instalment in `arrears` on an anniversary has the index of the year that it closes."""
        if self.at != "smooth":
            years = years.round(DIGITS)
            years = np.maximum(np.ceil(years) - 1, 0) if arrears else np.floor(years)
        if self.kind == "simple":
            rates = Discounting(self.growth.starts, tuple(np.expm1(self.growth.forces)))
            return np.maximum(1 + rates.integral(years), 0.0)
        return np.exp(np.minimum(self.growth.integral(years), 700.0))
