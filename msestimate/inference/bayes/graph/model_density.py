"""A PyMC model's log density as a function of one vector, for searches too short to repay compilation."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.utils import rewrite_graph

from msestimate.core.arrays import Floats

# It needs neither numba nor a C compiler. An sd that has underflowed gives NaN, in place of an error.
_UNCHECKED = "local_remove_check_parameter"
INTERPRETED = Mode("py", "fast_compile").including(_UNCHECKED)


class ModelDensity:
    """The vector holds the sampler's coordinates of the `variables` in order, by default all free ones."""

    def __init__(self, model: pm.Model, variables: Sequence[Any] | None = None) -> None:
        self.model = model
        self._variables = list(model.free_RVs if variables is None else variables)
        self._inputs = [model.rvs_to_values[variable] for variable in self._variables]
        self._shapes = [shape_of(model, variable) for variable in self._variables]
        stops = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes]).tolist()
        names = [variable.name for variable in self._variables]
        self.places = dict(zip(names, map(slice, [0, *stops], stops), strict=False))
        self.size = stops[-1]

    def __call__(self, point: Floats) -> tuple[float, Floats]:
        """The log density, with the Jacobian of those coordinates, and its gradient."""
        value, *gradients = self._with_gradient(point)
        gradient = np.concatenate([np.ravel(each) for each in gradients])
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return -np.inf, np.zeros(self.size)
        return float(value), gradient

    def function(self, outputs: Sequence[Any]) -> Callable[[Floats], list[Floats]]:
        """From the vector to the values of any expressions in the model's variables."""
        graph = self.model.replace_rvs_by_values(list(outputs))
        function = _interpreted(self._inputs, graph)
        parts = list(zip(self.places.values(), self._shapes, strict=True))

        def evaluate(point: Floats) -> list[Floats]:
            with np.errstate(all="ignore"):
                return list(function(*(point[place].reshape(shape) for place, shape in parts)))

        return evaluate

    def draws(self, points: Floats, names: Sequence[str]) -> xr.Dataset:
        """The named variables at these points, as one chain."""
        evaluate = self.function([self.model[name] for name in names])
        by_name = zip(*map(evaluate, points), strict=True)
        found = xr.Dataset()
        for name, values in zip(names, by_name, strict=True):
            dims = self.model.named_vars_to_dims.get(name, ())
            coords = {dim: list(self.model.coords[dim]) for dim in dims}
            found[name] = xr.DataArray(np.array(values)[None], coords=coords, dims=("chain", "draw", *dims))
        return found

    def values_at(self, point: Floats) -> dict[str, Floats]:
        """The variables themselves, by name."""
        return dict(zip(self.places, self._backward(point), strict=True))

    def point_at(self, values: Mapping[str, Floats]) -> Floats:
        """The inverse of `values_at`."""
        return np.hstack(self._forward(values))

    def function_of_values(self, outputs: Sequence[Any]) -> Callable[[Mapping[str, Floats]], list[Floats]]:
        """As `function`, from the variables themselves."""
        inputs, graph = self._on_values(outputs)
        return _by_name(inputs, graph)

    def with_slopes(
        self, expression: Any, names: Sequence[str]
    ) -> Callable[[Mapping[str, Floats]], tuple[float, dict[str, Floats]]]:
        """From the variables themselves to a number, and its gradient by those with these names."""
        inputs, (graph,) = self._on_values([expression])
        graph = rewrite_graph(graph, include=("canonicalize",))
        function = _by_name(inputs, [graph, *pt.grad(graph, [inputs[name] for name in names])])

        def evaluate(values: Mapping[str, Floats]) -> tuple[float, dict[str, Floats]]:
            value, *slopes = function(values)
            return float(value), dict(zip(names, slopes, strict=True))

        return evaluate

    def _on_values(self, outputs: Sequence[Any]) -> tuple[dict[str, Any], list[Any]]:
        inputs = {variable.name: variable.type() for variable in self._variables}
        return inputs, clone_replace(list(outputs), dict(zip(self._variables, inputs.values(), strict=True)))

    @cached_property
    def _backward(self) -> Callable[[Floats], list[Floats]]:
        return self.function(self._variables)

    @cached_property
    def _forward(self) -> Callable[[Mapping[str, Floats]], list[Floats]]:
        transforms = map(self.model.rvs_to_transforms.get, self._variables)
        return self.function_of_values(
            [
                pt.flatten(
                    variable if transform is None else transform.forward(variable, *variable.owner.inputs)
                )
                for variable, transform in zip(self._variables, transforms, strict=True)
            ]
        )

    @cached_property
    def _with_gradient(self) -> Callable[[Floats], list[Floats]]:
        log_density = rewrite_graph(self.model.logp(), include=("canonicalize", "stabilize", _UNCHECKED))
        return self.function([log_density, *pt.grad(log_density, self._inputs)])


def _interpreted(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    function = pytensor.function(list(inputs), list(outputs), mode=INTERPRETED, on_unused_input="ignore")
    function.trust_input = True
    return function


def _by_name(
    inputs: Mapping[str, Any], outputs: Sequence[Any]
) -> Callable[[Mapping[str, Floats]], list[Floats]]:
    function = _interpreted(list(inputs.values()), outputs)

    def evaluate(values: Mapping[str, Floats]) -> list[Floats]:
        with np.errstate(all="ignore"):
            return list(function(*(np.asarray(values[name], dtype=float) for name in inputs)))

    return evaluate


def shape_of(model: pm.Model, variable: Any) -> tuple[int, ...]:
    """Of a variable that is a number, or else has dims."""
    dims = model.named_vars_to_dims.get(variable.name)
    return tuple(len(model.coords[dim]) for dim in dims) if dims else tuple(variable.type.shape)
