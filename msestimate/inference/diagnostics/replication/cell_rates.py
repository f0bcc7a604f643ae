"""The rates that a fit expects in the cells of a table of exposures."""

from typing import Any

import numpy as np

from msestimate.core.arrays import Floats
from msestimate.core.errors import ModelError
from msestimate.inference.diagnostics.protocols import Replicable
from msestimate.inference.diagnostics.replication.exposures import ExposuresSimulator
from msestimate.observations.tables.exposures import Exposures


def cell_rates(fit: Any, cells: Exposures) -> Floats:
    if not isinstance(fit, Replicable):
        raise ModelError("This fit has no one set of rates. For an average, take each of its `fits`.")
    simulator = ExposuresSimulator(fit._generating_model(cells), cells)
    rates = np.full(len(cells._row), np.nan)
    used = np.searchsorted(cells._row, simulator.source._row)
    rates[used] = simulator.moments(None)[0] / simulator.source._exposure
    return rates
