"""The type of the data that a multi-state model takes: one source, or a list of them."""

from collections.abc import Sequence
from typing import TypeAlias

from msestimate.observations.experience.experience import Experience
from msestimate.observations.panel.panel import Panel
from msestimate.observations.tables.counts import Counts
from msestimate.observations.tables.exposures import Exposures

Data: TypeAlias = Panel | Exposures | Counts | Experience | Sequence[Panel | Exposures | Counts | Experience]
