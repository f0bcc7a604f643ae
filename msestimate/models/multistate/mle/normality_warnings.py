"""Whether the normal approximation behind a likelihood fit's intervals can be trusted.

Three things count against it: a standard error as wide as the prior, a rate that rests on a handful of
events, and a likelihood that has hardly fallen at the end of an interval. Only coefficients with large
standard errors are looked at, so the check costs a well-determined fit nothing.
"""

import re
from collections.abc import Sequence

import numpy as np

from msestimate.core.arrays import Flags, Floats
from msestimate.core.errors import counted, quoted
from msestimate.inference.mle.optimiser import Maximum, polish
from msestimate.inference.parameter_table import OK
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk
from msestimate.models.multistate.mle.objective import standardised
from msestimate.models.multistate.mle.sandwich import is_surveyed
from msestimate.models.multistate.prediction.identifiability import Flatness, statuses
from msestimate.models.multistate.priors.default_prior import Prior

_WIDE_AS_THE_PRIOR = (
    1.25  # prior standard deviations: for a log rate, a 95% interval of a factor 130 each way
)
_HANDFUL = 5.5  # events
_WIDE = 0.4  # the standard error of a log rate from a handful of events is above this
_LOOSE = 0.5  # prior standard deviations
_END = 1.96
_ROUGHLY = 2e-3
_LEAST_FALL = 0.3  # at the end of a 95% interval, where a quadratic log-likelihood has fallen by 1.92
_POOR = (
    "so the normal approximation behind the intervals is poor. Use `profile` or `bootstrap` on this fit, or "
    "`sample`, or simplify the model."
)


def approximation_warnings(
    likelihood: Likelihood, prior: Prior, maximum: Maximum, flatness: Flatness | None, root: Floats
) -> list[str]:
    """`root` is a root of the covariance in the prior's coordinates."""
    design, errors = likelihood.design, np.linalg.norm(root, axis=1)
    # A Makeham constant is drawn on its own scale, where a standard error as large as itself is no trouble.
    judged = (np.array(statuses(design, flatness)) == OK) & [not p.is_makeham for p in design.parameters]
    vague = judged & (errors > _WIDE_AS_THE_PRIOR)
    wide = judged & ~vague & (np.linalg.norm(prior.scale @ root, axis=1) > _WIDE)
    events = _events_behind(likelihood, prior.coefficients(maximum.point), wide)
    few = events < _HANDFUL
    # This takes some evaluations of the likelihood, which are wasted if there is already a warning.
    level = _nearly_flat(likelihood, prior, maximum, root, judged & (errors > _LOOSE) & ~(vague | few).any())
    labels, reasons = np.array(design.labels), []
    if vague.any():
        reasons.append(f"the data say very little about {quoted(labels[vague])}")
    if few.any():
        most = counted(max(1, round(events[few].max())), "fitted event")
        rest = f"rests on about {most}" if few.sum() == 1 else f"each rest on about {most} at most"
        reasons.append(f"{quoted(labels[few])} {rest}")
    if level.any():
        reasons.append(f"the likelihood of {quoted(labels[level])} is far from quadratic")
    told = ", and ".join(reasons)
    return [f"{told[0].upper()}{told[1:]}, {_POOR}"] if reasons else []


def after_bootstrap(notes: Sequence[str], warnings: Sequence[str]) -> tuple[list[str], list[str]]:
    """A fit's notes and warnings, once its draws no longer come from the normal distribution."""
    caution = "so even the bootstrap's intervals may be too short on one side. Compare those of `profile`."
    softened = [warning.replace(_POOR, caution) for warning in warnings if warning.endswith(_POOR)]
    kept = [note for note in notes if not note.startswith("Intervals of results rest")]
    return [*kept, *softened], [warning for warning in warnings if not warning.endswith(_POOR)]


def _events_behind(likelihood: Likelihood, mle: Floats, wanted: Flags) -> Floats:
    """For each coefficient of a transition or a level, the fitted events on its thinner side.

    It is infinite for other coefficients. Between visits the time at risk is only roughly known.
    """
    design, events = likelihood.design, np.full(len(wanted), np.inf)
    if not wanted.any():
        return events
    matrix = likelihood.points.matrix
    years = AtRisk.of(likelihood).years @ design.fold.T
    fitted, low, high = years * likelihood.parts(mle), matrix.min(axis=0), matrix.max(axis=0)
    terms = [(re.sub(r"\[.*?\]", "", p.name), p.parts) for p in design.parameters]
    for i in np.flatnonzero(wanted).tolist():
        own = design.parameters[i]
        marked = matrix[:, own.column] == high[own.column]
        if not own.parts or not (marked | (matrix[:, own.column] == low[own.column])).all():
            continue
        levels = [p.column for p, term in zip(design.parameters, terms, strict=True) if term == terms[i]]
        reference = (matrix[:, levels] == low[levels]).all(axis=1) & ~marked
        parts = list(design.parts_of(own.transitions))
        sides = [side for side in (marked, reference) if years[side][:, parts].any()]
        events[i] = min((fitted[side][:, parts].sum() for side in sides), default=np.inf)
    return events


def _nearly_flat(
    likelihood: Likelihood, prior: Prior, maximum: Maximum, root: Floats, wanted: Flags
) -> Flags:
    """Whether the profile is nearly level out to an end of each wanted coordinate's interval."""
    found, design = np.zeros(len(wanted), dtype=bool), likelihood.design
    if is_surveyed(likelihood):  # a sandwich is not the curvature of this function
        return found
    objective = standardised(likelihood, prior)

    def stays_high(axis: Floats) -> bool:
        def held(errors: Floats) -> tuple[float, Floats]:
            value, gradient = objective(maximum.point + root @ (errors + axis * (_END - axis @ errors)))
            slope = gradient @ root
            return value, slope - axis * (axis @ slope)

        height = polish(held, np.zeros(len(axis)), np.ones(len(axis)), np.eye(len(axis)), _ROUGHLY)[1]
        return height > maximum.value - _LEAST_FALL

    for i in np.flatnonzero(wanted).tolist():
        if set(design.parameters[i].transitions).isdisjoint(design.structure.makeham):
            axis = root[i] / np.linalg.norm(root[i])
            found[i] = stays_high(-axis) or stays_high(axis)
    return found
