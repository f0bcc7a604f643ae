"""What the sampler needs of a model."""

from typing import Protocol

from msestimate.core.arrays import Floats


class Target(Protocol):
    """A log density with its gradient. Chains start within `start_radius` of its `mode`."""

    @property
    def mode(self) -> Floats: ...

    @property
    def start_radius(self) -> Floats: ...

    def __call__(self, point: Floats, /) -> tuple[float, Floats]: ...
