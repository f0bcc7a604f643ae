"""The studies import `drawing` from this folder, as they do under rebuild.py."""

import sys
from pathlib import Path

import matplotlib as mpl

sys.path.insert(0, str(Path(__file__).parent))
mpl.use("agg")
