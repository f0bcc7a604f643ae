"""The kinds of fit that come from published figures, for storage to find by their `method`."""

from msestimate.models.published.calibration.calibrated_fit import CalibratedFit
from msestimate.models.published.table_fit import TableFit
from msestimate.models.published.transition_matrix import MatrixFit

STORED_KINDS = (TableFit, MatrixFit, CalibratedFit)
