"""Whether one aging model is nested in another: the same model with more of its parameters fixed."""

from collections.abc import Mapping

from msestimate.inference.comparison.protocols import Nesting
from msestimate.inference.parameter_table import OK
from msestimate.models.aging.parameters import WINDOW
from msestimate.models.aging.specification import AgingSpecification

_UNIDENTIFIED = "the data do not determine the parameters that are freed"


def nesting(
    small: AgingSpecification, large: AgingSpecification, statuses: Mapping[str, str]
) -> Nesting | None:
    """None unless `small` is nested in `large`. `statuses` are those in the summary of the larger fit."""
    if _structure(small) != _structure(large) or not large._fixed.items() <= small._fixed.items():
        return None
    freed = small._fixed.keys() - large._fixed.keys()
    unidentified = any(name in WINDOW or statuses.get(name, OK) != OK for name in freed)
    return Nesting(len(freed), obstacle=_UNIDENTIFIED if unidentified else "")


def _structure(model: AgingSpecification) -> tuple[object, ...]:
    return model.kind, model.last_state, model.states, model.parameters
