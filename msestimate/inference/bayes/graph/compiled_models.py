"""Compiling a PyMC model for nutpie, and using the result again for a model that differs only in its data.

Even with PyTensor's cache warm, compilation takes seconds. Refits for cross-validation, and the same model on
another table, have the very same graph, and differ only in the values of shared variables.
"""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import nutpie
import pymc as pm
import pytensor
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import equal_computations
from pytensor.graph.traversal import graph_inputs

from msestimate.core.arrays import Floats
from msestimate.inference.bayes.graph.held_arrays import HeldArrays, RefillableModel
from msestimate.inference.bayes.graph.model_density import shape_of

_MOST_KEPT = 40
_IDLE: list["_Compiled"] = []  # the one used last comes last
_LOCK = threading.Lock()


class _Graph:
    """All that nutpie compiles of a model."""

    def __init__(self, model: pm.Model, names: Sequence[str], started: Sequence[str]) -> None:
        recorded = [model[name] for name in names]
        self.outputs = [model.logp(), *model.replace_rvs_by_values(recorded)]
        shared = [each for each in graph_inputs(self.outputs) if isinstance(each, SharedVariable)]
        lengths = [each for each in shared if each in model.dim_lengths.values()]
        self.shared = [each for each in shared if each not in lengths]
        self._inputs = [*model.value_vars, *self.shared, *lengths]
        self._outline = (
            [(each.name, shape_of(model, each)) for each in (*model.free_RVs, *recorded)],
            [(each.name, each.get_value(borrow=True).shape) for each in self.shared],
            [int(each.get_value()) for each in lengths],
            dict(model.named_vars_to_dims),
            list(started),
        )

    def is_same(self, other: "_Graph") -> bool:
        return self._outline == other._outline and bool(
            equal_computations(self.outputs, other.outputs, self._inputs, other._inputs)
        )


class _Compiled:
    def __init__(
        self, model: pm.Model, graph: _Graph, names: Sequence[str], start: Mapping[str, Floats]
    ) -> None:
        self.graph = graph
        with RefillableModel(model=None):
            self._start = HeldArrays(0.0, *start.values())  # the zero stands in for an empty `start`
        initial = dict(zip(start, self._start.tensors[1:], strict=True))
        # The mode is only that of the function for initial values, which runs once for each chain.
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            self._for_nutpie = nutpie.compile_pymc_model(model, var_names=list(names), initial_points=initial)

    def on(self, graph: _Graph, start: Mapping[str, Floats]) -> Any:
        """nutpie's model with the data of an equal graph. Its coords remain those of the first."""
        self._start.replace(0.0, *start.values())
        compiled = self._for_nutpie
        for own, other in zip(self.graph.shared, graph.shared, strict=True):
            own.set_value(other.get_value())  # for the initial values
            compiled = compiled.with_data(**{own.name: other.get_value()})
        return compiled


@contextmanager
def compiled(model: pm.Model, names: Sequence[str], start: Mapping[str, Floats]) -> Iterator[Any]:
    """nutpie's model, which records the variables called `names`. No other thread is given it meanwhile.

    The shared variables of `model` may be overwritten by later calls, so it must not be used afterwards.
    """
    with _LOCK:
        graph = _Graph(model, names, list(start))
        found = next((each for each in _IDLE if each.graph.is_same(graph)), None)
        if found is None:
            found = _Compiled(model, graph, names, start)
        else:
            _IDLE.remove(found)
    try:
        yield found.on(graph, start)
    finally:
        with _LOCK:
            _IDLE.append(found)
            del _IDLE[:-_MOST_KEPT]
