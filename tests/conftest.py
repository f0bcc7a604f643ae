import os
import signal
from pathlib import Path

import pytest

# The matrices here are small, and each worker has one core. BLAS threads would only wait for each other.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# A shell starts a background job with interrupts ignored, and the tests of Ctrl-C would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

_OUTSIDE = Path(__file__).parent.parent.parent / "shared" / "data"


@pytest.fixture(scope="session")
def outside_data():
    """A folder of real data that may not be redistributed. Tests that need it skip where it is absent."""
    if not _OUTSIDE.is_dir():
        pytest.skip(f"The folder of outside data is absent: {os.path.relpath(_OUTSIDE)}")
    return _OUTSIDE
