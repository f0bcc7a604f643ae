"""An aging model before it is fitted, which finds fault with a question exactly as the fit will."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from msestimate.core.errors import ModelError
from msestimate.inference.dispersion import POISSON
from msestimate.inference.settings import check_options
from msestimate.models.aging.estimation_setup import Problem
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.fitting_record import AgingRecord
from msestimate.models.aging.maximum_likelihood import MOST_DRAWS
from msestimate.models.aging.mortality_data import AgingData
from msestimate.models.aging.specification import AgingSpecification


def unfitted(model: AgingSpecification, data: AgingData, method: str, options: Mapping[str, Any]) -> AgingFit:
    """Every group at the centre of the prior."""
    check_options(method, options, MOST_DRAWS)
    problem = Problem.of(model, data, options.get("size"))
    problem.family(options.get("family", POISSON), "fit" if method == "mle" else "sample")
    if model.group and method == "mle":
        raise ModelError(
            'A `group` or a group term makes the model hierarchical. Set method = "bayes", or remove it.'
        )
    if not problem.data.sized and (method != "mle" or "draws" in options):
        raise ModelError(
            "A bare life table gives one curve and no draws. State its `size`, or use "
            'method = "mle" without `draws`.'
        )
    coordinates, provenance, levels = (
        problem.model._coordinates,
        problem.data.provenance,
        tuple(problem.data.groups),
    )
    centre = np.tile(coordinates.parameters(coordinates.centre), (len(levels) + 1, 1))
    record = AgingRecord(
        notes=(*provenance.notes, *problem.notes),
        warnings=provenance.warnings,
        ages=problem.data.ages,
        levels=levels,
    )
    return AgingFit(problem.model, record, centre[None], centre)
