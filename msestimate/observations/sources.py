"""The kinds of data that a multi-state model takes."""

from collections.abc import Sequence
from typing import TypeAlias

from msestimate.observations.counts import Counts
from msestimate.observations.exposures import Exposures
from msestimate.observations.panel import Panel

Data: TypeAlias = Panel | Exposures | Counts | Sequence[Panel | Exposures | Counts]
