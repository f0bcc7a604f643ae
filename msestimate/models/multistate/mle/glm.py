"""Exposures with log-linear rates as generalised linear models, in statsmodels.

The package's own search comes first, since it finds what the data leave open, which statsmodels would report
as a large number. statsmodels then takes its last Newton steps from there.

A cell that takes its rate's average is no GLM. It is given as the GLM that touches it at the estimate, which
has the same estimate, fitted values and expected information.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.models.multistate.design.model_tables import BACKGROUND
from msestimate.models.multistate.likelihood.likelihood import Likelihood

_WORST_CONDITION = 1e7  # statsmodels squares it, in columns that are not centred


def fit_glms(likelihood: Likelihood, start: Floats, identified: Flags) -> tuple[Floats, dict[str, Any]]:
    """The coefficients as statsmodels leaves them, and its results by transition.

    Transitions that share coefficients are fitted as one. Any that are no GLM, or have a coefficient that is
    not `identified`, keep their start and have no result.
    """
    design, exposure_cells = likelihood.design, likelihood.model_data.exposure_cells
    if exposure_cells is None or likelihood.segments is not None or (exposure_cells.entries > 1).any():
        return start, {}
    touches = design.placement.any(axis=1) @ design.fold > 0
    coefficients = start.copy()
    results: dict[str, Any] = {}
    count, linked = connected_components(touches.T @ touches)
    for members in (np.flatnonzero(linked == group) for group in range(count)):
        own = np.flatnonzero(touches[:, members].any(axis=1))
        added = any(BACKGROUND in design.structure.tables_of(design.graph.transitions[t]) for t in members)
        log_linear = not added and not any(design.parameters[p].is_makeham for p in own)
        if len(own) and identified[own].all() and log_linear:
            result = _fit(likelihood, members, own, start[own])
            if result is not None:
                coefficients[own] = result.params
                results |= {design.graph.transitions[t]: result for t in members}
    return coefficients, results


def _rows(
    likelihood: Likelihood, transitions: Ints, own: Ints, start: Floats
) -> tuple[Ints, Floats, Floats, Floats | None]:
    """The cells of these transitions, with their columns, exposures and any offsets."""
    design, exposure_cells = likelihood.design, likelihood.exposure_cells
    assert exposure_cells is not None
    entries = np.flatnonzero(np.isin(exposure_cells.transition, transitions))
    transition, matrix = (
        exposure_cells.transition[entries],
        likelihood.points.matrix[likelihood.entry_points[entries]],
    )
    columns = (
        matrix[:, [design.parameters[p].column for p in own]]
        * design.placement[own].sum(axis=1).T[transition]
    )
    known, years = design.offsets(matrix), exposure_cells.exposure[entries]
    offsets = None if known is None else known[np.arange(len(entries)), transition]
    cells, first = np.unique(exposure_cells.cell[entries], return_index=True)
    if len(cells) == len(entries):
        return cells, columns, years, offsets
    expected = years * np.exp(columns @ start + (0.0 if offsets is None else offsets))
    means, years = np.add.reduceat(expected, first), np.add.reduceat(years, first)
    columns = np.add.reduceat(columns * expected[:, None], first) / means[:, None]
    return cells, columns, years, np.log(means / years) - columns @ start


def _fit(likelihood: Likelihood, transitions: Ints, own: Ints, start: Floats) -> Any:
    design, exposure_cells = likelihood.design, likelihood.exposure_cells
    assert exposure_cells is not None
    cells, columns, years, offsets = _rows(likelihood, transitions, own, start)
    parameters, kind = [design.parameters[p] for p in own], exposure_cells.kind[cells]
    alphas, weights = np.unique(likelihood.alpha[kind]), likelihood.cell_weights[kind]
    if len(alphas) > 1 or np.linalg.cond(np.linalg.qr(columns, mode="r")) > _WORST_CONDITION:
        return None

    from statsmodels.genmod import families
    from statsmodels.genmod.generalized_linear_model import GLM

    alone = len(np.unique(kind)) == 1
    model = GLM(
        pd.Series(exposure_cells.events[cells], name="events"),
        pd.DataFrame(columns, columns=[p.name if alone else p.label for p in parameters]),
        family=families.NegativeBinomial(alpha=alphas[0]) if alphas[0] else families.Poisson(),
        exposure=years,
        offset=offsets,
        var_weights=weights / weights[0],
    )
    return model.fit(start_params=start, method="newton", max_start_irls=0, scale=float(1 / weights[0]))
