"""What a fit keeps of its data."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from msestimate.errors import counted


@dataclass(frozen=True)
class Provenance:
    """It holds no individual record."""

    fingerprint: str
    subjects: int  # of panels
    intervals: int  # of panels and counts
    years: float
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    cells: int = 0  # of exposures
    subject_columns: tuple[str, ...] = ()  # the group columns whose levels are subjects

    @classmethod
    def of_all(cls, sources: Sequence["Provenance"]) -> "Provenance":
        def gathered(kind: str) -> tuple[str, ...]:
            prefixes = [f"Source {i + 1}: " if len(sources) > 1 else "" for i in range(len(sources))]
            return tuple(
                p + text for p, s in zip(prefixes, sources, strict=True) for text in getattr(s, kind)
            )

        return cls(
            fingerprint=hashlib.sha256("".join(sorted(s.fingerprint for s in sources)).encode()).hexdigest(),
            subjects=sum(source.subjects for source in sources),
            intervals=sum(source.intervals for source in sources),
            years=sum(source.years for source in sources),
            notes=gathered("notes"),
            warnings=gathered("warnings"),
            cells=sum(source.cells for source in sources),
            subject_columns=tuple(dict.fromkeys(name for s in sources for name in s.subject_columns)),
        )

    def describe(self) -> str:
        """``622 subjects and 2,224 intervals``."""
        sizes = {"subject": self.subjects, "interval": self.intervals, "exposure cell": self.cells}
        return " and ".join(counted(size, noun) for noun, size in sizes.items() if size)
