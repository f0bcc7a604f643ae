"""The arrays of a model that depend on the data: constants for the user, and inputs when we sample.

A constant is part of the key under which compiled code is cached, so a graph with the data's numbers in it is
compiled afresh for every data set. A shared variable is an input of the compiled code instead. But PyMC takes
a shared variable that a trace does not record to have changed, and posterior predictive sampling would then
draw all that depends on it from the prior. So only a `RefillableModel`, which no user sees, has them.
"""

from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from msestimate.core.arrays import Floats


class RefillableModel(pm.Model):
    """A model whose `HeldArrays` can be given other values."""

    @cached_property
    def held(self) -> Any:
        """All of them end to end. Each further shared variable would cost nutpie a second to compile."""
        return pytensor.shared(np.zeros(0), name="held")


class HeldArrays:
    """Arrays as `tensors` for the model in hand."""

    def __init__(self, *arrays: Floats | float) -> None:
        model, self._shapes = pm.modelcontext(None), [np.shape(array) for array in arrays]
        if not isinstance(model, RefillableModel):
            self.tensors = [pt.constant(np.array(array, dtype=float)) for array in arrays]
            return
        self._vector, earlier = model.held, model.held.get_value()
        self._vector.set_value(np.append(earlier, _joined(arrays)))
        bounds = np.cumsum([len(earlier), *map(np.size, arrays)]).tolist()
        self._place = slice(bounds[0], bounds[-1])
        self.tensors = list(map(self._part, bounds, bounds[1:], self._shapes))

    def replace(self, *arrays: Floats | float) -> None:
        """Give the tensors of a `RefillableModel` new values."""
        if [np.shape(array) for array in arrays] != self._shapes:
            raise ValueError("Held arrays keep their shapes.")
        values = self._vector.get_value()
        values[self._place] = _joined(arrays)
        self._vector.set_value(values)

    def _part(self, start: int, stop: int, shape: tuple[int, ...]) -> Any:
        if not shape:
            return self._vector[start]
        part = self._vector[start:stop]
        return pt.specify_shape(part, shape) if len(shape) == 1 else part.reshape(shape)


def _joined(arrays: tuple[Floats | float, ...]) -> Floats:
    return np.concatenate([np.ravel(array) for array in arrays], dtype=float)
