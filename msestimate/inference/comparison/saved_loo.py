"""A posterior's LOO as a saved fit keeps it, so that it can be compared without its data.

It holds no name. The units are in the order of their names' hashes, and a digest shows whether two fits have
the same units in that order.
"""

import hashlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from msestimate.core.arrays import Flags, Floats, Ints
from msestimate.inference.bayes.pareto_smoothing import largest_reliable_k
from msestimate.inference.comparison.validation_units import Partition
from msestimate.observations.digests import cell_hashes
from msestimate.observations.panel.panel import Panel

GROUP = "loo"
_ARRAYS = "used", "elpd", "fitted", "pareto_k", "copies"


@dataclass(frozen=True)
class Scores:
    """Arrays are by unit, for one copy of it, and zero for a unit that is not used."""

    used: Flags
    elpd: Floats
    fitted: Floats  # the log predictive density with the unit left in
    pareto_k: Floats
    copies: Floats
    draws: int
    noun: str  # what a unit is
    digest: str = ""  # of the units, once they are `anonymous`

    @property
    def limit(self) -> float:
        return largest_reliable_k(self.draws)

    @property
    def high(self) -> int:
        """The number of units whose Pareto k is above the limit."""
        return int((self.pareto_k > self.limit).sum())

    def anonymous(self, partition: Partition) -> "Scores":
        """From the order of the partition's units to that of a saved fit."""
        order, digest = _scrambled(partition)
        arrays = {name: getattr(self, name)[order] for name in _ARRAYS}
        return Scores(**arrays, draws=self.draws, noun=self.noun, digest=digest)

    def dataset(self) -> xr.Dataset:
        attributes = {"draws": self.draws, "noun": self.noun, "digest": self.digest}
        return xr.Dataset({name: ("unit", getattr(self, name)) for name in _ARRAYS}, attrs=attributes)

    @classmethod
    def restored(cls, group: xr.Dataset) -> "Scores":
        arrays, saved = {name: group[name].to_numpy() for name in _ARRAYS}, group.attrs
        return cls(**arrays, draws=int(saved["draws"]), noun=str(saved["noun"]), digest=str(saved["digest"]))


def cell_order(source: Any) -> list[Ints]:
    """Arrays that are equal for two tables of the same observations only if those come in the same order."""
    return [] if isinstance(source, Panel) else [source._row, source._ends, cell_hashes(source)[1]]


def _scrambled(partition: Partition) -> tuple[Ints, str]:
    """Subjects are known by their names, in any order. Cells are known only by their place in the table."""
    hashes = np.array([hashlib.sha256(str(name).encode()).digest() for name in partition.names])
    order = np.argsort(hashes, kind="stable")
    digest = hashlib.sha256(hashes[order].tobytes())
    for source, units in zip(partition.sources, partition.of_members, strict=True):
        if arrays := cell_order(source):
            digest.update(b"".join(np.ascontiguousarray(each).tobytes() for each in (units, *arrays)))
    return order, digest.hexdigest()
