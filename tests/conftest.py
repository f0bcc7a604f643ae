import os
from pathlib import Path

import pytest

_OUTSIDE = Path(__file__).parent.parent.parent / "shared" / "data"


@pytest.fixture(scope="session")
def outside_data():
    """A folder of real data that may not be redistributed. Tests that need it skip where it is absent."""
    if not _OUTSIDE.is_dir():
        pytest.skip(f"The folder of outside data is absent: {os.path.relpath(_OUTSIDE)}")
    return _OUTSIDE
