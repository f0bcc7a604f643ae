"""What a PyMC model needs of a family's likelihood."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from msestimate.core.arrays import Floats


class Observations(Protocol):
    """Data as a PyMC model observes them: a likelihood of one vector of parameters, with a term by unit."""

    @property
    def units(self) -> Sequence[str]:
        """The names of the subjects or cells."""

    @property
    def outcomes(self) -> Floats:
        """One number that sums up what was seen of each unit, such as its deaths."""

    def value_and_gradient(self, parameters: Floats, /) -> tuple[float, Floats]:
        """The log-likelihood of all units. Chains call this from several threads at once."""

    def pointwise(self, parameters: Floats, /) -> Floats:
        """The log-likelihood of each unit. These add up to the value."""

    def simulate(self, parameters: Floats, rng: np.random.Generator, /) -> Floats:
        """The `outcomes` of a replicate of the data."""
