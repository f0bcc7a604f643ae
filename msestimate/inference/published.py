"""The kinds of fit that come from published figures, for storage to find by their `method`."""

from msestimate.inference.calibrated_fit import CalibratedFit
from msestimate.inference.matrices import MatrixFit
from msestimate.inference.table_fit import TableFit

STORED_KINDS = (TableFit, MatrixFit, CalibratedFit)
