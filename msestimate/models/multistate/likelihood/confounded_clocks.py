"""Refusing straight lines in clocks that the data cannot tell apart, such as age, year and year of birth.

The general check of rank misses them in two ways. Dates and rounding leave a few days between the year and
the sum of the other two, and two clocks may coincide only in the state that a transition leaves.
"""

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError, quoted
from msestimate.models.formula.terms import Factor
from msestimate.models.multistate.design.design_matrix import Design
from msestimate.models.multistate.likelihood.likelihood import Likelihood
from msestimate.models.multistate.likelihood.time_at_risk import AtRisk

_FEW_DAYS = 0.02  # years
_SLIGHT = 0.01  # of a column's standard deviation
_MOST_POINTS = 20_000


def check_clocks_differ(likelihood: Likelihood, at_risk: AtRisk) -> None:
    design = likelihood.design
    for t, transition in enumerate(design.graph.transitions):
        columns = _own_main_effects(design, transition)
        rows = np.flatnonzero(at_risk.years[:, t] > 0)
        timed = {factor for factor in columns if set(factor.variables) & set(design.clocks)}
        if len(columns) < 2 or not timed or not len(rows):
            continue
        rows = rows[:: -(-len(rows) // _MOST_POINTS)]
        weight = at_risk.years[rows, t] / at_risk.years[rows, t].sum()
        matrix = likelihood.points.matrix[rows]
        blocks = {factor: _centred(matrix[:, own], weight) for factor, own in columns.items()}
        for factor in filter(_is_line, reversed(blocks)):
            others = _explaining(factor, blocks)
            if others and timed & {factor, *others}:
                raise ModelError(
                    f"On {transition!r}, {factor.name!r} follows from {quoted(f.name for f in others)}, so "
                    "the data cannot tell their effects apart. Remove one of them."
                )


def _own_main_effects(design: Design, transition: str) -> dict[Factor, list[int]]:
    """The unpenalised columns of each factor that stands alone in a formula. Shared ones have other data."""
    found: dict[Factor, list[int]] = {}
    if () not in design.structure.terms[transition]:
        return found
    for parameter in design.parameters:
        factors = design.factors_of(parameter.column)
        if parameter.transitions == (transition,) and parameter.smooth is None and len(factors) == 1:
            found.setdefault(factors[0], []).append(parameter.column)
    return found


def _is_line(factor: Factor) -> bool:
    return factor.basis in (None, "s") and factor.bare is not None


def _centred(block: Floats, weight: Floats) -> Floats:
    """Columns whose lengths are their standard deviations."""
    return np.asarray((block - weight @ block) * np.sqrt(weight)[:, None])


def _explaining(line: Factor, blocks: dict[Factor, Floats]) -> list[Factor]:
    """The other factors from which a straight line follows, if it does."""
    target = blocks[line][:, 0]
    others = {f: block for f, block in blocks.items() if set(f.variables) != set(line.variables)}
    sd = np.linalg.norm(target)
    if not others or sd < _FEW_DAYS:
        return []
    slopes = np.linalg.lstsq(np.hstack(list(others.values())), target, rcond=1e-9)[0]
    bounds = np.cumsum([block.shape[1] for block in others.values()])[:-1]
    parts = [block @ own for block, own in zip(others.values(), np.split(slopes, bounds), strict=True)]
    if np.linalg.norm(target - sum(parts)) > min(_FEW_DAYS, _SLIGHT * sd):
        return []
    return [f for f, part in zip(others, parts, strict=True) if np.linalg.norm(part) > _SLIGHT * sd]
