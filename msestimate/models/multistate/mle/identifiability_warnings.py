"""A likelihood fit's weak spots, in words."""

import numpy as np

from msestimate.core.errors import quoted
from msestimate.models.formula.terms import INTERCEPT
from msestimate.models.multistate.design.design_matrix import Design, Parameter
from msestimate.models.multistate.mle.identifiability import Flatness

OK, BOUNDARY, UNBOUNDED, UNIDENTIFIED = "ok", "boundary", "unbounded", "unidentified"
NOT_CONVERGED = (
    "The optimiser has not converged, so neither the estimates nor their intervals can be trusted. Simplify "
    "the model, or use `sample`."
)


def statuses(design: Design, flatness: Flatness | None) -> list[str]:
    """One word for each parameter."""
    if flatness is None:
        return [OK] * len(design.parameters)
    words = np.where(
        flatness.unbounded, UNBOUNDED, np.where(flatness.open_parameters, UNIDENTIFIED, OK)
    ).tolist()
    for i, parameter in enumerate(design.parameters):
        if _vanished(parameter, flatness):
            words[i] = BOUNDARY if parameter.name == INTERCEPT or parameter.is_makeham else UNIDENTIFIED
    return list(words)


def _vanished(parameter: Parameter, flatness: Flatness) -> bool:
    return bool(parameter.parts) and bool(flatness.vanished[list(parameter.parts)].all())


def flatness_warnings(design: Design, flatness: Flatness | None) -> list[str]:
    if flatness is None:
        return []
    warnings = [
        _boundary_warning(design, part, flatness.bounds[part])
        for part in np.flatnonzero(flatness.vanished).tolist()
    ]
    unidentified = []
    for parameter, status, drift in zip(
        design.parameters, statuses(design, flatness), flatness.drift, strict=True
    ):
        if status == UNBOUNDED and not parameter.parts:
            warnings.append(
                f"The odds of {parameter.owner!r} run to {'infinity' if drift > 0 else 'zero'}. Intervals "
                "take that as certain. Simplify the model to say so, or use `sample`."
            )
        elif status == UNBOUNDED:
            warnings.append(
                f"{parameter.name!r} on {quoted(parameter.transitions)} is unbounded: the likelihood keeps "
                f"rising as it runs to {'plus' if drift > 0 else 'minus'} infinity. Remove or share the "
                "term, merge levels or states, or use `sample`."
            )
        elif status == UNIDENTIFIED and not _vanished(parameter, flatness):
            unidentified.append(parameter.label)
    if unidentified:
        warnings.append(
            f"The data leave {quoted(unidentified)} unidentified: other values fit just as well. Remove or "
            "share terms or transitions, or add data that tell them apart."
        )
    return warnings


def _boundary_warning(design: Design, part: int, bound: float) -> str:
    needless, remedy = "this transition", "Remove the transition if it cannot happen."
    if design.parts[part] not in design.structure.formulas:
        needless, remedy = "it", "With phases that is no fault, but `sample` gives better intervals."
    elif design.parts[part] in design.structure.makeham:
        needless, remedy = "it", f"The formula '~ {'age' if design.makeham_parts[part] else 1}' fits as well."
    return (
        f"The {design.part_name(part)} is at the boundary, zero: the data never need {needless}. Its "
        f"one-sided 95% bound is {bound:.3g} a year, which the intervals of results allow for. {remedy}"
    )
