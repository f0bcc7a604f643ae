"""What a likelihood leaves open, as each coefficient's status and as warnings."""

from dataclasses import dataclass

import numpy as np

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import quoted
from msestimate.inference.parameter_table import BOUNDARY, OK, UNBOUNDED, UNIDENTIFIED
from msestimate.models.formula.terms import INTERCEPT
from msestimate.models.multistate.design.design_matrix import Design, Parameter
from msestimate.models.multistate.design.model_tables import BACKGROUND

NOT_CONVERGED = (
    "The optimiser has not converged, so neither the estimates nor their intervals can be trusted. Simplify "
    "the model, or use `sample`."
)
_SHARE = 1e-2  # of a log rate's prior sd that must lie along flat directions
_FALLEN = -3.0


@dataclass(frozen=True)
class Flatness:
    scale: Floats  # (parameter, coordinate): the prior's
    directions: Floats  # (parameter, flat direction)
    drift: Floats  # how far each coefficient went along them from the prior's centre
    bounds: Floats  # by part: the upper bound of its rate where that is zero, or NaN
    vanished: Flags  # by part: whether it is zero everywhere

    @property
    def open_parameters(self) -> Flags:
        return np.asarray(_length(self.directions) > _SHARE * _length(self.scale))

    @property
    def unbounded(self) -> Flags:
        """By parameter. Along a ridge, the optimiser stays at the point nearest the prior's centre."""
        return np.asarray(self.open_parameters & (np.abs(self.drift) > 0.25 * _length(self.scale)))

    def open_rates(self, design: Design, matrix: Floats) -> Flags:
        """By row of the design's matrix and part, whether the log rate has no standard error."""

        def sd(vectors: Floats) -> Floats:
            tables = design.table(vectors.T)
            return np.column_stack([_length(matrix @ tables[:, t]) for t in range(tables.shape[1])])

        return np.asarray(sd(self.directions) > _SHARE * sd(self.scale))

    def fallen_rates(self, design: Design, matrix: Floats) -> Flags:
        # A Makeham constant starts out small, so it need not fall far to count for nothing.
        low = design.makeham_parts | (matrix @ design.table(self.drift) < _FALLEN)
        return np.asarray(self.open_rates(design, matrix) & low)

    def zero_rates(self, design: Design, matrix: Floats) -> Flags:
        """By row and part, whether the rate is zero, with a bound."""
        return np.asarray(self.vanished | (self.fallen_rates(design, matrix) & ~np.isnan(self.bounds)))


def _length(rows: Floats) -> Floats:
    return np.asarray(np.linalg.norm(rows, axis=1))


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
    elif BACKGROUND in design.structure.tables_of(design.parts[part]):
        needless, remedy = "it", "The table alone fits as well, as a `base` with the formula '~ 0'."
    elif design.parts[part] in design.structure.makeham:
        needless, remedy = "it", f"The formula '~ {'age' if design.makeham_parts[part] else 1}' fits as well."
    return (
        f"The {design.part_name(part)} is at the boundary, zero: the data never need {needless}. Its "
        f"one-sided 95% bound is {bound:.3g} {design.part_unit(part)}, which the intervals of results allow "
        f"for. {remedy}"
    )
