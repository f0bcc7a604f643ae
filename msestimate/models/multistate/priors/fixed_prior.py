"""Default priors that do not look at the data. They are in the user's units, and so have to be vague."""

import numpy as np

from msestimate.core.errors import quoted
from msestimate.models.formula.terms import INTERCEPT
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.design.model_tables import BASE
from msestimate.models.multistate.priors.default_prior import Prior

_LOG_RATE = -3.0  # the mean of a log rate at `_AGE`, with every other column at zero
_LOG_MAKEHAM = -7.0
_AGE = 60.0
_SD, _AGE_SD = 5.0, 0.25
_FAR = 10.0  # times its own range: a column this far from zero ties its slope to the intercept


def fixed_prior(design: Design) -> Prior:
    """Independent normal priors, but that an intercept's applies at `_AGE`."""
    parameters = design.parameters
    centre, scale = np.zeros(len(parameters)), _SD * np.eye(len(parameters))
    for p, parameter in enumerate(parameters):
        if parameter.name == "age":
            scale[p, p] = _AGE_SD
        elif parameter.is_makeham:
            centre[p] = _LOG_MAKEHAM
        elif parameter.name == INTERCEPT and not _has_base(design, parameter.transitions):
            centre[p] = _LOG_RATE
    for p, intercept in enumerate(parameters):
        for q, slope in enumerate(parameters):
            if (intercept.name, slope.name) == (INTERCEPT, "age") and set(intercept.parts) <= set(
                slope.parts
            ):
                scale[p, q] = -_AGE * _AGE_SD
    for p, (mean, sd) in enumerate(design.hidden_probabilities.priors, start=design.odds.start):
        centre[p], scale[p, p] = mean, sd
    return Prior(centre, scale[:, ~design.penalised])


def far_column_warnings(design: Design) -> list[str]:
    """The prior of the rate where such a column is zero would hold its effect near zero too."""
    far = [
        name
        for name, seen in design.variables.items()
        if name != "age"
        and not seen.levels
        and min(abs(seen.low), abs(seen.high)) > _FAR * (seen.high - seen.low)
        if any(parameter.name == name for parameter in design.parameters)
    ]
    if not far:
        return []
    return [
        f"With default_priors='fixed', the intercept's prior is for the rate where {quoted(far)} is zero. "
        f"The data lie far from there, so that prior also shrinks the slope. Centre it, as in I({far[0]} - "
        f"{design.variables[far[0]].low:.4g})."
    ]


def _has_base(design: Design, transitions: tuple[str, ...]) -> bool:
    return any(BASE in design.structure.tables_of(name) for name in transitions)
