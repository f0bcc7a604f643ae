"""The table of a fit's parameters."""

from collections.abc import Sequence

import pandas as pd

from msestimate.core.arrays import Floats
from msestimate.core.ensemble import Ensemble
from msestimate.core.estimate import Estimate

# The `status` of a parameter in a maximum-likelihood fit.
OK, BOUNDARY, UNBOUNDED, UNIDENTIFIED = "ok", "boundary", "unbounded", "unidentified"


def summarised(values: Floats, ensemble: Ensemble, labels: Sequence[str], level: float) -> pd.DataFrame:
    """From values by column and parameter: a row for each, with its estimate, sd and interval."""
    return Estimate(values, ensemble, name="parameters", coords={"parameter": list(labels)}).summary(level)
