"""The long studies use the tests' fixture for outside data."""

import runpy
from pathlib import Path

outside_data = runpy.run_path(str(Path(__file__).parent.parent / "tests" / "conftest.py"))["outside_data"]
