"""Making known rates, a table, a matrix or a calibration again from the contents of a saved file."""

from msestimate.inference.fit.saving import Datasets, Description, arrays_of
from msestimate.models.published.banded_rates_fit import PublishedFit, TableFit
from msestimate.models.published.calibration.calibrated_fit import CalibratedFit
from msestimate.models.published.known_rates import KnownFit
from msestimate.models.published.transition_matrix import MatrixFit

_KINDS = {
    TableFit.method: TableFit._restored,
    MatrixFit.method: MatrixFit._restored,
    CalibratedFit.method: CalibratedFit._restored,
}


def restore_known(header: Description, groups: Datasets) -> KnownFit:
    return KnownFit(header["rates"], header.get("clocks"))


def restore_published(header: Description, groups: Datasets) -> PublishedFit:
    return _KINDS[header["method"]](header["published"], arrays_of(groups["arrays"]))
