"""An aging model whose parameters are given."""

from collections.abc import Mapping

import numpy as np

from msestimate.core.arguments import finite_number
from msestimate.core.errors import ModelError, choices, quoted
from msestimate.models.aging.fit import AgingFit
from msestimate.models.aging.fitting_record import AgingRecord
from msestimate.models.aging.parameters import SWEDEN_1911, SWEDEN_1911_CAVEAT, LinLiu
from msestimate.models.aging.specification import AgingSpecification

_PUBLISHED = "sweden-1911"
_FASTEST = 1e4  # a year. The work of following a chain grows with its fastest rate.


def given(model: AgingSpecification, parameters: object) -> AgingFit:
    law, caveats = model._law, []
    if model.group:
        raise ModelError("Given parameters are those of one population. Make the model without `group`.")
    if isinstance(parameters, str) and parameters == _PUBLISHED:
        if law != LinLiu(200, law.dies, 4):
            raise ModelError(
                f"{_PUBLISHED!r} is for PhaseTypeAging('lin-liu') with 200 states, 4 of them developmental."
            )
        parameters, caveats = SWEDEN_1911, [SWEDEN_1911_CAVEAT]
    if not isinstance(parameters, Mapping):
        raise ModelError(f"`given` takes {_PUBLISHED!r}, or a dict with a value for {quoted(law.names)}.")
    for name, value in model._fixed.items():
        if parameters.get(name, value) != value:
            raise ModelError(
                f"The model holds {name!r} at {value:g}, but it is given as {parameters[name]!r}."
            )
    parameters = {**model._fixed, **parameters}
    for name in parameters:
        if name not in law.names:
            raise ModelError(f"The model has no parameter {name!r}. {choices(name, law.names)}")
    if lacking := [name for name in law.names if name not in parameters]:
        raise ModelError(f"`given` needs a value for every parameter. Add {quoted(lacking)}.")
    values = {name: finite_number(parameters[name], repr(name)) for name in law.names}
    law.check(values)
    row = np.array(list(values.values()))
    with np.errstate(over="ignore"):
        fastest = np.add(*law.rates(row)).max()
    if not fastest <= _FASTEST:
        raise ModelError(
            f"These parameters give a state an exit rate of {fastest:.3g} a year, and the limit is "
            f"{_FASTEST:,.0f}. Check their units, and that they are for {law.states} states."
        )
    return AgingFit(model, AgingRecord(caveats=tuple(caveats)), row[None, None], row[None])
