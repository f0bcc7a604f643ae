"""Whether one aging model is nested in another: the same model with more of its parameters fixed."""

from collections.abc import Mapping
from typing import Protocol

from msestimate.inference.comparison.protocols import Nesting
from msestimate.models.aging.parameters import WINDOW

_UNIDENTIFIED = "the data do not determine the parameters that are freed"


class _Model(Protocol):
    @property
    def kind(self) -> str: ...

    @property
    def last_state(self) -> str: ...

    @property
    def states(self) -> tuple[str, ...]: ...

    @property
    def parameters(self) -> tuple[str, ...]: ...

    @property
    def _fixed(self) -> Mapping[str, float]: ...


def nesting(small: _Model, large: _Model, statuses: Mapping[str, str]) -> Nesting | None:
    """None unless `small` is nested in `large`. `statuses` are those in the summary of the larger fit."""
    if _structure(small) != _structure(large) or not large._fixed.items() <= small._fixed.items():
        return None
    freed = small._fixed.keys() - large._fixed.keys()
    unidentified = any(name in WINDOW or statuses.get(name, "ok") != "ok" for name in freed)
    return Nesting(len(freed), obstacle=_UNIDENTIFIED if unidentified else "")


def _structure(model: _Model) -> tuple[object, ...]:
    return model.kind, model.last_state, model.states, model.parameters
