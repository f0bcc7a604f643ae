"""What a fit records about its data: sizes, notes, warnings and hashes."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, field

from msestimate.core.errors import counted
from msestimate.observations.digests import Digests, combined


@dataclass(frozen=True)
class Provenance:
    """A description of the fitted data that holds no individual record. It is saved with the fit."""

    fingerprint: str
    subjects: int  # of panels
    intervals: int  # of panels and counts
    years: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    cells: int = 0  # of exposures
    subject_columns: tuple[str, ...] = ()  # the group columns whose levels are subjects
    units: float = 0.0  # the subjects of panels, the people of counts and the cells of exposures
    surveyed: bool = False
    observations: Digests = field(default_factory=dict)  # the same under every model that uses the same rows
    columns: Digests = field(default_factory=dict)  # of the values of each covariate and clock that is used
    # The shortest and the longest period, in years, that the claims of an experience study have outlasted.
    elimination: tuple[float, ...] = ()

    @classmethod
    def of_all(cls, sources: Sequence["Provenance"]) -> "Provenance":
        def gathered(kind: str) -> tuple[str, ...]:
            prefixes = [f"Source {i + 1}: " if len(sources) > 1 else "" for i in range(len(sources))]
            return tuple(
                p + text for p, s in zip(prefixes, sources, strict=True) for text in getattr(s, kind)
            )

        periods = [years for source in sources for years in source.elimination]
        return cls(
            fingerprint=hashlib.sha256("".join(sorted(s.fingerprint for s in sources)).encode()).hexdigest(),
            subjects=sum(source.subjects for source in sources),
            intervals=sum(source.intervals for source in sources),
            years=sum(source.years for source in sources),
            notes=gathered("notes"),
            warnings=gathered("warnings"),
            cells=sum(source.cells for source in sources),
            subject_columns=tuple(dict.fromkeys(name for s in sources for name in s.subject_columns)),
            units=sum(source.units for source in sources),
            surveyed=any(source.surveyed for source in sources),
            observations=combined(source.observations for source in sources),
            columns=combined(source.columns for source in sources),
            elimination=(min(periods), max(periods)) if periods else (),
        )

    def describe(self) -> str:
        """``622 subjects and 2,224 intervals``."""
        sizes = {"subject": self.subjects, "interval": self.intervals, "exposure cell": self.cells}
        return " and ".join(counted(size, noun) for noun, size in sizes.items() if size)
